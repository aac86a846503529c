"""Deformable registration by greedy steps up the gradient of a local correlation.

Each step is smooth and shorter than a voxel, and is composed with the field so far, so the warp stays one to one.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from BrainPrepLib.imaging.geometry import Array, affine
from BrainPrepLib.imaging.morphology import moments
from BrainPrepLib.imaging.resample import gaussian_matrix
from BrainPrepLib.imaging.volume import Grid, Volume, bounding_box
from BrainPrepLib.imaging.warp import DisplacementField, Warp
from BrainPrepLib.methods.nn.conditioning import shrink
from BrainPrepLib.methods.nn.layers import along_axes, blur, spread
from BrainPrepLib.methods.nn.resampling import sample, transformed, warp
from BrainPrepLib.methods.nn.statistics import percentile
from BrainPrepLib.methods.nn.tensors import on_device, to_array, to_tensor
from BrainPrepLib.methods.registration.jacobian import determinant


@dataclass(frozen=True)
class _Schedule:
    """Lengths are the SDs of Gaussians, in voxels of each level."""

    levels: tuple[tuple[int, int], ...]
    """The voxels that are merged along each axis, and the number of steps."""
    window: float
    field_blurs: tuple[float, float]
    """After each step: of the coarser levels, and of the last, whose field has half its resolution."""
    floor: float
    """Added to the local variances, so that noise in flat tissue pulls on nothing."""


# Chosen on validation scans and four training mice. Detail can be matched only within one contrast, and mice differ in
# little but their broad shape.
_SUPPLE = _Schedule(((4, 15), (2, 25), (1, 15)), 1.5, (0.6, 0.4), 1e-4)
_STIFF = _Schedule(((2, 20), (1, 15)), 3.0, (1.0, 0.6), 1e-3)
_VOXELS_ACROSS, _RODENT_VOXELS_ACROSS = 62, 40  # the cube root of the brain's volume: 2 mm, and 0.2 mm in a mouse
_MARGIN = 6  # voxels
_SHADING = 8.0
_STEP, _STEP_BLUR = 0.8, 2.0
_LEAST_JACOBIAN = 0.15
_KNOTS = np.linspace(0, 2.5, 16)


@dataclass(frozen=True)
class Moving:
    """A scan, brought into the template's space by its affine."""

    brain: Volume
    """Stripped."""
    covered: Grid
    """Its field of view. Nothing is fitted beyond."""
    lesion: Volume | None = None
    rodent: bool = False


def _working_grid(template: Volume, across: int) -> Grid:
    """Every n-th voxel of the template, around its brain. A field on it is the same field on the template's grid."""
    box = bounding_box(template.data)
    brain = template.cropped(box)
    wanted = moments(brain.with_data(brain.data > 0))[1] / across
    steps = np.maximum(np.round(wanted / template.grid.spacing), 1)
    shape = np.ceil(brain.grid.shape / steps).astype(int) + 2 * _MARGIN
    return Grid(tuple(shape.tolist()), brain.voxel_to_world @ affine(steps, -_MARGIN * steps))


def _resizers(old_shape: Sequence[int], shape: Sequence[int]) -> list[Array]:
    """For each axis, the matrix that gives the same box in other voxels: interpolated, or averaged under a tent."""
    matrices = []
    for old, new in zip(old_shape, shape, strict=True):
        places = ((np.arange(new) + 0.5) * old / new - 0.5).clip(0, old - 1)
        weights = (1 - np.abs(places[:, None] - np.arange(old)) / max(old / new, 1)).clip(0)
        matrices.append(weights / weights.sum(axis=1, keepdims=True))
    return matrices


def _resized(channels: Tensor, shape: Sequence[int]) -> Tensor:
    if tuple(channels.shape[-3:]) == tuple(shape):
        return channels
    return along_axes(channels, [to_tensor(each, channels.device) for each in _resizers(channels.shape[-3:], shape)])


class _Lattice:
    """A box in voxels of one size. Fields on it are (3, i, j, k), in units of half the box, as `sample` has them."""

    def __init__(self, shape: Sequence[int], merged: int, device: torch.device) -> None:
        self.shape = tuple(max(round(n / merged), 4) for n in shape)
        self._axes = [(2 * torch.arange(n, device=device) + 1) / n - 1 for n in self.shape]
        self.voxel = to_tensor(2 / np.array(self.shape), device)[:, None, None, None]

    def through(self, channels: Tensor, field: Tensor) -> Tensor:
        (i, j, k), (x, y, z) = self._axes, _resized(field, self.shape)
        return sample(channels, torch.stack([z + k, y + j[:, None], x + i[:, None, None]], dim=-1))

    def fading(self) -> Tensor:
        """1, and nothing towards the box's faces."""
        i, j, k = (((1 - axis.abs()) * len(axis) / 4 - 0.25).clamp(0, 1) for axis in self._axes)
        return i[:, None, None] * j[:, None] * k


def fit_level(images: Tensor, field: Tensor, merged: int, steps: int, schedule: _Schedule) -> Tensor:
    """`images` are the template, the scan, and how far each voxel of the scan counts."""
    device, window = images.device, schedule.window
    fine, coarse = (_Lattice(images.shape[1:], each, device) for each in (merged, max(merged, 2)))
    (fixed, moving, weights), field = _resized(images, fine.shape), _resized(field, coarse.shape)
    mean, square = blur(torch.stack([fixed, fixed * fixed]), window)
    weights = fine.through(weights[None], field)[0] ** 2 / ((square - mean * mean).clamp(min=0) + schedule.floor)
    smoothing = [
        to_tensor(matrix @ gaussian_matrix(matrix.shape[1], _STEP_BLUR), device)
        for matrix in _resizers(fine.shape, coarse.shape)
    ]
    fading, contrast = coarse.fading(), fixed - mean
    for _ in range(steps):
        moved = fine.through(moving[None], field)[0]
        level, square, product = blur(torch.stack([moved, moved * moved, moved * fixed]), window)
        # Where the two are opposed, they are not the same anatomy.
        slope = (product - level * mean).clamp_(min=0) / (square - level * level).clamp_(min=0).add_(schedule.floor)
        strength = (contrast - slope * (moved - level)).mul_(slope).mul_(weights)
        step = along_axes(torch.stack(torch.gradient(moved)).mul_(strength), smoothing) * fading
        step *= fine.voxel * (_STEP / step.square().sum(dim=0).max().sqrt().clamp(min=1e-12))
        field = blur(step + coarse.through(field, step), schedule.field_blurs[merged == 1])
    return field


def _grey_map(moved: Array, fixed: Array, counts: Array) -> Array | None:
    """The template's usual value at each of `_KNOTS` of the scan's. None if the two have much the same contrast."""
    chosen = ((moved > 0.02) & (fixed > 0.02) & (counts > 0.9))[::2, ::2, ::2]
    ours, theirs = (each[::2, ::2, ::2][chosen].astype(float) for each in (moved, fixed))
    if len(ours) < 100 or min(ours.std(), theirs.std()) < 1e-6:
        return None
    tents = (1 - np.abs(ours.clip(max=_KNOTS[-1])[:, None] - _KNOTS) / _KNOTS[1]).clip(0)
    bends = np.diff(np.eye(len(_KNOTS)), 2, axis=0)
    table = np.linalg.lstsq(tents.T @ tents + 1e-3 * len(ours) * bends.T @ bends, tents.T @ theirs, rcond=None)[0]
    mapped, plain = (np.corrcoef(each, theirs)[0, 1] for each in (tents @ table, ours))
    return table if mapped > max(plain + 0.1, 0.2) or plain < -0.1 else None


def _on_grid(volume: Volume, grid: Grid) -> Tensor:
    return on_device(warp(shrink(volume, grid.spacing.min()), grid).data).contiguous().clamp(min=0)


def _evened(image: Tensor, usable: Tensor | float = 1.0) -> Tensor:
    """Over its own local mean."""
    inside = (image > 0.05 * percentile(image[image > 0], 50)).float() * usable
    return image / spread(image, inside, _SHADING).clamp_(min=1e-30)


@functools.lru_cache(maxsize=2)
def _fixed_image(template: Volume, across: int) -> Volume:
    grid = _working_grid(template, across)
    return Volume(to_array(_evened(_on_grid(template, grid))), grid.voxel_to_world)


def _moving_images(moving: Moving, grid: Grid) -> tuple[Array, Array] | None:
    """The scan, and how far each of its voxels counts. None if nothing of it lies on the grid."""
    scan, counts = _on_grid(moving.brain, grid), on_device(moving.covered.covers(grid))
    if not scan.any():
        return None
    if moving.lesion is None:
        return to_array(_evened(scan)), to_array(counts)
    # Nothing of the lesion is left to be seen, not even from a window beside it.
    hole = blur((_on_grid(moving.lesion, grid) > 0).float(), 1.5) > 0.03
    return to_array(torch.where(hole, scan.sign(), _evened(scan, ~hole))), to_array(counts & ~hole)


def _shifts(field: Tensor, grid: Grid) -> DisplacementField:
    return DisplacementField(grid, to_array(transformed(grid.unit_to_world, field)))


def _unfolded(field: Tensor, grid: Grid) -> DisplacementField:
    """Smoothed wherever it comes near to folding; and if that does not help, made weaker."""
    voxel = _Lattice(grid.shape, 1, field.device).voxel
    for attempt in range(1, 1 << 10):
        field = functional.pad(field[:, 1:-1, 1:-1, 1:-1], (1,) * 6)
        if not (tight := determinant(field / voxel) < _LEAST_JACOBIAN).any():
            break
        near = (30 * blur(tight.float(), 2.0)).clamp(max=1)
        field = torch.lerp(field, blur(field, 1.5), near) * (1 if attempt < 8 else 0.9)
    return _shifts(field, grid)


def inverse_of(shifts: DisplacementField, device: torch.device | None = None) -> DisplacementField:
    """By a damped search for the point that is brought to each voxel, first for every eighth."""
    grid = shifts.grid
    field = transformed(np.linalg.inv(grid.unit_to_world), to_tensor(shifts.vectors, device))
    inverse = -field
    for merged, rounds in ((2, 16), (1, 4)):
        lattice = _Lattice(grid.shape, merged, field.device)
        inverse = _resized(inverse, lattice.shape)
        for _ in range(rounds):
            inverse = torch.lerp(inverse, -lattice.through(field, inverse), 0.7)
    return _shifts(inverse, grid)


def deform(moving: Moving, template: Volume, device: torch.device) -> Warp:
    """`template` is stripped."""
    target = _fixed_image(template, _RODENT_VOXELS_ACROSS if moving.rodent else _VOXELS_ACROSS)
    grid, fixed, field = target.grid, target.data, torch.zeros((3, 2, 2, 2), device=device)
    if images := _moving_images(moving, grid):
        scan, counts = images
        table = None if moving.rodent else _grey_map(scan, fixed, counts)
        schedule = _STIFF if moving.rodent or table is not None else _SUPPLE
        for number, (merged, steps) in enumerate(schedule.levels):
            if number and table is not None:
                moved = _Lattice(grid.shape, 1, device).through(to_tensor(scan, device)[None], field)[0]
                better = _grey_map(to_array(moved), fixed, counts)
                table = table if better is None else better
            seen = scan if table is None else np.interp(scan, _KNOTS, table) * (scan / 0.15).clip(max=1)
            field = fit_level(to_tensor(np.stack([fixed, seen, counts]), device), field, merged, steps, schedule)
    to_scan = _unfolded(_resized(field, grid.shape), grid)
    return Warp(to_scan, inverse_of(to_scan, device))
