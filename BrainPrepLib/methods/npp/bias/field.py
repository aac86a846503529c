"""NPP's field. A robust fit gives the scanner's bias, and a network says which tissue it may be fitted to.

The log field is a sum of bands, from the broadest to the finest, and a hypernetwork of λ says how much of each is
removed. The first two bands are the bias, which is fitted to healthy tissue alone. The others are local means of
what unevenness white matter still has.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from BrainPrepLib.methods.nn.devices import full_precision
from BrainPrepLib.methods.nn.layers import blur, unfold_voxels
from BrainPrepLib.methods.npp.bias.bias_fit import Cells, halved
from BrainPrepLib.methods.npp.bias.cosines import Cosines
from BrainPrepLib.methods.npp.bias.large_lesions import Guess
from BrainPrepLib.methods.npp.layers import Hypernetwork, cell_centres, modulations

_BROAD_FREQUENCY = 2  # broad shading is a tilt and a bowl
DETAIL_MM = (9.0, 3.4, 1.3)
"""The Gaussian widths of the local means."""
BANDS = 2 + len(DETAIL_MM)
_DARK = 1e-3  # the image's bright end is near 1, and anything below this holds no signal
MOST_LOG = 1.5  # darker or brighter than this, a voxel says nothing more about the bias


@dataclass(frozen=True)
class BiasEstimate:
    """What the field knows of one scan before λ is chosen. Volumes are (1, channels, i, j, k), on the frame."""

    log_image: Tensor
    valid: Tensor
    """1 in the brain where there is signal, else 0."""
    fitted: Tensor
    """The same, without any disease that the user has drawn."""
    bias: Tensor
    """Coefficients of `Cosines`: the log brightness of healthy white matter, wherever it might be."""
    features: Tensor
    """The decoder's, at half resolution."""
    healthy_logits: Tensor | None
    """Of being healthy white matter, for a field that is fitted to nothing else."""
    white_logits: Tensor
    """Of being white matter, as the mask's network gave them."""
    mass_logits: Tensor | None = None
    """Of lying in a large lesion that a bias could be taken for, at half resolution."""
    guess: Guess | None = None
    """How the bias was continued across a large lesion, if there is one."""
    disease_logits: Tensor | None = None
    """Of being brighter or darker than healthy tissue would be there, at half resolution."""
    suspicion: Tensor | None = None
    """The probability of disease, which is 1 where a user has drawn it, at half resolution."""
    unfitted: Tensor | None = None
    """The share of each cell that is brain, and that the last fit left out."""
    tissue: Cells | None = None
    """The log brightness of the brain without its CSF, healthy or not."""


@dataclass(frozen=True)
class Conditioning:
    """What the hypernetwork makes of one λ."""

    shares: Tensor
    """How much of each band to remove, from 0 to 1: (1, bands, 1, 1, 1)."""
    logits: Tensor
    """Of being tissue that the fine bands should flatten, on the frame."""


@dataclass(frozen=True)
class FieldGrid:
    """A `BiasEstimate` on the grid where the field is wanted: the finest bands need the scan's own voxels."""

    mean: Tensor
    smooth: Tensor
    """As `smooth_bands` gives them."""
    log_image: Tensor
    spacing: Sequence[float]
    from_frame: Callable[[Tensor], Tensor] = lambda volume: volume
    """Resamples a volume from the network's frame onto this grid."""


def log_of(image: Tensor) -> Tensor:
    return image.clamp(min=_DARK).log()


def local_bands(values: Tensor, weights: Tensor, spacing: Sequence[float]) -> Tensor:
    """What each of `DETAIL_MM` adds to the wider ones in the weighted local mean of `values`: (1, bands, i, j, k)."""
    sums, levels = (
        torch.cat([weights * values.clamp(-MOST_LOG, MOST_LOG), weights], dim=1),
        [torch.zeros_like(values)],
    )
    for mm in DETAIL_MM:
        local = blur(sums, [mm / step for step in spacing])
        # Where the weights are scarce, fall back on the next wider mean.
        levels.append((local[:, :1] + 0.01 * levels[-1]) / (local[:, 1:] + 0.01))
    return torch.cat(levels, dim=1).diff(dim=1)


def with_signal(image: Tensor, brain: Tensor) -> Tensor:
    """1 in the brain where there is signal, else 0."""
    return brain * (image > _DARK)


def with_position(features: Tensor, layer: nn.Linear) -> Tensor:
    """Add what `layer` makes of each cell's place in the frame, left and right alike."""
    cells = features.shape[2:]
    places = cell_centres(cells, features.device)
    places = torch.cat([places[:, :1].abs(), places[:, 1:]], dim=1)
    return features + layer(places).T.reshape(1, -1, *cells)


class FittedField(nn.Module, ABC):
    """Takes one image at a time, of shape (1, 1, i, j, k), upright in the template's frame."""

    spacing: float
    flatten_head: nn.Module
    hypernetwork: Hypernetwork

    @abstractmethod
    def estimate(
        self,
        image: Tensor,
        brain: Tensor,
        white_logits: Tensor,
        *,
        cautious: bool = False,
        spared: Tensor | None = None,
    ) -> BiasEstimate:
        """`brain` and the drawn disease `spared` are masks. `cautious` adds the steps that are not trained."""

    def raw_shares(self, log10_lambda: Tensor) -> Tensor:
        """The shares of the bands for each λ, (n, bands), before they are clipped to 0..1."""
        return 0.5 + self.hypernetwork(log10_lambda[:, None] + 1)[:, :BANDS]

    def condition(self, estimate: BiasEstimate, log10_lambda: Tensor) -> Conditioning:
        with full_precision(log10_lambda.device):
            values = self.hypernetwork(log10_lambda[:, None] + 1)
            ((scale, shift),) = modulations(values[:, BANDS:], [estimate.features.shape[1]])
            change = unfold_voxels(self.flatten_head(estimate.features.float() * scale + shift), 2)
            shares = self.raw_shares(log10_lambda).clamp(0, 1)[..., None, None, None]
        return Conditioning(shares, estimate.white_logits + 3 * change)


def smooth_bands(bias: Tensor, valid: Tensor, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
    """A bias's mean over the brain, and its broad and remaining parts about that mean: () and (1, 2, *shape)."""
    cosines, share = Cosines(bias.device), halved(valid)
    coarse = cosines.volume(bias, share.shape[2:])
    mean = (coarse * share).sum() / (share.sum() + 1e-6)
    broad = cosines.fit(coarse, share, 1.0 * (cosines.frequencies <= _BROAD_FREQUENCY))
    broad, rest = (cosines.volume(terms, shape) for terms in (broad, bias - broad))
    return mean, torch.cat([broad - mean, rest], dim=1)


def log_field(estimate: BiasEstimate, conditioning: Conditioning, field_grid: FieldGrid) -> Tensor:
    """The log of the multiplier that brings white matter to 1: (1, 1, i, j, k), on `field_grid`."""
    smooth_shares, fine_shares = conditioning.shares[:, :2], conditioning.shares[:, 2:]
    removed = field_grid.mean + (smooth_shares * field_grid.smooth).sum(dim=1, keepdim=True)
    if fine_shares.requires_grad or fine_shares.any():
        weights = field_grid.from_frame(torch.sigmoid(conditioning.logits) ** 2 * estimate.fitted)
        uneven = field_grid.log_image - (field_grid.mean + field_grid.smooth.sum(dim=1, keepdim=True)).detach()
        removed = removed + (fine_shares * local_bands(uneven, weights, field_grid.spacing)).sum(dim=1, keepdim=True)
    return -removed
