"""How the GPU's answer is compared with the CPU's, and how far the two may differ."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from BrainPrepLib.device_check.report import Agreement
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.quality.overlap import dice


@dataclass(frozen=True)
class Criterion:
    wording: str
    """With a place for the figure."""
    figure: Callable[[Array, Array], float]
    """Of the CPU's array and the GPU's."""
    limit: float
    is_minimum: bool = False

    def judge(self, on_cpu: Array, on_gpu: Array) -> Agreement:
        """A figure that is NaN is beyond any limit."""
        figure = self.figure(on_cpu, on_gpu)
        within = figure >= self.limit if self.is_minimum else figure <= self.limit
        limit = f"{'at least' if self.is_minimum else 'at most'} {self.limit:g}"
        return Agreement(f"{self.wording.format(figure)} ({limit}){'' if within else '  <-- beyond the limit'}", within)


def worst_dice(a: Array, b: Array) -> float:
    """Over the labels of two label maps."""
    return min(dice(a == label, b == label) for label in range(1, int(max(a.max(), b.max(), 1)) + 1))


def percent_apart(a: Array, b: Array) -> float:
    """The 99th percentile of the relative difference, where neither is 0."""
    both = (a != 0) & (b != 0)
    return float(100 * np.percentile(np.abs(b[both] / a[both] - 1), 99))


def mm_apart(a: Array, b: Array) -> float:
    """The mean distance between points (n, 3)."""
    return float(np.linalg.norm(a - b, axis=1).mean())


MASK = Criterion("mask: Dice {:.4f}", worst_dice, 0.999, is_minimum=True)
FIELD = Criterion("field: {:.2f} % apart", percent_apart, 0.5)
AFFINE = Criterion("affine: {:.2f} mm apart", mm_apart, 0.2)
WARP = Criterion("warp: {:.2f} mm apart", mm_apart, 0.2)
RIGID = Criterion("alignment: {:.2f} mm apart", mm_apart, 0.2)
TISSUES = Criterion("tissues: lowest Dice {:.4f}", worst_dice, 0.99, is_minimum=True)
LOSSES = Criterion("losses: {:.2f} % apart", percent_apart, 2)
