"""Keeping a current comparison of the open series with an earlier visit, for as long as a view wants one."""

import time

from BrainPrepLib.study.visits.earlier import Against
from BrainPrepLib.worker.client import Priority
from BrainPrepLib.worker.comparing import Compare, Compared
from BrainPrepLib.worker.slots import Kind, Slot
from BrainPrepLib.workspace.review.autosave import Autosave
from BrainPrepLib.workspace.review.reviewer import Reviewer
from BrainPrepLib.workspace.scan.session import Session

_PAUSE_S = 1.0
"""Between two checks of the files; and after a change of the reader's, since comparing would hold up their next."""


class Comparer:
    def __init__(self, session: Session, reviewer: Reviewer, autosave: Autosave) -> None:
        self._session, self._reviewer, self._autosave = session, reviewer, autosave
        self._against, self._is_wanted = Against.PREVIOUS, False
        self._worklist = reviewer.worklist
        self._compared: Compared | None = None
        self._files: object = None
        """The digests of the open series' files, when the comparison was asked for."""
        self._problem, self._has_failed = "", False
        self._opening, self._due_at = session.opening, 0.0

    @property
    def against(self) -> Against:
        return self._against

    @property
    def is_wanted(self) -> bool:
        return self._is_wanted

    @property
    def compared(self) -> Compared | None:
        """Only while it is of the very result that is on screen."""
        item = self._reviewer.item
        if self._compared is None or item is None or self._opening != self._session.opening or not self._shows_files:
            return None
        return self._compared if item.record is not None and item.record.files == self._files else None

    @property
    def problem(self) -> str:
        """Why there is no comparison."""
        return self._problem if self._is_wanted and self._opening == self._session.opening else ""

    @property
    def _shows_files(self) -> bool:
        reviewer = self._reviewer
        is_stored = self._autosave.shows_stored_method() and not (
            reviewer.differs_from_disk or reviewer.is_saving_visit
        )
        return reviewer.showing and self._session.edit_state.is_settled and is_stored

    def want(self, is_wanted: bool) -> None:
        if is_wanted != self._is_wanted:
            self._is_wanted, self._has_failed, self._due_at = is_wanted, False, 0.0

    def choose(self, against: Against) -> None:
        if against is not self._against:
            self._against = against
            self.forget()

    def forget(self) -> None:
        self._session.worker.drop(Kind.COMPARE)
        self._compared, self._problem, self._has_failed, self._due_at = None, "", False, 0.0
        self._session.messages.note_change()

    def follow(self) -> None:
        """Call it after each action, and from a timer."""
        session, item, worklist = self._session, self._reviewer.item, self._reviewer.worklist
        if worklist is not self._worklist:
            self._worklist, self._against = worklist, Against.PREVIOUS
        if self._opening != session.opening:
            self._opening = session.opening
            self.forget()
        if not (self._is_wanted and item and worklist and self._reviewer.showing) or self._has_failed:
            return
        if not session.edit_state.is_settled:
            self._due_at = time.monotonic() + _PAUSE_S
        if time.monotonic() < self._due_at or session.worker.has(Kind.COMPARE):
            return
        self._autosave.save_pending()  # λ is otherwise written only when the case is left
        if not self._shows_files:
            return
        self._due_at = time.monotonic() + _PAUSE_S
        if self._compared is not None and not (self.compared and self._compared.comparison.is_current()):
            self.forget()
        if self._compared is None and item.record is not None:
            self._files = item.record.files
            task = Compare(worklist.out, item.case.name, self._against)
            session.worker.submit(Slot(Kind.COMPARE), task, self._arrived, self._failed, Priority.NOW)

    def _arrived(self, reply: Compared | str) -> None:
        self._due_at = time.monotonic() + _PAUSE_S
        if isinstance(reply, str):
            self._problem = reply
        else:
            self._compared, self._problem = reply, ""
            self._reviewer.note_tables_outdated()
        self._session.messages.note_change()

    def _failed(self, message: str) -> None:
        self._problem, self._has_failed = message, True
        self._session.messages.note_change()
