"""The mean significance of statistic maps that a table names for a study's cases."""

import re
from collections.abc import Sequence
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_scan
from BrainPrepLib.formats.tables import Row, read_table
from BrainPrepLib.quality.significance import mean_significance
from BrainPrepLib.study import spaces
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.storage.integrity import mask_file
from BrainPrepLib.study.storage.store import read_mask

COLUMN = "statistic"


def _of_row(row: Row, path: Path, item: Item, out: Path) -> float:
    """A map is on the scan's own grid, or else in the template's space."""
    assert item.record is not None
    folder, scan = out / item.case.name, read_scan(path)
    if scan.frames is not None:
        raise InputError(f"{path.name} has several frames; give one map")
    mask, statistic = read_mask(mask_file(item.case, folder, item.record)), scan.volume
    if not statistic.grid.matches(mask.grid):
        mask = spaces.resampler_of(folder, "template", back=False).onto(statistic.grid)(mask, 0)
    values, kind = statistic.data[mask.box], row.text("kind").lower()
    # Tools leave zero where they fitted nothing, which as a p would be the most significant of all.
    return mean_significance(values, mask.data * (values != 0), kind=kind, dof=_dof(row))


def _dof(row: Row) -> float | None:
    if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text := row.text("dof")):
        raise InputError(
            f"dof is {text}, which may be in thousands; write it with no separator, or with fewer decimals"
        )
    return row.number("dof")


def significances(table: Path, items: Sequence[Item], out: Path) -> dict[str, float]:
    """By the cases' names. A row's `file` is a case's scan, or its name."""
    done = [item for item in items if item.record is not None]
    by_path = {item.case.path.resolve(): item for item in done if item.case.path is not None}
    by_name, found = {item.case.name: item for item in done}, dict[str, float]()
    for row in read_table(table):
        if (path := row.path(COLUMN)) is None:
            continue
        if (item := by_path.get(row.file.resolve()) or by_name.get(row.cells["file"])) is None:
            raise row.error(f"{row.cells['file']} has no result in {out}; process it, or delete the row")
        if item.case.name in found:
            raise row.error(f"{item.case.name} has a map already; give one for each scan")
        try:
            found[item.case.name] = _of_row(row, path, item, out)
        except InputError as error:
            raise row.error(str(error)) from error
    if not found:
        raise InputError(f"{table}: no row has a map in a column named '{COLUMN}'; add that, and 'kind'")
    return found
