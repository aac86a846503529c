"""Which result a case's folder holds, judged by the files themselves and not by what is said of them."""

import os
from dataclasses import dataclass
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.search import RESULT_FILE
from BrainPrepLib.study import digests
from BrainPrepLib.study.cases import Case
from BrainPrepLib.study.records import Record

SAME, CHANGED, MISSING = "", "scan changed", "scan missing"
MASK = "mask.nii.gz"
_PICTURE = "qa.png"  # made from the others, and not what is rated


@dataclass(frozen=True)
class OnDisk:
    identity: str
    """A digest of the scan, the settings, the weights, the template and every file of the result."""
    scan: str = SAME
    """Whether the scan is still the one that the result was made from."""
    altered: tuple[str, ...] = ()
    """The files that something else has changed or removed since they were written."""


def identity_of(record: Record, files: dict[str, str]) -> str:
    """`files` are the digests of the result's files, by name."""
    made_from = [record["sha256"].get(name) for name in ("input", "weights", "template")]
    rated = sorted(item for item in files.items() if item[0] != _PICTURE)
    return digests.text_digest(made_from, record["method"], sorted(record["settings"]["options"].items()), rated)


def scan_state(case: Case, record: Record) -> str:
    if case.path is not None and not os.access(case.path, os.R_OK):
        return MISSING
    if record.get("input_stamp") == digests.stamp(digests.input_files(case)):
        return SAME
    try:
        return SAME if record["sha256"]["input"] in digests.input_digests(case) else CHANGED
    except InputError as error:
        return MISSING if isinstance(error.__cause__, OSError) else CHANGED


def files_of(case: Case, folder: Path, record: Record | None) -> list[str]:
    """The paths of all the files that `inspect` reads."""
    names = (RESULT_FILE, *(record["files"] if record else ()))
    return [*digests.input_files(case), *(os.path.join(folder, name) for name in names)]


def inspect(case: Case, folder: Path, record: Record | None) -> OnDisk:
    if record is None:  # a case that failed can be rejected, for as long as its files stay as they are
        own = [case.path] if case.path is not None and case.path.is_file() else []
        found = digests.text_digest("no result", case.scene_key, *map(digests.file_digest, own))
        return OnDisk(found, MISSING if case.path is not None and not case.path.exists() else SAME)
    files = {name: digests.file_digest(folder / name) for name in record["files"] if name != _PICTURE}
    written = record.get("file_sha256", files)
    altered = tuple(name for name, digest in files.items() if not digest or digest != written.get(name))
    return OnDisk(identity_of(record, files), scan_state(case, record), altered)
