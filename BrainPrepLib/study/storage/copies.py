"""Keeping a copy of a file that holds someone's work, before it is replaced."""

import itertools
import os
import shutil
from pathlib import Path

from BrainPrepLib.study.inputs.digests import file_digest


def keep_copy(source: Path, folder: Path) -> None:
    """Copy it into the folder as `old-NAME`, or `old-2-NAME` and so on, unless an equal copy is there already."""
    digest = file_digest(source)
    for number in itertools.count(1):
        target = folder / (f"old-{source.name}" if number == 1 else f"old-{number}-{source.name}")
        if not os.path.lexists(target):
            if source.is_dir():
                shutil.copytree(source, target, symlinks=True)
                return
            shutil.copyfile(source, target)
            with target.open("r+b") as file:
                os.fsync(file.fileno())
            return
        if digest and file_digest(target) == digest:
            return
