"""Temporary folders that do not outlive this process, however it ends: they may hold scans and patients' names.

A small process of its own waits for ours to end, and then removes whatever is left.
"""

import atexit
import json
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_SWEEPER = """
import json, shutil, signal, sys
for name in ("SIGINT", "SIGHUP", "SIGTERM"):
    if hasattr(signal, name):
        signal.signal(getattr(signal, name), signal.SIG_IGN)
left = set()
for line in sys.stdin.buffer:
    wanted, path = json.loads(line)
    (left.add if wanted else left.discard)(path)
for path in left:
    shutil.rmtree(path, ignore_errors=True)
"""
_lock = threading.Lock()
_sweeper: "subprocess.Popen[bytes] | None" = None


@atexit.register
def _let_sweep() -> None:
    """At an orderly end, let the sweeper finish before we go."""
    if _sweeper is not None and _sweeper.stdin is not None:
        with suppress(OSError, subprocess.TimeoutExpired):
            _sweeper.stdin.close()
            _sweeper.wait(2)


def python() -> str:
    """An interpreter like ours. Inside Slicer, `sys.executable` may be the application itself."""
    return ("PythonQt" in sys.modules and shutil.which("PythonSlicer")) or sys.executable


def _tell(wanted: bool, folder: Path) -> None:
    global _sweeper
    with _lock, suppress(OSError):  # without a sweeper, an orderly end still cleans up
        if _sweeper is None or _sweeper.poll() is not None or not _sweeper.stdin or _sweeper.stdin.closed:
            _sweeper = subprocess.Popen(
                [python(), "-S", "-P", "-c", "import os; exec(os.environ['BRAINPREP_SWEEPER'])"],
                env={**os.environ, "BRAINPREP_SWEEPER": _SWEEPER},  # Slicer's launcher mangles some arguments
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                bufsize=0,
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
        assert _sweeper.stdin is not None
        _sweeper.stdin.write(json.dumps([wanted, os.path.abspath(folder)]).encode() + b"\n")


def make_folder(parent: Path | None = None) -> Path:
    """A new folder that only this user can read; `remove_folder` ends it early."""
    folder = Path(tempfile.mkdtemp(prefix="brainprep-", dir=parent))
    _tell(True, folder)
    return folder


def remove_folder(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    if not folder.exists():
        _tell(False, folder)


@contextmanager
def folder(parent: Path | None = None) -> Iterator[Path]:
    made = make_folder(parent)
    try:
        yield made
    finally:
        remove_folder(made)


@contextmanager
def sweeping(path: Path) -> Iterator[None]:
    """Remove a folder of the caller's choosing afterwards, if it is still there."""
    _tell(True, path)
    try:
        yield
    finally:
        remove_folder(path)


@contextmanager
def ascii_folder() -> Iterator[Path]:
    """For libraries that cannot open other paths on Windows, where the usual place has the user's name in it."""
    places = (tempfile.gettempdir(), os.environ.get("PROGRAMDATA"), os.environ.get("PUBLIC"))
    with folder(next((Path(place) for place in places if place and place.isascii()), None)) as made:
        yield made


def stand_in(source: Path, target: Path) -> None:
    """Make `source` readable at `target`, without copying if that can be helped.

    Never by a hard link: it would be as read-only as a CD's files are, and Windows would refuse to remove it.
    """
    try:
        os.symlink(source.resolve(), target)
    except OSError:
        shutil.copyfile(source, target)
