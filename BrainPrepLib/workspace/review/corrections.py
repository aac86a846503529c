"""The table of a study's grouping while a reader corrects it. Nothing is stored until it is applied."""

import re
from collections.abc import Sequence
from dataclasses import replace

from BrainPrepLib.errors import InputError
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.inputs.table_labels import ANCHOR, KIND_NAMES, ROLES, SERIES, Labels
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.study.visits.table import SeriesRow

TYPED = ("patient", "visit", "order")
CHOICES = {"kind": KIND_NAMES, "role": ROLES}


class GroupingDraft:
    def __init__(self, worklist: Worklist) -> None:
        self.worklist, rows = worklist, worklist.rows()
        self._guessed = {row.patient for row in rows if row.guesses}
        self._stored = sorted(rows, key=lambda row: row.patient not in self._guessed)
        self.rows: list[SeriesRow] = list(self._stored)
        """The patients about whom something is a guess come first."""

    @property
    def has_guesses(self) -> bool:
        return bool(self._guessed)

    def is_changed(self, index: int, column: str) -> bool:
        return bool(getattr(self.rows[index], column) != getattr(self._stored[index], column))

    def _of_visit(self, row: SeriesRow) -> list[int]:
        return [n for n, other in enumerate(self.rows) if (other.patient, other.visit) == (row.patient, row.visit)]

    def edit(self, indices: Sequence[int], column: str, text: str) -> None:
        """Set one column of these rows. An order holds for a whole visit, and a visit has one anchor."""
        text = text.strip()
        if not text:
            raise InputError(f"Give the {column}; it cannot be empty.")
        if column == "order" and not re.fullmatch(r"-?[0-9]+", text):
            raise InputError("The order is a whole number, such as 1 for a patient's first visit.")
        for index in indices:
            row = self.rows[index]
            if column == "order":
                for n in self._of_visit(row):
                    self.rows[n] = replace(self.rows[n], order=int(text))
            elif column == "role":
                for n in (n for n in self._of_visit(row) if text == self.rows[n].role == ANCHOR):
                    self.rows[n] = replace(self.rows[n], role=SERIES)
                self.rows[index] = replace(row, role=text)
            elif column == "kind":
                self.rows[index] = replace(row, kind=text)
            else:
                self._move(index, replace(row, patient=text) if column == "patient" else replace(row, visit=text))

    def _move(self, index: int, moved: SeriesRow) -> None:
        """A series that joins a visit takes its order, and leaves it its anchor."""
        others = [self.rows[n] for n in self._of_visit(moved) if n != index]
        has_anchor = any(other.role == ANCHOR for other in others)
        role = SERIES if has_anchor and moved.role == ANCHOR else moved.role
        self.rows[index] = replace(moved, order=others[0].order if others else moved.order, role=role)

    def labelled_cases(self) -> list[Case]:
        """Those of each patient that was corrected, or about whom a guess is now confirmed."""
        changed = [(row, old) for row, old in zip(self.rows, self._stored, strict=True) if row != old]
        patients = self._guessed | {each.patient for pair in changed for each in pair}
        return [
            replace(row.case, labels=Labels(row.patient, row.visit, row.order, kind=row.kind, role=row.role))
            for row in self.rows
            if row.patient in patients
        ]
