"""The readers' present decisions, without their history, their dates or any text that nobody has checked."""

import itertools
import json
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from BrainPrepLib.methods.registry import METHODS
from BrainPrepLib.study.exchange.anonymise.changes import anonymous_finding
from BrainPrepLib.study.inputs.digests import text_digest
from BrainPrepLib.study.review import database
from BrainPrepLib.study.review.database import Decision, Review, Reviews
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.review.ledger import NOBODY
from BrainPrepLib.study.storage.integrity import identity_of
from BrainPrepLib.study.storage.records import Record

_EARLIER = "an earlier result"
_LIVE_OPTIONS = {method.live_option.name for method in METHODS.values() if method.live_option}
_Row = tuple[str, object, str, str]
"""A field, its value, the reader and the result."""


@dataclass(frozen=True)
class FreeText:
    """What people have typed, and so only a person can check."""

    readers: list[str]
    comments: list[tuple[str, str, str]]
    """Each with its case and its reader before it."""

    @classmethod
    def of(cls, items: Iterable[Item]) -> "FreeText":
        readers, comments = set[str](), list[tuple[str, str, str]]()
        for item in items:
            review = item.review
            own = [(item.case.name, reader, text) for reader, text in review.comments.items() if text]
            readers.update(review.ratings, review.withdrawn, review.findings, (reader for _, reader, _ in own))
            comments += own
        return cls(sorted(readers), comments)

    @property
    def texts(self) -> set[str]:
        return {*self.readers, *(text for _, _, text in self.comments)}


def _rows(review: Review, record: Record, renewed: Mapping[str, str], confirmed: Collection[str]) -> Iterator[_Row]:
    """Those that give the same state when they are replayed."""
    withdrawn = [(reader, each.value) for reader, each in review.withdrawn.items() if each.value in database.RATINGS]
    yield from ((database.RATING, value, reader, _EARLIER) for reader, value in withdrawn)
    if withdrawn:
        yield database.WITHDRAWN, "that happened before this copy was made", NOBODY, _EARLIER
    for reader, rating in review.ratings.items():
        if rating.value in database.RATINGS and rating.result in renewed:
            yield database.RATING, rating.value, reader, identity_of(record, record.files)
            if reasons := [reason for reason in review.reasons.get(reader, ()) if reason in database.REASONS]:
                yield database.WHY, json.dumps(reasons), reader, ""
    for reader, text in review.comments.items():
        if text and text in confirmed:
            yield database.COMMENT, text, reader, ""
    for reader, decisions in review.findings.items():
        for decision in sorted(decisions.values()):
            if value := anonymous_finding(decision.value, renewed):  # one that is set aside stays so in the copy
                yield database.FINDING, value, reader, renewed.get(decision.result or "", text_digest(decision.result))
    yield from ((name, float(value), NOBODY, "") for name, value in review.chosen.items() if name in _LIVE_OPTIONS)


def write_reviews(
    staging: Path,
    items: Mapping[str, Item],
    records: Mapping[str, Record],
    renewed: Mapping[str, str],
    confirmed: Collection[str],
) -> None:
    """`items` and the copy's `records` are by the anonymous names. No row has a `uid`, so none is ever merged back."""
    numbered = (name for number in itertools.count(1) if (name := f"reader-{number}") not in confirmed)
    readers = {each: each if each in confirmed else next(numbered) for each in FreeText.of(items.values()).readers}
    now = database.now()  # a scan may have been rated on the day it was made
    with Reviews(staging).open(write=True) as transaction:
        for name, item in items.items():
            for what, value, reader, result in _rows(item.review, records[name], renewed, confirmed):
                transaction.repeat(name, Decision(0, what, value, readers.get(reader, NOBODY), now, result, step=0))
            transaction.claim(name, records[name].input | {"digest": records[name].sha256["input"]})
