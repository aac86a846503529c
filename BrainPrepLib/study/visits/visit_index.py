"""`visits.json`: which cases are series of one visit, which visits are of one patient, and what told us so."""

import functools
import itertools
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from BrainPrepLib.atomic import replacing
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.series_kinds import DERIVED_MAPS, DISTORTED, NOT_FOR_US, UNKNOWN
from BrainPrepLib.study.inputs import digests
from BrainPrepLib.study.inputs.input_paths import Described
from BrainPrepLib.study.inputs.table_labels import REFORMAT
from BrainPrepLib.study.visits.labels import is_clearly_before, parse_label

FILE = "visits.json"
_FORMAT = 2
BY_USER, BY_EARLIER_RELEASE = "the user", "an earlier release"


@dataclass
class SeriesEntry:
    """What is known about one series of a visit."""

    kind: str = UNKNOWN
    """One of `series_kinds.KINDS`."""
    is_reformat: bool = False
    evidence: str = ""
    """What told us its kind."""
    guess: str = ""
    merit: float | None = None
    """As an anchor, by its header. None if the header has not been read."""
    left_out: str = ""
    """The reason, if the series is not for us."""
    is_wanted: bool = False
    """The user has said that it takes part, whatever it is."""
    has_own_outline: bool = False
    """It has frames, or an earlier release took it for diffusion or functional."""
    revision: int = 0
    """Counts the user's corrections that change whose mask it takes, so that its result is made again."""
    is_slab: bool = False
    """Its field of view is too small for a brain."""
    grid: str = ""
    """A digest that is equal for series with the same voxels in the same place."""
    number: int = 0
    protocol: dict[str, Any] = field(default_factory=dict)
    trial: tuple[int, str] | None = None
    """If it made a poor anchor: its `anchors.Grade`, and the digest of the scan that got it."""
    said: dict[str, str] = field(default_factory=dict)
    """What a table last said about its place, kind and role. The same table does not undo a later correction."""
    file_stamp: list[int] = field(default_factory=list)
    """Its file's size and time when its kind was found."""

    @property
    def kind_name(self) -> str:
        return self.kind + REFORMAT if self.is_reformat else self.kind

    @property
    def kind_is_not_for_us(self) -> bool:
        return self.kind in NOT_FOR_US

    @property
    def is_map(self) -> bool:
        return self.kind in DERIVED_MAPS

    @property
    def is_distorted(self) -> bool:
        return self.has_own_outline or self.kind in DISTORTED


@dataclass
class VisitEntry:
    """A visit as it is stored. Those of a patient are in the order of time."""

    patient: str
    visit: str
    anchor: str = ""
    """Empty if all its series are left out."""
    series: dict[str, Described] = field(default_factory=dict)
    details: dict[str, SeriesEntry] = field(default_factory=dict)
    given: bool = False
    """The labels are the user's, and were not made up from the files."""
    is_numbered: bool = False
    """The visit's label is made up, and follows its place in the order."""
    anchor_chosen_by: str = ""
    """`BY_USER`, `BY_EARLIER_RELEASE`, or empty if results decide."""
    days: float | None = None
    """Its time, counted from any one moment that is the same for all visits of the patient."""
    order: float | None = None
    """Its place as the user gave it."""
    folder: str = ""
    """The name of a folder above its DICOM files, if that says when the visit was."""
    evidence: dict[str, str] = field(default_factory=dict)
    guesses: dict[str, str] = field(default_factory=dict)
    """Both are by topic: "patient", "visit", "order" (against the visit before), "next" or "anchor"."""

    @property
    def members(self) -> list[str]:
        """The series that are not left out."""
        return [name for name, details in self.details.items() if not details.left_out]

    def remove(self, name: str) -> None:
        del self.series[name], self.details[name]
        if name == self.anchor:
            self.anchor = self.anchor_chosen_by = ""


@dataclass(eq=False)
class Visit:
    """A visit as the results use it. Series that are left out are not in it."""

    entry: VisitEntry = field(repr=False)
    series: tuple[str, ...]
    """The cases' names: the anchor's first, and those of derived maps last."""
    earlier: "Visit | None" = field(repr=False)
    base: "Visit | None" = field(repr=False)
    """The patient's baseline, with which this visit is aligned. None for the baseline itself."""
    days: int | None
    """Since the patient's first visit that has a date."""
    later: "Visit | None" = field(default=None, repr=False)

    @property
    def patient(self) -> str:
        return self.entry.patient

    @property
    def label(self) -> str:
        return self.entry.visit

    @property
    def anchor(self) -> str:
        return self.series[0]

    @property
    def baseline(self) -> "Visit":
        return self.base or self

    @property
    def title(self) -> str:
        return self.patient if self.label == self.patient else f"{self.patient}, {self.label}"

    def base_of(self, name: str) -> str:
        """The case that this one depends on; empty if there is none."""
        return self.anchor if name != self.anchor else "" if self.base is None else self.base.anchor

    def source_of(self, name: str) -> str:
        """The series that a derived map was computed from: the nearest before it that has the same grid. Or empty."""
        own, details = self.entry.details[name], self.entry.details
        if not (own.is_map and own.grid) or name == self.anchor:
            return ""
        alike = [other for other in self.series if details[other].grid == own.grid and not details[other].is_map]
        return min(
            alike, key=lambda n: (details[n].number > own.number, abs(details[n].number - own.number)), default=""
        )


def by_patient(entries: Iterable[VisitEntry]) -> dict[str, list[VisitEntry]]:
    patients: dict[str, list[VisitEntry]] = {}
    for entry in entries:
        patients.setdefault(entry.patient, []).append(entry)
    return patients


def _from_format_1(stored: dict[str, Any]) -> VisitEntry:
    details = {name: SeriesEntry(has_own_outline=name in stored["own_outline"]) for name in stored["series"]}
    given = stored.get("given", False)
    entry = VisitEntry(stored["patient"], stored["visit"], stored["anchor"], stored["series"], details, given)
    entry.is_numbered = not given and bool(re.fullmatch(r"visit-\d+", entry.visit))
    entry.anchor_chosen_by = BY_EARLIER_RELEASE
    entry.evidence = dict.fromkeys(("patient", "visit", "order"), BY_EARLIER_RELEASE)
    return entry


def _with_doubts_of_format_1(entries: list[VisitEntry]) -> list[VisitEntry]:
    """Format 1 was written by a release that understood few labels. Its order is kept, but not in silence."""
    for first, second in itertools.pairwise(entries):
        if first.patient == second.patient and is_clearly_before(parse_label(second.visit), parse_label(first.visit)):
            doubt = f"An earlier release put {first.visit} before {second.visit}, which may have been a wrong guess."
            first.guesses["next"] = second.guesses["order"] = doubt
    return entries


def _from_format_2(stored: dict[str, Any]) -> VisitEntry:
    entry = VisitEntry(**stored)
    entry.details = {name: SeriesEntry(**each) for name, each in stored["details"].items()}
    for details in entry.details.values():
        details.trial = details.trial and (details.trial[0], details.trial[1])
    return entry


def read_entries(out: Path) -> list[VisitEntry]:
    path = out / FILE
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] > _FORMAT:
            raise InputError(f"{path}: these visits have format {stored['format']}; update BrainPrep to use them")
        if stored["format"] == 1:
            return _with_doubts_of_format_1(list(map(_from_format_1, stored["visits"])))
        return list(map(_from_format_2, stored["visits"]))
    except (FileNotFoundError, NotADirectoryError):
        return []
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path}: damaged or unreadable; restore it, or remove it and group the study again"
        ) from error


def write_entries(out: Path, entries: Sequence[VisitEntry]) -> None:
    visits = ",\n".join(json.dumps(entry, default=vars) for entry in entries)
    with replacing(out / FILE) as temporary:
        temporary.write_text(f'{{"format": {_FORMAT}, "visits": [\n{visits}\n]}}\n')


def _fitness_as_baseline(entry: VisitEntry) -> tuple[bool, float, bool]:
    details = entry.details[entry.anchor]
    grade = float("inf") if details.trial is None else details.trial[0]
    return not details.is_map, grade, not details.is_distorted


def visits_from(entries: Sequence[VisitEntry]) -> dict[str, Visit]:
    """By the name of each of their series, in the order in which they can be made.

    A patient's baseline is the earliest visit whose anchor has not turned out poor, or else the least poor.
    """
    visits: dict[str, Visit] = {}
    for own in by_patient(entry for entry in entries if entry.anchor).values():
        first_day = min((entry.days for entry in own if entry.days is not None), default=0)
        made: list[Visit] = []
        for entry in own:
            series = sorted(entry.members, key=lambda name: (name != entry.anchor, entry.details[name].is_map))
            days = None if entry.days is None else round(entry.days - first_day)
            made.append(Visit(entry, tuple(series), made[-1] if made else None, None, days))
        for first, second in itertools.pairwise(made):
            first.later = second
        baseline = max(made, key=lambda visit: _fitness_as_baseline(visit.entry))
        visits |= dict.fromkeys(baseline.series, baseline)
        for visit in (visit for visit in made if visit is not baseline):
            visit.base = baseline
            visits |= dict.fromkeys(visit.series, visit)
    return visits


def visits_of(out: Path) -> Mapping[str, Visit]:
    """`visits_from` the study's file. They are shared between callers, and must not be changed."""
    return _read(out)[0]


def entries_by_series(out: Path) -> Mapping[str, VisitEntry]:
    """For every series, also those that are left out. They are shared between callers, and must not be changed."""
    return _read(out)[1]


def _read(out: Path) -> tuple[dict[str, Visit], dict[str, VisitEntry]]:
    stamp = digests.settled_stamp([str(out / FILE)])
    return _read_once(out, stamp) if stamp else _read_once.__wrapped__(out, stamp)


@functools.lru_cache(maxsize=2)
def _read_once(out: Path, stamp: str) -> tuple[dict[str, Visit], dict[str, VisitEntry]]:
    entries = read_entries(out)
    return visits_from(entries), {name: entry for entry in entries for name in entry.series}
