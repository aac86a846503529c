"""Choosing the series that a visit's others are aligned with, from the headers alone."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.dicom import series_at
from BrainPrepLib.formats.files import holds_dicom, read_scan, reading, split_extension
from BrainPrepLib.formats.nifti import placed_header
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.study.inputs.cases import Case

_NOT_STRUCTURAL = re.compile(
    r"(?i)(?<![a-z])(dwi|dti|diff(usion)?|adc|trace|b0|b1000|bold|fmri|epi|ep2d|cbv|asl|sbref)(?![a-z])"
)
_T1 = re.compile(r"(?i)t1|mprage|spgr|bravo")
_FINEST = 0.005  # of the brain's length: below 0.9 mm in a human, more voxels show no more of its outline
_HUMAN_BRAIN_MM = np.array([140.0, 150.0, 175.0])


@dataclass(frozen=True)
class AnchorScore:
    structural: bool
    merit: float
    """Higher for finer voxels, and much lower for a field of view that cannot hold a brain."""


def _sizes(case: Case) -> tuple[Array, Array, bool, str]:
    """The voxels' size and number, whether there are frames, and what the header calls the series."""
    if case.path is None:
        assert case.grid is not None
        return case.grid.spacing, np.array(case.grid.shape), False, ""
    with reading(case.path):
        if split_extension(case.path.name)[1] in (".nii", ".nii.gz"):
            _, grid, count = placed_header(case.path)
            return grid.spacing, np.array(grid.shape), count > 1, ""
        series = series_at(case.path, case.selection) if holds_dicom(case.path) else None
        said = (
            ""
            if series is None
            else " ".join([series.first.description, *series.first.image_type, series.first.modality])
        )
        if series is not None and series.is_stack and len(places := {header.position for header in series.main}) > 1:
            step = np.linalg.norm(np.ptp(np.array(list(places)), axis=0)) / (len(places) - 1)
            spacing = np.array([*(series.first.pixel_spacing or ())[::-1], step])
            return spacing, np.array([*series.first.shape, len(places)]), len(series.main) > len(places), said
    scan = read_scan(case.path, case.selection)
    return scan.volume.grid.spacing, np.array(scan.volume.grid.shape), scan.frames is not None, said


def anchor_score(case: Case) -> AnchorScore:
    name = case.name if case.path is None else f"{case.name} {case.path.name}"
    with suppress(InputError):
        spacing, shape, has_frames, said = _sizes(case)
        extent = np.sort(spacing * shape)
        brain = _HUMAN_BRAIN_MM * (1 if extent[-1] > 70 else 0.08)
        coverage, sizes = np.minimum(extent / brain, 1).prod(), np.maximum(spacing, _FINEST * brain[-1])
        merit = 4 * np.log(coverage) - np.log(sizes).mean()
        if _T1.search(f"{name} {said}"):
            merit += 0.1
        if said.endswith(" CT"):
            merit -= 10
        return AnchorScore(not (has_frames or _NOT_STRUCTURAL.search(f"{name} {said}")), float(merit))
    return AnchorScore(not _NOT_STRUCTURAL.search(name), -math.inf)
