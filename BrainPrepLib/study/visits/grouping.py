"""Putting cases into visits. A case that is in one stays there, unless the user says otherwise."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from BrainPrepLib.formats.tags import Tags
from BrainPrepLib.study.inputs import digests, input_paths
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.inputs.table_labels import ANCHOR, Labels
from BrainPrepLib.study.storage.locks import locked
from BrainPrepLib.study.visits import anchors, roles, visit_index
from BrainPrepLib.study.visits.days import count_days
from BrainPrepLib.study.visits.evidence import note_evidence
from BrainPrepLib.study.visits.labels import Stage, fold, parse_label
from BrainPrepLib.study.visits.links import Records
from BrainPrepLib.study.visits.metadata import HEADER, VisitMetadata, read_metadata
from BrainPrepLib.study.visits.moves import Move, VisitFinder
from BrainPrepLib.study.visits.order import put_in_order
from BrainPrepLib.study.visits.patient_keys import PatientKeys, label_identity
from BrainPrepLib.study.visits.patients import Match, Patients
from BrainPrepLib.study.visits.reused_paths import own_tags
from BrainPrepLib.study.visits.series_info import describe_series, file_stamp
from BrainPrepLib.study.visits.visit_index import BY_USER, SeriesEntry, VisitEntry


def _said(labels: Labels) -> dict[str, str]:
    """What `SeriesEntry.said` keeps of a table's row."""
    place = digests.text_digest(labels.patient, labels.visit, labels.order, labels.date is None)[:12]
    return {"place": place, "kind": labels.kind, "role": labels.role}


class Grouping:
    """A study's visits in memory. `held` are the headers of a host's volumes, by their cases' keys."""

    def __init__(self, out: Path, records: Records, held: Mapping[str, Tags] | None = None) -> None:
        self._out, self._records, self._held = out, records, held or {}
        self.entries, self._keys = visit_index.read_entries(out), PatientKeys.read(out)
        self._has_changed = False
        self.remarks: list[str] = []
        """On where a table's labels were not taken as they stand."""

    def save(self) -> None:
        """Call it with the folder's lock, held since this was made."""
        if self._has_changed:
            self._keys.write(self._out)
            visit_index.write_entries(self._out, self.entries)

    def tags_of(self, case: Case) -> Tags:
        return own_tags(case, self._keys, self._held)

    def _stored_case(self, entry: VisitEntry, name: str) -> Case:
        return input_paths.case_from(name, entry.series[name], self._out)

    def _is_at_hand(self, case: Case) -> bool:
        return case.grid is not None if case.path is None else case.path.exists()

    def _metadata(self, cases: Sequence[Case]) -> dict[str, VisitMetadata]:
        stored = (described.get("absolute", "") for entry in self.entries for described in entry.series.values())
        others = (Path(path) for path in stored if ".nii" in path)
        return read_metadata(cases, self._out, self._held, others) if cases else {}

    def add(self, cases: Sequence[Case], *, by_files: bool) -> None:
        """Place the cases that have labels, and with `by_files` all that are in no visit yet."""
        holders = {name: entry for entry in self.entries for name in entry.series}
        due = [case for case in cases if self._is_due(case, holders.get(case.name), by_files=by_files)]
        self._renew(cases, holders, all_keys=by_files or bool(due))
        if not due:
            return
        moves = self._moves(due, holders)
        for move in (move for move in moves if move.was is not None):
            holders[move.case.name].remove(move.case.name)
        touched = {move.was.patient for move in moves if move.was is not None}
        self.entries = [entry for entry in self.entries if entry.series]
        listed = [(case.labels, holders[case.name]) for case in cases if case.labels and case.name in holders]
        self._find_patients(moves, listed)
        arrivals = self._place(moves, listed)
        touched |= {move.patient for move in moves}
        patients = visit_index.by_patient(self.entries)
        for patient in touched & patients.keys():
            patients[patient] = self._finish(patients[patient], arrivals)
        self.entries = [entry for own in patients.values() for entry in own]
        self._has_changed = True

    def _is_due(self, case: Case, holder: VisitEntry | None, *, by_files: bool) -> bool:
        if holder is None:
            return by_files or case.labels is not None
        details = holder.details[case.name]
        if case.labels is None:
            return bool(details.left_out) and self._was_replaced(case, details)
        if not case.labels.from_table or details.said != _said(case.labels) or self._was_replaced(case, details):
            return True
        date, known = case.labels.date, self._keys.time_of(case.name, label_identity(case.labels.patient))
        return date is not None and known is not None and date.date() != known.date()

    def _was_replaced(self, case: Case, details: SeriesEntry) -> bool:
        """Whether a series was left out for what its file held, and that is another now."""
        is_ours = bool(details.left_out) and details.evidence != BY_USER and details.kind_is_not_for_us
        return is_ours and case.path is not None and case.path.exists() and file_stamp(case) != details.file_stamp

    def _renew(self, cases: Sequence[Case], holders: Mapping[str, VisitEntry], *, all_keys: bool) -> None:
        """Note where scans have moved to, and make the keys that a study of an earlier release lacks."""
        moved = {case.name: case for case in cases if case.stored_as and case.name in holders}
        for name, case in moved.items():
            holders[name].series[name], self._has_changed = input_paths.describe_case(case, self._out), True
        given = {case.name: case for case in cases}
        lacking = (name for name in holders if all_keys and name not in self._keys.series)
        found = {name: given.get(name) or self._stored_case(holders[name], name) for name in lacking}
        renewed = {name: case for name, case in (found | moved).items() if self._is_at_hand(case)}
        for name, metadata in self._metadata(list(renewed.values())).items():
            self._keys.add(name, self._keys.keys_of(metadata))
            self._has_changed = True

    def _moves(self, due: Sequence[Case], holders: Mapping[str, VisitEntry]) -> list[Move]:
        found, moves = self._metadata(due), []
        for case in due:
            labels, metadata, was = case.labels or Labels(), found[case.name], holders.get(case.name)
            if labels.date is not None and not (metadata.when and metadata.when.date() == labels.date.date()):
                metadata = replace(metadata, when=labels.date)
            details = None if was is None else was.details[case.name]
            if details is None or self._was_replaced(case, details):
                details = describe_series(case, metadata.tags)
            said = _said(labels)
            if labels.from_table:
                # What the table has said before must not undo a correction that was made since.
                old, details.said = details.said, said
                kind, role = ("" if old.get(name) == said[name] else said[name] for name in ("kind", "role"))
                labels = replace(labels, kind=kind, role=role)
            keys = self._keys.keys_of(metadata, labels.patient)
            if not self._is_at_hand(case) and case.name in self._keys.series:
                keys = replace(self._keys.series[case.name], label=keys.label)
            moves.append(Move(case, labels, metadata, keys, details, was and replace(was)))
        return moves

    def _find_patients(self, moves: Sequence[Move], listed: Sequence[tuple[Labels, VisitEntry]]) -> None:
        patients = Patients(self.entries, self._keys.series)
        by_label: dict[str, list[Move]] = defaultdict(list)
        were_in: dict[str, set[str]] = defaultdict(set)
        for move in moves:
            by_label[fold(_patient_label(move))].append(move)
        for labels, holder in listed:
            were_in[fold(labels.patient)].add(holder.patient)
        unlabelled = by_label.pop("", [])
        for label, own in by_label.items():
            has_headers, keys = any(move.metadata.evidence == HEADER for move in own), [move.keys for move in own]
            match = patients.by_label(_patient_label(own[0]), keys, were_in[label], has_headers=has_headers)
            if fold(match.patient) != label and not match.guess and match.patient not in were_in[label]:
                self.remarks.append(
                    f"The table's patient {_patient_label(own[0])} is already in the study, as {match.patient}."
                )
            for move in own:
                move.match = match
        for move in (move for own in by_label.values() for move in own):
            patients.note(move.patient, move.keys)
        # Those with the most complete headers go first, since they decide who is who.
        for move in sorted(unlabelled, key=lambda move: not move.keys.birth_date):
            is_staying = move.was is not None and not move.labels.visit
            move.match = (
                Match(move.was.patient) if move.was and is_staying else patients.by_files(move.metadata, move.keys)
            )
            patients.note(move.patient, move.keys)

    def _place(self, moves: Sequence[Move], listed: Sequence[tuple[Labels, VisitEntry]]) -> dict[int, list[Move]]:
        """Put each series into its visit. Gives the moves by the `id` of their visits."""
        finder, arrivals = VisitFinder(self.entries, self._keys, moves, listed), defaultdict[int, list[Move]](list)
        for move in sorted(moves, key=lambda move: not move.labels.visit):
            entry, name = finder.find(move), move.case.name
            entry.series[name], entry.details[name] = input_paths.describe_case(move.case, self._out), move.details
            self._keys.series[name] = move.keys
            roles.apply_kind_and_role(move.details, move.labels)
            arrivals[id(entry)].append(move)
        self.remarks += [
            f"The table numbers the visits of {patient} differently from the study, so they were sorted by their "
            "dates and numbered again. To move a series to a visit that the table lacks, list the study again."
            for patient in sorted(finder.renumbered)
        ]
        return arrivals

    def _finish(self, entries: list[VisitEntry], arrivals: Mapping[int, list[Move]]) -> list[VisitEntry]:
        """For one patient whose series have changed: choose anchors, count days, and put the visits in order."""
        moved = {move.case.name: move for entry in entries for move in arrivals.get(id(entry), [])}
        identities = {
            each: None
            for move in moved.values()
            for each in (*move.metadata.identities, label_identity(move.labels.patient))
        }

        def times_of(entry: VisitEntry) -> list[datetime]:
            def time_of(name: str) -> datetime | None:
                stored = (self._keys.time_of(name, identity) for identity in identities)
                return (moved[name].metadata.when if name in moved else None) or next(filter(None, stored), None)

            return list(filter(None, map(time_of, entry.series)))

        def time_in_files(entry: VisitEntry) -> datetime | None:
            label, case = parse_label(entry.visit), self._stored_case(entry, next(iter(entry.series)))
            return own_tags(case, self._keys).when or (label.date if label else None)

        counted_with, times = {id(entry): entry.patient for entry in entries}, {id(e): times_of(e) for e in entries}
        for entry in entries:
            moves = arrivals.get(id(entry), [])
            if (was := _inherit(entry, moves)) is not None:
                counted_with[id(entry)] = was.patient
            if moves or not entry.anchor:
                anchors.read_missing_details(entry, self._out)
                named = [move for move in moves if move.labels.role == ANCHOR]
                fresh = [move for move in named if move.was and move.was.anchor != move.case.name]
                roles.choose_anchor(entry, [move.case.name for move in fresh or named], self._records)
            note_evidence(entry, moves, times[id(entry)])
        count_days(entries, counted_with, lambda entry: min(times[id(entry)], default=None), time_in_files)
        return put_in_order(entries)


def _patient_label(move: Move) -> str:
    """In a table that has no column for patients, a visit's label such as `A17` stands for its patient too."""
    labels, parsed = move.labels, parse_label(move.labels.visit)
    is_a_code = parsed is None or (parsed.stage is Stage.NUMBER and not parsed.is_clear)
    stands_alone = "patient" not in labels.blank and not move.metadata.names_its_visit and is_a_code
    return labels.patient or (labels.visit if stands_alone else "")


def _inherit(entry: VisitEntry, moves: Sequence[Move]) -> VisitEntry | None:
    """A visit keeps its anchor and its time when it is renamed or confirmed. Gives the visit that it was, if any."""
    earlier = [move.was for move in moves if move.was is not None]
    if not entry.anchor and (led := next((was for was in earlier if was.anchor in entry.series), None)):
        entry.anchor, entry.anchor_chosen_by = led.anchor, led.anchor_chosen_by
    if not earlier or len(moves) < len(entry.series):
        return None
    was = earlier[0]
    entry.days, entry.folder = was.days, was.folder
    if not any(move.labels.patient or move.labels.visit for move in moves):
        entry.given, entry.is_numbered, entry.order = was.given, was.is_numbered, was.order
        entry.evidence, entry.guesses = was.evidence, was.guesses
    return was


def ungroup(out: Path) -> None:
    """The file stays, empty, to say that visits are not wanted here."""
    with locked(out):
        visit_index.read_entries(out)  # which refuses a file of a later format
        visit_index.write_entries(out, [])


def files_name_visits(cases: Sequence[Case], held: Mapping[str, Tags] | None = None, sample: int = 50) -> bool:
    """Whether the first of these say to which visit they belong, by more than their folders."""
    return any(each.names_its_visit for each in read_metadata(cases[:sample], Path.cwd(), held or {}).values())


def claims(out: Path) -> Mapping[str, input_paths.Described]:
    """A series keeps the folder that it was given here, even before it has a result."""
    return {name: entry.series[name] for name, entry in visit_index.entries_by_series(out).items()}
