"""Finding the same series at an earlier visit of the patient."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum, auto
from pathlib import Path

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.series_kinds import UNKNOWN
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.resampler import Resampler
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.outputs import BRAIN, MASK
from BrainPrepLib.quality import change
from BrainPrepLib.study.storage.records import Record
from BrainPrepLib.study.storage.store import read_image, read_mask
from BrainPrepLib.study.visits.links import Records, is_aligned, records_in
from BrainPrepLib.study.visits.notes import kind_of
from BrainPrepLib.study.visits.visit_index import Visit, visits_of

Steps = list[list[list[float]]]
"""Rigid transforms as they are stored, from a series' world to that of the anchor of the patient's baseline."""


class Against(StrEnum):
    """The visit to compare with. If it has no series of the same contrast, the nearest that has one is taken."""

    PREVIOUS = auto()
    BASELINE = auto()
    """The patient's first visit."""

    @classmethod
    def named(cls, name: str) -> "Against":
        if name not in list(cls):
            raise InputError(f"there is no visit {name!r} to compare against; choose from {', '.join(cls)}")
        return cls(name)


@dataclass(frozen=True, eq=False)
class Counterpart:
    """A series of an earlier visit, as it lies to a later series."""

    name: str
    visit: Visit
    record: Record
    steps: tuple[Steps, Steps]
    """Its own, and the later series'."""
    passed_over: tuple[Visit, ...]
    """The visits that would have been preferred, had they a series of this contrast."""

    @property
    def to_later(self) -> Array:
        theirs, ours = (np.linalg.multi_dot([np.eye(4), np.eye(4), *map(np.array, each[::-1])]) for each in self.steps)
        return np.asarray(np.linalg.inv(ours) @ theirs)


@dataclass(frozen=True, eq=False)
class Earlier:
    name: str
    visit: str
    brain: Patch
    mask: Patch
    lam: float | None
    later_visit: str = ""
    order_is_a_guess: bool = False


def steps_to_baseline(visit: Visit, name: str, records: Records) -> Steps | None:
    """None if the chain is broken."""
    if not (base := visit.base_of(name)):
        return []
    record = records(name)
    if record is None or record.link is None or record.link.to_base is None or not is_aligned(visit, name, records):
        return None
    rest = steps_to_baseline(visit if base == visit.anchor else visit.baseline, base, records)
    return None if rest is None else [record.link.to_base, *rest]


def visits_before(visit: Visit) -> list[Visit]:
    """The latest first."""
    found, earlier = [], visit.earlier
    while earlier is not None:
        found.append(earlier)
        earlier = earlier.earlier
    return found


def counterpart_of(
    visit: Visit, name: str, against: Against, records: Records, similarity: Callable[[Counterpart], float]
) -> Counterpart | None:
    """Of the first visit in question that has one, the series with the most similar contrast."""
    if (ours := steps_to_baseline(visit, name, records)) is None:
        return None
    visits, is_map = visits_before(visit)[:: -1 if against is Against.BASELINE else 1], visit.entry.details[name].is_map
    kind = kind_of(visit.entry.details[name], records(name))[0]
    for place, earlier in enumerate(visits):
        found, details = [], earlier.entry.details
        for other in (other for other in earlier.series if details[other].is_map == is_map):
            if (theirs := steps_to_baseline(earlier, other, records)) is None or (record := records(other)) is None:
                continue
            counterpart = Counterpart(other, earlier, record, (theirs, ours), tuple(visits[:place]))
            least = change.SAME_KIND if UNKNOWN != kind == kind_of(details[other], record)[0] else change.SAME_CONTRAST
            with suppress(InputError):
                if (alike := similarity(counterpart)) >= least:
                    found.append((alike, counterpart))
        if found:
            return max(found, key=lambda each: each[0])[1]
    return None


def earlier_of(out: Path, name: str, brain: Patch) -> Earlier | None:
    """The counterpart at the visit before, brought onto the grid of `brain`."""
    if (visit := visits_of(out).get(name)) is None:
        return None
    images: dict[str, Patch] = {}

    def similarity(other: Counterpart) -> float:
        images[other.name] = read_image(out / other.name / BRAIN.file)[0]
        return change.similarity(brain.part(), images[other.name].part().moved(other.to_later))

    if (other := counterpart_of(visit, name, Against.PREVIOUS, records_in(out), similarity)) is None:
        return None
    mask = read_mask(out / other.name / MASK.file)
    carried = change.without_rim(Resampler(brain.grid, other.to_later), images[other.name], mask)
    is_a_guess = any("order" in each.entry.guesses for each in (visit, *other.passed_over))
    return Earlier(other.name, other.visit.label, *carried, other.record.lam, visit.label, is_a_guess)
