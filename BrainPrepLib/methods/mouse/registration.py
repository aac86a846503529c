"""Registering a masked rodent brain, whose header may be wrong about its orientation."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from BrainPrepLib.imaging.geometry import Array, affine, transform_points
from BrainPrepLib.imaging.morphology import moments
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods.registration.refine import AffineRefiner, Alignment, flattened

_TRUST_IN_HEADER = 0.03  # of correlation; two orientations closer than this are a tie


@dataclass(frozen=True)
class Brain:
    """A scan at the network's resolution, its mask, and the world direction from nose to tail (or back)."""

    image: Volume
    mask: Array
    long_axis: Array
    covered: Grid

    def width(self) -> float:
        """The root of the largest coronal section's area, which a slab knows as well as a whole brain does."""
        points = transform_points(self.image.voxel_to_world, np.argwhere(self.mask))
        step = np.abs(self.long_axis @ self.image.voxel_to_world[:3, :3]).max()
        heights = points @ self.long_axis
        largest = np.bincount(np.rint((heights - heights.min()) / step).astype(int)).max()
        return float(np.sqrt(largest * self.image.grid.voxel_ml * 1000 / step))

    def stripped(self) -> Volume:
        return self.image.with_data(flattened(self.image, self.mask).data * self.mask)


def align(moving: Brain, fixed: Brain, refiner: AffineRefiner) -> Alignment:
    """Try each quarter turn that lines up the two long axes, then refine the best. Nothing is ever mirrored."""
    image, scale = moving.stripped(), fixed.width() / moving.width()
    source, target = (moments(brain.image.with_data(brain.mask))[0] for brain in (moving, fixed))
    turns = Rotation.create_group("O").as_matrix().round()
    parallel = np.abs(turns @ moving.long_axis @ fixed.long_axis)
    tried = []
    for turn in turns[parallel > parallel.max() - 0.1]:
        start = affine(scale * turn, target - scale * turn @ source)
        found = refiner.refine(image, moving.mask, start, covered=moving.covered, quick=True)
        as_in_header = _TRUST_IN_HEADER if np.trace(turn) == 3 else 0.0
        tried.append((found.explained + as_in_header, found.world_to_template))
    best = max(tried, key=lambda pair: pair[0])[1]
    return refiner.refine(image, moving.mask, best, covered=moving.covered)
