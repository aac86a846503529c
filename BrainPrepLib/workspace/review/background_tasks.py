"""Long tasks on the study under review: exporting it, merging ratings back, and learning from it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from BrainPrepLib import scratch
from BrainPrepLib.errors import InputError
from BrainPrepLib.study.exchange.finetune import Verdict
from BrainPrepLib.study.review.items import export
from BrainPrepLib.study.storage.locks import locked
from BrainPrepLib.worker import mailbox
from BrainPrepLib.worker.client import Priority, Worker
from BrainPrepLib.worker.context import Task
from BrainPrepLib.worker.slots import Kind, Slot
from BrainPrepLib.worker.studies import Export, ExportAnonymised, ExportDicom, HeldScans, Learn, Merge
from BrainPrepLib.workspace.exchange.anonymising import AnonymisingDraft
from BrainPrepLib.workspace.review.autosave import Autosave
from BrainPrepLib.workspace.review.reviewer import Reviewer
from BrainPrepLib.workspace.scan.session import Session

if TYPE_CHECKING:
    from BrainPrepLib.study.exchange.dicom.export import Exported

T = TypeVar("T")
LoadedFrom = Mapping[str, Sequence[Path]]
"""The DICOM files of the scans that the host holds, by their cases' keys."""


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
        self._temporary, self._failure = ExitStack(), ""
        self._anonymising: AnonymisingDraft | None = None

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
        self._due = partial(self._worker.submit, Slot(Kind.BACKGROUND), task, done, self._failed, Priority.NOW)
        self._session.messages.notify("")  # what an earlier task said would be taken for this one's outcome
        if self._reviewer.warning == self._failure:
            self._reviewer.warn("")

    def _failed(self, message: str) -> None:
        self._failure = message
        self._reviewer.warn(message)

    def export(self, target: Path, *, accepted: bool, with_scans: bool) -> None:
        out = self._out()
        task = Export(out, target, accepted, with_scans, self._hold(self._reviewer.held if with_scans else ()))
        self._start(task, self._session.messages.notify)

    def _temporary_folder(self) -> Path:
        """It lasts until the task has ended."""
        return self._temporary.enter_context(scratch.folder())

    def _hold(self, keys: Iterable[str]) -> HeldScans:
        """Hand these of the host's scans over, except any that has been deleted or changed since it was processed."""
        paths, worker = {}, self._session.worker
        for key in keys:
            source = self._reviewer.held[key]
            with suppress(InputError):
                if source.case().key == key:
                    was_in_use = source.scan is not None
                    source.scan_input(self._reviewer.settings, worker)
                    paths[key] = self._temporary_folder() / "scan"
                    mailbox.post(paths[key], source.scan)
                    if not was_in_use:
                        source.release(worker)
        return HeldScans(paths)

    @property
    def anonymising(self) -> AnonymisingDraft | None:
        """The reader's choices for an anonymised copy of the open study."""
        worklist, draft = self._reviewer.worklist, self._anonymising
        return draft if worklist is not None and draft is not None and draft.out == worklist.out else None

    def prepare_anonymising(self) -> None:
        self._anonymising = self.anonymising or AnonymisingDraft(self._out())
        self._anonymising.read()
        self._session.messages.note_change()

    def export_anonymised(self, target: Path) -> None:
        out, draft = self._out(), self.anonymising
        assert draft is not None and draft.key is not None
        held = self._hold(self._reviewer.held if draft.with_scans else ())
        task = ExportAnonymised(
            out, target, draft.accepted, draft.with_scans, held, draft.key, frozenset(draft.confirmed)
        )
        self._start(task, self._session.messages.notify)

    def export_dicom(self, target: Path, loaded_from: LoadedFrom, *, accepted: bool) -> None:
        out = self._out()
        task = ExportDicom(out, target, accepted, None, self._hold(loaded_from), loaded_from)
        self._start(task, lambda done: self._session.messages.notify(done.summary))

    def send_visit_as_dicom(self, loaded_from: LoadedFrom, add_to_database: Callable[[Path, int], None]) -> None:
        """`add_to_database` gets a temporary folder, and the number of files in it."""
        out, cases = self._out(), [item.case for item in self._reviewer.series]
        held = self._hold(case.key for case in cases if case.key in loaded_from)

        def written(done: "Exported") -> None:
            add_to_database(done.target, sum(map(len, done.written.values())))
            said = f"The results of {', '.join(done.written)} are in the DICOM database."
            self._session.messages.notify(" ".join([said, *done.remarks]))

        target, names = self._temporary_folder() / "results", [case.name for case in cases]
        self._start(ExportDicom(out, target, False, names, held, loaded_from), written)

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

    def merge(self, other: Path, key: Path | None = None, then: Callable[[], None] = lambda: None) -> None:
        def merged(said: str) -> None:
            if self._reviewer.worklist is not None:
                self._reviewer.worklist.reload_reviews()
            then()
            self._session.messages.notify(said)

        self._start(Merge(self._out(), other, key), merged)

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
        self._temporary.close()
