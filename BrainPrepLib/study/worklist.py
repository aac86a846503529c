"""The cases of a study, with what is known about each."""

import gc
import json
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.dicom import is_index
from BrainPrepLib.formats.search import RESULT_FILE, is_bids
from BrainPrepLib.formats.tables import write_table
from BrainPrepLib.methods.registry import METHODS
from BrainPrepLib.quality import flags, focal
from BrainPrepLib.study import bids, identity
from BrainPrepLib.study.cases import Case, find_cases
from BrainPrepLib.study.folders import assign_folders
from BrainPrepLib.study.ledger import Ledger, State
from BrainPrepLib.study.records import Record, all_records, case_from, read_record
from BrainPrepLib.study.reviews import FILE, Review

COLUMNS = (
    *("case", "status", "flags", "dice", "lambda", "rating", "comment", "reviewer", "time"),
    *("edited", "method", "brain_ml", "vcf", "scf", "seconds", "input", "reasons", "withdrawn"),
)
_FAILURES = "failures.json"
_FAILURES_FORMAT = 1
_SCAN_PROBLEMS = {
    identity.CHANGED: "The scan is no longer the one that this result was made from.",
    identity.MISSING: "The scan is no longer where it was.",
}


@dataclass
class Item:
    case: Case
    record: Record | None = None
    review: Review = field(default_factory=Review)
    error: str = ""
    scan: str = identity.SAME
    """As `OnDisk.scan`, when it was last looked at."""

    def take(self, state: State) -> None:
        self.record, self.review, self.scan = state.record, state.review, state.on_disk.scan

    @property
    def status(self) -> str:
        return self.scan or ("failed" if self.error else self.record["status"] if self.record else "waiting")

    @property
    def problems(self) -> list[str]:
        if self.error or self.scan:
            return [self.error or _SCAN_PROBLEMS[self.scan]]
        return self.record["flags"] if self.record else []

    @property
    def predates(self) -> bool:
        """Whether its field was made before fields kept lesions."""
        return self.record is not None and focal.predates_check(self.record["measures"])

    @property
    def dice(self) -> float | None:
        dice: float | None = self.record["metrics"].get("dice") if self.record else None
        return dice

    @property
    def lam(self) -> float | None:
        """The λ of the stored result."""
        lam: float | None = self.record["lambda"] if self.record else self.case.lam
        return lam

    @property
    def badness(self) -> tuple[bool, bool, bool, float, float]:
        """Sorts the worst first: failed, flagged, lowest Dice, most in doubt; unprocessed cases last."""
        method = METHODS.get(self.record["method"]) if self.record else None
        doubt = flags.mask_doubt(self.record["measures"], method.limits) if self.record and method else 0
        dice = 1 if self.dice is None else self.dice
        return not self.error, not self.problems, self.record is None, dice, -doubt - 0.2 * len(self.problems)

    def row(self) -> dict[str, object]:
        """With several readers, each also has a column of their own."""
        record, review = self.record or {"measures": {}, "metrics": {}}, self.review
        comments = {reader: text for reader, text in review.comments.items() if text}
        readers = list(review.ratings) or list(comments)
        signed = [text if [reader] == readers else f"{reader}: {text}" for reader, text in comments.items()]
        return {
            **{name: record.get(name) for name in ("edited", "method", "seconds")},
            **record["measures"],
            **record["metrics"],
            "case": self.case.name,
            "status": self.status,
            "flags": " ".join(self.problems),
            "lambda": self.lam,
            "rating": review.rating,
            "comment": "\n".join(signed),
            "reviewer": "; ".join(readers),
            "time": max((rating.time for rating in review.ratings.values()), default=""),
            "input": self.case.label,
            "reasons": "; ".join(dict.fromkeys(review.reasons_given())),
            "withdrawn": "; ".join(
                f"{r.value} by {r.reader}: {r.withdrawn_because}" for r in review.withdrawn.values()
            ),
            **{f"rating by {reader}": rating.value for reader, rating in review.ratings.items()},
        }


@contextmanager
def without_collecting() -> Iterator[None]:
    """Ten thousand records are a million objects, none of them garbage, which Python would go through many times."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class Worklist:
    """The cases under review, with their results. If `cases` is None, all that the output folder knows of."""

    def __init__(self, out: Path, cases: Sequence[Case] | None = None) -> None:
        self.out = bids.cases_folder(Path(os.path.abspath(out)))
        self.ledger = Ledger(self.out)
        self.remarks: list[str] = []
        """What was passed over when the cases were found."""
        records, failures = dict(all_records(self.out)), self._read_failures()
        with self.ledger.reviews.open() as transaction:
            claims = {name: failure["input"] for name, failure in failures.items()} | transaction.claims()
        claims |= {name: {**record["input"], "digest": record["sha256"]["input"]} for name, record in records.items()}
        named = [] if cases is None else assign_folders(cases, self.out, claims)
        known = [case_from(name, claims[name], self.out) for name in sorted(claims.keys() - {c.name for c in named})]
        every = [
            Item(case, records.get(case.name), error=failures.get(case.name, {}).get("error", ""))
            for case in named + known
        ]
        self.items = every if cases is None else every[: len(named)]
        self.others = every[len(self.items) :]
        """Cases that the output folder knows of, and that were not asked for: their scans may be gone."""
        self.reload_reviews()

    @classmethod
    @without_collecting()
    def open(cls, source: Path, out: Path | None = None, *, raw: bool = False) -> "Worklist":
        """Scans, a table, or the output of a run. Results go to `out`, or else near the source."""
        if is_output(source):
            return cls(source)
        if not source.exists():
            raise InputError(f"{source}: no such file or folder; check the path")
        remarks: list[str] = []
        worklist = cls(out or default_output(source), find_cases([source], raw=raw, remark=remarks.append))
        worklist.remarks = remarks
        return worklist

    def reload_reviews(self) -> None:
        items = self.items + self.others
        records = {item.case.name: item.record for item in items if item.record}
        reviewed = self.ledger.all_reviews((item.case for item in items), records)
        for item in items:
            item.review = reviewed.get(item.case.name, item.review)

    def as_on_disk(self) -> list[Item]:
        """Every case that has a result, a rating or a failure, or was asked for, with its files looked at afresh."""
        items = sorted(self.items + self.others, key=lambda item: item.case.name)
        for item in items:
            item.record = read_record(self.out / item.case.name)
            item.scan = identity.scan_state(item.case, item.record) if item.record else identity.SAME
        self.reload_reviews()
        return items

    def remember_place(self, reader: str, item: Item) -> None:
        with self.ledger.reviews.open(write=True) as transaction:
            transaction.remember_place(reader, item.case.name)

    def resume_at(self, reader: str, order: Sequence[Item]) -> Item | None:
        """Where the reader stopped; if that case is gone, the first that they have not rated, or else the first."""
        with self.ledger.reviews.open() as transaction:
            name = transaction.place(reader)
        for wanted in (lambda i: i.case.name == name, lambda i: not i.review.rating_by(reader), lambda i: True):
            if (found := next(filter(wanted, [*order, *self.items]), None)) is not None:
                return found
        return None

    def _read_failures(self) -> dict[str, dict[str, Any]]:
        try:
            stored = json.loads((self.out / _FAILURES).read_bytes())
            return dict(stored["cases"]) if stored["format"] == _FAILURES_FORMAT else {}
        except (OSError, ValueError, KeyError, TypeError):
            return {}  # it only saves the trouble of failing again

    def save_failures(self) -> None:
        failures = self._read_failures()
        for item in self.items:
            failures.pop(item.case.name, None)
            if item.error:
                failures[item.case.name] = {"error": item.error, "input": self.ledger.claim(item.case, item.record)}
        path = self.out / _FAILURES
        if failures:
            path.write_text(json.dumps({"format": _FAILURES_FORMAT, "cases": failures}, indent=1))
        else:
            path.unlink(missing_ok=True)


def export(path: Path, items: Iterable[Item]) -> None:
    items = list(items)
    metrics = dict.fromkeys(name for item in items if item.record for name in item.record["metrics"])
    readers = sorted({reader for item in items for reader in item.review.ratings})
    each = [f"rating by {reader}" for reader in readers] if len(readers) > 1 else []
    write_table(path, [*COLUMNS, *(n for n in metrics if n not in COLUMNS), *each], (item.row() for item in items))


def is_output(folder: Path) -> bool:
    folder = bids.cases_folder(folder)
    if not folder.is_dir():
        return False
    if any((folder / name).exists() for name in (FILE, _FAILURES)):
        return True
    with os.scandir(folder) as entries:
        return any(os.access(f"{entry.path}/{RESULT_FILE}", os.F_OK) and read_record(entry.path) for entry in entries)


def default_output(source: Path) -> Path:
    """Where results go unless the user says: in or beside the study, so that the two move together."""
    if not source.is_dir() and not is_index(source):
        return source.with_name(f"{source.stem}_brainprep")
    source = source if source.is_dir() else source.parent
    return source / "derivatives" / "brainprep" if is_bids(source) else source / "brainprep"
