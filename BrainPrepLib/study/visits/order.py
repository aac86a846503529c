"""Putting one patient's visits in order, and saying where that order is a guess."""

import itertools
import re
from collections.abc import Sequence

from BrainPrepLib.study.visits.labels import Stage, VisitLabel, is_clearly_before, parse_label
from BrainPrepLib.study.visits.visit_index import VisitEntry

BY_USER, BY_DATES, BY_LABELS = "the order given", "the dates", "the labels"


def _label(entry: VisitEntry) -> VisitLabel | None:
    """A label that we have made up says nothing."""
    return None if entry.is_numbered else parse_label(entry.visit)


def _why_before(first: VisitEntry, second: VisitEntry) -> str:
    """What says that `first` is the earlier. The user's order counts most, then the dates, and the labels last."""
    if first.order is not None and second.order is not None and first.order != second.order:
        return BY_USER if first.order < second.order else ""
    if first.days is not None and second.days is not None and first.days != second.days:
        return BY_DATES if first.days < second.days else ""
    return BY_LABELS if is_clearly_before(_label(first), _label(second)) else ""


def _likely_place(entry: VisitEntry) -> tuple[float, float]:
    label = _label(entry)
    if label is not None:
        return label.stage, label.value
    # Of a date that does not begin with its year, only the year is beyond doubt.
    year = re.search(r"(?<!\d)(19|20)\d\d$", entry.visit)
    return Stage.DATE, int(year[0]) if year else 0


def _sorted(entries: Sequence[VisitEntry]) -> list[VisitEntry]:
    """Those that the best evidence covers are sorted by it. Each of the others is then put where it fits."""
    likely = {id(entry): (*_likely_place(entry), arrival) for arrival, entry in enumerate(entries)}
    by_label = sorted(entries, key=lambda entry: likely[id(entry)])
    by_date = sorted((entry for entry in by_label if entry.days is not None), key=lambda entry: entry.days or 0)
    undated = [entry for entry in by_label if entry.days is None]
    by_order = sorted((entry for entry in by_date + undated if entry.order is not None), key=lambda e: e.order or 0)
    ordered = by_order or by_date or by_label
    placed = set(map(id, ordered))
    for entry in (entry for entry in by_label if id(entry) not in placed):
        low = max((n + 1 for n, other in enumerate(ordered) if _why_before(other, entry)), default=0)
        high = next((n for n in range(low, len(ordered)) if _why_before(entry, ordered[n])), len(ordered))
        ordered.insert(next((n for n in range(low, high) if likely[id(ordered[n])] > likely[id(entry)]), high), entry)
    return ordered


def _doubt(first: VisitEntry, second: VisitEntry, reason: str) -> str:
    """Why it is a guess that these two follow each other. Empty if it is none."""
    apart = None if first.days is None or second.days is None else second.days - first.days
    names = f"{first.visit} and {second.visit}"
    if not reason:
        same_time = ", and they have the same date and time" if apart == 0 else ""
        return f"The order of {names} is a guess: nothing clearly says which came first{same_time}."
    if reason == BY_USER and apart is not None and apart < 0:
        return f"The order that was given for {names} is used, but their dates say the opposite."
    if reason == BY_DATES and is_clearly_before(_label(second), _label(first)):
        return f"The order of {names} is a guess: it follows their dates, but their labels say the opposite."
    if reason == BY_DATES and is_clearly_before(parse_label(second.folder), parse_label(first.folder)):
        return f"The order of {names} is a guess: it follows their dates, but their folders' names say the opposite."
    if reason == BY_DATES and apart is not None and apart < 1 and not (first.given and second.given):
        span = "less than an hour" if apart < 1 / 24 else "less than a day"
        return (
            f"The scans of {names} were taken to be two visits, in that order. This is a guess: they are {span} apart."
        )
    return ""


def _number(entries: Sequence[VisitEntry]) -> None:
    taken, number = {entry.visit for entry in entries if not entry.is_numbered}, 0
    for place, entry in enumerate(entries, 1):
        if entry.is_numbered:
            number = next(n for n in itertools.count(max(place, number + 1)) if f"visit-{n}" not in taken)
            entry.visit = f"visit-{number}"


def put_in_order(entries: Sequence[VisitEntry]) -> list[VisitEntry]:
    """One patient's visits, the earliest first. Their made-up labels, evidence and guesses are renewed."""
    ordered = _sorted(entries)
    _number(ordered)
    for entry in ordered:
        entry.evidence.pop("order", None)
        for topic in ("order", "next"):
            entry.guesses.pop(topic, None)
    for first, second in itertools.pairwise(ordered):
        reason = _why_before(first, second)
        for entry in (first, second) if reason else ():
            entry.evidence.setdefault("order", reason)
        if doubt := _doubt(first, second, reason):
            first.guesses["next"] = second.guesses["order"] = doubt
    return ordered
