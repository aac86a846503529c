"""A case's folder: written all or nothing, and read back."""

import json
import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from BrainPrepLib import scratch
from BrainPrepLib.errors import BrainPrepError, InputError
from BrainPrepLib.formats.files import read_scan
from BrainPrepLib.formats.itk import transform_text, world_to_itk_world
from BrainPrepLib.formats.nifti import write_nifti
from BrainPrepLib.formats.search import RESULT_FILE
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.methods.result import Result
from BrainPrepLib.methods.templates import load_template
from BrainPrepLib.quality.pictures import qa_picture
from BrainPrepLib.study.cases import Case
from BrainPrepLib.study.digests import file_digest
from BrainPrepLib.study.records import PREVIOUS, Record, make_record, read_record, settings_of

_PARTIAL = ".partial"
_ABANDONED_AFTER_S = 3600
_RENAME_PAUSES_S = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2)
_IMAGES = ("mask", "brain", "field", "phase", "lesion", "registered")


def _writers(result: Result, scan: Scan) -> tuple[dict[str, Callable[[Path], object]], list[str]]:
    """For each file, the function that writes it; and notes on the files."""
    template_path = result.settings.template_path
    template = load_template(template_path) if template_path and "registered" in result.images else None
    template_geometry = template.nifti_geometry if template else {}

    def image(name: str, path: Path) -> None:
        geometry = template_geometry if template and name == "registered" else scan.nifti_geometry
        write_nifti(path, result.images[name], geometry, scan.frame_seconds)

    def picture(path: Path) -> None:
        parts = {name: patch.part() for name, patch in result.images.items()}
        extras = (parts.get("field"), parts.get("registered"), result.template)
        qa_picture(scan.volume, parts["mask"], *extras, parts.get("lesion")).save(path, compress_level=1)

    writers: dict[str, Callable[[Path], object]] = {f"{name}.nii.gz": partial(image, name) for name in result.images}
    notes: list[str] = []
    if result.to_template is not None:
        ends = [(scan.volume.grid, scan.nifti_geometry)]
        ends += [(result.images["registered"].grid, template_geometry)] if "registered" in result.images else []
        text, notes = _transform_file(result.to_template, [world_to_itk_world(*end) for end in ends])
        writers["to_template.tfm"] = lambda path: path.write_text(text, encoding="ascii")
    return {"qa.png": picture, **result.extra_files, **writers}, notes  # the slowest first


def _transform_file(to_template: Array, to_itk: list[Array | None]) -> tuple[str, list[str]]:
    """The transform between the scan and the template as ITK places them, which `to_itk` gives for each."""
    scan, template = (np.eye(4) if matrix is None else matrix for matrix in (*to_itk, None)[:2])
    notes = []
    if any(matrix is None for matrix in to_itk):
        notes.append("ITK cannot hold this sheared or irregular grid, so to_template.tfm cannot be replayed there.")
    elif not (np.allclose(scan, np.eye(4), atol=1e-3) and np.allclose(template, np.eye(4), atol=1e-3)):
        notes.append(
            "ITK places this grid differently; to_template.tfm allows for that, and so differs from to_template."
        )
    return transform_text(template @ to_template @ np.linalg.inv(scan)), notes


@contextmanager
def staged(
    out: Path, case: Case, scan: Scan, result: Result, digests: dict[str, str], input_stamp: str
) -> Iterator[tuple[Path, Record]]:
    """A hidden folder that holds the whole result, safely on disk, for `swap_in`. What is left of it is removed."""
    folder, previous = out / case.name, read_record(out / case.name)
    ours = {RESULT_FILE, *(previous["files"] if previous else ())}
    for source in filter(None, (case.path, *case.companions.values(), result.settings.template)):
        if source.name in ours and source.resolve().parent == folder.resolve():
            raise InputError(
                f"{source}: this input would be overwritten by the new result; choose another output folder"
            )
    staging = out / _PARTIAL / uuid.uuid4().hex
    try:
        with scratch.sweeping(staging):
            staging.mkdir(parents=True)
            writers, notes = _writers(result, scan)
            with ThreadPoolExecutor(2) as pool:
                for job in [pool.submit(write, staging / name) for name, write in writers.items()]:
                    job.result()
                names = sorted(os.listdir(staging))
                files = dict(zip(names, pool.map(_flushed_digest, (staging / name for name in names)), strict=True))
            result = replace(result, notes=tuple(dict.fromkeys((*result.notes, *notes))))
            record = make_record(result, case, digests, out, files) | {"input_stamp": input_stamp}
            record |= {"frame_seconds": round(scan.frame_seconds, 6)} if scan.frame_seconds else {}
            (staging / RESULT_FILE).write_text(json.dumps(record, indent=1, allow_nan=False), encoding="ascii")
            _flushed_digest(staging / RESULT_FILE)
            yield staging, record
    except OSError as error:
        cause = (error.strerror or "the write failed").lower()
        raise BrainPrepError(f"cannot write to {out} ({cause}); free some space, or choose another folder") from error


def _flushed_digest(path: Path) -> str:
    with path.open("r+b") as file:
        os.fsync(file.fileno())
    return file_digest(path)


def swap_in(staging: Path, folder: Path, previous: Record | None, *, keep: set[str]) -> None:
    """Files that a user put in the folder stay, and so do those named in `keep`, with `old-` before their names."""
    ours = {RESULT_FILE, *(previous["files"] if previous else ())} - keep
    for item in sorted(folder.iterdir(), key=lambda item: item.name in keep) if folder.is_dir() else ():
        if item.name not in ours:
            target = staging / item.name
            while os.path.lexists(target):
                target = target.with_name(f"old-{target.name}")
            if item.is_dir() and not item.is_symlink():
                shutil.copytree(item, target, symlinks=True)
            else:
                shutil.copy2(item, target, follow_symlinks=False)
    if not folder.exists():
        _rename(staging, folder)
        return
    aside = folder.parent / PREVIOUS / folder.name
    shutil.rmtree(aside, ignore_errors=True)
    aside.parent.mkdir(exist_ok=True)
    _rename(folder, aside)
    try:
        _rename(staging, folder)
    except OSError:
        with suppress(OSError):
            _rename(aside, folder)
        raise
    shutil.rmtree(aside, ignore_errors=True)


def _rename(source: Path, target: Path) -> None:
    """On Windows a virus scanner or an indexer holds fresh files for a moment, and their folder cannot be renamed."""
    for pause in _RENAME_PAUSES_S:
        with suppress(PermissionError):
            source.rename(target)
            return
        time.sleep(pause)
    source.rename(target)


def tidy(out: Path) -> None:
    """Remove what killed runs left, and the working folders if nothing is using them."""
    for staging in (out / _PARTIAL).glob("*"):
        with suppress(OSError):
            if time.time() - staging.stat().st_mtime > _ABANDONED_AFTER_S:  # a younger one may be another run's
                shutil.rmtree(staging)
    for name in (_PARTIAL, PREVIOUS):
        with suppress(OSError):
            (out / name).rmdir()


def read_result(folder: Path, record: Record, device: str = "auto") -> Result:
    """A stored result as it was written, whatever the weights are now."""
    images = {}
    for name in _IMAGES:
        if f"{name}.nii.gz" in record["files"]:
            scan = read_scan(folder / f"{name}.nii.gz")
            data = scan.volume.data if scan.frames is None else scan.frames
            patch = Patch.of(Volume(data, scan.volume.voxel_to_world))
            images[name] = patch.with_data(patch.data.astype(np.uint8)) if name in ("mask", "lesion") else patch
    return Result(
        settings_of(record, folder.parent, device),
        images,
        None if record["to_template"] is None else np.array(record["to_template"]),
        flags=tuple(record["flags"]),
        notes=tuple(record["notes"]),
        measures=record["measures"],
        metrics=record["metrics"],
        edited=record["edited"],
        margin_mm=record.get("margin_mm", 0.0),
        weights_sha256=record["weights_sha256"],
        device=record["device"],
        seconds=record["seconds"],
        doubtful_point=None if record.get("doubtful_point") is None else np.array(record["doubtful_point"]),
    )
