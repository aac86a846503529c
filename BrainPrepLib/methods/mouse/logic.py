"""Running the mouse network on a scan."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, special
from torch import Tensor
from torch.nn import functional

from BrainPrepLib.errors import InputError
from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.resample import along_axis, shrink
from BrainPrepLib.imaging.scan import Scan, check_extent, check_is_image
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods.core import masks
from BrainPrepLib.methods.core.base import Logic, Progress
from BrainPrepLib.methods.core.compose import Finding, Registration
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.mouse.conditioning import RAT_TO_MOUSE, normalise, true_unit
from BrainPrepLib.methods.mouse.field import fall_off
from BrainPrepLib.methods.mouse.network import (
    BRAIN,
    CONTEXT_MM,
    CORONAL,
    PIXEL_MM,
    MouseConfig,
    MouseNetwork,
)
from BrainPrepLib.methods.mouse.registration import Brain, align
from BrainPrepLib.methods.nn.conditioning import level
from BrainPrepLib.methods.nn.devices import fast_precision
from BrainPrepLib.methods.nn.resampling import enlarge, warp
from BrainPrepLib.methods.nn.tensors import to_array, to_tensor
from BrainPrepLib.methods.nn.weights import Weights
from BrainPrepLib.methods.npp.logic import NPPLogic
from BrainPrepLib.methods.registration.pyramid import Pyramid
from BrainPrepLib.methods.registration.refine import AffineRefiner
from BrainPrepLib.methods.registration.templates import Template, load_template
from BrainPrepLib.methods.registry import LAMBDA

_NO_AXIS = Flag(Code.NO_CORONAL_AXIS, "No axis clearly shows a rodent's brain in coronal slices.")
_TEMPLATES_AXES = "The template's header has the wrong axes. The registered brain has them too, and is shown turned."
_PROBE_SLICES = 7
_PIXELS_PER_BATCH = 1 << 18
_WIDEST_MM = 1500  # a whole rat, with voxels ten times too large
_LARGEST_MOUSE_ML = 0.75
_SMALLEST_RAT_SECTION_MM2 = 75  # a mouse's largest coronal section is about 47, a rat's 120


@dataclass(frozen=True)
class _Probe:
    """What a few slices along one axis, at one size, look like."""

    coronal: float
    brain_ml: float
    largest_section_mm2: float

    @property
    def shows_a_mouse(self) -> bool:
        return self.coronal > 0.8 and self.brain_ml < _LARGEST_MOUSE_ML


@dataclass(frozen=True)
class _Masked:
    cleaned: masks.Cleaned
    brain: Brain
    unit: float
    axis: int
    """The array axis that runs from nose to tail."""
    notes: tuple[str, ...]
    flags: tuple[Flag, ...]


class MouseMaskLogic(Logic):
    method = "mouse"

    def _build(self, weights: Weights) -> MouseNetwork:
        self.network = MouseNetwork(MouseConfig(**weights.config))
        self._prepared: tuple[Template, Template, _Masked] | None = None
        self._human: NPPLogic | None = None
        return self.network

    def _slices(self, image: Volume, axis: int, scale: float) -> Volume:
        """The image with `axis` last, in pixels of `PIXEL_MM` once its lengths are multiplied by `scale`.

        The axes' order and direction come from the header, so that they do not depend on how the array was stored.
        """
        directions = image.voxel_to_world[:3, :3]
        nearest = np.abs(directions).argmax(axis=0)
        order = [*sorted((n for n in range(3) if n != axis), key=lambda n: nearest[n]), axis]
        shape, spacing = np.array(image.data.shape)[order], image.grid.spacing[order] * scale
        steps = np.array([PIXEL_MM / spacing[0], PIXEL_MM / spacing[1], 1])
        counts = tuple(np.ceil(shape / steps - 1e-3).astype(int).tolist())
        centred = Grid.centred(counts, steps * np.sign(directions[nearest[order], order]), (shape - 1) / 2)
        return warp(image, centred.moved(image.voxel_to_world[:, [*order, 3]]), padding="border")

    def _inputs(self, stack: Volume, scale: float, chosen: Array) -> Array:
        """(chosen slices, each with its neighbours, h, w)."""
        reach, count = self.network.config.neighbours, stack.data.shape[2]
        positions = chosen[:, None] + np.arange(-reach, reach + 1) * CONTEXT_MM / (stack.grid.spacing[2] * scale)
        weights = np.clip(1 - np.abs(positions.reshape(-1, 1) - np.arange(count)), 0, 1)
        return along_axis(np.moveaxis(stack.data, 2, 0), weights, 0).reshape(len(chosen), -1, *stack.data.shape[:2])

    def logits_of(self, inputs: Tensor) -> Tensor:
        # Training slices were never smaller than this, and had zeros where the scan ended.
        height, width = inputs.shape[2:]
        top, left = (max(self.network.config.crop - n, 0) // 2 for n in (height, width))
        return self.network(functional.pad(inputs, (left, left, top, top)))[
            :, :, top : top + height, left : left + width
        ]

    def slice_inputs(self, scan: Scan, settings: Settings) -> tuple[Array, Grid]:
        """What the network is given for a scan's coronal slices, and their grid."""
        masked = self._mask(scan.volume, settings.options["coronal_axis"], oriented=scan.oriented)
        stack = masked.brain.image
        return self._inputs(stack, PIXEL_MM / stack.grid.spacing[0], np.arange(stack.data.shape[2])), stack.grid

    def _predict(self, stack: Volume, scale: float, chosen: Array) -> Array:
        """Logits (2, h, w, chosen slices)."""
        inputs = self._inputs(stack, scale, chosen)
        batch = max(_PIXELS_PER_BATCH // max(inputs[0, 0].size, self.network.config.crop**2), 1)
        with fast_precision(self.device):
            outputs = [
                self.logits_of(to_tensor(inputs[n : n + batch], self.device)) for n in range(0, len(inputs), batch)
            ]
        return np.moveaxis(np.concatenate([to_array(output) for output in outputs]), 0, 3)

    def _probe(self, image: Volume, axis: int, unit: float, size: float) -> _Probe:
        stack = self._slices(image, axis, unit * size)
        signal = np.cumsum((stack.data**2).sum(axis=(0, 1)))
        chosen = np.searchsorted(signal, np.linspace(0.08, 0.92, _PROBE_SLICES) * signal[-1])
        areas = special.expit(self._predict(stack, unit * size, chosen)).sum(axis=(1, 2))
        shares = areas.sum(axis=1)
        doubt = 300  # pixels, so that a speck of brain decides nothing
        return _Probe(
            coronal=shares[CORONAL] / (shares[BRAIN] + doubt),
            brain_ml=float(areas[BRAIN] @ np.gradient(chosen)) * stack.grid.voxel_ml * unit**3,
            largest_section_mm2=float(areas[BRAIN].max()) * (PIXEL_MM / size) ** 2,
        )

    def _is_human(self, volume: Volume) -> bool:
        """A rodent with voxels x10 is as large as a human, so ask the network that knows human brains."""
        settings = Settings("npp")
        self._human = self._human or NPPLogic(settings, self.device)
        try:
            measures = self._human.analyse(Scan(shrink(volume, 2.0)), settings).measures
        except InputError:  # too few slices to say
            return False
        return measures["template_match"] > settings.spec.limits.template_match

    def _mask(self, volume: Volume, given_axis: str, *, oriented: bool = True) -> _Masked:
        unit = true_unit(volume.grid)
        check_extent(volume.grid, _WIDEST_MM)
        small = level(volume, 0.8 * PIXEL_MM / unit).volume
        image = small.with_data(normalise(small.data))
        axes = [n for n in range(3) if given_axis in ("auto", str(n))]
        probes = {(axis, size): self._probe(image, axis, unit, size) for axis in axes for size in (1.0, RAT_TO_MOUSE)}
        axis, size = max(probes, key=lambda key: _likelihood(probes[key], volume.grid, *key))
        # At a tenth of its size a human brain passes for a rat's, but not for a mouse's.
        clearly_a_mouse = size == 1 and probes[axis, size].shows_a_mouse
        if unit != 1 and not clearly_a_mouse and self._is_human(volume):
            raise InputError("this looks like a human head; use the method npp, ernet or kstrip")

        stack = self._slices(image, axis, unit * size)
        every = np.arange(stack.data.shape[2])
        turned = stack.with_data(stack.data[::-1, ::-1, ::-1])  # a second opinion, from the other side
        logits = (
            self._predict(stack, unit * size, every)[BRAIN]
            + self._predict(turned, unit * size, every)[BRAIN, ::-1, ::-1, ::-1]
        )
        logits = (logits / 2 - special.logit(self.network.config.threshold)).clip(-6, 6)
        # Slices are judged one by one; where they are thin, their neighbours steady them.
        logits = ndimage.gaussian_filter1d(logits, 0.25 / (stack.grid.spacing[2] * unit * size), axis=2, mode="nearest")
        cleaned = masks.clean(stack.with_data(logits))

        direction = volume.voxel_to_world[:3, axis] / volume.grid.spacing[axis]
        notes = ["The voxel sizes were taken to be ten times too large."] if unit != 1 else []
        notes += ["The brain is of a rat's size, and was shrunk for the network."] if size != 1 else []
        if given_axis == "auto" and (not oriented or axis != volume.grid.axis_along(1)):
            notes.append(
                f"Coronal slices lie along array axis {axis}, which the header does not say; see --coronal-axis."
            )
        flags = (_NO_AXIS,) if probes[axis, size].coronal < 0.3 else ()
        brain = Brain(stack, cleaned.logits.data > 0, direction, volume.grid)
        return _Masked(cleaned, brain, unit, axis, tuple(notes), flags)

    def _template(self, settings: Settings) -> tuple[Template, _Masked]:
        """The user's template, stripped by the network if it still has its skull."""
        assert settings.template is not None
        given = load_template(settings.template)
        if self._prepared is None or self._prepared[0] is not given:
            masked = self._mask(given.volume, "auto")
            mask = masks.mask_on(given.volume.grid, masked.cleaned.logits).whole().data
            if not mask.any():
                raise InputError(f"{settings.template}: no rodent brain was found in the template; choose another")
            self._prepared = given, given.stripped(mask), masked
        return self._prepared[1:]

    def _analyse(self, scan: Scan, settings: Settings, progress: Progress) -> Finding:
        progress(0.3, "Masking coronal slices")
        masked = self._mask(scan.volume, settings.options["coronal_axis"], oriented=scan.oriented)
        finding = Finding(
            scan,
            masks.mask_on(scan.volume.grid, masked.cleaned.logits),
            measures=masked.cleaned.measures,
            flags=masked.flags,
            notes=masked.notes,
            millimetres=masked.unit,
            doubt=masked.cleaned.doubt,
        )
        brain = masked.brain
        if settings.options["normalise"] and brain.mask.any():
            progress(0.5, "Fitting the coil's fall-off")
            finding = replace(finding, state=fall_off(scan.volume, finding.mask, masked.axis, scan.lesion))
        if finding.state is not None:
            gain = enlarge(finding.state.gain(float(LAMBDA.default)), brain.image.grid).data
            corrected = warp(shrink(scan.volume, brain.image.grid.spacing.min()), brain.image.grid).data * gain
            brain = replace(brain, image=brain.image.with_data(corrected.clip(0)))
        if settings.template is None:
            return replace(finding, notes=(*finding.notes, "Nothing was registered, because no template was given."))
        if not brain.mask.any():
            return finding
        progress(0.6, "Registering")
        return self._register(finding, brain, settings)

    def _adjust(self, finding: Finding, settings: Settings) -> Finding:
        if finding.state is None:
            return finding
        lam = settings.options["lam"]
        notes = (*finding.notes, *filter(None, [LAMBDA.caution_at(lam)]))
        return replace(finding, gain=finding.state.gain(lam), notes=notes)

    def _register(self, finding: Finding, brain: Brain, settings: Settings) -> Finding:
        template, fixed = self._template(settings)
        anatomy, to_anatomy, matches = brain, np.eye(4), []
        if finding.scan.structural is not None:
            check_is_image(finding.scan.structural, min_slices=3)
            anatomy = self._mask(finding.scan.structural.volume, "auto").brain
            if not anatomy.mask.any():
                raise InputError("no brain was found in the structural scan; choose another")
            first = align(brain, anatomy, AffineRefiner(Pyramid(anatomy.stripped())))
            to_anatomy, matches = first.world_to_template, [first.match]
        second = align(anatomy, fixed.brain, AffineRefiner(template.even_pyramid))
        world_to_template = second.world_to_template @ to_anatomy
        registration = Registration(template.volume, world_to_template, true_unit(template.volume.grid))
        if anatomy is not brain:
            back = np.linalg.inv(to_anatomy)
            registration = replace(registration, anatomy=(anatomy.stripped().moved(back), anatomy.covered.moved(back)))
        return replace(
            finding,
            registration=registration,
            measures=finding.measures | {"template_match": min([*matches, second.match])},
            notes=finding.notes
            if fixed.axis == template.volume.grid.axis_along(1)
            else (*finding.notes, _TEMPLATES_AXES),
        )


def _likelihood(probe: _Probe, grid: Grid, axis: int, size: float) -> float:
    """The network's opinion, helped by what is usual: headers are more often right, and thick slices coronal."""
    header_agrees = axis == grid.axis_along(1)
    thick = grid.spacing[axis] > 1.5 * np.median(grid.spacing)
    if size != 1 and probe.largest_section_mm2 < _SMALLEST_RAT_SECTION_MM2:
        return -np.inf
    too_small_for_a_rat = size != 1 and probe.brain_ml < _LARGEST_MOUSE_ML  # but a thin slab of one may be
    return float(probe.coronal + 0.1 * header_agrees + 0.15 * thick - 0.4 * too_small_for_a_rat)
