"""A stored result as a program gets it, with what has happened to its files since."""

import weakref
from dataclasses import replace
from pathlib import Path

from BrainPrepLib import scratch
from BrainPrepLib.errors import BrainPrepError
from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.outputs import TISSUES
from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.methods.registration.dependencies import OWN_WARP
from BrainPrepLib.quality.measures import listed_values
from BrainPrepLib.study.inputs import input_paths
from BrainPrepLib.study.review.items import SCAN_CHANGED, Item, file_problem
from BrainPrepLib.study.storage import store
from BrainPrepLib.study.storage.integrity import CHANGED, mask_file
from BrainPrepLib.study.storage.records import Record, read_record
from BrainPrepLib.study.visits.links import BORROWED_WARP, has_borrowed_warp


class TemporaryFolder:
    """It lasts as long as any result that is read from it."""

    def __init__(self) -> None:
        self.path = scratch.make_folder()
        weakref.finalize(self, scratch.remove_folder, self.path)


def _follows_a_borrowed_warp(folder: Path, record: Record) -> bool:
    link = record.link
    if link is None or link.is_anchor or link.to_base is None or OWN_WARP in record.measures:
        return False
    return has_borrowed_warp(read_record(folder.parent / link.depends_on))


def load_result(folder: Path) -> tuple[Result, Record, dict[str, Patch]]:
    """With its record, and its images in further spaces by their roles."""
    if (record := read_record(folder)) is None:
        raise BrainPrepError(f"{folder}: there is no result here; give a case's folder, which holds result.json")
    item = Item(input_paths.case_from(folder.name, record.input, folder.parent), record)
    result = store.read_result(folder, record)
    item.check_files(folder.parent)
    if item.on_disk is not None and item.on_disk.altered:
        mask = {"mask": store.read_mask(mask_file(item.case, folder, record))}
        outdated = listed_values(record.measures, TISSUES.role)
        measures = {name: value for name, value in record.measures.items() if name not in outdated} | item.figures
        flags = (Flag(Code.FILE_PROBLEM, file_problem(item.on_disk)[1]),)
        result = replace(result, images=result.images | mask, flags=flags, measures=measures, metrics={})
    if item.scan == CHANGED:
        result = replace(result, flags=(SCAN_CHANGED, *result.flags))
    if has_borrowed_warp(record) or (result.warp is not None and _follows_a_borrowed_warp(folder, record)):
        result = replace(result, flags=(BORROWED_WARP, *result.flags))
    resampled = store.read_resampled(folder, record, item.on_disk.away if item.on_disk else ())
    if (now := read_record(folder)) is None or now.files != record.files:
        raise BrainPrepError(f"{folder}: its result was replaced while it was being read; load it again")
    return result, record, resampled
