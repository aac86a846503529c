"""`change.json`, the record of a comparison with an earlier visit, and the files that go with it in a case's folder."""

import json
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from BrainPrepLib.analyses.change.lesions import ChangedLesion
from BrainPrepLib.atomic import replacing
from BrainPrepLib.errors import InputError
from BrainPrepLib.methods.core.outputs import BRAIN, MASK, OF_A_COMPARISON
from BrainPrepLib.study.inputs.digests import file_digest, size_and_time
from BrainPrepLib.study.storage.copies import keep_copy
from BrainPrepLib.study.storage.records import Record

FORMAT = 1
RECORD_FILE, TABLE_FILE = "change.json", "findings.csv"
FILES = (*(output.file for output in OF_A_COMPARISON), TABLE_FILE)
PREFIXES = {"previous": "", "baseline": "baseline_"}
"""Of the files' names, by the visit that was asked for."""


@dataclass(frozen=True)
class ComparisonRecord:
    """docs/outputs.md describes the file."""

    identity: str
    scans: str
    """A digest of the two scans, which stays when their results are made again."""
    later: list[str]
    """The `images_of` the later result."""
    earlier: str
    notes: list[str]
    similarities: dict[str, float]
    """Of the later series' contrast to that of each earlier scan that was considered, by that scan's digest."""
    candidates: tuple[ChangedLesion, ...]
    files: dict[str, str]
    file_stamps: dict[str, list[int]]
    """Each file's digest, and its size and time, by its name without the prefix."""
    versions: dict[str, str]
    weights_sha256: str

    def write(self, path: Path) -> None:
        with replacing(path) as temporary, temporary.open("w", encoding="ascii") as file:
            candidates = [candidate.to_json() for candidate in self.candidates]
            file.write(json.dumps({"format": FORMAT, **vars(self), "candidates": candidates}, allow_nan=False))
            file.flush()
            os.fsync(file.fileno())

    def is_as_written(self, path: Path, name: str) -> bool:
        return size_and_time(path) == self.file_stamps[name] or file_digest(path) == self.files[name]


def path_of(folder: Path, against: str, name: str) -> Path:
    return folder / (PREFIXES[against] + name)


def images_of(folder: Path, record: Record) -> list[str]:
    """The digests of what a comparison reads of a result. Release 0.2 recorded none."""
    return [record.files[output.file] or file_digest(folder / output.file) for output in (BRAIN, MASK)]


def read(folder: Path, against: str) -> ComparisonRecord | None:
    path = path_of(folder, against, RECORD_FILE)
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        stored = json.loads(path.read_bytes())
        if (version := int(stored.pop("format"))) > FORMAT:
            raise InputError(f"{path}: this comparison has format {version}; update BrainPrep to use it")
        return ComparisonRecord(**stored | {"candidates": tuple(map(ChangedLesion.from_json, stored["candidates"]))})
    return None


def _own_files(folder: Path, against: str) -> list[Path]:
    """Those of a comparison's images and table that are there, and that nobody has changed."""
    if (record := read(folder, against)) is None:
        return []
    paths = {name: path_of(folder, against, name) for name in record.files}
    return [path for name, path in paths.items() if record.is_as_written(path, name)]


def outdated_by(new: Record | None, folder: Path, previous: Record | None) -> set[str]:
    """The names of the comparisons' files that must not stay beside a new result. Their records do stay."""
    if new and previous and all(new.files[each.file] == previous.files[each.file] for each in (BRAIN, MASK)):
        return set()
    with suppress(InputError):  # those of a later release are left alone
        return {path.name for against in PREFIXES for path in _own_files(folder, against)}
    return set()


def _set_foreign_files_aside(folder: Path, against: str) -> list[Path]:
    """Keep a copy of what a user has changed, or has put there under one of our names. Gives all that is there."""
    own, has_record = _own_files(folder, against), read(folder, against) is not None
    names = FILES if has_record else (RECORD_FILE, *FILES)
    present = [path for name in names if (path := path_of(folder, against, name)).exists()]
    for path in (path for path in present if path not in own):
        keep_copy(path, folder)
    return present


def remove_files(folder: Path, against: str) -> None:
    """All but the record. Call it with the study's lock."""
    for path in _set_foreign_files_aside(folder, against):
        path.unlink()


def swap_in(staging: Path, folder: Path, against: str) -> None:
    """All or nothing. The old record goes first and the new one comes last. Call it with the study's lock."""
    _set_foreign_files_aside(folder, against)
    places = {name: path_of(folder, against, name) for name in (RECORD_FILE, *FILES)}
    moves = [(path, staging / f"old-{name}") for name, path in places.items() if path.exists()]
    moves += [(staging / name, path) for name, path in reversed(places.items())]
    done: list[tuple[Path, Path]] = []
    try:
        for source, target in moves:
            source.rename(target)
            done.append((source, target))
    except OSError:
        for source, target in reversed(done):
            target.rename(source)
        raise
