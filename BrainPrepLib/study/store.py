"""A case's folder: written all or nothing, and read back."""

import json
import os
import shutil
import time
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from BrainPrepLib.errors import BrainPrepError, InputError
from BrainPrepLib.imaging.files import read_scan
from BrainPrepLib.imaging.itk import transform_text
from BrainPrepLib.imaging.nifti import write_nifti
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.search import RESULT_FILE
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.methods.result import Result
from BrainPrepLib.methods.templates import load_template
from BrainPrepLib.quality.pictures import qa_picture
from BrainPrepLib.study import bids
from BrainPrepLib.study.cases import Case
from BrainPrepLib.study.records import PREVIOUS, Record, make_record, read_record, settings_of

_PARTIAL = ".partial"
_ABANDONED_AFTER_S = 3600
_IMAGES = ("mask", "brain", "field", "phase", "registered")


def _writers(result: Result, scan: Scan) -> dict[str, Callable[[Path], object]]:
    template_path = result.settings.template_path
    template = load_template(template_path) if template_path and "registered" in result.images else None

    def image(name: str, path: Path) -> None:
        geometry = template.nifti_geometry if template and name == "registered" else scan.nifti_geometry
        write_nifti(path, result.images[name].whole(), geometry)

    def picture(path: Path) -> None:
        parts = {name: patch.part() for name, patch in result.images.items()}
        extras = (parts.get("field"), parts.get("registered"), result.template)
        qa_picture(scan.volume, parts["mask"], *extras).save(path, compress_level=2)

    writers: dict[str, Callable[[Path], object]] = {f"{name}.nii.gz": partial(image, name) for name in result.images}
    if result.to_template is not None:
        text = transform_text(result.to_template)
        writers["to_template.tfm"] = lambda path: path.write_text(text, encoding="ascii")
    return {**result.extra_files, **writers, "qa.png": picture}


def write_result(out: Path, case: Case, scan: Scan, result: Result, digests: dict[str, str]) -> Record:
    """Write beside the case's folder, then swap it in. Files that a user put in the folder stay."""
    folder, previous = out / case.name, read_record(out / case.name)
    ours = {RESULT_FILE, *(previous["files"] if previous else ())}
    for source in filter(None, (case.path, *case.companions.values(), result.settings.template)):
        if source.name in ours and source.resolve().parent == folder.resolve():
            raise InputError(
                f"{source}: this input would be overwritten by the new result; choose another output folder"
            )
    staging = out / _PARTIAL / uuid.uuid4().hex
    try:
        staging.mkdir(parents=True)
        with ThreadPoolExecutor(2) as pool:
            jobs = [pool.submit(write, staging / name) for name, write in _writers(result, scan).items()]
        for job in jobs:
            job.result()
        record = make_record(result, case, digests, out, sorted(os.listdir(staging)))
        with (staging / RESULT_FILE).open("w", encoding="ascii") as file:
            json.dump(record, file, indent=1, allow_nan=False)
            file.flush()
            os.fsync(file.fileno())
        _keep_users_files(folder, staging, ours)
        _swap(staging, folder)
        bids.publish(folder, case, record)
    except OSError as error:
        cause = (error.strerror or "the write failed").lower()
        raise BrainPrepError(f"cannot write to {out} ({cause}); free some space, or choose another folder") from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    return record


def _keep_users_files(folder: Path, staging: Path, ours: set[str]) -> None:
    for item in folder.iterdir() if folder.is_dir() else ():
        if item.name not in ours:
            target = staging / (f"old-{item.name}" if (staging / item.name).exists() else item.name)
            if item.is_dir() and not item.is_symlink():
                shutil.copytree(item, target, symlinks=True)
            else:
                shutil.copy2(item, target, follow_symlinks=False)


def _swap(staging: Path, folder: Path) -> None:
    if not folder.exists():
        staging.rename(folder)
        return
    aside = folder.parent / PREVIOUS / folder.name
    shutil.rmtree(aside, ignore_errors=True)
    aside.parent.mkdir(exist_ok=True)
    folder.rename(aside)
    try:
        staging.rename(folder)
    except OSError:
        with suppress(OSError):
            aside.rename(folder)
        raise
    shutil.rmtree(aside, ignore_errors=True)


def tidy(out: Path) -> None:
    """Remove what killed runs left, and the working folders if nothing is using them."""
    for staging in (out / _PARTIAL).glob("*"):
        with suppress(OSError):
            if time.time() - staging.stat().st_mtime > _ABANDONED_AFTER_S:  # a younger one may be another run's
                shutil.rmtree(staging)
    for name in (_PARTIAL, PREVIOUS):
        with suppress(OSError):
            (out / name).rmdir()


def read_result(folder: Path, record: Record) -> Result:
    """A stored result as it was written, whatever the weights are now."""
    images = {}
    for name in _IMAGES:
        if f"{name}.nii.gz" in record["files"]:
            scan = read_scan(folder / f"{name}.nii.gz")
            data = scan.volume.data if scan.frames is None else scan.frames
            patch = Patch.of(Volume(data, scan.volume.voxel_to_world))
            images[name] = patch.with_data(patch.data.astype(np.uint8)) if name == "mask" else patch
    return Result(
        settings_of(record, folder.parent),
        images,
        None if record["to_template"] is None else np.array(record["to_template"]),
        flags=tuple(record["flags"]),
        notes=tuple(record["notes"]),
        measures=record["measures"],
        metrics=record["metrics"],
        edited=record["edited"],
        weights_sha256=record["weights_sha256"],
        device=record["device"],
        seconds=record["seconds"],
    )
