"""Reading a stored comparison, and judging whether it is current. Nothing here needs torch."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from BrainPrepLib.analyses.change.lesions import ChangedLesion, ChangeImages, Frame
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.outputs import OF_A_COMPARISON
from BrainPrepLib.study.changes.pairing import NotComparableError, Pairing, pairing_of
from BrainPrepLib.study.review.ledger import StaleError
from BrainPrepLib.study.storage import comparisons
from BrainPrepLib.study.storage.comparisons import RECORD_FILE, ComparisonRecord, images_of, path_of
from BrainPrepLib.study.storage.records import Record, read_record
from BrainPrepLib.study.visits.earlier import Against

NO_PROOF = "An empty list does not mean that nothing has changed."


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
        raise StaleError(f"The images of the comparison of {self.name} are gone or have changed; compare it again.")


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
                comparisons.remove_files(out / name, against)
            elif found.record != record:
                found.record.write(found.path(RECORD_FILE))
