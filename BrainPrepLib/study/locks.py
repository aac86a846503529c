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

_mine = threading.local()


def _wait_for(descriptor: int) -> None:
    while True:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(descriptor, msvcrt.LK_LOCK, 1)
            else:
                import fcntl

                fcntl.flock(descriptor, fcntl.LOCK_EX)
            return
        except OSError as error:
            if (
                error.errno != errno.EDEADLOCK
            ):  # Windows says so every ten seconds; all else means that there are no locks
                return


def _take(path: Path) -> int | None:
    while True:
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError:  # where nothing can be written, nothing needs guarding
            return None
        _wait_for(descriptor)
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
