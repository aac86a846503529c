"""By how much a warp multiplies each voxel's volume. At or below zero, space is folded."""

import functools

import torch
from torch import Tensor

from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Grid, Patch, Volume
from BrainPrepLib.imaging.warp import DisplacementField
from BrainPrepLib.methods.nn.resampling import enlarge_on_device, transformed
from BrainPrepLib.methods.nn.tensors import on_device, to_array, to_fortran_array


def determinant(shifts: Tensor) -> Tensor:
    """Of displacements (3, i, j, k) in voxels."""
    (a, b, c), (d, e, f), (g, h, i) = torch.gradient(shifts, dim=(1, 2, 3))
    a, e, i = a + 1, e + 1, i + 1
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)


def jacobian(shifts: DisplacementField) -> Volume:
    in_voxels = transformed(shifts.grid.world_to_voxel, on_device(shifts.vectors))
    return Volume(to_array(determinant(in_voxels)), shifts.grid.voxel_to_world)


def jacobian_image(to_scan: DisplacementField, template: Volume, grid: Grid) -> tuple[Patch, dict[str, float]]:
    """Inside the template's brain: a voxel's volume in the scan over what the affine gives it; and the extremes."""
    brain = _brain_of(template)
    if not brain.grid.matches(grid):
        box = grid.box_around(brain.part().grid)
        brain = Patch(grid, box, resample(brain.part(), grid.cropped(box), order=0).data)
    values, inside = enlarge_on_device(jacobian(to_scan), brain.part().grid), on_device(brain.data) > 0
    least, most = torch.aminmax(torch.where(inside, values, 1))
    image = brain.with_data(to_fortran_array(values * inside))
    return image, {"jacobian_least": min(float(least), 1), "jacobian_most": max(float(most), 1)}


@functools.lru_cache(maxsize=2)
def _brain_of(template: Volume) -> Patch:
    return Patch.of(template.with_data((template.data > 0).view("uint8")))
