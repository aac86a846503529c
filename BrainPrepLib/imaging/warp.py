"""What a deformable registration adds to its affine."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.imaging.resample import along_axis, resample
from BrainPrepLib.imaging.volume import Grid, Volume


@dataclass(frozen=True, eq=False)
class DisplacementField:
    """A displacement in RAS millimetres for each voxel of `grid`. It is linear between them, and zero beyond."""

    grid: Grid
    vectors: Array
    """(3, i, j, k), float32."""

    def applied_to(self, points: Array) -> Array:
        """Points (n, 3) after their displacement."""
        indices = transform_points(self.grid.world_to_voxel, points).T
        shifts = [ndimage.map_coordinates(part, indices, order=1, mode="grid-constant") for part in self.vectors]
        return np.asarray(points + np.stack(shifts, axis=-1))

    def moved(self, world_to_new_world: Array) -> "DisplacementField":
        vectors = np.tensordot(world_to_new_world[:3, :3].astype(np.float32), self.vectors, 1)
        return DisplacementField(self.grid.moved(world_to_new_world), vectors)

    def on(self, grid: Grid) -> "DisplacementField":
        """Ten times faster if the two grids have the same axes."""
        to_ours = self.grid.world_to_voxel @ grid.voxel_to_world
        if not np.allclose(to_ours[:3, :3], np.diag(to_ours.diagonal()[:3]), atol=1e-6):
            parts = [resample(Volume(part, self.grid.voxel_to_world), grid).data for part in self.vectors]
            return DisplacementField(grid, np.stack(parts))
        parts = list(self.vectors)
        for axis, size in enumerate(self.grid.shape):
            places = np.arange(grid.shape[axis]) * to_ours[axis, axis] + to_ours[axis, 3]
            parts = [along_axis(part, (1 - np.abs(places[:, None] - np.arange(size))).clip(0), axis) for part in parts]
        return DisplacementField(grid, np.stack(parts))


@dataclass(frozen=True, eq=False)
class Warp:
    """Both fields lie in the template's space, where the affine has already brought the scan."""

    to_scan: DisplacementField
    """From a point of the template to the same anatomy in the scan. It is what brings images *to* the template."""
    to_template: DisplacementField


def sampled(volume: Volume, shifts: DisplacementField, order: int) -> Array:
    """The volume at each displaced voxel of the shifts' grid. Order 0 keeps the values' type."""
    grid, to_voxel = shifts.grid, volume.grid.world_to_voxel
    turn, lattice = to_voxel[:3, :3].astype(np.float32), (to_voxel @ grid.voxel_to_world)[:3, :, None, None]
    plane = lattice[:, 1] * np.arange(grid.shape[1])[:, None] + lattice[:, 2] * np.arange(grid.shape[2]) + lattice[:, 3]
    result = np.empty(grid.shape, volume.data.dtype if order == 0 else np.float32)
    for i, values in enumerate(result):
        indices = plane + i * lattice[:, 0] + np.tensordot(turn, shifts.vectors[:, i], 1)
        ndimage.map_coordinates(volume.data, indices, values, order=order, mode="grid-constant")
    return np.asfortranarray(result)
