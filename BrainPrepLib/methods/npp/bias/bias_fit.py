"""Reading a scanner's bias from white matter, in a way that a lesion barely disturbs.

The bias is fitted to the steps in log brightness between cells of white matter 9 mm apart, not to brightness itself.
Inside a lesion the steps are still those of the bias, and across its edge they are outliers, which get no weight.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from BrainPrepLib.methods.npp.bias.cosines import Cosines, Equations, ends_of, steps_of

_REACH = 2  # cells of 4.5 mm
# These three were chosen on the validation split, for the least bias left with painted lesions kept.
_OUTLIER = 0.07  # a step that misses the fit by this much is not bias
_PRECISION = 8000.0  # the weight of one step, against the spreads
_KNEE = 5.2  # the frequency from which the spreads fall steeply
_ROUNDS = 6


def halved(volume: Tensor) -> Tensor:
    """The means of cells of 2 x 2 x 2 voxels; several times faster than `avg_pool3d` on the CPU."""
    volume = volume[:, :, ::2] + volume[:, :, 1::2]
    volume = volume[:, :, :, ::2] + volume[:, :, :, 1::2]
    return (volume[..., ::2] + volume[..., 1::2]) / 8


def bias_spreads(cosines: Cosines) -> Tensor:
    """How large each term of a strong bias tends to be."""
    return 0.1 / (1 + (cosines.frequencies / _KNEE) ** 2) ** 6


@dataclass(frozen=True)
class Cells:
    """White matter at half resolution: its mean log brightness in each cell, and how far that can be trusted."""

    values: Tensor
    weights: Tensor

    @classmethod
    def of(cls, log_image: Tensor, white: Tensor) -> "Cells":
        """`white` is a probability; its cube keeps to the core, where partial volume does not dim it."""
        weights = white**3
        share = halved(weights)
        return cls(halved(weights * log_image) / (share + 1e-6), share)


def refit(
    cosines: Cosines,
    cells: Cells,
    earlier: Tensor,
    spreads: Tensor,
    leniency: float = 1.0,
    other: Equations | None = None,
) -> Tensor:
    """One round of Tukey's reweighting, from the coefficients `earlier`. The constant is left as it was."""
    misses = steps_of((cells.values - cosines.volume(earlier, cells.values.shape[2:])).detach(), _REACH)
    weights = [
        _PRECISION * first * second * (1 - (miss / (leniency * _OUTLIER)) ** 2).clamp(min=0) ** 2
        for (first, second), miss in zip(ends_of(cells.weights, _REACH), misses, strict=True)
    ]
    found = cosines.fit_steps(steps_of(cells.values, _REACH), weights, _REACH, spreads, other)
    return torch.cat([earlier[:1], found[1:]])


def robust_bias(cosines: Cosines, cells: Cells, spreads: Tensor) -> Tensor:
    """The coefficients of the log brightness of white matter, with nothing learnt."""
    bias = torch.zeros_like(cosines.frequencies)
    for number in range(_ROUNDS):  # lenient at first, when a steep bias is still to be told from an edge
        bias = refit(cosines, cells, bias, spreads, leniency=max(3 * 0.6**number, 1))
    rest, weights = cells.values - cosines.volume(bias, cells.values.shape[2:]), cells.weights
    for _ in range(4):
        level = (rest * weights).sum() / (weights.sum() + 1e-9)
        weights = cells.weights / (1 + ((rest - level) / _OUTLIER) ** 2)
    return torch.cat([level[None], bias[1:]])
