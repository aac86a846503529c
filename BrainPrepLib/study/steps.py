"""The three steps of one case in a batch: read, compute, write. A failure in any ends that case alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from BrainPrepLib.errors import InputError, describe
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.methods.result import Result
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.study import bids, records, store
from BrainPrepLib.study.cases import Case, load_scan
from BrainPrepLib.study.scoring import scored

if TYPE_CHECKING:
    from BrainPrepLib.methods.engine import Engine

WRITTEN, UP_TO_DATE, PROTECTED, FAILED = "written", "up to date", "kept as reviewed", "failed"


@dataclass
class Job:
    case: Case
    settings: Settings
    out: Path
    overwrite: bool = False
    reviewed: bool = False
    """A reviewer accepted the result, or chose its λ."""
    outcome: str = ""
    """Empty while there is work left."""
    error: str = ""
    _digests: dict[str, str] = field(default_factory=dict)
    _scan: Scan | None = None
    _result: Result | None = None

    @contextmanager
    def _contained(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.fail(describe(error))

    def fail(self, cause: str) -> None:
        label = self.case.label
        self.outcome, self.error = FAILED, cause if cause.startswith(label) else f"{label}: {cause}"
        self._scan = self._result = None

    def read(self) -> "Job":
        with self._contained():
            folder = self.out / self.case.name
            self._digests = records.fingerprint(self.case, self.settings)
            record = None if self.overwrite else records.read_record(folder)
            if record and not record["edited"] and records.is_current(record, self._digests, self.settings, folder):
                self.outcome = UP_TO_DATE
                bids.publish(folder, self.case, record)
            elif record and (record["edited"] or self.reviewed):
                if record["sha256"]["input"] != self._digests["input"]:
                    raise InputError("it has changed since a reviewer worked on its result; use --overwrite")
                self.outcome = PROTECTED
            else:
                self._scan = load_scan(self.case, self.settings)
        return self

    def compute(self, engine: "Engine") -> "Job":
        if self._scan is not None:
            with self._contained():
                self._result = engine.analyse(self._scan, self.settings).result()
        return self

    def write(self) -> "Job":
        if self._scan is not None and self._result is not None:
            with self._contained():
                result = scored(self._result, self.case.companions)
                store.write_result(self.out, self.case, self._scan, result, self._digests)
                self.outcome = WRITTEN
        self._scan = self._result = None
        return self
