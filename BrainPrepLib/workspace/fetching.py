"""Getting a worklist's cases from the worker: the one that is wanted now, and the next ones ahead of need."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial

from BrainPrepLib.errors import BrainPrepError, InputError, describe
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.study.cases import Case
from BrainPrepLib.study.items import Item
from BrainPrepLib.study.worklist import Worklist
from BrainPrepLib.worker.client import Priority
from BrainPrepLib.worker.context import Subject
from BrainPrepLib.worker.slots import Kind, Slot
from BrainPrepLib.worker.stored import Open, Opened
from BrainPrepLib.workspace.desk import Desk
from BrainPrepLib.workspace.source import FileSource, Source


def _slot(item: Item) -> Slot:
    return Slot(Kind.OPEN, item.case.name)


class Fetcher:
    """`held` are the cases that the host holds, by their keys. `on_arrived` says whether it has used the case."""

    def __init__(
        self,
        desk: Desk,
        worklist: Worklist,
        settings: Settings,
        held: Mapping[str, Source],
        on_arrived: Callable[[Item, Opened], bool],
        on_failed: Callable[[Item, str], None],
    ) -> None:
        self._desk, self._worker, self._worklist, self._settings = desk, desk.worker, worklist, settings
        self._held, self._on_arrived, self._on_failed = held, on_arrived, on_failed
        self._prepared: dict[str, Opened] = {}

    def source(self, case: Case, opened: Opened) -> Source:
        return self._held.get(case.key) or FileSource(case, opened.scan)

    def check_unchanged(self, case: Case) -> None:
        if case.key in self._held and self._held[case.key].case().key != case.key:
            raise InputError(f"{case.name} has changed since this review began; open the scene's volumes again.")

    def take(self, item: Item) -> Opened | None:
        """The case, if it was prepared and nothing has changed it since."""
        opened, ledger = self._prepared.pop(item.case.name, None), self._worklist.ledger
        if opened is None or opened.saved.stamp != ledger.stamp(item.case, opened.saved.state.record):
            return None
        with ledger.reviews.open() as transaction:
            item.review = transaction.review(item.case.name)
        return opened if item.review.chosen == opened.saved.state.review.chosen else None

    def forget(self, item: Item) -> None:
        self._prepared.pop(item.case.name, None)

    def keep(self, current: Item | None, ahead: Sequence[Item], reader: str, *, urgent: bool) -> None:
        """Fetch these cases, and let go of all others."""
        self._prepared = {i.case.name: self._prepared[i.case.name] for i in ahead if i.case.name in self._prepared}
        wanted = [*filter(None, [current]), *ahead]
        for item in wanted:
            if not (item.case.name in self._prepared or item.error or self._worker.has(_slot(item))):
                self.fetch(item, reader, urgent=urgent and item is current)
        self._worker.keep_waiting(Kind.OPEN, {_slot(item) for item in wanted})

    def fetch(self, item: Item, reader: str, *, urgent: bool, redo: bool = False) -> None:
        case, source = item.case, self._held.get(item.case.key)
        settings = case.settings(self._settings.on_device(self._desk.settings.device))
        try:
            self.check_unchanged(case)
            subject = Subject(case, None if source is None else source.subject(settings, self._worker).held)
            edited = None if source is None or item.record else source.edited_mask(settings.method)
        except BrainPrepError as error:
            self._failed(item, describe(error))
            return
        task = Open(subject, settings, self._worklist.out, reader, redo, edited)
        priority = Priority.NOW if urgent else Priority.NEXT_CASE
        self._worker.drop(_slot(item))
        self._worker.submit(_slot(item), task, partial(self._arrived, item), partial(self._failed, item), priority)
        if source is not None:
            source.release(self._worker)

    def _arrived(self, item: Item, opened: Opened) -> None:
        item.take(opened.saved.state)
        self._note_failures()
        if not self._on_arrived(item, opened):
            self._prepared[item.case.name] = opened

    def _failed(self, item: Item, message: str) -> None:
        item.error = message
        self._note_failures()
        self._on_failed(item, message)

    def _note_failures(self) -> None:
        self._desk.board.note_change()
        with suppress(OSError):  # the list is a convenience; no decision is in it
            self._worklist.save_failures()
