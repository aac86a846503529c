"""Putting cases into visits. A case that is in one stays there, unless a table says otherwise."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.study.inputs import input_paths
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.storage.locks import locked
from BrainPrepLib.study.visits import visit_index
from BrainPrepLib.study.visits.anchors import anchor_score
from BrainPrepLib.study.visits.links import Records
from BrainPrepLib.study.visits.metadata import VisitMetadata, in_order_of_time, labelled, read_metadata
from BrainPrepLib.study.visits.visit_index import VisitEntry


def _metadata_of(entry: VisitEntry, out: Path, at_hand: Mapping[str, Case]) -> VisitMetadata:
    if entry.given:
        return labelled(entry.patient, entry.visit)
    if entry.anchor in at_hand and at_hand[entry.anchor].path is None:
        return read_metadata(at_hand[entry.anchor])
    case = input_paths.case_from(entry.anchor, entry.series[entry.anchor], out)
    return (
        read_metadata(case)
        if case.path is not None and case.path.exists()
        else VisitMetadata(f"\0{entry.patient}", entry.visit, entry.patient, entry.visit)
    )


def group(out: Path, cases: Sequence[Case], *, by_files: bool, records: Records) -> None:
    """Call it with the folder's lock."""
    entries = visit_index.read_entries(out)
    holder = {name: entry for entry in entries for name in entry.series}
    for case in (case for case in cases if case.stored_as and case.name in holder):
        holder[case.name].series[case.name] = input_paths.describe_case(case, out)

    def is_due(case: Case) -> bool:
        if not (case.patient or case.visit):
            return by_files and case.name not in holder
        entry, metadata = holder.get(case.name), labelled(case.patient, case.visit)
        return entry is None or (entry.patient, entry.visit) != (metadata.patient, metadata.visit)

    if due := list(filter(is_due, cases)):
        for case in (case for case in due if case.name in holder):
            del holder[case.name].series[case.name]
        entries = [entry for entry in entries if entry.series]
        for entry in (entry for entry in entries if entry.anchor not in entry.series):
            entry.anchor = next(iter(entry.series))
        entries = _with_cases(out, entries, due, records, {case.name: case for case in cases})
    if entries and (due or any(case.stored_as for case in cases)):
        visit_index.write_entries(out, entries)


def _with_cases(
    out: Path, entries: list[VisitEntry], due: Sequence[Case], records: Records, at_hand: Mapping[str, Case]
) -> list[VisitEntry]:
    known = [(_metadata_of(entry, out, at_hand), entry) for entry in entries]
    by_key = {(metadata.patient_key, metadata.visit_key): entry for metadata, entry in known}
    patients = {metadata.patient_key: entry.patient for metadata, entry in known}
    labels, added = {entry.patient for entry in entries}, dict[int, tuple[VisitEntry, list[Case]]]()
    for case in due:
        metadata, given = read_metadata(case), bool(case.patient or case.visit)
        if metadata.patient_key not in patients:
            numbered = (
                (f"{metadata.patient}-{n}" for n in itertools.count(2))
                if metadata.patient
                else (f"patient-{n}" for n in itertools.count(len(labels) + 1))
            )
            patients[metadata.patient_key] = (
                metadata.patient
                if given
                else next(n for n in itertools.chain([metadata.patient], numbered) if n and n not in labels)
            )
            labels.add(patients[metadata.patient_key])
        if (key := (metadata.patient_key, metadata.visit_key)) not in by_key:
            by_key[key] = VisitEntry(patients[metadata.patient_key], metadata.visit, "", {}, [], given)
            known.append((metadata, by_key[key]))
        added.setdefault(id(by_key[key]), (by_key[key], []))[1].append(case)
    for entry, cases in added.values():
        _add(out, entry, cases, records)
    return _ordered(known)


def _add(out: Path, entry: VisitEntry, cases: Sequence[Case], records: Records) -> None:
    """An anchor that has a result stays. Else an edited series is preferred, so that its edit reaches the others."""
    settled = bool(entry.anchor) and records(entry.anchor) is not None and entry.anchor not in entry.own_outline
    rivals = [
        *cases,
        *(
            [input_paths.case_from(entry.anchor, entry.series[entry.anchor], out)]
            if entry.anchor and not settled
            else []
        ),
    ]
    entry.series |= {case.name: input_paths.describe_case(case, out) for case in cases}
    scores = {case.name: anchor_score(case) for case in rivals if case.path is not None or case.grid is not None}
    entry.own_outline = sorted({*entry.own_outline, *(name for name, score in scores.items() if not score.structural)})
    if not settled:
        entry.anchor = max(
            scores,
            key=lambda name: (
                scores[name].structural,
                bool((record := records(name)) and record.edited),
                scores[name].merit,
            ),
            default=cases[0].name,
        )


def _ordered(known: Sequence[tuple[VisitMetadata, VisitEntry]]) -> list[VisitEntry]:
    patients: dict[str, list[tuple[VisitMetadata, VisitEntry]]] = {}
    for metadata, entry in known:
        patients.setdefault(entry.patient, []).append((metadata, entry))
    entries = []
    for visits in patients.values():
        for number, place in enumerate(in_order_of_time([metadata for metadata, _ in visits]), 1):
            metadata, entry = visits[place]
            entry.visit = metadata.visit or f"visit-{number}"
            entries.append(entry)
    return entries


def ungroup(out: Path) -> None:
    """The file stays, empty, to say that visits are not wanted here."""
    with locked(out):
        visit_index.read_entries(out)  # which refuses a file of a later format
        visit_index.write_entries(out, [])


def choose_anchor(out: Path, name: str) -> None:
    with locked(out):
        entries = visit_index.read_entries(out)
        entry = next((entry for entry in entries if name in entry.series), None)
        if entry is None:
            raise InputError(f"{name} is in no visit, so it cannot be an anchor")
        entry.anchor = name
        visit_index.write_entries(out, entries)


def drop_deleted_anchors(
    out: Path, is_deleted: Callable[[str], bool], at_hand: Mapping[str, Case], records: Records
) -> list[str]:
    """Take out each deleted anchor that a scan `at_hand` depends on, and choose another. Gives their names.

    Where nothing that depends on it is at hand either, the scans have probably moved, so the visit stays as it is.
    """
    with locked(out):
        entries, dropped = visit_index.read_entries(out), list[str]()
        patients: dict[str, list[VisitEntry]] = {}
        for entry in entries:
            patients.setdefault(entry.patient, []).append(entry)
        for visits in patients.values():
            for entry in visits:
                is_first = not any(earlier.series for earlier in visits[: visits.index(entry)])
                dependents = (name for each in (visits if is_first else [entry]) for name in each.series)
                if not is_deleted(entry.anchor) or not any(name in at_hand for name in dependents):
                    continue
                dropped += filter(is_deleted, entry.series)
                entry.series = {name: place for name, place in entry.series.items() if not is_deleted(name)}
                entry.own_outline = [name for name in entry.own_outline if name in entry.series]
                entry.anchor = ""
                if cases := [at_hand[name] for name in entry.series if name in at_hand]:
                    _add(out, entry, cases, records)
                entry.anchor = entry.anchor or next(iter(entry.series), "")
        if dropped:
            visit_index.write_entries(out, [entry for entry in entries if entry.series])
    return dropped


def files_name_visits(cases: Sequence[Case], sample: int = 50) -> bool:
    """Whether the first of these say to which visit they belong, by more than their folders."""
    return any(not read_metadata(case).by_folder for case in cases[:sample])


def claims(out: Path) -> Mapping[str, input_paths.Described]:
    """A series keeps the folder that it was given here, even before it has a result."""
    return {name: described for entry in visit_index.read_entries(out) for name, described in entry.series.items()}
