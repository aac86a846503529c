"""Letting each result that comes in decide its visit's anchor, and whether its series is left out."""

from contextlib import suppress
from functools import partial

from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.study.visits import anchors
from BrainPrepLib.workspace.review.reviewer import Reviewer


class AnchorChecks:
    def __init__(self, reviewer: Reviewer) -> None:
        self._reviewer = reviewer

    def poll(self) -> None:
        worklist = self._reviewer.worklist
        for item in self._reviewer.take_arrivals():
            if worklist is not None and item.visit is not None:
                self._reviewer.writes.submit(worklist.out, "", partial(self._check, worklist, item))

    def _is_reviewed(self, worklist: Worklist, name: str) -> bool:
        reviewer, item = self._reviewer, worklist.by_name.get(name)
        if item is None:
            return False
        is_being_changed = reviewer.saves.has(item) or (item is reviewer.item and reviewer.differs_from_disk)
        return is_being_changed or worklist.ledger.state(item.case).is_reviewed

    def _check(self, worklist: Worklist, item: Item) -> None:
        if worklist is not self._reviewer.worklist:
            return
        errors = {each.case.name: each.error for each in worklist.series_of(item) if each.error}
        is_reviewed = partial(self._is_reviewed, worklist)
        with suppress(OSError):  # a folder that cannot be written stays as it is
            said = anchors.reconsider(worklist.out, item.case.name, worklist.record_of, errors, is_reviewed)
            if said is not None:
                self._reviewer.follow_visits(" ".join(said))
