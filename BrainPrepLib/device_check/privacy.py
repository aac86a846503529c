"""Quoting other programs' messages without the user's name or folders."""

import getpass
import re
import traceback
from contextlib import suppress
from pathlib import Path

import BrainPrepLib

_LIBRARY = Path(BrainPrepLib.__file__).parent
# From the start of a path to its last separator. Folders may have spaces in their names, so this errs on the long side.
_FOLDERS = re.compile(r"(?<![\w.])(?:[A-Za-z]:|~|\.\.?)?[\\/]\S(?:(?!: ).)*[\\/]")
_LONGEST = 300


def anonymous(message: str) -> str:
    """In one line, with each path cut down to its last part."""
    message = " ".join(message.split())
    with suppress(RuntimeError):  # there is no home folder
        if len(home := str(Path.home())) > 1:
            message = message.replace(home, "/home/<user>").replace(repr(home)[1:-1], "/home/<user>")
    message = _FOLDERS.sub(".../", message)
    with suppress(KeyError, OSError, ImportError):  # the account has no name
        message = re.sub(rf"(?<![\w<]){re.escape(getpass.getuser())}(?!\w)", "<user>", message, flags=re.IGNORECASE)
    return message[:_LONGEST]


def describe_failure(error: Exception) -> str:
    """With the last line of BrainPrep that it passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    ours = [frame for frame in frames if Path(frame.filename).is_relative_to(_LIBRARY)]
    place = f" in {Path(ours[-1].filename).relative_to(_LIBRARY).as_posix()}:{ours[-1].lineno}" if ours else ""
    return f"{type(error).__name__}{place}: {anonymous(str(error))}"
