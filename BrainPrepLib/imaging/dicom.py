"""DICOM series. Only pixels and geometry are read, so no identifier can reach an output."""

import warnings
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import RAS_TO_LPS, Array, affine
from BrainPrepLib.imaging.resample import along_axis
from BrainPrepLib.imaging.scan import Scan, check_size, make_scan

_SAME_PLACE_MM = 0.01
_MIN_SLICES = 4  # fewer make a localiser, not a volume


@dataclass(frozen=True)
class _Slice:
    file: Path
    frame: int
    order: int
    position: Array
    directions: Array  # (2, 3): along a row, then down a column
    spacing: Array
    thickness: float
    shape: tuple[int, int]
    slope: float
    intercept: float


@dataclass(frozen=True)
class Series:
    number: int
    slices: list[_Slice]
    problem: str = ""

    @property
    def files(self) -> list[Path]:
        return sorted({item.file for item in self.slices})


def is_dicom(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            start = file.read(132)
    except OSError:
        return False
    return start[128:] == b"DICM" or start[:3] == b"\x08\x00\x05"  # old files have no preamble


def find_series(folder: Path) -> list[Series]:
    """The image series among a folder's own files. Localisers are left out if there is anything else."""
    import pydicom

    groups: dict[tuple[Any, ...], list[_Slice]] = defaultdict(list)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they quote the values of tags
        for path in sorted(filter(is_dicom, folder.iterdir())):
            try:
                header = pydicom.dcmread(path, stop_before_pixels=True, force=True)
                for item, kind in _slices(path, header):
                    key = (int(header.get("SeriesNumber") or 0), str(header.get("SeriesInstanceUID")), _problem(header))
                    groups[(*key, kind, item.shape, _plane(item, groups))].append(item)
            except Exception:  # a report, an index or a damaged file; a lost slice is noticed later
                continue
    found = [Series(key[0], items, key[2]) for key, items in sorted(groups.items(), key=lambda pair: pair[0][:2])]
    return [series for series in found if len(series.slices) >= _MIN_SLICES] or found


def _plane(item: _Slice, groups: dict[tuple[Any, ...], list[_Slice]]) -> tuple[float, ...]:
    """A key shared by orientations that differ only by rounding."""
    known = (key[-1] for key in groups if np.allclose(key[-1], item.directions.ravel(), atol=1e-3))
    return next(known, tuple(item.directions.ravel()))


def _problem(header: Any) -> str:
    if header.get("SamplesPerPixel", 1) != 1:
        return "this is a colour (RGB) series; choose the original grey-value one"
    if "MOSAIC" in header.get("ImageType", ()):
        return "this is a Siemens mosaic; convert it with dcm2niix first"
    return ""


def _slices(path: Path, header: Any) -> list[tuple[_Slice, str]]:
    """Each frame, with what sets it apart from other images of its series (echo; magnitude or phase)."""
    shared = header.get("SharedFunctionalGroupsSequence") or []
    result = []
    for frame, own in enumerate(header.get("PerFrameFunctionalGroupsSequence") or [header]):

        def value(group: str, name: str, default: Any = None, own: Any = own) -> Any:
            places = [source[group][0] for source in (own, *shared) if source.get(group)]
            return next((p.get(name) for p in (*places, header) if p.get(name) not in (None, "")), default)

        item = _Slice(
            path,
            frame,
            int(header.get("InstanceNumber") or 0),
            np.array(value("PlanePositionSequence", "ImagePositionPatient"), float).reshape(3),
            np.array(value("PlaneOrientationSequence", "ImageOrientationPatient"), float).reshape(2, 3),
            np.array(value("PixelMeasuresSequence", "PixelSpacing"), float)[::-1],
            float(value("PixelMeasuresSequence", "SliceThickness", 1)),
            (int(header.Columns), int(header.Rows)),
            float(value("PixelValueTransformationSequence", "RescaleSlope", 1)),
            float(value("PixelValueTransformationSequence", "RescaleIntercept", 0)),
        )
        kind = value("MRImageFrameTypeSequence", "ComplexImageComponent", list(header.get("ImageType", ()))[2:4])
        result.append((item, f"{header.get('EchoNumbers')} {kind}"))
    return result


def read_dicom(path: Path) -> Scan:
    """The one series in a folder, or the series that a file belongs to."""
    found = find_series(path) if path.is_dir() else [s for s in find_series(path.parent) if path in s.files][:1]
    if not found:
        raise InputError("no DICOM volume is here; choose the folder that holds a series' files")
    if len(found) > 1:
        numbers = ", ".join(str(series.number) for series in found)
        raise InputError(f"the folder holds several series ({numbers}); give one file of the series that you want")
    if found[0].problem:
        raise InputError(found[0].problem)
    return _assemble(found[0].slices)


def _assemble(slices: list[_Slice]) -> Scan:
    first = slices[0]
    normal = np.cross(*first.directions)
    places: list[list[_Slice]] = []
    for item in sorted(slices, key=lambda item: float(item.position @ normal)):
        if places and (item.position - places[-1][0].position) @ normal < _SAME_PLACE_MM:
            places[-1].append(item)
        else:
            places.append([item])
    frames = len(places[0])
    if any(len(place) != frames for place in places):
        raise InputError("some slices are there more often than others; remove the copies, or export it again")

    heights = np.array([(place[0].position - places[0][0].position) @ normal for place in places])
    count = round(heights[-1] / np.median(np.diff(heights))) + 1 if len(places) > 1 else 1
    check_size((*first.shape, count, frames))
    data = np.empty((*first.shape, len(places), frames), np.float32, order="F")
    decoded: tuple[Path | None, Array] = (None, np.empty(0))
    for k, place in enumerate(places):
        for t, item in enumerate(sorted(place, key=lambda item: (item.order, item.frame))):
            if decoded[0] != item.file:
                decoded = (item.file, _pixels(item.file).reshape(-1, *first.shape[::-1]))
            data[:, :, k, t] = decoded[1][item.frame].T * item.slope + item.intercept

    span = places[-1][0].position - places[0][0].position
    step = span / (count - 1) if count > 1 else normal * first.thickness
    voxel_to_world = RAS_TO_LPS @ affine(
        np.column_stack([*(first.directions * first.spacing[:, None]), step]), places[0][0].position
    )
    regular = np.linspace(0, heights[-1], count)
    if count == len(places) and np.abs(regular - heights).max() <= 0.1 * abs(step @ normal):
        return make_scan(data, voxel_to_world)
    weights = np.stack([np.interp(regular, heights, unit) for unit in np.eye(len(places))], axis=1)
    data = np.stack([along_axis(data[..., t], weights, 2) for t in range(frames)], axis=3)
    return make_scan(data, voxel_to_world).flagged(
        f"Slices are missing or unevenly spaced ({len(places)} where {count} would fit); the gaps were interpolated."
    )


def _pixels(path: Path) -> Array:
    """Stored values. GDCM, inside SimpleITK, decodes what pydicom has no plug-in for."""
    import pydicom

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dataset = pydicom.dcmread(path, force=True)
        if "TransferSyntaxUID" not in dataset.file_meta:
            dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
        try:
            return np.asarray(dataset.pixel_array)
        except (RuntimeError, NotImplementedError):
            import SimpleITK as sitk

            rescaled = sitk.GetArrayFromImage(sitk.ReadImage(str(path), imageIO="GDCMImageIO"))
            applied = _slices(path, dataset)[0][0]
            return np.asarray((rescaled - applied.intercept) / applied.slope)
