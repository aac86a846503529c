"""Going through a worklist: which case is on screen, and which are prepared."""

import getpass
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from BrainPrepLib.errors import BrainPrepError
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.study.storage.locks import locked
from BrainPrepLib.worker import memory
from BrainPrepLib.worker.slots import Kind
from BrainPrepLib.worker.stored import Opened, Save, Saved
from BrainPrepLib.workspace.review.fetching import Fetched, Fetcher
from BrainPrepLib.workspace.review.listing import Listing
from BrainPrepLib.workspace.review.open_case import OpenCase
from BrainPrepLib.workspace.review.saves import Saves
from BrainPrepLib.workspace.review.series_sync import SeriesSync
from BrainPrepLib.workspace.review.summary import Summary
from BrainPrepLib.workspace.review.visit_history import VisitHistory
from BrainPrepLib.workspace.review.writes import Writes
from BrainPrepLib.workspace.scan.inputs import ResultInputs
from BrainPrepLib.workspace.scan.session import Session
from BrainPrepLib.workspace.scan.source import ScanSource

_AHEAD = 2
OPENING = "opening"
"""The key of the waiting write that opens a study."""


def _remember(worklist: Worklist, reader: str, item: Item) -> None:
    with locked(worklist.out), suppress(BrainPrepError):  # a folder that cannot be written can still be looked through
        is_new = worklist.place_of(reader) is None
        worklist.remember_place(reader, item)
        if is_new:  # from now on, a merged colleague of the same name is told apart
            worklist.reload_reviews()


class Reviewer:
    """`confirm` asks the user a yes-or-no question. `Rater` holds the ratings."""

    def __init__(self, session: Session, confirm: Callable[[str], bool]) -> None:
        self._session, self._messages, self._confirm = session, session.messages, confirm
        self._name = "reviewer"
        with suppress(Exception):  # a container's user may have no name
            self._name = getpass.getuser()
        self._worklist: Worklist | None = None
        self._fetcher: Fetcher | None = None
        self._summary: Summary | None = None
        self._listing, self._series_sync = Listing(), SeriesSync(session)
        self._writes = Writes(self.warn, self._messages.note_change)
        self._item: Item | None = None
        self._open_case: OpenCase | None = None
        self._loading = False
        self._saves = Saves(session.worker, self._saved, self._save_failed)
        self._warning = ""
        self._arrivals: list[Item] = []
        self._settings = Settings()
        self._filter, self._worst_first = "all", True
        self.history = VisitHistory()

    @property
    def name(self) -> str:
        """The reader's."""
        return self._name

    @property
    def worklist(self) -> Worklist | None:
        return self._worklist

    @property
    def held(self) -> Mapping[str, ScanSource]:
        """The study's scans that the host holds, by their cases' keys."""
        return {} if self._fetcher is None else self._fetcher.held

    @property
    def listing(self) -> Listing:
        return self._listing

    @property
    def series(self) -> Sequence[Item]:
        """Those of the current case's visit, the anchor first; or that case alone."""
        return [] if self._worklist is None or self._item is None else self._worklist.series_of(self._item)

    @property
    def item(self) -> Item | None:
        """The reader's place in the worklist. It stays when they turn to another volume."""
        return self._item

    @property
    def open_case(self) -> OpenCase | None:
        return self._open_case

    @property
    def position(self) -> int | None:
        return self._listing.position(self._item)

    @property
    def saves(self) -> Saves:
        return self._saves

    @property
    def writes(self) -> Writes:
        return self._writes

    @property
    def unsaved(self) -> list[str]:
        """A sentence for each of the reader's changes that could not be written so far."""
        return [*self._saves.failures, *self._writes.unwritten]

    @property
    def warning(self) -> str:
        """What happened to a change or a rating. It stays on show from case to case, until the next of either."""
        return self._warning

    @property
    def loading(self) -> bool:
        return self._loading and self._session.source is None

    @property
    def seen(self) -> tuple[str, str] | None:
        """If the current case is on screen: a token for this showing of it, and the identity of its files."""
        open_case = self._open_case
        return None if open_case is None or not open_case.is_open else (open_case.token, open_case.identity)

    @property
    def showing(self) -> bool:
        """Whether the open scan is the current case, with a result."""
        return self.seen is not None and self._session.source is not None

    @property
    def differs_from_disk(self) -> bool:
        open_case, inputs = self._open_case, self._session.edit_state.inputs
        return bool(self.showing and open_case and inputs and open_case.lacks(inputs))

    def rename(self, reader: str) -> None:
        """What one reader has done is not for the next to undo."""
        self._name = reader
        self.history.forget()
        self._session.edit_state.inherit([])

    def warn(self, warning: str) -> None:
        self._warning = warning
        self._messages.note_change()

    def has_saved(self) -> bool:
        """Whether the worker has ended every save that it was given."""
        return not self._session.worker.has(Kind.SAVE)

    def start(self, worklist: Worklist, held: dict[str, ScanSource]) -> None:
        """Review this worklist. `held` are the scans that the host holds, by their cases' keys."""
        worklist.out.mkdir(parents=True, exist_ok=True)
        worklist.drop_deleted_anchors()
        # Fixed now: what is chosen in the panel later is for the case on screen alone.
        settings = self._settings if self.showing else self._session.settings.without_live_value()
        self.close()
        self._worklist, self._settings, self._warning = worklist, settings, " ".join(worklist.remarks)
        self._fetcher = Fetcher(self._session, worklist, settings, held, self._writes, self._arrived, self._failed)
        self._summary = Summary(self._session.worker, worklist.out, self._messages.notify)
        self._sort()
        self.go_to(worklist.resume_at(self._name, self._listing.items))

    def close(self) -> None:
        if self.seen is not None:
            self._leave()
        self._session.worker.drop(Kind.OPEN, Kind.LOCATE)
        self._writes.drop(OPENING)
        self.flush_summary()
        self._worklist = self._summary = self._fetcher = self._item = self._open_case = None
        self._listing, self._loading, self._arrivals = Listing(), False, []
        self._series_sync.follow([])
        self.history.forget()

    @property
    def settings(self) -> Settings:
        """For cases that have no result yet."""
        return self._settings

    def use_weights(self, method: str, weights: Path) -> None:
        base = self._settings if self._settings.method == method else Settings(method)
        self._settings = replace(base, weights=weights)
        if self._fetcher is not None:
            self._fetcher.use(self._settings)

    def note_tables_outdated(self) -> None:
        if self._summary is not None:
            self._summary.note_result()

    def flush_summary(self) -> None:
        if self._summary is not None:
            self._summary.flush(saves_waiting=self._saves.has())

    def check_sizes_of(self, item: Item) -> None:
        """Compare a case's file sizes with its record when its row first comes into sight."""
        if self._worklist is not None and item.on_disk is None and item.record is not None:
            item.check_sizes(self._worklist.out)

    @property
    def arrangement(self) -> tuple[str, bool]:
        """The name of the list's filter, and whether the worst cases come first."""
        return self._filter, self._worst_first

    def arrange(self, shown: str, *, worst_first: bool) -> None:
        self._filter, self._worst_first = shown, worst_first
        if self._worklist is not None:
            self._worklist.reload_reviews()
            self._sort()
            self.prefetch()
            self._messages.note_change()

    def _sort(self) -> None:
        assert self._worklist is not None
        self._listing = Listing.of(self._worklist, self._filter, self._name, worst_first=self._worst_first)

    def step(self, by: int) -> None:
        """To another case, or another visit's anchor."""
        index = 0 if self.position is None else self.position + by
        if 0 <= index < len(self._listing.groups):
            self.go_to(self._listing.groups[index][0])

    def step_series(self, by: int = 1) -> None:
        if len(series := self.series) > 1:
            self.go_to(series[([each is self._item for each in series].index(True) + by) % len(series)])

    def expect_edits(self) -> None:
        """The reader has taken a tool, so the visit's other series will soon have to follow an edit."""
        if self._fetcher is not None and self.showing:
            self._fetcher.prepare_for_edits([each for each in self.series if each is not self._item])

    def open_series(self, name: str) -> None:
        self.go_to(next((each for each in self.series if each.case.name == name), None))

    def go_to(self, item: Item | None, *, redo: bool = False, keep_history: bool = True) -> None:
        worklist, fetcher = self._worklist, self._fetcher
        if worklist is None or fetcher is None or item is None:
            return
        same_visit = item.visit is not None and self._item is not None and item.visit is self._item.visit
        if not same_visit or redo or not keep_history:
            self.history.forget()
        elif self.showing and self._item and self._open_case:
            self.history.keep(self._item, self._session.edit_state, self._open_case)
        self._leave(trim=not same_visit)
        self._item, self._loading, item.error = item, True, ""
        fetched = fetcher.fresh(item)
        if redo:
            fetcher.fetch(item, self._name, urgent=not self.is_saving_visit, redo=True)
        elif fetched is not None:
            self._show(item, fetched)
        self.prefetch()
        if not same_visit:
            self._writes.submit(worklist.out, "", partial(_remember, worklist, self._name, item), key=worklist)

    def redo(self) -> None:
        """Make the current case again with today's weights."""
        item = self._item
        if item is None:
            return
        changed = self.series if item.record is not None and item.record.edit_unshared else [item]
        rated = any(each.review.ratings for each in changed)
        if not rated or self._confirm("To reprocess this case withdraws its ratings. Go on?"):
            self.go_to(item, redo=True)

    def reload(self, warning: str, *, keep_history: bool = False) -> None:
        """Show the current case as it is on disk. An edit of the reader's that is lost by this is first set aside."""
        if self._fetcher is not None and self._item is not None:
            self._fetcher.forget(self._item)
        self.go_to(self._item, keep_history=keep_history)
        self._warning = warning

    def reload_visits(self, item: Item) -> None:
        """The visits on disk have changed. Read them, and make this series again."""
        assert self._worklist is not None
        self._leave()
        self._worklist.reload_visits()
        self._sort()
        self.go_to(item, redo=True)

    def take_arrivals(self) -> list[Item]:
        """The cases that have come from the worker, or have failed, since this was last called."""
        arrivals, self._arrivals = self._arrivals, []
        return arrivals

    def follow_visits(self, remark: str) -> None:
        """A result has changed an anchor, or has been left out. The list keeps its order."""
        worklist, item = self._worklist, self._item
        assert worklist is not None
        was_in_visit = item is not None and item.visit is not None
        worklist.reload_visits()
        self._listing = self._listing.regrouped(worklist)
        if item is not None and item.visit_entry is not None and item.left_out and was_in_visit:
            self.go_to(worklist.by_name.get(item.visit_entry.anchor) or next(iter(self._listing.items), item))
        elif item is not None:
            self.refresh_visit(item)
        self.prefetch()
        self.warn(remark or self._warning)

    def check_scan(self) -> None:
        """Raise if the current case is a volume of the host's, and has changed."""
        if self._fetcher is not None and self._item is not None:
            self._fetcher.check_unchanged(self._item.case)

    @property
    def is_saving_visit(self) -> bool:
        return any(map(self._saves.has, self.series))

    def prefetch(self) -> None:
        """Have the worker prepare the current case, the rest of its visit, and the next cases."""
        if self._fetcher is not None and self._item is not None:
            beside = [
                each
                for each in self.series
                if each is not self._item or (len(self.series) > 1 and self._fetcher.prepared(each))
            ]
            ahead = [*beside, *self._listing.after(self._item, _AHEAD)]
            # Behind the visit's pending saves, or it would read the files from before those.
            current, urgent = self._item if self._loading else None, not self.is_saving_visit
            editable = self._item if self.showing and not self._session.edit_state.read_only else None
            self._fetcher.keep(current, ahead, self._name, urgent=urgent, editable=editable)
        self._show_visit()

    @property
    def next_prepared(self) -> list[Opened]:
        """What has come of the next case, or of the next visit's series."""
        position, groups, fetcher = self.position, self._listing.groups, self._fetcher
        if fetcher is None or position is None or position + 1 == len(groups):
            return []
        return [fetched.opened for fetched in map(fetcher.prepared, groups[position + 1]) if fetched is not None]

    def _show_visit(self) -> None:
        fetcher, open_case = self._fetcher, self._open_case
        if fetcher is None or len(self.series) < 2 or not (self.loading or self.seen):
            self._series_sync.follow([])
        else:
            self._series_sync.follow(
                [(i, open_case.fetched if open_case and i is self._item else fetcher.prepared(i)) for i in self.series]
            )

    def _arrived(self, item: Item, fetched: Fetched) -> None:
        self._arrivals.append(item)
        if fetched.opened.written:
            self.note_tables_outdated()
        if item is self._item and self.loading:
            self._show(item, fetched)
        if item.visit is not None:
            self.refresh_visit(item)
        self.prefetch()

    def refresh_visit(self, changed: Item) -> None:
        if self._fetcher is not None:
            self._fetcher.follow_visit(changed)

    def _failed(self, item: Item, message: str) -> None:
        self._arrivals.append(item)
        if self._worklist is not None:
            state = self._worklist.ledger.state(item.case)
            item.take(state)
            if item is self._item and self.loading:
                stamp = self._worklist.ledger.stamp(item.case, state.record)
                self._open_case, self._loading = OpenCase(self._session, state.on_disk.identity, stamp), False
                self._messages.fail(message)
            self._show_visit()

    def _show(self, item: Item, fetched: Fetched) -> None:
        saved = fetched.opened.saved
        assert self._worklist is not None
        self._session.load_case(fetched.source, fetched.opened, (self._worklist.out, item.case.name))
        self.history.give_back(item, self._session.edit_state)
        self._open_case, self._loading = (
            OpenCase(self._session, saved.state.on_disk.identity, saved.stamp, fetched),
            False,
        )

    def _leave(self, *, trim: bool = True) -> None:
        self._session.open(None)
        self._open_case = None
        self._messages.request_show()
        if trim:
            self._session.worker.drop(Kind.PREPARE)
            memory.give_back()

    def poll(self) -> None:
        self._writes.poll()
        self._saves.retry()
        if self._summary is not None:
            self._summary.poll()

    def follow(self) -> None:
        """Call it after each action."""
        self._writes.show_waiting()
        if self._session.source is not None and self.seen is None:  # the reader has turned to another volume
            self._open_case, self._loading = None, False
            self._show_visit()
        open_case, inputs = self._open_case, self._session.edit_state.inputs
        self._session.note_unshared_edit(
            bool(self._session.visit and open_case and inputs and self.showing and open_case.lacks_an_edit(inputs))
        )

    def save(self, inputs: ResultInputs) -> None:
        """Have the worker write the current case with these inputs."""
        item, open_case = self._item, self._open_case
        assert self._worklist and self._fetcher and item and open_case
        if self.history.item is not item:
            self.history.forget()
        anchor = None if self.series[0] is item else self._fetcher.scan_input(self.series[0].case)
        changed = self.series if open_case.lacks_more_than_the_live_value(inputs) else [item]
        task = open_case.store(inputs, self._worklist.out, self._name, anchor)
        for each in changed:
            self._fetcher.forget(each)
        self._saves.submit(item, task)
        self._show_visit()
        self.warn("")

    def _saved(self, item: Item, task: Save, saved: Saved) -> None:
        item.take(saved.state)
        if self._fetcher is not None:
            self._fetcher.forget(item)
        self.note_tables_outdated()
        open_case = (
            self._open_case if self._open_case is not None and self._open_case.token == task.case_token else None
        )
        if saved.refusal:
            if open_case is not None and self.seen is not None:
                self.go_to(item, keep_history=False)
            self._warning = saved.refusal
        elif open_case is not None:
            open_case.identity, open_case.stamp = saved.state.on_disk.identity, saved.stamp
        if item.visit is not None:
            self.refresh_visit(item)
            self.prefetch()
        self._messages.note_change()

    def _save_failed(self, item: Item, had_rating: bool) -> None:
        if had_rating:
            self._warning = f"The rating of {item.case.name} was not recorded, since its files could not be written."
        self._messages.note_change()
