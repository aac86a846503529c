"""Running NPP on a scan."""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from BrainPrepLib import resources
from BrainPrepLib.imaging.geometry import (
    Array,
    affine,
    fit_affine,
    nearest_similarity,
    principal_scales,
    transform_points,
    turn_degrees,
)
from BrainPrepLib.imaging.intensity import head_centre, level
from BrainPrepLib.imaging.resample import shrink
from BrainPrepLib.imaging.scan import Scan, make_scan
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods import doubts, masks
from BrainPrepLib.methods.base import Logic, Progress, no_progress
from BrainPrepLib.methods.compose import Finding, Registration
from BrainPrepLib.methods.devices import fast_precision, full_precision
from BrainPrepLib.methods.npp import authors, frames
from BrainPrepLib.methods.npp.backbone import Encoding
from BrainPrepLib.methods.npp.compact import CompactNetwork
from BrainPrepLib.methods.npp.corrections import Correction, DecodedCorrection, FittedCorrection
from BrainPrepLib.methods.npp.layers import cell_centres
from BrainPrepLib.methods.npp.network import Network, NPPConfig, build_network
from BrainPrepLib.methods.npp.spill import with_spilled_signal
from BrainPrepLib.methods.npp.surface import Surface, find_surface
from BrainPrepLib.methods.registry import LAMBDA
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.methods.templates import Template, load_template
from BrainPrepLib.methods.tensors import to_array, to_tensor, warp
from BrainPrepLib.methods.weights import Weights
from BrainPrepLib.quality import focal

WHITE_MATTER = 110.0
_WORKING_MM = 2.0
_MAX_WIDE_LOOKS = 4
_MAX_CLOSE_LOOKS = 3
_UPSIDE_DOWN = np.diag([-1.0, 1.0, -1.0])
_DOUBTFUL = 0.115  # good masks have a `_doubt` of 0.08 to 0.11, and some on diffusion a little more
_SUGGESTIONS = (0.1, 0.3, 1.0, 3.0, 10.0)  # none below the default, where lesions may fade
_FIELD_ERROR = 0.012  # a generous SD of the log field on scans that have no bias; validation scans have 0.004
_OFFSET = "The background is far from zero, which a multiplier cannot undo; subtract it and run again."


@dataclass(frozen=True)
class _Look:
    """One pass of the encoder."""

    frame: Grid
    image: Tensor
    scale: float
    features: list[Tensor]
    world_to_template: Array

    @property
    def template_to_world(self) -> Array:
        return np.linalg.inv(self.world_to_template)


@dataclass(frozen=True)
class _State:
    correction: Correction
    scale: float
    """What the scan's values were divided by to make the network's input."""
    surface: Surface | None = None


class NPPLogic(Logic):
    method = "npp"

    def _read_weights(self, settings: Settings) -> Weights:
        if settings.weights_path.suffix.lower() == ".pth":
            return authors.read_checkpoint(settings.weights_path)
        return super()._read_weights(settings)

    def _precision(self) -> AbstractContextManager[object]:
        """The authors' weights were not trained in reduced precision, and are not run in it."""
        return full_precision(self.device) if self.network.config.authors else fast_precision(self.device)

    def _build(self, weights: Weights) -> Network:
        self.network = build_network(NPPConfig(**weights.config))
        self._own_template: tuple[Template, Template, Array] | None = None
        return self.network

    def _analyse(self, scan: Scan, settings: Settings, progress: Progress) -> Finding:
        progress(0.3, "Finding the head")
        offset, small, levelled = 0.0, None, None
        if self.network.config.authors:
            look = self._look_as_authors(scan)
            encoding = self._segment(look)
        else:
            levelled = level(scan.volume, _WORKING_MM)
            look, encoding = self._find_brain(levelled.volume)
            small = levelled.volume.with_data(levelled.volume.data / look.scale)
            look, offset = replace(look, scale=look.scale * levelled.scale), abs(levelled.offset) / levelled.scale

        progress(0.55, "Finding the brain")
        correction: Correction
        if isinstance(self.network, CompactNetwork):
            assert encoding.tissue_logits is not None and small is not None
            cleaned = masks.clean(Volume(to_array(encoding.tissue_logits[0, 0]), look.frame.voxel_to_world))
            brain = cleaned.logits.with_data(cleaned.logits.data > 0)
            correction = FittedCorrection(self.network.field, look.image, brain, encoding.tissue_logits[:, 1:], small)
        else:
            correction = DecodedCorrection(self.network, encoding, look.frame, self._precision)
            cleaned = correction.cleaned

        progress(0.75, "Aligning with the template")
        template, mni_to_template = self._template(settings)
        world_to_template = mni_to_template @ look.world_to_template
        # Without a mask head there is no probability to be unsure in.
        measures = {k: v for k, v in cleaned.measures.items() if k != "uncertain" or self.network.config.compact}
        if settings.options["refine"]:
            corrected = cleaned.logits.with_data(to_array(look.image)[0, 0] * correction.on_frame())
            inside = cleaned.logits.data > 0
            alignment = template.refiner.refine(corrected, inside, world_to_template, covered=scan.volume.grid)
            world_to_template = alignment.world_to_template
            measures = measures | {"template_match": alignment.match}
        signs = {"vague_ml": masks.vague(cleaned.logits)} if self.network.config.compact else {}
        edge = self.network.edge if isinstance(self.network, CompactNetwork) else None
        surface = None
        if edge is not None and levelled is not None and (cleaned.logits.data > 0).any():
            progress(0.85, "Finding the brain's edge")
            to_mni = np.linalg.inv(mni_to_template) @ world_to_template
            surface = find_surface(edge, scan.volume, levelled, cleaned.logits, to_mni)
            mask = with_spilled_signal(surface.mask(scan.volume.grid), scan.volume)
            signs["disputed_ml"] = surface.disputed()
        else:
            mask = masks.mask_on(scan.volume.grid, cleaned.logits)
        # Beyond the scan a network can only guess, and there is no mask to be wrong.
        signs = {name: sign.with_data(sign.data * scan.volume.grid.covers(sign.grid)) for name, sign in signs.items()}
        measures = measures | {name: doubts.strength(sign) for name, sign in signs.items()}
        strongest = max(signs, key=lambda name: measures[name] / getattr(settings.spec.limits, name), default=None)
        border = settings.options["border"]
        return Finding(
            scan,
            masks.with_border(mask, border),
            plain_mask=mask if border else None,
            doubt=cleaned.doubt if strongest is None else signs[strongest],
            signs=signs,
            registration=Registration(template.volume, world_to_template),
            measures=measures,
            flags=((_OFFSET,) * (offset > 0.2) + correction.flags) if settings.options["normalise"] else (),
            state=_State(correction, look.scale, surface),
        )

    def depth(self, scan: Scan, settings: Settings) -> tuple[Volume, Array]:
        """The edge network's own answer, in millimetres from the surface, and the affine to the template."""
        finding = self.analyse(scan, settings, no_progress)
        state: _State = finding.state
        assert state.surface is not None and finding.registration is not None
        return masks.clean(state.surface.depth).logits, finding.registration.world_to_template

    def _segment(self, look: _Look) -> Encoding:
        with self._precision():
            return self.network.segment(look.image, look.features)

    def _find_brain(self, small: Volume) -> tuple[_Look, Encoding]:
        """The network finds a head in most poses, but not upside down, which a wrong header can make it."""
        look = self._find_head(small, np.eye(3))
        encoding = self._segment(look)
        if (doubt := _doubt(encoding)) > _DOUBTFUL:
            turned = self._find_head(small, _UPSIDE_DOWN)
            # Only a clearly surer mask is taken: a scan that is merely hard is doubtful either way up.
            if _doubt(other := self._segment(turned)) < 0.85 * doubt:
                return turned, other
        return look, encoding

    def _find_head(self, small: Volume, start: Array) -> _Look:
        """Look from afar until the head is roughly upright, then closely until it is centred."""
        config = self.network.config
        coarse = shrink(small, frames.WIDE_SPACING) if config.compact else small
        frame = frames.wide_frame(config, head_centre(coarse), start)
        for _ in range(_MAX_WIDE_LOOKS):
            pose = self._look(coarse, frame).template_to_world
            upright = frames.upright_frame(config, pose)
            previous, frame = frame, frames.wide_frame(config, upright.centre, _rotation(upright))
            if _agree(previous, frame, degrees=25, mm=25):
                break
        for _ in range(_MAX_CLOSE_LOOKS):
            look = self._look(small, upright)
            upright = frames.upright_frame(config, look.template_to_world)
            if _agree(look.frame, upright, degrees=3, mm=2):
                break
        return look

    def _look(self, volume: Volume, frame: Grid) -> _Look:
        data, scale = frames.condition(warp(volume, frame).data)
        look = self._encode(Volume(data, frame.voxel_to_world), scale, frames.template_frame(self.network.config))
        return replace(look, world_to_template=_plausible(look.world_to_template, frame.centre))

    def _look_as_authors(self, scan: Scan) -> _Look:
        image, scale = authors.condition(scan)
        # Their field takes 8-bit values to white matter at 110, where ours takes the image to 1.
        return self._encode(image, scale * WHITE_MATTER / 255, authors.FREESURFER_GRID.moved(authors.MNI305_TO_MNI152))

    def _encode(self, volume: Volume, scale: float, template_frame: Grid) -> _Look:
        image = to_tensor(volume.data, self.device)[None, None]
        with self._precision():
            features = self.network.encode(image)
        positions, logits = self.network.locate(features)
        weights = to_array(torch.sigmoid(logits[0])) ** 2 + 1e-4
        votes = fit_affine(to_array(cell_centres(features[-1].shape[2:])), to_array(positions[0]), weights)
        world_to_template = template_frame.unit_to_world @ votes @ np.linalg.inv(volume.grid.unit_to_world)
        return _Look(volume.grid, image, scale, features, world_to_template)

    def _template(self, settings: Settings) -> tuple[Template, Array]:
        """The stripped template, and the affine to it from MNI space, in which the network thinks."""
        if settings.template is None:
            return load_template(resources.TEMPLATE), np.eye(4)
        given = load_template(settings.template)
        if self._own_template is None or self._own_template[0] is not given:
            scan = make_scan(given.volume.data, given.volume.voxel_to_world)
            found = self.analyse(scan, Settings(self.method), no_progress)
            assert found.registration is not None
            stripped = given.stripped(found.mask.whole().data)
            self._own_template = given, stripped, np.linalg.inv(found.registration.world_to_template)
        return self._own_template[1:]

    def _adjust(self, finding: Finding, settings: Settings) -> Finding:
        if not settings.options["normalise"]:
            return finding
        state: _State = finding.state
        lam = settings.options["lam"]
        gain, caution = state.correction.gain(lam), LAMBDA.caution_at(lam)
        return replace(
            finding,
            gain=gain.with_data(gain.data * np.float32(WHITE_MATTER / state.scale)),
            notes=finding.notes + ((caution,) if caution else ()),
        )

    def suggest(self, finding: Finding, settings: Settings) -> float:
        """The λ that shrinks the field by as much as its likely error calls for, and leaves no focal dip or bump.

        The field at the default λ is the true bias plus an error of known size. Keep the share 1 - (error / spread)⁴
        of its spread: all for a strong bias, and none for a scan that needs no correction.
        """
        state: _State = finding.state
        fields = {lam: focal.sampled(state.correction.gain(lam), finding.mask) for lam in _SUGGESTIONS}
        if not fields[_SUGGESTIONS[0]].data.any():
            return float(LAMBDA.default)
        spreads = {lam: float(np.log(field.data[field.data > 0]).std()) for lam, field in fields.items()}
        found = max(spreads[_SUGGESTIONS[0]], 1e-6)
        wanted = found * (1 - (_FIELD_ERROR / found) ** 4)
        by_fit = sorted(spreads, key=lambda lam: round(abs(spreads[lam] - wanted) / found, 2))
        return next((lam for lam in by_fit if not focal.strongest(fields[lam]).matters), _SUGGESTIONS[-1])


def _doubt(encoding: Encoding) -> float:
    """The voxels whose probability of being brain is between 0.2 and 0.8, over those of the brain."""
    if encoding.tissue_logits is None:
        return 0.0
    logits = encoding.tissue_logits[0, 0, ::2, ::2, ::2]
    return float((logits.abs() < math.log(4)).sum() / ((logits > 0).sum() + 1))


def _rotation(frame: Grid) -> Array:
    return np.asarray(frame.voxel_to_world[:3, :3] / frame.spacing)


def _agree(a: Grid, b: Grid, *, degrees: float, mm: float) -> bool:
    turned = turn_degrees(_rotation(a).T @ _rotation(b)) > degrees
    resized = abs(math.log(a.spacing[0] / b.spacing[0])) > 0.03
    return not (turned or resized or np.linalg.norm(a.centre - b.centre) > mm)


def _plausible(world_to_template: Array, centre: Array) -> Array:
    """The affine itself; or, if the votes made no sense, its rotation and its shift at `centre`, at a head's scale."""
    scales = principal_scales(world_to_template)
    if np.linalg.det(world_to_template) > 0 and scales[0] < 1.6 * scales[-1] and 0.6 < scales.mean() < 2:
        return world_to_template
    linear = 1.1 * nearest_similarity(world_to_template, centre)[:3, :3] / max(scales.mean(), 1e-9)
    return affine(linear, transform_points(world_to_template, centre) - linear @ centre)
