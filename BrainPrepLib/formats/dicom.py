"""DICOM and PAR/REC scans. Only pixels and geometry are kept, so no identifier can reach an output."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.formats.dcm2niix import converted
from BrainPrepLib.formats.dicom_files import DicomFile, damaged_beside, is_zip
from BrainPrepLib.formats.dicom_series import DicomSeries, find_series
from BrainPrepLib.formats.series_kinds import map_in_image_type
from BrainPrepLib.imaging.geometry import RAS_TO_LPS, Array, affine, transform_points
from BrainPrepLib.imaging.phase import with_phase
from BrainPrepLib.imaging.resample import along_axis
from BrainPrepLib.imaging.scan import TAKEN_AS_EVEN, Scan, check_size, make_scan
from BrainPrepLib.imaging.volume import Volume

_SAME_PLACE_MM = 0.01
_DAMAGED = Flag(Code.SLICES_MISSING, "{} file(s) beside this series are empty or damaged, so slices may be missing.")
_UNEVEN = Flag(Code.SLICES_MISSING, "Slices are missing or unevenly spaced{}; the gaps were interpolated.")


@dataclass(frozen=True)
class Selection:
    """Which scan is meant, where one path holds several: further folders, a series, or an image's number."""

    folders: tuple[Path, ...] = ()
    """Further folders in which its series, or that series' phase, goes on."""
    series: str = ""
    """The `DicomSeries.key` of one of the scans in a zip."""
    image: int = 0
    """Which of the magnitudes, for a file that holds several echoes."""


def is_index(path: Path) -> bool:
    return path.name.upper() == "DICOMDIR"


def series_at(path: Path, selection: Selection) -> DicomSeries:
    """The one scan in a folder, in a zip or below a DICOMDIR; or the scan that a file belongs to."""
    if is_index(path):
        found = find_series(sorted({path.parent, *filter(Path.is_dir, path.parent.rglob("*"))}))
    elif path.is_dir() or is_zip(path):
        found = [series for series in find_series([path]) if selection.series in ("", series.key)]
    else:
        found = find_series([path.parent, *selection.folders])
        found = [s for s in found if DicomFile(path) in s.sources + (s.phase.sources if s.phase else [])][:1]
    scans = [series for series in found if not series.passed_over_as] or found[:1]
    if not scans:
        raise InputError("no DICOM volume is here; choose the folder that holds a series' files")
    if len(scans) > 1:
        numbers = ", ".join(str(series.first.number) for series in scans)
        raise InputError(f"it holds several series ({numbers}); give one file of the one you want, or use `run`")
    return scans[0]


def first_file(path: Path, selection: Selection) -> DicomFile:
    """One of the scan's files, found without looking at the others if that can be helped."""
    is_collection = is_index(path) or path.is_dir() or is_zip(path)
    return series_at(path, selection).first.source if is_collection else DicomFile(path)


def read_dicom(path: Path, selection: Selection) -> Scan:
    series = series_at(path, selection)
    what = series.passed_over_as
    if what and (what != "a localiser" or series.planes > 1):  # a thin slab may be asked for by name
        raise InputError(f"this is {what}, not a scan; choose the series of the scan itself")
    scan = _read_series(series, selection.image)
    if series.phase is not None and scan.frames is None:
        scan = with_phase(scan, _read_series(series.phase, 0).volume)
    if damaged := damaged_beside(series.sources):
        scan = scan.flagged(_DAMAGED.format(damaged))
    derived = map_in_image_type(series.first.image_type)
    return replace(scan, modality=series.first.modality, file_count=len(series.headers), derived=derived)


def par_rec_sources(path: Path) -> list[DicomFile]:
    halves = [
        next(filter(Path.exists, (path.with_suffix(s), path.with_suffix(s.upper()))), None) for s in (".par", ".rec")
    ]
    if None in halves:
        raise FileNotFoundError
    return [DicomFile(half) for half in halves if half is not None]


def read_par_rec(path: Path, selection: Selection) -> Scan:
    with converted(par_rec_sources(path)) as found:
        if len(found.scans) == 1:
            return found.read(selection.image, evened=True)
        with converted(par_rec_sources(path), only_list=True) as listed:
            if len(listed.scans) == len(found.scans):
                return found.read(selection.image, evened=True)
            echo = listed.scans[min(selection.image, len(listed.scans) - 1)].echo
        # Dynamics whose scales differ come out as a file each.
        parts = [found.read(n, evened=True) for n, image in enumerate(found.scans) if image.echo == echo]
    if not all(part.frames is None and part.volume.grid.matches(parts[0].volume.grid) for part in parts):
        raise InputError("its images do not make one series; convert it to NIfTI, and choose one")
    series = make_scan(np.stack([part.volume.data for part in parts], axis=3), parts[0].volume.voxel_to_world)
    return replace(series, frame_seconds=_repetition_seconds(path))


def _repetition_seconds(path: Path) -> float:
    found = re.search(rb"Repetition time \[ms(?:ec)?\]\s*:\s*([\d.]+)", par_rec_sources(path)[0].path.read_bytes())
    return float(found[1]) / 1000 if found else 0.0


def _read_series(series: DicomSeries, image: int) -> Scan:
    first = series.first
    check_size((*first.shape, sum(header.frames for header in series.main)))
    with converted(series.sources, merge=len({header.study for header in series.headers}) > 1) as found:
        scan = found.read(image, evened=False)
        stack = series if series.is_stack else _irregular_frames(series, scan)
        if stack is None and found.is_evened:
            scan = found.read(image, evened=True)
        others = len(found.scans) - 1 if first.frames == 1 else 0
        computed = sum(each.part == "computed" for each in found.images if each not in found.scans)
        uneven = _UNEVEN.format("") if found.is_evened else TAKEN_AS_EVEN
    if computed:
        scan = scan.noted(f"The series also holds {computed} computed map(s), which were passed over.")
    if (orientation := (stack or series).first.orientation) is not None:
        scan = _in_dicom_order(scan, np.reshape(orientation, (2, 3)))
    if stack is not None:
        return _placed_by_headers(scan, stack, split=bool(others))
    return scan.flagged(uneven) if found.uneven else scan


def _irregular_frames(series: DicomSeries, scan: Scan) -> DicomSeries | None:
    """An enhanced series as a stack, if its frames are not where dcm2niix has put them."""
    if (stack := series.frame_by_frame()) is None:
        return None
    places = np.array([header.position for header in stack.main])
    voxels = transform_points(scan.volume.grid.world_to_voxel @ RAS_TO_LPS, places)
    # Each is a corner of its slice: on the lattice, at one place in the plane, and within the grid.
    inside = ((voxels > -0.5) & (voxels < np.array(scan.volume.grid.shape) - 0.5)).all()
    regular = inside and np.abs(voxels - np.rint(voxels)).max() < 0.1 and np.sort(np.ptp(voxels, axis=0))[1] < 0.1
    return None if regular else stack


def _changed(scan: Scan, change: Callable[[Array], Array], voxel_to_world: Array) -> Scan:
    frames, phase = (None if data is None else np.asfortranarray(change(data)) for data in (scan.frames, scan.phase))
    volume = Volume(np.asfortranarray(change(scan.volume.data)), voxel_to_world)
    return replace(scan, volume=volume, frames=frames, phase=phase)


def _in_dicom_order(scan: Scan, directions: Array) -> Scan:
    """Voxels along a row, down a column, then along their normal: the order in which results are stored."""
    from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation

    wanted = RAS_TO_LPS @ affine(np.column_stack([*directions, np.cross(*directions)]))
    turn = io_orientation(np.linalg.inv(wanted) @ scan.volume.voxel_to_world)
    voxel_to_world = scan.volume.voxel_to_world @ inv_ornt_aff(turn, scan.volume.grid.shape)
    return _changed(scan, lambda data: apply_orientation(data, turn), voxel_to_world)


def _placed_by_headers(scan: Scan, series: DicomSeries, *, split: bool) -> Scan:
    """Put each slice where its own header says.

    dcm2niix straightens a tilted MR stack without a word, and spaces the slices around a gap wrongly.
    """
    first = series.first
    directions = np.reshape(first.orientation or (), (2, 3))
    normal = np.cross(*directions)
    positions = np.array(sorted({header.position for header in series.main}, key=lambda p: float(normal @ p)))
    positions = positions[np.diff(positions @ normal, prepend=-np.inf) > _SAME_PLACE_MM]
    if scan.volume.grid.shape != (*first.shape, len(positions)):
        cause = "its slices do not make one volume" if split else "some slices are there more often than others"
        raise InputError(f"{cause}; remove any copies, or export it again")
    if len(positions) == 1:
        return scan
    heights = (positions - positions[0]) @ normal
    count = round(heights[-1] / np.median(np.diff(heights))) + 1
    check_size((*first.shape, count))
    step = (positions[-1] - positions[0]) / (count - 1)
    in_plane = directions * np.array(first.pixel_spacing)[::-1, None]
    voxel_to_world = RAS_TO_LPS @ affine(np.column_stack([*in_plane, step]), positions[0])
    regular = np.linspace(0, heights[-1], count)
    if count == len(positions) and np.abs(regular - heights).max() <= 0.1 * abs(step @ normal):
        return replace(scan, volume=Volume(scan.volume.data, voxel_to_world))
    weights = np.stack([np.interp(regular, heights, unit) for unit in np.eye(len(positions))], axis=1)

    def evened(data: Array) -> Array:
        if data.ndim == 3:
            return along_axis(data, weights, 2)
        return np.stack([evened(data[..., frame]) for frame in range(data.shape[3])], axis=3)

    # A phase cannot be interpolated across its wraps, so it comes from the nearest slice.
    phase = None if scan.phase is None else scan.phase[:, :, weights.argmax(axis=1)]
    scan = replace(_changed(replace(scan, phase=None), evened, voxel_to_world), phase=phase)
    return scan.flagged(_UNEVEN.format(f" ({len(positions)} where {count} would fit)"))
