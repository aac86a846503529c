"""BrainPrep's Python interface. What is named in `__all__` is kept stable; `BrainPrepLib` is not.

import brainprep
result = brainprep.process("T1.nii.gz", output="out", lam=0.1)
print(result.status, result.flags, result.brain_ml)
result.mask.to_filename("mask.nii.gz")
"""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import nibabel as nib

from BrainPrepLib import __version__, resources
from BrainPrepLib.errors import BrainPrepError
from BrainPrepLib.imaging.frames import Frames
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.resampler import Resampler
from BrainPrepLib.imaging.volume import Grid, Patch
from BrainPrepLib.methods.core import result as _internal
from BrainPrepLib.methods.core.outputs import ALIGNED, BY_ROLE, CHANGE, FINDINGS, TISSUES, Space
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.quality import faded_lesions
from BrainPrepLib.quality.measures import listed_values
from BrainPrepLib.quality.significance import mean_significance
from BrainPrepLib.study import spaces
from BrainPrepLib.study.apply.moving_image import MovingImage
from BrainPrepLib.study.apply.transform import transformed
from BrainPrepLib.study.changes import stored
from BrainPrepLib.study.changes.rows import lesion_cells
from BrainPrepLib.study.inputs import digests
from BrainPrepLib.study.inputs.cases import COMPANIONS, Case
from BrainPrepLib.study.loading import TemporaryFolder, load_result
from BrainPrepLib.study.run import direct
from BrainPrepLib.study.run.batch import shared_engine
from BrainPrepLib.study.scoring import scored
from BrainPrepLib.study.visits.earlier import Against

__all__ = [
    "SAMPLE",
    "BrainPrepError",
    "Result",
    "__version__",
    "apply",
    "load",
    "mean_significance",
    "process",
    "process_visit",
]

SAMPLE = resources.SAMPLE
"""The path of the Colin27 head."""

_PathLike = str | os.PathLike[str]


class Result:
    """One processed scan.

    Attributes
    ----------
    mask, brain, field, phase, lesion : nibabel.Nifti1Image or None
        On the scan's own grid; None where the method makes none.
    registered, registered_mask, registered_lesion : nibabel.Nifti1Image or None
        The brain, its mask and its lesion on the template's grid.
    aligned, rigid : nibabel.Nifti1Image or None
        In a visit: the brain on the anchor's grid; and upright on the template's grid, at true size.
    atlas : nibabel.Nifti1Image or None
        The template's labels, carried onto the scan, if ``template_labels`` was given without ``labels``.
    tissues : nibabel.Nifti1Image or None
        With ``tissues=True``: 1 CSF, 2 grey matter, 3 white matter, 4 ventricles, 5 a drawn lesion.
    defaced : nibabel.Nifti1Image or None
        With ``deface=True``: the scan's own values, without the face and ears. Read `flags` before you share it.
    change, findings : nibabel.Nifti1Image or None
        With ``changes=True``: the difference from the earlier visit in percent, and the numbered candidates.
    candidates : list of dict, or None
        The rows of ``findings.csv``; None if it was not compared. An empty list does not mean that nothing changed.
    to_template, to_anchor : (4, 4) array or None
        From the scanner's RAS mm to the template's, and in a visit to the anchor's. A warp is not in it; see `apply`.
    status : {"ok", "check"}
    flags, notes : list of str
        The sentences that make the status "check", and remarks that do not.
    brain_ml : float
        The mask's volume. It includes the ventricles and some other CSF, so it is no measure of atrophy.
    volumes : dict
        With ``tissues=True``: ``grey_ml``, ``white_ml``, ``ventricles_ml``, ``brain_tissue_ml`` and
        ``intracranial_ml``. `notes` says if the field of view has cut them.
    metrics : dict
        Dice and the rest, if there was a reference.
    folder : Path or None
        Where it is stored.
    """

    def __init__(self, result: _internal.Result, folder: Path | None, frame_seconds: float = 0.0) -> None:
        self._result, self._frame_seconds = result, frame_seconds
        self.folder: Path | None = folder
        self._carried: dict[str, Patch] = {}
        """The images in further spaces, of a result that was read. Its folder may hold another result by now."""
        self._temporary: TemporaryFolder | None = None
        self.to_anchor: Array | None = None if result.link is None else result.link.to_anchor
        self.status: str = result.status
        self.flags: list[str] = [str(flag) for flag in result.flags]
        self.notes: list[str] = list(result.notes)
        if notice := faded_lesions.earlier_field_notice(result.settings.method, result.measures):
            self.notes.append(notice)
        self.brain_ml: float = result.measures["brain_ml"]
        self.volumes: dict[str, float] = {
            name: ml for name, ml in listed_values(result.measures, TISSUES.role).items() if name.endswith("_ml")
        }
        self.metrics: dict[str, float] = dict(result.metrics)
        self.to_template: Array | None = result.to_template
        self.candidates: list[dict[str, object]] | None = None

    def _add_comparison(self, comparison: stored.Comparison) -> None:
        images, said = comparison.images(), f"It is compared with {comparison.record.earlier}."
        self._carried |= {CHANGE.role: images.difference, FINDINGS.role: images.labels}
        self.candidates = list(map(lesion_cells, comparison.candidates))
        self.notes = list(dict.fromkeys([*self.notes, said, *comparison.notes]))

    def _image(self, name: str) -> nib.Nifti1Image | None:
        image = self._carried.get(name) or self._result.output(BY_ROLE[name])
        return None if image is None else _as_nifti(image, self._frame_seconds)

    def _resampler(self, space: Space, *, back: bool) -> Resampler:
        aligned = self._carried.get(ALIGNED.role)
        if space is Space.ANCHOR and self.to_anchor is not None and aligned is None:
            raise BrainPrepError(f"this result lacks {ALIGNED.file}, which has its anchor's grid; process it again")
        return spaces.resampler_of_result(self._result, space, back=back, anchor=aligned.grid if aligned else None)

    def _grids(self) -> dict[Space, Grid]:
        aligned = self._carried.get(ALIGNED.role)
        return spaces.grids_of_result(self._result, aligned.grid if aligned else None)

    mask = property(lambda self: self._image("mask"))
    brain = property(lambda self: self._image("brain"))
    field = property(lambda self: self._image("field"))
    phase = property(lambda self: self._image("phase"))
    lesion = property(lambda self: self._image("lesion"))
    registered = property(lambda self: self._image("registered"))
    registered_mask = property(lambda self: self._image("registered mask"))
    registered_lesion = property(lambda self: self._image("registered lesion"))
    aligned = property(lambda self: self._image("aligned"))
    rigid = property(lambda self: self._image("rigid"))
    atlas = property(lambda self: self._image("atlas"))
    tissues = property(lambda self: self._image("tissues"))
    defaced = property(lambda self: self._image("defaced"))
    change = property(lambda self: self._image("change"))
    findings = property(lambda self: self._image("findings"))


def _as_nifti(image: Patch | Frames, frame_seconds: float) -> nib.Nifti1Image:
    volume = image.whole()
    nifti = nib.Nifti1Image(volume.data, volume.voxel_to_world, dtype=volume.data.dtype)
    if volume.data.ndim == 4 and frame_seconds:
        nifti.header["pixdim"][4] = frame_seconds
        nifti.header.set_xyzt_units("mm", "sec")
    return nifti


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
    companions = {role: value for role in COMPANIONS if (value := options.pop(role, None)) is not None}
    settings = Settings(
        method, options, device, *(None if path is None else Path(path) for path in (template, weights))
    )
    scan_input = direct.scan_input_of(name, scan, companions)
    if output is None:
        with digests.unchanged(scan_input.case):
            loaded = scan_input.load(settings)
        result = scored(shared_engine().analyse(loaded, settings).result(), scan_input.references)[0]
        return Result(result, None, loaded.frame_seconds)
    folder, made = direct.process_one(scan_input, settings, Path(output), overwrite=overwrite)
    return load(folder) if made is None else Result(made.result, folder, made.scan.frame_seconds)


def process_visit(
    scans: Sequence[_PathLike] | Mapping[str, Any],
    *,
    output: _PathLike | None = None,
    anchor: str | None = None,
    lesions: Mapping[str, Any] | None = None,
    patient: str = "",
    visit: str = "",
    changes: bool = False,
    against: str = "previous",
    method: str = "npp",
    device: str = "auto",
    template: _PathLike | None = None,
    weights: _PathLike | None = None,
    overwrite: bool = False,
    **options: Any,
) -> dict[str, Result]:
    """Process the series of one visit: each is aligned with the anchor, and takes its mask.

    Parameters
    ----------
    scans : list, or dict by name
        Each is what `process` takes. In a list, a file goes by its name without extensions.
    output : path, optional
        If given, the series' folders are written there, and one that is up to date is not made again.
    anchor : str, optional
        The name of the series that the others are aligned with. By default, the one with the best detail and coverage.
    lesions : dict, optional
        Masks of disease, by the name of the series that each was drawn on. They reach all series.
    patient, visit : str, optional
        Labels for the tables. A later visit of the same `patient` in the same `output` is aligned with the first.
    changes, against : bool, and {"previous", "baseline"}
        Compare each series with that visit in `output`. A `UserWarning` names any series that cannot be compared.
    method, device, template, weights, overwrite, **options
        As for `process`.

    Returns
    -------
    dict of Result
        By name, the anchor's first.

    Raises
    ------
    BrainPrepError
        For bad input. In `output`, the series that could be processed are kept.

    Examples
    --------
    >>> results = brainprep.process_visit(["T1.nii.gz", "FLAIR.nii.gz"], output="out")  # doctest: +SKIP
    >>> results["FLAIR"].aligned.to_filename("FLAIR_on_T1.nii.gz")  # doctest: +SKIP
    """
    if direct.is_path(scans) or (visit and not patient):
        raise BrainPrepError(
            "give a list of scans, and a `patient` with a `visit`; `brainprep run --visits` takes folders"
        )
    if not isinstance(scans, Mapping):
        names = [Case.of(Path(scan)).name if direct.is_path(scan) else "image" for scan in scans]
        numbered = (name if names.count(name) == 1 else f"{name}_{n}" for n, name in enumerate(names, 1))
        scans = dict(zip(numbered, scans, strict=True))
    settings = Settings(
        method, options, device, *(None if path is None else Path(path) for path in (template, weights))
    )
    temporary = TemporaryFolder() if output is None else None
    out = temporary.path if temporary else Path(output or "")
    labels, earlier = (patient, visit), [Against.named(against)] if changes else []
    folders = direct.process(
        scans, lesions or {}, settings, out, labels=labels, anchor=anchor, overwrite=overwrite, against=earlier
    )
    results = {name: load(folder, against=against) for name, folder in folders.items()}
    for result in results.values() if temporary else ():
        result.folder, result._temporary = None, temporary  # noqa: SLF001
    return results


def apply(
    case: _PathLike | Result,
    image: _PathLike | Any,
    *,
    to: str | None = None,
    from_: str | None = None,
    interpolation: str = "auto",
) -> nib.Nifti1Image:
    """Carry an image, a label map or a series between a case's scan and another space, with one interpolation.

    Parameters
    ----------
    case : path or Result
        A case's folder, as it is now; or a result, as it was made or loaded, whatever its folder holds now.
    image : path, nibabel image or SimpleITK image
    to, from_ : {"template", "rigid", "anchor"}
        Give one: the space that the image goes to from the scan, or that it comes from to the scan.
    interpolation : {"auto", "labels", "nearest", "linear"}
        "labels" takes the nearest voxel, and keeps a region that is too thin for the new grid; "nearest" does not keep
        it. "auto" chooses between "labels" and "linear", for each frame.

    Returns
    -------
    nibabel.Nifti1Image
        Its ``extra["notes"]`` lists what was decided, and all warnings.

    Warns
    -----
    UserWarning
        If a region was enlarged or lost, if whole numbers were interpolated by a guess, or if the image seems to lie
        in another space.

    Raises
    ------
    BrainPrepError
        If the case has no such space, or the image lies outside it or has no orientation.

    Examples
    --------
    >>> on_scan = brainprep.apply("out/FLAIR", "atlas.nii.gz", from_="template")  # doctest: +SKIP
    """
    if (to is None) == (from_ is None):
        raise BrainPrepError("give either `to` or `from_`")
    space, back = spaces.space_named(to or from_ or ""), to is None
    if isinstance(case, Result):
        resampler, grids = case._resampler(space, back=back), case._grids()  # noqa: SLF001
    else:
        resampler, grids = spaces.resampler_of(Path(case), space, back=back), spaces.grids_of(Path(case))
        if caution := spaces.replaced_scan_warning(Path(case)):
            warnings.warn(caution, stacklevel=2)
    moving = MovingImage.read(Path(image)) if direct.is_path(image) else MovingImage.in_memory(image)
    moved = transformed(moving, resampler, space if back else Space.SCAN, grids, interpolation)
    for caution in moved.warnings:
        warnings.warn(caution, stacklevel=2)
    nifti = _as_nifti(moved.image, moving.frame_seconds)
    nifti.extra["notes"] = [*moved.notes, *moved.warnings]
    return nifti


def load(folder: _PathLike, *, against: str = "previous") -> Result:
    """Read a stored result back, as it was written.

    Parameters
    ----------
    folder : path
        A case's folder, the one that holds ``result.json``.
    against : {"previous", "baseline"}
        Whose comparison to give, if a current one is stored.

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
    result, record, resampled = load_result(Path(folder))
    loaded = Result(result, Path(folder), record.frame_seconds)
    loaded._carried = resampled  # noqa: SLF001
    place = Path(os.path.abspath(folder))
    found = stored.current(place.parent, place.name, Against.named(against))
    if found is not None and found.is_of(record) and found.has_files:
        loaded._add_comparison(found)  # noqa: SLF001
    return loaded


if __name__ == "__main__":
    from BrainPrepLib.cli.main import main

    sys.exit(main())
