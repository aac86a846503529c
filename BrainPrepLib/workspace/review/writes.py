"""The small writes that the panel makes by itself, such as a rating. It never waits for the folder's lock."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from pathlib import Path

from BrainPrepLib.errors import BrainPrepError, describe
from BrainPrepLib.study.storage.locks import BusyError, without_waiting

_QUIET_POLLS = 20  # about a second: the worker itself often has the lock for less, which is not worth a message


@dataclass(eq=False)
class _Write:
    folder: Path
    what: str
    action: Callable[[], object]
    key: Hashable
    meanwhile: Callable[[], None] | None
    after: Callable[[], bool] | None
    polls: int = 0


class Writes:
    """A write that finds its folder busy is tried again at each `poll`. Those of one folder keep their order.

    `on_failed` is told of a write that had to wait, and then failed. `on_changed` is told of all else that the
    reader can see.
    """

    def __init__(self, on_failed: Callable[[str], None], on_changed: Callable[[], None]) -> None:
        self._on_failed, self._on_changed = on_failed, on_changed
        self._waiting: list[_Write] = []
        self._polling = False

    def has(self, folder: Path | None = None) -> bool:
        return any(folder in (None, write.folder) for write in self._waiting)

    @property
    def unwritten(self) -> list[str]:
        """A sentence for each write that has waited for a while, and that the reader would miss."""
        waiting = (write.what for write in self._waiting if write.what and write.polls >= _QUIET_POLLS)
        return [f"{what} is waiting for something else to finish writing to the study." for what in waiting]

    def submit(
        self,
        folder: Path,
        what: str,
        action: Callable[[], object],
        *,
        key: Hashable = None,
        meanwhile: Callable[[], None] | None = None,
        after: Callable[[], bool] | None = None,
    ) -> None:
        """Run `action` now if the folder allows, and else later. It must change nothing before it raises `BusyError`.

        `what` names it for the reader, and is empty for mere bookkeeping. It replaces a waiting write of the same
        `key`. While it waits, `meanwhile` keeps the screen as if it had been made. With `after`, it lets the folder's
        other writes go first, and waits until that function gives True.
        """
        self.drop(key)
        write = _Write(folder, what, action, key, meanwhile, after)
        if not (self._is_due(write) and self._attempt(write)):
            self._waiting.append(write)
            self.show_waiting()
            self._on_changed()

    def drop(self, key: Hashable) -> None:
        self._waiting = [write for write in self._waiting if key is None or write.key != key]

    def show_waiting(self) -> None:
        for write in self._waiting:
            if write.meanwhile is not None:
                write.meanwhile()

    def _is_due(self, write: _Write) -> bool:
        ahead = self._waiting
        if write.after is None and write in ahead:
            ahead = ahead[: ahead.index(write)]
        if any(other.folder == write.folder and other.after is None for other in ahead):
            return False
        return write.after is None or write.after()

    @staticmethod
    def _attempt(write: _Write) -> bool:
        try:
            with without_waiting():
                write.action()
        except BusyError:
            return False
        return True

    def poll(self) -> None:
        if self._polling:  # a write may ask the reader a question, during which timers go on
            return
        self._polling = True
        try:
            for write in list(self._waiting):
                write.polls += 1
                if write.polls == _QUIET_POLLS:
                    self._on_changed()
                if write in self._waiting and self._is_due(write):
                    self._retry(write)
        finally:
            self._polling = False

    def _retry(self, write: _Write) -> None:
        place = self._waiting.index(write)
        del self._waiting[place]
        try:
            if not self._attempt(write):
                self._waiting.insert(place, write)
                return
        except (BrainPrepError, OSError) as error:
            self._on_failed(f"{write.what or 'A change of the study'} failed: {describe(error)}")
        self._on_changed()
