"""A reader's ratings, reasons and comments. A rating is taken only for what has been on screen long enough to see."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

from BrainPrepLib.errors import BrainPrepError, InputError, describe
from BrainPrepLib.study.review.database import ACCEPT, RATING, REASONS, REJECT
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.review.ledger import ConflictError, Ledger, StaleError
from BrainPrepLib.study.storage.locks import locked
from BrainPrepLib.workspace.review.autosave import Autosave
from BrainPrepLib.workspace.review.reviewer import Reviewer
from BrainPrepLib.workspace.scan.session import Session

LOOK_S = 0.7
"""Longer than a keyboard waits before it repeats a held key."""
_LONGEST_TICK_S = 0.06


class Rater:
    def __init__(
        self, session: Session, reviewer: Reviewer, autosave: Autosave, confirm: Callable[[str], bool]
    ) -> None:
        self._autosave = autosave
        self._session, self._messages, self._reviewer, self._confirm = session, session.messages, reviewer, confirm
        self._blind = self._has_seen_help = False
        self._waiting: dict[str, str] = {}
        self._looking_at: tuple[str, object] | None = None
        self._looked_s = 0.0
        self._series_looked_s: dict[tuple[str, str], float] = {}
        """For how long each result of the visit has been on screen, by its name and identity."""
        self._done: list[list[tuple[Item, str]]] = []
        """For Undo: the cases that each key rated, with the ratings that they had before."""

    @property
    def blind(self) -> bool:
        """Whether other readers' ratings and comments are hidden."""
        return self._blind

    @property
    def waiting(self) -> Mapping[str, str]:
        """Ratings that wait for their files to be written, or for a busy folder, by case."""
        return self._waiting

    @property
    def count_given(self) -> int:
        """Of the ratings that can be undone."""
        return len(self._done)

    @property
    def is_new_here(self) -> bool:
        """Whether the reader has neither opened the help nor rated anything in this study."""
        worklist, name = self._reviewer.worklist, self._reviewer.name
        if self._has_seen_help or self._done or worklist is None:
            return False
        return not any(name in item.review.ratings for item in worklist.items)

    def note_help_seen(self) -> None:
        self._has_seen_help = True
        self._messages.note_change()

    def read_blind(self, blind: bool) -> None:
        self._blind = blind
        self._messages.note_change()

    def _on_screen(self) -> tuple[str, object] | None:
        seen, edit_state = self._reviewer.seen, self._session.edit_state
        return (
            (seen[0], edit_state.result)
            if seen is not None and edit_state.is_settled and self._session.in_views
            else None
        )

    def count_time(self, seconds: float, *, visible: bool, covered: bool = False) -> None:
        """Time in which the window was too busy to draw, or to take a key, does not count.

        While the open series is `covered` by an enlarged view of another, its time stands still.
        """
        shown = self._on_screen() if visible else None
        own_seconds = 0.0 if covered else min(seconds, _LONGEST_TICK_S)
        self._looked_s = self._looked_s + own_seconds if shown and shown == self._looking_at else 0.0
        self._looking_at = shown
        looked, visit = self._series_looked_s, self._session.visit
        in_views = [
            each.name
            for each in visit
            if each.source is self._session.source and shown and not (covered or self._reviewer.differs_from_disk)
        ]
        in_views += self._session.series_in_views if visible else ()
        self._series_looked_s = {
            (each.name, each.identity): looked.get((each.name, each.identity), 0.0)
            + (min(seconds, _LONGEST_TICK_S) if each.name in in_views else 0.0)
            for each in visit
        }
        if not (self._reviewer.saves.has() or self._reviewer.writes.has()):
            self._waiting = {}

    @property
    def has_looked(self) -> bool:
        return self._looked_s >= LOOK_S and self._looking_at == self._on_screen()

    @property
    def unseen(self) -> list[str]:
        """The visit's other series that have yet to be looked at."""
        return [item.case.name for item in self._others() if self._seen_identity(item) is None]

    def _is_rejected_alone(self, item: Item) -> bool:
        values = [each.review.rating_by(self._reviewer.name) for each in (item, *self._reviewer.series)]
        return values[0] == REJECT and set(values) != {REJECT}

    def _others(self) -> list[Item]:
        return [
            each
            for each in self._reviewer.series
            if each is not self._reviewer.item and not self._is_rejected_alone(each)
        ]

    def _seen_identity(self, item: Item) -> str | None:
        looked = self._series_looked_s.items()
        return next(
            (identity for (name, identity), s in looked if name == item.case.name and identity and s >= LOOK_S), None
        )

    def reject_series(self) -> None:
        """Reject the current series alone, and go on to the visit's next."""
        if (item := self._reviewer.item) is not None and self._has_been_seen(item) and self._rated(item, REJECT, ()):
            self._reviewer.step_series()

    def _rated(self, item: Item, rating: str, others: Sequence[tuple[Item, str]]) -> bool:
        before = [(each, each.review.rating_by(self._reviewer.name)) for each in (item, *(each for each, _ in others))]
        if recorded := self._record(item, rating, others):
            self._done.append(before)
            self._messages.notify("")
            self._looked_s = 0.0
        return recorded

    def _visit_was_seen(self, item: Item, rating: str) -> bool:
        if rating != REJECT and self._is_rejected_alone(item):
            raise InputError(
                "This series is rejected. Rate the visit from another series, or take that rating back first."
            )
        if failed := [each.case.name for each in self._others() if each.error]:
            raise InputError(f"{failed[0]} has no result; click it and reject that series, and then rate the visit.")
        others = {each.case.name for each in self._others()}
        updating = [
            each.name for each in self._session.visit if each.name in others and self._session.is_updating(each)
        ]
        if updating:
            self._ignore(f"the files of {', '.join(updating)} are still being updated. Try again in a moment.")
        elif self.unseen and set(self.unseen) <= set(self._session.series_in_views):
            self._ignore(f"that key came before {', '.join(self.unseen)} had been on screen for a moment.")
        elif self.unseen:
            self._ignore(f"you have not seen {', '.join(self.unseen)}. V shows all series, and S opens the next.")
        return not (updating or self.unseen)

    def _ignore(self, cause: str) -> None:
        """Say why a key has rated nothing. An earlier rating may still stand, and is shown above this."""
        item = self._reviewer.item
        is_rated = item is not None and item.review.rating_by(self._reviewer.name)
        self._messages.notify(f"Your rating is unchanged: {cause}" if is_rated else f"Not rated: {cause}")

    def rate(self, rating: str, *, go_on: bool = True) -> None:
        """Rate the current case, or all of its visit; and with `go_on`, go to the next."""
        reviewer, item = self._reviewer, self._reviewer.item
        if item is None or not self._has_been_seen(item) or not self._visit_was_seen(item, rating):
            return
        if rating == ACCEPT and not reviewer.showing:
            raise InputError("This case has no result, so it cannot be accepted; reject it, or mend its file.")
        reviewer.check_scan()
        if reviewer.showing and not self._autosave.shows_stored_method():
            if rating != ACCEPT:
                raise InputError(
                    "Another method's result is on screen. Accept it, or go back to the stored one to rate that."
                )
            if not self._autosave.adopt_method():
                return
        if self._rated(item, rating, [(each, self._seen_identity(each) or "") for each in self._others()]) and go_on:
            reviewer.step(1)

    def _has_been_seen(self, item: Item) -> bool:
        """If it has not, say why, and bring it on screen."""
        if self._reviewer.seen is None and not self._reviewer.loading:
            raise InputError("Another volume is selected; click the case in the worklist before you rate it.")
        self._session.edit_state.settle()
        if self.has_looked:
            return True
        self._looked_s = 0.0  # so a key that is held, or pressed again and again, never gets through
        if self._session.in_views or self._reviewer.loading:
            self._ignore("that key came before this result had been on screen for a moment.")
        else:
            self._ignore(f"the views showed something else. They show {item.case.name} again now.")
            self._messages.request_show()
        return False

    def clear(self) -> None:
        item, worklist, reader = self._reviewer.item, self._reviewer.worklist, self._reviewer.name
        if item is not None and worklist is not None and item.review.rating_by(reader):
            others = [] if self._is_rejected_alone(item) else [i for i in self._others() if i.review.rating_by(reader)]
            self._rated(item, "", [(each, worklist.ledger.state(each.case).on_disk.identity) for each in others])

    def _record(self, item: Item, rating: str, others: Sequence[tuple[Item, str]]) -> bool:
        """Now if the files are what is on screen, and else when they are. False if it was refused."""
        reviewer, seen, worklist = self._reviewer, self._reviewer.seen, self._reviewer.worklist
        if seen is None or worklist is None:
            return False
        self._autosave.save_pending()
        reviewer.warn("")
        write = partial(self._write, worklist.ledger, item, reviewer.name, rating, others)
        self._waiting[item.case.name] = rating
        if not reviewer.saves.has(item):
            return write(seen[1])
        reviewer.saves.after(item, lambda saved: self._guarded(item, partial(write, saved.state.on_disk.identity)))
        reviewer.saves.retry(now=True)
        return True

    def _guarded(self, item: Item, write: Callable[[], object]) -> None:
        try:
            write()
        except BrainPrepError as error:
            self._reviewer.warn(f"The rating of {item.case.name} was not recorded: {describe(error)}")

    def _write(
        self,
        ledger: Ledger,
        item: Item,
        reader: str,
        rating: str,
        others: Sequence[tuple[Item, str]],
        identity: str,
        *,
        confirmed: bool = False,
    ) -> bool:
        """False if it was refused at once. If the folder is busy, it is written when that is free."""
        reviewer, refused = self._reviewer, False

        def write() -> None:
            nonlocal refused
            replacing = "any" if confirmed else item.review.ratings.get(reader)
            cases = [(each.case, seen) for each, seen in others]
            try:
                with locked(ledger.out):
                    self._waiting.pop(item.case.name, None)
                    item.review = ledger.rate(item.case, reader, rating, identity, replacing=replacing, others=cases)
                    for each, _ in others:
                        each.take(ledger.state(each.case))
            except ConflictError as conflict:
                item.take(ledger.state(item.case))
                agreed = self._confirm(f"{conflict} Replace that with this rating? Both stay in the history.")
                refused = not (agreed and self._write(ledger, item, reader, rating, others, identity, confirmed=True))
            except StaleError as error:
                refused = True
                item.take(ledger.state(item.case))
                reviewer.warn(f"Not rated: {error}")
                if item is reviewer.item:
                    reviewer.reload(reviewer.warning)

        self._messages.note_change()
        reviewer.writes.submit(ledger.out, f"The rating of {item.case.name}", write)
        return not refused

    @property
    def can_undo(self) -> bool:
        worklist = self._reviewer.worklist
        return (
            bool(self._done)
            and worklist is not None
            and any(item is self._done[-1][0][0] for item in worklist.by_name.values())
        )

    @property
    def last_rated(self) -> Item | None:
        """The case whose rating `undo` would take back."""
        return self._done[-1][0][0] if self.can_undo else None

    def undo(self) -> None:
        """Take back the last rating, and go to its case."""
        reviewer, worklist = self._reviewer, self._reviewer.worklist
        if not self.can_undo or worklist is None:
            return
        rated, reader = self._done.pop(), reviewer.name
        item = rated[0][0]

        def restore() -> None:
            for each, before in rated:
                # The earlier rating comes back only if it was of these very files.
                with worklist.ledger.reviews.open() as transaction:
                    own = [
                        d for _, d in transaction.history(each.case.name) if d.field == RATING and d.reviewer == reader
                    ]
                identity = worklist.ledger.state(each.case).on_disk.identity
                same = len(own) > 1 and own[-2].result in (identity, None) and own[-1].result == identity
                each.review = worklist.ledger.rate(each.case, reader, before if same else "", identity)

        def restore_all() -> None:
            with locked(worklist.out):  # so that none is restored twice, should the folder become busy in between
                restore()

        submit = partial(reviewer.writes.submit, worklist.out, f"Undoing the rating of {item.case.name}", restore_all)
        if reviewer.saves.has(item):
            reviewer.saves.after(item, lambda saved: self._guarded(item, submit))
        else:
            submit()
        if item is not reviewer.item or reviewer.seen is None:
            reviewer.go_to(item)
        title = item.case.name if item.visit is None else item.visit.title
        reviewer.warn(f"Your last rating, of {title}, was taken back.")

    def rename(self, reader: str) -> None:
        if reader and reader != self._reviewer.name:
            self._reviewer.rename(reader)
            self._done = []
        self._messages.note_change()

    def toggle_reason(self, index: int) -> None:
        item = self._reviewer.item
        if item is not None and self._reviewer.seen is not None:
            ticked = set(item.review.reasons.get(self._reviewer.name, ())) ^ {REASONS[index]}
            self._remark(item, [reason for reason in REASONS if reason in ticked])

    def comment(self, text: str) -> None:
        item = self._reviewer.item
        if item is not None and text != item.review.comments.get(self._reviewer.name, ""):
            self._remark(item, text)

    def _remark(self, item: Item, remark: str | list[str]) -> None:
        worklist, reader = self._reviewer.worklist, self._reviewer.name
        assert worklist is not None

        def write() -> None:
            item.review = worklist.ledger.remark(item.case, item.record, reader, remark)

        def show() -> None:
            if isinstance(remark, str):
                item.review.comments[reader] = remark
            else:
                item.review.reasons[reader] = tuple(remark)

        what = f"The {'comment on' if isinstance(remark, str) else 'choice of reasons for'} {item.case.name}"
        self._reviewer.writes.submit(worklist.out, what, write, key=(worklist.out, reader, what), meanwhile=show)
        self._messages.note_change()
