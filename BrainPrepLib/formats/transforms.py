"""An affine as FSL and FreeSurfer store it. Each takes it from a scan's RAS mm to a target's."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from BrainPrepLib.imaging.geometry import Array, affine, transform_points
from BrainPrepLib.imaging.volume import Grid


def _numbers(values: Array) -> str:
    return " ".join(f"{value:.12g}" for value in values)


def world_to_fsl(grid: Grid, geometry: Mapping[str, Any]) -> Array:
    """FSL counts from the first voxel; in a right-handed grid, from the last along the first axis.

    Its steps are the header's pixdim, whatever the sform and the unit say. `geometry` has that, for a NIfTI file.
    """
    steps = np.abs(geometry["pixdim"][1:4]).astype(float) if geometry else grid.spacing
    flip = np.linalg.det(grid.voxel_to_world) > 0
    mirror = affine([-1, 1, 1], [grid.shape[0] - 1, 0, 0]) if flip else np.eye(4)
    return np.asarray(affine(np.where(steps > 0, steps, 1)) @ mirror @ grid.world_to_voxel)


def fsl_text(scan_to_target: Array, scan_to_fsl: Array, target_to_fsl: Array) -> str:
    matrix = target_to_fsl @ scan_to_target @ np.linalg.inv(scan_to_fsl)
    return "".join(f"{_numbers(row)}\n" for row in matrix)


def _volume_info(end: str, name: str, grid: Grid) -> list[str]:
    directions = (grid.voxel_to_world[:3, :3] / grid.spacing).T
    return [
        f"{end} volume info",
        "valid = 1",
        f"filename = {name}",
        f"volume = {' '.join(map(str, grid.shape))}",
        f"voxelsize = {_numbers(grid.spacing)}",
        *(f"{axis}ras   = {_numbers(direction)}" for axis, direction in zip("xyz", directions, strict=True)),
        f"cras   = {_numbers(transform_points(grid.voxel_to_world, np.array(grid.shape) / 2))}",
    ]


def lta_text(scan_to_target: Array, scan: Grid, target: Grid) -> str:
    head = ["type      = 1 # LINEAR_RAS_TO_RAS", "nxforms   = 1", "mean      = 0 0 0", "sigma     = 1", "1 4 4"]
    ends = [*_volume_info("src", "brain.nii.gz", scan), *_volume_info("dst", "registered.nii.gz", target)]
    return "".join(f"{line}\n" for line in (*head, *map(_numbers, scan_to_target), *ends))
