"""Which two results a comparison would be of at this moment, its identity, and what must be said with it."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from BrainPrepLib.analyses.change.lesions import Frame
from BrainPrepLib.errors import InputError
from BrainPrepLib.flags import Code
from BrainPrepLib.methods.core.outputs import BRAIN, MASK
from BrainPrepLib.methods.registry import LAMBDA, METHODS
from BrainPrepLib.quality import change
from BrainPrepLib.study.inputs import digests, input_paths
from BrainPrepLib.study.storage import integrity
from BrainPrepLib.study.storage.comparisons import images_of
from BrainPrepLib.study.storage.records import Record
from BrainPrepLib.study.storage.store import read_image
from BrainPrepLib.study.visits.earlier import (
    Against,
    Counterpart,
    Steps,
    counterpart_of,
    steps_to_baseline,
    visits_before,
)
from BrainPrepLib.study.visits.links import Records, records_in
from BrainPrepLib.study.visits.notes import protocol_difference
from BrainPrepLib.study.visits.visit_index import Visit, visits_of

_SIDES_IN_DOUBT = (Code.NO_ORIENTATION, Code.WRONG_ORIENTATION, Code.MIRRORED)
_inspections: dict[Path, tuple[str, integrity.OnDisk]] = {}


class NotComparableError(InputError):
    """The series has nothing to be compared with, or not at this moment. The message is a whole sentence."""


class _NotMeasuredError(Exception):
    """It is no `InputError`, for which a series would be passed over."""


@dataclass(frozen=True, eq=False)
class Pairing:
    out: Path
    name: str
    visit: Visit
    record: Record
    earlier: Counterpart
    similarities: dict[str, float]
    """`ComparisonRecord` describes these, and `scans`."""

    @property
    def identity(self) -> str:
        """Of all that the comparison reads. It has no name, path, time or computed number, so copies agree on it."""
        earlier = self.earlier
        return _identity(self.out, (earlier.name, earlier.record), (self.name, self.record), earlier.steps)

    @property
    def scans(self) -> str:
        return digests.text_digest(self.earlier.record.sha256["input"], self.record.sha256["input"])

    @property
    def frame(self) -> Frame:
        record = self.record
        to_template = None if record.to_template is None else np.array(record.to_template)
        has_sides = not any(flag.code in _SIDES_IN_DOUBT for flag in record.flags)
        return Frame(to_template, "template" not in record.paths, has_sides)

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(filter(None, self._notes())))

    def _notes(self) -> Iterator[str]:
        earlier, details = self.earlier, self.visit.entry.details[self.name]
        visits = [self.visit, *visits_before(self.visit)]
        for visit in (*visits[: visits.index(earlier.visit) + 1], *earlier.passed_over):
            yield from (guess for topic, guess in visit.entry.guesses.items() if topic != "anchor")
        for visit in earlier.passed_over:
            yield f"{earlier.visit.label} is used, because {visit.label} has no usable series of this contrast."
        yield protocol_difference(details, earlier.visit, earlier.name)
        if self.similarities[earlier.record.sha256["input"]] < change.SAME_CONTRAST:
            yield f"It is of the same kind as {earlier.name} but looks different, so expect more false candidates."
        for name, record in ((earlier.name, earlier.record), (self.name, self.record)):
            if LAMBDA.caution_at(record.lam or 1) or any(flag.code == Code.LESION_FADED for flag in record.flags):
                yield f"The bias correction of {name} may have faded a lesion, which can hide or mimic change."
        if details.is_map or details.is_distorted:
            yield "The search for changed lesions is untested on diffusion, functional and derived images."


def _identity(out: Path, earlier: tuple[str, Record], later: tuple[str, Record], steps: tuple[Steps, Steps]) -> str:
    images = (images_of(out / name, record) for name, record in (earlier, later))
    return digests.text_digest("change", *images, steps, later[1].to_template)


def possible_identities(out: Path, name: str, records: Records) -> dict[str, str]:
    """By each aligned series of an earlier visit, the identity that a comparison with it has or would have."""
    visit, record = visits_of(out).get(name), records(name)
    if visit is None or record is None or (ours := steps_to_baseline(visit, name, records)) is None:
        return {}
    return {
        other: _identity(out, (other, result), (name, record), (theirs, ours))
        for earlier in visits_before(visit)
        for other in earlier.series
        if (result := records(other)) and (theirs := steps_to_baseline(earlier, other, records)) is not None
    }


def _inspected(out: Path, name: str, record: Record) -> integrity.OnDisk:
    """A reader's every decision asks this, so the answer is kept while no file is touched."""
    case, folder = input_paths.case_from(name, record.input, out), out / name
    stamp = digests.settled_stamp(integrity.files_of(case, folder, record))
    stamp = stamp and digests.text_digest(stamp, record.files)
    if not stamp or _inspections.get(folder, ("",))[0] != stamp:
        _inspections[folder] = stamp, integrity.inspect(case, folder, record, quickly=True)
    return _inspections[folder][1]


def _check_result(out: Path, name: str, record: Record) -> None:
    on_disk = _inspected(out, name, record)
    if METHODS[record.method].rodent:
        raise NotComparableError("Changes are sought in human scans only.")
    if on_disk.scan == integrity.CHANGED:
        raise NotComparableError(f"The scan of {name} has been replaced; process it again.")
    if lacking := [file for file in (BRAIN.file, MASK.file) if file in on_disk.away]:
        raise NotComparableError(f"The result of {name} lacks {' and '.join(lacking)}; put that back.")
    if set(on_disk.altered) - set(on_disk.away):
        raise NotComparableError(f"The result of {name} was edited outside BrainPrep; open it, so that it is updated.")


def pairing_of(
    out: Path, name: str, against: Against, known: Mapping[str, float] | None = None, *, measure: bool = True
) -> Pairing:
    """Raises `NotComparableError`. No image is read for the similarities that are `known`, nor without `measure`."""
    records, visit = functools.cache(records_in(out)), visits_of(out).get(name)
    if visit is None:
        raise NotComparableError(f"{name} belongs to no visit; group the study into visits first.")
    if visit.earlier is None:
        raise NotComparableError(f"{name} is of its patient's first visit, so there is nothing to compare it with.")
    if (record := records(name)) is None:
        raise NotComparableError(f"{name} has no result; process it first.")
    _check_result(out, name, record)
    if steps_to_baseline(visit, name, records) is None:
        raise NotComparableError(f"{name} is not aligned with its patient's other visits; see its flags.")
    similarities, brain = dict(known or {}), functools.cache(lambda each: read_image(out / each / BRAIN.file)[0].part())

    def similarity(other: Counterpart) -> float:
        if (scan := other.record.sha256["input"]) not in similarities:
            if not measure:
                raise _NotMeasuredError(other.name)
            similarities[scan] = change.similarity(brain(name), brain(other.name).moved(other.to_later))
        return similarities[scan]

    try:
        earlier = counterpart_of(visit, name, against, records, similarity)
    except _NotMeasuredError as error:
        raise NotComparableError(f"The contrast of {name} has yet to be compared with that of {error}.") from None
    if earlier is None:
        raise NotComparableError(f"No earlier visit has an aligned series with the contrast of {name}.")
    _check_result(out, earlier.name, earlier.record)
    return Pairing(out, name, visit, record, earlier, similarities)
