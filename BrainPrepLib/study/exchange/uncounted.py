"""What a merge says of a colleague's decisions on changed lesions that do not count in this study."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.study.changes import stored
from BrainPrepLib.study.changes.counts import readers_set_aside
from BrainPrepLib.study.changes.pairing import pairing_of
from BrainPrepLib.study.exchange.history import Rows
from BrainPrepLib.study.report.wording import listed
from BrainPrepLib.study.review import database
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.visits.earlier import Against


def _identities(out: Path, name: str) -> dict[str, Against | None]:
    """Of the comparisons that would count now. Each has what a run must ask for, or None if it is stored already."""
    found: dict[str, Against | None] = {}
    for against in Against:
        with suppress(InputError):
            if comparison := stored.current(out, name, against):
                found[comparison.identity] = None
            else:
                found.setdefault(pairing_of(out, name, against).identity, against)
    return found


def _is_suspended(out: Path, item: Item) -> bool:
    with suppress(InputError):
        return item.record is None or any(stored.is_suspended(out, item.case.name, against) for against in Against)
    return False


def about_uncounted(out: Path, merged: Rows, items: Mapping[str, Item]) -> Iterator[str]:
    """`merged` are the rows that have just been added, and `items` are the study's cases with them."""
    decided: dict[str, set[tuple[str, str]]] = {}
    for name, row in merged:
        if row.field == database.FINDING and name in items and json.loads(row.value).get("decision"):
            decided.setdefault(name, set()).add((row.reviewer, row.result or ""))
    waiting, set_aside, suspended = set[tuple[str, Against]](), set[tuple[str, str]](), set[str]()
    for name, decisions in decided.items():
        possible, readers = _identities(out, name), readers_set_aside(out, items[name])
        for reader, identity in decisions:
            if against := possible.get(identity):
                waiting.add((name, against))
            elif identity not in possible and _is_suspended(out, items[name]):
                suspended.add(name)
            elif identity not in possible and reader in readers:
                set_aside.add((name, reader))
    if waiting:
        yield (
            f"Decisions on {listed(name for name, _ in waiting)} are on a comparison that your study does not have "
            f"yet. They count once you have run {stored.command_to_compare(out, [each for _, each in waiting])}."
        )
    if suspended:
        yield f"Decisions on {listed(suspended)} cannot count until the missing files of your results are back."
    if set_aside:
        yield (
            f"Decisions by {listed(reader for _, reader in set_aside)} on {listed(name for name, _ in set_aside)} are "
            "set aside and do not count, because they compared other brains, masks or visits than your study now has. "
            "If the two scans are the same, their reader can take them over: run with --changes and send a new export, "
            "in which that reader, under the name that the decisions have there, presses “Take over my earlier "
            "decisions”. Then merge it."
        )
