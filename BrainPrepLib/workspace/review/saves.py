"""A reader's changes on their way to disk. One that cannot be written is kept, and tried again."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from BrainPrepLib.study.review.items import Item
from BrainPrepLib.worker.client import Priority, Worker
from BrainPrepLib.worker.slots import Kind, Slot
from BrainPrepLib.worker.stored import Save, Saved

_RETRY_S = 5.0


@dataclass
class _Pending:
    item: Item
    task: Save
    then: list[Callable[[Saved], None]] = field(default_factory=list)
    error: str = ""
    failed_at: float | None = None


class Saves:
    """`on_saved` hears of every save that the worker ended, and `on_failed` of each that it could not write."""

    def __init__(
        self, worker: Worker, on_saved: Callable[[Item, Save, Saved], None], on_failed: Callable[[Item, bool], None]
    ) -> None:
        self._worker, self._on_saved, self._on_failed = worker, on_saved, on_failed
        self._pending: dict[Slot, _Pending] = {}

    @staticmethod
    def _slot(task: Save) -> Slot:
        return Slot(Kind.SAVE, task.out / task.process.scan_input.case.name)

    def _of(self, item: Item) -> _Pending | None:
        return next((pending for pending in self._pending.values() if pending.item is item), None)

    def has(self, item: Item | None = None) -> bool:
        return bool(self._pending) if item is None else self._of(item) is not None

    @property
    def failures(self) -> list[str]:
        return [f"{p.item.case.name} is not saved: {p.error}" for p in self._pending.values() if p.error]

    def submit(self, item: Item, task: Save) -> None:
        """It takes the place of any earlier one for the case, with whatever was waiting for that."""
        self._start(_Pending(item, task))

    def _start(self, pending: _Pending) -> None:
        slot = self._slot(pending.task)
        self._pending[slot], pending.failed_at = pending, None
        self._worker.submit(
            slot, pending.task, partial(self._saved, pending), partial(self._failed, pending), Priority.SAVE
        )

    def after(self, item: Item, then: Callable[[Saved], None]) -> None:
        """Call `then` once the case's latest change is safely written; never, if that fails."""
        pending = self._of(item)
        assert pending is not None
        pending.then.append(then)

    def _saved(self, pending: _Pending, saved: Saved) -> None:
        if self._pending.get(self._slot(pending.task)) is pending:
            del self._pending[self._slot(pending.task)]
        self._on_saved(pending.item, pending.task, saved)
        for then in () if saved.refusal else pending.then:
            then(saved)

    def _failed(self, pending: _Pending, message: str) -> None:
        waited, pending.then, pending.error, pending.failed_at = bool(pending.then), [], message, time.monotonic()
        self._on_failed(pending.item, waited)

    def retry(self, *, now: bool = False) -> None:
        for pending in list(self._pending.values()):
            if pending.failed_at is not None and (now or time.monotonic() - pending.failed_at > _RETRY_S):
                self._start(pending)
