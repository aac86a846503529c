"""Displacement fields as ITK, ANTs and Slicer read them: NIfTI vectors in LPS."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from BrainPrepLib.formats.files import reading
from BrainPrepLib.formats.nifti import nifti_image
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.imaging.warp import DisplacementField

_FLIP = np.array([-1, -1, 1], np.float32)
_COMMENT = 6  # NIfTI's code for such an extension
_MOVED = b"BrainPrep warp, format 1. From the template's world by its sform to ITK's, in RAS: "


def write_displacements(path: Path, shifts: DisplacementField, world_to_itk: Array | None = None) -> None:
    """If ITK places the template elsewhere than we do, the field goes there too, and a comment in the file says so."""
    import nibabel as nib

    comment = None
    if world_to_itk is not None and not np.allclose(world_to_itk, np.eye(4), atol=1e-3):
        shifts, comment = shifts.moved(world_to_itk), _MOVED + json.dumps(world_to_itk.tolist()).encode()
    vectors = np.moveaxis(shifts.vectors, 0, 3)[:, :, :, None] * _FLIP
    # Twelve bits are a hundredth of a voxel at most, and halve the file.
    vectors = (vectors.view(np.uint32) + np.uint32(0x400) & np.uint32(0xFFFFF800)).view(np.float32) + np.float32(0)
    image = nifti_image(Volume(vectors, shifts.grid.voxel_to_world))
    image.header.set_intent("vector")
    if comment is not None:
        image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", comment))
    image.to_filename(path)


def read_displacements(path: Path) -> DisplacementField:
    import nibabel as nib

    with reading(path):
        image: Any = nib.load(path)
        vectors = np.asarray(image.dataobj, np.float32).reshape(*image.shape[:3], 3) * _FLIP
        shifts = DisplacementField(
            Grid(image.shape[:3], image.affine), np.ascontiguousarray(np.moveaxis(vectors, 3, 0))
        )
        for comment in (each.get_content() for each in image.header.extensions if each.get_code() == _COMMENT):
            if comment.startswith(_MOVED):
                return shifts.moved(np.linalg.inv(json.loads(comment.removeprefix(_MOVED))))
    return shifts
