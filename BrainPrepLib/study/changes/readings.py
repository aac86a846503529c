"""What one reader has decided about one comparison, replayed from the rows of the reviews.

A row holds the whole lesion. It is matched with a candidate by its place and never by its number, since another machine
may rank two candidates the other way round.
"""

import json
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

from BrainPrepLib.analyses.change.lesions import ChangedLesion, Verdict
from BrainPrepLib.study.review.database import Review
from BrainPrepLib.study.storage.comparisons import ComparisonRecord

_READ = "read"  # the key of the row which says that the reader has looked, whatever the list holds


@dataclass(frozen=True)
class Reading:
    lesions: tuple[ChangedLesion, ...]
    """Every candidate in its order, with the reader's verdict and kind, and then the lesions that they have added."""
    is_marked_read: bool
    offers: tuple[ChangedLesion, ...]
    """What they decided on an outdated comparison of the same two scans, at places where they have not decided since.

    One with a number is that candidate, with the verdict and kind that it had. Any other is a lesion to add again.
    """

    @property
    def confirmed(self) -> list[ChangedLesion]:
        return [lesion for lesion in self.lesions if lesion.verdict is Verdict.CONFIRMED]

    @property
    def undecided(self) -> list[ChangedLesion]:
        return [lesion for lesion in self.lesions if lesion.verdict is Verdict.UNDECIDED]

    @property
    def is_begun(self) -> bool:
        return self.is_marked_read or len(self.undecided) < len(self.lesions)

    @property
    def is_complete(self) -> bool:
        """Only then are its lesions counted. An empty list is not read until the reader says so."""
        return self.is_begun and not self.undecided


def as_added(lesion: ChangedLesion) -> ChangedLesion:
    """With a key that no candidate has."""
    return replace(lesion, number=0, score=None, key=f"added {lesion.key.removeprefix('added ')}")


def lesion_row(lesion: ChangedLesion, record: ComparisonRecord) -> str:
    return json.dumps({**lesion.to_json(), "scans": record.scans}, allow_nan=False)


def read_row(record: ComparisonRecord, *, is_read: bool) -> str:
    return json.dumps({"key": _READ, "decision": _READ if is_read else "", "scans": record.scans})


def has_decided(review: Review, reader: str, scans: str) -> bool:
    """On any comparison of these two scans, current or not."""
    values = (json.loads(decision.value) for decision in review.findings.get(reader, {}).values())
    return any(value["scans"] == scans and value["decision"] for value in values)


def uncounted_scans(review: Review, reader: str, current: Collection[str], finished: str) -> set[str]:
    """The `scans` of the comparisons on which the reader has decided, other than the `current` identities.

    `finished` is the identity of a comparison that they have read to the end, if any. It replaces their work before it.
    """
    decisions = review.findings.get(reader, {})
    since = max((each.id for (identity, _), each in decisions.items() if finished and identity == finished), default=-1)
    later = (each for (identity, _), each in decisions.items() if identity not in current and each.id > since)
    return {value.get("scans", "") for each in later if (value := json.loads(each.value))["decision"]}


def reading_of(review: Review, reader: str, record: ComparisonRecord) -> Reading:
    """`record` is of a current comparison."""
    is_read, by_identity = False, dict[str, list[ChangedLesion]]()
    for (identity, key), decision in sorted(review.findings.get(reader, {}).items(), key=lambda row: -row[1].id):
        value = json.loads(decision.value)
        if key == _READ:
            is_read = is_read or (identity == record.identity and bool(value["decision"]))
        elif identity == record.identity or (value["scans"] == record.scans and value["decision"]):
            by_identity.setdefault(identity, []).append(ChangedLesion.from_json(value))
    own = by_identity.pop(record.identity, [])
    lesions = _applied(own, record.candidates)
    offers = _offers([each for each in own if each.verdict], by_identity.values(), record.candidates)
    return Reading(tuple(lesions), is_read, tuple(offers))


def _same_place(one: ChangedLesion, other: ChangedLesion) -> bool:
    return one.sign * other.sign >= 0 and one.touches(other)


def _matches(decided: Sequence[ChangedLesion], candidates: Sequence[ChangedLesion]) -> dict[int, ChangedLesion]:
    """By the candidates' numbers. Each is matched once, the nearest pairs first."""
    pairs = (
        (one.key != candidate.key, math.dist(one.world_mm, candidate.world_mm), place, candidate.number)
        for place, one in enumerate(decided)
        for candidate in candidates
        if _same_place(one, candidate)
    )
    places: dict[int, int] = {}
    for *_, place, number in sorted(pairs):
        if number not in places and place not in places.values():
            places[number] = place
    return {number: decided[place] for number, place in places.items()}


def _applied(own: Sequence[ChangedLesion], candidates: Sequence[ChangedLesion]) -> list[ChangedLesion]:
    """A confirmed candidate that this machine's list lacks still counts, as if it had been added."""
    matches = _matches([lesion for lesion in own if lesion.number], candidates)
    listed = [
        replace(matches[each.number], number=each.number) if each.number in matches else each for each in candidates
    ]
    further = (
        each
        for each in own
        if each.verdict is Verdict.CONFIRMED and not (each.number and any(_same_place(each, c) for c in candidates))
    )
    return [*listed, *sorted((replace(each, number=0) for each in further), key=lambda each: each.key)]


def _offers(
    own: Sequence[ChangedLesion], outdated: Iterable[list[ChangedLesion]], candidates: Sequence[ChangedLesion]
) -> list[ChangedLesion]:
    """`outdated` has the decisions of each comparison, the latest first. At each place the latest holds."""
    earlier: list[ChangedLesion] = []
    for lesions in outdated:
        matched = _matches(earlier, [replace(each, number=place) for place, each in enumerate(lesions)])
        earlier += [each for place, each in enumerate(lesions) if place not in matched]
    matches, decided = _matches(earlier, candidates), _matches([each for each in own if each.number], candidates)
    offers = [
        replace(candidate, verdict=was.verdict, kind=was.kind)
        for candidate in candidates
        if (was := matches.get(candidate.number)) and candidate.number not in decided
    ]
    further = (each for each in earlier if each.verdict is Verdict.CONFIRMED and each not in matches.values())
    added = [each for each in own if not each.number]
    return offers + [as_added(each) for each in further if not any(_same_place(each, new) for new in added)]
