"""Noticing when something else changes the case on screen."""

import time

from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.study.storage.locks import BusyError, locked
from BrainPrepLib.study.visits import links
from BrainPrepLib.workspace.review.open_case import OpenCase
from BrainPrepLib.workspace.review.reviewer import Reviewer
from BrainPrepLib.workspace.scan.session import Session

_WATCH_S = 1.0


class CaseWatcher:
    def __init__(self, session: Session, reviewer: Reviewer) -> None:
        self._session, self._reviewer = session, reviewer
        self._watched_at, self._was_out_of_date = 0.0, False

    def poll(self) -> None:
        reviewer = self._reviewer
        item, open_case, worklist = reviewer.item, reviewer.open_case, reviewer.worklist
        if not (item and open_case and worklist and reviewer.seen):
            return
        has_fallen_behind, self._was_out_of_date = item.out_of_date and not self._was_out_of_date, item.out_of_date
        if not has_fallen_behind and time.monotonic() - self._watched_at < _WATCH_S:
            return
        self._watched_at = time.monotonic()
        if item.visit is not None and not reviewer.is_saving_visit:
            reviewer.refresh_visit(item)
            reviewer.prefetch()
            if self._may_follow_its_visit(item, worklist):
                reviewer.reload(reviewer.warning, keep_history=True)
                return
        if not reviewer.saves.has(item):
            self._check_files(item, open_case, worklist)

    def _may_follow_its_visit(self, item: Item, worklist: Worklist) -> bool:
        """Whether its visit has changed, and to make it again now would disturb none of the reader's work."""
        reviewer, edit_state = self._reviewer, self._session.edit_state
        idle = (
            reviewer.showing and edit_state.is_settled and not edit_state.read_only and not reviewer.differs_from_disk
        )
        if not idle or item.review.wants_it_kept or item.record is None:
            return False
        return not links.is_up_to_date(worklist.out, item.case.name, item.record.link)

    def _check_files(self, item: Item, open_case: OpenCase, worklist: Worklist) -> None:
        if (stamp := worklist.ledger.stamp(item.case, item.record)) == open_case.stamp:
            return
        try:
            with locked(worklist.out):  # or a result that is just being swapped would seem to be missing
                state, open_case.stamp = worklist.ledger.state(item.case), stamp
        except BusyError:
            return
        item.take(state)
        if state.on_disk.identity != open_case.identity or (state.on_disk.scan and self._reviewer.showing):
            self._reviewer.reload(f"{item.case.name} was changed elsewhere, and is shown as it is now.")
        self._session.messages.note_change()
