"""How good a scan is to look at: its noise, and how well grey and white matter stand apart."""

import numpy as np

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.labels import Tissue
from BrainPrepLib.imaging.volume import Patch


def image_quality(brain: Patch, mask: Patch) -> dict[str, float]:
    """Of a corrected brain. They compare scans of one protocol, and mean little between protocols."""
    axis = int(mask.grid.spacing.argmin())
    values = brain.data if brain.box == mask.box else brain.whole().data[mask.box]
    # Copied, since lines that are packed together are read sooner.
    values, inside = (np.moveaxis(data, axis, 0)[:, ::4, ::4].T.copy() for data in (values, mask.data))
    inside = inside > 0
    steady = inside[..., :-2] & inside[..., 1:-1] & inside[..., 2:]
    if np.count_nonzero(steady) < 200:
        return {}
    # Second differences leave out shading and gentle edges; their median absolute value is 1.652 SDs of the noise.
    noise = float(np.median(np.abs(np.diff(values, 2)[steady]))) / 1.652
    values = np.sort(values[inside])
    values = values[len(values) // 100 : -len(values) // 100]
    ends, sums = np.array([0, 0.15, 0.6, 1]) * len(values), np.concatenate([[0], np.cumsum(values, dtype=float)])
    for _ in range(20):  # three classes by k-means, of which the smaller outer one is fluid
        ends = ends.astype(int)
        means = np.diff(sums[ends]) / np.maximum(np.diff(ends), 1)
        ends[1:3] = np.sort(np.searchsorted(values, (means[1:] + means[:-1]) / 2))
    first, second = means[1:] if ends[1] < ends[3] - ends[2] else means[:2]
    contrast = {"grey_white": float(2 * abs(first - second) / (first + second))} if first + second > 0 else {}
    return contrast | ({"snr": float(values[len(values) // 2]) / noise} if noise > 0 else {})


def joint_variation(grey: Array, white: Array) -> float:
    """The coefficient of joint variation of two tissues' values: the sum of their SDs over the gap between their means.

    Bias widens both, so lower is better. It is not a number if either is missing.
    """
    if min(grey.size, white.size) < 2 or grey.mean() == white.mean():
        return float("nan")
    return float((grey.std() + white.std()) / abs(grey.mean() - white.mean()))


def grey_and_white(tissues: Patch, image: Patch) -> tuple[Array, Array]:
    """The values of `image` in the two tissues, at every other voxel."""
    labels, values = tissues.whole().data[image.box][::2, ::2, ::2], image.data[::2, ::2, ::2]
    return values[labels == Tissue.GREY], values[labels == Tissue.WHITE]
