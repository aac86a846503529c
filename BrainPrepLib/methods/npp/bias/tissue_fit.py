"""Fitting a scanner's bias to all brain tissue: the core of white matter, and the rest of the brain without CSF."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from BrainPrepLib.methods.nn.layers import blur
from BrainPrepLib.methods.npp.bias.bias_fit import Cells, bias_spreads, halved
from BrainPrepLib.methods.npp.bias.cosines import Cosines, ends_of, steps_of

REACH = 2  # cells of 4.5 mm
_STEP_OUTLIER = 0.08
_STEP_PRECISION = 1200.0
_REST_WEIGHT = 0.6  # of a voxel of the rest, against one of white matter


def tukey(misses: Tensor, limit: float) -> Tensor:
    """Weights that fall smoothly from 1, for no miss, to 0 at `limit`."""
    return (misses / limit).square_().neg_().add_(1).clamp_(min=0).square_()


def cells_of(values: Tensor, weights: Tensor) -> Cells:
    share = halved(weights)
    return Cells(halved(weights * values) / (share + 1e-9), share)


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum() / (weights.sum() + 1e-9)


def _local_mean(cells: Cells) -> Cells:
    total, weights = blur(torch.cat([cells.values * cells.weights, cells.weights], dim=1), 1.5).chunk(2, dim=1)
    return Cells(total / (weights + 1e-6), weights)


@dataclass(frozen=True)
class Tissues:
    """The log brightness of white matter and of the rest, at half resolution."""

    white: Cells
    rest: Cells

    def contrast(self) -> Tensor:
        """By how much the rest is brighter than the white matter next to it."""
        white, rest = _local_mean(self.white), _local_mean(self.rest)
        return _mean(rest.values - white.values, white.weights * rest.weights)

    def as_white(self, contrast: Tensor, rest_weight: float | Tensor = 1.0) -> Cells:
        """What both say of the brightness that white matter has, or would have, in each cell."""
        white, rest = self.white.weights, rest_weight * self.rest.weights
        total = white * self.white.values + rest * (self.rest.values - contrast)
        return Cells(total / (white + rest + 1e-9), white + rest)


def tissue_weights(white_logits: Tensor, fitted: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """How far each voxel is the core of white matter, and how far it is anything else inside the brain's surface."""
    white = torch.sigmoid(white_logits)
    return white**3 * fitted, (1 - white) ** 2 * fitted * (blur(valid, 1.0) > 0.8)


def without_csf(log_image: Tensor, white: Tensor, rest: Tensor) -> tuple[Tissues, Tensor]:
    """The tissues without the voxels that lie far from the local mean, and their contrast. No bias changes this."""
    tissues = Tissues(cells_of(log_image, white), cells_of(log_image, rest))
    differences = tissues.rest.values - tissues.white.values
    shared = tissues.white.weights * tissues.rest.weights
    contrast = _robust_level(Cells(differences, shared), 0.15)
    for limit in (0.5, 0.28):
        misses = log_image - functional.interpolate(_local_mean(tissues.as_white(contrast)).values, scale_factor=2)
        tissues = Tissues(
            cells_of(log_image, white * tukey(misses, limit)),
            cells_of(log_image, rest * tukey(misses - contrast, limit)),
        )
    return tissues, tissues.contrast()


def _robust_level(cells: Cells, spread: float) -> Tensor:
    weights = cells.weights
    for _ in range(4):
        level = _mean(cells.values, weights)
        weights = cells.weights / (1 + ((cells.values - level) / spread) ** 2)
    return level


def first_fit(cosines: Cosines, tissues: Tissues, contrast: Tensor) -> Tensor:
    """With nothing learnt: a robust fit to the steps between cells, which leaves most of a lesion as it is."""
    cells, spreads = tissues.as_white(contrast, _REST_WEIGHT), bias_spreads(cosines)
    steps, shape = steps_of(cells.values, REACH), cells.values.shape[2:]
    pairs = [_STEP_PRECISION * first * second for first, second in ends_of(cells.weights, REACH)]
    misses = cells.values
    for leniency in (3, 1.8, 1.2, 1):  # at first a steep bias is still to be told from an edge
        limit = leniency * _STEP_OUTLIER
        weights = [pair * tukey(miss, limit) for pair, miss in zip(pairs, steps_of(misses, REACH), strict=True)]
        bias = cosines.fit_steps(steps, weights, REACH, spreads)
        misses = cells.values - cosines.volume(bias, shape)
    return torch.cat([_robust_level(Cells(misses, cells.weights), 0.05)[None], bias[1:]])
