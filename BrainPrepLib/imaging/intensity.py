"""Bringing any scanner's values to one scale."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from BrainPrepLib.imaging import resample
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.volume import Volume

if TYPE_CHECKING:
    from torch import Tensor

T = TypeVar("T", Array, "Tensor")


@dataclass(frozen=True)
class Levelled:
    """`volume` is (original - `offset`) / `scale`: background near 0, the head's bright end near 1."""

    volume: Volume
    offset: float
    scale: float


def _some(data: Array) -> Array:
    """At most about 100,000 values, at a stride that no usual row length divides."""
    stride = next((prime for prime in (1, 7, 31, 101, 401) if data.size / prime < 1e5), 1009)
    return data.ravel(order="K")[::stride]


def _evenly(data: Array) -> Array:
    """About 100,000 values, and the same ones whichever way the array's axes are ordered or flipped."""
    step = max(float(np.cbrt(data.size / 1e5)), 1.0)
    for axis in np.argsort(data.strides)[::-1].tolist():
        size = data.shape[axis]
        half = np.arange(min(step / 2 - 0.5, size // 2), size / 2 + 0.01, step).astype(int)
        data = data[(slice(None),) * axis + (np.union1d(half, size - 1 - half),)]
    return data.ravel(order="K")


def bright_end(data: Array) -> float:
    """A high intensity of the head that does not depend on the amount of background."""
    return _bright_end(_some(data))


def _bright_end(values: Array) -> float:
    head = values[values >= values.mean()]
    return max(float(np.percentile(head, 95)) if head.size else 0.0, 1e-30)


def _extremes(data: Array) -> tuple[float, float]:
    return float(data.min()), float(data.max())


def level(
    volume: Volume,
    spacing: ArrayLike,
    *,
    extremes: Callable[[Array], tuple[float, float]] = _extremes,
    shrink: Callable[[Volume, ArrayLike], Volume] = resample.shrink,
) -> Levelled:
    """Average down to `spacing` mm and rescale, whatever the offset, units or stray extreme values.

    `extremes` and `shrink` are the two steps that read every voxel. The methods run them on their device.
    """
    values, (lowest, highest) = _evenly(volume.data).astype(float), extremes(volume.data)
    floor = float(np.percentile(values, 2))
    above = values[values > floor]
    reach = float(np.percentile(above, 99) if above.size else max(highest, floor + 1e-30)) - floor
    # A noise floor or a little ringing is part of the image; more than that is an offset.
    offset = floor if abs(floor) > 0.05 * reach else 0.0
    if lowest < floor - reach or highest > floor + 20 * reach:
        volume = volume.with_data(volume.data.clip(floor, floor + 5 * reach))
    small = shrink(volume, spacing)
    bright = _bright_end(((_evenly(small.data) - offset) / reach).clip(0))
    data = small.data - offset
    data /= reach * bright
    return Levelled(small.with_data(data.clip(0, out=data)), offset, reach * bright)


def local_correlation(a: T, b: T, local_mean: Callable[[T], T], floor: float) -> T:
    """The squared correlation of two images, arrays or tensors, in the window over which `local_mean` averages.

    `floor` is added to the product of their variances, so that a flat window scores 0.
    """
    mean_a, mean_b, square_a, square_b, product = (local_mean(x) for x in (a, b, a * a, b * b, a * b))
    return (product - mean_a * mean_b) ** 2 / ((square_a - mean_a**2) * (square_b - mean_b**2) + floor)
