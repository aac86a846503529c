"""Voxels as scanners make them, from an image of 1 mm: large, or in thick slices with gaps, in any plane."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.resample import along_axis

_PLANES = (0.22, 0.22, 0.56)  # sagittal, coronal, axial
_RESAMPLED_SHARE = 0.08


@dataclass(frozen=True)
class Slicing:
    """How a cube of 1 mm voxels is sampled along each axis."""

    size: int
    stated_mm: Array
    """The voxel size that the scan's header would give."""
    centres: dict[int, Array]
    """For each axis that is sampled anew, where its slices lie."""
    profiles: dict[int, Array]
    """For those axes, the matrix that takes the slices and interpolates them back."""

    def apply(self, image: Array) -> Array:
        for axis, matrix in self.profiles.items():
            image = along_axis(image, matrix, axis)
        return image

    def used(self) -> Array:
        """How much each place matters, from 0 to 1. A mask is only ever read at the centres of the slices."""
        weights = np.ones((self.size,) * 3, np.float32)
        for axis, centres in self.centres.items():
            distance = np.abs(centres[:, None] - np.arange(self.size)).min(axis=0)
            weights *= np.expand_dims((1.6 - distance / 1.5).clip(0.1, 1), [a for a in range(3) if a != axis])
        return weights


def random_slicing(size: int, rng: Generator, *, echo_planar: bool = False, own_mm: Array | None = None) -> Slicing:
    """`own_mm` is the voxel size of the scan that the image came from, which cannot be made finer."""
    own, sizes = np.ones(3) if own_mm is None else own_mm, np.ones(3)
    if echo_planar or rng.random() < 0.22:
        sizes *= rng.uniform(1.5, 3.5) if echo_planar else rng.uniform(1.3, 2.4)
    if rng.random() < (0.8 if own.min() > 1.5 else 0.45):
        axis = own.argmax() if own.max() > 2.5 else rng.choice(3, p=_PLANES)
        sizes[axis] = rng.uniform(4, 7.5) if rng.random() < 0.65 else rng.uniform(1.2, 4.5)
    centres, profiles = {}, {}
    for axis in np.flatnonzero(sizes > own + 0.5 * (own > 1.2)).tolist():
        centres[axis] = np.arange(-rng.uniform(0, sizes[axis]), size + sizes[axis], sizes[axis])
        profiles[axis] = _profile(size, centres[axis], sizes[axis] * rng.uniform(0.68, 1))
    # Scanners interpolate within a slice, and people resample, so a header may promise more than the image holds.
    stated = np.maximum(sizes, np.where(own < 2.5, own ** rng.uniform(0, 1.5), own).clip(max=own))
    return Slicing(size, np.ones(3) if rng.random() < _RESAMPLED_SHARE else stated, centres, profiles)


def _profile(size: int, centres: Array, thickness: float) -> Array:
    offsets = np.abs(centres[:, None] - np.arange(size))
    gather = np.clip(thickness / 2 + 0.5 - offsets, 0, 1)
    matrix = np.clip(1 - offsets / (centres[1] - centres[0]), 0, 1).T @ gather
    return np.asarray(matrix / matrix.sum(axis=1, keepdims=True))
