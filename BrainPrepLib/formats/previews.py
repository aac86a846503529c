"""A quick look at a scan: its grid, and whether its values are those of a mask or of a CT."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from BrainPrepLib.formats.dicom import Selection, series_at
from BrainPrepLib.formats.files import holds_dicom, read_scan, reading, split_extension
from BrainPrepLib.formats.nifti import open_nifti
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.scan import is_ct, is_label_map

_HEADER_BYTES = 348
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}
_QFORM = ("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z")
_MANY_VALUES = 100  # in one slice, which no label map has
_PACKS_LIKE_A_MASK = 12  # a stripped brain packs to an eighth
_AIR = -900  # on Hounsfield's scale


@dataclass(frozen=True)
class Preview:
    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    placement: tuple[float, ...] = ()
    """Equal for scans that have the same grid in the same place."""
    has_frames: bool = False
    is_mask: bool = False
    is_ct: bool = False


def _rounded(values: Any) -> tuple[float, ...]:
    return tuple((np.round(np.ravel(values).astype(float), 2) + 0.0).tolist())


def preview_of_grid(shape: tuple[int, ...], voxel_to_world: Array) -> Preview:
    spacing = np.linalg.norm(voxel_to_world[:3, :3], axis=0)
    return Preview(shape, tuple(spacing.tolist()), (*shape, *_rounded(voxel_to_world[:3])))


def preview(path: Path, selection: Selection) -> Preview:
    """Reads all the voxels only where a part of them leaves a doubt, or the format allows nothing else."""
    with reading(path):
        if split_extension(path.name)[1] in (".nii", ".nii.gz"):
            found = _of_nifti(path)
        else:
            found = _of_dicom(path, selection) if holds_dicom(path) else None
    if found is not None:
        return found
    scan = read_scan(path, selection)
    plain = preview_of_grid(scan.volume.grid.shape, scan.volume.voxel_to_world)
    has_frames, is_mask = scan.frames is not None, is_label_map(scan.volume.data)
    return Preview(plain.shape, plain.spacing, plain.placement, has_frames, is_mask, is_ct(scan))


def _of_dicom(path: Path, selection: Selection) -> Preview | None:
    series = series_at(path, selection)
    places, first = sorted({header.position or () for header in series.main}), series.first
    if not series.is_stack or len(places) < 2:
        return None
    step = float(np.linalg.norm(np.ptp(np.array(places), axis=0))) / (len(places) - 1)
    shape, spacing = (*first.shape, len(places)), (*(first.pixel_spacing or ())[::-1], step)
    placement = (*shape, *_rounded([*places[0], *places[-1], *(first.orientation or ())]))
    return Preview(shape, spacing, placement, has_frames=len(series.main) > len(places))


def _of_nifti(path: Path) -> Preview | None:
    """None if the voxels must be read. It takes a tenth of the time that nibabel needs to open a file."""
    from nibabel.nifti1 import data_type_codes, header_dtype

    with open_nifti(path) as file:
        header = np.frombuffer(file.read(_HEADER_BYTES), header_dtype)[0]
        if header["sizeof_hdr"] != _HEADER_BYTES:  # NIfTI-2, or the other byte order
            return None
        dims = header["dim"][1 : header["dim"][0] + 1].tolist()
        shape = (*dims, 1, 1)[:3]
        kind: Any = data_type_codes.dtype[int(header["datatype"])]
        plane_bytes, is_packed = shape[0] * shape[1] * kind.itemsize, path.suffix.lower() == ".gz"
        # To reach the middle of a packed file takes long, but the first slice shows whether air is at -1000.
        file.seek(int(header["vox_offset"]) + (0 if is_packed else shape[2] // 2 * plane_bytes))
        plane = np.frombuffer(file.read(plane_bytes), kind)
    if kind.kind not in "iuf":
        return None
    if is_packed:
        may_be_mask = math.prod(dims) * kind.itemsize > _PACKS_LIKE_A_MASK * path.stat().st_size
    else:
        may_be_mask = len(np.unique(plane[:: max(len(plane) // 4000, 1)])) < min(_MANY_VALUES, len(plane) // 8)
    slope, offset = np.nan_to_num([header["scl_slope"], header["scl_inter"]])
    if may_be_mask or (plane.min() * slope + offset if slope else plane.min()) < _AIR:
        return None
    spacing = np.abs(header["pixdim"][1:4]) * _MM_PER_UNIT.get(int(header["xyzt_units"]) & 7, 1.0)
    if header["sform_code"] > 0:
        place = [header[name] for name in ("srow_x", "srow_y", "srow_z")]
    else:
        place = [header[name] for name in _QFORM]
    return Preview(shape, tuple(spacing.tolist()), (*shape, *_rounded(place)), has_frames=math.prod(dims[3:]) > 1)
