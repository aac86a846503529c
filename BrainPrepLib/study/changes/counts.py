"""The confirmed lesions of one visit, for each reader, with those that several series show counted once."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from BrainPrepLib.analyses.change.lesions import KINDS, ChangedLesion
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.series_kinds import FLAIR, T2
from BrainPrepLib.study.changes import stored
from BrainPrepLib.study.changes.readings import has_decided, reading_of, uncounted_scans
from BrainPrepLib.study.changes.stored import Comparison
from BrainPrepLib.study.review.database import REJECT
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.storage import comparisons
from BrainPrepLib.study.visits.earlier import Against
from BrainPrepLib.study.visits.visit_index import Visit

FIRST_VISIT, NOT_COMPARED, OUT_OF_DATE = "first visit", "not compared", "out of date"
NOT_READ, PARTLY_READ, READ, DISPUTED = "not read", "partly read", "read", "disputed"


@dataclass
class Confirmed:
    """A lesion as the first series that shows it has it."""

    lesion: ChangedLesion
    comparison: Comparison
    on_anchor: ChangedLesion
    also_on: dict[str, str] = field(default_factory=dict)
    """The kind that it has on each further series."""


@dataclass
class ReadersVisit:
    lesions: list[Confirmed] = field(default_factory=list)
    series_read: list[str] = field(default_factory=list)
    unfinished: list[str] = field(default_factory=list)
    """The series that they have begun and not finished, or on which their work is out of date."""

    @property
    def is_complete(self) -> bool:
        return not self.unfinished

    def add(self, lesion: ChangedLesion, comparison: Comparison, item: Item) -> None:
        link = None if item.record is None else item.record.link
        on_anchor = lesion.moved(np.eye(4) if link is None or link.to_anchor is None else link.to_anchor)
        others = (each for each in self.lesions if each.comparison is not comparison)
        if same := [each for each in others if each.on_anchor.touches(on_anchor)]:
            nearest = min(
                same, key=lambda each: np.linalg.norm(np.subtract(each.on_anchor.world_mm, on_anchor.world_mm))
            )
            nearest.also_on[comparison.name] = lesion.kind
        else:
            self.lesions.append(Confirmed(lesion, comparison, on_anchor))

    @property
    def unmeasured(self) -> list[ChangedLesion]:
        """The added lesions that have no outline, and so have the volume of a small ball."""
        return [each.lesion for each in self.lesions if not each.lesion.is_outlined]

    @property
    def totals(self) -> dict[str, float]:
        volumes = {
            kind: [each.lesion.volume_mm3 for each in self.lesions if each.lesion.kind == kind] for kind in KINDS
        }
        totals: dict[str, float] = {}
        for kind, found in volumes.items():
            totals |= {f"{kind}_count": len(found), f"{kind}_mm3": round(sum(found), 1)}
        return totals


@dataclass
class VisitChanges:
    """What is known of one visit's changes against one earlier visit."""

    comparisons: list[Comparison] = field(default_factory=list)
    outdated: list[str] = field(default_factory=list)
    """The series whose stored comparison no longer counts."""
    suspended: list[str] = field(default_factory=list)
    """Those of them whose comparison may count again when a missing file is back."""
    readers: dict[str, ReadersVisit] = field(default_factory=dict)
    is_first_visit: bool = False
    set_aside: dict[str, list[str]] = field(default_factory=dict)
    """By reader, the series on which they have decisions that do not count, and that they have not read since."""
    rejections: dict[str, list[str]] = field(default_factory=dict)
    """By the later series' name, a sentence for each series of its comparison that a reader has rejected."""

    def notes_on(self, comparison: Comparison) -> list[str]:
        return [*self.rejections[comparison.name], *comparison.notes]

    @property
    def finished(self) -> dict[str, ReadersVisit]:
        return {reader: own for reader, own in self.readers.items() if own.is_complete}

    @property
    def totals(self) -> dict[str, float]:
        """Those on which all readers who have finished agree."""
        first, *others = [own.totals for own in self.finished.values()] or [{}]
        return {name: value for name, value in first.items() if all(other[name] == value for other in others)}

    @property
    def status(self) -> str:
        if self.finished:
            return READ if all(own.totals == self.totals for own in self.finished.values()) else DISPUTED
        if self.comparisons:
            return PARTLY_READ if self.readers else NOT_READ
        return FIRST_VISIT if self.is_first_visit else OUT_OF_DATE if self.outdated else NOT_COMPARED


def visit_changes(out: Path, visit: Visit, items: Mapping[str, Item], against: Against) -> VisitChanges:
    """`items` are the study's, by name. Lesions show best on FLAIR and then on T2, so their volumes are preferred."""
    changes = VisitChanges(is_first_visit=visit.earlier is None)
    series = (items[name] for name in visit.series if name in items)
    for item in sorted(series, key=lambda item: (item.kind != FLAIR, item.kind != T2)):
        with suppress(InputError):  # a later release's comparison counts as none
            if not changes.is_first_visit:
                _add_series(changes, out, item, against)
            for reader in _readers_set_aside(out, item, against):
                changes.set_aside.setdefault(reader, []).append(item.case.name)
    for comparison in changes.comparisons:
        pair = (items[name] for name in (comparison.name, comparison.record.earlier) if name in items)
        changes.rejections[comparison.name] = list(filter(None, map(rejection_note, pair)))
    return changes


def rejection_note(item: Item) -> str:
    """To go with any comparison of this series. It is not stored, because a rating is no part of a comparison."""
    readers = " and ".join(reader for reader, rating in item.review.ratings.items() if rating.value == REJECT)
    return readers and f"The comparison uses {item.case.name}, which was rejected by {readers}."


def readers_set_aside(out: Path, item: Item) -> set[str]:
    """Those who have decisions on this series that do not count, and who have not read it since."""
    with suppress(InputError):
        return {reader for against in Against for reader in _readers_set_aside(out, item, against)}
    return set(item.review.findings)


def _readers_set_aside(out: Path, item: Item, against: Against) -> list[str]:
    """Work on two scans that are no longer compared at all is listed with the visit before."""
    name, review = item.case.name, item.review
    if not review.findings:
        return []
    current = {each: found.record for each in Against if (found := stored.current(out, name, each))}
    records = {each: current.get(each) or comparisons.read(out / name, each) for each in Against}
    scans = {each: record.scans for each, record in records.items() if record}
    readers, own = [], current.get(against)
    for reader in sorted(review.findings):
        finished = own.identity if own and reading_of(review, reader, own).is_complete else ""
        uncounted = uncounted_scans(review, reader, [each.identity for each in current.values()], finished)
        if scans.get(against) in uncounted or (against is Against.PREVIOUS and uncounted - set(scans.values())):
            readers.append(reader)
    return readers


def _add_series(changes: VisitChanges, out: Path, item: Item, against: Against) -> None:
    name = item.case.name
    comparison = stored.current(out, name, against)
    if (record := comparison.record if comparison else comparisons.read(out / name, against)) is None:
        return
    if comparison is None:
        changes.outdated.append(name)
        changes.suspended += [name] if stored.is_suspended(out, name, against) else []
    else:
        changes.comparisons.append(comparison)
    for reader in sorted(item.review.findings):
        reading = comparison and reading_of(item.review, reader, record)
        # Work on an outdated comparison does not count, but the visit's count would be too low without it.
        if not (reading and reading.is_begun) and not has_decided(item.review, reader, record.scans):
            continue
        own = changes.readers.setdefault(reader, ReadersVisit())
        if reading and reading.is_complete:
            own.series_read.append(name)
        else:
            own.unfinished.append(name)
        if comparison and reading:
            for lesion in reading.confirmed:
                own.add(lesion, comparison, item)
