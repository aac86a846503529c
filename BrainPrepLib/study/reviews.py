"""Reviewers' decisions, in SQLite. Each is a row that is added and never changed, so none can be lost."""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from BrainPrepLib.errors import BrainPrepError, InputError

FORMAT = 1
FILE = "reviews.sqlite"
ACCEPT, REJECT = "accept", "reject"
RATINGS = (ACCEPT, REJECT, "needs editing")

_SCHEMA = (
    "CREATE TABLE IF NOT EXISTS cases (name TEXT PRIMARY KEY, input TEXT NOT NULL)",
    "CREATE TABLE IF NOT EXISTS decisions (id INTEGER PRIMARY KEY, name TEXT NOT NULL, field TEXT NOT NULL,"
    " value, reviewer TEXT NOT NULL, time TEXT NOT NULL)",
    "CREATE INDEX IF NOT EXISTS decisions_by_case ON decisions (name)",
    "CREATE TABLE IF NOT EXISTS places (reviewer TEXT PRIMARY KEY, name TEXT NOT NULL, time TEXT NOT NULL)",
    f"PRAGMA user_version = {FORMAT}",
)


@dataclass
class Review:
    """The latest value of each field of one case."""

    values: dict[str, Any] = field(default_factory=dict)
    """`rating`, `comment`, and the live option by its name."""
    ids: dict[str, int] = field(default_factory=dict)
    reviewer: str = ""
    time: str = ""

    @property
    def rating(self) -> str:
        return str(self.values.get("rating") or "")

    @property
    def comment(self) -> str:
        return str(self.values.get("comment", ""))

    @property
    def protects(self) -> bool:
        """Whether a run must leave the result alone: it was accepted, or its live option was chosen."""
        chosen = (value for name, value in self.values.items() if name not in ("rating", "comment"))
        return self.rating == ACCEPT or (self.rating != REJECT and any(value is not None for value in chosen))

    def add(self, number: int, name: str, value: Any, reviewer: str, time: str) -> None:
        self.values[name], self.ids[name] = value, number
        if name == "rating" or not self.rating:  # a later comment does not change who rated
            self.reviewer, self.time = reviewer, time


class ConflictError(BrainPrepError):
    """Another window has set this field since this one read it."""


class Reviews:
    """Holds no connection open, so the folder may be moved or shared at any time."""

    def __init__(self, out: Path) -> None:
        self.path = out / FILE

    @contextmanager
    def _open(self, *, write: bool = False) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self.path, timeout=10, isolation_level=None)) as database:
                database.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                version = database.execute("PRAGMA user_version").fetchone()[0]
                if version > FORMAT:
                    raise InputError(f"{self.path}: these reviews have format {version}; update BrainPrep to use them")
                for statement in _SCHEMA if version == 0 else ():
                    database.execute(statement)
                yield database
                database.execute("COMMIT")
        except sqlite3.OperationalError as error:
            raise BrainPrepError(
                f"{self.path}: not saved or read ({error}); check its permissions and free space"
            ) from error
        except sqlite3.DatabaseError as error:
            raise InputError(
                f"{self.path}: damaged; restore it from a backup, or move it away to start afresh"
            ) from error

    def _query(self, sql: str, *values: object) -> list[Any]:
        if not self.path.exists():
            return []
        with self._open() as database:
            return database.execute(sql, values).fetchall()

    def load(self, name: str | None = None) -> dict[str, Review]:
        """The reviews of all cases, or of one."""
        sql = "SELECT name, id, field, value, reviewer, time FROM decisions {} ORDER BY id"
        rows = self._query(sql.format("")) if name is None else self._query(sql.format("WHERE name = ?"), name)
        reviews: dict[str, Review] = defaultdict(Review)
        for case, *decision in rows:
            reviews[case].add(*decision)
        return dict(reviews)

    def claims(self) -> dict[str, dict[str, Any]]:
        return {name: json.loads(text) for name, text in self._query("SELECT name, input FROM cases")}

    def save(
        self,
        name: str,
        claim: dict[str, Any],
        seen: Review,
        values: dict[str, Any],
        reviewer: str,
        *,
        force: bool = False,
    ) -> None:
        """Record `values` together, and add them to `seen`.

        Unless `force` is set, raises `ConflictError` rather than replace a value that `seen` does not know of.
        """
        now, added = datetime.now(UTC).isoformat(timespec="seconds"), []
        with self._open(write=True) as database:
            for key, value in values.items():
                latest = database.execute(
                    "SELECT id, value, reviewer FROM decisions WHERE name = ? AND field = ? ORDER BY id DESC LIMIT 1",
                    (name, key),
                ).fetchone()
                if latest and latest[0] != seen.ids.get(key) and latest[1] != value and not force:
                    raise ConflictError(f"In another window, {latest[2]} has set this case's {key} to “{latest[1]}”.")
                cursor = database.execute(
                    "INSERT INTO decisions VALUES (NULL, ?, ?, ?, ?, ?)", (name, key, value, reviewer, now)
                )
                added.append((cursor.lastrowid or 0, key, value))
            database.execute("INSERT OR REPLACE INTO cases VALUES (?, ?)", (name, json.dumps(claim)))
        for number, key, value in added:
            seen.add(number, key, value, reviewer, now)

    def remember_place(self, reviewer: str, name: str) -> None:
        with self._open(write=True) as database:
            now = datetime.now(UTC).isoformat()
            database.execute("INSERT OR REPLACE INTO places VALUES (?, ?, ?)", (reviewer, name, now))

    def place(self, reviewer: str) -> str | None:
        """The case that this reviewer had open last, else that anyone had."""
        rows = self._query("SELECT name FROM places ORDER BY reviewer = ? DESC, time DESC LIMIT 1", reviewer)
        return str(rows[0][0]) if rows else None
