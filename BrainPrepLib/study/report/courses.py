"""Each patient's course: the confirmed lesions and the ventricles' volume, visit by visit."""

import itertools
from collections.abc import Iterator, Sequence
from html import escape

from BrainPrepLib.analyses.change.lesions import KINDS
from BrainPrepLib.study.changes import tables
from BrainPrepLib.study.changes.counts import DISPUTED, FIRST_VISIT, NOT_COMPARED, VisitChanges
from BrainPrepLib.study.changes.stored import NO_PROOF
from BrainPrepLib.study.changes.tables import VisitRow
from BrainPrepLib.study.report.pages import folded, table
from BrainPrepLib.study.visits.earlier import Against

_COLOURS = dict(zip(KINDS, ("#d55e00", "#e69f00", "#0072b2"), strict=True))
_TITLES = {Against.PREVIOUS: "Lesions since the visit before", Against.BASELINE: "Lesions since the first visit"}
_VENTRICLES = "ventricles_ml"
_STEP, _BAR, _FLOOR, _TALLEST = 110, 22, 80, 60  # pixels
_LONGEST_LABEL = 16
_HEADINGS = {
    "visit": "Visit",
    "compared_with": "Compared with",
    "reading": "Reading",
    "readers": "Readers",
    **{f"{kind}_{unit}": f"{kind.title()}{text}" for kind in KINDS for unit, text in (("count", ""), ("mm3", " mm³"))},
}


def _text(x: float, y: float, text: str, colour: str = "#1a1a1a") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="middle" fill="{colour}">{escape(text)}</text>'


def _middle(place: int) -> float:
    return (place + 0.5) * _STEP


def _figure(title: str, rows: Sequence[VisitRow], marks: Sequence[str]) -> str:
    """The visits are evenly spaced, and the vertical axis starts at 0."""
    width, labels = _STEP * len(rows), []
    for place, row in enumerate(rows):
        days = row.cells["days"]
        lines = [row.visit.label[:_LONGEST_LABEL], "" if days is None else f"day {days}"]
        labels += [_text(_middle(place), _FLOOR + 15 + 14 * number, line) for number, line in enumerate(lines)]
    size = f'viewBox="0 0 {width} {_FLOOR + 34}" style="max-width: {width}px"'
    return (
        f'<figure><figcaption>{escape(title)}</figcaption><svg {size} role="img" aria-label="{escape(title)}">'
        f'<path class="box" d="M8 {_FLOOR}H{width - 8}"/>{"".join(marks)}{"".join(labels)}</svg></figure>'
    )


def _lesion_marks(rows: Sequence[VisitRow], against: Against) -> Iterator[str]:
    counts = [{kind: row.changes[against].totals.get(f"{kind}_count") for kind in KINDS} for row in rows]
    most = max(1, *(count or 0 for own in counts for count in own.values()))
    for place, (row, own) in enumerate(zip(rows, counts, strict=True)):
        if None in own.values():
            yield _text(_middle(place), _FLOOR - 8, row.changes[against].status, "#666")
            continue
        for offset, (kind, count) in enumerate(own.items(), -1):
            x, height = _middle(place) + offset * (_BAR + 2), _TALLEST * (count or 0) / most
            box = f'x="{x - _BAR / 2:.0f}" y="{_FLOOR - height:.0f}" width="{_BAR}" height="{height:.0f}"'
            yield f'<rect {box} fill="{_COLOURS[kind]}"><title>{count} {kind}</title></rect>'
            yield _text(x, _FLOOR - height - 4, str(count))


def _volume_marks(rows: Sequence[VisitRow]) -> Iterator[str]:
    volumes = {place: ml for place, row in enumerate(rows) if isinstance(ml := row.cells.get(_VENTRICLES), float)}
    most = max(volumes.values()) or 1
    points = {place: (_middle(place), _FLOOR - _TALLEST * ml / most) for place, ml in volumes.items()}
    line = " ".join(f"{x:.0f},{y:.0f}" for x, y in points.values())
    yield f'<polyline fill="none" stroke="#0072b2" points="{line}"/>'
    for place, (x, y) in points.items():
        cut = " (cut off)" if rows[place].cells.get("volumes_incomplete") else ""
        yield f'<circle cx="{x:.0f}" cy="{y:.0f}" r="4"/>' + _text(x, y - 8, f"{volumes[place]:.1f}{cut}")


def _is_compared(rows: Sequence[VisitRow], against: Against) -> bool:
    return any(row.changes[against].status not in (FIRST_VISIT, NOT_COMPARED) for row in rows)


def _table_rows(cells: dict[str, object], changes: VisitChanges) -> list[list[str]]:
    """One for the visit, or one for each reader if they disagree."""
    by_reader = [cells | own.totals | {"readers": reader} for reader, own in changes.finished.items()]
    shown = by_reader if changes.status == DISPUTED else [cells]
    return [[str(each.get(name, "")) for name in _HEADINGS] for each in shown]


def _course(number: int, rows: Sequence[VisitRow]) -> str:
    figures, figures_as_text = [], []
    uncompared = (row for row in rows if not row.changes[Against.PREVIOUS].comparisons)  # the others' notes say it
    notes = [f"{row.visit.label}: {row.cells['protocol']}" for row in uncompared if row.cells["protocol"]]
    for against in (against for against in tables.asked_for(rows) if _is_compared(rows, against)):
        cells = [row.cells | tables.change_cells(row.changes[against]) for row in rows]
        figures.append(_figure(_TITLES[against], rows, list(_lesion_marks(rows, against))))
        later = zip(cells[1:], rows[1:], strict=True)
        shown = (line for each, row in later for line in _table_rows(each, row.changes[against]))
        listed = table(f"course{number}-{against}", list(_HEADINGS.values()), shown)
        figures_as_text.append(folded(f"{_TITLES[against]}, with their volumes", listed))
        since = ", since the first visit" if against is Against.BASELINE else ""
        for each, column in itertools.product(cells, ("reading_notes", "comparison_notes")):
            if each[column] and f"{each['visit']}: {each[column]}" not in notes:
                notes.append(f"{each['visit']}{since}: {each[column]}")
    if sum(_VENTRICLES in row.cells for row in rows) > 1:
        figures.append(_figure("Ventricles in ml", rows, list(_volume_marks(rows))))
    if not figures:
        return ""
    said = "".join(f"<li>{escape(note)}</li>" for note in dict.fromkeys(notes))
    return (
        f'<h3>{escape(rows[0].visit.patient)}</h3><div style="display: flex; flex-wrap: wrap; gap: 1em 3em">'
        f"{''.join(figures)}</div>{said and f'<ul>{said}</ul>'}{''.join(figures_as_text)}"
    )


def section(rows: Sequence[VisitRow]) -> Iterator[str]:
    asked, patients = tables.asked_for(rows), itertools.groupby(rows, lambda row: row.visit.patient)
    if not (courses := "".join(_course(number, list(own)) for number, (_, own) in enumerate(patients))):
        return
    if any(_is_compared(rows, against) for against in asked):
        legend = (f'<span style="color: {colour}">■</span> {kind}' for kind, colour in _COLOURS.items())
        yield f"<p>The bars count the lesions that a reader has confirmed as {', '.join(legend)}. "
        yield "A visit has bars only if it has been read, and if its readers agree on the counts. "
        yield f"Otherwise each reader's figures stand below the chart. {NO_PROOF}</p>"
    yield f"<p>The visits are evenly spaced, whatever the time between them. {tables.VISITS} has all figures.</p>"
    yield courses
