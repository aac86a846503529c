"""Processing one visit whose scans a program gives, as files or in memory."""

import os
import pickle
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from BrainPrepLib import scratch
from BrainPrepLib.errors import BrainPrepError, InputError
from BrainPrepLib.formats.memory import scan_of_image
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.study import batch, digests, store
from BrainPrepLib.study.cases import Case, load_scan
from BrainPrepLib.study.steps import PROTECTED, jobs_for
from BrainPrepLib.study.visits import grouping
from BrainPrepLib.study.worklist import Worklist, refresh_summary


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def memory_key(scan: Scan) -> str:
    return digests.text_digest(digests.voxel_digest(scan.volume.data), scan.volume.voxel_to_world.tolist())


def _case(name: str, scan: Any, lesion: Any, settings: Settings) -> tuple[Case, Scan | None]:
    """With the scan itself, if any part of it is in memory."""
    files = {"lesion": Path(lesion).absolute()} if is_path(lesion) else {}
    held = {
        role: scan_of_image(each)
        for role, each in (("scan", scan), ("lesion", lesion))
        if each is not None and not is_path(each)
    }
    if "scan" in held:
        case = Case(name, None, files, scene_key=memory_key(held["scan"]), grid=held["scan"].volume.grid)
    else:
        case = replace(Case.of(Path(scan), **files), name=name)
    return case, load_scan(case, settings, held) if held else None


def process(
    scans: Mapping[str, Any],
    lesions: Mapping[str, Any],
    settings: Settings,
    out: Path,
    *,
    labels: tuple[str, str],
    anchor: str | None,
    overwrite: bool,
) -> dict[str, Path]:
    """Gives each scan's folder by its name, the anchor's first. `labels` are the patient's and the visit's."""
    for name in {*lesions, *filter(None, [anchor])} - scans.keys():
        raise InputError(f"there is no scan called {name!r}; they are {', '.join(scans)}")
    made = {name: _case(name, scan, lesions.get(name), settings) for name, scan in scans.items()}
    names = {case.key: name for name, (case, _) in made.items()}
    if len(names) < len(scans) or not scans:
        raise InputError("give the visit's scans, each of them once")
    first = Worklist(out, [case for case, _ in made.values()]).items[0]
    known = first.visit and (first.visit.patient, first.visit.label)
    patient, visit = labels if any(labels) else known or (first.case.name, "")
    worklist = Worklist(out, [replace(case, patient=patient, visit=visit) for case, _ in made.values()])
    folders = {names[item.case.key]: item.case.name for item in worklist.items}
    if anchor is not None:
        grouping.choose_anchor(worklist.out, folders[anchor])
        worklist.reload_visits()
    with scratch.folder() as temporary:
        held = {case.key: temporary / str(n) for n, (case, scan) in enumerate(made.values()) if scan is not None}
        for case, scan in made.values():
            if scan is not None:
                held[case.key].write_bytes(pickle.dumps(scan))
        ended = list(batch.run_here(jobs_for(worklist, settings, overwrite=overwrite, held=held)))
    for job in ended:
        worklist.by_name[job.case.name].error = job.error
    worklist.save_failures()
    store.tidy(worklist.out)
    refresh_summary(out)
    for job in (job for job in ended if not job.only_in_step and (job.error or job.outcome == PROTECTED)):
        raise BrainPrepError(job.error or f"{job.case.name} holds a reviewer's work; pass overwrite=True to replace it")
    order = list(worklist.visits)
    return {name: worklist.out / folders[name] for name in sorted(folders, key=lambda name: order.index(folders[name]))}
