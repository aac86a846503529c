"""ITK's side of things: NRRD and MetaImage files, and transform files. ITK's world is LPS."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from BrainPrepLib import scratch
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.nifti import nifti_image
from BrainPrepLib.imaging.geometry import RAS_TO_LPS, Array, affine
from BrainPrepLib.imaging.scan import NO_ORIENTATION, Scan, check_size, make_scan
from BrainPrepLib.imaging.volume import Grid, Volume

READERS = {".nrrd": "NrrdImageIO", ".nhdr": "NrrdImageIO", ".mha": "MetaImageIO", ".mhd": "MetaImageIO"}
_MM_PER_UNIT = {
    "": 1,
    "mm": 1,
    "millimet": 1,
    "cm": 10,
    "centimet": 10,
    "m": 1000,
    "met": 1000,
    "nm": 1e-6,
    "nanomet": 1e-6,
}
_MM_PER_UNIT |= dict.fromkeys(("um", "µm", "μm", "micron", "micromet"), 1e-3)
_ANATOMICAL_SPACE = r"(?mi)^space: *(right-|left-|RAS|LAS|LPS)"
_META_DIRECTIONS = r"(?m)^(TransformMatrix|Orientation|Rotation) *="


def data_file(header: Path) -> list[Path]:
    """The file of voxels that a detached header names, if it names one."""
    with header.open("rb") as file:
        named = re.search(rb"^(?:data ?file:|ElementDataFile *=) *(.+?)\s*$", file.read(1 << 16), re.MULTILINE)
    return [header.parent / named[1].decode(errors="replace")] if named else []


def _header_text(path: Path) -> str:
    with path.open("rb") as file:
        return re.split(r"\r?\n\r?\n|ElementDataFile", file.read(1 << 20).decode(errors="replace"), maxsplit=1)[0]


def read_with_itk(path: Path, *, exact: bool = False) -> Scan:
    image, header = _image(path), _header_text(path)
    scan = scan_of_itk_image(image, layered=image.HasMetaDataKey("Segment0_ID") and not exact, exact=exact)
    scan = replace(scan, volume=scan.volume.moved(_to_millimetres(header)))
    is_nrrd = READERS[path.suffix.lower()] == "NrrdImageIO"
    return (
        scan if re.search(_ANATOMICAL_SPACE if is_nrrd else _META_DIRECTIONS, header) else scan.flagged(NO_ORIENTATION)
    )


def _to_millimetres(header: str) -> Array:
    """ITK takes no notice of a NRRD file's units."""
    line = re.search(r"(?mi)^space ?units: *(.*)", header) or re.search(r"(?mi)^units: *(.*)", header)
    units = re.findall(r'"([^"]*)"', line[1])[:3] if line else []
    scales = [_MM_PER_UNIT.get(re.sub(r"(er|re)?s?$", "", unit.strip().lower())) for unit in units]
    if None in scales:
        raise InputError(f"its unit of length, {units[scales.index(None)]!r}, is not known; save it in millimetres")
    return affine(np.array([*scales, 1, 1, 1][:3], float))


def read_segments(path: Path) -> list[tuple[str, Volume]]:
    """Each segment of a Slicer segmentation, with its name. None for any other image."""
    import SimpleITK as sitk

    if "Segment0_ID" not in (header := _header_text(path)):
        return []
    image = _image(path)
    fields = {key: image.GetMetaData(key) for key in image.GetMetaDataKeys()}
    layers = sitk.GetArrayFromImage(image).reshape(*image.GetSize()[::-1], -1).T
    voxel_to_world, segments = _to_millimetres(header) @ _voxel_to_world(image), []
    for n in range(sum(bool(re.fullmatch(r"Segment\d+_ID", key)) for key in fields)):
        layer, value = int(fields.get(f"Segment{n}_Layer", n)), int(fields.get(f"Segment{n}_LabelValue", 1))
        segments.append((fields.get(f"Segment{n}_Name", str(n)), Volume(layers[layer] == value, voxel_to_world)))
    return segments


def _image(path: Path) -> Any:
    try:
        return _read(path)
    except RuntimeError:
        if str(path).isascii():
            raise
    # On Windows, ITK opens only paths that the system's code page can spell.
    with scratch.ascii_folder() as folder:
        header = folder / f"scan{path.suffix.lower()}"
        if header.suffix in (".nhdr", ".mhd") and (named := data_file(path)):
            scratch.stand_in(named[0], folder / "voxels")
            header.write_bytes(re.sub(rb"(?m)^(data ?file:|ElementDataFile *=).*$", rb"\1 voxels", path.read_bytes()))
        else:
            scratch.stand_in(path, header)
        return _read(header)


def _read(path: Path) -> Any:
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
    return reader.Execute()


def scan_of_itk_image(image: Any, *, layered: bool = False, exact: bool = False) -> Scan:
    """`layered` is for a segmentation, whose overlapping segments are stored as layers."""
    import SimpleITK as sitk

    data = sitk.GetArrayFromImage(image)
    dimension = image.GetDimension()
    data = data.T if data.ndim == dimension else np.moveaxis(data.T, 0, -1)
    if layered and data.ndim == 4:
        data = data.max(axis=3)
    seconds = image.GetSpacing()[3] if dimension == 4 else 0.0
    return replace(make_scan(data, _voxel_to_world(image), exact=exact), frame_seconds=seconds)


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


def world_to_itk_world(grid: Grid, geometry: Mapping[str, Any]) -> Array | None:
    """From where we place a NIfTI file with this header to where ITK does, both in RAS; None if ITK refuses it.

    ITK cannot hold a sheared grid, takes voxel sizes from pixdim, and may prefer the qform. Its rules are long and
    change between versions, so for any header but a plain one it is asked.
    """
    image = nifti_image(Volume(np.zeros((2, 2, 2), np.uint8), grid.voxel_to_world), geometry)
    header, directions = image.header, grid.voxel_to_world[:3, :3] / grid.spacing
    square = np.allclose(directions.T @ directions, np.eye(3), atol=1e-5)
    if (
        square
        and np.allclose(header["pixdim"][1:4], grid.spacing, rtol=1e-5)
        and int(header["xyzt_units"]) & 7 in (0, 2)
    ):
        with suppress(Exception):  # an impossible quaternion
            forms = [form for form, code in (header.get_sform(True), header.get_qform(True)) if code]
            if forms and all(np.allclose(form, grid.voxel_to_world, atol=1e-3) for form in forms):
                return np.eye(4)
    import SimpleITK as sitk

    warns = sitk.ProcessObject.GetGlobalWarningDisplay()
    with scratch.ascii_folder() as folder:
        (folder / "header.nii").write_bytes(image.to_bytes())
        sitk.ProcessObject.SetGlobalWarningDisplay(False)
        try:
            return np.asarray(_voxel_to_world(sitk.ReadImage(str(folder / "header.nii"))) @ grid.world_to_voxel)
        except RuntimeError:
            return None
        finally:
            sitk.ProcessObject.SetGlobalWarningDisplay(warns)


def transform_text(world_to_template: Array) -> str:
    """A `.tfm` file. ITK stores the resampling direction, template to scan."""
    matrix = RAS_TO_LPS @ np.linalg.inv(world_to_template) @ RAS_TO_LPS
    parameters = " ".join(f"{value:.17g}" for value in (*matrix[:3, :3].ravel(), *matrix[:3, 3]))
    return (
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {parameters}\nFixedParameters: 0 0 0\n"
    )
