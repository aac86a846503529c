"""Writing a study's results as DICOM files, for the cases that came as DICOM. Nothing is sent anywhere."""

import os
import shutil
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from BrainPrepLib import __version__
from BrainPrepLib.errors import BrainPrepError, InputError, describe
from BrainPrepLib.formats.bruker import is_bruker_scan
from BrainPrepLib.formats.files import holds_dicom
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.outputs import BRAIN, LESION, MASK
from BrainPrepLib.methods.registry import METHODS
from BrainPrepLib.study.exchange.copying import SceneScans
from BrainPrepLib.study.exchange.dicom import segments
from BrainPrepLib.study.exchange.dicom.segments import Segment
from BrainPrepLib.study.exchange.dicom.source import Source, lies_on, read_loaded_source, read_source
from BrainPrepLib.study.exchange.dicom.writing import Content, write_case
from BrainPrepLib.study.exchange.export import IDENTITY, about_set_aside, check_is_free, staged
from BrainPrepLib.study.review.database import ACCEPT, REJECT
from BrainPrepLib.study.review.items import Item, file_problem
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.study.storage import integrity, store
from BrainPrepLib.study.storage.locks import locked
from BrainPrepLib.study.storage.records import read_record

_FROM_A_SCENE = (
    "it came from a scene or a program; if it is a series of Slicer's DICOM database, load it from there, review the "
    "scene's volumes, and export from the panel"
)
_SHEARED = (
    "The slices of {names} are shifted against each other. Some programs ignore that, dcm2niix and dcmqi among them, "
    "so check that the segmentation lies on the brain in yours."
)


@dataclass(frozen=True)
class Exported:
    written: dict[str, list[Path]]
    """Each case's files, by its name."""
    left_out: dict[str, str]
    """The reason, by the case's name."""
    target: Path
    remarks: list[str]
    """What the user should know, wherever the files go next."""

    @property
    def summary(self) -> str:
        """Lines to show to the user."""
        return "\n".join([f"Cases written as DICOM to {self.target}: {len(self.written)}.", *self.remarks])


def export_dicom(
    out: Path,
    target: Path,
    *,
    accepted: bool = False,
    names: Collection[str] | None = None,
    further: Callable[[Item], Sequence[Segment]] = lambda item: (),
    scene_scans: SceneScans = lambda case: None,
    scene_files: Mapping[str, Sequence[Path]] | None = None,
) -> Exported:
    """All or nothing, into a new or empty folder. `further` adds segments to the mask, lesion and findings.

    `scene_files` are the DICOM files from which a host has loaded its scans, by their cases' keys.
    """
    worklist, target = Worklist(out), Path(os.path.abspath(target))
    check_is_free(target)
    items = [item for item in worklist.looked_at() if names is None or item.case.name in names]
    left_out = dict.fromkeys(sorted(set(names or ()) - {item.case.name for item in items}), "there is no such case")
    written, unchecked, sheared = {}, 0, []
    with staged(target) as staging:
        for item in items:
            folder = staging / item.case.name
            try:
                _check(item, accepted=accepted)
                source = _source_of(item, scene_scans, (scene_files or {}).get(item.case.key, ()))
                _write(worklist.out, item, source, further, folder)
            except BrainPrepError as error:
                left_out[item.case.name] = describe(error)
                shutil.rmtree(folder, ignore_errors=True)
                continue
            written[item.case.name] = [target / path.relative_to(staging) for path in sorted(folder.rglob("*.dcm"))]
            unchecked += item.review.rating != ACCEPT
            sheared += [item.case.name] if source.is_sheared else []
        if not written:
            reasons = " ".join(_reasons(left_out)) or "There are no results here."
            raise InputError(f"{out}: no case can be written as DICOM. {reasons}")
    said = [IDENTITY, *about_set_aside(worklist.out, [item for item in items if item.case.name in written])]
    said += [f"No reader has accepted {unchecked} of them."] if unchecked else []
    said += [_SHEARED.format(names=", ".join(sheared))] if sheared else []
    return Exported(written, left_out, target, [*said, *_reasons(left_out)])


def _reasons(left_out: dict[str, str]) -> list[str]:
    """A line for each reason, with all the cases that it holds for."""
    names: dict[str, list[str]] = {}
    for name, reason in left_out.items():
        names.setdefault(reason.removesuffix("."), []).append(name)
    return [f"Left out {', '.join(each)}: {reason}." for reason, each in names.items()]


def _check(item: Item, *, accepted: bool) -> None:
    path = item.case.path
    if item.record is None or item.left_out:
        raise InputError(item.left_out or "it has no result")
    if path and not item.record.input_count and path.exists() and (is_bruker_scan(path) or not holds_dicom(path)):
        raise InputError("it did not come as DICOM")
    if item.status != item.record.status:
        raise InputError(item.problems[0])
    if item.review.rating == REJECT or (accepted and item.review.rating != ACCEPT):
        raise InputError("it was rejected" if item.review.rating == REJECT else "it has not been accepted")


def _source_of(item: Item, scene_scans: SceneScans, loaded_from: Sequence[Path]) -> Source:
    assert item.record is not None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they quote the values of tags
        if item.case.path is not None:
            return read_source(item.case, item.record.sha256["input"])
        if not loaded_from or (scan := scene_scans(item.case)) is None:
            raise InputError(_FROM_A_SCENE)
        return read_loaded_source(loaded_from, scan.volume)


def _write(out: Path, item: Item, source: Source, further: Callable[[Item], Sequence[Segment]], folder: Path) -> None:
    assert item.record is not None
    with locked(out):
        brain, said, own = _read_result(out / item.case.name, item)
        every = [*own, *segments.confirmed_findings(out, item)]
    every += [segment for segment in further(item) if segment.mask.data.any()]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they quote the values of tags
        for name, image in ((BRAIN.file, brain), *((segment.name, segment.mask) for segment in every)):
            if not lies_on(image.grid, source.volume.grid):
                raise InputError(f"{name} does not lie on the voxels of its scan; process it again")
        try:
            write_case(source, Content(brain, said, every, _derivation(item)), folder)
        except (ValueError, TypeError, AttributeError) as error:  # their text may quote the patient's data
            cause = f"writing it failed ({type(error).__name__}), perhaps for a faulty tag; please report this"
            raise InputError(cause) from error


def _read_result(folder: Path, item: Item) -> tuple[Patch, str, list[Segment]]:
    """The brain, a sentence on it, and the mask and any lesion."""
    record = read_record(folder)
    if record is None or item.record is None or record.files != item.record.files:
        raise InputError("its result was replaced during the export; export it again")
    if problem := file_problem(integrity.inspect(item.case, folder, record))[1]:
        raise InputError(problem)
    if not (mask := store.read_mask(folder / MASK.file)).data.any():
        raise InputError("no brain was found in it")
    brain, frames = store.read_image(folder / BRAIN.file)
    said = "The brain" if record.options.get("strip", True) else "The head"
    said += ", with its own values." if record.lam is None else ", with corrected intensities."
    said += f" It is the mean of {frames.count} frames." if frames else ""
    edited = record.edited or record.grown_mm or (record.link is not None and record.link.has_anchors_edit)
    name, style = ("Brain mask", segments.BRAIN)
    if record.options.get("intracranial"):
        name, style = "Intracranial mask", segments.INTRACRANIAL
    found = [Segment(name, mask, style, "SEMIAUTOMATIC" if edited else "AUTOMATIC")]
    if LESION.file in record.files:
        found.append(Segment("Drawn lesion", store.read_mask(folder / LESION.file), segments.LESION, "MANUAL"))
    return brain, said, found


def _derivation(item: Item) -> str:
    record = item.record
    assert record is not None
    method = METHODS[record.method].short_title if record.method in METHODS else record.method
    lam = "" if record.lam is None else f", lambda {record.lam:g}"
    said = [f"Processed by BrainPrep {record.versions['brainprep']} with {method}{lam}, and exported by {__version__}."]
    said.append(f"Rating: {item.review.rating or 'none'}.")
    return " ".join([*said, *(f"Flag: {flag}".replace("λ", "lambda") for flag in record.flags)])
