"""Turning a method's raw output, a `Finding`, into the images, measures and flags of a `Result`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from BrainPrepLib.errors import InputError
from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.formats.nifti import aligned
from BrainPrepLib.imaging.frames import Frames
from BrainPrepLib.imaging.geometry import Array, affine, rigid_part, transform_points
from BrainPrepLib.imaging.morphology import filled_blocks
from BrainPrepLib.imaging.resampler import Resampler
from BrainPrepLib.imaging.scan import MAX_VOXELS, Scan, is_ct
from BrainPrepLib.imaging.volume import Grid, Patch, Volume
from BrainPrepLib.imaging.warp import Warp
from BrainPrepLib.methods.core import masks
from BrainPrepLib.methods.core.outputs import LINEAR, Space
from BrainPrepLib.methods.core.result import Result, Stage
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.measures import conservation
from BrainPrepLib.methods.measures.alignment import measure_alignment
from BrainPrepLib.methods.measures.contrast import measure_contrast
from BrainPrepLib.methods.measures.field import coarse_field, strongest_spot
from BrainPrepLib.methods.measures.mask import measure_mask
from BrainPrepLib.methods.measures.values import value_flags
from BrainPrepLib.methods.nn.resampling import TorchResampler, enlarge_on_device
from BrainPrepLib.methods.nn.tensors import keep_on_device, on_device, to_fortran_array
from BrainPrepLib.methods.registration.dependencies import Link
from BrainPrepLib.methods.registration.jacobian import jacobian_image
from BrainPrepLib.methods.registration.templates import load_template
from BrainPrepLib.quality import checks, faded_lesions, ranking
from BrainPrepLib.quality.image_quality import image_quality

_CT = Flag(Code.CT, "This is a CT scan, and BrainPrep is made for MRI; do not rely on this result.")
_LONG_SERIES = 100
_MOUSE_TO_HUMAN = 14.0


@dataclass(frozen=True)
class Registration:
    template: Volume
    """Stripped."""
    world_to_template: Array
    millimetres: float = 1.0
    """The true length of the template's unit."""
    warp: Warp | None = None
    anatomy: tuple[Volume, Grid] | None = None
    """If the warp is to be found from another scan: its brain and its field of view, in this scan's world."""
    world_to_mni: Array | None = None
    """For naming places. A user's own template may lie any way."""


@dataclass(frozen=True, eq=False)
class InVisit:
    link: Link
    images: Mapping[str, Patch]
    to_anchor: Resampler | None = None
    shared: Callable[["Finding"], "Finding"] = lambda finding: finding
    """Gives a finding the anchor's mask."""
    follows_source: bool = False
    anchor_mask: Patch | None = None
    """On the anchor's own grid, if this is another series and is aligned with it."""


@dataclass(frozen=True, eq=False)
class Finding:
    scan: Scan
    mask: Patch
    gain: Volume | None = None
    """A smooth multiplier, on any grid."""
    registration: Registration | None = None
    measures: dict[str, float] = field(default_factory=dict)
    flags: tuple[Flag, ...] = ()
    notes: tuple[str, ...] = ()
    stages: tuple[Stage, ...] = ()
    own_images: Callable[[Patch], dict[str, Patch]] | None = None
    """Given the final mask, images that add to or replace the usual ones."""
    own_window: Callable[[Patch], Array] | None = None
    """Given the final mask, what the scan is multiplied by in its place."""
    own_files: Callable[[Patch], Mapping[str, Callable[[Path], None]]] | None = None
    millimetres: float = 1.0
    """The true length of the scan's unit, for voxel sizes that were scaled up."""
    partial: bool = False
    """The scan is a few slices, so the brain's volume and its being cut say nothing."""
    state: Any = None
    """What the method needs in order to follow its live option."""
    seconds: float = 0.0
    doubt: Volume | None = None
    """From 0 to 1, on any grid: where the mask may be wrong."""
    signs: Mapping[str, Volume] = field(default_factory=dict)
    """Like `doubt`, for each of the measures that is the volume of one."""
    plain_mask: Patch | None = None
    """The mask before a border or a drawn lesion was added to it. The flags' limits hold for this one."""
    tissues: Patch | None = None
    """The tissue map as the network made it, if one is wanted."""
    brain_mask: Patch | None = None
    """The brain alone, if `mask` is the whole intracranial space."""
    visit: InVisit | None = None
    measured: list[tuple[Patch, dict[str, float], Array | None]] = field(default_factory=list)
    """The last mask that was judged, with its `_mask_measures`. Copies share it, so the slider does not repeat them."""
    derived: dict[str, Any] = field(default_factory=dict)
    """Shared in the same way: by an analysis's name, what it keeps of its last run."""


def compose(finding: Finding, settings: Settings) -> Result:
    scan, mask = finding.scan, finding.mask
    stripping = settings.options.get("strip", True)
    box = mask.box if stripping else tuple(slice(0, n) for n in mask.grid.shape)
    keep_on_device(mask.data)
    values = on_device(scan.volume.data[box]).float()
    factors = (
        torch.ones_like(values) if finding.gain is None else enlarge_on_device(finding.gain, mask.grid.cropped(box))
    )
    if stripping:
        factors = factors * on_device(mask.data if finding.own_window is None else finding.own_window(mask))
    multiplier, brain = to_fortran_array(factors), Patch(mask.grid, box, to_fortran_array(values * factors))
    keep_on_device(brain.data)
    images, frames = {"mask": mask, "brain": brain}, {}
    if (series := scan.frames) is not None:
        count = series.shape[3]
        frames["brain"] = Frames(
            mask.grid, count, lambda: (brain.with_data(series[(*box, t)] * multiplier) for t in range(count))
        )
    if settings.has_field:
        images["field"] = Patch(mask.grid, box, multiplier)
    if scan.lesion is not None:
        images["lesion"] = scan.lesion
    if finding.own_images is not None:
        images |= finding.own_images(mask)
    registration = finding.registration if settings.options.get("register", True) else None
    resamplers: dict[Space, Resampler] = {}
    if (visit := finding.visit) is not None:
        images |= visit.images
        resamplers |= {} if visit.to_anchor is None else {Space.ANCHOR: visit.to_anchor}
    if registration is not None:
        grid = _registered_grid(finding, registration, settings)
        to_template, unit = registration.world_to_template, finding.millimetres / registration.millimetres
        assert settings.template_path is not None
        geometry, bend = load_template(settings.template_path).geometry_of(grid), registration.warp
        reach = _reach(mask, registration, grid) if stripping else tuple(slice(0, n) for n in grid.shape)
        resampler = resamplers[Space.TEMPLATE] = TorchResampler(
            grid, to_template, geometry, None if bend is None else bend.to_scan, reach
        )
        images["registered"] = resampler(brain, LINEAR)
        frames |= {"registered": frames["brain"].mapped(partial(resampler, order=LINEAR), grid)} if frames else {}
        if visit is not None:
            resamplers[Space.RIGID] = TorchResampler(
                grid, rigid_part(to_template, grid.centre, unit), aligned(geometry)
            )
    return Result(
        settings,
        images,
        None if registration is None else registration.world_to_template,
        template=None if registration is None else registration.template,
        frames=frames,
        resamplers=resamplers,
        link=None if visit is None else visit.link,
        warp=None if registration is None else registration.warp,
    )


def _is_long(scan: Scan) -> bool:
    return scan.frames is not None and scan.frames.shape[3] > _LONG_SERIES


def _registered_grid(finding: Finding, registration: Registration, settings: Settings) -> Grid:
    wanted, grid = settings.options.get("voxel_size", "auto"), registration.template.grid
    if wanted == "template" or (wanted == "auto" and not _is_long(finding.scan)):
        return grid
    if wanted in ("auto", "own"):
        own = finding.scan.volume.grid
        along = own.moved(grid.world_to_voxel @ registration.world_to_template).upright_axes
        mm = np.array([float(f"{size:.2g}") for size in own.spacing[list(along)] * finding.millimetres])
        spacing = mm / registration.millimetres
        grid = grid.respaced(np.maximum(spacing, grid.spacing) if wanted == "auto" else spacing)
    else:
        grid = grid.respaced(float(wanted) / registration.millimetres)
    if np.prod(grid.shape, dtype=float) > MAX_VOXELS / 4:
        raise InputError(f"voxels of {grid.spacing.min():.2g} mm would fill the memory; give a larger --voxel-size")
    return grid


def _grid_notes(result: Result, scan: Scan) -> list[str]:
    if "registered" not in result.images or not _is_long(scan) or result.settings.options["voxel_size"] != "auto":
        return []
    sizes = " x ".join(f"{size:.2g}" for size in result.images["registered"].grid.spacing)
    return [
        f"The series has over {_LONG_SERIES} frames, so it is registered in voxels of {sizes} mm; see --voxel-size."
    ]


def _reach(mask: Patch, registration: Registration, template: Grid) -> tuple[slice, ...]:
    """The box of the template that the mask can touch; tighter than its own box, turned."""
    filled = filled_blocks(mask.part(), 4).moved(registration.world_to_template)
    blocks, coarse = filled.data, filled.grid
    if not blocks.any():
        return template.box_around(coarse)
    points = transform_points(coarse.voxel_to_world, np.argwhere(blocks))
    margin = 0.65 * np.abs(coarse.voxel_to_world[:3, :3]).sum(axis=1)
    if registration.warp is not None:
        points, margin = registration.warp.to_template.applied_to(points), 2.5 * margin
    coordinates = points.T.copy()  # NumPy finds the extremes of rows far sooner than those of columns
    low, high = coordinates.min(axis=1) - margin, coordinates.max(axis=1) + margin
    return template.box_around(Grid.centred((1, 1, 1), high - low, (low + high) / 2))


def _mask_measures(finding: Finding) -> tuple[dict[str, float], Array | None]:
    """Those that do not depend on the field, and the most doubtful place."""
    mask, registration = finding.plain_mask or finding.mask, finding.registration
    if not (finding.measured and (finding.measured[0][0] is mask or finding.measured[0][0].same_as(mask))):
        measures = measure_mask(finding.scan.volume, mask)
        measures["brain_ml"] *= finding.millimetres**3
        if registration is not None and measures["brain_ml"] > 0:
            # Measured even when the user wants no registered image: it is the best sign of a bad mask.
            measures |= measure_alignment(
                finding.scan.volume, mask, registration.world_to_template, registration.template
            )
            measures["scale"] /= finding.millimetres / registration.millimetres
        point = None if finding.doubt is None else masks.densest(finding.doubt)
        finding.measured[:] = [(mask, measures, point)]
    return finding.measured[0][1:]


def _with_place(flag: Flag, finding: Finding, doubtful_point: Array | None) -> Flag:
    """A flag about the mask names the place where that is most likely to be wrong."""
    void = finding.signs.get("void_ml") if flag.code == Code.VOID else None
    point = masks.densest(void) if void is not None else doubtful_point if flag.code in ranking.OF_THE_MASK else None
    if point is None:
        return flag
    to_mni = None if finding.registration is None else finding.registration.world_to_mni
    place = "" if to_mni is None else faded_lesions.place_in_words(transform_points(to_mni, point))
    return Flag(flag.code, f"{flag.removesuffix('.')} (most of all: {place})." if place else flag, point)


def _field_measures(result: Result, finding: Finding) -> tuple[dict[str, float], list[Flag]]:
    """Of the field and the corrected brain, and the flag on a spot in the field."""
    mask, registration = finding.mask, finding.registration
    measures, own_flags = image_quality(result.images["brain"], mask), []
    if finding.gain is not None:
        # What counts as a spot is set for a human brain.
        size = _MOUSE_TO_HUMAN * finding.millimetres if result.settings.spec.rodent else 1.0
        coarse = coarse_field(finding.gain.moved(affine(size)), mask.following(mask.grid.moved(affine(size))))
        spot = strongest_spot(coarse)
        spot = replace(spot, point=spot.point / size)
        measures |= {"field_ratio": checks.field_ratio(coarse.data), faded_lesions.MEASURE: spot.percent}
        if spot.matters:
            own_flags.append(spot.flag(None if registration is None else registration.world_to_mni))
    return measures, own_flags


def _registered_measures(result: Result, finding: Finding) -> dict[str, float]:
    registration, mask = finding.registration, finding.plain_mask or finding.mask
    if registration is None or "registered" not in result.images or not mask.data.any():
        return {}
    unit = finding.millimetres / registration.millimetres
    before, after = result.images["brain"].part(), result.images["registered"].part()
    keep_on_device(after.data)
    measures = {
        "vcf": conservation.volume_conservation(before, after) / unit**3,
        "scf": conservation.smoothness_conservation(before, after) / unit,
    }
    if result.settings.template is None and not result.settings.spec.rodent:
        measures |= measure_contrast(after, registration.template)
    return measures


def judge(result: Result, finding: Finding) -> Result:
    """Add the measures, flags and whatever else a preview does without."""
    scan, mask, registration = finding.scan, finding.mask, finding.registration
    of_mask, doubtful_point = _mask_measures(finding)
    of_field, own_flags = _field_measures(result, finding)
    measures = finding.measures | of_mask | of_field | _registered_measures(result, finding)
    if registration is not None and result.warp is not None:
        jacobian, extremes = jacobian_image(
            result.warp.to_scan, registration.template, result.images["registered"].grid
        )
        result, measures = replace(result, images=result.images | {"jacobian": jacobian}), measures | extremes
    limits = result.settings.spec.limits
    if finding.partial:
        limits = replace(limits, brain_ml=(0, limits.brain_ml[1]), cut=np.inf, missing=np.inf)
    if registration is not None and measures["brain_ml"] > 0 and scan.oriented:
        turned = checks.orientation_flag(measures, limits, scan.volume.voxel_to_world, registration.world_to_template)
        own_flags += [turned] if turned else []
    # All else that would be flagged in a CT follows from its being one.
    found: tuple[Flag, ...] = (
        (_CT,)
        if is_ct(scan)
        else (*value_flags(scan, mask), *finding.flags, *own_flags, *checks.raise_flags(measures, limits))
    )
    found = tuple(_with_place(flag, finding, doubtful_point) for flag in found)
    if scan.derived and finding.visit is not None and finding.visit.follows_source:
        found = ()  # a map need not look like a head, and its mask and its place are its source's
    if finding.plain_mask is not None:
        measures["brain_ml"] = np.count_nonzero(mask.data) * mask.grid.voxel_ml * finding.millimetres**3
    return replace(
        result,
        measures={name: float(value) for name, value in measures.items() if np.isfinite(value)},
        flags=tuple(ranking.worst_first((*scan.flags, *found))),
        notes=(
            *scan.notes,
            *finding.notes,
            *checks.coverage_notes(measures, limits),
            *_grid_notes(result, scan),
        ),
        doubtful_point=doubtful_point,
        stages=finding.stages,
        extra_files={} if finding.own_files is None else finding.own_files(mask),
    )
