"""Displacement fields as ITK, ANTs and Slicer read them: NIfTI vectors in LPS."""

from pathlib import Path
from typing import Any

import numpy as np

from BrainPrepLib.formats.files import reading
from BrainPrepLib.formats.nifti import nifti_image
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.imaging.warp import DisplacementField

_FLIP = np.array([-1, -1, 1], np.float32)


def write_displacements(path: Path, shifts: DisplacementField) -> None:
    vectors = np.moveaxis(shifts.vectors, 0, 3)[:, :, :, None] * _FLIP
    # Twelve bits are a hundredth of a voxel at most, and halve the file.
    vectors = (vectors.view(np.uint32) + np.uint32(0x400) & np.uint32(0xFFFFF800)).view(np.float32) + np.float32(0)
    image = nifti_image(Volume(vectors, shifts.grid.voxel_to_world))
    image.header.set_intent("vector")
    image.to_filename(path)


def read_displacements(path: Path) -> DisplacementField:
    import nibabel as nib

    with reading(path):
        image: Any = nib.load(path)
        vectors = np.asarray(image.dataobj, np.float32).reshape(*image.shape[:3], 3) * _FLIP
    return DisplacementField(Grid(image.shape[:3], image.affine), np.ascontiguousarray(np.moveaxis(vectors, 3, 0)))
