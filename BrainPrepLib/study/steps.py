"""The three steps of one case in a batch: read, compute, write. A failure in any ends that case alone."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from BrainPrepLib.errors import InputError, describe
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.result import Result
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.methods.ties import Ties
from BrainPrepLib.study import bids, digests, identity
from BrainPrepLib.study.cases import Case
from BrainPrepLib.study.ledger import NOBODY, RUN, Ledger, Made, ProtectedError, State, TakenError, leave_reviewed
from BrainPrepLib.study.locks import locked
from BrainPrepLib.study.records import Record, read_record
from BrainPrepLib.study.scoring import scored
from BrainPrepLib.study.subject import Subject, edited_mask
from BrainPrepLib.study.visits import resting
from BrainPrepLib.study.visits.book import visits_of
from BrainPrepLib.study.worklist import Worklist

if TYPE_CHECKING:
    from BrainPrepLib.methods.engine import Engine

T = TypeVar("T")
WRITTEN, UP_TO_DATE, PROTECTED, FAILED = "written", "up to date", "kept as reviewed", "failed"


@dataclass(frozen=True)
class _Kept:
    """A reader's work, for a result that is made again only because its visit has changed."""

    identity: str
    mask: Patch | None
    grown_mm: float


@dataclass
class Job:
    case: Case
    settings: Settings
    out: Path
    overwrite: bool = False
    held: Path | None = None
    """Where a scan that has no file is pickled."""
    only_in_step: bool = False
    """The case was not asked for. Its result is made again, as it was, only if its visit has changed."""
    outcome: str = ""
    """Empty while there is work left."""
    error: str = ""
    _digests: dict[str, str] = field(default_factory=dict)
    _stamp: str = ""
    _scan: Scan | None = None
    _result: Result | None = None
    _ties: Ties | None = None
    _kept: _Kept | None = None

    @property
    def jobs(self) -> list["Job"]:
        return [self]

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
        self._scan = self._result = self._ties = self._kept = None

    def read(self) -> "Job":
        with self._contained(), digests.unchanged(self.case):
            self._stamp = digests.settled_stamp(digests.input_files(self.case))
            self._digests = self._fingerprint()
            state = None if self.overwrite else self._in_own_folder(lambda: Ledger(self.out).state(self.case))
            keeps = state is not None and self._is_behind_its_visit(state)
            self.outcome = "" if state is None or keeps else self._reason_to_leave(state)
            if not self.outcome:
                self._ties = resting.ties_for(self.out, self.case.name, lambda: self._digests["input"])
                subject = Subject(self.case, self.held, ties=self._ties)
                self._scan = (self._keep(subject, state) if state and keeps else subject).load(self.settings)
        return self

    def _fingerprint(self) -> dict[str, str]:
        held = None if self.held is None else Subject(self.case, self.held).load(self.settings).lesion
        drawn = {} if held is None else {"lesion": digests.voxel_digest(held.whole().data)}
        return drawn | digests.fingerprint(self.case, self.settings)

    def _is_behind_its_visit(self, state: State) -> bool:
        """Whether it must be made again with what a reader has done to it. An accepted result never is."""
        record, in_visit = state.record, self.case.name in visits_of(self.out)
        if record is None or state.on_disk.scan or state.away or state.review.wants_it_kept:
            return False
        behind = not resting.is_in_step(self.out, self.case.name, record.link) or (
            in_visit and state.on_disk.mask_edited
        )
        return behind and (
            state.protected
            or self.only_in_step
            or record.is_current(self._digests, self.settings, self.out / self.case.name)
        )

    def _keep(self, subject: Subject, state: State) -> Subject:
        record, folder = state.record, self.out / self.case.name
        assert record is not None
        self.settings = record.settings(self.out, self.settings.device).with_chosen(state.review.chosen)
        self._digests = self._fingerprint()
        self._kept = _Kept(state.on_disk.identity, edited_mask(subject, folder, state), record.grown_mm)
        other_lesion = "lesion" in self._digests and self._digests["lesion"] != record.sha256.get("lesion")
        return subject if other_lesion else subject.with_stored_lesion(folder, record)

    def _reason_to_leave(self, state: State) -> str:
        record, folder = state.record, self.out / self.case.name
        intact = not (state.edited or state.on_disk.altered)
        current = (
            record is not None
            and intact
            and record.is_current(self._digests, self.settings, folder)
            and self._is_tied(record)
        )
        if not current and not self.only_in_step and state.protected and state.on_disk.scan == identity.CHANGED:
            raise InputError("it has changed since a reviewer worked on its result; use --overwrite")
        if not current and not self.only_in_step and state.protected and state.away:
            raise InputError(f"its reviewed result lacks {', '.join(state.away)}; put that back, or use --overwrite")
        if record is not None and (current or state.protected) and not state.on_disk.altered:
            with locked(self.out):  # it may have no BIDS names yet
                bids.publish(folder, self.case, read_record(folder) or record)
        return UP_TO_DATE if current else PROTECTED if state.protected else UP_TO_DATE * self.only_in_step

    def _is_tied(self, record: Record) -> bool:
        wanted = resting.wanted_link(
            visits_of(self.out).get(self.case.name), self.case.name, resting.records_in(self.out)
        )
        return resting.rests_as_wanted(record.link, wanted) and (wanted is None or record.link is not None)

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
                analysis, kept = engine.analyse(self._scan, self.settings, ties=self._ties), self._kept
                mask = (
                    None
                    if kept is None or kept.mask is None
                    else resample(kept.mask.whole(), self._scan.volume.grid, order=0)
                )
                self._result = replace(analysis.result(None, mask), grown_mm=kept.grown_mm if kept else 0.0)
        return self

    def store(self, made: Made) -> None:
        def check(state: State) -> None:
            if self._kept is not None and (state.on_disk.identity != self._kept.identity or state.review.wants_it_kept):
                raise ProtectedError("a reviewer is at work on it")
            if self._kept is None and not self.overwrite:
                leave_reviewed(state)

        self._in_own_folder(
            lambda: Ledger(self.out).write(self.case, made, by=NOBODY if self._kept else RUN, check=check)
        )

    def write(self) -> "Job":
        if self._scan is not None and self._result is not None:
            with self._contained():
                self.store(Made(self._scan, scored(self._result, self.case.companions)[0], self._digests, self._stamp))
                self.outcome = WRITTEN
        self._scan = self._result = self._ties = self._kept = None
        return self


@dataclass
class PatientJob:
    """All series of one patient, each after those that it rests on. It has a `Job`'s steps, and works in the second."""

    jobs: list[Job]
    outcome: str = ""

    def fail(self, cause: str) -> None:
        for job in self.jobs:
            job.fail(cause)

    def read(self) -> "PatientJob":
        return self

    def compute(self, engine: "Engine") -> "PatientJob":
        for job in self.jobs:
            if not (job.only_in_step and self._is_in_step(job)) and not job.read().outcome:
                job.compute(engine).write()
        # A lesion reaches the anchor only once its own series is aligned, and the anchor's mask then goes back.
        for job in (job for _ in range(2) for job in self.jobs if not job.error and not self._is_in_step(job)):
            again = Job(job.case, job.settings, job.out, held=job.held, only_in_step=True)
            if again.read().compute(engine).write().outcome in (WRITTEN, FAILED):
                job.outcome, job.error = again.outcome, again.error
        return self

    @staticmethod
    def _is_in_step(job: Job) -> bool:
        record = read_record(job.out / job.case.name)
        fileless = job.case.path is None and job.held is None
        return record is None or fileless or resting.is_in_step(job.out, job.case.name, record.link)

    def write(self) -> "PatientJob":
        return self


def jobs_for(
    worklist: Worklist, settings: Settings, *, overwrite: bool, held: Mapping[str, Path] | None = None
) -> Iterator[Job | PatientJob]:
    """`held` is by the cases' keys."""
    asked = {item.case.name: item.case for item in worklist.items}
    known, patients = {item.case.name: item.case for item in worklist.others} | asked, dict[str, list[str]]()
    for name, visit in worklist.visits.items():
        patients.setdefault(visit.patient, []).append(name)

    def job(name: str) -> Job:
        case, wanted = known[name], name in asked
        return Job(
            case, case.settings(settings), worklist.out, overwrite and wanted, (held or {}).get(case.key), not wanted
        )

    for name in asked:
        if name not in worklist.visits:
            yield job(name)
        elif (names := patients.pop(worklist.visits[name].patient, None)) is not None:
            yield PatientJob(list(map(job, names)))
