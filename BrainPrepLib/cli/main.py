"""The entry point. Exit status: 0 if all went well, 1 after a failure, 2 for a wrong call."""

import argparse
import atexit
import importlib
import io
import os
import stat
import sys
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import Any, TextIO

from BrainPrepLib import __version__
from BrainPrepLib.errors import BrainPrepError, UsageError, describe
from BrainPrepLib.garbage import keeping_for_good

_COMMANDS = {
    "run": ("run", "process scans and write the results"),
    "list": ("list_cases", "write how scans would be grouped into visits, as a table to correct and run"),
    "view": ("view", "open the panel in a window of its own"),
    "report": ("report", "write OUT/report.html"),
    "apply": ("apply", "carry an image between a case's scan, its anchor and the template"),
    "export": ("export", "write a study that stands alone"),
    "merge": ("merge", "take a colleague's ratings back from their copy"),
    "train": ("train", "train a method's weights"),
    "check": ("check", "run every method on this machine's GPU and CPU, and compare the two"),
}
"""Each command's module and summary. Only the one that is called is imported, so `check` needs few packages."""


class _Pipe(io.FileIO):
    """What is written after its reader has gone, as `head` does, is dropped, and the command finishes its work."""

    def write(self, data: Any, /) -> int:
        try:
            return super().write(data)
        except BrokenPipeError:
            return len(data)


def _surviving_its_reader(stream: TextIO) -> TextIO:
    with suppress(OSError, ValueError):
        if isinstance(stream, io.TextIOWrapper) and stat.S_ISFIFO(os.fstat(stream.fileno()).st_mode):
            pipe = io.BufferedWriter(_Pipe(stream.fileno(), "w", closefd=False))
            return io.TextIOWrapper(pipe, stream.encoding, stream.errors, line_buffering=True)
    return stream


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        sys.stdout, sys.stderr = _surviving_its_reader(sys.stdout), _surviving_its_reader(sys.stderr)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack a path's script, or λ
    parser = argparse.ArgumentParser("brainprep", description="Brain MRI pre-processing, for research use only.")
    parser.add_argument("--version", action="version", version=f"brainprep {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    called = next((word for word in (sys.argv[1:] if argv is None else argv) if not word.startswith("-")), None)
    for name, (module_name, summary) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == called:
            with keeping_for_good() if argv is None else nullcontext():
                module = importlib.import_module(f"BrainPrepLib.cli.{module_name}")
            module.add_arguments(command)
    parser.set_defaults(own_process=argv is None)
    arguments = parser.parse_args(argv)
    try:
        return int(module.main(arguments))
    except (BrainPrepError, OSError) as error:
        print(f"brainprep: {describe(error)}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        print("brainprep: interrupted; the same command goes on from here", file=sys.stderr)
        return 130


def command() -> int:
    """The installed command, which has the process to itself. A program that goes on afterwards calls `main`."""
    if sys.argv[1:2] != ["run"]:
        return main()
    status: int | None = None

    @atexit.register  # the first to be registered runs last, when all threads have ended and all clean-up is done
    def leave_without_unloading_torch() -> None:
        if status is not None:
            for stream in filter(None, (sys.stdout, sys.stderr)):
                stream.flush()
            os._exit(status)

    try:
        _import_nibabel_alone()
        status = main()
    except KeyboardInterrupt:  # during the imports, before there is anything to go on from
        return 130
    return status


def _import_nibabel_alone() -> None:
    """It would import pydicom, which takes a tenth of a second, for a header extension that we never read."""
    if "pydicom" not in sys.modules:
        sys.modules["pydicom"] = None  # type: ignore[assignment]
        try:
            with keeping_for_good():
                importlib.import_module("nibabel")
        finally:
            del sys.modules["pydicom"]
