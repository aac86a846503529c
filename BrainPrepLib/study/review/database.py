"""What readers decided, in SQLite. Each decision is a row that is added and never changed, so none can be lost.

This module stores and replays the rows. `ledger` holds the rules for when one may be added.
"""

import json
import sqlite3
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from BrainPrepLib.errors import BrainPrepError, InputError

FORMAT = 3
FILE = "reviews.sqlite"
ACCEPT, REJECT, NEEDS_EDITING = RATINGS = ("accept", "reject", "needs editing")
DISPUTED = "disputed"
REASONS = ("brain cut off", "skull or scalp kept", "poor correction", "lesion faded", "misaligned", "poor scan")
FACE_GONE, FACE_LEFT = "face gone", "face left"
RATING, COMMENT, WHY, WITHDRAWN, SEALED, REPLACED = "rating", "comment", "reasons", "withdrawn", "sealed", "replaced"
FINDING, OUTDATED, LAPSED, OFFER, VERDICT = "finding", "outdated", "lapsed", "offer", "verdict"
DEFACING = "defacing"
"""The fields of a decision. Any other field is a live option, by its name."""
UID_LENGTH = 32
Lineage = dict[str, tuple[str | None, str]]
"""By the `uid` of a row that was made in another folder: that of its reader's row before, and the name they used."""

# What takes a file from each format to the next.
_UPGRADES = (
    (
        "CREATE TABLE IF NOT EXISTS cases (name TEXT PRIMARY KEY, input TEXT NOT NULL)",
        "CREATE TABLE IF NOT EXISTS decisions (id INTEGER PRIMARY KEY, name TEXT NOT NULL, field TEXT NOT NULL,"
        " value, reviewer TEXT NOT NULL, time TEXT NOT NULL)",
        "CREATE INDEX IF NOT EXISTS decisions_by_case ON decisions (name)",
        "CREATE TABLE IF NOT EXISTS places (reviewer TEXT PRIMARY KEY, name TEXT NOT NULL, time TEXT NOT NULL)",
    ),
    (
        "ALTER TABLE decisions ADD COLUMN result TEXT",
        "CREATE TABLE checks (name TEXT PRIMARY KEY, stamp TEXT NOT NULL, found TEXT NOT NULL)",
    ),
    (
        "ALTER TABLE decisions ADD COLUMN uid TEXT",
        "ALTER TABLE decisions ADD COLUMN author TEXT",
        "ALTER TABLE decisions ADD COLUMN step INTEGER",
        "CREATE INDEX decisions_by_reader ON decisions (reviewer, author)",
        "CREATE TABLE lineage (uid TEXT PRIMARY KEY, previous TEXT, login TEXT NOT NULL)",
    ),
)


class Decision(NamedTuple):
    id: int
    field: str
    value: Any
    reviewer: str
    time: str
    result: str | None
    """The identity of the result that it is about; None in a row of format 1."""
    uid: str | None = None
    """The same in every copy of the study. A row that was derived from another has that one's, and an ending."""
    author: str | None = None
    """Of a merged row: tells readers of the same name apart. Empty if it belongs to this folder's reader of that name.

    It follows from the `Lineage`, and is the only part of a row that a later merge may correct.
    """
    step: int | None = None
    """Its place in its reader's own history. None if it was made in this folder."""

    @property
    def origin(self) -> str | None:
        """The `uid` under which the `Lineage` has it."""
        return self.uid and self.uid[:UID_LENGTH]


@dataclass(frozen=True)
class Rating:
    value: str
    reader: str
    time: str
    result: str | None
    id: int
    withdrawn_because: str = ""
    uid: str | None = None
    is_merged: bool = False


@dataclass
class Review:
    """The current state of one case's review. Every public field but `chosen` is keyed by reader."""

    ratings: dict[str, Rating] = field(default_factory=dict)
    withdrawn: dict[str, Rating] = field(default_factory=dict)
    """Ratings that lapsed, until their reader rates again."""
    comments: dict[str, str] = field(default_factory=dict)
    reasons: dict[str, tuple[str, ...]] = field(default_factory=dict)
    suspended: dict[str, Rating] = field(default_factory=dict)
    """Ratings whose files are away. They count again when those are back."""
    findings: dict[str, dict[tuple[str, str], Decision]] = field(default_factory=dict)
    """The last decision on each changed lesion, by the identity of the comparison and the `key` in its JSON value."""
    defacing: dict[str, dict[str, str]] = field(default_factory=dict)
    """`FACE_GONE` or `FACE_LEFT`, by the digest of the defaced file that was looked at."""
    chosen: dict[str, float] = field(default_factory=dict)
    """The live option as a reader last left it, which the files may not have yet."""
    _decided: set[tuple[str, str, str]] = field(default_factory=set, compare=False)
    """The findings that have a decision which was made since the case's brain or mask last changed."""
    _merged: set[str] = field(default_factory=set, compare=False)
    _comment_steps: dict[str, int] = field(default_factory=dict, compare=False)

    @property
    def rating(self) -> str:
        """The rating that all its readers gave, or "disputed" if they differ."""
        values = {rating.value for rating in self.ratings.values()}
        return DISPUTED if len(values) > 1 else next(iter(values), "")

    def rating_by(self, reader: str) -> str:
        return self.ratings[reader].value if reader in self.ratings else ""

    def verdicts_on_defacing(self, digest: str) -> dict[str, str]:
        """What each reader has said of the defaced file with this digest."""
        return {reader: said[digest] for reader, said in sorted(self.defacing.items()) if digest in said}

    def refusals_of_defacing(self, digest: str) -> list[str]:
        """The readers whose `FACE_LEFT` holds the scan back. `digest` is of its present defaced file, if it has one.

        What they saw in another file stands until this one has a verdict.
        """
        if present := self.verdicts_on_defacing(digest):
            return [reader for reader, verdict in present.items() if verdict == FACE_LEFT]
        return sorted(reader for reader, said in self.defacing.items() if FACE_LEFT in said.values())

    def reasons_given(self) -> list[str]:
        """One for each time that a reader gave it, with a rating other than accept that still stands."""
        readers = (reader for reader, rating in self.ratings.items() if rating.value != ACCEPT)
        return [reason for reader in readers for reason in self.reasons.get(reader, ())]

    @property
    def protects(self) -> bool:
        """Whether a run must leave the result alone: someone wants it kept, or has tuned it."""
        return self.wants_it_kept or bool(self.chosen and not (self.ratings or self.suspended))

    @property
    def wants_it_kept(self) -> bool:
        return bool(self._decided) or any(each.value != REJECT for each in (self.ratings | self.suspended).values())

    def suspend(self, identity: str) -> None:
        """Set aside the ratings of any other result than this."""
        self.suspended = {who: rating for who, rating in self.ratings.items() if rating.result != identity}
        self.ratings = {who: rating for who, rating in self.ratings.items() if who not in self.suspended}

    def add(self, decision: Decision) -> None:
        number, name, value, reader, time, result, uid, author, _ = decision
        if author:
            self._merged.add(reader)
        if result is None:  # in format 1 a case had one rating and one comment, whoever gave them
            {RATING: self.ratings, COMMENT: self.comments}.get(name, {}).clear()  # type: ignore[attr-defined]
        if name == RATING:
            self.ratings.pop(reader, None)
            self.withdrawn.pop(reader, None)
            if value:
                self.ratings[reader] = Rating(value, reader, time, result, number, "", uid, author is not None)
        elif name == COMMENT:
            self._add_comment(decision)
        elif name == WHY:
            self.reasons[reader] = tuple(json.loads(value))
        elif name == FINDING:
            self._add_finding(decision)
        elif name == DEFACING:
            self.defacing.setdefault(reader, {})[result or ""] = value
        elif name == SEALED:
            self.ratings = {who: replace(r, result=r.result or result) for who, r in self.ratings.items()}
        elif name == WITHDRAWN:
            for who in [who for who, rating in self.ratings.items() if (rating.result or "") == result]:
                self.withdrawn[who] = replace(self.ratings.pop(who), withdrawn_because=value)
                if not self.withdrawn[who].is_merged:  # a merged reader's own rows say when their reasons end
                    self.reasons.pop(who, None)
        elif name == LAPSED:
            self._add_lapse(decision)
        elif name == OUTDATED:
            self._decided.clear()
        elif value is None:
            self.chosen.pop(name, None)
        elif name not in (REPLACED, OFFER, VERDICT):
            self.chosen[name] = value

    def _add_comment(self, decision: Decision) -> None:
        """A copy brings only its last comment, so an older one may arrive after a newer."""
        if decision.author is not None and decision.step is not None:
            if decision.step < self._comment_steps.get(decision.reviewer, 0):
                return
            self._comment_steps[decision.reviewer] = decision.step
        self.comments[decision.reviewer] = str(decision.value or "")

    def _add_finding(self, decision: Decision) -> None:
        said = json.loads(decision.value)
        key = decision.result or "", said["key"]
        self.findings.setdefault(decision.reviewer, {})[key] = decision
        (self._decided.add if said.get("decision") else self._decided.discard)((decision.reviewer, *key))

    def _add_lapse(self, decision: Decision) -> None:
        """One merged rating was withdrawn in the copy where it was given."""
        reader = decision.reviewer
        rating = (self.withdrawn | self.ratings).get(reader)
        if rating is not None and rating.uid == decision.origin and (reader in self.ratings or rating.is_merged):
            self.ratings.pop(reader, None)
            self.withdrawn[reader] = replace(rating, withdrawn_because=decision.value)

    def sort_readers(self) -> None:
        """Put merged readers last and by name, so that no table shows in which order their copies were merged."""
        for reader in sorted(self._merged):
            for said in (self.ratings, self.suspended, self.withdrawn, self.comments, self.reasons, self.findings):
                _move_to_end(said, reader)


def _move_to_end(said: dict[str, Any], reader: str) -> None:
    if reader in said:
        said[reader] = said.pop(reader)


def visit_rating(values: Iterable[str]) -> str:
    """From those of its series. A series that was rejected by itself does not count against the others."""
    given = set(values)
    standing = given - {REJECT} or given
    return "" if "" in given or not given else DISPUTED if len(standing) > 1 else standing.pop()


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


class Transaction:
    def __init__(self, database: sqlite3.Connection, version: int) -> None:
        self._database, self._version = database, version
        self._names: dict[tuple[str, str], str] = {}

    def _rows(self, sql: str, *values: object, since: int = 1) -> list[Any]:
        return self._database.execute(sql, values).fetchall() if self._version >= since else []

    def history(self, name: str | None = None) -> list[tuple[str, Decision]]:
        """Every decision, oldest first, with its case's name; or those of one case."""
        later = {1: "NULL", 2: "result"}.get(self._version, "result, uid, author, step")
        which, values = ("", []) if name is None else ("WHERE name = ?", [name])
        sql = f"SELECT name, id, field, value, reviewer, time, {later} FROM decisions {which} ORDER BY id"
        return [(row[0], self._with_readers_name(Decision(*row[1:]))) for row in self._rows(sql, *values)]

    def _with_readers_name(self, decision: Decision) -> Decision:
        """A merged reader's name gets a tag if anybody else in this study has the same name."""
        if not decision.author:
            return decision
        login, author = key = decision.reviewer, decision.author
        if key not in self._names:
            others = "SELECT 1 FROM decisions WHERE reviewer = ?1 AND author"
            sql = (
                f"{others} IS NULL UNION ALL {others} < ?2 UNION ALL {others} > ?2"
                " UNION ALL SELECT 1 FROM places WHERE reviewer = ?1 LIMIT 1"
            )
            self._names[key] = f"{login} (#{author[:6]})" if self._rows(sql, login, author) else login
        return decision._replace(reviewer=self._names[key])

    def reviews(self, name: str | None = None) -> dict[str, Review]:
        reviews: dict[str, Review] = defaultdict(Review)
        for case, decision in self.history(name):
            reviews[case].add(decision)
        for review in reviews.values():
            review.sort_readers()
        return dict(reviews)

    def review(self, name: str) -> Review:
        return self.reviews(name).get(name, Review())

    def add(self, name: str, what: str, value: object, reader: str, result: str) -> None:
        self.repeat(name, Decision(0, what, value, reader, now(), result, uuid.uuid4().hex))

    def repeat(self, name: str, decision: Decision) -> None:
        """A decision from another file, with its own reader and time."""
        self._rows("INSERT INTO decisions VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?)", name, *decision[1:])
        self._names.clear()

    def reassign(self, decision: Decision, author: str, step: int) -> None:
        """For a merged row whose reader's history has turned out to go on in two copies."""
        self._rows("UPDATE decisions SET author = ?, step = ? WHERE id = ?", author, step, decision.id)
        self._names.clear()

    def lineage(self) -> Lineage:
        return {uid: (previous, login) for uid, previous, login in self._rows("SELECT * FROM lineage", since=3)}

    def extend_lineage(self, lineage: Mapping[str, tuple[str | None, str]]) -> None:
        rows = ((uid, *link) for uid, link in lineage.items())
        self._database.executemany("INSERT OR IGNORE INTO lineage VALUES (?, ?, ?)", rows)

    def readers(self) -> set[str]:
        """Those who have opened this very folder."""
        return {row[0] for row in self._rows("SELECT reviewer FROM places")}

    def claims(self) -> dict[str, dict[str, Any]]:
        """The input of each case that has decisions, by its name."""
        return {name: json.loads(text) for name, text in self._rows("SELECT name, input FROM cases")}

    def claim(self, name: str, claim: dict[str, Any]) -> None:
        self._rows("INSERT OR REPLACE INTO cases VALUES (?, ?)", name, json.dumps(claim))

    def checks(self, name: str | None = None) -> dict[str, tuple[str, str]]:
        """What was found when each case's files were last read, with their stamp. It only saves reading them again."""
        which, values = ("", []) if name is None else ("WHERE name = ?", [name])
        return {row[0]: row[1:] for row in self._rows(f"SELECT * FROM checks {which}", *values, since=2)}

    def checked(self, name: str, stamp: str, found: str) -> None:
        self._rows("INSERT OR REPLACE INTO checks VALUES (?, ?, ?)", name, stamp, found)

    def remember_place(self, reader: str, name: str) -> None:
        self._rows("INSERT OR REPLACE INTO places VALUES (?, ?, ?)", reader, name, datetime.now(UTC).isoformat())
        self._names.clear()

    def place(self, reader: str) -> str | None:
        """The case that this reader had open last."""
        rows = self._rows("SELECT name FROM places WHERE reviewer = ?", reader)
        return str(rows[0][0]) if rows else None


class Reviews:
    """Holds no connection open, so the folder may be moved or shared at any time."""

    def __init__(self, out: Path) -> None:
        self.path = out / FILE

    @contextmanager
    def open(self, *, write: bool = False) -> Iterator[Transaction]:
        """All or nothing; one writer at a time. Reading neither makes the file nor upgrades it."""
        place = self.path if write or self.path.exists() else ":memory:"
        try:
            with closing(sqlite3.connect(place, timeout=30, isolation_level=None)) as database:
                database.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                version = database.execute("PRAGMA user_version").fetchone()[0]
                if version > FORMAT:
                    raise InputError(f"{self.path}: these reviews have format {version}; update BrainPrep to use them")
                if write and version < FORMAT:
                    self._upgrade(database, version)
                yield Transaction(database, FORMAT if write else version)
                database.execute("COMMIT")
        except sqlite3.OperationalError as error:
            raise BrainPrepError(
                f"{self.path}: not saved or read ({error}); check its permissions and free space"
            ) from error
        except sqlite3.DatabaseError as error:
            raise InputError(
                f"{self.path}: damaged; restore it from a backup, or move it away to start afresh"
            ) from error

    def _upgrade(self, database: sqlite3.Connection, version: int) -> None:
        if version:
            # Through SQLite, since closing a plain handle to the file would drop our lock on it.
            kept = self.path.with_suffix(f".format{version}.sqlite")
            with closing(sqlite3.connect(self.path)) as source, closing(sqlite3.connect(kept)) as copy:
                source.backup(copy)
        for statements in _UPGRADES[version:]:
            for statement in statements:
                database.execute(statement)
        database.execute(f"PRAGMA user_version = {FORMAT}")
