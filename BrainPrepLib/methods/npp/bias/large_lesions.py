"""Continuing a scanner's bias across a large lesion, which says nothing about it.

Healthy tissue lies on one side of a large hole only, so a fit to it must extrapolate. Two things help. A head coil is
symmetric, and most biases nearly are. And the scalp lies on the hole's other side, and is about as bright left and
right but for the bias. The numbers were chosen on training and validation scans of several scanners, with and without
a lopsided bias added, or a flap of scalp made darker or brighter.
"""

from dataclasses import dataclass
from typing import Literal, Protocol

import torch
from torch import Tensor

from BrainPrepLib.methods.nn.layers import blur
from BrainPrepLib.methods.npp.bias.bias_fit import Cells, halved
from BrainPrepLib.methods.npp.bias.cosines import Cosines, Equations

NEARLY_SYMMETRIC = (0.1, 0.2)
"""The shares of their usual spreads that a symmetric fit leaves to the finer left-right terms, and to the tilt."""
_LARGE_HOLE = 0.2  # of the brain
_MISS_OF_WHITE = (0.015, 0.021)  # by a symmetric fit. Up to the first the bias is symmetric, and from the second not
_MISS_OF_WHITE_IN_AN_EVEN_SCALP = (0.035, 0.05)
_MISS_OF_SCALP = (0.07, 0.09)
_POWER = 8  # so high a mean follows the fat's brightness, and hardly its thickness
_PATCH_MM, _NEAR_MM = 10.0, 14.0
_DIMMEST = 0.3  # of white matter; a stripped scan has no scalp, and diffusion shows none
_PRECISION = 20.0  # of a cell of scalp
_OUTLIER = 0.28

Guess = Literal["mirrored", "lopsided", "two-sided"]
"""The other hemisphere helps to tell the bias in a large hole, unless the bias is lopsided or the hole lies in both."""


class Fit(Protocol):
    """A robust fit of the bias to the tissue outside the hole."""

    weights: Tensor
    """Of its cells."""
    if_symmetric: tuple[float, float]
    """What takes the place of `NEARLY_SYMMETRIC` in the last fit, if the bias seems symmetric."""

    def solve(self, spreads: Tensor) -> Tensor: ...

    def refit(self, earlier: Tensor, spreads: Tensor, other: Equations | None = None) -> Tensor: ...


@dataclass(frozen=True)
class Continuation:
    bias: Tensor
    spreads: Tensor
    scalp: Equations | None = None
    guess: Guess | None = None
    """None unless the hole is large."""


def _either_side(volume: Tensor) -> Tensor:
    return torch.maximum(volume, volume.flip(2))


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum() / (weights.sum() + 1e-6)


def _odd_shares(cosines: Cosines, finer: float, tilt: float) -> Tensor:
    return torch.where(cosines.frequencies > 1, finer, tilt) ** cosines.is_odd_across


def _below(value: Tensor, limits: tuple[float, float]) -> float:
    """From 1 at the first limit to 0 at the second."""
    return float(((limits[1] - value) / (limits[1] - limits[0])).clamp(0, 1))


class _Scalp:
    def __init__(self, cosines: Cosines, image: Tensor, brain: Tensor, spared: Tensor, spacing: float) -> None:
        self._cosines, self._image, self._cell = cosines, image, 2 * spacing
        closeness = blur(_either_side(brain), 7 / spacing)  # the shell is from about 4 to 18 mm outside the brain
        self._shell = (closeness < 0.3) * (closeness > 0.006) * (1 - _either_side(spared))
        self._room = blur(halved(self._shell), _PATCH_MM / self._cell) + 1e-6
        self._near = _either_side(blur(halved(spared * brain), _NEAR_MM / self._cell))

    def misses(self, bias: Tensor) -> Cells:
        """By how much more, in the log, the scalp is lopsided than `bias` is."""
        corrected = self._image / self._cosines.volume(bias, self._image.shape[2:]).exp()
        bright = halved(self._shell * corrected.clamp(0.01, 5) ** _POWER)
        usual = blur(bright, _PATCH_MM / self._cell) / self._room + 1e-12
        level, fat = usual.log() / _POWER, (bright / usual).clamp(max=5)
        shows = torch.minimum(level, level.flip(2)).exp() > _DIMMEST
        return Cells((level - level.flip(2)) / 2, (fat + fat.flip(2)) * shows)

    def evenness(self, bias: Tensor) -> float:
        """From 0 to 1; and 0 if most of the scalp does not show."""
        misses = self.misses(bias * ~self._cosines.is_odd_across)
        if misses.weights.sum() < 0.3 * halved(self._shell).sum():
            return 0.0
        return _below(_mean(misses.values**2, misses.weights).sqrt(), _MISS_OF_SCALP)

    def equations(self, bias: Tensor) -> Equations:
        """For the terms that change their sign from left to right; it says nothing of the others."""
        odd, misses = self._cosines.is_odd_across, self.misses(bias)
        weights = _PRECISION * misses.weights * self._near * (1 - (misses.values / _OUTLIER) ** 2).clamp(min=0) ** 2
        lopsided = self._cosines.volume(bias * odd, misses.values.shape[2:]) + misses.values
        matrix, right = self._cosines.equations(lopsided, weights)
        return matrix * (odd[:, None] & odd), right * odd


def continued(
    cosines: Cosines,
    fit: Fit,
    free: Tensor,
    usual: Tensor,
    image: Tensor,
    brain: Tensor,
    spared: Tensor,
    spacing: float,
) -> Continuation:
    """`free` is the bias that `fit`, which leaves out `spared`, gives with the `usual` spreads.

    The volumes are upright, and `spacing` is theirs.
    """
    scalp, size = _Scalp(cosines, image, brain, spared, spacing), min(float(_mean(spared, brain)) / _LARGE_HOLE, 1)
    mirrored = fit.solve(usual * _odd_shares(cosines, *NEARLY_SYMMETRIC))
    apart = cosines.volume(free - mirrored, fit.weights.shape[2:])
    miss = _mean((apart - _mean(apart, fit.weights)) ** 2, fit.weights).sqrt()
    trust = max(_below(miss, _MISS_OF_WHITE), scalp.evenness(mirrored) * _below(miss, _MISS_OF_WHITE_IN_AN_EVEN_SCALP))
    spreads = usual * _odd_shares(cosines, *fit.if_symmetric) ** (trust * size)
    bias = fit.solve(spreads)
    for _ in range(2):
        equations = scalp.equations(bias)
        bias = fit.refit(bias, spreads, equations)
    guess: Guess = "lopsided" if trust < 0.5 else "mirrored"
    return Continuation(bias, spreads, equations, guess if size > 0.5 else None)
