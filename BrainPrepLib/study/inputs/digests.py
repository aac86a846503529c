"""Telling whether files are still what they were: by their content, and quickly by their stamps."""

import functools
import hashlib
import os
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.bruker import is_bruker_scan
from BrainPrepLib.formats.dicom import Selection
from BrainPrepLib.formats.dicom_files import DicomFile, is_dicom, is_zip, opened
from BrainPrepLib.formats.dicom_series import released_sources
from BrainPrepLib.formats.files import reading, sources_of, split_extension
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.registration.templates import file_stamp
from BrainPrepLib.study.inputs.cases import Case

_SETTLED_NS = 50_000_000  # a file changed this lately could change again within one tick of the clock
_SETTLED_COARSE_NS = 2_000_000_000  # where times are kept in whole seconds


def text_digest(*values: object) -> str:
    return hashlib.sha256(repr(values).encode(errors="backslashreplace")).hexdigest()


def voxel_digest(data: Array) -> str:
    return hashlib.sha256(repr(data.shape).encode() + np.asfortranarray(data).tobytes(order="F")).hexdigest()


def file_digest(path: Path) -> str:
    """The SHA-256 of the file's bytes. Empty if the file cannot be read."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return ""


def size_and_time(path: Path) -> list[int]:
    return list(_statuses([str(path)])[0][:2])


def content_digest(path: Path, selection: Selection | None = None) -> str:
    """One digest of every file that reading `path` depends on."""
    with reading(path):
        return _sources_digest(sources_of(path, selection))


def _sources_digest(sources: Sequence[DicomFile]) -> str:
    digest = hashlib.sha256()
    for _, file in opened(sources, gunzip=False):
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


def input_digest(case: Case) -> str:
    return case.scene_key if case.path is None else content_digest(case.path, case.selection)


def input_digests(case: Case) -> Iterator[str]:
    """The scan's digest, and then the one that release 0.2 gave it, which covered fewer of some scans' files."""
    yield input_digest(case)
    if (path := case.path) is None:
        return
    with reading(path):
        if path.is_dir():
            files = path.glob("pdata/*/2dseq") if is_bruker_scan(path) else filter(Path.is_file, path.iterdir())
            sources = sorted(map(DicomFile, files))
        else:
            sources = (
                released_sources(path) if not split_extension(path.name)[1] and is_dicom(path) else [DicomFile(path)]
            )
        earlier = _sources_digest(sources)
    yield earlier


@functools.lru_cache(maxsize=8)
def _shared_digest(stamp: tuple[Path, int, int]) -> str:
    return content_digest(stamp[0])


def fingerprint(case: Case, settings: Settings) -> dict[str, str]:
    """Digests of every file that a result depends on."""
    shared = {"weights": settings.weights_path, "template": settings.template_path}
    return {
        "input": input_digest(case),
        **{role: content_digest(path) for role, path in case.companions.items()},
        **{name: _shared_digest(file_stamp(path)) for name, path in shared.items() if path is not None},
    }


def input_files(case: Case) -> list[str]:
    """At least the files of the case's scan, found without opening a DICOM file."""
    path = case.path
    if path is None or not os.path.exists(path) or is_zip(path):
        return [] if path is None else [str(path)]
    if (
        is_bruker_scan(path)
        or split_extension(path.name)[1] not in ("", ".img")
        or not (path.is_dir() or is_dicom(path))
    ):
        return [str(source.path) for source in sources_of(path)]
    folders = (path if path.is_dir() else path.parent, *case.selection.folders)
    return sorted(
        entry.path
        for folder in folders
        if folder.is_dir()
        for entry in os.scandir(folder)
        if entry.is_file() and not entry.name.startswith(".")
    )


def _statuses(paths: Iterable[str]) -> list[tuple[int, int, int]]:
    found = []
    for path in paths:
        try:
            status = os.stat(path)
            found.append((status.st_size, status.st_mtime_ns, status.st_ctime_ns))
        except OSError:
            found.append((-1, 0, 0))
    return found


def stamp(paths: Iterable[str]) -> str:
    """A digest of the files' sizes and times, which changes when any of them does."""
    return text_digest(_statuses(paths))


def settled_stamp(paths: Iterable[str]) -> str:
    """A `stamp` that may be kept in place of reading the files again; empty if they changed too lately for that."""
    statuses = _statuses(paths)
    latest = max((changed for _, _, changed in statuses), default=0)
    wait = _SETTLED_NS if latest % 1_000_000_000 else _SETTLED_COARSE_NS
    return text_digest(statuses) if abs(time.time_ns() - latest) > wait else ""


def case_stamp(case: Case) -> str:
    """The `stamp` of the scan's files and of its companions."""
    others = (file for path in case.companions.values() for file in input_files(Case("", path)))
    return stamp([*input_files(case), *others])


@contextmanager
def unchanged(case: Case) -> Iterator[None]:
    """For reading a scan and taking its digests, so that the two are of the same files."""
    before = case_stamp(case)
    yield
    if case_stamp(case) != before:
        raise InputError(f"{case.label}: it changed while it was being read; try again when it has been copied")
