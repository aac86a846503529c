"""The reader's work as a whole."""

import time
from collections.abc import Callable

from BrainPrepLib.study.review.items import Item
from BrainPrepLib.worker.client import Worker
from BrainPrepLib.worker.slots import Kind
from BrainPrepLib.workspace.changes.comparer import Comparer
from BrainPrepLib.workspace.changes.lesion_review import LesionReview
from BrainPrepLib.workspace.changes.progress import LesionProgress
from BrainPrepLib.workspace.device_check import DeviceCheck
from BrainPrepLib.workspace.exchange.offered_edits import OfferedEdits
from BrainPrepLib.workspace.exchange.sign_off import SignOff
from BrainPrepLib.workspace.review.anchor_checks import AnchorChecks
from BrainPrepLib.workspace.review.autosave import Autosave
from BrainPrepLib.workspace.review.background_tasks import BackgroundTasks
from BrainPrepLib.workspace.review.opener import StudyOpener
from BrainPrepLib.workspace.review.rating import Rater
from BrainPrepLib.workspace.review.reviewer import Reviewer
from BrainPrepLib.workspace.review.watcher import CaseWatcher
from BrainPrepLib.workspace.scan.session import Session

_CLOSING_PATIENCE_S = 10.0


class Workspace:
    """`confirm` asks the user a yes-or-no question. Call `follow` after each action, and `poll` from a timer.

    A window makes all its calls inside `locks.without_waiting`.
    """

    def __init__(self, worker: Worker, confirm: Callable[[str], bool]) -> None:
        self.session = Session(worker)
        self.reviewer = Reviewer(self.session, confirm)
        self.opener = StudyOpener(self.session, self.reviewer, confirm)
        self._autosave = Autosave(self.session, self.reviewer, confirm)
        self._watcher = CaseWatcher(self.session, self.reviewer)
        self._anchor_checks = AnchorChecks(self.reviewer)
        self.rater = Rater(self.session, self.reviewer, self._autosave, confirm)
        self.background_tasks = BackgroundTasks(self.session, self.reviewer, self._autosave, confirm)
        self.comparer = Comparer(self.session, self.reviewer, self._autosave)
        self.lesion_progress = LesionProgress(self.comparer, self.reviewer)
        self.lesion_review = LesionReview(self.comparer, self.lesion_progress, self.reviewer, self.session.messages)
        self.offered_edits = OfferedEdits(self.session, self.reviewer)
        self.sign_off, self.device_check = SignOff(self.session, self.reviewer), DeviceCheck(self.session)
        self._undoing_in: Item | None = None
        """The case in which the last Undo took back a change."""
        self._undoing_decisions = False

    @property
    def can_undo(self) -> bool:
        has_changes = self.session.edit_state.can_undo or self.reviewer.history.item is not None
        return has_changes or self.rater.can_undo or self._can_undo_a_decision

    @property
    def _can_undo_a_decision(self) -> bool:
        return self.comparer.is_wanted and self.lesion_review.can_undo

    def undo(self) -> None:
        """Take back the last decision, change or rating. One press too many must not reach another case."""
        reviewer, messages, last = self.reviewer, self.session.messages, self.rater.last_rated
        was_undoing, was_undoing_decisions = self._undoing_in is reviewer.item, self._undoing_decisions
        self._undoing_in, self._undoing_decisions = None, False
        is_here = any(last is each for each in reviewer.series)
        if last is not None and is_here and last.review.rating_by(reviewer.name) and not reviewer.differs_from_disk:
            self.rater.undo()  # any change since would have withdrawn it, so it came last
        elif self._can_undo_a_decision:
            self._undoing_decisions = True
            self.lesion_review.undo()
        elif was_undoing_decisions and self.comparer.is_wanted:
            messages.notify("No decision is left to undo. Undo again to take back what you did before.")
        elif self.session.edit_state.can_undo:
            self._undoing_in = reviewer.item
            self.session.edit_state.undo()
        elif (changed := reviewer.history.item) is not None:
            if changed is not reviewer.item:
                reviewer.go_to(changed)
            reviewer.warn(f"Your last change was made on {changed.case.name}. Undo again to take it back.")
        elif last is not None and was_undoing and not is_here:
            messages.notify(
                f"There is nothing more to undo here. Undo again to take back your rating of {last.case.name}."
            )
        elif last is not None:
            self.rater.undo()
        else:
            messages.notify("There is nothing to undo.")

    def rate(self, rating: str, *, go_on: bool = True) -> None:
        """Rate the case or its visit, and say so if that leaves changed lesions uncounted."""
        before, series = self.rater.count_given, self.reviewer.series
        readings = {item.case.name: self.lesion_progress.of(item).reading for item in series}
        shown = self.reviewer.item.case.name if self.reviewer.item and self.comparer.compared else ""
        begun = [
            name for name, each in readings.items() if each and each.undecided and (each.is_begun or name == shown)
        ]
        self.rater.rate(rating, go_on=go_on)
        if begun and self.rater.count_given > before:
            self.reviewer.warn(f"Rated. But {begun[0]} has undecided candidates, so its lesions are not counted yet.")

    def poll(self) -> None:
        self.session.worker.poll()
        self.reviewer.poll()
        self._anchor_checks.poll()
        self._watcher.poll()
        self.background_tasks.poll()
        self.device_check.poll()

    def follow(self) -> None:
        self.session.follow()
        self.reviewer.follow()
        self._autosave.follow()
        self.comparer.follow()
        self.lesion_review.follow()
        self.offered_edits.follow()
        self.sign_off.follow()

    def finish_saving(self) -> None:
        """For closing: wait for the reader's changes to be written. `reviewer.unsaved` says what could not be."""
        self._autosave.save_pending()
        self.reviewer.saves.retry(now=True)
        self.session.worker.wait(Kind.SAVE)
        deadline = time.monotonic() + _CLOSING_PATIENCE_S
        while self.reviewer.writes.has() and time.monotonic() < deadline:
            self.session.worker.poll()
            self.reviewer.writes.poll()
            time.sleep(0.005)
        if not self.reviewer.writes.has():
            self.reviewer.flush_summary()
            self.session.worker.wait(Kind.SAVE, Kind.SUMMARY)
