"""The small writes that the panel makes by itself, such as a rating. It never waits for the folder's lock."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from pathlib import Path

from BrainPrepLib.errors import BrainPrepError, describe
from BrainPrepLib.study.locks import BusyError, without_waiting


@dataclass(frozen=True, eq=False)
class _Write:
    folder: Path
    what: str
    action: Callable[[], object]
    key: Hashable
    meanwhile: Callable[[], None] | None


class Writes:
    """A write that finds its folder busy is tried again at each `poll`. Those of one folder keep their order.

    `on_failed` is told of a write that had to wait, and then failed. `on_changed` is told when one starts or ends.
    """

    def __init__(self, on_failed: Callable[[str], None], on_changed: Callable[[], None]) -> None:
        self._on_failed, self._on_changed = on_failed, on_changed
        self._waiting: list[_Write] = []
        self._polling = False

    def has(self, folder: Path | None = None) -> bool:
        return any(folder in (None, write.folder) for write in self._waiting)

    @property
    def unwritten(self) -> list[str]:
        """A sentence for each waiting write that the reader would miss."""
        waiting = dict.fromkeys((write.what, write.folder) for write in self._waiting if write.what)
        return [f"{what} has to wait: something else is writing to {folder}." for what, folder in waiting]

    def submit(
        self,
        folder: Path,
        what: str,
        action: Callable[[], object],
        *,
        key: Hashable = None,
        meanwhile: Callable[[], None] | None = None,
    ) -> None:
        """Run `action` now if the folder allows, and else later. It must change nothing before it raises `BusyError`.

        `what` names it for the reader, and is empty for mere bookkeeping. It replaces a waiting write of the same
        `key`. While it waits, `meanwhile` keeps the screen as if it had been made.
        """
        self.drop(key)
        write = _Write(folder, what, action, key, meanwhile)
        if self.has(folder) or not self._attempt(write):
            self._waiting.append(write)
            self.show_waiting()
            self._on_changed()

    def drop(self, key: Hashable) -> None:
        self._waiting = [write for write in self._waiting if key is None or write.key != key]

    def show_waiting(self) -> None:
        for write in self._waiting:
            if write.meanwhile is not None:
                write.meanwhile()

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
        self._polling, busy = True, set[Path]()
        try:
            while (write := next((each for each in self._waiting if each.folder not in busy), None)) is not None:
                if not self._retry(write):
                    busy.add(write.folder)
        finally:
            self._polling = False

    def _retry(self, write: _Write) -> bool:
        """False if its folder is still busy."""
        place = self._waiting.index(write)
        del self._waiting[place]
        try:
            if not self._attempt(write):
                self._waiting.insert(place, write)
                return False
        except (BrainPrepError, OSError) as error:
            self._on_failed(f"{write.what or 'A change of the study'} failed: {describe(error)}")
        self._on_changed()
        return True
