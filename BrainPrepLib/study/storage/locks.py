"""One writer at a time in an output folder, across threads, processes and, where the share allows it, machines.

The lock's file is there only while it is held, so that a study has nothing in it that a user would wonder about.
Every release removes it in this way. `filelock.FileLock` fails when that happens on NFS, so the file is opened here,
and only the locking is left to that library.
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
_POLL_SECONDS = 0.02
_STALE_OPENS = 20  # more in a row mean that the folder itself is gone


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
    import filelock  # not at the top: Slicer opens the panel before the user has agreed to install it

    try:
        return filelock.lock_descriptor(descriptor, blocking=wait, poll_interval=_POLL_SECONDS)
    except OSError as error:
        if error.errno == errno.ESTALE:
            raise
        return True


def _open(path: Path, attempts: int = _STALE_OPENS) -> int | None:
    """None where nothing can be written, and so nothing needs guarding."""
    try:
        return os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        if error.errno != errno.ESTALE:
            return None
        if attempts == 1:
            raise
    return _open(path, attempts - 1)


def _take(path: Path) -> int | None:
    while (descriptor := _open(path)) is not None:
        is_taken = False
        try:
            if not _acquire(descriptor, wait=getattr(_mine, "waits", True)):
                raise BusyError(f"Something else is writing to {path.parent}; try again in a moment.")
            if is_taken := os.path.samestat(os.fstat(descriptor), os.stat(path)):
                return descriptor
        except OSError as error:
            # The last holder has removed the file. If that was on another machine, NFS calls it stale.
            if error.errno not in (errno.ENOENT, errno.ESTALE):
                raise
        finally:
            if not is_taken:
                with suppress(OSError):
                    os.close(descriptor)
    return None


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
