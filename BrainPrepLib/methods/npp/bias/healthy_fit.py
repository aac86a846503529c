"""The last fit of the bias: to the brightness of healthy tissue, and to the steps within it.

Brightness itself ties distant parts of the brain together, which steps alone do not, but it would flatten any disease
that it was fitted to. The numbers were chosen on training and validation scans, with and without painted lesions.
"""

from dataclasses import replace

import torch
from torch import Tensor

from BrainPrepLib.methods.nn.layers import blur
from BrainPrepLib.methods.npp.bias.bias_fit import bias_spreads
from BrainPrepLib.methods.npp.bias.cosines import Cosines, Equations, ends_of, steps_of
from BrainPrepLib.methods.npp.bias.tissue_fit import REACH, Tissues, tukey

_PRECISION, _OUTLIER = 300.0, 0.22
_STEP_PRECISION, _STEP_OUTLIER = 4000.0, 0.115
_LIKELY = 0.18  # healthy scans seldom have such a probability of disease over any width
_SUSPECT, _DISEASED = 0.06, 0.9  # from these on a cell is left out: near likely disease, and elsewhere
_AROUND_CELLS, _AROUND_SHARE = 3.0, 0.1
_MARGIN_CELLS = 1.0
_LEVEL_PRECISION = 60.0
_CLEAR_CONTRAST = 0.17
_LOPSIDED = 0.07  # the root mean square of a strong bias's difference from a symmetric one
_LEAST_ODD, _MOST_ODD = 0.3, 1.5


def healthy_cells(disease: Tensor) -> Tensor:
    """From 1 to 0, given the probability of disease.

    Disease fades out beyond where it is plain to see. So around what is likely diseased, a mere suspicion is enough to
    leave a cell out, and its neighbours count less too. Elsewhere it takes more, or healthy lobes would be left out.
    """
    smooth = blur(disease, _MARGIN_CELLS)
    likely = (10 * (smooth - _LIKELY) + 0.5).clamp(0, 1)
    near = (blur(likely, _AROUND_CELLS) / _AROUND_SHARE).clamp(max=1)
    limit = _DISEASED + near * (_SUSPECT - _DISEASED)
    return (1 - torch.maximum(disease, 2 * near * smooth) / limit).clamp(min=0) ** 2


class HealthyFit:
    """`start` is the first fit, and `healthy` is as `healthy_cells` gives it."""

    if_symmetric = (0.3, 0.5)

    def __init__(self, cosines: Cosines, tissues: Tissues, start: Tensor, healthy: Tensor) -> None:
        self._cosines, self._start = cosines, start
        white, rest = (replace(each, weights=each.weights * healthy) for each in (tissues.white, tissues.rest))
        contrast = Tissues(white, rest).contrast()
        # The more grey and white matter differ, the more the rest's brightness depends on its mixture of them.
        cells = Tissues(white, rest).as_white(contrast, 1 / (1 + (contrast / _CLEAR_CONTRAST) ** 4))
        self._values, self._steps, self.weights = cells.values, steps_of(cells.values, REACH), cells.weights
        middles = [healthy.narrow(axis, REACH // 2, healthy.shape[axis] - REACH) for axis in (2, 3, 4)]
        ends = ends_of(self.weights, REACH)
        self._pairs = [_STEP_PRECISION * a * middle * b for (a, b), middle in zip(ends, middles, strict=True)]
        self._level_pairs: list[Tensor] | None = None

    def expect_level(self, cells: Tensor) -> None:
        """Expect no slope in these cells, which were left out. Otherwise a slope of the anatomy around them goes on."""
        self._level_pairs = [_LEVEL_PRECISION * a * b for a, b in ends_of(cells, REACH)]

    def usual_spreads(self) -> Tensor:
        """A bias that is nearly symmetric where it can be seen is likely to be so under a lesion too."""
        cosines = self._cosines
        odd = cosines.volume(self._start * cosines.is_odd_across, self.weights.shape[2:])
        strength = ((odd**2 * self.weights).sum() / (self.weights.sum() + 1e-6)).sqrt()
        spreads = bias_spreads(cosines) * (strength / _LOPSIDED).clamp(_LEAST_ODD, _MOST_ODD) ** cosines.is_odd_across
        return torch.where(cosines.frequencies == 0, 10.0, spreads)  # the constant is free

    def solve(self, spreads: Tensor) -> Tensor:
        return self.refit(self.refit(self._start, spreads), spreads)

    def refit(self, earlier: Tensor, spreads: Tensor, other: Equations | None = None) -> Tensor:
        """One round of Tukey's reweighting, from the coefficients `earlier`."""
        misses = self._values - self._cosines.volume(earlier, self.weights.shape[2:])
        matrix, right = self._cosines.equations(self._values, _PRECISION * self.weights * tukey(misses, _OUTLIER))
        equations = (matrix, right) if other is None else (matrix + other[0], right + other[1])
        each = zip(self._pairs, steps_of(misses, REACH), strict=True)
        weights = [pair * tukey(miss, _STEP_OUTLIER) for pair, miss in each]
        steps = self._steps
        if self._level_pairs is not None:
            totals = [weight + level for weight, level in zip(weights, self._level_pairs, strict=True)]
            steps = [step * own / (total + 1e-9) for step, own, total in zip(steps, weights, totals, strict=True)]
            weights = totals
        return self._cosines.fit_steps(steps, weights, REACH, spreads, equations)
