"""Moving voxels from one grid to another, in torch. What takes arrays computes on the device of `computing_on`."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from BrainPrepLib.imaging.geometry import Array, affine, transform_points
from BrainPrepLib.imaging.morphology import filled_blocks
from BrainPrepLib.imaging.resampler import Resampler
from BrainPrepLib.imaging.volume import Box, Grid, Volume
from BrainPrepLib.imaging.warp import DisplacementField
from BrainPrepLib.methods.nn.devices import full_precision
from BrainPrepLib.methods.nn.layers import blur
from BrainPrepLib.methods.nn.tensors import copy_into, current_device, on_device, to_array, to_fortran_array, to_tensor

_VOXELS_PER_PASS = 1 << 20
_VOXELS_PER_PASS_ON_GPU = 1 << 23
_PLANES_PER_THREAD = 4
_MOST_ROWS = 1 << 16  # of `_warp_by_planes`, whose float32 places are then right to 1/200 of a voxel
_CPU = torch.device("cpu")


def world_to_unit(grid: Grid) -> Array:
    """The (3, 4) matrix to the coordinates that `grid_sample` wants: from -1 to 1, and the last axis first."""
    return np.linalg.inv(grid.unit_to_world)[2::-1]


def sampling_points(source: Grid, target: Grid, device: torch.device = _CPU) -> Tensor:
    """Where each voxel of `target` lies in `source`, as `grid_sample` wants it: (*target.shape, 3)."""
    matrix = to_tensor(world_to_unit(source) @ target.voxel_to_world, device)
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


def warp(volume: Volume, grid: Grid, *, padding: str = "zeros", shifts: DisplacementField | None = None) -> Volume:
    """Trilinear resampling, into the Fortran order that files and Slicer use. `shifts` first displace the grid."""
    if volume.data.strides[0] < volume.data.strides[2]:
        volume = Volume(volume.data.T, _reversed(volume.grid).voxel_to_world)
    device = current_device()
    target, size = _reversed(grid), math.prod(grid.shape)
    worthwhile = size > max(volume.data.size / 4, _VOXELS_PER_PASS) and math.prod(volume.data.shape[:2]) < _MOST_ROWS
    if worthwhile and padding == "zeros" and device == _CPU and shifts is None:
        return Volume(_warp_by_planes(volume, target).T, grid.voxel_to_world)
    source = to_tensor(volume.data, device)[None]
    vectors = None if shifts is None else transformed(world_to_unit(volume.grid), on_device(shifts.vectors))
    result = np.empty(target.shape, np.float32)
    slices = max((_VOXELS_PER_PASS if device == _CPU else _VOXELS_PER_PASS_ON_GPU) // result[0].size // 2 * 2, 2)
    for start in range(0, len(result), slices):
        slab = target.cropped((slice(start, start + slices), slice(None), slice(None)))
        points = sampling_points(volume.grid, slab, device)
        if shifts is not None and vectors is not None:
            points += sample(vectors, sampling_points(shifts.grid, slab, device)).movedim(0, -1)
        copy_into(result[start : start + slices], sample(source, points, padding=padding)[0])
    return Volume(result.T, grid.voxel_to_world)


def transformed(matrix: Array, vectors: Tensor) -> Tensor:
    """Vectors (3, i, j, k) after the linear part of an affine."""
    return torch.tensordot(to_tensor(matrix[:3, :3], vectors.device), vectors, 1)


class TorchResampler(Resampler):
    """Several times faster at linear interpolation."""

    def interpolated(self, part: Volume, target: Grid, order: int) -> Volume:
        return warp(part, target, shifts=self.shifts) if order == 1 else super().interpolated(part, target, order)


def _warp_by_planes(volume: Volume, target: Grid) -> Array:
    """As `sample` would, several times faster: torch's CPU code is vectorised in 2D, and not in 3D.

    The volume's slices are laid end to end as one tall picture, whose second channel is the slice that follows.
    """
    padded = functional.pad(on_device(volume.data), (0, 0, 1, 1, 1, 2)).float().contiguous()
    slices, rows, columns = padded.shape
    height, parts = (slices - 1) * rows, torch.get_num_threads()
    picture = padded.as_strided((parts, 2, height, columns), (0, rows * columns, columns, 1))
    # To the picture's x and y, from -1 to 1 and within the first slice, and to the number of the slice.
    to_picture = affine([1, 2 / height, 2 / columns], [1, 3 / height - 1, 1 / columns - 1])
    matrix = to_tensor((to_picture @ volume.grid.world_to_voxel @ target.voxel_to_world)[2::-1])[..., None, None, None]
    step = parts * _PLANES_PER_THREAD
    i, j, k = (torch.arange(n) for n in (target.shape[0] + step, *target.shape[1:]))
    across, plane = matrix[:, 0] * i[:, None, None], matrix[:, 1] * j[:, None] + matrix[:, 2] * k + matrix[:, 3]
    result = np.zeros(target.shape, np.float32)
    for box in _slabs_reached(volume, target, step):
        points = across[:, box[0]] + plane[:, :, box[1], box[2]]
        first = points[2].clamp_(0, slices - 2).floor()
        points[1].clamp_(1 / height - 1, (2 * rows - 1) / height - 1).add_(first, alpha=2 * rows / height)
        places = points[:2].view(2, parts, 1, -1).movedim(0, -1)
        near, far = functional.grid_sample(picture, places, align_corners=False).unbind(1)
        values = torch.lerp(near, far, points[2].sub_(first).view(near.shape)).view(first.shape)
        to_tensor(result)[box] = values[: len(result) - box[0].start]
    return result


def _slabs_reached(volume: Volume, target: Grid, step: int) -> Iterator[Box]:
    """Boxes of `step` planes of `target`, outside which the interpolated `volume` is zero. The last may stick out."""
    blocks = filled_blocks(volume, 4)
    to_target = target.world_to_voxel @ blocks.voxel_to_world
    centres = transform_points(to_target, np.argwhere(blocks.data)).T.copy()
    reach = 0.63 * np.abs(to_target[:3, :3]).sum(axis=1)  # to the centre of the next voxel beyond a block
    for start in range(0, target.shape[0], step):
        near = centres.compress(np.abs(centres[0] - start - (step - 1) / 2) < reach[0] + (step - 1) / 2, axis=1)
        low = np.ceil(near.min(axis=1, initial=np.inf) - reach).clip(0, target.shape).astype(int)
        high = np.ceil(near.max(axis=1, initial=-np.inf) + reach).clip(0, target.shape).astype(int)
        if (low[1:] < high[1:]).all():
            yield slice(start, start + step), slice(low[1], high[1]), slice(low[2], high[2])


def upsample(volume: Volume, grid: Grid, spacing: float, *, padding: str = "zeros") -> Volume:
    """`warp` for a smooth volume and a finer grid, several times faster.

    It samples about every `spacing` mm, and interpolates between the samples one axis at a time.
    """
    return Volume(to_fortran_array(_upsampled(volume, grid, spacing, padding)), grid.voxel_to_world)


def _upsampled(volume: Volume, grid: Grid, spacing: float, padding: str) -> Tensor:
    shape = np.array(grid.shape)
    counts = np.ceil((shape - 1) * grid.spacing / spacing).astype(int) + 1
    counts = np.where(counts < 0.8 * shape, counts, shape)
    steps = np.maximum(shape - 1, 1) / np.maximum(counts - 1, 1)
    data = warp(volume, Grid(tuple(counts.tolist()), grid.voxel_to_world @ affine(steps)), padding=padding).data
    return _interpolate(data, [np.arange(n) / step for n, step in zip(shape, steps, strict=True)])


def enlarge(volume: Volume, grid: Grid) -> Volume:
    """A smooth volume on a finer grid, held at its border's values beyond it. Fastest if the two have the same axes."""
    return Volume(to_fortran_array(enlarge_on_device(volume, grid)), grid.voxel_to_world)


def enlarge_on_device(volume: Volume, grid: Grid) -> Tensor:
    """The values of `enlarge`, left on the device. If the grid is the volume's own, they may be its very memory."""
    to_source = volume.grid.world_to_voxel @ grid.voxel_to_world
    if not np.allclose(to_source[:3, :3], np.diag(to_source.diagonal()[:3]), atol=1e-6):
        return _upsampled(volume, grid, volume.grid.spacing.min() / 2, "border")
    places = [np.arange(n) * to_source[axis, axis] + to_source[axis, 3] for axis, n in enumerate(grid.shape)]
    return _interpolate(volume.data, places)


def _interpolate(data: Array, places: Sequence[Array]) -> Tensor:
    """Linearly, at the given places along each axis, which are in voxels."""
    device = current_device()
    values = on_device(data.T).float()
    for axis, wanted in zip((2, 1, 0), places, strict=True):
        size = values.shape[axis]
        at = wanted.clip(0, size - 1)
        if len(at) == size and np.allclose(at, np.arange(size), rtol=0, atol=1e-5):
            continue
        if axis == 2:  # single values are picked more slowly than a matrix is multiplied
            with full_precision(device):
                values = values.contiguous() @ to_tensor((1 - np.abs(at - np.arange(size)[:, None])).clip(0), device)
        else:
            below, above = (to_tensor(each, device).long() for each in (np.floor(at), np.ceil(at)))
            share = to_tensor(at % 1, device).view(-1, *[1] * (2 - axis))
            values = values.index_select(axis, below).lerp_(values.index_select(axis, above), share)
    return values.permute(2, 1, 0)


def nearest_voxels(volume: Volume, grid: Grid) -> tuple[Tensor, Tensor]:
    """For each voxel of `grid`, the value of the nearest voxel of `volume`, and whether it lies within that volume."""
    values = on_device(volume.data)
    matrix = on_device((volume.grid.world_to_voxel @ grid.voxel_to_world)[:3])
    i, j, k = (torch.arange(n, device=values.device) for n in grid.shape)
    within, indices = torch.ones(grid.shape, dtype=torch.bool, device=values.device), []
    for row, size in zip(matrix, values.shape, strict=True):
        index = ((row[0] * i + row[3] + 0.5)[:, None, None] + (row[1] * j[:, None] + row[2] * k)).floor_()
        nearest = index.clamp(0, size - 1)
        within &= nearest == index
        indices.append(nearest.long())
    return values[tuple(indices)], within


def normal_quantiles(share: Array, sigmas: Array) -> Array:
    """Of values from 0 to 1, after a blur of `sigmas` voxels. They lie within 4.75 of zero."""
    with full_precision(current_device()):
        blurred = blur(on_device(share).float(), sigmas.tolist())
    return to_array(blurred.clamp_(1e-6, 1 - 1e-6).mul_(2).sub_(1).erfinv_().mul_(math.sqrt(2)))
