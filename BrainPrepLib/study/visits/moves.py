"""Putting series whose patients are known into those patients' visits."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.inputs.table_labels import Labels
from BrainPrepLib.study.visits.labels import fold
from BrainPrepLib.study.visits.metadata import HEADER, VisitMetadata
from BrainPrepLib.study.visits.patient_keys import PatientKeys, SeriesKeys
from BrainPrepLib.study.visits.patients import Match
from BrainPrepLib.study.visits.visit_index import SeriesEntry, VisitEntry

_NUMBERED = re.compile(r"visit-\d+")


@dataclass
class Move:
    """A series that is to be placed."""

    case: Case
    labels: Labels
    metadata: VisitMetadata
    keys: SeriesKeys
    details: SeriesEntry
    was: VisitEntry | None
    """A copy of its visit so far."""
    match: Match = field(init=False)

    @property
    def patient(self) -> str:
        return self.match.patient

    @property
    def has_made_up_label(self) -> bool:
        """Whether a table calls its visit by a label such as we give to a DICOM study."""
        is_dicom = self.metadata.evidence == HEADER or self.keys.has_header
        return self.labels.from_table and is_dicom and bool(_NUMBERED.fullmatch(self.labels.visit))


class VisitFinder:
    """Finds or makes each move's visit among `entries`. `listed` are a table's rows that are in the study already."""

    def __init__(
        self,
        entries: list[VisitEntry],
        keys: PatientKeys,
        moves: Sequence[Move],
        listed: Sequence[tuple[Labels, VisitEntry]],
    ) -> None:
        self._entries, self._keys = entries, keys
        self._by_label = {(entry.patient, fold(entry.visit)): entry for entry in entries}
        keyed = ((entry, name) for entry in entries for name in entry.series if name in keys.series)
        self._by_key = {(entry.patient, keys.series[name].visit): entry for entry, name in keyed}
        confirmed = {(holder.patient, holder.visit) for labels, holder in listed if labels.visit == holder.visit}
        taken, tables_patients = self._by_label.keys() - confirmed, defaultdict[str, set[str]](set)
        numbered = [move for move in moves if move.has_made_up_label]
        for move in numbered:
            tables_patients[move.patient].add(fold(move.labels.patient))
        self.renumbered = {
            move.patient
            for move in numbered
            if (move.patient, move.labels.visit) in taken or len(tables_patients[move.patient]) > 1
        }
        """The patients whose visits the table numbers otherwise than the study. Every list has a `visit-1`."""
        self._by_tables_label: dict[tuple[str, str], VisitEntry] = {}

    def _new(self, patient: str, label: str) -> VisitEntry:
        self._entries.append(entry := VisitEntry(patient, label, is_numbered=not label))
        self._by_label.setdefault((patient, fold(label)), entry)
        return entry

    def _label_and_key(self, move: Move) -> tuple[str, str]:
        """The label is empty if it must be made up."""
        labels, metadata = move.labels, move.metadata
        if labels.visit:
            return labels.visit, move.keys.visit
        if move.was is not None and not labels.patient:
            return move.was.visit, move.keys.visit
        if (labels.date or labels.order is not None) and not metadata.visit_key:
            return "", self._keys.hashed("visit", labels.patient, str(labels.date or labels.order))
        return metadata.visit if metadata.visit_key else move.patient, move.keys.visit

    def find(self, move: Move) -> VisitEntry:
        patient, (label, key) = move.patient, self._label_and_key(move)
        move.keys = replace(move.keys, visit=key)
        if move.has_made_up_label and patient in self.renumbered:
            move.labels = replace(move.labels, order=None)
            own = fold(move.labels.patient), label
            entry = self._by_tables_label.get(own) or self._by_key.get((patient, key)) or self._new(patient, "")
            self._by_tables_label[own] = entry
        else:
            by_label = self._by_label.get((patient, fold(label))) if label else None
            by_key = None if label and (move.labels.visit or move.was) else self._by_key.get((patient, key))
            entry = by_key or by_label or self._new(patient, label)
        self._by_key.setdefault((patient, key), entry)
        return entry
