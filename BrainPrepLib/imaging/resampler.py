"""Taking an image from one space to another, with one interpolation."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Box, Grid, Patch, Volume
from BrainPrepLib.imaging.warp import DisplacementField, Warp, sampled


@dataclass(frozen=True, eq=False)
class Resampler:
    grid: Grid
    world_to_target: Array
    geometry: Mapping[str, Any] = field(default_factory=dict)
    """The header fields of a file on `grid`."""
    shifts: DisplacementField | None = None
    """In the target's space: from each of its points to where that comes from, once the affine has been applied."""
    box: Box | None = None
    """Of `grid`, if it is known that all lands there."""
    inverse_shifts: DisplacementField | None = None
    """The inverse of `shifts`, for `moved_points`."""

    @cached_property
    def _shifts_on_grid(self) -> DisplacementField | None:
        return self.shifts and self.shifts.on(self.grid if self.box is None else self.grid.cropped(self.box))

    def onto(self, grid: Grid) -> "Resampler":
        """Another grid in the same space."""
        return replace(self, grid=grid, geometry={}, box=None)

    def moved_points(self, points: Array) -> Array:
        """Where world points (n, 3) of the source come to lie in the target's world."""
        moved = transform_points(self.world_to_target, points)
        if self.shifts is None:
            return moved
        assert self.inverse_shifts is not None
        return self.inverse_shifts.applied_to(moved)

    def box_for(self, source: Grid) -> Box:
        """A box of `grid` that holds all that comes from `source`."""
        return self.box or self.grid.box_around(self.grid if self.shifts else source.moved(self.world_to_target))

    def source_voxels(self, source: Grid, box: Box) -> Iterator[Array]:
        """For each plane of `box` along its first axis, where its voxels come from: indices (3, j, k) of `source`."""
        target, to_source = self.grid.cropped(box), source.moved(self.world_to_target).world_to_voxel
        matrix = to_source @ target.voxel_to_world
        if np.allclose(matrix, np.rint(matrix), rtol=0, atol=1e-4):  # one lattice, but for the rounding of headers
            matrix = np.rint(matrix)
        steps, shifts = matrix[:3, :, None, None], self._shifts_on_grid
        assert shifts is None or shifts.grid.shape == target.shape
        plane = (
            steps[:, 1] * np.arange(target.shape[1])[:, None] + steps[:, 2] * np.arange(target.shape[2]) + steps[:, 3]
        )
        for i in range(target.shape[0]):
            shift = 0 if shifts is None else np.tensordot(to_source[:3, :3], shifts.vectors[:, i], 1)
            yield plane + i * steps[:, 0] + shift

    def __call__(self, image: Patch, order: int) -> Patch:
        """Order 0 keeps the values and their type."""
        part = image.part().moved(self.world_to_target)
        box = self.box_for(image.part().grid)
        return Patch(self.grid, box, self.interpolated(part, self.grid.cropped(box), order).data)

    def interpolated(self, part: Volume, target: Grid, order: int) -> Volume:
        """`part` has been moved by the affine, and `target` is the grid's `box_for` it."""
        if (shifts := self._shifts_on_grid) is None:
            return resample(part, target, order=order)
        return Volume(sampled(part, shifts, order), target.voxel_to_world)


def back_to_scan(grid: Grid, world_to_target: Array, warp: Warp | None) -> Resampler:
    """From a space onto the scan's own `grid`. `warp` lies in that space."""
    back = np.linalg.inv(world_to_target)
    if warp is None:
        return Resampler(grid, back)
    return Resampler(grid, back, shifts=warp.to_template.moved(back), inverse_shifts=warp.to_scan.moved(back))


def share_of(mask: Patch, to_target: Array, grid: Grid) -> Patch:
    """A mask interpolated onto another grid, from 0 to 1. It does not fade towards the end of its field of view."""
    part = Patch.of(mask.whole()).part().moved(to_target)
    target = grid.cropped(box := grid.box_around(part.grid))
    share = ndimage.affine_transform(
        part.data,
        part.grid.world_to_voxel @ target.voxel_to_world,
        0,
        target.shape,
        np.float32,
        order=1,
        mode="nearest",
    )
    return Patch(grid, box, share * part.grid.covers(target))


def mask_from(mask: Patch, to_target: Array, grid: Grid) -> Patch:
    """A mask on another grid, with a smooth surface."""
    share = share_of(mask, to_target, grid)
    return share.with_data(np.asfortranarray(share.data >= 0.5).view(np.uint8))


def with_change(mask: Patch, before: Patch, after: Patch, to_mask: Array) -> Patch:
    """`mask` made like `after` wherever that differs from `before`. Those two lie on another grid."""
    changed = before.whole().with_data((before.whole().data != after.whole().data).view(np.uint8))
    if not changed.data.any():
        return mask
    whole, near = mask.whole(), share_of(Patch.of(changed), to_mask, mask.grid)
    # A little beyond the change too, or slivers would be left where the two surfaces did not quite agree.
    np.copyto(whole.data[near.box], mask_from(after, to_mask, mask.grid).whole().data[near.box], where=near.data > 0.01)
    return Patch.of(whole)
