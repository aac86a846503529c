"""Saying what has put series into a visit, and what of that is a guess."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from BrainPrepLib.study.visits.labels import may_name_a_visit
from BrainPrepLib.study.visits.layout import BIDS, doubt_about_one_visit
from BrainPrepLib.study.visits.metadata import HEADER
from BrainPrepLib.study.visits.moves import Move
from BrainPrepLib.study.visits.visit_index import BY_USER, VisitEntry

_LONGEST_VISIT_DAYS, _LONGEST_GIVEN_VISIT_DAYS = 1, 7


def _doubts(move: Move, topic: str) -> list[str]:
    labels, metadata = move.labels, move.metadata
    if topic == "patient":
        doubts = [move.match.guess, "" if labels.patient else metadata.guess]
        is_open = topic in labels.blank or bool(labels.visit and not labels.patient)
    else:
        doubts = [metadata.guess] if labels.patient and not labels.visit and metadata.visit_key else []
        doubts += [metadata.date_guess] if labels.order is None and labels.date is None else []
        is_open = topic in labels.blank
    if is_open and not (metadata.has_patient_id or metadata.evidence == BIDS):
        doubts.append(f"The table gives no {topic} for {move.case.name}, so its {topic} is a guess.")
    return doubts


def _doubts_about_the_whole(entry: VisitEntry, moves: Sequence[Move], times: Sequence[datetime]) -> list[str]:
    doubts = []
    if any(not move.labels.visit and move.metadata.evidence != HEADER and not move.labels.date for move in moves):
        paths = [Path(entry.series[name].get("absolute", name)) for name in entry.members]
        doubts.append(doubt_about_one_visit(paths, is_named=may_name_a_visit(entry.visit)))
    if len({move.labels.order for move in moves} - {None}) > 1:
        doubts.append(
            "The table gives this visit several different numbers in the column 'order'. "
            "The lowest was used, which is a guess."
        )
    is_given = all(move.labels.visit for move in moves)
    if times and (days := (max(times) - min(times)).days) > (
        _LONGEST_GIVEN_VISIT_DAYS if is_given else _LONGEST_VISIT_DAYS
    ):
        doubts.append(f"These series were taken to be one visit. This is a guess: they are dated {days} days apart.")
    return doubts


def note_evidence(entry: VisitEntry, moves: Sequence[Move], times: Sequence[datetime]) -> None:
    """`moves` are the series that have come into the visit, and `times` are those of all its series that have one."""
    moves = [move for move in moves if move.was is None or move.labels.patient or move.labels.visit]
    if not moves:
        return
    entry.given = entry.given or any(move.labels.patient for move in moves)
    entry.is_numbered = entry.is_numbered and all(move.labels.visit != entry.visit or not entry.visit for move in moves)
    entry.order = min((move.labels.order for move in moves if move.labels.order is not None), default=entry.order)
    entry.folder = entry.folder or moves[0].metadata.visit_folder
    for topic in ("patient", "visit"):
        is_given = all(getattr(move.labels, topic) for move in moves)
        entry.evidence[topic] = BY_USER if is_given else entry.evidence.get(topic, moves[0].metadata.evidence)
        doubts = [doubt for move in moves for doubt in _doubts(move, topic)]
        doubts += _doubts_about_the_whole(entry, moves, times) if topic == "visit" else []
        if text := " ".join(dict.fromkeys(filter(None, doubts))):
            entry.guesses[topic] = text
        elif is_given:
            entry.guesses.pop(topic, None)
