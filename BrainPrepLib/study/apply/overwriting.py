"""The files that `apply` must not write over."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from BrainPrepLib import resources
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import reading
from BrainPrepLib.methods.core.outputs import OUTPUTS
from BrainPrepLib.study.inputs import input_paths
from BrainPrepLib.study.storage import bids, failures
from BrainPrepLib.study.storage.records import read_record
from BrainPrepLib.study.visits import grouping

WRITTEN_BY_APPLY = b"brainprep apply"
"""The description in the header of what it writes."""


def reason_to_keep(path: Path, case: Path, image: Path) -> str:
    """Why `path` may not be the output when `image` goes through this case's transforms; empty if it may."""
    path, out = Path(os.path.realpath(path.parent), path.name), Path(os.path.abspath(case)).parent
    if _is_same(path, image):
        return "is the input"
    record = read_record(path.parent)
    if record is not None and path.name.lower() in {*record.files, *(output.file for output in OUTPUTS)}:
        return "is the name of a result's own file"
    for study in {out, case.resolve().parent, *([] if record is None else [path.parent.parent])}:
        if any(_is_same(path, each) for each in _inputs(study)):
            return "is one of the study's inputs"
        inside = record is not None or path.is_relative_to(bids.top_folder(study).resolve())
        if inside and os.path.lexists(path) and not _was_written_by_apply(path):
            return "is a file of the study that `apply` did not write"
    return ""


def _is_same(path: Path, other: Path) -> bool:
    """Through links and in any letter case that the file system ignores, and even if the file is away."""
    try:
        return path.samefile(other)
    except OSError:
        return path.name == other.name and path.parent == Path(os.path.realpath(other.parent))


def _inputs(out: Path) -> Iterator[Path]:
    """The scans, their companions and the templates of all cases, with those that failed or have not been run."""
    yield resources.TEMPLATE
    described = [*grouping.claims(out).values(), *(failure.input for failure in failures.read(out).values())]
    places: list[dict[str, str]] = []
    for record in filter(None, map(read_record, out.glob("[!.]*"))):
        described.append(record.input)
        places += record.paths.values()
    for each in (each for each in described if "scene" not in each):
        places += [each, *each["companions"].values()]
    for place in places:
        yield from map(Path, set(input_paths.candidates(place, out)))


def _was_written_by_apply(path: Path) -> bool:
    import nibabel as nib

    with suppress(InputError), reading(path):
        image: Any = nib.load(path)
        return bool(image.header["descrip"] == WRITTEN_BY_APPLY)
    return False
