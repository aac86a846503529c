"""BrainPrep's Python interface. What is named in `__all__` is kept stable; `BrainPrepLib` is not.

import brainprep
result = brainprep.process("T1.nii.gz", output="out", lam=0.1)
print(result.status, result.flags, result.brain_ml)
result.mask.to_filename("mask.nii.gz")
"""

from __future__ import annotations

import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib

from BrainPrepLib import __version__, resources
from BrainPrepLib.errors import BrainPrepError
from BrainPrepLib.formats.memory import scan_of_image
from BrainPrepLib.imaging.drawn import joined
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods import result as _internal
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.quality import focal
from BrainPrepLib.quality.conservation import mean_significance
from BrainPrepLib.study import digests, failures, places, records, store
from BrainPrepLib.study.batch import shared_engine
from BrainPrepLib.study.bids import cases_folder
from BrainPrepLib.study.cases import COMPANIONS, Case, load_scan
from BrainPrepLib.study.identity import mask_file
from BrainPrepLib.study.items import Item, file_problem
from BrainPrepLib.study.ledger import Made, ProtectedError
from BrainPrepLib.study.scoring import ROLES, scored
from BrainPrepLib.study.steps import Job
from BrainPrepLib.study.worklist import Worklist, refresh_summary

__all__ = ["SAMPLE", "BrainPrepError", "Result", "__version__", "load", "mean_significance", "process"]

SAMPLE = resources.SAMPLE
"""The path of the Colin27 head."""

_PathLike = str | os.PathLike[str]


class Result:
    """One processed scan.

    Attributes
    ----------
    mask, brain, field, phase : nibabel.Nifti1Image or None
        On the scan's own grid; None where the method makes none.
    registered : nibabel.Nifti1Image or None
        The brain on the template's grid.
    to_template : (4, 4) array or None
        From the scanner's RAS mm to the template's.
    status : {"ok", "check"}
    flags, notes : list of str
        The sentences that make the status "check", and remarks that do not.
    brain_ml : float
    metrics : dict
        Dice and the rest, if there was a reference.
    folder : Path or None
        Where it is stored.
    """

    def __init__(self, result: _internal.Result, folder: Path | None, frame_seconds: float = 0.0) -> None:
        self._result, self._frame_seconds = result, frame_seconds
        self.folder: Path | None = folder
        self.status: str = result.status
        self.flags: list[str] = list(result.flags)
        self.notes: list[str] = [*result.notes, *[focal.PREDATES] * focal.predates_check(result.measures)]
        self.brain_ml: float = result.measures["brain_ml"]
        self.metrics: dict[str, float] = dict(result.metrics)
        self.to_template: Array | None = result.to_template

    def _image(self, name: str) -> nib.Nifti1Image | None:
        volume = self._result.volume(name)
        if volume is None:
            return None
        image = nib.Nifti1Image(volume.data, volume.voxel_to_world)
        if volume.data.ndim == 4 and self._frame_seconds:
            image.header["pixdim"][4] = self._frame_seconds
            image.header.set_xyzt_units("mm", "sec")
        return image

    mask = property(lambda self: self._image("mask"))
    brain = property(lambda self: self._image("brain"))
    field = property(lambda self: self._image("field"))
    phase = property(lambda self: self._image("phase"))
    registered = property(lambda self: self._image("registered"))


def process(
    scan: _PathLike | Any,
    *,
    output: _PathLike | None = None,
    method: str = "npp",
    device: str = "auto",
    template: _PathLike | None = None,
    weights: _PathLike | None = None,
    overwrite: bool = False,
    name: str = "image",
    **options: Any,
) -> Result:
    """Strip, correct and register one scan.

    Parameters
    ----------
    scan : path, nibabel image or SimpleITK image
        A file, or a folder or zip that holds one DICOM scan, or an image in memory, which is not changed.
    output : path, optional
        If given, the scan's folder is written there, as ``brainprep run`` does.
    method : {"npp", "ernet", "kstrip", "mouse"}
    device : {"auto", "cpu", "cuda", "mps"}
        If a GPU fails, the CPU is used and `Result.notes` says so.
    template, weights : path, optional
        In place of the bundled ones.
    overwrite : bool
        Replace a result in `output` even if a reviewer has accepted, tuned or edited it.
    name : str
        The name of the folder, for an image in memory. A file's own name is used for it.
    **options
        The method's options, and the files that go with the scan, under their names in docs/command-line.md:
        ``lam=1.0``, ``register=False``, ``reference="mask.nii.gz"``. ``lesion`` is a mask of disease.
        References, labels and lesions may be in memory too.

    Returns
    -------
    Result

    Raises
    ------
    BrainPrepError
        For bad input. The message names the cause and the remedy.

    Examples
    --------
    >>> import brainprep, nibabel
    >>> result = brainprep.process(nibabel.load(brainprep.SAMPLE), register=False)
    >>> result.status, result.mask.shape
    ('ok', (181, 217, 181))
    """
    given = {role: value for role in COMPANIONS if (value := options.pop(role, None)) is not None}
    files = {role: Path(value).absolute() for role, value in given.items() if isinstance(value, str | os.PathLike)}
    held = {role: scan_of_image(value) for role, value in given.items() if role not in files}
    settings = Settings(
        method, options, device, *(None if path is None else Path(path) for path in (template, weights))
    )
    if isinstance(scan, str | os.PathLike):
        case, own = Case.of(Path(scan), **files), None
    else:
        own = scan_of_image(scan)
        placed = digests.text_digest(digests.voxel_digest(own.volume.data), own.volume.voxel_to_world.tolist())
        case = Case(name, None, files, scene_key=placed)
    with digests.unchanged(case):
        loaded = load_scan(case, settings, held if own is None else held | {"scan": own})
        sha256 = {} if output is None else digests.fingerprint(case, settings)
    references: dict[str, Path | Patch] = {
        **files,
        **{role: Patch.of(joined(held[role])) for role in ROLES if role in held},
    }
    result = scored(shared_engine().analyse(loaded, settings).result(), references)[0]
    if output is None:
        return Result(result, None, loaded.frame_seconds)
    job = Job(Worklist(Path(output), [case]).items[0].case, settings, cases_folder(Path(output).absolute()), overwrite)
    try:
        job.store(Made(loaded, result, sha256))
    except ProtectedError as error:
        raise BrainPrepError(f"{job.case.name}: {error}; pass overwrite=True to replace it") from None
    failures.update(job.out, [job.case], {})
    store.tidy(job.out)
    refresh_summary(Path(output))
    return Result(result, job.out / job.case.name, loaded.frame_seconds)


def load(folder: _PathLike) -> Result:
    """Read a stored result back, as it was written.

    Parameters
    ----------
    folder : path
        A case's folder, the one that holds ``result.json``.

    Returns
    -------
    Result

    Raises
    ------
    BrainPrepError
        If the folder holds no result, or one from a later BrainPrep.

    Examples
    --------
    >>> result = brainprep.load("out/T1")  # doctest: +SKIP
    >>> result.brain.to_filename("brain.nii.gz")  # doctest: +SKIP
    """
    record = records.read_record(Path(folder))
    if record is None:
        raise BrainPrepError(f"{folder}: there is no result here; give a case's folder, which holds result.json")
    folder = Path(folder)
    item, result = (
        Item(places.case_from(folder.name, record.input, folder.parent), record),
        store.read_result(folder, record),
    )
    item.look(folder.parent)
    if item.on_disk is not None and item.on_disk.altered:
        mask = {"mask": store.read_mask(mask_file(item.case, folder, record))}
        measures = record.measures | item.figures
        flags = (file_problem(item.on_disk)[1],)
        result = replace(result, images=result.images | mask, flags=flags, measures=measures, metrics={})
    return Result(result, folder, record.frame_seconds)


if __name__ == "__main__":
    from BrainPrepLib.cli.main import main

    sys.exit(main())
