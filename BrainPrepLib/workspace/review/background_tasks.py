"""Long tasks on the study under review: exporting it, merging ratings back, and learning from it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from BrainPrepLib.errors import InputError
from BrainPrepLib.study.exchange.finetune import Verdict
from BrainPrepLib.study.review.items import export
from BrainPrepLib.study.storage.locks import locked
from BrainPrepLib.worker.client import Priority, Worker
from BrainPrepLib.worker.context import Task
from BrainPrepLib.worker.slots import Kind, Slot
from BrainPrepLib.worker.studies import Export, Learn, Merge
from BrainPrepLib.workspace.review.autosave import Autosave
from BrainPrepLib.workspace.review.reviewer import Reviewer
from BrainPrepLib.workspace.scan.session import Session

T = TypeVar("T")


class BackgroundTasks:
    """They have a worker of their own, so that the review goes on beside them, and Cancel stops nothing else."""

    def __init__(
        self, session: Session, reviewer: Reviewer, autosave: Autosave, confirm: Callable[[str], bool]
    ) -> None:
        self._autosave = autosave
        self._session, self._reviewer, self._confirm = session, reviewer, confirm
        self._worker: Worker | None = None
        self._due: Callable[[], None] | None = None
        """Starts the task, once all that the reader has done is in the study."""

    @property
    def progress(self) -> tuple[float, str] | None:
        """None if nothing is under way."""
        return None if self._worker is None else self._worker.progress

    def _out(self) -> Path:
        if self._reviewer.worklist is None or self._worker is not None:
            raise InputError("Open a study first, and wait for what is under way.")
        self._autosave.save_pending()
        return self._reviewer.worklist.out

    def _is_all_written(self) -> bool:
        series = self._reviewer.series  # an edit may still be on its way to a visit's other series
        opening = [Slot(Kind.OPEN, each.case.name) for each in series] if len(series) > 1 else []
        return not (self._session.worker.has(Kind.SAVE, *opening) or self._reviewer.writes.has())

    def _start(self, task: Task[T], done: Callable[[T], None]) -> None:
        self._worker = self._session.worker.another()
        self._due = partial(self._worker.submit, Slot(Kind.BACKGROUND), task, done, self._reviewer.warn, Priority.NOW)
        self._session.messages.note_change()

    def export(self, target: Path, *, accepted: bool, with_scans: bool) -> None:
        self._start(Export(self._out(), target, accepted, with_scans), self._session.messages.notify)

    def export_table(self, path: Path, then: Callable[[], None]) -> None:
        """Write the ratings as a CSV, once all that the reader has done is in the study. It needs no worker."""
        reviewer, worklist = self._reviewer, self._reviewer.worklist
        assert worklist is not None

        def write() -> None:
            with locked(worklist.out):
                export(path, worklist.as_on_disk())
            then()

        self._autosave.save_pending()
        reviewer.saves.retry(now=True)
        reviewer.writes.submit(worklist.out, "The export", write, after=reviewer.has_saved)

    def merge(self, other: Path) -> None:
        def merged(said: str) -> None:
            if self._reviewer.worklist is not None:
                self._reviewer.worklist.reload_reviews()
            self._session.messages.notify(said)

        self._start(Merge(self._out(), other), merged)

    def learn(self) -> None:
        settings = self._reviewer.settings.on_device(self._session.settings.device)
        if self._reviewer.showing:
            settings = replace(
                self._session.settings,
                weights=settings.weights if settings.method == self._session.settings.method else None,
            )

        def learnt(verdict: Verdict) -> None:
            question = "Use them for cases with no result yet, and for any that you reprocess? No others change."
            if verdict.weights is not None and self._confirm(f"{verdict}\n{question}"):
                self._reviewer.use_weights(settings.method, verdict.weights)
            self._session.messages.notify(str(verdict))

        self._start(Learn(self._out(), settings), learnt)

    def poll(self) -> None:
        if self._due is not None and self._is_all_written():
            start, self._due = self._due, None
            start()
        if (worker := self._worker) is not None and self._due is None:
            worker.poll()
            if not worker.has():
                self.cancel()

    def cancel(self) -> None:
        worker, self._worker, self._due = self._worker, None, None
        if worker is not None:
            worker.close()
            self._session.messages.note_change()
