"""Taking a colleague's ratings, reasons and comments back from their copy of a study."""

from collections import Counter
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.study.review import database
from BrainPrepLib.study.review.database import Decision, Review
from BrainPrepLib.study.review.worklist import Worklist, is_output, summarise
from BrainPrepLib.study.storage.locks import locked

_SAID = (database.RATING, database.COMMENT, database.WHY)


def _key(name: str, decision: Decision) -> tuple[object, ...]:
    return name, *decision[1:]


def merge(out: Path, other: Path) -> str:
    """Nothing here is replaced, and to merge again adds only what is new. Gives a few sentences on what was done."""
    for folder in (folder for folder in (out, other) if not is_output(folder)):
        raise InputError(f"{folder}: there are no results here; give a study's folder")
    ours, theirs = Worklist(out), Worklist(other)
    by_scan = {item.record.sha256["input"]: item for item in ours.items if item.record}
    matches = {}
    for item in (item for item in theirs.items if item.record):
        namesake, scan = ours.by_name.get(item.case.name), item.record and item.record.sha256["input"]
        matches[item.case.name] = (
            namesake
            if namesake and namesake.record and namesake.record.sha256["input"] == scan
            else by_scan.get(scan or "")
        )
    with theirs.ledger.reviews.open() as transaction:
        history = [
            (name, each) for name, each in transaction.history() if each.field in _SAID and each.result is not None
        ]
    counts: Counter[str] = Counter()
    with locked(ours.out):
        rated = {name: match for name, _ in history if (match := matches.get(name)) is not None}
        now = {name: ours.ledger.state(match.case).on_disk.identity for name, match in rated.items()}
        with ours.ledger.reviews.open(write=True) as transaction:
            here, local = Counter(_key(name, each) for name, each in transaction.history()), transaction.readers()
            incoming = [(name, rated[name].case.name, each) for name, each in history if name in rated]
            renamed: dict[str, str] = {}
            for name, target, each in incoming:
                # Two people may both be "admin". One who has worked here is never taken for the colleague.
                alias = each._replace(reviewer=f"{each.reviewer} ({other.resolve().name})")
                if seen := next((key for key in (_key(target, each), _key(target, alias)) if here[key]), None):
                    here[seen] -= 1
                    continue
                row = alias if each.reviewer in local else each
                renamed |= {each.reviewer: row.reviewer} if row is alias else {}
                transaction.repeat(target, row)
                if row.field == database.RATING and row.value:
                    counts[
                        _settle(transaction, target, row, now[name], theirs.by_name[name].review, each.reviewer)
                    ] += 1
            for match in rated.values():
                transaction.claim(match.case.name, ours.ledger.claim(match.case, match.record))
    summarise(out)
    strangers = len({name for name, _ in history} - rated.keys())
    said = [f"{counts['stands']} new ratings were merged."]
    if counts["other"]:
        said.append(f"{counts['other']} were of other results, and are kept as withdrawn; edited masks are not merged.")
    if strangers:
        said.append(f"{strangers} reviewed cases have no result here, and were left out.")
    return " ".join(
        [
            *said,
            *(f"“{name}” has reviewed here too, so theirs are filed as “{alias}”." for name, alias in renamed.items()),
        ]
    )


def _settle(
    transaction: database.Transaction, name: str, row: Decision, identity: str, theirs: Review, reader: str
) -> str:
    """A merged rating counts only if it was given to the same files as ours, and has not been withdrawn in the copy."""
    if row.result != identity:
        transaction.add(
            name, database.WITHDRAWN, "it was of another result than the one here", row.reviewer, row.result or ""
        )
        return "other"
    if (standing := theirs.ratings.get(reader)) is not None and standing.id == row.id:
        return "stands"
    transaction.add(name, database.RATING, None, row.reviewer, identity)
    return "lapsed"
