"""Aligning a series with its visit's anchor, and giving it the anchor's mask and every series' lesion."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.imaging.geometry import Array, affine, nearest_rigid, transform_points
from BrainPrepLib.imaging.morphology import grow, moments
from BrainPrepLib.imaging.outlines import align_outlines
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.resampler import Resampler, mask_from
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.user_masks import touched
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.methods.core.compose import Finding, InVisit
from BrainPrepLib.methods.core.doubts import strength
from BrainPrepLib.methods.core.outputs import ANCHOR_MASK, DRAWN_LESION
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.measures.mask import has_faint_scalp
from BrainPrepLib.methods.mouse.conditioning import true_unit
from BrainPrepLib.methods.nn.resampling import TorchResampler
from BrainPrepLib.methods.registration.dependencies import Base, Dependencies, Link
from BrainPrepLib.methods.registration.rigid import SAME_HEAD, RigidFit, align_rigidly
from BrainPrepLib.quality.overlap import dice

_OTHER_HEAD = Flag(
    Code.NOT_ALIGNED, "This is not the same head as {name}, or cannot be aligned with it, so it stands alone."
)
_MIRRORED = Flag(
    Code.MIRRORED,
    "This series or {name} is mirrored: they fit far better with left and right swapped. "
    "Find out which is wrong before you trust either side. This one stands alone.",
)
_OTHER_SCALE = Flag(
    Code.NOT_ALIGNED,
    "The voxel sizes of this scan and of {name} differ in scale by a factor of ten, so it stands alone; "
    "give both headers the same scale.",
)
_NO_BASE = Flag(
    Code.NOT_ALIGNED,
    "{name} has no result to align this with, so it stands alone; mend that, or choose another anchor.",
)
_OWN_REGISTRATION = "It is registered by itself, since {name} was not registered in the same way."
_BY_OUTLINE = "Inside the brain it has too little in common with {name}, so only their outlines were matched."
_EDIT_UNKNOWN = Flag(Code.EDIT_NOT_SHARED, "The edit of {name} has not reached this series; reprocess that one.")
_LEAST_OVERLAP = 0.7
_FITS_WELL, _FAR_BETTER = 0.4, 1.3
_AS_IN_HEADERS = 0.05  # of the brain's size
_DISTORTION = 0.12  # of the brain's size: how far a run's outline may lie beyond the anatomy's
_OF_THE_NETWORKS_MASK = ("uncertain", "fragments")


def analyse_in_visit(
    analyse: Callable[[Scan], Finding],
    mask_of: Callable[[Finding], Patch],
    scan: Scan,
    settings: Settings,
    dependencies: Dependencies,
) -> Finding:
    link, base, source = dependencies.link, dependencies.base, dependencies.source
    scan = scan if dependencies.derived is None else replace(scan, derived=dependencies.derived)
    finding, measures, failure = analyse(_with_lesions(scan, dependencies, link.to_anchor)), {}, _OTHER_HEAD
    if base is not None and settings.spec.rodent and true_unit(scan.volume.grid) != true_unit(base.mask.grid):
        link, failure = replace(link, to_base=None), _OTHER_SCALE
    elif base is not None and link.to_base is None and (mask := mask_of(finding)).data.any():
        starts = _starts(finding, mask, base, settings)
        fit = align_rigidly(scan.volume, mask, base.brain(), base.mask, starts)
        link = _aligned(link, fit, mask, base, starts, rodent=settings.spec.rodent)
        measures = {"likeness": fit.similarity}
        if not settings.spec.rodent and _is_mirrored(finding, mask, base, fit, settings):
            link, failure = replace(link, to_base=None), _MIRRORED
        if dependencies.lesions and link.to_base is not None and not link.is_anchor:
            finding = analyse(_with_lesions(scan, dependencies, link.to_anchor))
    finding = replace(finding, measures=finding.measures | measures)
    visit = InVisit(link, {} if scan.lesion is None else {DRAWN_LESION.role: scan.lesion})
    if link.is_anchor:
        visit = replace(visit, to_anchor=Resampler(scan.volume.grid, np.eye(4), scan.nifti_geometry))
    if not link.depends_on:
        return replace(finding, visit=visit)
    if base is None or (to_base := link.matrix) is None:
        flag = (_NO_BASE if base is None else failure).format(name=link.depends_on)
        return replace(finding, visit=visit, flags=(flag, *finding.flags))
    finding = _chained(finding, base, to_base, settings, link)
    if link.by_outline:
        finding = _said_to_be_by_outline(finding, base.mask, to_base, link.depends_on)
    if link.is_anchor:
        return replace(
            finding,
            visit=visit,
            notes=(*finding.notes, f"It is aligned with {link.depends_on}, of the baseline visit."),
        )
    visit = replace(visit, to_anchor=TorchResampler(base.mask.grid, to_base, base.geometry), anchor_mask=base.mask)
    if source is not None:
        visit = replace(visit, follows_source=True)
        finding = replace(finding, notes=(*finding.notes, f"It follows {source.name}, which has the same grid."))
        if (outline := source.mask) is not None:
            taken = Patch.of(resample(outline.whole(), scan.volume.grid, order=0))
            return replace(finding, visit=replace(visit, shared=lambda own: replace(own, mask=taken, plain_mask=None)))
    elif dependencies.own_outline or scan.frames is not None or has_faint_scalp(scan.volume, mask_of(finding)):
        note = f"It is aligned with {link.depends_on}, and keeps its own outline."
        finding = replace(finding, visit=visit, notes=(*finding.notes, note))
        return _with_anchors_edits(finding, base, to_base) if settings.spec.rodent else finding
    shared = _SharedMask(mask_from(base.mask, np.linalg.inv(to_base), scan.volume.grid), base, to_base)
    note = f"It is aligned with {link.depends_on}, and takes its {'edited mask' if link.mask_edited else 'mask'}."
    images = {**visit.images, ANCHOR_MASK.role: shared.mask}
    visit = replace(visit, link=replace(link, shares_mask=True), images=images, shared=shared.given_to)
    return replace(finding, visit=visit, notes=(*finding.notes, note))


def _aligned(link: Link, fit: RigidFit, mask: Patch, base: Base, starts: list[Array], *, rodent: bool) -> Link:
    """A rodent's EPI may show next to nothing inside the brain, and is then aligned by its outline."""
    if fit.similarity >= SAME_HEAD and (not rodent or _lies_within(mask, base.mask, fit.moving_to_fixed)):
        return replace(link, to_base=fit.moving_to_fixed.tolist(), by_outline=False)
    if rodent and _lies_within(mask, base.mask, found := align_outlines(mask, base.mask, starts)):
        return replace(link, to_base=found.tolist(), by_outline=True)
    return link


def _is_mirrored(finding: Finding, mask: Patch, base: Base, fit: RigidFit, settings: Settings) -> bool:
    """Whether the scan fits far better with left and right swapped. One that fits well as it is is not tried."""
    if fit.similarity >= _FITS_WELL:
        return False
    flip = affine([-1, 1, 1], [2 * moments(mask.part())[0][0], 0, 0])
    starts = _starts(finding, mask, base, settings, flip)
    flipped = mask.following(mask.grid.moved(flip))
    other = align_rigidly(finding.scan.volume.moved(flip), flipped, base.brain(), base.mask, starts, thorough=False)
    return other.similarity >= max(SAME_HEAD, _FAR_BETTER * fit.similarity)


def _said_to_be_by_outline(finding: Finding, mask: Patch, to_base: Array, name: str) -> Finding:
    """A distorted outline can mislead, so it is trusted only if the headers say much the same."""
    part, said = mask.part(), _BY_OUTLINE.format(name=name)
    points = transform_points(part.voxel_to_world, np.argwhere(part.data)[::10])
    if np.linalg.norm(transform_points(to_base, points) - points, axis=1).mean() < _AS_IN_HEADERS * moments(part)[1]:
        return replace(finding, notes=(*finding.notes, said))
    flag = Flag(Code.ALIGNED_BY_OUTLINE, f"{said} The headers disagree, so check the alignment.")
    return replace(finding, flags=(flag, *finding.flags))


def _lies_within(mask: Patch, other: Patch, to_other: Array) -> bool:
    """Inbred animals are too alike to be told apart by their anatomy, so only a failed alignment is caught."""
    ours = mask.part().moved(to_other)
    theirs = resample(other.part(), ours.grid, order=0).data > 0
    scanned = (ours.data > 0) & other.grid.covers(ours.grid)
    enough = np.count_nonzero(scanned) > 0.3 * np.count_nonzero(ours.data)
    return bool(enough and dice(scanned, theirs) > _LEAST_OVERLAP)


def _with_anchors_edits(finding: Finding, base: Base, to_base: Array) -> Finding:
    assert finding.visit is not None
    link = replace(finding.visit.link, takes_edits=True)
    finding = replace(finding, visit=replace(finding.visit, link=link))
    if base.unedited is None:
        unknown = (_EDIT_UNKNOWN.format(name=link.depends_on),) if link.mask_edited else ()
        return replace(finding, flags=finding.flags + unknown)
    own, back = finding.mask.whole(), np.linalg.inv(to_base)
    before, after = (mask_from(each, back, own.grid).whole().data for each in (base.unedited, base.mask))
    np.copyto(own.data, after, where=before != after)
    # What lay beyond a part that was erased would be left as an island, or as a shell.
    erased = own.with_data((before > after).view(np.uint8))
    reach = grow(erased, _DISTORTION * moments(base.mask.part())[1]).data > 0
    own.data[reach & (before == 0) & (after == 0)] = 0
    note = f"What a reader changed in the mask of {link.depends_on} is changed here too."
    return replace(finding, mask=Patch.of(own), plain_mask=finding.mask, notes=(*finding.notes, note))


def _starts(finding: Finding, mask: Patch, base: Base, settings: Settings, flip: Array | None = None) -> list[Array]:
    """By way of the template, which holds however far the head has moved. With `flip`, for the scan mirrored by it."""
    if finding.registration is None or base.to_template is None or base.template != settings.template_path:
        return []
    to_template = finding.registration.world_to_template
    if flip is not None:
        to_template = affine([-1, 1, 1]) @ to_template @ flip
    through = np.linalg.inv(base.to_template) @ to_template
    return [nearest_rigid(through, moments(mask.part())[0])]


def _with_lesions(scan: Scan, dependencies: Dependencies, to_anchor: Array | None) -> Scan:
    if to_anchor is None or not dependencies.lesions:
        return scan
    grid = scan.volume.grid
    parts = [touched(lesion.moved(np.linalg.inv(to_anchor)), grid).data for lesion in dependencies.lesions]
    union = np.maximum.reduce(parts if scan.lesion is None else [*parts, scan.lesion.whole().data])
    return replace(scan, lesion=Patch.of(Volume(union, grid.voxel_to_world))) if union.any() else scan


def _chained(finding: Finding, base: Base, to_base: Array, settings: Settings, link: Link) -> Finding:
    """A later visit takes the baseline's affine alone. Its anatomy may have changed, so it needs its own warp."""
    registration, takes_warp = finding.registration, settings.is_nonlinear and not link.is_anchor
    if registration is None or not settings.options.get("register", True):
        return finding
    if base.to_template is None or base.template != settings.template_path or (takes_warp and base.warp is None):
        return replace(finding, notes=(*finding.notes, _OWN_REGISTRATION.format(name=link.depends_on)))
    chained = replace(registration, world_to_template=base.to_template @ to_base)
    if registration.world_to_mni is not None:
        template_to_mni = registration.world_to_mni @ np.linalg.inv(registration.world_to_template)
        chained = replace(chained, world_to_mni=template_to_mni @ chained.world_to_template)
    if takes_warp and base.warp is not None:
        chained = replace(chained, warp=base.warp(), anatomy=None)
    # A slab or a distorted run may not match the template by itself, and it no longer has to.
    measures = {name: value for name, value in finding.measures.items() if name != "template_match"}
    return replace(finding, registration=chained, measures=measures)


@dataclass(frozen=True, eq=False)
class _SharedMask:
    mask: Patch
    """The anchor's, on this scan's grid."""
    base: Base
    to_base: Array
    _last: list[tuple[Patch, Finding]] = field(default_factory=list)

    def given_to(self, finding: Finding) -> Finding:
        """The anchor's mask wherever the anchor was scanned, and the finding's own, with its doubts, beyond."""
        if not (self._last and self._last[0][0] is finding.mask):
            self._last[:] = [(finding.mask, self._joined(finding))]
        joined = self._last[0][1]
        measures = {name: value for name, value in finding.measures.items() if name not in _OF_THE_NETWORKS_MASK}
        measures |= {name: strength(sign) for name, sign in joined.signs.items()}
        return replace(finding, mask=joined.mask, signs=joined.signs, doubt=joined.doubt, measures=measures)

    def _joined(self, finding: Finding) -> Finding:
        def beyond(volume: Volume) -> Volume:
            return volume.with_data(volume.data * ~self.base.mask.grid.covers(volume.grid.moved(self.to_base)))

        whole = self.mask.whole()
        whole.data[finding.mask.box] |= beyond(finding.mask.part()).data
        signs = {name: beyond(sign) for name, sign in finding.signs.items()}
        return replace(finding, mask=Patch.of(whole), signs=signs, doubt=finding.doubt and beyond(finding.doubt))
