"""One scan's multiplier field at any λ, for each kind of NPP network."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.resample import shrink, spread
from BrainPrepLib.imaging.volume import Grid, Volume, bounding_box
from BrainPrepLib.methods.core import masks
from BrainPrepLib.methods.nn.devices import fast_precision
from BrainPrepLib.methods.nn.resampling import sample, sampling_points
from BrainPrepLib.methods.nn.tensors import to_array, to_tensor
from BrainPrepLib.methods.npp.backbone import Encoding
from BrainPrepLib.methods.npp.bias import field
from BrainPrepLib.methods.npp.bias.bias_fit import halved
from BrainPrepLib.methods.npp.bias.large_lesions import Guess
from BrainPrepLib.methods.npp.bias.white_field import WhiteMatterField
from BrainPrepLib.methods.npp.levels import LevelsNetwork
from BrainPrepLib.methods.npp.paper import PaperNetwork
from BrainPrepLib.methods.registry import LAMBDA
from BrainPrepLib.quality.faded_lesions import Suspect

_FADES = Flag(
    Code.EARLIER_FIELD,
    "The field of these weights can fade lesions at any λ; the bundled weights are made to keep them.",
)
_UNEVEN = Flag(
    Code.EARLIER_FIELD,
    "The field of these weights is fitted to white matter alone. It can make one lobe brighter than the other, and may "
    "fade a large tumour; the bundled weights are made not to.",
)
_LOPSIDED = Flag(
    Code.LESION_FADED,
    "The scanner's bias is lopsided, so over a large lesion the field is a guess, and may fade a lesion there, "
    "or exaggerate it. Compare with the original.",
)
_TWO_SIDED = Flag(
    Code.LESION_FADED,
    "The drawn lesion takes in the same large part of both hemispheres, so the field there is a guess, and may fade "
    "the lesion or exaggerate it. Compare with the original.",
)
_FLAGS_OF_GUESS: dict[Guess | None, tuple[Flag, ...]] = {"lopsided": (_LOPSIDED,), "two-sided": (_TWO_SIDED,)}
# A scan's own voxels are sharper than the resampled frame of training, so the local means are narrower by this much.
_NARROWING = 1.15
_MARGIN_VOXELS = 3  # of the frame, around the brain; further out the field keeps its value


@dataclass(frozen=True)
class SuspectedDisease:
    """What a field's network takes for disease."""

    mass: Volume | None = None
    """The probability of having lost the brain's anatomy, where no one has drawn a lesion."""
    suspect: Suspect | None = None
    unfitted_ml: float = 0.0
    """How much of the brain the field was not fitted to."""


class Correction(Protocol):
    flags: tuple[Flag, ...]
    disease: SuspectedDisease

    def gain(self, lam: float) -> Volume:
        """The multiplier that brings white matter to 1 in the network's input, on any grid."""

    def on_frame(self) -> Array:
        """The multiplier at the default λ, as an array on the network's frame."""


def _extended(log_field: Array, brain: Volume) -> Array:
    """A decoded field says nothing useful far outside the brain, where an edited mask or an unstripped head goes."""
    known = ndimage.binary_dilation(brain.data > 0)
    return np.where(known, log_field, spread(log_field, known.astype(np.float32), 6 / brain.grid.spacing))


def _disease_in(estimate: field.BiasEstimate, cells: Grid) -> SuspectedDisease:
    def volume(values: Tensor) -> Volume:
        return Volume(to_array(values)[0, 0], cells.voxel_to_world)

    mass = (
        None if estimate.mass_logits is None else volume(torch.sigmoid(estimate.mass_logits) * halved(estimate.fitted))
    )
    if estimate.suspicion is None or estimate.unfitted is None or estimate.tissue is None:
        return SuspectedDisease(mass)
    log_tissue, share = volume(estimate.tissue.values).data, volume(estimate.tissue.weights).data
    suspect = Suspect.of(volume(estimate.suspicion), log_tissue, share)
    return SuspectedDisease(mass, suspect, float(estimate.unfitted.sum()) * cells.voxel_ml)


class FittedCorrection:
    """`image`, the mask `brain`, the logits `white` and the disease `spared` are on the network's frame.

    `scan` is on its own axes.
    """

    def __init__(
        self,
        network: field.FittedField,
        image: Tensor,
        brain: Volume,
        white: Tensor,
        scan: Volume,
        spared: Array | None,
    ) -> None:
        self._network, self._device = network, image.device
        self._last: dict[float, Volume] = {}
        with fast_precision(image.device):
            inside = to_tensor(brain.data, image.device)[None, None]
            left_out = None if spared is None else to_tensor(spared, image.device)[None, None]
            self._estimate = estimate = network.estimate(image, inside, white, cautious=True, spared=left_out)
        self.flags = _FLAGS_OF_GUESS.get(estimate.guess, ())
        if isinstance(network, WhiteMatterField):
            self.flags += (_UNEVEN,)
        self.disease = _disease_in(estimate, brain.grid.coarsened(2))
        mean, smooth = field.smooth_bands(estimate.bias, estimate.valid, brain.grid.coarsened(2).shape)
        self._whole_bias = mean + smooth.sum(dim=1, keepdim=True)

        part = scan.cropped(scan.grid.box_around(brain.grid.cropped(bounding_box(brain.data, _MARGIN_VOXELS))))
        self._grid, points = part.grid, sampling_points(brain.grid, part.grid, image.device)

        def from_frame(volume: Tensor) -> Tensor:
            return sample(volume[0], points, padding="border")[None]

        log_image = field.log_of(to_tensor(part.data, image.device)[None, None])
        spacing = (_NARROWING * part.grid.spacing).tolist()
        self._field_grid = field.FieldGrid(mean, from_frame(smooth), log_image, spacing, from_frame)

    def gain(self, lam: float) -> Volume:
        if lam not in self._last:  # a release of the slider asks twice
            log10_lambda = torch.full((1,), math.log10(lam), device=self._device)
            gain = field.log_field(
                self._estimate, self._network.condition(self._estimate, log10_lambda), self._field_grid
            ).exp()
            self._last = {lam: Volume(to_array(gain)[0, 0], self._grid.voxel_to_world)}
        return self._last[lam]

    def on_frame(self) -> Array:
        return to_array(functional.interpolate((-self._whole_bias).exp(), scale_factor=2, mode="trilinear"))[0, 0]


class DecodedCorrection:
    """For the networks whose decoder gives the field itself."""

    disease = SuspectedDisease()

    def __init__(
        self,
        network: LevelsNetwork | PaperNetwork,
        encoding: Encoding,
        frame: Grid,
        precision: Callable[[], AbstractContextManager[object]],
    ) -> None:
        self._network, self._encoding, self._frame, self._precision = network, encoding, frame, precision
        self._strips = encoding.tissue_logits is None
        self.flags: tuple[Flag, ...] = () if self._strips else (_FADES,)
        self._default = self._decode(float(LAMBDA.default))
        logits = PaperNetwork.brain_logits(self._default) if encoding.tissue_logits is None else encoding.tissue_logits
        self.cleaned = masks.clean(Volume(to_array(logits[0, 0]), frame.voxel_to_world))
        if self._strips:  # without a mask head there is no probability to be unsure in
            del self.cleaned.measures["uncertain"]

    def _decode(self, lam: float) -> Tensor:
        log10_lambda = torch.full((1,), math.log10(lam), device=self._encoding.features[0].device)
        with self._precision():
            return self._network.decode(self._encoding, log10_lambda)

    def gain(self, lam: float) -> Volume:
        gain = to_array(self._default if lam == LAMBDA.default else self._decode(lam))[0, 0]
        if self._strips:
            return Volume(gain, self._frame.voxel_to_world)
        brain = shrink(self.cleaned.logits.with_data(self.cleaned.logits.data > 0), 2 * self._frame.spacing)
        return brain.with_data(np.exp(_extended(np.log(np.maximum(gain, 1e-3)), brain)))

    def on_frame(self) -> Array:
        return to_array(functional.interpolate(self._default, size=self._frame.shape, mode="trilinear"))[0, 0]
