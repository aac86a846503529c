"""The rules for adding a reader's decisions on changed lesions. Nothing here needs torch."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from BrainPrepLib.analyses.change import clicks
from BrainPrepLib.analyses.change.candidates import Kind
from BrainPrepLib.analyses.change.lesions import KINDS, ChangedLesion, ChangeImages, Verdict
from BrainPrepLib.errors import InputError
from BrainPrepLib.study.changes import stored
from BrainPrepLib.study.changes.readings import Reading, as_added, lesion_row, read_row, reading_of
from BrainPrepLib.study.changes.stored import Comparison
from BrainPrepLib.study.inputs import input_paths
from BrainPrepLib.study.review import database
from BrainPrepLib.study.review.ledger import Ledger, StaleError
from BrainPrepLib.study.storage import comparisons
from BrainPrepLib.study.storage.locks import locked
from BrainPrepLib.study.storage.records import read_record
from BrainPrepLib.study.visits.earlier import Against
from BrainPrepLib.study.visits.visit_index import Visit


@dataclass(frozen=True, eq=False)
class Decisions:
    """One reader's, on the comparison that they see.

    Each method that decides adds all its rows or none, under the study's lock, and gives the reading as it then is. It
    raises `StaleError` if the comparison is no longer current.
    """

    comparison: Comparison
    reader: str

    def reading(self) -> Reading:
        """It takes no lock."""
        with database.Reviews(self.comparison.out).open() as transaction:
            return self._reading(transaction)

    def confirm(self, lesion: ChangedLesion, kind: Kind | None = None) -> Reading:
        """With `kind`, the lesion's kind is corrected too."""
        return self.restore([replace(lesion, verdict=Verdict.CONFIRMED, kind=kind or lesion.kind)])

    def dismiss(self, lesion: ChangedLesion) -> Reading:
        """One that the reader has added leaves the list."""
        return self.restore([replace(lesion, verdict=Verdict.DISMISSED)])

    def take_back(self, lesion: ChangedLesion) -> Reading:
        """A candidate is undecided again, and of the kind that was proposed. An added lesion leaves the list."""
        kind = self.comparison.candidates[lesion.number - 1].kind if lesion.number else lesion.kind
        return self.restore([replace(lesion, verdict=Verdict.UNDECIDED, kind=kind)])

    def restore(self, lesions: Iterable[ChangedLesion]) -> Reading:
        """Store each with the verdict and kind that it has. Given lesions of an earlier `Reading`, this undoes."""
        rows = [self._row(lesion) for lesion in lesions]
        return self._add(lambda reading: rows)

    def mark_read(self, *, is_read: bool = True) -> Reading:
        """The reader has looked through the images. An empty list needs this in order to count as 0."""
        return self._add(lambda reading: [read_row(self.comparison.record, is_read=is_read)])

    def lesion_at(self, images: ChangeImages, point: ArrayLike, reading: Reading) -> ChangedLesion:
        """What a click means: a lesion of `reading` that is there already, or else a new one to `confirm`.

        `point` is in the later scan's RAS mm. Nothing is stored. A click outside the brain raises `InputError`.
        """
        point = np.round(np.asarray(point, float), 1)  # as it is stored, so that it gives the same outline again
        if number := clicks.candidate_at(images, point):
            return reading.lesions[number - 1]
        new, outline = clicks.clicked_lesion(images, point, self.comparison.frame), clicks.outline_at(images, point)
        voxels = outline.whole()
        for added in (lesion for lesion in reading.lesions if not lesion.number):
            index = voxels.grid.voxels_at(np.array([added.world_mm, *added.points]))[0]
            if voxels.data[tuple(index.clip(0, np.array(voxels.grid.shape) - 1).T)].any():
                return added
        return as_added(new)

    def add(self, images: ChangeImages, point: ArrayLike, kind: Kind | None = None) -> Reading:
        """Confirm the `lesion_at` a click."""

        def rows(reading: Reading) -> list[str]:
            lesion = self.lesion_at(images, point, reading)
            return [self._row(replace(lesion, verdict=Verdict.CONFIRMED, kind=kind or lesion.kind))]

        return self._add(rows)

    def take_over(self) -> Reading:
        """Accept all of the reading's `offers`. An added lesion keeps the volume that it had."""
        return self._add(lambda reading: list(map(self._row, reading.offers)))

    def _row(self, lesion: ChangedLesion) -> str:
        if lesion.kind not in KINDS:
            raise InputError(f"a lesion cannot be {lesion.kind!r}; choose from {', '.join(KINDS)}")
        return lesion_row(lesion, self.comparison.record)

    def _reading(self, transaction: database.Transaction) -> Reading:
        return reading_of(transaction.review(self.comparison.name), self.reader, self.comparison.record)

    def _add(self, rows: Callable[[Reading], list[str]]) -> Reading:
        out, name = self.comparison.out, self.comparison.name
        ledger = Ledger(out)
        with locked(out):
            if not self.comparison.is_current() or (record := read_record(out / name)) is None:
                raise StaleError(f"{name} or its earlier series has changed since they were compared; look again.")
            with ledger.reviews.open(write=True) as transaction:
                for row in rows(self._reading(transaction)):
                    transaction.add(name, database.FINDING, row, self.reader, self.comparison.identity)
                transaction.claim(name, ledger.claim(input_paths.case_from(name, record.input, out), record))
                return self._reading(transaction)


def depend_on(out: Path, visit: Visit, name: str) -> bool:
    """Whether any reader's decisions count on a comparison that has this case as its earlier series."""
    reviews, later = database.Reviews(out), visit.later
    while later is not None and reviews.path.exists():
        for other, against in itertools.product(later.series, Against):
            record = comparisons.read(out / other, against)
            if record is not None and record.earlier == name and (found := stored.current(out, other, against)):
                with reviews.open() as transaction:
                    review = transaction.review(other)
                if any(reading_of(review, reader, found.record).is_begun for reader in review.findings):
                    return True
        later = later.later
    return False
