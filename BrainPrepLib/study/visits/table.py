"""The grouping as a table, which a user can correct and run; and the key that says who its patients are."""

import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.tables import write_table
from BrainPrepLib.formats.tags import Tags
from BrainPrepLib.study.inputs.cases import COMPANIONS, SELECTION, Case
from BrainPrepLib.study.inputs.table_labels import ANCHOR, EVIDENCE, LEFT_OUT, REFORMAT, SERIES
from BrainPrepLib.study.visits import visit_index
from BrainPrepLib.study.visits.anchors import FAULTS, Grade
from BrainPrepLib.study.visits.links import Records
from BrainPrepLib.study.visits.notes import guesses_about, kind_of
from BrainPrepLib.study.visits.visit_index import BY_EARLIER_RELEASE, BY_USER, Visit, VisitEntry

_COLUMNS = ("case", "patient", "visit", "order", "days", "kind", "role", EVIDENCE, "guesses", "file")
_KEY_COLUMNS = ("patient", "visit", "name", "id", "issuer", "birth date", "date", "file")
_TOPICS = {"patient": "patient", "visit": "visit", "order": "order of the visits", "kind": "kind of series"}
_SOURCES = {
    "folders": "taken from the names of the folders",
    "file names": "taken from the names of the files",
    "BIDS names": "taken from the BIDS names of the files",
    "nothing else": "named after the volume, because nothing else is known about it",
    "the name": "taken from the name of the series",
    "the image": "recognised from the image",
    "the labels": "taken from the names of the visits",
    "the order given": "given by a user",
    BY_USER: "given by a user",
    BY_EARLIER_RELEASE: "set by an earlier release of BrainPrep",
}
"""How to say the evidence that `visits.json` stores. Any other, such as "the header", follows "taken from"."""


@dataclass(frozen=True)
class SeriesRow:
    case: Case
    patient: str
    visit: str
    order: int
    days: int | None
    kind: str
    role: str
    evidence: str
    guesses: tuple[str, ...]


def _evidence(sources: Mapping[str, str]) -> Iterator[str]:
    """A sentence for each source, from the sources by topic."""
    for source in dict.fromkeys(filter(None, sources.values())):
        *first, last = (f"the {_TOPICS.get(topic, topic)}" for topic in sources if sources[topic] == source)
        subject = f"{', '.join(first)} and {last} were" if first else f"{last} was"
        yield f"{subject.capitalize()} {_SOURCES.get(source, f'taken from {source}')}."


def _why_this_role(entry: VisitEntry, visit: Visit | None, name: str, *, has_result: bool) -> str:
    details = entry.details[name]
    if details.left_out:
        return details.left_out
    if visit is not None and (source := visit.source_of(name)):
        return f"It takes its alignment and its mask from {source}, which has the same voxel grid."
    if name != entry.anchor:
        return f"It is not the anchor, because it {FAULTS[Grade(details.trial[0])]}." if details.trial else ""
    role = "It is the anchor, with which the visit's other series are aligned."
    if entry.anchor_chosen_by:
        return f"{role} It was chosen by {'a user' if entry.anchor_chosen_by == BY_USER else entry.anchor_chosen_by}."
    if has_result:
        return f"{role} BrainPrep chose it after checking its result."
    return f"{role} BrainPrep chose it from its header, and will try another if its result is poor."


def series_rows(entries: Sequence[VisitEntry], cases: Mapping[str, Case], records: Records) -> Iterator[SeriesRow]:
    """For those of the series that are among `cases`, by name."""
    visits = visit_index.visits_from(entries)
    for own in visit_index.by_patient(entries).values():
        first_day = min((entry.days for entry in own if entry.days is not None), default=0)
        for order, entry in enumerate(own, 1):
            days = None if entry.days is None else round(entry.days - first_day)
            for name in sorted(entry.series.keys() & cases.keys(), key=lambda name: (name != entry.anchor, name)):
                details, record = entry.details[name], records(name)
                kind, told_by = kind_of(details, record)
                evidence = list(_evidence(entry.evidence | {"kind": told_by}))
                evidence.append(_why_this_role(entry, visits.get(name), name, has_result=record is not None))
                yield SeriesRow(
                    cases[name],
                    entry.patient,
                    entry.visit,
                    order,
                    days,
                    kind + REFORMAT if details.is_reformat else kind,
                    LEFT_OUT if details.left_out else ANCHOR if name == entry.anchor else SERIES,
                    " ".join(evidence).strip(),
                    tuple(guesses_about(entry, name)),
                )


def _written(path: Path, folder: str) -> str:
    """Relative to the table if it lies in the table's folder, so that the two can move together."""
    text = str(path)
    return Path(text.removeprefix(folder)).as_posix() if text.startswith(folder) else text


def _selection(case: Case, folder: str) -> str:
    chosen = {
        "series": case.selection.series,
        "image": case.selection.image,
        "folders": [_written(each, folder) for each in case.selection.folders],
        "name": case.name if case.selection.series or case.selection.image else "",
    }
    chosen = {name: value for name, value in chosen.items() if value}
    return json.dumps(chosen, ensure_ascii=False) if chosen else ""


def write_rows(path: Path, rows: Sequence[SeriesRow]) -> None:
    """A table that `run` reads. The cases must have files."""
    folder, cells = os.path.join(os.path.abspath(path.parent), ""), []
    for row in rows:
        assert row.case.path is not None
        files = {role: _written(file, folder) for role, file in {"file": row.case.path, **row.case.companions}.items()}
        further = {"lambda": row.case.lam, SELECTION: _selection(row.case, folder)}
        cells.append({**vars(row), "case": row.case.name, "guesses": " ".join(row.guesses), **files, **further})
    used = [name for name in (*COMPANIONS, "lambda", SELECTION) if any(row.get(name) for row in cells)]
    write_table(path, [*_COLUMNS, *used], cells)


def write_key(path: Path, rows: Sequence[SeriesRow], tags_of: Callable[[Case], Tags], study: Path | None) -> None:
    """A row for each visit, with what its source says. Where that is no longer at hand, the cells are empty."""
    if study is not None and path.resolve().is_relative_to(study.resolve()):
        raise InputError(f"{path}: the key names the patients, so it must not lie in the study's folder")
    cells: dict[tuple[object, ...], dict[str, object]] = {}
    for row in rows:
        tags = tags_of(row.case)
        date = tags.when and tags.when.date().isoformat()
        values = (row.patient, row.visit, tags.patient_name, tags.patient_id, tags.issuer, tags.birth_date, date)
        cells.setdefault(values, dict(zip(_KEY_COLUMNS, (*values, row.case.label), strict=True)))
    write_table(path, _KEY_COLUMNS, cells.values())
