"""Which result a case's folder holds, judged by the files themselves and not by what is said of them.

What is missing, unreadable or cut short may be on its way back, so it is *away*. Only what is whole can have changed.
"""

import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.flags import Code
from BrainPrepLib.formats.files import sources_of
from BrainPrepLib.formats.nifti import is_whole, placed_header
from BrainPrepLib.formats.search import RESULT_FILE
from BrainPrepLib.methods.core.outputs import DRAWN_LESION, LESION, MASK, PICTURE
from BrainPrepLib.study.inputs import digests
from BrainPrepLib.study.inputs.cases import Case, load_scan
from BrainPrepLib.study.storage import bids
from BrainPrepLib.study.storage.records import Record

SAME, CHANGED, MISSING = "", "scan changed", "scan missing"


@dataclass(frozen=True)
class OnDisk:
    identity: str
    """A digest of the scan, the settings, the weights, the template and every file of the result."""
    scan: str = SAME
    """Whether the scan is still the one that the result was made from."""
    altered: tuple[str, ...] = ()
    """The files that are not as they were written."""
    away: tuple[str, ...] = ()
    """Those of them that are not whole."""

    @property
    def mask_edited(self) -> bool:
        """By another program."""
        return MASK.file in self.altered and MASK.file not in self.away

    @property
    def lesion_edited(self) -> bool:
        """By another program."""
        return any(name in self.altered and name not in self.away for name in (LESION.file, DRAWN_LESION.file))


def identity_of(record: Record, files: Mapping[str, str]) -> str:
    """`files` are the digests of the result's files, by name. The picture is made from the others, and is not rated."""
    made_from = [record.sha256.get(name) for name in ("input", "weights", "template")]
    rated = sorted(item for item in files.items() if item[0] != PICTURE)
    return digests.text_digest(made_from, record.method, sorted(record.options.items()), rated)


def scan_state(case: Case, folder: Path, record: Record) -> str:
    if case.path is not None and not os.access(case.path, os.R_OK):
        return MISSING
    try:
        if record.input_stamp == digests.stamp(digests.input_files(case)):
            return SAME
        if record.sha256["input"] in digests.input_digests(case):
            return SAME
        return CHANGED if _is_whole_scan(case, folder, record) else MISSING
    except (InputError, OSError):
        return MISSING


def _is_whole_scan(case: Case, folder: Path, record: Record) -> bool:
    """Raises if it cannot be read. Half a DICOM series can, so that is told by the number of its files."""
    if case.path is None:
        return True
    scan, count = (
        load_scan(replace(case, companions={}), record.settings(folder.parent)),
        len(sources_of(case.path, case.selection)),
    )
    if record.input_count or count < 3:
        return count >= record.input_count
    gap = any(flag.code == Code.SLICES_MISSING and flag not in record.flags for flag in scan.flags)
    return not gap and scan.volume.grid.shape[2] >= placed_header(folder / MASK.file)[1].shape[2]


def files_of(case: Case, folder: Path, record: Record | None) -> list[str]:
    """The paths of all the files that `inspect` reads."""
    names = (RESULT_FILE, *(record.names if record else ()))
    published = bids.published_mask(folder, case) if record else None
    try:
        inputs = digests.input_files(case)
    except (InputError, OSError):
        inputs = []
    return [*inputs, *(os.path.join(folder, name) for name in names), *([str(published)] if published else [])]


def mask_file(case: Case, folder: Path, record: Record) -> Path:
    """The case's mask; or the one under its BIDS name, if that alone has been corrected."""
    own, published = folder / MASK.file, bids.published_mask(folder, case)
    if published is not None and bids.was_changed(published, own, record.files[MASK.file]):
        untouched = digests.file_digest(own) == record.files[MASK.file] or not record.files[MASK.file]
        return published if untouched and is_whole(published) else own
    return own


def inspect(case: Case, folder: Path, record: Record | None, *, quickly: bool = False) -> OnDisk:
    """`quickly` takes a file of the recorded size and time for unchanged. That will not do for a rating."""
    if record is None:  # a case that failed can be rejected, for as long as its files stay as they are
        own = [case.path] if case.path is not None and os.path.isfile(case.path) else []
        found = digests.text_digest("no result", case.scene_key, *map(digests.file_digest, own))
        return OnDisk(found, MISSING if case.path is not None and not os.path.exists(case.path) else SAME)
    paths = {name: folder / name for name in record.files if name != PICTURE} | {
        MASK.file: mask_file(case, folder, record)
    }

    def digest(name: str) -> str:
        trusted = name.startswith(".") or (
            quickly and digests.size_and_time(paths[name]) == record.file_stamps.get(name)
        )
        return (trusted and record.files[name]) or digests.file_digest(paths[name])

    def whole(name: str) -> bool:
        least = record.file_stamps.get(name, [1])[0]
        return is_whole(paths[name]) if name.endswith(".gz") else digests.size_and_time(paths[name])[0] >= least

    if quickly:
        files = {name: digest(name) for name in paths}
    else:
        with ThreadPoolExecutor(2) as pool:
            files = dict(zip(paths, pool.map(digest, paths), strict=True))
    # Release 0.2 kept no digests, so there only a file that is not whole can be told.
    changed = (
        n for n in record.names if n in files and (files[n] != record.files[n] if record.files[n] else not whole(n))
    )
    altered = tuple(changed)
    away = tuple(name for name in altered if not (files[name] and whole(name)))
    return OnDisk(identity_of(record, files), scan_state(case, folder, record), altered, away)
