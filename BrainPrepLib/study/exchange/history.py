"""A study's decisions as they travel to another folder, and telling whose they are when they come back.

Neither a name nor a clock can be trusted for that: two colleagues may both be "admin", and a folder may be renamed.
So each row names the one that its reader made before it. Rows that are linked in this way are one reader's, in that
order. Where such a history goes on in two copies, the two branches are two readers.
"""

from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field

from BrainPrepLib.study.inputs.digests import text_digest
from BrainPrepLib.study.review import database
from BrainPrepLib.study.review.database import Decision, Lineage, Review
from BrainPrepLib.study.review.ledger import NOBODY, RUN

Rows = list[tuple[str, Decision]]
"""Oldest first, each with its case's name."""
CONTINUES = ""
"""In place of the row before: this history goes on from the rows that an earlier release has merged."""
_A_READERS_OWN = (
    database.RATING,
    database.COMMENT,
    database.WHY,
    database.FINDING,
    database.REPLACED,
    database.DEFACING,
)
_LAPSED = "that happened in the copy where it was given"


@dataclass
class History:
    """Only a row that has a `uid` can be merged. The others hold in their own folder alone, as a choice of λ does."""

    rows: Rows = field(default_factory=list)
    lineage: Lineage = field(default_factory=dict)


def linked(
    rows: Rows, lineage: Lineage, *, passed_over: Container[int] = (), continued: Mapping[str, str] | None = None
) -> History:
    """A folder's history, with the rows that were made in it added to its lineage, and with no drafts of comments.

    `passed_over` are the ids of rows that are nobody's work in this folder. `continued` gives, by a reader's name here,
    the name under which an earlier release has merged their first rows.
    """
    history, continued = History([], dict(lineage)), continued or {}
    last: dict[str, str | None] = dict.fromkeys(continued, CONTINUES)
    reviews: dict[str, Review] = defaultdict(Review)
    own, gave_reasons = set[str](), set[tuple[str, str]]()
    for name, row in rows:
        review, reader = reviews[name], row.reviewer
        if row.step is None and (row.id in passed_over or not _is_a_readers_own(row)):
            row = row._replace(uid=None)
        elif row.step is None:
            uid = row.uid or text_digest(last.get(reader), name, *row[1:6])[: database.UID_LENGTH]
            history.lineage[uid], last[reader] = (last.get(reader), continued.get(reader, reader)), uid
            row = row._replace(uid=uid)
            own.add(uid)
            if row.field == database.WHY:
                gave_reasons.add((name, reader))
            elif row.field == database.RATING and (name, reader) in gave_reasons and reader not in review.reasons:
                gave_reasons.remove((name, reader))
                history.rows.append((name, row._replace(field=database.WHY, value="[]", uid=f"{uid}/reasons")))
        before = list(review.ratings.values())
        review.add(row)
        history.rows.append((name, row))
        # A withdrawal holds for all ratings of a result. It travels only for those that were given in this folder.
        for rating in before if row.field == database.WITHDRAWN else ():
            if rating.uid in own and rating.reader not in review.ratings:
                lapse = row._replace(field=database.LAPSED, value=_LAPSED, reviewer=rating.reader, step=None)
                history.rows.append((name, lapse._replace(uid=f"{rating.uid}/lapsed")))
    history.rows = _without_drafts(history.rows, reviews)
    return history


def _is_a_readers_own(row: Decision) -> bool:
    return row.field in _A_READERS_OWN and row.result is not None and row.reviewer not in (NOBODY, RUN)


def _without_drafts(rows: Rows, reviews: Mapping[str, Review]) -> Rows:
    """A comment is stored as it is typed, so its earlier rows hold whatever its reader has deleted since."""
    final = {
        (name, row.reviewer): place
        for place, (name, row) in enumerate(rows)
        if row.field == database.COMMENT and reviews[name].comments.get(row.reviewer) == str(row.value or "")
    }
    kept = set(final.values())
    return [each for place, each in enumerate(rows) if each[1].field != database.COMMENT or place in kept]


def authors_and_steps(lineage: Lineage) -> dict[str, tuple[str, int]]:
    """`Decision.author` and `Decision.step` by `uid`. They depend on the rows alone, and not on when those arrived.

    Of the branches of a history, the one with the lowest `uid` keeps what came before the fork.
    """
    following: dict[tuple[str | None, str], list[str]] = defaultdict(list)
    for uid, (previous, login) in sorted(lineage.items()):
        following[previous if previous == CONTINUES or previous in lineage else None, login].append(uid)
    waiting: list[tuple[str, str, int]] = []

    def branch(uids: Sequence[str], author: str | None, step: int) -> None:
        waiting.extend((uid, uid if place or author is None else author, step) for place, uid in enumerate(uids))

    for (previous, _), uids in following.items():
        if not previous:
            branch(uids, previous, 1)
    found = {}
    while waiting:
        uid, author, step = waiting.pop()
        found[uid] = author, step
        branch(following.get((uid, lineage[uid][1]), ()), author, step + 1)
    return found
