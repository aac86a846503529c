"""Two scans of one head on a grid that favours neither."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import Array, affine, transform_points
from BrainPrepLib.imaging.resample import along_axis
from BrainPrepLib.imaging.volume import Grid, Patch, Volume, bounding_box
from BrainPrepLib.methods.nn.resampling import warp

SPACING = 1.25
"""Of the grid on which scans are compared, in mm."""
_MULTIPLE = 8  # of each side, which the network halves three times
_LEAST_ML = 50.0


@dataclass(frozen=True, eq=False)
class Series:
    """A finished result: its corrected brain and its mask, on its scan's grid."""

    brain: Patch
    mask: Patch
    to_common: Array
    """Rigid, from the scan's world to any world that all the series share, such as that of the first visit."""


@dataclass(frozen=True, eq=False)
class Pair:
    """Two images on `grid`, which lies in the common world. The median of each is about 1."""

    earlier: Array
    later: Array
    inside: Array
    """Where both masks hold. Elsewhere the images mean nothing."""
    grid: Grid

    def with_images(self, earlier: Array, later: Array) -> "Pair":
        return replace(self, earlier=earlier, later=later)


def paired(earlier: Series, later: Series) -> Pair:
    """Both scans resampled alike."""
    grid = _grid_between(earlier, later)
    (first, in_first), (second, in_second) = (_resampled(series, grid) for series in (earlier, later))
    inside = in_first & in_second
    if (shared_ml := np.count_nonzero(inside) * grid.voxel_ml) < _LEAST_ML:
        raise InputError(
            f"the two visits' masks share only {shared_ml:.1f} ml; change is sought in aligned human brains alone"
        )
    if not ndimage.minimum_filter(inside[::2, ::2, ::2], 3).any():
        raise InputError("the two visits share too thin a slab to be compared; at least 8 mm are needed")
    levels = [float(np.median(image[::2, ::2, ::2][inside[::2, ::2, ::2]])) for image in (first, second)]
    if not all(level > 0 for level in levels):
        raise InputError("a visit's brain is blank inside its mask; check that the mask belongs to the scan")
    return Pair(first / np.float32(levels[0]), second / np.float32(levels[1]), inside, grid)


def cubic_matrix(places: Array, size: int, width: float = 1.0) -> Array:
    """Catmull-Rom interpolation of a line of `size` values at `places`. A `width` over 1 also averages."""
    x = np.abs(places[:, None] - np.arange(size)) / width
    weights = np.where(x < 1, (1.5 * x - 2.5) * x * x + 1, (((2.5 - 0.5 * x) * x - 4) * x + 2) * (x < 2))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _grid_between(*both: Series) -> Grid:
    """Around both masks, with its axes halfway between those of the two scans."""
    left, _, right = np.linalg.svd(sum(s.to_common[:3, :3] @ s.mask.grid.own_directions() for s in both))
    axes_to_common = affine(left @ right)
    points = []
    for series in both:
        mask = series.mask.part().thinned(2.0).moved(axes_to_common.T @ series.to_common)
        if not mask.data.any():
            raise InputError("a visit's mask is empty, so there is nothing to compare; correct the mask first")
        points.append(transform_points(mask.voxel_to_world, np.argwhere(mask.data)).T.copy())
    low, high = np.hstack(points).min(axis=1), np.hstack(points).max(axis=1)
    shape = _MULTIPLE * np.ceil(((high - low) / SPACING + 2) / _MULTIPLE - 1e-4).astype(int)
    return Grid.centred(tuple(shape.tolist()), SPACING, (low + high) / 2).moved(axes_to_common)


def _resampled(series: Series, grid: Grid) -> tuple[Array, Array]:
    """The brain, whose edge the zeros around it do not dim, and its mask."""
    mask = series.mask.whole()
    box = bounding_box(mask.data, 2)
    inside = mask.cropped(box).with_data((mask.data[box] > 0).astype(np.float32))
    brain = inside.with_data(series.brain.whole().data[box] * inside.data)
    total, share = (
        np.ascontiguousarray(warp(_respaced(volume).moved(series.to_common), grid).data) for volume in (brain, inside)
    )
    return (total / np.maximum(share, 0.1)).clip(0), share >= 0.5


def _respaced(volume: Volume) -> Volume:
    """Along its own axes. Between thick slices, cubic interpolation blurs less than linear, and more evenly."""
    grid, data = volume.grid.respaced(SPACING), volume.data
    to_old = volume.grid.world_to_voxel @ grid.voxel_to_world
    for axis in np.argsort(volume.grid.spacing).tolist():
        step, start = to_old[axis, axis], to_old[axis, 3]
        matrix = cubic_matrix(start + step * np.arange(grid.shape[axis]), data.shape[axis], max(step, 1))
        data = along_axis(data, matrix, axis)
    return Volume(data, grid.voxel_to_world)
