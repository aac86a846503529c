"""Reading a stored comparison, and judging whether it is current. Nothing here needs torch."""

import shlex
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from BrainPrepLib.analyses.change.lesions import ChangedLesion, ChangeImages, Frame
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.outputs import BRAIN, MASK, OF_A_COMPARISON
from BrainPrepLib.study.changes.pairing import NotComparableError, Pairing, pairing_of
from BrainPrepLib.study.review.ledger import StaleError
from BrainPrepLib.study.storage import bids, comparisons
from BrainPrepLib.study.storage.comparisons import RECORD_FILE, ComparisonRecord, images_of, path_of
from BrainPrepLib.study.storage.records import Record, read_record
from BrainPrepLib.study.visits.earlier import Against
from BrainPrepLib.study.visits.visit_index import visits_of

NO_PROOF = "An empty list does not mean that nothing has changed."
EARLIER = {Against.PREVIOUS: "the visit before", Against.BASELINE: "the patient's first visit"}


def command_to_compare(out: Path, wanted: Collection[Against]) -> str:
    """As it stands in a sentence. It needs no scans, and changes no result."""
    folder = shlex.quote(str(bids.top_folder(out)))
    option = "" if Against.BASELINE not in wanted else " --against " + ("both" if len(set(wanted)) > 1 else "baseline")
    return f"`brainprep run {folder} -o {folder} --changes{option}`"


@dataclass(frozen=True, eq=False)
class Comparison:
    """One that was current when it was read."""

    out: Path
    """The folder that holds the cases' folders."""
    name: str
    against: Against
    stored_as: Against
    """Whose files hold it. Where the baseline is the visit before, those of either will do."""
    record: ComparisonRecord
    """With the earlier series' name and the notes as they are now."""
    visit: str
    earlier_visit: str
    frame: Frame

    @classmethod
    def of(cls, pairing: Pairing, against: Against, stored_as: Against, record: ComparisonRecord) -> "Comparison":
        earlier = pairing.earlier
        record = replace(record, earlier=earlier.name, notes=pairing.notes, similarities=pairing.similarities)
        labels = pairing.visit.label, earlier.visit.label
        return cls(pairing.out, pairing.name, against, stored_as, record, *labels, pairing.frame)

    @property
    def identity(self) -> str:
        return self.record.identity

    @property
    def candidates(self) -> tuple[ChangedLesion, ...]:
        return self.record.candidates

    @property
    def notes(self) -> list[str]:
        return self.record.notes

    def path(self, name: str) -> Path:
        return path_of(self.out / self.name, self.stored_as, name)

    @property
    def has_files(self) -> bool:
        """Whether its images and its table are there, as they were written."""
        return all(self.record.is_as_written(self.path(name), name) for name in self.record.files)

    def is_of(self, record: Record) -> bool:
        """Whether it was made from this result of the later series."""
        return self.record.later == images_of(self.out / self.name, record)

    def is_current(self) -> bool:
        now = current(self.out, self.name, self.against)
        return now is not None and now.identity == self.identity

    def images(self) -> ChangeImages:
        with suppress(InputError):
            difference, labels, earlier, later = (read_volume(self.path(output.file)) for output in OF_A_COMPARISON)
            if self.has_files:  # only now, or they could be replaced while they are read
                patches = Patch.of(difference), Patch.of(labels.with_data(labels.data.astype(np.uint16)))
                return ChangeImages(
                    *patches, *(each.with_data(each.data.astype(np.int16)) for each in (earlier, later))
                )
        raise StaleError(
            f"The images of the comparison of {self.name} with {EARLIER[self.against]} are gone or have changed; "
            f"make them again with {command_to_compare(self.out, [self.against])}."
        )


def _if_current(out: Path, name: str, against: Against, stored_as: Against) -> Comparison | None:
    record, later = comparisons.read(out / name, stored_as), None
    if record is None or (later := read_record(out / name)) is None or record.later != images_of(out / name, later):
        return None
    with suppress(NotComparableError):
        pairing = pairing_of(out, name, against, record.similarities, measure=stored_as is against)
        if pairing.identity == record.identity:
            return Comparison.of(pairing, against, stored_as, record)
    return None


def current(out: Path, name: str, against: Against = Against.PREVIOUS) -> Comparison | None:
    """The stored comparison, if it is of the two results that would be compared now. It may lack its images."""
    order = sorted(Against, key=lambda each: each is not against)
    return next(filter(None, (_if_current(out, name, against, stored_as) for stored_as in order)), None)


def is_outdated(out: Path, name: str) -> bool:
    """Whether the series has a stored comparison that is not current."""
    stored_as = (against for against in Against if path_of(out / name, against, RECORD_FILE).exists())
    with suppress(InputError):
        return any(current(out, name, against) is None for against in stored_as)
    return False


def is_suspended(out: Path, name: str, against: Against) -> bool:
    """Whether the stored comparison cannot be judged for now, because a file of a result that it needs is away."""
    record, visits = comparisons.read(out / name, against), visits_of(out)
    if record is None or name not in visits or record.earlier not in visits:
        return False
    for each in (name, record.earlier):
        if not all((out / each / output.file).exists() for output in (BRAIN, MASK)):
            return True
        visit, series = visits[each], each
        while base := visit.base_of(series):  # the results through which it is aligned with the baseline
            if read_record(out / series) is None:
                return True
            visit, series = visit if base == visit.anchor else visit.baseline, base
        if read_record(out / series) is None:
            return True
    return False


def current_files(out: Path, name: str) -> list[Path]:
    """All that a copy of the study should hold of this series' comparisons."""
    found = filter(None, (_if_current(out, name, against, against) for against in Against))
    return [each.path(file) for each in found for file in (RECORD_FILE, *(comparisons.FILES if each.has_files else ()))]


def renew(out: Path, name: str) -> None:
    """Leave no outdated image, table or note for another program to find. Call it with the study's lock."""
    for against in Against:
        with suppress(OSError, InputError):  # a read-only folder, or a later release's comparison, stays as it is
            if (record := comparisons.read(out / name, against)) is None:
                continue
            if (found := _if_current(out, name, against, against)) is None:
                if not is_suspended(out, name, against):
                    comparisons.remove_files(out / name, against)
            elif found.record != record:
                found.record.write(found.path(RECORD_FILE))
