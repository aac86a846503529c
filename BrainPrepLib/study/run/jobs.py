"""The three steps of one case in a batch: read, compute, write. A failure in any ends that case alone."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from BrainPrepLib.errors import BrainPrepError, describe
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.study.changes.outcomes import Outcome, compare_against
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.inputs.scan_input import Loaded, ScanInput
from BrainPrepLib.study.inputs.table_labels import LEFT_OUT
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.review.ledger import Ledger, Made, ProtectedError, StaleError
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.study.run.executor import Analysed, Execution
from BrainPrepLib.study.run.plan import Action, Purpose, Reason
from BrainPrepLib.study.storage import bids, comparisons, integrity
from BrainPrepLib.study.storage.locks import locked
from BrainPrepLib.study.storage.records import read_record
from BrainPrepLib.study.visits import anchors, links
from BrainPrepLib.study.visits.earlier import Against
from BrainPrepLib.study.visits.visit_index import visits_of

if TYPE_CHECKING:
    from BrainPrepLib.methods.core.engine import Engine

WRITTEN, UP_TO_DATE, PROTECTED, FAILED = "written", "up to date", "kept as reviewed", "failed"
_PASSES = 3  # a change goes from a series to its anchor, back to the other series, and on to later visits
PROCESSED, COMPARED = "processed", "compared"
Progress = Callable[[str, str], None]
"""Is told a case's key, and that it has been `PROCESSED` or `COMPARED`."""


def no_progress(key: str, step: str) -> None:
    """A `Progress` that ignores what it is told."""


def analysed(engine: "Engine", scan_input: ScanInput, settings: Settings, loaded: Loaded | None = None) -> Analysed:
    loaded = loaded or scan_input.load_with_digests(settings)
    return Analysed(
        engine.analyse(loaded.scan, settings, dependencies=scan_input.dependencies), loaded.sha256, loaded.input_stamp
    )


@dataclass
class Job:
    case: Case
    settings: Settings
    out: Path
    overwrite: bool = False
    given: ScanInput | None = None
    """The scan, if any part of it is in memory."""
    only_if_outdated: bool = False
    """The case was not asked for. Its result is made again, as it was, only if its visit has changed."""
    anchor: ScanInput | None = None
    outcome: str = ""
    """Empty while there is work left."""
    error: str = ""
    remarks: list[str] = field(default_factory=list)
    """On what its outcome has changed about its visit."""
    changed_anchor: bool = False
    against: Sequence[Against] = ()
    """The visits to compare it with, once all of its patient's results are made."""
    comparisons: list[Outcome] = field(default_factory=list)
    _execution: Execution | None = None
    _loaded: Loaded | None = None
    _made: Made | None = None

    @property
    def jobs(self) -> list["Job"]:
        return [self]

    @property
    def scan_input(self) -> ScanInput:
        return ScanInput(self.case) if self.given is None else replace(self.given, case=self.case)

    @contextmanager
    def _contained(self) -> Iterator[None]:
        try:
            yield
        except (ProtectedError, StaleError):  # a reader got there while it was being computed
            self.outcome = PROTECTED
        except Exception as error:
            self.fail(describe(error))
        if self.outcome:
            self._execution = self._loaded = self._made = None

    def fail(self, cause: str) -> None:
        label = self.case.label
        self.outcome, self.error = FAILED, cause if cause.startswith(label) else f"{label}: {cause}"

    def plan(self) -> "Job":
        """The quick first part of `read`, after which it is known whether there is work."""
        if self.outcome or self._execution is not None:
            return self
        purpose = Purpose.UPDATE if self.only_if_outdated else Purpose.OVERWRITE if self.overwrite else Purpose.RUN
        with self._contained():
            execution = Execution(self.out, self.scan_input, purpose, self.settings, anchor=self.anchor)
            self.case = execution.scan_input.case
            if execution.plan.action is Action.KEEP:
                self._keep(execution)
            else:
                self._execution = execution.prepare()
        return self

    def read(self) -> "Job":
        self.plan()
        if (execution := self._execution) is not None:
            with self._contained():
                self._loaded = execution.scan_input.load_with_digests(execution.settings)
        return self

    def _keep(self, execution: Execution) -> None:
        if not (self.only_if_outdated or execution.state.on_disk.altered):
            with locked(self.out):  # it may have no BIDS names yet
                if (record := read_record(execution.folder)) is not None:
                    bids.publish(execution.folder, self.case, record)
        self.outcome = PROTECTED if execution.plan.reason is Reason.REVIEWED else UP_TO_DATE

    def compute(self, engine: "Engine", progress: Progress = no_progress) -> "Job":
        def analyse(scan_input: ScanInput, settings: Settings) -> Analysed:
            return analysed(engine, scan_input, settings, self._loaded if scan_input.case is self.case else None)

        if (execution := self._execution) is not None:
            with self._contained():
                self._made = execution.compute(analyse)
            self._loaded, self.changed_anchor = None, execution.changed_anchor
        progress(self.case.key, PROCESSED)
        return self

    def write(self) -> "Job":
        if self._execution is not None and self._made is not None:
            with self._contained():
                self._execution.write(self._made)
                self.case, self.outcome = self._execution.scan_input.case, WRITTEN
        return self


@dataclass
class PatientJob:
    """All series of one patient, in the order of their dependencies. Of a `Job`'s steps, `compute` does it all."""

    jobs: list[Job]
    outcome: str = ""

    def fail(self, cause: str) -> None:
        for job in self.jobs:
            job.fail(cause)

    def plan(self) -> "PatientJob":
        return self

    def read(self) -> "PatientJob":
        return self

    def compute(self, engine: "Engine", progress: Progress = no_progress) -> "PatientJob":
        waiting = list(self.jobs)
        while waiting:
            job = waiting.pop(0)
            if not job.only_if_outdated or _may_need_work(job):
                self._run(job, engine)
            progress(job.case.key, PROCESSED)
            if self._reconsider(job):
                waiting = self._in_order(waiting)
        for _ in range(_PASSES):
            changed = False
            for job in self._in_order(self.jobs):
                if self._follow(job, engine):
                    changed = True
                    self._reconsider(job)
            if not changed:
                break
        waiting = [job for job in self.jobs if job.against and not job.error]
        for job in self._in_order(waiting) if waiting else ():
            if visits_of(job.out)[job.case.name].earlier is not None:
                job.comparisons = compare_against(job.out, job.case.name, job.against)
                progress(job.case.key, COMPARED)
        return self

    def _in_order(self, jobs: list[Job]) -> list[Job]:
        """As their dependencies are now, and without those that have been left out."""
        places = {name: place for place, name in enumerate(visits_of(self.jobs[0].out))}
        return sorted((job for job in jobs if job.case.name in places), key=lambda job: places[job.case.name])

    def _reconsider(self, job: Job) -> bool:
        """Let a job's outcome decide the anchor of its visit, and what is left out. True if the visits have changed."""
        out, by_name = job.out, {each.case.name: each for each in self.jobs}

        def is_reviewed(name: str) -> bool:
            return name in by_name and Ledger(out).state(by_name[name].case).is_reviewed

        errors = {name: each.error for name, each in by_name.items() if each.error}
        try:
            said = anchors.reconsider(out, job.case.name, links.records_in(out), errors, is_reviewed)
        except (BrainPrepError, OSError):  # a folder that cannot be read or written has failed its jobs already
            return False
        if said is None:
            return False
        job.remarks += said
        visits = visits_of(out)
        for name, each in by_name.items():
            anchor = visits[name].anchor if name in visits else name
            each.anchor = by_name[anchor].scan_input if anchor != name and anchor in by_name else None
            if name not in visits:
                each.outcome, each.error = LEFT_OUT, ""
        return True

    def _follow(self, job: Job, engine: "Engine") -> bool:
        """Bring a result up to date with what the others have become since. True if that changed anything."""
        if job.error or not _may_need_work(job):
            return False
        again = self._run(replace(job, only_if_outdated=True, outcome=""), engine)
        if again.outcome in (WRITTEN, FAILED):
            job.outcome, job.error = again.outcome, again.error
        return again.outcome == WRITTEN

    def _run(self, job: Job, engine: "Engine") -> Job:
        job.read().compute(engine).write()
        if job.changed_anchor and job.anchor is not None:
            for other in self.jobs:
                if other.case.name == job.anchor.case.name and not other.error:
                    other.outcome = WRITTEN
        return job

    def write(self) -> "PatientJob":
        return self


def _may_need_work(job: Job) -> bool:
    """A quick look that reads no scan. Where it finds nothing, the plan would keep the result."""
    folder = job.out / job.case.name
    try:
        if (record := read_record(folder)) is None:
            return job.anchor is None
        out_of_date = not links.is_up_to_date(job.out, job.case.name, record.link)
        return out_of_date or bool(integrity.inspect(job.case, folder, record, quickly=True).altered)
    except (BrainPrepError, OSError):  # the job itself then fails, and says why
        return True


def _is_only_relabelled(item: Item) -> bool:
    """A table that lists a whole study may have rows for scans that were processed and then archived."""
    labels, path = item.case.labels, item.case.path
    return bool(labels and labels.role and item.record and path and not path.exists())


def jobs_for(
    worklist: Worklist,
    settings: Settings,
    *,
    overwrite: bool,
    given: Mapping[str, ScanInput] | None = None,
    against: Sequence[Against] = (),
    process: bool = True,
) -> Iterator[Job | PatientJob]:
    """`given` are the scans that have parts in memory, by their cases' keys. Without `process`, only compare."""
    asked = dict.fromkeys(item.case.name for item in worklist.items)
    patients: dict[str, list[str]] = {}
    for name, visit in worklist.visits.items():
        item = worklist.by_name[name]
        if name in asked or item.record is not None or not item.error:  # what has failed is tried only if asked for
            patients.setdefault(visit.patient, []).append(name)

    def job(name: str) -> Job:
        case, visit = worklist.by_name[name].case, worklist.visits.get(name)
        wanted = process and name in asked and not _is_only_relabelled(worklist.by_name[name])
        anchor = job(visit.anchor).scan_input if visit is not None and visit.anchor != name else None
        scan_input = (given or {}).get(case.key)
        made = Job(case, case.settings(settings), worklist.out, overwrite and wanted, scan_input, not wanted, anchor)
        # A new visit can outdate the comparison of a series that was not asked for.
        records = {each: comparisons.path_of(worklist.out / name, each, comparisons.RECORD_FILE) for each in against}
        return replace(made, against=[each for each in against if name in asked or records[each].exists()])

    for name in asked:
        if worklist.by_name[name].left_out:
            yield replace(job(name), outcome=LEFT_OUT)
        elif name not in worklist.visits:
            yield job(name)
        elif (names := patients.pop(worklist.visits[name].patient, None)) is not None:
            yield PatientJob(list(map(job, names)))
