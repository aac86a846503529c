"""ITK's side of things: NRRD and MetaImage files, and transform files. ITK's world is LPS."""

from pathlib import Path
from typing import Any

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import RAS_TO_LPS, Array
from BrainPrepLib.imaging.scan import Scan, check_size, make_scan
from BrainPrepLib.imaging.volume import Grid

READERS = {".nrrd": "NrrdImageIO", ".nhdr": "NrrdImageIO", ".mha": "MetaImageIO", ".mhd": "MetaImageIO"}


def read_with_itk(path: Path) -> Scan:
    import SimpleITK as sitk  # a fifth of a second, which NIfTI users need not pay

    reader = sitk.ImageFileReader()
    reader.SetImageIO(READERS[path.suffix.lower()])
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    components = reader.GetNumberOfComponents()
    check_size((*reader.GetSize(), components))
    is_segmentation = reader.HasMetaDataKey("Segment0_ID")
    if components in (3, 4) and reader.GetPixelID() == sitk.sitkVectorUInt8 and not is_segmentation:
        raise InputError("this is a colour (RGB) image; export the scan as grey values")
    image = reader.Execute()
    data = sitk.GetArrayFromImage(image)
    dimension = image.GetDimension()
    data = data.T if data.ndim == dimension else np.moveaxis(data.T, 0, -1)
    if is_segmentation and data.ndim == 4:  # overlapping segments are stored as layers
        data = data.max(axis=3)
    return make_scan(data, _voxel_to_world(image))


def _voxel_to_world(image: Any) -> Array:
    dimension = image.GetDimension()
    size = min(dimension, 3)
    matrix = np.eye(4)
    matrix[:size, :size] = (np.reshape(image.GetDirection(), (dimension, -1)) * image.GetSpacing())[:size, :size]
    matrix[:size, 3] = image.GetOrigin()[:size]
    return np.asarray(RAS_TO_LPS @ matrix)


def itk_geometry(grid: Grid) -> tuple[list[float], list[float], Array]:
    """Origin, spacing and the 3x3 direction, as ITK and ANTs take them."""
    matrix = RAS_TO_LPS @ grid.voxel_to_world
    return matrix[:3, 3].tolist(), grid.spacing.tolist(), matrix[:3, :3] / grid.spacing


def transform_text(world_to_template: Array) -> str:
    """A `.tfm` file. ITK stores the resampling direction, template to scan."""
    matrix = RAS_TO_LPS @ np.linalg.inv(world_to_template) @ RAS_TO_LPS
    parameters = " ".join(f"{value:.17g}" for value in (*matrix[:3, :3].ravel(), *matrix[:3, 3]))
    return (
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {parameters}\nFixedParameters: 0 0 0\n"
    )
