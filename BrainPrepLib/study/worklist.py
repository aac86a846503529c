"""The cases of a study, with what is known about each."""

import json
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.search import is_bids
from BrainPrepLib.imaging.tables import write_table
from BrainPrepLib.methods.registry import LAMBDA
from BrainPrepLib.study import bids
from BrainPrepLib.study.cases import Case, find_cases
from BrainPrepLib.study.folders import assign_folders
from BrainPrepLib.study.records import Record, all_records, case_from, describe_case, read_record
from BrainPrepLib.study.reviews import FILE, Review, Reviews

COLUMNS = (
    *("case", "status", "flags", "dice", "lambda", "rating", "comment", "reviewer", "time"),
    *("edited", "method", "brain_ml", "vcf", "scf", "seconds", "input"),
)
_FAILURES = "failures.json"
_FAILURES_FORMAT = 1


@dataclass
class Item:
    case: Case
    record: Record | None = None
    review: Review = field(default_factory=Review)
    error: str = ""

    @property
    def status(self) -> str:
        return "failed" if self.error else self.record["status"] if self.record else "waiting"

    @property
    def problems(self) -> list[str]:
        return [self.error] if self.error else self.record["flags"] if self.record else []

    @property
    def dice(self) -> float | None:
        dice: float | None = self.record["metrics"].get("dice") if self.record else None
        return dice

    @property
    def lam(self) -> float | None:
        if self.record and self.record["lambda"] is None:
            return None
        lam: float | None = self.review.values.get(LAMBDA.name) or (
            self.record["lambda"] if self.record else self.case.lam
        )
        return lam

    @property
    def badness(self) -> tuple[bool, int, bool, float, float]:
        """Sorts the worst first: failed, most flags, lowest Dice, least sure; unprocessed cases last."""
        doubt = self.record["measures"].get("uncertain", 0) if self.record else 0
        return not self.error, -len(self.problems), self.record is None, 1 if self.dice is None else self.dice, -doubt

    def row(self) -> dict[str, object]:
        record = self.record or {"measures": {}, "metrics": {}}
        return {
            **{name: record.get(name) for name in ("edited", "method", "seconds")},
            **record["measures"],
            **record["metrics"],
            "case": self.case.name,
            "status": self.status,
            "flags": " ".join(self.problems),
            "lambda": self.lam,
            "rating": self.review.rating,
            "comment": self.review.comment,
            "reviewer": self.review.reviewer,
            "time": self.review.time,
            "input": self.case.label,
        }


class Worklist:
    """`cases` of None means those that the output folder knows of."""

    def __init__(self, out: Path, cases: Sequence[Case] | None = None) -> None:
        self.out = bids.cases_folder(Path(os.path.abspath(out)))
        self.reviews = Reviews(self.out)
        records, reviewed, self._failures = dict(all_records(self.out)), self.reviews.load(), self._read_failures()
        claims = {name: failure["input"] for name, failure in self._failures.items()} | self.reviews.claims()
        claims |= {name: {**record["input"], "digest": record["sha256"]["input"]} for name, record in records.items()}
        if cases is None:
            named = [case_from(name, claims[name], self.out) for name in sorted(claims)]
        else:
            named = assign_folders(cases, self.out, claims)
        self.items = [Item(case, records.get(case.name), reviewed.get(case.name) or Review()) for case in named]
        for item in self.items:
            item.error = self._failures.get(item.case.name, {}).get("error", "")

    @classmethod
    def open(cls, source: Path, out: Path | None = None, *, raw: bool = False) -> "Worklist":
        """A folder, a BIDS data set, a table, or the output of a run. Results go to `out`, or else near the source."""
        if is_output(source):
            return cls(source)
        if not source.exists():
            raise InputError(f"{source}: no such file or folder; check the path")
        return cls(out or default_output(source), find_cases([source], raw=raw))

    def claim(self, item: Item) -> dict[str, Any]:
        digest = {"digest": item.record["sha256"]["input"]} if item.record else {}
        return describe_case(item.case, self.out) | digest

    def replaced(self, item: Item) -> None:
        """A run has written a new result, which nobody has seen: withdraw the rating and λ. The history keeps them."""
        item.error = ""
        stale = {name: None for name, value in item.review.values.items() if name != "comment" and value is not None}
        if stale:
            self.reviews.save(item.case.name, self.claim(item), item.review, stale, "brainprep run", force=True)

    def reload_reviews(self) -> None:
        reviewed = self.reviews.load()
        for item in self.items:
            item.review = reviewed.get(item.case.name, item.review)

    def resume_at(self, reviewer: str, order: Sequence[Item]) -> Item | None:
        """Where the reviewer stopped; if that case is gone, the first unrated one, or else the first."""
        name = self.reviews.place(reviewer)
        for wanted in (lambda item: item.case.name == name, lambda item: not item.review.rating, lambda item: True):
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
                failures[item.case.name] = {"error": item.error, "input": self.claim(item)}
        path = self.out / _FAILURES
        if failures:
            path.write_text(json.dumps({"format": _FAILURES_FORMAT, "cases": failures}, indent=1))
        else:
            path.unlink(missing_ok=True)


def export(path: Path, items: Iterable[Item]) -> None:
    items = list(items)
    metrics = dict.fromkeys(name for item in items if item.record for name in item.record["metrics"])
    write_table(path, [*COLUMNS, *(name for name in metrics if name not in COLUMNS)], (item.row() for item in items))


def is_output(folder: Path) -> bool:
    folder = bids.cases_folder(folder)
    if not folder.is_dir():
        return False
    if any((folder / name).exists() for name in (FILE, _FAILURES)):
        return True
    with os.scandir(folder) as entries:
        return any(entry.is_dir() and read_record(Path(entry)) for entry in entries)


def default_output(source: Path) -> Path:
    """Inside the study, so that the two move together."""
    if not source.is_dir():
        return source.with_name(f"{source.stem}_brainprep")
    return source / "derivatives" / "brainprep" if is_bids(source) else source / "brainprep"
