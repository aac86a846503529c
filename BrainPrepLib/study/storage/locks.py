"""One writer at a time in an output folder, across threads, processes and, where the share allows it, machines.

The lock's file is there only while it is held, so that a study has nothing in it that a user would wonder about.
"""

import errno
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from BrainPrepLib.errors import BrainPrepError

_mine = threading.local()
_HELD_BY_ANOTHER = (errno.EACCES, errno.EAGAIN, errno.EDEADLK)


class BusyError(BrainPrepError):
    """The folder's lock is taken, and this thread must not wait for it."""


@contextmanager
def without_waiting() -> Iterator[None]:
    """In here, `locked` raises `BusyError` where it would wait. It is for the thread that draws the window."""
    before, _mine.waits = getattr(_mine, "waits", True), False
    try:
        yield
    finally:
        _mine.waits = before


def _acquire(descriptor: int, *, wait: bool) -> bool:
    """False if another holds the lock. A file system that has no locks counts as giving it."""
    while True:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(descriptor, msvcrt.LK_LOCK if wait else msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(descriptor, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        except OSError as error:
            if not wait:
                return error.errno not in _HELD_BY_ANOTHER
            if error.errno != errno.EDEADLK:  # Windows raises that after every ten seconds of waiting
                return True


def _take(path: Path) -> int | None:
    while True:
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError:  # where nothing can be written, nothing needs guarding
            return None
        if not _acquire(descriptor, wait=getattr(_mine, "waits", True)):
            os.close(descriptor)
            raise BusyError(f"Something else is writing to {path.parent}; try again in a moment.")
        with suppress(FileNotFoundError):  # the last holder has removed it
            if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                return descriptor
        os.close(descriptor)


@contextmanager
def locked(out: Path) -> Iterator[None]:
    """It may be taken again by the thread that holds it."""
    path, held = Path(os.path.realpath(out), ".lock"), _mine.__dict__.setdefault("held", set())
    if path in held or (descriptor := _take(path)) is None:
        yield
        return
    held.add(path)
    try:
        yield
    finally:
        held.discard(path)
        steps = [path.unlink, lambda: os.close(descriptor)]
        for step in steps[::-1] if sys.platform == "win32" else steps:  # there, a file that is open cannot be removed
            with suppress(OSError):
                step()
