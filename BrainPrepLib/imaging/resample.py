"""Moving voxels from one grid to another."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from BrainPrepLib.imaging.geometry import Array, affine, transform_points
from BrainPrepLib.imaging.volume import Grid, Volume


def resample(volume: Volume, grid: Grid, *, order: int = 1) -> Volume:
    """Interpolate onto `grid`, with zeros outside. Order 0 keeps the type; others give float32."""
    if volume.grid.matches(grid):
        return Volume(volume.data if order == 0 else volume.data.astype(np.float32), grid.voxel_to_world)
    data = ndimage.affine_transform(
        volume.data,
        volume.grid.world_to_voxel @ grid.voxel_to_world,
        output_shape=grid.shape,
        output=volume.data.dtype if order == 0 else np.float32,
        order=order,
        mode="grid-constant",
    )
    return Volume(data, grid.voxel_to_world)


def values_at(volume: Volume, points: Array) -> Array:
    """Interpolated at world points of (..., 3), as float32. Outside the volume, the nearest voxel's."""
    voxels = np.moveaxis(transform_points(volume.grid.world_to_voxel, points), -1, 0)
    return np.asarray(ndimage.map_coordinates(volume.data, voxels, np.float32, order=1, mode="nearest"))


def along_axis(data: Array, matrix: Array, axis: int) -> Array:
    """Multiply every line of `data` along `axis` by `matrix`, in float32 and through BLAS."""
    if data.flags.f_contiguous and not data.flags.c_contiguous:
        return along_axis(data.T, matrix, 2 - axis).T
    data, matrix = np.ascontiguousarray(data, np.float32), matrix.astype(np.float32)
    if axis == 0:
        return (matrix @ data.reshape(len(data), -1)).reshape(-1, *data.shape[1:])
    return np.asarray(matrix @ data if axis == 1 else data @ matrix.T)


def _block_means(data: Array, size: int, axis: int) -> Array:
    first, second, *others = (data[(slice(None),) * axis + (slice(n, None, size),)] for n in range(size))
    total: Array = np.add(first, second, dtype=np.float32)
    for part in others:
        total += part
    total /= size
    return total


def shrunk_grid(grid: Grid, spacing: ArrayLike) -> Grid:
    """Voxels of about `spacing` mm along the axes that are finer than that.

    It spans exactly the old grid's extent, so flipping an array flips its shrunk form.
    """
    old = np.array(grid.shape)
    new = np.rint(old * (grid.spacing / np.maximum(spacing, 1e-9))).clip(1, old).astype(int)
    return Grid(tuple(new.tolist()), grid.voxel_to_world @ affine(old / new, (old / new - 1) / 2))


def averaging_matrix(old: int, new: int) -> Array:
    """The (new, old) matrix that averages a line down to fewer voxels."""
    edges, cells = np.arange(new + 1)[:, None] * (old / new), np.arange(old)
    overlap = np.minimum(edges[1:], cells + 1) - np.maximum(edges[:-1], cells)
    return np.asarray(overlap.clip(0) / (old / new))


def shrink(volume: Volume, spacing: ArrayLike) -> Volume:
    """Average down to the `shrunk_grid`; float32."""
    data, grid = volume.data, shrunk_grid(volume.grid, spacing)
    for axis in np.argsort(data.strides)[::-1].tolist():
        old, new = data.shape[axis], grid.shape[axis]
        if new < old and old % new == 0:
            data = _block_means(data, old // new, axis)
        elif new < old:
            data = along_axis(data, averaging_matrix(old, new), axis)
    return Volume(data.astype(np.float32, copy=False), grid.voxel_to_world)


def gaussian_matrix(size: int, sigma: float) -> Array:
    """The (size, size) matrix that blurs a line, taking what lies beyond its ends as zero."""
    steps = np.arange(size)
    kernel = np.exp(-0.5 * ((steps[:, None] - steps) / sigma) ** 2)
    # Far tails would become denormal in float32, which makes products many times slower.
    return np.asarray(np.where(kernel > 1e-8, kernel, 0) / kernel[size // 2].sum())


def blur(data: Array, sigmas: ArrayLike) -> Array:
    """A Gaussian blur whose cost does not grow with its width; `sigmas` are in voxels."""
    for axis, sigma in enumerate(np.broadcast_to(sigmas, 3)):
        if sigma > 0:
            data = along_axis(data, gaussian_matrix(data.shape[axis], float(sigma)), axis)
    return data


def spread(values: Array, weights: Array, sigmas: ArrayLike) -> Array:
    """The local weighted mean of `values`; far from any weight it fades to a wider, then the global mean."""
    weighted = values * weights
    mean = np.asarray(weighted.sum() / max(float(weights.sum()), 1e-6))
    for width in (3 * np.asarray(sigmas), np.asarray(sigmas)):
        mean = (blur(weighted, width) + 1e-4 * mean) / (blur(weights, width) + 1e-4)
    return mean.astype(np.float32)
