"""What a series' result says about its visit: which things were guesses, and how its protocol has changed."""

import re
from dataclasses import replace
from pathlib import Path

from BrainPrepLib.formats import series_kinds as kinds
from BrainPrepLib.quality.contrast import contrast_in_image
from BrainPrepLib.study.storage.records import Record
from BrainPrepLib.study.visits.links import Records, records_in
from BrainPrepLib.study.visits.series_info import BY_IMAGE, BY_NAME
from BrainPrepLib.study.visits.visit_index import SeriesEntry, Visit, VisitEntry, visits_of

_PROTOCOL = {
    "slice_mm": "slices of {now:g} mm instead of {was:g} mm",
    "tesla": "a field strength of {now:g} T instead of {was:g} T",
    "scanner": "the scanner {now} instead of {was}",
    "echo_ms": "an echo time of {now:g} ms instead of {was:g} ms",
    "repetition_ms": "a repetition time of {now:g} ms instead of {was:g} ms",
}
_NOTICEABLE = 0.05
_VISITS_SEARCHED = 10


def guesses_about(entry: VisitEntry, name: str) -> list[str]:
    return list(dict.fromkeys(filter(None, [*entry.guesses.values(), entry.details[name].guess])))


def kind_of(details: SeriesEntry, record: Record | None) -> tuple[str, str]:
    """A series' kind, and what told us. The contrast in a result's image counts for more than a name."""
    is_open = details.kind in (kinds.T1, kinds.T2, kinds.FLAIR, kinds.UNKNOWN) and details.evidence in ("", BY_NAME)
    if is_open and record is not None and not details.is_distorted and (seen := contrast_in_image(record.measures)):
        return seen, BY_IMAGE
    return details.kind, details.evidence


def _differs(now: float | str, was: float | str) -> bool:
    if isinstance(now, str) or isinstance(was, str):
        return str(now).casefold() != str(was).casefold()
    return abs(now - was) > _NOTICEABLE * max(now, was)


def _worded(text: str, now: float | str, was: float | str) -> str:
    """An anonymised copy only numbers its scanners, and the numbers tell a reader nothing."""
    return "a different scanner" if re.fullmatch(r"no\. \d+", str(now)) else text.format(now=now, was=was)


def _protocol_changes(own: SeriesEntry, earlier: SeriesEntry) -> list[str]:
    pairs = ((text, own.protocol.get(key), earlier.protocol.get(key)) for key, text in _PROTOCOL.items())
    return [_worded(text, now, was) for text, now, was in pairs if now and was and _differs(now, was)]


def protocol_difference(own: SeriesEntry, earlier: Visit, other: str) -> str:
    """A sentence on how a series' protocol differs from that of an earlier visit's series. Empty if it does not."""
    listed = ", ".join(_protocol_changes(own, earlier.entry.details[other]))
    return listed and f"The protocol differs from that of {other} at {earlier.label}: this scan has {listed}."


def protocol_note(visit: Visit, name: str, record: Record, records: Records) -> str:
    """Against the most similar series of the same kind, in the latest visit that has one."""
    own, earlier = visit.entry.details[name], visit.earlier
    kind = kind_of(own, record)[0]
    for _ in range(_VISITS_SEARCHED):
        if earlier is None or kind == kinds.UNKNOWN:
            break
        details = earlier.entry.details
        if alike := [other for other in earlier.series if kind_of(details[other], records(other))[0] == kind]:
            changes = {other: len(_protocol_changes(own, details[other])) for other in alike}
            return protocol_difference(own, earlier, min(changes, key=changes.__getitem__))
        earlier = earlier.earlier
    return ""


def visit_notes(visit: Visit | None, name: str, record: Record, records: Records) -> list[str]:
    if visit is None:
        return []
    return [*guesses_about(visit.entry, name), *filter(None, [protocol_note(visit, name, record, records)])]


def with_notes(record: Record, notes: list[str]) -> Record:
    """With these notes on its visit in place of those that it has."""
    own = [note for note in record.notes if note not in record.visit_notes]
    return replace(record, notes=[*notes, *own], visit_notes=notes)


def with_current_notes(out: Path, name: str, record: Record) -> Record:
    return with_notes(record, visit_notes(visits_of(out).get(name), name, record, records_in(out)))
