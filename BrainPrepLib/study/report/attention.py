"""The top of the report: the cases that need a look, and the guesses that someone should confirm."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from html import escape

from BrainPrepLib.study.changes.reading_notes import reading_notes
from BrainPrepLib.study.changes.tables import VisitRow
from BrainPrepLib.study.report import pages
from BrainPrepLib.study.report.wording import counted
from BrainPrepLib.study.review.database import ACCEPT, DISPUTED, NEEDS_EDITING, REJECT
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.visits.earlier import Against

_MOST_ROWS = 20
_MOST_STATEMENTS = 10
_Numbered = tuple[int, Item]
"""A case with its row in the table of all cases."""


def _is_settled(item: Item) -> bool:
    """A reader has accepted or rejected it, and nothing has happened to it since."""
    return item.review.rating in (ACCEPT, REJECT) and item.status in ("ok", "check")


def _reasons(item: Item) -> list[str]:
    review, reasons = item.review, list[str](item.problems)
    if item.record is None and not reasons:
        reasons.append("It has not been processed yet.")
    if review.rating == NEEDS_EDITING:
        reasons.append("A reader has rated it as needing editing.")
    elif review.rating == DISPUTED:
        reasons.append("Its readers disagree about its rating.")
    elif review.withdrawn and not review.rating:
        reasons.append("Its rating was withdrawn, so it needs to be rated again.")
    return reasons


def _open_readings(visits: Sequence[VisitRow]) -> dict[str, list[str]]:
    """By case, what is open about the reading of its lesions. A rating of the case does not settle that."""
    found: dict[str, list[str]] = {}
    for against, changes in (each for visit in visits for each in visit.changes.items()):
        notes = [(name, note) for note, names in reading_notes(changes) for name in names]
        read = dict.fromkeys(name for own in changes.finished.values() for name in own.series_read)
        notes += [(name, note) for name in read for note in changes.rejections[name]]
        for name, note in notes:
            if note not in found.setdefault(name, []):
                found[name].append(f"Against the first visit: {note}" if against is Against.BASELINE else note)
    return found


def _table(name: str, cases: Sequence[_Numbered], readings: Mapping[str, list[str]]) -> str:
    rows = []
    for row, item in cases:
        entry, reasons = item.visit_entry, [*_reasons(item), *readings.get(item.case.name, ())]
        visit = "" if entry is None else f"<br>patient {escape(entry.patient)}, visit {escape(entry.visit)}"
        rows.append(
            f"<tr><td>{pages.case_link(row, item.case.name)}{visit}</td>{pages.cell(item.status)}"
            f"<td>{'<br>'.join(map(escape, reasons))}</td>{pages.cell(item.review.rating or 'not rated')}</tr>"
        )
    headings = "<tr><th>Case</th><th>Status</th><th>Reason</th><th>Rating</th></tr>"
    return f'<table id="{name}" class="attention">{headings}{"".join(rows)}</table>'


def _statements(name: str, cases: Sequence[_Numbered], about: Callable[[Item], Iterable[str]]) -> str:
    """A list that gives each sentence once, with the cases that it concerns. Empty if there is none."""
    concerned: dict[str, list[tuple[int, str]]] = {}
    for row, item in cases:
        for sentence in filter(None, about(item)):
            concerned.setdefault(sentence, []).append((row, item.case.name))
    lines = [f"<li>{escape(sentence)} ({pages.case_links(own)})</li>" for sentence, own in concerned.items()]
    shown, further = lines[:_MOST_STATEMENTS], lines[_MOST_STATEMENTS:]
    folded = pages.folded(f"Show {len(further)} more", f"<ul>{''.join(further)}</ul>") if further else ""
    return f'<div id="{name}"><ul>{"".join(shown)}</ul>{folded}</div>' if lines else ""


def section(items: Sequence[Item], visits: Sequence[VisitRow] = ()) -> Iterator[str]:
    """`items` are in the order of the table of all cases, which has the worst first."""
    cases = [(row, item) for row, item in enumerate(items) if not item.left_out]
    readings = _open_readings(visits)
    wanting = [(row, i) for row, i in cases if i.case.name in readings or (_reasons(i) and not _is_settled(i))]
    if wanting:
        yield f"<p><b>{counted(len(wanting), 'case needs', 'cases need')} a look.</b> The worst come first. "
        yield "Click a name to see its pictures.</p>" + _table("needs-a-look", wanting[:_MOST_ROWS], readings)
    else:
        yield "<p>No case has an open flag or problem.</p>"
    if further := wanting[_MOST_ROWS:]:
        yield pages.folded(f"Show {len(further)} more", _table("needs-a-look-too", further, readings))
    if unrated := sum(item.record is not None and not item.review.rating and not _reasons(item) for _, item in cases):
        yield f"<p>{counted(unrated, 'case has', 'cases have')} no flag and no rating yet. "
        yield "The automatic checks can miss a fault, so a case without a flag may still be wrong.</p>"
    if settled := [(row, item) for row, item in cases if item.problems and _is_settled(item)]:
        title = f"{counted(len(settled), 'flagged case has', 'flagged cases have')} already been accepted or rejected."
        yield pages.folded(title, _table("settled", settled, {}))
    if notices := _statements("earlier-fields", cases, lambda item: [item.field_notice]):
        yield f"<h3>Bias corrections made by an earlier release</h3>{notices}"
    if guesses := _statements("guesses", cases, lambda item: item.guesses):
        yield "<h3>Guesses about the grouping</h3><p>BrainPrep had to guess the following when it sorted the series "
        yield f"into patients and visits. Confirm each guess before you compare visits.</p>{guesses}"
    if left_out := [(row, item) for row, item in enumerate(items) if item.left_out]:
        title = counted(
            len(left_out), "series was left out and needs no look.", "series were left out and need no look."
        )
        yield pages.folded(title, _statements("left-out", left_out, lambda item: [item.left_out]))
