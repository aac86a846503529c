"""The DICOM series that a result was made from: whose it is, and which of its images lies at each slice."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pydicom
from pydicom import Dataset

from BrainPrepLib import scratch
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.dicom import series_at
from BrainPrepLib.formats.dicom_files import Header, opened
from BrainPrepLib.formats.dicom_series import DicomSeries
from BrainPrepLib.formats.files import read_scan, reading
from BrainPrepLib.imaging.geometry import RAS_TO_LPS, affine, transform_points
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.study.inputs import digests
from BrainPrepLib.study.inputs.cases import Case

_NEEDED = ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID")
_OF_EACH_FILE = ("SOPClassUID", "SOPInstanceUID")
_SAME_PLACE = 0.1  # of a voxel
_SAME_VALUE = 0.002  # of the range of values; a host may round them after their rescale slope


@dataclass(frozen=True)
class Reference:
    """One image of the source."""

    sop_class: str
    sop_instance: str
    frame: int | None = None
    is_on_same_pixels: bool = False
    """False for a mosaic, and beside a slice that was missing."""


@dataclass(frozen=True, eq=False)
class Source:
    tags: Dataset
    """Those of its first file."""
    volume: Volume
    """With its voxels along a row, down a column, and then along the slices' normal."""
    files: list[Reference]
    slices: list[Reference]
    """For each slice of `volume`, the nearest image."""

    @property
    def is_sheared(self) -> bool:
        """Whether the last slice lies to the side of the first by more than half a pixel."""
        grid = self.volume.grid
        sideways = grid.voxel_to_world[:3, 2] @ grid.voxel_to_world[:3, :2] / grid.spacing[:2] ** 2
        return bool(np.abs(sideways).max() * grid.shape[2] > 0.5)


def read_source(case: Case, digest: str) -> Source:
    """`digest` is that of the scan when it was processed."""
    assert case.path is not None
    with digests.unchanged(case):
        if digest not in digests.input_digests(case):
            raise InputError("its scan is no longer the one that was processed; process it again")
        volume = read_scan(case.path, case.selection).volume
        with reading(case.path):
            series = series_at(case.path, case.selection)
            headers = sorted(series.main, key=lambda header: header.instance or 0)
            series = DicomSeries(tuple(headers))
            tags = {
                source: pydicom.dcmread(file, stop_before_pixels=True, force=True)
                for source, file in opened([header.source for header in headers])
            }
            stack = series if series.is_stack else series.frame_by_frame()
    _check(list(tags.values()))
    if (orientation := (stack or series).first.orientation) is not None:
        volume = resample(volume, _in_dicom_order(volume.grid, orientation), order=0)
    files = {source: Reference(each.SOPClassUID, each.SOPInstanceUID) for source, each in tags.items()}
    slices = [files[series.first.source]] * volume.grid.shape[2]
    if stack is not None:
        slices = []
        for index, is_same in _nearest_images(volume.grid, stack.main):
            file, frame = files[stack.main[index].source], None if stack is series else index + 1
            slices.append(Reference(file.sop_class, file.sop_instance, frame, is_same))
    return Source(tags[series.first.source], volume, list(files.values()), slices)


def read_loaded_source(files: Sequence[Path], loaded: Volume) -> Source:
    """For a volume that a host has loaded from these files. They must hold its voxels, in any order and unit."""
    with scratch.folder() as folder:  # by themselves, since a host's folders may mix series
        for number, path in enumerate(files):
            with reading(path):
                shutil.copyfile(path, folder / f"{number:05d}.dcm")
        case = Case(folder.name, folder)
        source = read_source(case, digests.input_digest(case))
    grid, read = source.volume.grid, source.volume.data.astype(np.float32)
    if not lies_on(loaded.grid, grid):
        raise InputError("its volume was moved or resampled after it was loaded, or has unevenly spaced slices")
    shown = resample(loaded, grid, order=0).data.astype(np.float32)
    read, shown = ((values - values.min()) / max(np.ptp(values), 1e-30) for values in (read, shown))
    if np.abs(read - shown).max() > _SAME_VALUE:
        raise InputError("its DICOM files do not hold the voxels that were processed; load the series again")
    return source


def lies_on(grid: Grid, other: Grid) -> bool:
    """Whether the two have the same voxels, in any order."""
    return sorted(grid.shape) == sorted(other.shape) and grid.distance_to(other) <= _SAME_PLACE * other.spacing.min()


def _check(files: list[Dataset]) -> None:
    if (modality := files[0].get("Modality")) != "MR":
        raise InputError(f"its modality is {modality or 'not given'}, and only MR is exported")
    for keyword in (*_NEEDED, *_OF_EACH_FILE):
        values = {file.get(keyword) for file in files}
        if not all(values) or (keyword in _NEEDED and len(values) > 1):
            fault = "differ in their" if all(values) else "lack a"
            raise InputError(f"its files {fault} {keyword}, which results must name; export it from the PACS again")


def _in_dicom_order(grid: Grid, orientation: tuple[float, ...]) -> Grid:
    """The same voxels, with the axes swapped and reversed."""
    row, column = np.reshape(orientation, (2, 3))
    cosines = (RAS_TO_LPS @ grid.voxel_to_world)[:3, :3].T @ np.column_stack([row, column, np.cross(row, column)])
    axes = np.abs(cosines[:, :2] / grid.spacing[:, None]).argmax(axis=0).tolist()
    axes.append(3 - sum(axes))
    turn = np.eye(3)[:, axes] * np.sign(cosines[axes, range(3)])
    start = np.where(turn.sum(axis=1) < 0, np.array(grid.shape) - 1, 0)
    return Grid(tuple(grid.shape[axis] for axis in axes), grid.voxel_to_world @ affine(turn, start))


def _nearest_images(grid: Grid, images: list[Header]) -> list[tuple[int, bool]]:
    """For each slice: the index of the first image that is nearest, and whether that has the very same pixels."""
    corners = transform_points(grid.world_to_voxel @ RAS_TO_LPS, np.array([image.position for image in images]))
    found = []
    for k in range(grid.shape[2]):
        distances = np.linalg.norm(corners - [0, 0, k], axis=1).round(2)
        index = int(distances.argmin())
        found.append((index, bool(distances[index] < _SAME_PLACE) and images[index].shape == grid.shape[:2]))
    return found
