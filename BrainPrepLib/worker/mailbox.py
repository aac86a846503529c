"""How the two processes talk: by files in a private folder.

Files need no thread on the panel's side, where Slicer would stall one, and they work the same on
every platform. Only the two processes can write to the folder, so pickles are safe here.
"""

import os
import pickle
from pathlib import Path
from typing import Any

from BrainPrepLib.atomic import replacing

QUIT = "quit"
FOLDER = "BRAINPREP_MAILBOX"
"""The variable that names the folder. Slicer 5.10's launcher garbles arguments that are not ASCII."""


def post(path: Path, message: object) -> None:
    with replacing(path) as temporary, temporary.open("wb") as file:
        pickle.dump(message, file, protocol=5)


def collect(path: Path) -> Any:
    """Take the message away; None if there is none yet."""
    taken = path.with_suffix(".taken")
    try:
        os.replace(path, taken)
    except OSError:
        return None
    try:
        with taken.open("rb") as file:
            return pickle.load(file)
    finally:
        taken.unlink()
