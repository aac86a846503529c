"""The columns of a table that say whose a scan is, of which visit, and what part it has there."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import TypeVar

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.search import Remark
from BrainPrepLib.formats.series_kinds import KINDS, STRUCTURAL
from BrainPrepLib.formats.tables import Row

T = TypeVar("T")
ANCHOR, SERIES, LEFT_OUT = "anchor", "series", "left out"
ROLES = (ANCHOR, SERIES, LEFT_OUT)
REFORMAT = " reformat"
KIND_NAMES = (*KINDS, *(kind + REFORMAT for kind in STRUCTURAL))
EVIDENCE = "evidence"
"""A column that only `brainprep list` writes."""
_PATIENT = re.compile(r"(patient|subject|subj|sub|participant|animal|mouse)( ?(id|no|number|code))?")
_VISIT = re.compile(r"(visit|session|ses|time ?point)( ?(id|no|number|name|label))?")
_DATE = re.compile(r"((visit|scan|study|exam) ?)?date")
_DAY_FORMATS = (
    "%Y-%m-%d",
    "%Y%m%d",
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%d.%m.%Y",
    "%d.%m.%y",
    "%d-%b-%Y",
    "%d-%b-%y",
    "%d %b %Y",
)
_EITHER_WAY = ("%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%d-%m-%Y", "%m-%d-%Y")


@dataclass(frozen=True)
class Labels:
    """What a user has said about a scan. What is empty is left to its files."""

    patient: str = ""
    visit: str = ""
    order: float | None = None
    date: datetime | None = None
    kind: str = ""
    role: str = ""
    blank: tuple[str, ...] = ()
    """Of "patient" and "visit", those for which the table has a column but this row has no value."""
    from_table: bool = False
    """A table is read at every run, so it counts only where it says something new."""
    is_wanted: bool = False
    """The scan is to be processed, whatever it is."""


def _column(rows: Sequence[Row], names: re.Pattern[str]) -> str:
    """The first that fits, unless one has the very name that the manual gives."""
    fitting = [name for name in dict.fromkeys(name for row in rows for name in row.cells) if names.fullmatch(name)]
    return min(fitting, key=lambda name: name not in ("patient", "visit", "date"), default="")


def _date(text: str, day_format: str) -> datetime | None:
    for time_format in ("", " %H:%M", " %H:%M:%S", "T%H:%M", "T%H:%M:%S", " %I:%M %p", " %I:%M:%S %p"):
        with suppress(ValueError):
            return datetime.strptime(text, day_format + time_format)
    return None


def _dates(rows: Sequence[Row], column: str) -> list[datetime | None]:
    """A spreadsheet writes dates in the way of its country, so the whole column must tell which that is."""
    texts = {row.text(column): row for row in rows if row.text(column)}
    plain = {text: next(filter(None, (_date(text, each) for each in _DAY_FORMATS)), None) for text in texts}
    others = [text for text in texts if plain[text] is None]
    readings = {tuple(_date(text, each) for text in others) for each in _EITHER_WAY}
    whole = [reading for reading in readings if None not in reading]
    if len(whole) != 1:
        unread = next((text for n, text in enumerate(others) if not any(each[n] for each in readings)), others[0])
        problem = "could be day first or month first" if whole else "cannot be read"
        raise texts[unread].error(f"the {column} {unread!r} {problem}; write the dates like 2024-03-31")
    found = plain | dict(zip(others, whole[0], strict=True))
    return [found.get(row.text(column)) for row in rows]


def _choices(rows: Sequence[Row], column: str, choices: Sequence[str]) -> list[str | None]:
    def plain(text: str) -> str:
        return re.sub(r"(?<=[12])w|[\s_-]", "", text.lower())

    known = {plain(choice): choice for choice in ("", *choices)}
    for row in (row for row in rows if plain(row.text(column)) not in known):
        raise row.error(f"{column} is {row.text(column)!r}; write one of {', '.join(choices)}")
    return [known[plain(row.text(column))] for row in rows]


def _orders(rows: Sequence[Row]) -> list[float | None]:
    for row in (row for row in rows if not re.fullmatch(r"([-+]?\d+([.,]\d+)?)?", row.text("order"))):
        raise row.error(f"order is {row.text('order')!r}; write a number, such as 1 for the first visit")
    return [row.number("order") for row in rows]


def read_labels(rows: Sequence[Row], remark: Remark, *, visits: bool) -> list[Labels | None]:
    """For each row. Without `visits`, only a table with a column `patient` or `visit` has any."""
    patient, visit = _column(rows, _PATIENT), _column(rows, _VISIT)
    is_labelled = any(row.text("patient") or row.text("visit") for row in rows)
    if not (visits or is_labelled):
        return [None] * len(rows)

    def optional(read: Callable[[], list[T | None]]) -> list[T | None]:
        """In a table that is not one of ours, a column of the same name may mean something else."""
        try:
            return read()
        except InputError as error:
            if any(EVIDENCE in row.cells for row in rows):
                raise
            remark(f"A column was not used. {error}.")
            return [None] * len(rows)

    columns = zip(
        rows,
        optional(lambda: _orders(rows)),
        optional(lambda: _dates(rows, _column(rows, _DATE) or "date")),
        optional(lambda: _choices(rows, "kind", KIND_NAMES)),
        optional(lambda: _choices(rows, "role", ROLES)),
        strict=True,
    )
    labels: list[Labels | None] = []
    for row, order, date, kind, role in columns:
        given = {"patient": patient and row.text(patient), "visit": visit and row.text(visit)}
        for name in (name for name in given if re.fullmatch(r"\d([.,]\d+)?E\+\d+", given[name], re.IGNORECASE)):
            raise row.error(
                f"the {name} {given[name]!r} is a long number that a spreadsheet has rounded; "
                "format that column as text, and fill it again"
            )
        blank = tuple(name for name, column in (("patient", patient), ("visit", visit)) if column and not given[name])
        labels.append(
            Labels(given["patient"], given["visit"], order, date, kind or "", role or "", blank, from_table=True)
        )
    return labels
