"""Writing an anonymised copy of a study, and its key."""

import os
import shutil
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from BrainPrepLib import scratch
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_scan
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Volume
from BrainPrepLib.methods.core.outputs import DEFACED, MASK
from BrainPrepLib.methods.registration.templates import load_template
from BrainPrepLib.methods.registry import METHODS
from BrainPrepLib.study.changes import stored
from BrainPrepLib.study.changes.readings import has_decided
from BrainPrepLib.study.exchange import export as plain
from BrainPrepLib.study.exchange.anonymise import faces, files, records
from BrainPrepLib.study.exchange.anonymise.changes import pairs_of_results, pairs_of_scans, write_comparisons
from BrainPrepLib.study.exchange.anonymise.faces import NotCleanError, Snapshot
from BrainPrepLib.study.exchange.anonymise.key import Key, Source, anonymous_digest
from BrainPrepLib.study.exchange.anonymise.reviews import FreeText, write_reviews
from BrainPrepLib.study.exchange.copying import INPUTS, SceneScans
from BrainPrepLib.study.exchange.manifest import Manifest
from BrainPrepLib.study.exchange.renewing import renew_links
from BrainPrepLib.study.inputs import digests, input_paths
from BrainPrepLib.study.report.wording import counted, joined, listed
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.review.worklist import Worklist, summarise
from BrainPrepLib.study.storage import integrity
from BrainPrepLib.study.storage.locks import locked
from BrainPrepLib.study.storage.records import Record
from BrainPrepLib.study.visits import visit_index
from BrainPrepLib.study.visits.earlier import Against

RISK = "A brain's own shape can still identify a person, so this lowers the risk of recognition and does not remove it."
_CHECKED = (
    "Only the skin around the eyes, nose and mouth is measured after defacing; the upper rim of an ear can remain."
)


def free_text(out: Path, *, accepted: bool = False) -> FreeText:
    """The readers' names and the comments, to show before an export. Those that are `confirmed` go into the copy."""
    return FreeText.of(_with_results(plain.chosen(Worklist(out), accepted=accepted)))


def _with_results(items: Sequence[Item]) -> list[Item]:
    return [item for item in items if item.record is not None and not item.left_out]


class _AnonymousCopy:
    def __init__(self, worklist: Worklist, staging: Path, manifest: Manifest) -> None:
        self._worklist, self._staging, self._ours = worklist, staging, manifest
        self._manifest = Manifest(is_anonymised=True)
        self._renewed: dict[str, str] = {}
        """The copy's digests of scans, results and comparisons, by the study's."""
        self.items: dict[str, Item] = {}
        self.records: dict[str, Record] = {}
        """Both are by the anonymous names."""
        self.left_out: dict[str, list[str]] = defaultdict(list)
        """The cases, by what has stayed behind and why."""
        self.unseen = 0
        """How many of the copy's scans no reader has signed off."""

    def add(self, item: Item, names: Mapping[str, str], scans: SceneScans | None) -> None:
        """Without `scans`, no scan is wanted."""
        try:
            with self._snapshot(item) as (result, identity):
                faces.check_mask(result)
                self._write_case(item, result, identity, names, scans)
        except NotCleanError as error:
            self.left_out[f"Left out, because {error}"].append(item.case.name)

    @contextmanager
    def _snapshot(self, item: Item) -> Iterator[tuple[Snapshot, str]]:
        """With the result's identity. Only files that are as BrainPrep wrote them are known to show no face."""
        out, folder = self._worklist.out, self._worklist.out / item.case.name
        with scratch.folder() as temporary:
            with locked(out):
                state = self._worklist.ledger.state(item.case)
                if (record := state.record) is None or state.on_disk.altered or record.files != _files_of(item):
                    raise NotCleanError("files of its result are missing or were changed; open it in the panel")
                for name in (name for name in record.names if name in (*files.KNOWN, DEFACED.file)):
                    source = integrity.mask_file(item.case, folder, record) if name == MASK.file else folder / name
                    shutil.copyfile(source, temporary / name)
            digest = record.files.get(DEFACED.file, "")
            verdicts, refusals = state.review.verdicts_on_defacing(digest), state.review.refusals_of_defacing(digest)
            yield Snapshot(temporary, record, set(verdicts.values()), bool(refusals)), state.on_disk.identity

    def _write_case(
        self, item: Item, result: Snapshot, identity: str, names: Mapping[str, str], scans: SceneScans | None
    ) -> None:
        name, record = names[item.case.name], result.record
        (folder := self._staging / name).mkdir()
        files.write_result(result.folder, folder, record.names, is_stripped=bool(record.options.get("strip", True)))
        path, defaced = f"{INPUTS}/{name}.nii.gz", None
        if scans is not None:
            (self._staging / INPUTS).mkdir(parents=True, exist_ok=True)
            try:
                defaced = faces.write_defaced(result, lambda: _scan_of(item, scans), self._staging / path)
                self.unseen += not result.verdicts
            except NotCleanError as error:
                self.left_out[f"Exported without the scan, because {error}"].append(item.case.name)
        paths, template = self._shared_files(item, result)
        files.write_picture(folder, defaced, template)
        stand_in = anonymous_digest(name, self._ours.original(record.sha256["input"]))
        scan = stand_in if defaced is None else digests.content_digest(self._staging / path)
        described: input_paths.Described = {**records.placed(path), "companions": {}}
        described |= {"left_out": True} if defaced is None else {}
        copied = records.anonymous_record(record, folder, names, described, scan, paths)
        copied.write(folder)
        self.items[name], self.records[name] = item, copied
        self._renew({identity: integrity.identity_of(copied, copied.files)})
        self._renewed[record.sha256["input"]], self._manifest.originals[scan] = scan, stand_in
        if edits := self._ours.edits.get(item.case.name):
            self._manifest.edits[name] = list(map(records.digest, edits))

    def _renew(self, renewed: Mapping[str, str]) -> None:
        self._renewed |= renewed
        self._manifest.originals |= {new: records.digest(self._ours.original(old)) for old, new in renewed.items()}

    def _shared_files(self, item: Item, result: Snapshot) -> tuple[dict[str, str], Volume | None]:
        """Where the copy names a user's own template and weights; and the template, if the result is aligned to one."""
        record, paths = result.record, {}
        template = METHODS[record.method].template
        if "weights" in record.paths:
            paths["weights"] = f"{INPUTS}/weights.safetensors"
            self.left_out["Exported without your own weights, which an edit needs"].append(item.case.name)
        if "template" in record.paths:
            paths["template"] = f"{INPUTS}/template-{records.digest(record.sha256['template'])[:12]}.nii.gz"
            source = input_paths.found(record.paths["template"], self._worklist.out)
            template = self._staging / paths["template"]
            if record.to_template is not None and source.exists() and not template.exists():
                template.parent.mkdir(parents=True, exist_ok=True)
                faces.write_template(source, template, result)
        is_aligned = record.to_template is not None and template is not None and template.exists()
        return paths, load_template(template).volume if template and is_aligned else None

    def finish(self, patients: Mapping[str, str], confirmed: Collection[str]) -> None:
        out, staging = self._worklist.out, self._staging
        names = {item.case.name: name for name, item in self.items.items()}
        if visits := records.anonymous_visits(visit_index.read_entries(out), names, patients, self.records):
            visit_index.write_entries(staging, visits)
        renew_links(self._worklist, staging, names, self.records)
        exported = {own: item.record for own in names if (item := self._worklist.by_name[own]).record}
        for own in (own for own in names if own in self._worklist.visits):
            self._renew(pairs_of_scans(self._worklist.visits[own], own, exported, self._renewed))
            self._renew(pairs_of_results(out, staging, own, names, exported, self.records))
            self._renew(written := write_comparisons(out, staging, own, names, exported, self._renewed))
            if _has_decisions_beyond(out, self.items[names[own]], written):
                reason = "Exported without decisions on changed lesions, because the earlier series is not in the copy"
                self.left_out[reason].append(own)
        write_reviews(staging, self.items, self.records, self._renewed, confirmed)
        self._manifest.write(staging)
        summarise(staging)


def _has_decisions_beyond(out: Path, item: Item, written: Collection[str]) -> bool:
    """Whether a reader has decided on a current comparison whose identity is not among those `written`."""
    current = filter(None, (stored.current(out, item.case.name, against) for against in Against))
    scans = (each.record.scans for each in current if each.identity not in written)
    return any(has_decided(item.review, reader, each) for each in scans for reader in item.review.findings)


def _files_of(item: Item) -> dict[str, str]:
    return {} if item.record is None else item.record.files


def _scan_of(item: Item, scene_scans: SceneScans) -> Scan | None:
    if item.case.path is None:
        return scene_scans(item.case)
    return None if item.scan else read_scan(item.case.path, item.case.selection, exact=True)


def _sources(worklist: Worklist, items: Sequence[Item], manifest: Manifest) -> Iterator[Source]:
    labels = records.visit_labels(visit_index.read_entries(worklist.out))
    for item in items:
        assert item.record is not None
        name, entry = item.case.name, item.visit_entry
        source = Source(name, manifest.original(item.record.sha256["input"]), item.case.label, item.kind)
        yield (
            replace(source, patient=entry.patient, visit=entry.visit, anonymous_visit=labels[name]) if entry else source
        )


def export_anonymised(
    out: Path,
    target: Path,
    key_file: Path,
    *,
    accepted: bool = False,
    with_scans: bool = False,
    confirmed: Collection[str] = (),
    scene_scans: SceneScans = lambda case: None,
) -> str:
    """Like `export_study`. A key that exists is extended. Of the `free_text`, only `confirmed` goes along."""
    worklist, target, key_file = Worklist(out), Path(os.path.abspath(target)), Path(os.path.abspath(key_file))
    if key_file.resolve().is_relative_to(target.resolve()):
        raise InputError(f"{key_file}: the key says who the patients are; choose a file outside {target}")
    plain.check_is_free(target)
    key = Key.read(key_file) if key_file.exists() else Key(key_file)
    chosen = plain.chosen(worklist, accepted=accepted)
    items = _with_results(chosen)
    manifest = plain.manifest_for(worklist, items)
    names, patients = key.give_names(list(_sources(worklist, items, manifest)))
    with plain.staged(target) as staging:
        copy = _AnonymousCopy(worklist, staging, manifest)
        for item in sorted(items, key=lambda item: names[item.case.name]):  # or the files' times would tell the order
            copy.add(item, names, scene_scans if with_scans else None)
        if not copy.items:
            raise InputError(" ".join([f"{worklist.out}: no case can be anonymised.", *_listed(copy.left_out)]))
        copy.finish(patients, confirmed)
        key.write()
    exported = list(copy.items.values())
    said = [
        f"{counted(len(exported), 'case is', 'cases are')} in {target}, under neutral names.",
        *_listed(copy.left_out),
    ]
    if lacking := len(chosen) - len(items):
        said.append(f"Left out, for having no result or no part in a visit: {counted(lacking, 'case')}.")
    said += _about_decisions(chosen, exported) + plain.about_comparisons(worklist.out, exported)
    said += plain.about_the_choice(exported, accepted=accepted, with_scans=with_scans)
    unknown = (_files_of(item).keys() - copy.records[name].files.keys() for name, item in copy.items.items())
    if others := sorted(set[str]().union(*unknown) - {DEFACED.file}):
        said.append(f"These files are not known to be clean, and were left out: {', '.join(others)}.")
    said += _about_free_text(FreeText.of(exported), confirmed)
    if scans := sum("left_out" not in record.input for record in copy.records.values()):
        said.append(f"{counted(scans, 'defaced scan is', 'defaced scans are')} included. {_CHECKED}")
        unseen = f"Nobody has looked at {copy.unseen} of them; do that before you send them."
        said.append(unseen if copy.unseen else "A reader has signed off each of them.")
    return " ".join([*said, RISK, f"The key is {key_file}. You need it to merge the copy back; never send it along."])


def _about_decisions(chosen: Sequence[Item], exported: Sequence[Item]) -> list[str]:
    names, said = {item.case.name for item in exported}, []
    if behind := [i.case.name for i in chosen if i.case.name not in names and plain.is_reviewed(i.review)]:
        said.append(f"The readers' decisions on {listed(behind)} are left out with the case.")
    if any(item.review.defacing for item in exported):
        said.append("The readers' verdicts on defaced scans are not copied.")
    return said


def _about_free_text(text: FreeText, confirmed: Collection[str]) -> list[str]:
    comments = sum(comment not in confirmed for _, _, comment in text.comments)
    readers = sum(reader not in confirmed for reader in text.readers)
    parts = {counted(comments, "comment"): comments, counted(readers, "reader's name", "readers' names"): readers}
    withheld = joined(part for part, count in parts.items() if count)
    return [f"Not confirmed, and so left out: {withheld}."] if withheld else []


def _listed(left_out: Mapping[str, list[str]]) -> Iterator[str]:
    for reason, cases in left_out.items():
        yield f"{reason.removesuffix('.')} ({listed(cases)})."
