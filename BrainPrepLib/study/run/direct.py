"""Processing scans that a program gives, as files or in memory: one by itself, or the series of a visit."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from BrainPrepLib.errors import BrainPrepError, InputError
from BrainPrepLib.formats.memory import labels_of_image, scan_of_image
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.study.changes import outcomes
from BrainPrepLib.study.inputs import digests
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.inputs.scan_input import ScanInput
from BrainPrepLib.study.inputs.table_labels import Labels
from BrainPrepLib.study.review.ledger import Made, ProtectedError
from BrainPrepLib.study.review.worklist import Worklist, refresh_summary
from BrainPrepLib.study.run import batch
from BrainPrepLib.study.run.executor import Execution
from BrainPrepLib.study.run.jobs import PROTECTED, Job, analysed, jobs_for
from BrainPrepLib.study.run.plan import Purpose
from BrainPrepLib.study.storage import failures, store
from BrainPrepLib.study.visits import anchors
from BrainPrepLib.study.visits.earlier import Against


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def memory_key(scan: Scan) -> str:
    return digests.text_digest(digests.voxel_digest(scan.volume.data), scan.volume.voxel_to_world.tolist())


def scan_input_of(name: str, scan: Any, companions: Mapping[str, Any]) -> ScanInput:
    """`name` is for a scan in memory. A companion that is None is not there."""
    given = {role: each for role, each in companions.items() if each is not None}
    files = {role: Path(each).absolute() for role, each in given.items() if is_path(each)}
    parts = {
        role: (labels_of_image if role.endswith("labels") else scan_of_image)(each)
        for role, each in given.items()
        if role not in files
    }
    if is_path(scan):
        return ScanInput(Case.of(Path(scan), **files), parts=parts)
    own = scan_of_image(scan)
    return ScanInput(
        Case(name, None, files, scene_key=memory_key(own), grid=own.volume.grid), parts=parts | {"scan": own}
    )


def _with_digests(scan_input: ScanInput, settings: Settings) -> ScanInput:
    """A lesion is known by the voxels of the scan that it marks, so an empty one counts as none."""
    found = {role: memory_key(part) for role, part in scan_input.parts.items() if role not in ("scan", "lesion")}
    if "lesion" in scan_input.parts and (lesion := scan_input.load(settings).lesion) is not None:
        found["lesion"] = digests.voxel_digest(lesion.whole().data)
    return replace(scan_input, part_digests=found)


def _finish(worklist: Worklist, ended: Sequence[Job], out: Path) -> None:
    for job in ended:
        worklist.by_name[job.case.name].error = job.error
    worklist.reload_visits()
    worklist.save_failures()
    store.tidy(worklist.out)
    refresh_summary(out)


def _tell_of_comparisons(jobs: Sequence[Job]) -> None:
    found = [outcome for job in jobs for outcome in job.comparisons]
    for outcome in (outcome for outcome in found if outcome.kind == outcomes.FAILED):
        raise BrainPrepError(outcome.sentences)
    missed = [outcome.sentences for outcome in found if outcome.kind == outcomes.NOT_COMPARABLE]
    for sentence in (
        missed if found else ["Nothing was compared, because `output` has no earlier visit of this patient."]
    ):
        warnings.warn(sentence, stacklevel=4)


def process_one(scan_input: ScanInput, settings: Settings, out: Path, *, overwrite: bool) -> tuple[Path, Made | None]:
    """Gives the scan's folder and its new result. For a series of a visit, the result is to be read from the folder."""
    worklist = Worklist(out, [scan_input.case])
    scan_input = replace(_with_digests(scan_input, settings), case=worklist.items[0].case)
    execution = Execution(worklist.out, scan_input, Purpose.OVERWRITE if overwrite else Purpose.SAVE, settings)
    try:
        made = execution.prepare().compute(partial(analysed, batch.shared_engine()))
        execution.write(made)
    except ProtectedError as error:
        raise BrainPrepError(f"{execution.folder.name}: {error}; pass overwrite=True to replace it") from None
    if execution.folder.name not in worklist.visits:
        failures.update(worklist.out, [execution.scan_input.case], {})
        store.tidy(worklist.out)
        refresh_summary(out)
        return execution.folder, made
    # The others of its patient follow it, which may in turn change it.
    jobs = jobs_for(worklist, settings, overwrite=False, given={scan_input.case.key: scan_input})
    _finish(worklist, list(batch.run_here(jobs)), out)
    return execution.folder, None


def process(
    scans: Mapping[str, Any],
    lesions: Mapping[str, Any],
    settings: Settings,
    out: Path,
    *,
    labels: tuple[str, str],
    anchor: str | None,
    overwrite: bool,
    against: Sequence[Against] = (),
) -> dict[str, Path]:
    """Gives each scan's folder by its name, the anchor's first. `labels` are the patient's and the visit's."""
    if against and settings.spec.rodent:
        raise InputError(f"changes are sought in human scans only, and not with the method {settings.method}")
    for name in {*lesions, *filter(None, [anchor])} - scans.keys():
        raise InputError(f"there is no scan called {name!r}; they are {', '.join(scans)}")
    scan_inputs = {
        name: _with_digests(scan_input_of(name, scan, {"lesion": lesions.get(name)}), settings)
        for name, scan in scans.items()
    }
    cases = [replace(scan_input.case, name=name) for name, scan_input in scan_inputs.items()]
    names = {case.key: case.name for case in cases}
    if len(names) < len(scans) or not scans:
        raise InputError("give the visit's scans, each of them once")
    first = Worklist(out, cases).items[0]
    known = first.visit and (first.visit.patient, first.visit.label)
    patient, visit = labels if any(labels) else known or (first.case.name, "")
    placed = Labels(patient, visit or patient, is_wanted=True)
    worklist = Worklist(out, [replace(case, labels=placed) for case in cases])
    worklist.drop_deleted_anchors()
    folders = {names[item.case.key]: item.case.name for item in worklist.items}
    if anchor is not None:
        anchors.choose_anchor(worklist.out, folders[anchor])
        worklist.reload_visits()
    given = {scan_input.case.key: scan_input for scan_input in scan_inputs.values()}
    ended = list(batch.run_here(jobs_for(worklist, settings, overwrite=overwrite, given=given, against=against)))
    _finish(worklist, ended, out)
    for job in (job for job in ended if not job.only_if_outdated and (job.error or job.outcome == PROTECTED)):
        raise BrainPrepError(job.error or f"{job.case.name} holds a reviewer's work; pass overwrite=True to replace it")
    if against:
        _tell_of_comparisons([job for job in ended if job.case.name in folders.values()])
    order = list(worklist.visits)
    return {name: worklist.out / folders[name] for name in sorted(folders, key=lambda name: order.index(folders[name]))}
