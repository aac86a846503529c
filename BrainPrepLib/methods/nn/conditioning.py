"""Preparing a whole scan for a network, on the device."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from BrainPrepLib.imaging import intensity
from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.imaging.resample import averaging_matrix, shrunk_grid
from BrainPrepLib.imaging.volume import Volume
from BrainPrepLib.methods.nn.devices import full_precision
from BrainPrepLib.methods.nn.statistics import percentile
from BrainPrepLib.methods.nn.tensors import on_device, to_array, to_fortran_array


def shrink(volume: Volume, spacing: ArrayLike) -> Volume:
    """As `imaging.resample.shrink`, which serves the packages that may not import torch."""
    grid = shrunk_grid(volume.grid, spacing)
    if grid.shape == volume.grid.shape:
        return volume.with_data(volume.data.astype("float32", copy=False))
    values = on_device(volume.data.T).float()
    with full_precision(values.device):
        for axis, size in enumerate(grid.shape[::-1]):
            values = _averaged(values, axis, size)
    return Volume(to_fortran_array(values.permute(2, 1, 0)), grid.voxel_to_world)


def _averaged(values: Tensor, axis: int, size: int) -> Tensor:
    if values.shape[axis] == size:
        return values
    if values.shape[axis] == 2 * size:
        first, second = values.unflatten(axis, (size, 2)).unbind(axis + 1)
        return torch.lerp(first, second, 0.5)
    matrix = on_device(averaging_matrix(values.shape[axis], size))
    if axis == 0:
        return (matrix @ values.flatten(1)).view(size, *values.shape[1:])
    return matrix @ values if axis == 1 else values @ matrix.T


def _extremes(data: Array) -> tuple[float, float]:
    lowest, highest = torch.aminmax(on_device(data.ravel(order="K")))
    return float(lowest), float(highest)


def level(volume: Volume, spacing: ArrayLike) -> intensity.Levelled:
    """`imaging.intensity.level`, with its heavy steps on the device."""
    return intensity.level(volume, spacing, extremes=_extremes, shrink=shrink)


def head_centre(levelled: Volume, top_mm: float = 130) -> Array:
    """The middle of the top `top_mm` of the head, so that neck and shoulders do not pull it down."""
    voxels = (on_device(levelled.data) >= 0.25).nonzero().float()
    if len(voxels) == 0:
        return levelled.grid.centre
    heights = (voxels * on_device(levelled.voxel_to_world[2, :3])).sum(dim=1)
    near_top = heights >= percentile(heights, 99.5) - top_mm
    return transform_points(levelled.voxel_to_world, to_array(voxels[near_top].mean(dim=0)))
