"""What a merge says of a colleague's decisions on changed lesions that do not count in this study."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from BrainPrepLib.errors import InputError
from BrainPrepLib.study.changes import stored
from BrainPrepLib.study.changes.counts import readers_set_aside
from BrainPrepLib.study.changes.pairing import pairing_of
from BrainPrepLib.study.exchange.history import Rows
from BrainPrepLib.study.report.wording import listed
from BrainPrepLib.study.review import database
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.visits.earlier import Against

_OTHER_SCANS = "They are on two scans that your study does not compare now; check its visits and their results."


class _Possible(NamedTuple):
    against: Against
    identity: str
    scans: str
    is_stored: bool


def _possible(out: Path, name: str) -> Iterator[_Possible]:
    """The comparisons that would count now."""
    for against in Against:
        with suppress(InputError):
            comparison = stored.current(out, name, against)
            found = comparison.record if comparison else pairing_of(out, name, against)
            yield _Possible(against, found.identity, found.scans, comparison is not None)


def _is_suspended(out: Path, item: Item) -> bool:
    with suppress(InputError):
        return item.record is None or any(stored.is_suspended(out, item.case.name, against) for against in Against)
    return False


def about_uncounted(out: Path, merged: Rows, items: Mapping[str, Item]) -> Iterator[str]:
    """`merged` are the copy's rows as they are stored here, and `items` are the study's cases with them."""
    decided: dict[str, set[tuple[str, str | None, str | None]]] = {}
    for name, row in merged:
        if row.field == database.FINDING and name in items and (said := json.loads(row.value)).get("decision"):
            decided.setdefault(name, set()).add((row.reviewer, row.result, said.get("scans")))
    waiting, suspended = set[tuple[str, Against]](), set[str]()
    set_aside: dict[tuple[str, Against | None], set[str]] = {}
    for name, decisions in decided.items():
        possible, readers = list(_possible(out, name)), readers_set_aside(out, items[name])
        for reader, identity, scans in decisions:
            same = next((each for each in possible if each.scans == scans), None)
            if same and same.identity == identity:
                waiting |= set() if same.is_stored else {(name, same.against)}
            elif _is_suspended(out, items[name]):
                suspended.add(name)
            elif reader in readers:
                set_aside.setdefault((reader, same.against if same else None), set()).add(name)
    if waiting:
        yield (
            f"Decisions on {listed(name for name, _ in waiting)} are on a comparison that your study does not have "
            f"yet. They count once you have run {stored.command_to_compare(out, [each for _, each in waiting])}."
        )
    if suspended:
        yield f"Decisions on {listed(suspended)} cannot count until the missing files of your results are back."
    for reader, against in sorted(set_aside, key=str):
        yield f"Decisions by {reader} on {listed(set_aside[reader, against])} are set aside and do not count."
        yield _OTHER_SCANS if against is None else _take_over(out, reader, against)


def _take_over(out: Path, reader: str, against: Against) -> str:
    return (
        f"They are on a comparison of other brains or masks than yours. Only {reader} can take them over: run "
        f"{stored.command_to_compare(out, [against])}, and send a new export. There, under the name that the decisions "
        f"have in it, they compare with {stored.EARLIER[against]} and press “Take over my earlier decisions”."
    )
