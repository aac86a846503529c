"""Carrying any image between a stored case's scan, its anchor, the rigid space and the template."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_scan, reading, split_extension
from BrainPrepLib.formats.nifti import aligned, placed_header, read_frames
from BrainPrepLib.imaging.frames import Frames
from BrainPrepLib.imaging.geometry import Array, rigid_part
from BrainPrepLib.imaging.resampler import Resampler, back_to_scan
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.user_masks import is_label_map
from BrainPrepLib.imaging.volume import Grid, Patch
from BrainPrepLib.methods.core.outputs import ALIGNED, LINEAR, MASK, NEAREST, REGISTERED, WARP, Space
from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.mouse.conditioning import true_unit
from BrainPrepLib.study.inputs import input_paths
from BrainPrepLib.study.storage import integrity
from BrainPrepLib.study.storage.records import Record, read_record
from BrainPrepLib.study.storage.store import read_warp

SPACES = (Space.TEMPLATE, Space.RIGID, Space.ANCHOR)
INTERPOLATIONS = {"auto": None, "nearest": NEAREST, "linear": LINEAR}


def _on_grid_of(path: Path, matrix: Array) -> Resampler:
    with reading(path):
        stand_in, grid, _ = placed_header(path)
    return Resampler(grid, matrix, stand_in.nifti_geometry)


def _into(folder: Path, record: Record, space: Space) -> Resampler:
    if space is Space.ANCHOR:
        if record.link is None or (to_anchor := record.link.to_anchor) is None:
            raise InputError(f"{folder}: this case is aligned with no anchor; process its visit with --visits")
        return _on_grid_of(folder / ALIGNED.file, to_anchor)
    if record.to_template is None:
        raise InputError(f"{folder}: this case was not registered to a template; process it again with one")
    resampler = _on_grid_of(folder / REGISTERED.file, np.array(record.to_template))
    return _through(resampler, space, _on_grid_of(folder / MASK.file, np.eye(4)).grid, record.settings(folder.parent))


def _through(to_template: Resampler, space: Space, scan: Grid, settings: Settings) -> Resampler:
    """The way into the template's space, or the rigid one that follows from it."""
    if space is Space.TEMPLATE:
        return to_template
    grid = to_template.grid
    unit = true_unit(scan) / true_unit(grid) if settings.spec.rodent else 1.0
    return Resampler(grid, rigid_part(to_template.world_to_target, grid.centre, unit), aligned(to_template.geometry))


def space_named(name: str) -> Space:
    if name not in SPACES:
        raise InputError(f"there is no space {name!r}; choose from {', '.join(SPACES)}")
    return Space(name)


def resampler_of(case: Path, space: str, *, back: bool) -> Resampler:
    """From the scan of the case in this folder into a space, or `back` from there."""
    if (record := read_record(case)) is None:
        raise InputError(f"{case}: there is no result here; give a case's folder, which holds result.json")
    there = _into(case, record, space_named(space))
    warp = read_warp(case, record) if space == Space.TEMPLATE and WARP.file in record.files else None
    if not back:
        return replace(there, shifts=None if warp is None else warp.to_scan)
    scan = _on_grid_of(case / MASK.file, np.eye(4))
    return replace(back_to_scan(scan.grid, there.world_to_target, warp), geometry=scan.geometry)


def replaced_scan_warning(case: Path) -> str:
    """What to tell a user if this folder's transforms are those of a scan that has been replaced since."""
    if (record := read_record(case)) is None:
        return ""
    scan = input_paths.case_from(case.name, record.input, case.parent)
    if integrity.inspect(scan, case, record, quickly=True).scan != integrity.CHANGED:
        return ""
    return f"{case}: its scan has been replaced, and these transforms are the earlier scan's; process it again"


def resampler_of_result(result: Result, space: Space, *, back: bool, anchor: Grid | None = None) -> Resampler:
    scan, warp = result.images[MASK.role].grid, result.warp if space is Space.TEMPLATE else None
    if space is Space.ANCHOR:
        if result.link is None or (to_anchor := result.link.to_anchor) is None:
            raise InputError("this scan is aligned with no anchor; process it as a series of its visit")
        there = Resampler(scan if result.link.is_anchor or anchor is None else anchor, to_anchor)
    elif result.to_template is None or REGISTERED.role not in result.images:
        raise InputError("this scan was not registered to a template; process it again with one")
    elif space is Space.TEMPLATE and result.settings.is_nonlinear and warp is None:
        raise InputError("this result's warp is gone; process the scan again")
    else:
        to_template = Resampler(
            result.images[REGISTERED.role].grid, result.to_template, shifts=None if warp is None else warp.to_scan
        )
        there = _through(to_template, space, scan, result.settings)
    return back_to_scan(scan, there.world_to_target, warp) if back else there


def frames_of(scan: Scan) -> Patch | Frames:
    if (series := scan.frames) is None:
        return Patch.filling(scan.volume)
    each = [Patch.filling(scan.volume.with_data(frame)) for frame in np.moveaxis(series, 3, 0)]
    return Frames(scan.volume.grid, len(each), lambda: iter(each))


def read_any(path: Path) -> tuple[Patch | Frames, float]:
    """With the time between frames. A NIfTI series is not read whole."""
    with reading(path):
        if split_extension(path.name)[1] in (".nii", ".nii.gz") and (header := placed_header(path))[2] > 1:
            return read_frames(path), header[0].frame_seconds
    scan = read_scan(path)
    return frames_of(scan), scan.frame_seconds


def carried(image: Patch | Frames, resampler: Resampler, interpolation: str = "auto") -> Patch | Frames:
    """Labels go by the nearest voxel and stay whole numbers; all else is interpolated linearly."""
    if interpolation not in INTERPOLATIONS:
        raise InputError(f"there is no interpolation {interpolation!r}; choose from {', '.join(INTERPOLATIONS)}")
    first = image if isinstance(image, Patch) else next((f for f in image.each() if f.data.any()), next(image.each()))
    labels, order = is_label_map(first.data), INTERPOLATIONS[interpolation]
    order = (NEAREST if labels else LINEAR) if order is None else order
    small = isinstance(image, Patch) and first.data.min() >= 0 and first.data.max() < 256
    kind = np.float32 if order or not labels else np.uint8 if small else np.int32

    def carry(frame: Patch) -> Patch:
        moved = resampler(Patch.of(frame.whole()), order)
        return moved.with_data(moved.data.astype(kind, copy=False))

    moved = carry(first)
    if first.data.any() and not moved.data.any():
        raise InputError(
            "none of the image lands on the new grid; check that it lies in the space that it is taken from"
        )
    return moved if isinstance(image, Patch) else image.mapped(carry, resampler.grid)
