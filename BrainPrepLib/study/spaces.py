"""The transforms between a case's scan, its anchor, the rigid space and the template."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import reading
from BrainPrepLib.formats.nifti import aligned, placed_header
from BrainPrepLib.imaging.geometry import Array, rigid_part
from BrainPrepLib.imaging.resampler import Resampler, back_to_scan
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.imaging.warp import Warp
from BrainPrepLib.methods.core.outputs import ALIGNED, MASK, REGISTERED, WARP, Space
from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.mouse.conditioning import true_unit
from BrainPrepLib.study.inputs import input_paths
from BrainPrepLib.study.storage import integrity
from BrainPrepLib.study.storage.records import Record, read_record
from BrainPrepLib.study.storage.store import read_warp

SPACES = (Space.TEMPLATE, Space.RIGID, Space.ANCHOR)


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


def _warped(resampler: Resampler, warp: Warp | None) -> Resampler:
    return resampler if warp is None else replace(resampler, shifts=warp.to_scan, inverse_shifts=warp.to_template)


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
        return _warped(there, warp)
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
        to_template = _warped(Resampler(result.images[REGISTERED.role].grid, result.to_template), warp)
        there = _through(to_template, space, scan, result.settings)
    return back_to_scan(scan, there.world_to_target, warp) if back else there


def grids_of(case: Path) -> dict[Space, Grid]:
    """The grid of each space that the case in this folder has."""
    files = {output.space: case / output.file for output in (MASK, REGISTERED, ALIGNED)}
    return _with_rigid({space: _on_grid_of(path, np.eye(4)).grid for space, path in files.items() if path.exists()})


def grids_of_result(result: Result, anchor: Grid | None) -> dict[Space, Grid]:
    grids = {
        output.space: result.images[output.role].grid for output in (MASK, REGISTERED) if output.role in result.images
    }
    if result.link is not None:
        grids[Space.ANCHOR] = grids[Space.SCAN] if result.link.is_anchor or anchor is None else anchor
    return _with_rigid(grids)


def _with_rigid(grids: dict[Space, Grid]) -> dict[Space, Grid]:
    return grids | {Space.RIGID: grids[Space.TEMPLATE]} if Space.TEMPLATE in grids else grids
