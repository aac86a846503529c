"""One case of a study as a row: what is known of it, and what its files say now."""

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.formats.tables import write_table
from BrainPrepLib.methods.core.outputs import PICTURE
from BrainPrepLib.methods.mouse.conditioning import true_unit
from BrainPrepLib.methods.registry import METHODS
from BrainPrepLib.quality import checks, faded_lesions
from BrainPrepLib.quality.measures import LISTED, listed_values
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.inputs.digests import size_and_time
from BrainPrepLib.study.inputs.table_labels import LEFT_OUT
from BrainPrepLib.study.review.database import Review, visit_rating
from BrainPrepLib.study.review.ledger import State
from BrainPrepLib.study.storage import integrity
from BrainPrepLib.study.storage.integrity import OnDisk
from BrainPrepLib.study.storage.records import Record
from BrainPrepLib.study.visits.links import why_out_of_date
from BrainPrepLib.study.visits.notes import guesses_about, kind_of
from BrainPrepLib.study.visits.visit_index import Visit, VisitEntry

COLUMNS = (
    *("case", "status", "flags", "dice", "lambda", "rating", "comment", "reviewer", "time"),
    *("edited", "method", "brain_ml", "vcf", "scf", "seconds", "input", "reasons", "withdrawn"),
)
SCAN_CHANGED = Flag(Code.FILE_PROBLEM, "The scan is no longer the one that this result was made from.")
_SCAN_PROBLEMS = {
    integrity.CHANGED: SCAN_CHANGED,
    integrity.MISSING: "The scan is no longer where it was, or is not whole.",
}


def file_problem(on_disk: OnDisk) -> tuple[str, str]:
    """A status and a sentence, if a result's files are not as they were written."""
    if on_disk.away:
        return "files missing", f"Missing or cut short: {', '.join(on_disk.away)}."
    if on_disk.altered:
        return (
            "files changed",
            f"Edited outside BrainPrep: {', '.join(on_disk.altered)}. The other images have not been updated.",
        )
    return "", ""


def mask_figures(case: Case, folder: Path, record: Record) -> dict[str, float]:
    """What can still be said of a mask that another program has edited."""
    with suppress(InputError):
        mask = read_volume(integrity.mask_file(case, folder, record))
        unit = true_unit(mask.grid) if METHODS[record.method].rodent else 1
        return {"brain_ml": np.count_nonzero(mask.data > 0) * mask.grid.voxel_ml * unit**3}
    return {}


@dataclass
class Item:
    case: Case
    record: Record | None = None
    review: Review = field(default_factory=Review)
    error: str = ""
    on_disk: OnDisk | None = None
    """As it was when the files were last looked at."""
    visit: Visit | None = None
    visit_entry: VisitEntry | None = None
    """It has this even if it is left out of its visit."""
    out_of_date: bool = False
    """Whether its visit has changed since it was made."""
    _remeasured: dict[str, float] = field(default_factory=dict)
    _scan_gone: bool = False

    def take(self, state: State) -> None:
        self.record, self.review, self.on_disk, self._remeasured = state.record, state.review, state.on_disk, {}

    def check_files(self, out: Path) -> None:
        """See whether the files are still what the record says, or else whether the scan is still there."""
        if self.record is None:
            self._scan_gone = self.case.path is not None and not os.path.lexists(self.case.path)
        else:
            self.on_disk = integrity.inspect(self.case, out / self.case.name, self.record, quickly=True)
            self._remeasured = (
                mask_figures(self.case, out / self.case.name, self.record) if self.on_disk.mask_edited else {}
            )

    def check_sizes(self, out: Path) -> None:
        """`check_files`, only if a file is gone or has another size."""
        assert self.record is not None
        sizes = {name: size_and_time(out / self.case.name / name)[0] for name in self.record.names if name != PICTURE}
        moved = self.case.path is not None and not os.path.exists(self.case.path)
        self.on_disk = OnDisk("")
        if moved or any(size != self.record.file_stamps.get(name, [max(size, 0)])[0] for name, size in sizes.items()):
            self.check_files(out)

    @property
    def scan(self) -> str:
        return integrity.SAME if self.on_disk is None or self.record is None else self.on_disk.scan

    @property
    def left_out(self) -> str:
        """The reason, if it is not for us. It then needs no result and no rating."""
        return "" if self.visit_entry is None else self.visit_entry.details[self.case.name].left_out

    @property
    def has_failed(self) -> bool:
        return bool(self.error) and not self.left_out

    @property
    def guesses(self) -> list[str]:
        """About its patient, its visit, their order and its kind."""
        return [] if self.visit_entry is None else guesses_about(self.visit_entry, self.case.name)

    @property
    def kind(self) -> str:
        return "" if self.visit_entry is None else kind_of(self.visit_entry.details[self.case.name], self.record)[0]

    @property
    def _problem(self) -> tuple[str, str]:
        if self.left_out:
            return LEFT_OUT, self.left_out
        if self.scan and not (self.scan == integrity.MISSING and self.record and self.record.input.get("left_out")):
            return self.scan, self.error or _SCAN_PROBLEMS[self.scan]
        if self.on_disk is not None and self.on_disk.altered:
            return file_problem(self.on_disk)
        if self.error:
            return "failed", self.error
        if self.out_of_date:
            return "out of date", why_out_of_date(self.record)
        if self.review.suspended:
            return "files missing", "Its result is missing."
        if self.record is None and self._scan_gone:
            return integrity.MISSING, _SCAN_PROBLEMS[integrity.MISSING]
        return "", ""

    @property
    def status(self) -> str:
        return self._problem[0] or (self.record.status if self.record else "waiting")

    @property
    def problems(self) -> list[Flag]:
        """What is wrong with its files, and then its result's flags, if those still hold."""
        status, sentence = self._problem
        own = self.record.flags if self.record and status in ("", integrity.MISSING, "out of date") else []
        if status == "out of date":
            return [why_out_of_date(self.record), *own]
        return [Flag(Code.FILE_PROBLEM, sentence), *own] if sentence else list(own)

    @property
    def edited(self) -> bool:
        return self.record is not None and (
            self.record.edited or (self.on_disk is not None and self.on_disk.mask_edited)
        )

    @property
    def figures(self) -> dict[str, float]:
        """Its measures and metrics; none that were taken of other files than those on disk."""
        if self.record is None or (self.on_disk is not None and self.on_disk.altered):
            return self._remeasured
        return self.record.measures | self.record.metrics

    @property
    def field_notice(self) -> str:
        """What to say if its field has a design that was replaced."""
        return (
            "" if self.record is None else faded_lesions.earlier_field_notice(self.record.method, self.record.measures)
        )

    @property
    def dice(self) -> float | None:
        return self.figures.get("dice")

    @property
    def lam(self) -> float | None:
        """The λ of the stored result."""
        return self.record.lam if self.record else self.case.lam

    @property
    def badness(self) -> tuple[bool, bool, bool, float, float]:
        """Sorts the worst first: failed, flagged, lowest Dice, most in doubt; unprocessed cases last."""
        method, problems = METHODS.get(self.record.method) if self.record else None, self.problems
        doubt = checks.mask_doubt(self.record.measures, method.limits) if self.record and method else 0
        dice = self.record.metrics.get("dice", 1) if self.record else 1
        if self.left_out:
            return True, True, True, 2, 0
        return not self.error, not problems, self.record is None, dice, -doubt - 0.2 * len(problems)

    def _visit_cells(self) -> dict[str, object]:
        if (entry := self.visit_entry) is None:
            return {}
        cells = {"patient": entry.patient, "visit": entry.visit, "kind": self.kind, "guesses": " ".join(self.guesses)}
        return {**cells, **({"anchor": self.visit.anchor, "days": self.visit.days} if self.visit else {})}

    def row(self) -> dict[str, object]:
        """With several readers, each also has a column of their own."""
        record, review = self.record, self.review
        comments = {reader: text for reader, text in review.comments.items() if text}
        readers = list(review.ratings) or list(comments)
        signed = [text if [reader] == readers else f"{reader}: {text}" for reader, text in comments.items()]
        lapsed = [f"{r.value} by {r.reader}: {r.withdrawn_because}" for r in review.withdrawn.values()]
        lapsed += [f"{r.value} by {r.reader}: suspended until its files are back" for r in review.suspended.values()]
        return {
            **(
                {
                    "edited": self.edited or bool(record.link and record.link.has_anchors_edit),
                    "method": record.method,
                    "seconds": record.seconds,
                }
                if record
                else {}
            ),
            **self.figures,
            **self._visit_cells(),
            **listed_values(self.figures),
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
            "withdrawn": "; ".join(lapsed),
            **{f"rating by {reader}": rating.value for reader, rating in review.ratings.items()},
        }


def export(path: Path, items: Iterable[Item], *, relative: bool = False) -> None:
    """With `relative`, the scans are named from the study's folder, so that the table holds no other path."""
    items = list(items)
    metrics = dict.fromkeys(name for item in items if item.record for name in item.record.metrics)
    readers = sorted({reader for item in items for reader in item.review.ratings})
    each = [f"rating by {reader}" for reader in readers] if len(readers) > 1 else []
    is_grouped = any(item.visit_entry for item in items)
    grouped = ["patient", "visit", "anchor", "visit_rating"] if is_grouped else []
    added = ["days", "kind", "guesses"] if is_grouped else []
    analysed = {row.output for item in items for row in LISTED if row.output and row.name in item.figures}
    derived = [row.name for row in LISTED if row.output in analysed]
    ratings = {item.case.name: item.review.rating for item in items}

    def row(item: Item) -> dict[str, object]:
        series = item.visit.series if item.visit else ()
        own = {"input": item.record.input.get("relative", "") if item.record else ""} if relative else {}
        return item.row() | own | {"visit_rating": visit_rating(ratings.get(name, "") for name in series)}

    scores = (name for name in metrics if name not in COLUMNS)
    write_table(path, [*COLUMNS, *scores, *each, *grouped, *derived, *added], map(row, items))
