"""Getting a worklist's cases from the worker: the one that is wanted now, and others ahead of need."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from weakref import WeakSet

from BrainPrepLib.errors import BrainPrepError, InputError, describe
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.inputs.scan_input import ScanInput
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.study.storage import integrity
from BrainPrepLib.study.visits import links
from BrainPrepLib.worker.client import Priority
from BrainPrepLib.worker.opening import Open
from BrainPrepLib.worker.slots import Kind, Slot
from BrainPrepLib.worker.stored import Opened
from BrainPrepLib.worker.tasks import Prepare
from BrainPrepLib.workspace.review.writes import Writes
from BrainPrepLib.workspace.scan.session import Session
from BrainPrepLib.workspace.scan.source import FileSource, ScanSource


def _slot(item: Item) -> Slot:
    return Slot(Kind.OPEN, item.case.name)


@dataclass(frozen=True, eq=False)
class Fetched:
    opened: Opened
    source: ScanSource


class Fetcher:
    """`held` are the cases that the host holds, by their keys."""

    def __init__(
        self,
        session: Session,
        worklist: Worklist,
        settings: Settings,
        held: Mapping[str, ScanSource],
        writes: Writes,
        on_arrived: Callable[[Item, Fetched], None],
        on_failed: Callable[[Item, str], None],
    ) -> None:
        self._session, self._worker, self._worklist, self._settings = session, session.worker, worklist, settings
        self._held, self._on_arrived, self._on_failed = held, on_arrived, on_failed
        self._writes = writes
        self._prepared: dict[str, Fetched] = {}
        self._ready_for_edits = WeakSet[Fetched]()

    @property
    def held(self) -> Mapping[str, ScanSource]:
        return self._held

    def use(self, settings: Settings) -> None:
        self._settings = settings

    def check_unchanged(self, case: Case) -> None:
        if case.key in self._held and self._held[case.key].case().key != case.key:
            raise InputError(f"{case.name} has changed since this review began; open the scene's volumes again.")

    def scan_input(self, case: Case) -> ScanInput:
        self.check_unchanged(case)
        source = self._held.get(case.key)
        return ScanInput(case, None if source is None else source.scan_input(self._settings, self._worker).held)

    def _anchor_of(self, item: Item) -> ScanInput | None:
        """To hand a host's volume to the worker takes time, so that is done only if there is an edit to share."""
        anchor = self._worklist.series_of(item)[0]
        if anchor is item or item.record is None:
            return None
        if anchor.case.key in self._held and not item.record.edit_unshared:
            folder = self._worklist.out / item.case.name
            if not integrity.inspect(item.case, folder, item.record, quickly=True).mask_edited:
                return None
        return self.scan_input(anchor.case)

    def prepared(self, item: Item) -> Fetched | None:
        return self._prepared.get(item.case.name)

    def fresh(self, item: Item) -> Fetched | None:
        """The case, if it was prepared and nothing has changed it, or what it depends on, since."""
        fetched, ledger = self.prepared(item), self._worklist.ledger
        if fetched is None:
            return None
        saved, dependencies = fetched.opened.saved, fetched.opened.dependencies
        with ledger.reviews.open() as transaction:
            review = transaction.review(item.case.name)
        wanted = links.wanted_link(item.visit, item.case.name, links.records_in(self._worklist.out))
        unchanged = (
            saved.stamp == ledger.stamp(item.case, saved.state.record) and review.chosen == saved.state.review.chosen
        )
        if not unchanged or (dependencies and dependencies.link.key) != (wanted and wanted.key):
            self.forget(item)
            return None
        item.review = review
        return fetched

    def follow_visit(self, changed: Item) -> None:
        """A change of one series may have withdrawn the others' ratings, and left their results behind."""
        series = self._worklist.series_of(changed)
        with self._worklist.ledger.reviews.open() as transaction:
            for each in series:
                self._worklist.check_dependencies(each)
                if each is not changed and not each.review.suspended:
                    each.review = transaction.review(each.case.name)
        for each in series:
            self.fresh(each)

    def prepare_for_edits(self, items: Sequence[Item]) -> None:
        """Have the worker, when it is idle, get ready to make these series again."""
        for item, fetched in ((item, self.prepared(item)) for item in items):
            if fetched is not None and not fetched.opened.read_only and fetched not in self._ready_for_edits:
                self._ready_for_edits.add(fetched)
                opened = fetched.opened
                scan_input = replace(self.scan_input(item.case), dependencies=opened.dependencies)
                settings = opened.result.settings.on_device(self._session.settings.device)
                task = Prepare(scan_input.with_lesion(opened.result.images.get("lesion")), settings)
                slot = Slot(Kind.PREPARE, item.case.name)
                self._worker.submit(slot, task, lambda done: None, lambda message: None, Priority.IDLE)
                fetched.source.release(self._worker)

    def forget(self, item: Item) -> None:
        self._prepared.pop(item.case.name, None)
        self._worker.drop(Slot(Kind.PREPARE, item.case.name))

    def _needed_first(self, item: Item) -> list[Item]:
        """What it depends on and is compared with, where that has no result yet."""
        if (visit := item.visit) is None:
            return []
        earlier = () if visit.earlier is None or visit.base is None else visit.earlier.series
        names = (visit.baseline.anchor, *earlier, visit.anchor, visit.source_of(item.case.name))
        items = (self._worklist.by_name[name] for name in names if name not in ("", item.case.name))
        return [each for each in items if each.record is None or (each.out_of_date and not each.review.wants_it_kept)]

    def keep(
        self, current: Item | None, ahead: Sequence[Item], reader: str, *, urgent: bool, editable: Item | None
    ) -> None:
        """Fetch these cases, and drop all others that were fetched before.

        The `editable` case on screen is never made again behind the reader's back. What needs it waits for it.
        """
        self._prepared = {i.case.name: self._prepared[i.case.name] for i in ahead if i.case.name in self._prepared}
        wanted: dict[Slot, tuple[Item, bool]] = {}
        for item in (*filter(None, [current]), *ahead):
            needed = self._needed_first(item)
            if any(each is editable for each in needed):
                continue
            for each in (*needed, item):
                wanted.setdefault(_slot(each), (each, urgent and item is current))
        for slot, (item, now) in wanted.items():
            if not (item.case.name in self._prepared or item.error or self._worker.has(slot)):
                self.fetch(item, reader, urgent=now)
        self._worker.keep_waiting(Kind.OPEN, set(wanted))

    def fetch(self, item: Item, reader: str, *, urgent: bool, redo: bool = False) -> None:
        case, source = item.case, self._held.get(item.case.key)
        settings = case.settings(self._settings.on_device(self._session.settings.device))
        self.forget(item)
        try:
            scan_input, anchor = self.scan_input(case), self._anchor_of(item)
            edited = None if source is None or item.record else source.edited_mask(settings.method)
        except BrainPrepError as error:
            self._failed(item, describe(error))
            return
        task = Open(scan_input, settings, self._worklist.out, reader, redo, edited, anchor)
        priority = Priority.NOW if urgent else Priority.NEXT_CASE
        self._worker.drop(_slot(item))
        self._worker.submit(_slot(item), task, partial(self._arrived, item), partial(self._failed, item), priority)
        if source is not None:
            source.release(self._worker)

    def _arrived(self, item: Item, opened: Opened) -> None:
        item.take(opened.saved.state)
        self._note_failures()
        held = self._held.get(item.case.key)
        # A series of a visit is drawn where its anchor lies, so it gets a node of its own, and the user's stays put.
        source = held if held is not None and opened.dependencies is None else FileSource(item.case, opened.scan, held)
        self._prepared[item.case.name] = fetched = Fetched(opened, source)
        self._on_arrived(item, fetched)

    def _failed(self, item: Item, message: str) -> None:
        item.error = message
        self._note_failures()
        self._on_failed(item, message)

    def _note_failures(self) -> None:
        def save() -> None:
            with suppress(OSError):  # the list is a convenience; no decision is in it
                self._worklist.save_failures()

        self._session.messages.note_change()
        self._writes.submit(self._worklist.out, "", save, key=self)
