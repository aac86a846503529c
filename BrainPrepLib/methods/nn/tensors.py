"""The one crossing between NumPy and torch, and resampling on tensors.

Torch 2.2, the last for Slicer on macOS, cannot use its NumPy bridge with NumPy 2, so arrays cross
as plain buffers.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from BrainPrepLib.imaging.geometry import Array, affine
from BrainPrepLib.imaging.resample import along_axis
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods.nn.layers import along_axes, blur

_VOXELS_PER_PASS = 1 << 20
_MOST_ROWS = 1 << 16  # of `_warp_by_planes`, whose float32 places are then right to 1/200 of a voxel
_CPU = torch.device("cpu")
_device = ContextVar("device", default=_CPU)


@contextmanager
def resampling_on(device: torch.device) -> Iterator[None]:
    """Within this, `warp`, `upsample`, `enlarge` and `device_sampler` compute on `device`."""
    token = _device.set(device)
    try:
        yield
    finally:
        _device.reset(token)


def to_tensor(array: Array, device: torch.device | None = None) -> Tensor:
    """A float32 tensor; on the CPU it shares the memory of a C-ordered float32 array."""
    array = np.require(array, np.float32, ["C", "W"])
    return torch.frombuffer(array.reshape(-1).data, dtype=torch.float32).reshape(array.shape).to(device)


def to_array(tensor: Tensor) -> Array:
    array = np.empty(tuple(tensor.shape), np.float32)
    to_tensor(array).copy_(tensor.detach())
    return array


def sampling_points(source: Grid, target: Grid, device: torch.device = _CPU) -> Tensor:
    """Where each voxel of `target` lies in `source`, as `grid_sample` wants it: (*target.shape, 3)."""
    size = np.array(source.shape)
    voxel_to_unit = affine(2 / size, 1 / size - 1)
    matrix = to_tensor((voxel_to_unit @ source.world_to_voxel @ target.voxel_to_world)[2::-1], device)
    i, j, k = (torch.arange(n, device=device)[:, None] * matrix[:, axis] for axis, n in enumerate(target.shape))
    plane = (j[:, None] + k + matrix[:, 3]).flatten(1)
    return (i.repeat(1, len(k))[:, None] + plane).reshape(*target.shape, 3)


def sample(channels: Tensor, points: Tensor, *, padding: str = "zeros") -> Tensor:
    """Trilinear values of (c, i, j, k) `channels` at `sampling_points`."""
    # On the CPU grid_sample uses one thread for each item of the batch, so make a batch.
    flat = points.reshape(-1, 3)
    parts = torch.get_num_threads() if points.device.type == "cpu" else 1
    batch = functional.pad(flat, (0, 0, 0, -len(flat) % parts)) if len(flat) % parts else flat
    values = functional.grid_sample(
        channels.expand(parts, *channels.shape),
        batch.reshape(parts, 1, 1, -1, 3),
        padding_mode=padding,
        align_corners=False,
    )
    return values.transpose(0, 1).flatten(1)[:, : len(flat)].reshape(-1, *points.shape[:-1])


def _reversed(grid: Grid) -> Grid:
    return Grid(grid.shape[::-1], grid.voxel_to_world[:, [2, 1, 0, 3]])


def warp(volume: Volume, grid: Grid, *, padding: str = "zeros") -> Volume:
    """Trilinear resampling, into the Fortran order that files and Slicer use."""
    if volume.data.strides[0] < volume.data.strides[2]:
        volume = Volume(volume.data.T, _reversed(volume.grid).voxel_to_world)
    source, target = to_tensor(volume.data, _device.get())[None], _reversed(grid)
    result = np.empty(target.shape, np.float32)
    worthwhile = result.size > max(source.numel() / 4, _VOXELS_PER_PASS) and math.prod(source.shape[1:3]) < _MOST_ROWS
    if worthwhile and padding == "zeros" and source.device == _CPU:
        _warp_by_planes(source[0], volume.grid.world_to_voxel @ target.voxel_to_world, to_tensor(result))
        return Volume(result.T, grid.voxel_to_world)
    slices = max(_VOXELS_PER_PASS // result[0].size // 2 * 2, 2)
    for start in range(0, len(result), slices):
        slab = (slice(start, start + slices), slice(None), slice(None))
        points = sampling_points(volume.grid, target.cropped(slab), source.device)
        to_tensor(result[slab]).copy_(sample(source, points, padding=padding)[0])
    return Volume(result.T, grid.voxel_to_world)


def _warp_by_planes(source: Tensor, to_source: Array, result: Tensor) -> None:
    """Fill `result` as `sample` would, twice as fast: torch's CPU code is vectorised in 2D, and not in 3D.

    The source's slices are laid end to end as one tall picture, whose second channel is the slice that follows.
    """
    padded = functional.pad(source, (0, 0, 1, 1, 1, 2))
    slices, rows, columns = padded.shape
    height = (slices - 1) * rows
    parts = torch.get_num_threads()
    picture = padded.as_strided((parts, 2, height, columns), (0, rows * columns, columns, 1))
    matrix = to_tensor(to_source[:3] + affine(0, [1, 1, 0.5])[:3])[..., None, None, None]
    j, k = torch.arange(result.shape[1])[:, None], torch.arange(result.shape[2])
    plane = matrix[:, 1] * j + matrix[:, 2] * k + matrix[:, 3]
    for start in range(0, len(result), parts):
        i = torch.arange(start, min(start + parts, len(result)))[:, None, None]
        depth, row, column = matrix[:, 0] * i + plane
        first = depth.clamp_(0, slices - 2).floor()
        row.clamp_(0, rows - 1).add_(first, alpha=rows).add_(0.5 - height / 2).mul_(2 / height)
        # The pairs that `torch.stack` would give, in a fifth of its time.
        points = torch.view_as_real(torch.complex(column.mul_(2 / columns).sub_(1), row))
        near, far = functional.grid_sample(picture[: len(i)], points, align_corners=False).unbind(1)
        torch.lerp(near, far, depth.sub_(first), out=result[start : start + parts])


def upsample(volume: Volume, grid: Grid, spacing: float, *, padding: str = "zeros") -> Volume:
    """`warp` for a smooth volume and a finer grid, several times faster.

    It samples about every `spacing` mm, and interpolates between the samples one axis at a time.
    """
    shape = np.array(grid.shape)
    counts = np.ceil((shape - 1) * grid.spacing / spacing).astype(int) + 1
    counts = np.where(counts < 0.8 * shape, counts, shape)
    steps = np.maximum(shape - 1, 1) / np.maximum(counts - 1, 1)
    data = warp(volume, Grid(tuple(counts.tolist()), grid.voxel_to_world @ affine(steps)), padding=padding).data
    return Volume(
        _interpolate(data, [np.arange(n) / step for n, step in zip(shape, steps, strict=True)]), grid.voxel_to_world
    )


def enlarge(volume: Volume, grid: Grid) -> Volume:
    """A smooth volume on a finer grid, held at its border's values beyond it. Fastest if the two have the same axes."""
    to_source = volume.grid.world_to_voxel @ grid.voxel_to_world
    if not np.allclose(to_source[:3, :3], np.diag(to_source.diagonal()[:3]), atol=1e-6):
        return upsample(volume, grid, volume.grid.spacing.min() / 2, padding="border")
    places = [np.arange(n) * to_source[axis, axis] + to_source[axis, 3] for axis, n in enumerate(grid.shape)]
    return Volume(_interpolate(np.asfortranarray(volume.data), places), grid.voxel_to_world)


def _interpolate(data: Array, places: Sequence[Array]) -> Array:
    """Linearly, at the given places along each axis, which are in voxels."""
    matrices = [
        (1 - np.abs(each.clip(0, n - 1)[:, None] - np.arange(n))).clip(0)
        for each, n in zip(places, data.shape, strict=True)
    ]
    if (device := _device.get()) != _CPU:
        return to_array(along_axes(to_tensor(data.T, device), [to_tensor(m, device) for m in matrices[::-1]])).T
    for axis, matrix in enumerate(matrices):
        if matrix.shape[0] != matrix.shape[1] or not np.allclose(matrix.diagonal(), 1):
            data = along_axis(data, matrix, axis)
    return data


def device_sampler(images: Sequence[Array], sigmas: Array) -> Callable[[Array], Array]:
    """A `Sampler` for refinement whose images stay on the device."""
    channels = blur(to_tensor(np.stack(images), _device.get()), sigmas.tolist())
    size = np.array(images[0].shape)
    return lambda indices: (
        to_array(sample(channels, to_tensor(((2 * indices + 1) / size - 1)[:, ::-1], channels.device))).T
    )
