"""The reader's work as a whole."""

import time
from collections.abc import Callable

from BrainPrepLib.worker.client import Worker
from BrainPrepLib.worker.slots import Kind
from BrainPrepLib.workspace.review.autosave import Autosave
from BrainPrepLib.workspace.review.background_tasks import Chores
from BrainPrepLib.workspace.review.opener import StudyOpener
from BrainPrepLib.workspace.review.rating import Rater
from BrainPrepLib.workspace.review.reviewer import Reviewer
from BrainPrepLib.workspace.review.watcher import CaseWatcher
from BrainPrepLib.workspace.scan.session import Desk

_CLOSING_PATIENCE_S = 10.0


class Workspace:
    """`confirm` asks the user a yes-or-no question. Call `follow` after each action, and `poll` from a timer.

    A window makes all its calls inside `locks.without_waiting`.
    """

    def __init__(self, worker: Worker, confirm: Callable[[str], bool]) -> None:
        self.desk = Desk(worker)
        self.reviewer = Reviewer(self.desk, confirm)
        self.opener = StudyOpener(self.desk, self.reviewer, confirm)
        self._autosave = Autosave(self.desk, self.reviewer, confirm)
        self._watcher = CaseWatcher(self.desk, self.reviewer)
        self.rater = Rater(self.desk, self.reviewer, self._autosave, confirm)
        self.chores = Chores(self.desk, self.reviewer, self._autosave, confirm)

    @property
    def can_undo(self) -> bool:
        return self.desk.work.can_undo or self.rater.can_undo

    def undo(self) -> None:
        """Take back the last change, or else the last rating."""
        if self.desk.work.can_undo:
            self.desk.work.undo()
        else:
            self.rater.undo()

    def poll(self) -> None:
        self.desk.worker.poll()
        self.reviewer.poll()
        self._watcher.poll()
        self.chores.poll()

    def follow(self) -> None:
        self.desk.follow()
        self.reviewer.follow()
        self._autosave.follow()

    def finish_saving(self) -> None:
        """For closing: wait for the reader's changes to be written. `reviewer.unsaved` says what could not be."""
        self._autosave.save_pending()
        self.reviewer.saves.retry(now=True)
        self.desk.worker.wait(Kind.SAVE)
        deadline = time.monotonic() + _CLOSING_PATIENCE_S
        while self.reviewer.writes.has() and time.monotonic() < deadline:
            self.desk.worker.poll()
            self.reviewer.writes.poll()
            time.sleep(0.005)
        if not self.reviewer.writes.has():
            self.reviewer.flush_summary()
            self.desk.worker.wait(Kind.SAVE, Kind.SUMMARY)
