"""Resampling a user's image, whose values must survive: any type, NaN and infinity, and no fading at its border."""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike
from scipy import ndimage

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.resampler import Resampler
from BrainPrepLib.imaging.volume import Patch, Volume


def _sampled(image: Volume, resampler: Resampler, kind: DTypeLike, values_at: Callable[[Array], Array]) -> Patch:
    """`values_at` takes indices (3, n) within the image. Beyond it lies 0, or NaN if its border has that."""
    has_nan = any(np.isnan(np.moveaxis(image.data, axis, 0)[[0, -1]]).any() for axis in range(3))
    grid = resampler.grid
    box = grid.box_around(grid) if has_nan else resampler.box_for(image.grid)
    data = np.full(grid.cropped(box).shape, np.nan if has_nan else 0, kind)
    ends = np.reshape(image.grid.shape, (3, 1, 1)) - 0.5
    for plane, indices in zip(data, resampler.source_voxels(image.grid, box), strict=True):
        inside = ((indices >= -0.5) & (indices < ends)).all(axis=0)
        plane[inside] = values_at(indices[:, inside])
    return Patch(grid, box, np.asfortranarray(data))


def _at_nearest(data: Array, indices: Array) -> Array:
    return np.asarray(data[tuple(np.floor(indices + 0.5).astype(np.intp))])


def nearest(image: Volume, resampler: Resampler) -> Patch:
    """Copies values, where SciPy would pass them through float64."""
    return _sampled(image, resampler, image.data.dtype, lambda indices: _at_nearest(image.data, indices))


def linear(image: Volume, resampler: Resampler, kind: DTypeLike) -> Patch:
    """NaN and infinity go by the nearest voxel, and take no part in their neighbours' values."""
    finite = np.isfinite(image.data)

    def interpolated(data: Array, indices: Array) -> Array:
        return np.asarray(ndimage.map_coordinates(data, indices, np.float64, order=1, mode="nearest"))

    if finite.all():
        return _sampled(image, resampler, kind, lambda indices: interpolated(image.data, indices))
    known, weights = np.where(finite, image.data, 0), finite.view(np.uint8)

    def values_at(indices: Array) -> Array:
        values = _at_nearest(image.data, indices).astype(np.float64)
        wanted = np.isfinite(values)
        values[wanted] = interpolated(known, indices[:, wanted]) / interpolated(weights, indices[:, wanted])
        return values

    return _sampled(image, resampler, kind, values_at)
