"""`visits.json`: which cases are series of one visit, and which visits are of one patient."""

import functools
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from BrainPrepLib.atomic import replacing
from BrainPrepLib.errors import InputError
from BrainPrepLib.study.inputs import digests
from BrainPrepLib.study.inputs.input_paths import Described

FILE = "visits.json"
_FORMAT = 1


@dataclass
class VisitEntry:
    """A visit as it is stored. Those of a patient are in the order of time."""

    patient: str
    visit: str
    anchor: str
    series: dict[str, Described]
    own_outline: list[str]
    """The series that are diffusion or functional."""
    given: bool = False
    """The labels are the user's, and were not made up from the files."""


@dataclass(frozen=True, eq=False)
class Visit:
    patient: str
    label: str
    series: tuple[str, ...]
    """The cases' names, the anchor's first."""
    own_outline: tuple[str, ...]
    earlier: "Visit | None"

    @property
    def anchor(self) -> str:
        return self.series[0]

    @property
    def first(self) -> "Visit":
        return self if self.earlier is None else self.earlier.first

    @property
    def title(self) -> str:
        return self.patient if self.label == self.patient else f"{self.patient}, {self.label}"

    def base_of(self, name: str) -> str:
        """The case that this one depends on; empty if there is none."""
        return self.anchor if name != self.anchor else "" if self.earlier is None else self.first.anchor


def read_entries(out: Path) -> list[VisitEntry]:
    path = out / FILE
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] > _FORMAT:
            raise InputError(f"{path}: these visits have format {stored['format']}; update BrainPrep to use them")
        return [VisitEntry(**each) for each in stored["visits"]]
    except (FileNotFoundError, NotADirectoryError):
        return []
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path}: damaged or unreadable; restore it, or remove it and group the study again"
        ) from error


def write_entries(out: Path, entries: Sequence[VisitEntry]) -> None:
    with replacing(out / FILE) as temporary:
        temporary.write_text(json.dumps({"format": _FORMAT, "visits": [asdict(entry) for entry in entries]}, indent=1))


def visits_of(out: Path) -> Mapping[str, Visit]:
    """By the name of each of their series, in the order in which they can be made."""
    stamp = digests.settled_stamp([str(out / FILE)])
    return _visits(out, stamp) if stamp else _visits.__wrapped__(out, stamp)


@functools.lru_cache(maxsize=2)
def _visits(out: Path, stamp: str) -> dict[str, Visit]:
    last: dict[str, Visit] = {}
    visits: dict[str, Visit] = {}
    for entry in read_entries(out):
        series = tuple(dict.fromkeys([entry.anchor, *entry.series]))
        visit = last[entry.patient] = Visit(
            entry.patient, entry.visit, series, tuple(entry.own_outline), last.get(entry.patient)
        )
        visits |= dict.fromkeys(series, visit)
    return visits
