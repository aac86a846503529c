"""Writing a study that stands alone, to hand to a colleague."""

import os
import shutil
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from BrainPrepLib import scratch
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.bruker import is_bruker_scan
from BrainPrepLib.formats.dicom import Selection
from BrainPrepLib.formats.dicom_files import opened
from BrainPrepLib.formats.files import reading, sources_of
from BrainPrepLib.methods.core.outputs import MASK
from BrainPrepLib.study.inputs import input_paths
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.review.database import ACCEPT, Reviews, visit_rating
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.review.worklist import Worklist, summarise
from BrainPrepLib.study.storage import failures, integrity
from BrainPrepLib.study.storage.locks import locked
from BrainPrepLib.study.storage.records import read_record
from BrainPrepLib.study.visits import visit_index

FACES = "The scans show faces, and DICOM files hold their patients' names."
_INPUTS = "sourcedata/inputs"


def _chosen(worklist: Worklist, *, accepted: bool) -> list[Item]:
    """A visit goes whole, and with the patient's baseline, on which it depends."""
    items = worklist.looked_at()
    if not accepted:
        return items
    wanted = [item for item in items if visit_rating(each.review.rating for each in worklist.series_of(item)) == ACCEPT]
    names = {name for item in wanted for name in (item.case.name, *(item.visit.baseline.series if item.visit else ()))}
    return [item for item in items if item.case.name in names]


def _copied(path: Path, selection: Selection, folder: Path) -> tuple[Path, Selection]:
    """Copy the files of this one scan, and keep their relative paths."""
    with reading(path):
        sources = sources_of(path, selection)
    folder.mkdir(parents=True, exist_ok=True)
    if is_bruker_scan(path):
        return shutil.copytree(path, folder / path.name), selection
    if sources[0].member:
        with zipfile.ZipFile(folder / path.name, "w") as archive:
            for source, file in opened(sources, gunzip=False):
                archive.writestr(source.member, file.read())
        return folder / path.name, selection
    top = Path(os.path.commonpath([source.path.parent for source in sources]))
    copies = {source.path: folder / source.path.relative_to(top) for source in sources}
    for source_path, copy in copies.items():
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source_path, copy)
    first = copies.get(path, copies[sources[0].path])
    return first, replace(selection, folders=tuple(sorted({copy.parent for copy in copies.values()} - {first.parent})))


class _Copy:
    """It is written in `staging`, and names its files as they will lie in `target`."""

    def __init__(self, staging: Path, target: Path) -> None:
        self._staging, self._target = staging, target
        self._shared: dict[str, dict[str, str]] = {}

    def _final(self, path: Path) -> Path:
        return self._target / path.relative_to(self._staging)

    def input_of(self, item: Item, *, with_scan: bool) -> input_paths.Described:
        case, folder = item.case, self._staging / _INPUTS / item.case.name
        if case.path is None:
            return input_paths.describe_case(case, self._target) | {"left_out": True}
        if not with_scan or item.scan or not case.path.exists():
            placed = Case(
                case.name, self._final(folder / case.path.name), selection=replace(case.selection, folders=())
            )
            return input_paths.describe_case(placed, self._target) | {"left_out": True}
        path, selection = _copied(case.path, case.selection, folder)
        companions = {
            role: self._final(_copied(file, Selection(), folder / role)[0]) for role, file in case.companions.items()
        }
        selection = replace(selection, folders=tuple(map(self._final, selection.folders)))
        return input_paths.describe_case(
            Case(case.name, self._final(path), companions, selection=selection), self._target
        )

    def result_of(self, item: Item, out: Path, described: input_paths.Described) -> None:
        source, folder = out / item.case.name, self._staging / item.case.name
        with locked(out):
            if (record := read_record(source)) is None:
                return
            folder.mkdir()
            for name in record.names:
                file = integrity.mask_file(item.case, source, record) if name == MASK.file else source / name
                if file.exists():
                    shutil.copy2(file, folder / name)
        for role, stored in record.paths.items():
            if (digest := record.sha256[role]) not in self._shared and (
                path := input_paths.found(stored, out)
            ).exists():
                copy = _copied(path, Selection(), self._staging / _INPUTS / f"{role}-{digest[:12]}")[0]
                self._shared[digest] = input_paths.where(self._final(copy), self._target)
        paths = {role: self._shared.get(record.sha256[role], stored) for role, stored in record.paths.items()}
        replace(record, input=described, paths=paths).write(folder)


def export_study(out: Path, target: Path, *, accepted: bool = False, with_scans: bool = False) -> str:
    """All or nothing, into a new or empty folder. Gives a few sentences on what it holds."""
    worklist, target = Worklist(out), Path(os.path.abspath(target))
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise InputError(f"{target} is not empty; choose a new folder")
    if not (items := _chosen(worklist, accepted=accepted)):
        raise InputError(f"{out}: there are no {'accepted cases' if accepted else 'results'} here to export")
    target.parent.mkdir(parents=True, exist_ok=True)
    with scratch.folder(target.parent) as temporary:
        (staging := temporary / "study").mkdir()
        copy = _Copy(staging, target)
        inputs = {item.case.name: copy.input_of(item, with_scan=with_scans) for item in items}
        for item in items:
            copy.result_of(item, worklist.out, inputs[item.case.name])
        _copy_notes(worklist, items, inputs, staging)
        if target.exists():
            target.rmdir()
        staging.rename(target)
    summarise(target)
    lacking = sum("left_out" in each for each in inputs.values())
    said = [f"{len(items)} cases are in {target}.", *_unfinished(items, with_scans=with_scans)]
    if with_scans:
        said.append(FACES)
        if lacking:
            said.append(f"{lacking} of the scans were not to be found.")
    else:
        said += ["Without the scans, they open on their stripped brains; each qa.png still shows slices of the head."]
    if accepted and any(item.review.rating != ACCEPT for item in items):
        said += ["Series that accepted visits depend on are among them."]
    return " ".join(said)


def _unfinished(items: Sequence[Item], *, with_scans: bool) -> list[str]:
    counts = {
        "No result yet": sum(item.record is None and not item.left_out for item in items),
        "Out of date with their visit": sum(item.record is not None and item.out_of_date for item in items),
    }
    said = [f"{what}: {count}." for what, count in counts.items() if count]
    if said and not with_scans:
        said += ["Nobody can make those without the scans, so run the study first if they are wanted."]
    return said


def _copy_notes(
    worklist: Worklist, items: Sequence[Item], inputs: dict[str, input_paths.Described], staging: Path
) -> None:
    """The ratings with their history, the visits, and the failures."""
    with worklist.ledger.reviews.open() as ours, Reviews(staging).open(write=True) as theirs:
        for name, decision in ours.history():
            if name in inputs:
                theirs.repeat(name, decision)
        claimed = ours.claims()
        for item in (item for item in items if item.case.name in claimed):
            theirs.claim(
                item.case.name,
                inputs[item.case.name] | ({"digest": item.record.sha256["input"]} if item.record else {}),
            )
    entries = visit_index.read_entries(worklist.out)
    for entry in entries:
        for name in entry.series.keys() - inputs.keys():
            entry.remove(name)
        entry.series = {name: inputs[name] for name in entry.series}
    if entries := [entry for entry in entries if entry.anchor or (entry.series and not entry.members)]:
        visit_index.write_entries(staging, entries)
    failed = {
        i.case.name: failures.Failure(i.error.removeprefix(f"{i.case.label}: "), inputs[i.case.name])
        for i in items
        if i.has_failed and not i.record
    }
    failures.update(staging, (), failed)
