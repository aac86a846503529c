"""Keeping a study's `summary.csv` up to date, without making the reader wait."""

import math
import time
from collections.abc import Callable
from pathlib import Path

from BrainPrepLib.study.inputs import digests
from BrainPrepLib.study.review import database
from BrainPrepLib.worker.client import Priority, Worker
from BrainPrepLib.worker.slots import Kind, Slot
from BrainPrepLib.worker.studies import Summarise

_LEAST_PAUSE_S = 2.0
_PAUSE_OVER_COST = 30


class Summary:
    def __init__(self, worker: Worker, out: Path, on_failed: Callable[[str], None]) -> None:
        self._worker, self._out, self._on_failed = worker, out, on_failed
        self._written_for: str | None = self._stamp()
        self._due_at = time.monotonic() + _LEAST_PAUSE_S

    def _stamp(self) -> str:
        return digests.stamp([str(self._out / database.FILE)])

    def note_result(self) -> None:
        self._written_for = None

    def poll(self) -> None:
        if time.monotonic() > self._due_at and not self._worker.has():
            self._due_at = time.monotonic() + _LEAST_PAUSE_S
            self.flush(saves_waiting=False)

    def flush(self, *, saves_waiting: bool) -> None:
        """It is written after those saves."""
        if saves_waiting or self._written_for != self._stamp():
            self._written_for, self._due_at = self._stamp(), math.inf
            self._worker.submit(
                Slot(Kind.SUMMARY, self._out), Summarise(self._out), self._done, self._failed, Priority.SAVE
            )

    def _done(self, seconds: float) -> None:
        self._due_at = time.monotonic() + max(_LEAST_PAUSE_S, _PAUSE_OVER_COST * seconds)

    def _failed(self, message: str) -> None:
        self._written_for = None
        self._done(1.0)
        self._on_failed(f"summary.csv is out of date: {message}")
