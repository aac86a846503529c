"""The tables for a statistician: a row for each visit, a row for each confirmed lesion, and what their columns mean."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from BrainPrepLib.analyses.change.lesions import KINDS
from BrainPrepLib.formats.series_kinds import T1
from BrainPrepLib.formats.tables import write_table
from BrainPrepLib.methods.core.outputs import TISSUES
from BrainPrepLib.quality.measures import LISTED, listed_values
from BrainPrepLib.study.changes.counts import PARTLY_READ, READ, VisitChanges, visit_changes
from BrainPrepLib.study.changes.reading_notes import reading_notes, volume_notes
from BrainPrepLib.study.changes.rows import LESION_COLUMNS, lesion_cells
from BrainPrepLib.study.changes.stored import EARLIER
from BrainPrepLib.study.review.database import REJECT, visit_rating
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.storage.integrity import CHANGED
from BrainPrepLib.study.storage.records import Record
from BrainPrepLib.study.visits.earlier import Against
from BrainPrepLib.study.visits.notes import protocol_note
from BrainPrepLib.study.visits.visit_index import Visit

VISITS, FINDINGS, COLUMNS = FILES = ("summary_visits.csv", "summary_findings.csv", "summary_columns.csv")
_SUFFIXES = {Against.PREVIOUS: "", Against.BASELINE: "_since_baseline"}

_OF_A_VISIT = {
    "patient": "The patient's label.",
    "visit": "The visit's label. A patient's rows are in the order of time.",
    "days": "The days since the patient's first visit. Blank if either date is unknown.",
    "series": "The kinds of series that the visit has.",
    "rating": "The visit's rating: accept, reject, needs editing or disputed. Blank until all its series are rated.",
    "flags": "The flags and problems of its series, and those of them that a reader rejected or that have no result.",
    "guesses": "What was guessed about its patient, its place in the order, or its series.",
    "protocol": "How the protocol of its series differs from that at the visit before, as far as the headers say.",
}
_OF_TISSUES = {
    "volumes_from": "The case whose tissue volumes these are. It is a T1 if there is one, and never a rejected case.",
    **{
        row.name: f"True if the volumes are {row.warning}." if row.warning else f"{row.title} in ml. {row.meaning}"
        for row in LISTED
        if row.output == TISSUES.role
    },
}
_OF_CHANGES = {
    "compared_with": "The visit that was compared with, when {earlier} was asked for. It is another visit if that one "
    "lacks the contrast.",
    "reading": "How far the comparison with {earlier} has got: first visit, not compared, out of date, not read, "
    "partly read, read, or disputed if readers' figures differ.",
    "readers": "Those who have finished reading the comparison with {earlier}.",
    "set_aside": "Readers who have decisions on this visit that are not counted, because they were made on a "
    "comparison that is now out of date. They may disagree with the counts.",
    "reading_notes": "What the counts leave out: readers' differing figures, and work that is unfinished or set aside. "
    "It also says if a volume includes lesions that were not measured.",
    "series_read": "The cases that they read. Other series of the visit were not searched by a reader.",
    "comparison_notes": "What may have made the comparison with {earlier} unreliable, such as a rejected series.",
}
_BLANK = "Blank, and never 0, unless the visit has been read and its readers agree on this figure."
_TOTALS = {
    f"{kind}_{unit}": text.replace("KIND", kind)
    for kind in KINDS
    for unit, text in (
        ("count", "The number of lesions confirmed as KIND since {earlier}. One that several series show counts once."),
        ("mm3", "The volume that has changed in the KIND lesions since {earlier}, in cubic millimetres."),
    )
}
_OF_A_FINDING = {
    **{name: _OF_A_VISIT[name] for name in ("patient", "visit")},
    "reader": "Who confirmed it. Each reader has rows of their own, so choose one reader before you count.",
    "against": "previous, baseline, or both where those are the same visit. Count previous and baseline apart.",
    "compared_with": "The earlier visit.",
    "reading": "read, or partly read while this reader has not finished the visit.",
    "case": "The series on which it was measured: FLAIR if it was confirmed there, and else T2.",
    "also_on": "The other series on which this reader confirmed it, each with the kind that it has there.",
    **LESION_COLUMNS,
    "volume_is_measured": "False for an added lesion that the difference did not show. It counts as a 4 mm ball.",
    "comparison_notes": "What may have made the comparison unreliable, such as a rejected series.",
}


@dataclass(frozen=True, eq=False)
class VisitRow:
    visit: Visit
    cells: dict[str, object]
    """All but those about changes."""
    changes: Mapping[Against, VisitChanges]


def visit_rows(out: Path, items: Sequence[Item]) -> list[VisitRow]:
    """By patient, and each patient's in the order of time. `items` are all of the study's."""
    by_name = {item.case.name: item for item in items}
    visits = dict.fromkeys(item.visit for item in items if item.visit is not None)
    rows = []
    for first in sorted((visit for visit in visits if visit.earlier not in visits), key=lambda visit: visit.patient):
        visit: Visit | None = first
        while visit is not None and visit in visits:
            series = [by_name[name] for name in visit.series if name in by_name]
            cells = _visit_cells(visit, series, by_name) | {"days": None if first.days is None else visit.days}
            changes = {against: visit_changes(out, visit, by_name, against) for against in Against}
            rows.append(VisitRow(visit, cells | _tissue_cells(series), changes))
            visit = visit.later
    return rows


def _visit_cells(visit: Visit, series: Sequence[Item], by_name: Mapping[str, Item]) -> dict[str, object]:
    def records(name: str) -> Record | None:
        return by_name[name].record if name in by_name else None

    protocols = ((item, item.record and protocol_note(visit, item.case.name, item.record, records)) for item in series)
    return {
        "patient": visit.patient,
        "visit": visit.label,
        "series": "; ".join(item.kind for item in series),
        "rating": visit_rating(item.review.rating for item in series),
        "flags": " ".join(f"{item.case.name}: {said}" for item in series if (said := _problems(item))),
        "guesses": " ".join(dict.fromkeys(guess for item in series for guess in item.guesses)),
        "protocol": " ".join(f"{item.case.name}: {note}" for item, note in protocols if note),
    }


def _problems(item: Item) -> str:
    if item.record is None and not item.problems:
        return "It has no result yet."
    return " ".join([*item.problems, *(["It was rejected."] if item.review.rating == REJECT else [])])


def _tissue_cells(series: Sequence[Item]) -> dict[str, object]:
    usable = (item for item in series if item.review.rating != REJECT and item.scan != CHANGED)
    for item in sorted(usable, key=lambda item: item.kind != T1):
        if volumes := listed_values(item.figures, TISSUES.role):
            rounded = {name: value if isinstance(value, bool) else round(value, 3) for name, value in volumes.items()}
            return {"volumes_from": item.case.name, **rounded}
    return {}


def change_cells(changes: VisitChanges) -> dict[str, object]:
    notes = [note for comparison in changes.comparisons for note in changes.notes_on(comparison)]
    for name in changes.outdated:
        state = "suspended until the missing files of its results are back" if name in changes.suspended else ""
        notes.append(f"The comparison of {name} is {state or 'out of date'}.")
    read = (name for own in changes.finished.values() for name in own.series_read)
    return {
        "compared_with": "; ".join(dict.fromkeys(each.earlier_visit for each in changes.comparisons)),
        "reading": changes.status,
        "readers": "; ".join(changes.finished),
        "set_aside": "; ".join(changes.set_aside),
        "reading_notes": " ".join([*(note for note, _ in reading_notes(changes)), *volume_notes(changes)]),
        "series_read": "; ".join(dict.fromkeys(read)),
        "comparison_notes": " ".join(dict.fromkeys(notes)),
        **changes.totals,
    }


def _baseline_says_more(row: VisitRow) -> bool:
    """It does not where the first visit is also the visit before."""
    previous, baseline = row.changes[Against.PREVIOUS], row.changes[Against.BASELINE]
    is_second = row.visit.earlier is not None and row.visit.earlier.earlier is None
    return bool(
        {each.identity for each in baseline.comparisons} - {each.identity for each in previous.comparisons}
        or set(baseline.outdated) - set(previous.outdated if is_second else ())
        or baseline.set_aside.keys() - previous.set_aside.keys()
    )


def asked_for(rows: Sequence[VisitRow]) -> list[Against]:
    """The visit before, and the baseline too if a comparison with it says anything else about these visits."""
    return list(Against) if any(map(_baseline_says_more, rows)) else [Against.PREVIOUS]


def _visit_columns(rows: Sequence[VisitRow]) -> dict[str, str]:
    """With several readers, each also has columns of their own."""
    columns = _OF_A_VISIT | (_OF_TISSUES if any("volumes_from" in row.cells for row in rows) else {})
    readers = sorted({reader for row in rows for changes in row.changes.values() for reader in changes.finished})
    for against in asked_for(rows):
        texts = {name: text.format(earlier=EARLIER[against]) for name, text in (_OF_CHANGES | _TOTALS).items()}
        suffix = _SUFFIXES[against]
        columns |= {name + suffix: f"{text} {_BLANK}" if name in _TOTALS else text for name, text in texts.items()}
        for reader in readers if len(readers) > 1 else ():
            columns |= {
                f"{name}{suffix} by {reader}": f"{texts[name]} It is {reader}'s own figure." for name in _TOTALS
            }
    return columns


def _visit_row(row: VisitRow) -> dict[str, object]:
    cells = dict(row.cells)
    for against, changes in row.changes.items():
        cells |= {name + _SUFFIXES[against]: value for name, value in change_cells(changes).items()}
        for reader, own in changes.finished.items():
            cells |= {f"{name}{_SUFFIXES[against]} by {reader}": value for name, value in own.totals.items()}
    return cells


def _finding_rows(row: VisitRow) -> Iterator[dict[str, object]]:
    found: dict[tuple[str, str, str], dict[str, object]] = {}
    for against, changes in row.changes.items():
        for reader, own in changes.readers.items():
            for each in own.lesions:
                key = reader, each.comparison.identity, each.lesion.key
                found[key] = {
                    **row.cells,
                    **lesion_cells(each.lesion),
                    "reader": reader,
                    "against": "both" if key in found else str(against),
                    "compared_with": each.comparison.earlier_visit,
                    "reading": READ if own.is_complete else PARTLY_READ,
                    "case": each.comparison.name,
                    "also_on": "; ".join(f"{name} ({kind})" for name, kind in each.also_on.items()),
                    "volume_is_measured": each.lesion.is_outlined,
                    "comparison_notes": " ".join(changes.notes_on(each.comparison)),
                }
    yield from found.values()


def write_tables(folder: Path, rows: Sequence[VisitRow]) -> None:
    columns = {VISITS: _visit_columns(rows), FINDINGS: _OF_A_FINDING}
    write_table(folder / VISITS, list(columns[VISITS]), map(_visit_row, rows))
    write_table(folder / FINDINGS, list(_OF_A_FINDING), (found for row in rows for found in _finding_rows(row)))
    meanings = (
        {"table": table, "column": name, "meaning": text}
        for table, own in columns.items()
        for name, text in own.items()
    )
    write_table(folder / COLUMNS, ("table", "column", "meaning"), meanings)
