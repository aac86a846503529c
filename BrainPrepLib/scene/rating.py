"""A reader's ratings, reasons and comments. A rating is taken only for what has been on screen long enough to see."""

from collections.abc import Callable
from functools import partial

from BrainPrepLib.errors import BrainPrepError, InputError, describe
from BrainPrepLib.scene.review import Reviewer
from BrainPrepLib.study.ledger import ConflictError, Ledger, StaleError
from BrainPrepLib.study.reviews import ACCEPT, RATING, REASONS
from BrainPrepLib.study.worklist import Item

LOOK_S = 0.7
"""Longer than a keyboard waits before it repeats a held key."""
_LONGEST_TICK_S = 0.06


class Rater:
    def __init__(self, reviewer: Reviewer) -> None:
        self._reviewer, self._controller = reviewer, reviewer.controller
        self.blind = False
        """Whether other readers' ratings and comments are hidden."""
        self.waiting: dict[str, str] = {}
        """Ratings that wait for their files to be written, by case."""
        self._looking_at: tuple[object, object] | None = None
        self._looked_s = 0.0
        self._done: list[tuple[Item, str]] = []
        """For Undo: each case that was rated, with the rating that it had before."""

    def _on_screen(self) -> tuple[object, object] | None:
        state, visit = self._controller.state, self._reviewer.visit
        return (
            None if visit is None or state.wanted is not None or state.previewing else (visit.token, id(state.result))
        )

    def count_time(self, seconds: float, *, visible: bool) -> None:
        """Time in which the window was too busy to draw, or to take a key, does not count."""
        shown = self._on_screen() if visible else None
        self._looked_s = self._looked_s + min(seconds, _LONGEST_TICK_S) if shown and shown == self._looking_at else 0.0
        self._looking_at = shown
        self.waiting = {name: value for name, value in self.waiting.items() if self._reviewer.saves.has()}

    @property
    def has_looked(self) -> bool:
        return self._looked_s >= LOOK_S and self._looking_at == self._on_screen()

    def rate(self, rating: str) -> None:
        """Rate the current case, and go on to the next."""
        reviewer, item = self._reviewer, self._reviewer.item
        if item is None:
            return
        if reviewer.shelf.node is not None and not reviewer.showing:
            raise InputError("Another volume is selected; click the case in the worklist before you rate it.")
        self._controller.settle()
        if not self.has_looked:
            self._looked_s = 0.0  # so a key that is held, or pressed again and again, never gets through
            self._controller.tell("Not rated: that key came before this result had been on screen for a moment.")
            return
        if rating == ACCEPT and not reviewer.showing:
            raise InputError("This case has no result, so it cannot be accepted; reject it, or mend its file.")
        reviewer.shelf.check_unchanged(item.case)
        if reviewer.showing and not reviewer.shows_stored_method():
            if rating != ACCEPT:
                raise InputError(
                    "Another method's result is on screen. Accept it, or go back to the stored one to rate that."
                )
            if not reviewer.adopt_method():
                return
        before = item.review.rating_by(reviewer.name)
        if self._record(item, rating):
            self._done.append((item, before))
            self._looked_s = 0.0
            reviewer.step(1)

    def clear(self) -> None:
        item = self._reviewer.item
        if item is not None and (before := item.review.rating_by(self._reviewer.name)) and self._record(item, ""):
            self._done.append((item, before))

    def _record(self, item: Item, rating: str) -> bool:
        """Now if the files are what is on screen, and else when they are. False if it was refused."""
        reviewer, visit, worklist = self._reviewer, self._reviewer.visit, self._reviewer.worklist
        if visit is None or worklist is None:
            return False
        reviewer.save_pending()
        reviewer.warning = ""
        write = partial(self._write, worklist.ledger, item, reviewer.name, rating)
        if not reviewer.saves.has(item):
            return write(visit.identity)
        self.waiting[item.case.name] = rating
        reviewer.saves.after(item, lambda saved: self._guarded(item, partial(write, saved.state.on_disk.identity)))
        reviewer.saves.retry(now=True)
        return True

    def _guarded(self, item: Item, write: Callable[[], object]) -> None:
        self.waiting.pop(item.case.name, None)
        try:
            write()
        except BrainPrepError as error:
            self._reviewer.warning = f"The rating of {item.case.name} was not recorded: {describe(error)}"

    def _write(self, ledger: Ledger, item: Item, reader: str, rating: str, identity: str) -> bool:
        reviewer = self._reviewer
        try:
            try:
                item.review = ledger.rate(
                    item.case, reader, rating, identity, replacing=item.review.ratings.get(reader)
                )
            except ConflictError as conflict:
                if not reviewer.confirm(f"{conflict} Replace that with this rating? Both stay in the history."):
                    item.take(ledger.state(item.case))
                    return False
                item.review = ledger.rate(item.case, reader, rating, identity)
        except StaleError as error:
            item.take(ledger.state(item.case))
            reviewer.warning = f"Not rated: {error}"
            if item is reviewer.item:
                reviewer.reload(reviewer.warning)
            return False
        finally:
            self._controller.on_change()
        return True

    @property
    def can_undo(self) -> bool:
        worklist = self._reviewer.worklist
        return bool(self._done) and worklist is not None and any(item is self._done[-1][0] for item in worklist.items)

    def undo(self) -> None:
        """Take back the last rating, and go to its case."""
        reviewer, worklist = self._reviewer, self._reviewer.worklist
        if not self.can_undo or worklist is None:
            return
        (item, before), reader = self._done.pop(), reviewer.name

        def restore() -> None:
            # The earlier rating comes back only if it was of these very files.
            with worklist.ledger.reviews.open() as transaction:
                own = [d for _, d in transaction.history(item.case.name) if d.field == RATING and d.reviewer == reader]
            identity = worklist.ledger.state(item.case).on_disk.identity
            same = len(own) > 1 and own[-2].result in (identity, None) and own[-1].result == identity
            item.review = worklist.ledger.rate(item.case, reader, before if same else "", identity)

        if reviewer.saves.has(item):
            reviewer.saves.after(item, lambda saved: self._guarded(item, restore))
        else:
            restore()
        if item is not reviewer.item:
            reviewer.go_to(item)
        self._controller.on_change()

    def rename(self, reader: str) -> None:
        if reader and reader != self._reviewer.name:
            self._reviewer.name, self._done = reader, []
        self._controller.on_change()

    def toggle_reason(self, index: int) -> None:
        item = self._reviewer.item
        if item is not None and not self._reviewer.loading:
            ticked = set(item.review.reasons.get(self._reviewer.name, ())) ^ {REASONS[index]}
            self._remark(item, [reason for reason in REASONS if reason in ticked])

    def comment(self, text: str) -> None:
        item = self._reviewer.item
        if item is not None and text != item.review.comments.get(self._reviewer.name, ""):
            self._remark(item, text)

    def _remark(self, item: Item, remark: str | list[str]) -> None:
        assert self._reviewer.worklist is not None
        item.review = self._reviewer.worklist.ledger.remark(item.case, item.record, self._reviewer.name, remark)
        self._controller.on_change()
