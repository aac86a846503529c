"""A case's folder: written all or nothing, and read back."""

import errno
import os
import shutil
import time
import uuid
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from BrainPrepLib import scratch
from BrainPrepLib.errors import BrainPrepError, InputError
from BrainPrepLib.formats.files import read_scan, read_volume, reading
from BrainPrepLib.formats.itk import transform_text, world_to_itk_world
from BrainPrepLib.formats.nifti import placed_header, read_frames, write_nifti
from BrainPrepLib.formats.search import RESULT_FILE
from BrainPrepLib.formats.transforms import fsl_text, lta_text, world_to_fsl
from BrainPrepLib.formats.warps import read_displacements, write_displacements
from BrainPrepLib.imaging.frames import Frames
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.labels import as_labels
from BrainPrepLib.imaging.resampler import Resampler
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.imaging.warp import Warp
from BrainPrepLib.methods.core.outputs import (
    ATLAS,
    GRID_TRANSFORM,
    IMAGES,
    INVERSE_WARP,
    OUTPUTS,
    PICTURE,
    WARP,
    Output,
    Space,
)
from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.quality.pictures import qa_picture
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.inputs.digests import file_digest, size_and_time
from BrainPrepLib.study.storage import comparisons
from BrainPrepLib.study.storage.copies import keep_copy
from BrainPrepLib.study.storage.locks import locked
from BrainPrepLib.study.storage.records import PREVIOUS, Record, make_record, read_record

_PARTIAL = ".partial"
_WRITING_THREADS = min(max(os.cpu_count() or 2, 2), 6)
_ABANDONED_AFTER_S = 3600
_RENAME_PAUSES_S = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2)


def _writers(result: Result, scan: Scan) -> tuple[dict[str, Callable[[Path], object]], list[str]]:
    """For each file, the function that writes it; and notes on the files."""

    def image(output: Output, path: Path) -> None:
        data = result.output(output)
        assert data is not None
        geometry = scan.nifti_geometry if output.space is Space.SCAN else result.resamplers[output.space].geometry
        write_nifti(path, data, geometry, scan.frame_seconds)

    def picture(path: Path) -> None:
        parts = {name: patch.part() for name, patch in result.images.items()}
        extras = (parts.get("field"), parts.get("registered"), result.template)
        qa_picture(scan.volume, parts["mask"], *extras, parts.get("lesion")).save(path, compress_level=1)

    writers: dict[str, Callable[[Path], object]] = {PICTURE: picture, **result.extra_files}
    notes: list[str] = []
    for output in sorted(filter(result.has, OUTPUTS), key=lambda each: not each.resampled_from):  # the slowest first
        if output.order is not None:
            writers[output.file] = partial(image, output)
        elif output.node == GRID_TRANSFORM:
            target = result.resamplers[output.space]
            writers[output.file] = partial(
                _write_warp, result, output, world_to_itk_world(target.grid, target.geometry)
            )
        else:
            text, said = _transform_text(output.file, scan, result.resamplers[output.space])
            writers[output.file] = partial(Path.write_text, data=text, encoding="ascii")
            notes += said
    return writers, notes


def _write_warp(result: Result, output: Output, to_itk: Array | None, path: Path) -> None:
    assert result.warp is not None and result.template is not None
    shifts = result.warp.to_scan if output is WARP else result.warp.to_template
    # A mouse's warp has always been on its template's grid. On a human's, it would take 100 MB.
    if output is WARP and result.settings.spec.rodent:
        shifts = shifts.on(result.template.grid)
    write_displacements(path, shifts, to_itk)


def _transform_text(name: str, scan: Scan, resampler: Resampler) -> tuple[str, list[str]]:
    """With notes. ITK's is between the two grids as ITK places them."""
    if name.endswith(".mat"):
        ends = world_to_fsl(scan.volume.grid, scan.nifti_geometry), world_to_fsl(resampler.grid, resampler.geometry)
        return fsl_text(resampler.world_to_target, *ends), []
    if name.endswith(".lta"):
        return lta_text(resampler.world_to_target, scan.volume.grid, resampler.grid), []
    to_itk = [
        world_to_itk_world(scan.volume.grid, scan.nifti_geometry),
        world_to_itk_world(resampler.grid, resampler.geometry),
    ]
    source, target = (np.eye(4) if matrix is None else matrix for matrix in to_itk)
    notes = []
    if any(matrix is None for matrix in to_itk):
        notes.append(f"ITK cannot hold this sheared or irregular grid, so {name} cannot be replayed there.")
    elif not (np.allclose(source, np.eye(4), atol=1e-3) and np.allclose(target, np.eye(4), atol=1e-3)):
        notes.append(f"ITK places this grid differently; {name} allows for that, and so differs from {RESULT_FILE}.")
    return transform_text(target @ resampler.world_to_target @ np.linalg.inv(source)), notes


@contextmanager
def staged(
    out: Path,
    case: Case,
    scan: Scan,
    result: Result,
    digests: dict[str, str],
    input_stamp: str,
    complete: Callable[[Record], Record],
) -> Iterator[tuple[Path, Record]]:
    """A hidden folder that holds the whole result, safely on disk, for `swap_in`. What is left of it is removed.

    `complete` adds to the record what the result does not know.
    """
    folder, previous = out / case.name, read_record(out / case.name)
    ours = {RESULT_FILE, *(previous.files if previous else ())}
    for source in filter(None, (case.path, *case.companions.values(), result.settings.template)):
        if source.name in ours and source.resolve().parent == folder.resolve():
            raise InputError(
                f"{source}: this input would be overwritten by the new result; choose another output folder"
            )
    with staging_folder(out) as staging:
        writers, notes = _writers(result, scan)
        files = write_files(staging, writers)
        result = replace(result, notes=tuple(dict.fromkeys((*result.notes, *notes))))
        record = replace(
            make_record(result, case, digests, out, files),
            input_stamp=input_stamp,
            input_count=scan.file_count,
            file_stamps={name: size_and_time(staging / name) for name in files},
            frame_seconds=round(scan.frame_seconds, 6),
        )
        record = complete(record)
        record.write(staging)
        yield staging, record


@contextmanager
def staging_folder(out: Path) -> Iterator[Path]:
    """A new hidden folder in the study, which is removed afterwards. A failure to write gets its remedy."""
    staging = out / _PARTIAL / uuid.uuid4().hex
    try:
        with scratch.sweeping(staging):
            out.mkdir(parents=True, exist_ok=True)
            with locked(out):  # or another run's `tidy` could take the parent away
                staging.mkdir(parents=True)
            yield staging
    except OSError as error:
        cause = (error.strerror or "the write failed").lower()
        remedy = (
            "free some space"
            if error.errno in (errno.ENOSPC, errno.EDQUOT)
            else "check its permissions, close what has it open"
        )
        raise BrainPrepError(f"cannot write to {out} ({cause}); {remedy}, or choose another folder") from error


def write_files(staging: Path, writers: Mapping[str, Callable[[Path], object]]) -> dict[str, str]:
    """Gives the digest of each file by its name, once all are safely on disk."""

    def written(name: str) -> str:
        writers[name](staging / name)
        return _flushed_digest(staging / name) if (staging / name).exists() else ""

    with ThreadPoolExecutor(_WRITING_THREADS) as pool:
        digests = dict(zip(writers, pool.map(written, writers), strict=True))
    names = sorted(name for name in os.listdir(staging) if not name.startswith("."))  # macOS adds those
    return {name: digests.get(name) or _flushed_digest(staging / name) for name in names}


def _flushed_digest(path: Path) -> str:
    with path.open("r+b") as file:
        os.fsync(file.fileno())
    return file_digest(path)


def swap_in(staging: Path, folder: Path, previous: Record | None, *, keep: set[str]) -> None:
    """Files that a user put in the folder stay. Those of the old result that are named in `keep` stay as copies."""
    ours = {RESULT_FILE, *(previous.files if previous else ())}
    present = [item for item in sorted(folder.iterdir()) if not item.name.startswith("._")] if folder.is_dir() else []
    ours |= comparisons.outdated_by(read_record(staging), folder, previous)
    users = [item for item in present if item.name not in ours]
    in_the_way = [item for item in users if os.path.lexists(staging / item.name)]
    for item in (item for item in users if item not in in_the_way):
        if item.is_dir() and not item.is_symlink():
            shutil.copytree(item, staging / item.name, symlinks=True)
        else:
            shutil.copy2(item, staging / item.name, follow_symlinks=False)
    for item in present:
        if (item in in_the_way or item.name in keep) and item.exists():
            keep_copy(item, staging)
    if not folder.exists():
        _rename(staging, folder)
        return
    aside = folder.parent / PREVIOUS / folder.name
    shutil.rmtree(aside, ignore_errors=True)
    aside.parent.mkdir(exist_ok=True)
    _rename(folder, aside)
    try:
        _rename(staging, folder)
    except (OSError, BrainPrepError):
        with suppress(OSError, BrainPrepError):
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
    try:
        source.rename(target)
    except PermissionError as error:
        raise BrainPrepError(
            f"cannot replace {source}: another program has a file of it open, or it is read-only; close that program"
        ) from error


def tidy(out: Path) -> None:
    """Remove what killed runs left, and the working folders if nothing is using them."""
    for staging in (out / _PARTIAL).glob("*"):
        with suppress(OSError):
            if time.time() - staging.stat().st_mtime > _ABANDONED_AFTER_S:  # a younger one may be another run's
                shutil.rmtree(staging)
    with locked(out):
        for name in (_PARTIAL, PREVIOUS):
            with suppress(OSError):
                (out / name).rmdir()


def read_mask(path: Path) -> Patch:
    mask = read_volume(path)
    return Patch.of(mask.with_data((mask.data > 0).view(np.uint8)))


def read_image(path: Path) -> tuple[Patch, Frames | None]:
    """Of a series, its mean frame and its frames."""
    with reading(path):
        if placed_header(path)[2] > 1:
            frames = read_frames(path)
            return frames.mean(), frames
    return Patch.of(read_volume(path)), None


def read_warp(folder: Path, record: Record) -> Warp:
    to_scan = read_displacements(folder / WARP.file)
    if INVERSE_WARP.file in record.files:
        return Warp(to_scan, read_displacements(folder / INVERSE_WARP.file))
    # Only results of earlier releases lack the inverse, and torch takes seconds to import.
    from BrainPrepLib.methods.registration.deformable import inverse_of

    return Warp(to_scan, inverse_of(to_scan))


def read_resampled(folder: Path, record: Record, away: Collection[str]) -> dict[str, Patch]:
    """By role, the images in further spaces, which `read_result` leaves out. Files that are `away` are passed over."""
    return {
        output.role: read_mask(folder / output.file) if output.is_mask else read_image(folder / output.file)[0]
        for output in OUTPUTS
        if output.resampled_from and output.file in record.files and output.file not in away
    }


def _read_output(output: Output, path: Path) -> tuple[Patch, Frames | None]:
    if output.is_mask:
        return read_mask(path), None
    if output is ATLAS:
        return Patch.of(as_labels(read_scan(path, exact=True).volume)), None
    image, frames = read_image(path)
    return (image.with_data(image.data.astype(np.uint8)), None) if output.legend else (image, frames)


def read_result(folder: Path, record: Record, device: str = "auto") -> Result:
    """A stored result as it was written, whatever the weights are now."""
    stored = {
        output.role: _read_output(output, folder / output.file) for output in IMAGES if output.file in record.files
    }
    return Result(
        record.settings(folder.parent, device),
        {role: image for role, (image, _) in stored.items()},
        None if record.to_template is None else np.array(record.to_template),
        flags=tuple(record.flags),
        notes=tuple(record.notes),
        measures=record.measures,
        metrics=record.metrics,
        edited=record.edited,
        grown_mm=record.grown_mm,
        weights_sha256=record.weights_sha256,
        device=record.device,
        seconds=record.seconds,
        doubtful_point=None if record.doubtful_point is None else np.array(record.doubtful_point),
        frames={role: frames for role, (_, frames) in stored.items() if frames is not None},
        link=record.link,
        warp=read_warp(folder, record) if WARP.file in record.files else None,
    )
