"""The three steps of one case in a batch: read, compute, write. A failure in any ends that case alone."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from BrainPrepLib.errors import InputError, describe
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.methods.result import Result
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.study import bids, digests, identity
from BrainPrepLib.study.cases import Case, load_scan
from BrainPrepLib.study.ledger import Ledger, Made, ProtectedError, TakenError, leave_reviewed
from BrainPrepLib.study.locks import locked
from BrainPrepLib.study.records import read_record
from BrainPrepLib.study.scoring import scored
from BrainPrepLib.study.worklist import Worklist

if TYPE_CHECKING:
    from BrainPrepLib.methods.engine import Engine

T = TypeVar("T")
WRITTEN, UP_TO_DATE, PROTECTED, FAILED = "written", "up to date", "kept as reviewed", "failed"


@dataclass
class Job:
    case: Case
    settings: Settings
    out: Path
    overwrite: bool = False
    outcome: str = ""
    """Empty while there is work left."""
    error: str = ""
    _digests: dict[str, str] = field(default_factory=dict)
    _stamp: str = ""
    _scan: Scan | None = None
    _result: Result | None = None

    @contextmanager
    def _contained(self) -> Iterator[None]:
        try:
            yield
        except ProtectedError:  # a reader got there while it was being computed
            self.outcome = PROTECTED
        except Exception as error:
            self.fail(describe(error))

    def fail(self, cause: str) -> None:
        label = self.case.label
        self.outcome, self.error = FAILED, cause if cause.startswith(label) else f"{label}: {cause}"
        self._scan = self._result = None

    def read(self) -> "Job":
        with self._contained():
            case = self.case
            with digests.unchanged(case):
                self._stamp = digests.settled_stamp(digests.input_files(case))
                self._digests = digests.fingerprint(case, self.settings)
                self.outcome = "" if self.overwrite else self._reason_to_leave()
                if not self.outcome:
                    self._scan = load_scan(case, self.settings)
        return self

    def _reason_to_leave(self) -> str:
        state, folder = self._in_own_folder(lambda: Ledger(self.out).state(self.case)), self.out / self.case.name
        intact = not (state.edited or state.on_disk.altered)
        if state.record and intact and state.record.is_current(self._digests, self.settings, folder):
            with locked(self.out):
                if read_record(folder) == state.record:
                    bids.publish(folder, self.case, state.record)
            return UP_TO_DATE
        if state.protected and state.on_disk.scan == identity.CHANGED:
            raise InputError("it has changed since a reviewer worked on its result; use --overwrite")
        if state.protected and state.away:
            raise InputError(f"its reviewed result lacks {', '.join(state.away)}; put that back, or use --overwrite")
        if state.protected and state.record and not state.on_disk.altered:  # it may have no BIDS names yet
            with locked(self.out):
                bids.publish(folder, self.case, read_record(folder) or state.record)
        return PROTECTED if state.protected else ""

    def _in_own_folder(self, work: Callable[[], T]) -> T:
        """Runs that start together choose their folders before either has written. The later one takes another."""
        while True:
            try:
                return work()
            except TakenError:
                renamed = Worklist(self.out, [self.case]).items[0].case
                if renamed.name == self.case.name:
                    raise
                self.case = renamed

    def compute(self, engine: "Engine") -> "Job":
        if self._scan is not None:
            with self._contained():
                self._result = engine.analyse(self._scan, self.settings).result()
        return self

    def store(self, made: Made) -> None:
        check = None if self.overwrite else leave_reviewed
        self._in_own_folder(lambda: Ledger(self.out).write(self.case, made, check=check))

    def write(self) -> "Job":
        if self._scan is not None and self._result is not None:
            with self._contained():
                self.store(Made(self._scan, scored(self._result, self.case.companions)[0], self._digests, self._stamp))
                self.outcome = WRITTEN
        self._scan = self._result = None
        return self
