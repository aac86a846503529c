"""The plain export, which copies a study's files as they are."""

import os
import shutil
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from BrainPrepLib.formats.bruker import is_bruker_scan
from BrainPrepLib.formats.dicom import Selection
from BrainPrepLib.formats.dicom_files import opened
from BrainPrepLib.formats.files import reading, sources_of
from BrainPrepLib.formats.nifti import nifti_image
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.methods.core.outputs import MASK
from BrainPrepLib.study.changes import stored as comparisons
from BrainPrepLib.study.exchange.history import linked
from BrainPrepLib.study.exchange.manifest import Manifest
from BrainPrepLib.study.exchange.renewing import renew_links
from BrainPrepLib.study.inputs import digests, input_paths
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.review import database
from BrainPrepLib.study.review.database import Reviews
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.study.storage import failures, integrity
from BrainPrepLib.study.storage.locks import locked
from BrainPrepLib.study.storage.records import Record, read_record
from BrainPrepLib.study.visits import visit_index

INPUTS = "sourcedata/inputs"
SceneScans = Callable[[Case], Scan | None]
"""Gives the scan of a case that has no file, if the host still holds it."""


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


def _written(scan: Scan, folder: Path) -> Case:
    """A scan from the scene, as the files from which it is read again."""
    folder.mkdir(parents=True)
    images = {"scan": scan.volume.data if scan.frames is None else scan.frames, "phase": scan.phase}
    volumes = {role: scan.volume.with_data(data) for role, data in images.items() if data is not None}
    volumes |= {} if scan.structural is None else {"structural": scan.structural.volume}
    paths = {role: folder / f"{role}.nii.gz" for role in volumes}
    for role, volume in volumes.items():
        nifti_image(volume, frame_seconds=scan.frame_seconds).to_filename(paths[role])
    return Case(folder.name, paths.pop("scan"), paths)


class PlainCopy:
    """It is written in `staging`, and names its files as they will lie in `target`."""

    def __init__(self, worklist: Worklist, staging: Path, target: Path, manifest: Manifest) -> None:
        self._worklist, self._staging, self._target, self._manifest = worklist, staging, target, manifest
        self._shared: dict[str, dict[str, str]] = {}
        self._renewed: dict[str, str] = {}
        """The new digests of scans from the scene and of their results, by the ones that they have in the study."""
        self._records: dict[str, Record] = {}
        self.inputs: dict[str, input_paths.Described] = {}

    def write(self, items: Sequence[Item], *, with_scans: bool, scene_scans: SceneScans) -> None:
        for item in items:
            held = scene_scans(item.case) if with_scans and item.case.path is None else None
            if held is None:
                self.inputs[item.case.name] = self._copy_input(item, with_scan=with_scans)
            else:
                case = _written(held, self._staging / INPUTS / item.case.name)
                self.inputs[item.case.name], self._renewed[item.case.scene_key] = (
                    self._described(case),
                    digests.input_digest(case),
                )
            self._copy_result(item)
        self._copy_visits()
        if self._renewed:
            renew_links(self._worklist, self._staging, {name: name for name in self.inputs}, self._records)
            self._manifest.originals |= {new: self._manifest.original(old) for old, new in self._renewed.items()}
        self._copy_reviews()
        failed = {
            i.case.name: failures.Failure(i.error.removeprefix(f"{i.case.label}: "), self.inputs[i.case.name])
            for i in items
            if i.has_failed and not i.record
        }
        failures.update(self._staging, (), failed)

    def _final(self, path: Path) -> Path:
        return self._target / path.relative_to(self._staging)

    def _described(self, staged: Case) -> input_paths.Described:
        assert staged.path is not None
        companions = {role: self._final(path) for role, path in staged.companions.items()}
        selection = replace(staged.selection, folders=tuple(map(self._final, staged.selection.folders)))
        final = Case(staged.name, self._final(staged.path), companions, selection=selection)
        return input_paths.describe_case(final, self._target)

    def _copy_input(self, item: Item, *, with_scan: bool) -> input_paths.Described:
        case, folder = item.case, self._staging / INPUTS / item.case.name
        if case.path is None:
            return input_paths.describe_case(case, self._target) | {"left_out": True}
        if not with_scan or item.scan or not case.path.exists():
            placed = Case(case.name, folder / case.path.name, selection=replace(case.selection, folders=()))
            return self._described(placed) | {"left_out": True}
        path, selection = _copied(case.path, case.selection, folder)
        companions = {role: _copied(file, Selection(), folder / role)[0] for role, file in case.companions.items()}
        return self._described(Case(case.name, path, companions, selection=selection))

    def _copy_result(self, item: Item) -> None:
        out, name = self._worklist.out, item.case.name
        source, folder = out / name, self._staging / name
        with locked(out):
            if (record := read_record(source)) is None:
                return
            folder.mkdir()
            for file in record.names:
                path = integrity.mask_file(item.case, source, record) if file == MASK.file else source / file
                if path.exists():
                    shutil.copy2(path, folder / file)
            for path in comparisons.current_files(out, name):
                shutil.copy2(path, folder / path.name)
        for role, stored in record.paths.items():
            digest, path = record.sha256[role], input_paths.found(stored, out)
            if digest not in self._shared and path.exists():
                copy = _copied(path, Selection(), self._staging / INPUTS / f"{role}-{digest[:12]}")[0]
                self._shared[digest] = input_paths.where(self._final(copy), self._target)
        paths = {role: self._shared.get(record.sha256[role], stored) for role, stored in record.paths.items()}
        copied = replace(record, input=self.inputs[name], paths=paths)
        if (scan := self._renewed.get(item.case.scene_key)) is not None:
            copied = replace(copied, sha256=record.sha256 | {"input": scan}, input_stamp="")
            on_disk = {file: digests.file_digest(folder / file) for file in record.files}
            for files in (record.files, on_disk):
                self._renewed[integrity.identity_of(record, files)] = integrity.identity_of(copied, files)
        self._records[name] = copied
        copied.write(folder)

    def _copy_visits(self) -> None:
        entries = visit_index.read_entries(self._worklist.out)
        for entry in entries:
            for name in entry.series.keys() - self.inputs.keys():
                entry.remove(name)
            entry.series = {name: self.inputs[name] for name in entry.series}
        if entries := [entry for entry in entries if entry.anchor or (entry.series and not entry.members)]:
            visit_index.write_entries(self._staging, entries)

    def _copy_reviews(self) -> None:
        """Into a new file, since SQLite leaves what is deleted in its free pages."""
        with self._worklist.ledger.reviews.open() as ours:
            history, claimed = linked(ours.history(), ours.lineage()), ours.claims()
        with Reviews(self._staging).open(write=True) as theirs:
            theirs.extend_lineage(history.lineage)
            for name, row in history.rows:
                if name in self.inputs and row.field not in (database.OFFER, database.VERDICT):
                    result = self._renewed.get(row.result or "", row.result)
                    theirs.repeat(name, row._replace(result=result, author=None, step=0))
            for name in self.inputs.keys() & claimed.keys():
                record = self._records.get(name)
                theirs.claim(name, self.inputs[name] | ({"digest": record.sha256["input"]} if record else {}))
