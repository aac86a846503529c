"""A case: one scan and the files that belong with it."""

import json
import os
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.arrays import parse_spacing, read_array
from BrainPrepLib.formats.bruker import is_bruker_scan
from BrainPrepLib.formats.dicom import Selection, is_index
from BrainPrepLib.formats.dicom_files import is_dicom, is_zip
from BrainPrepLib.formats.files import RAW_EXTENSIONS, read_scan, reading, split_extension
from BrainPrepLib.formats.kspace import read_kspace
from BrainPrepLib.formats.masks import read_mask
from BrainPrepLib.formats.search import Found, Remark, find_scans, scans_in_file
from BrainPrepLib.formats.tables import Row, read_table
from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.imaging.phase import with_imaginary, with_phase
from BrainPrepLib.imaging.scan import Scan, make_scan
from BrainPrepLib.imaging.user_masks import joined, with_lesion
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.registry import LAMBDA
from BrainPrepLib.study.inputs.table_labels import Labels, read_labels

COMPANIONS = {
    "reference": "a mask or label map to score the mask against",
    "labels": "the scan's label map, for Dice by structure",
    "template_labels": "the template's label map: carried onto the scan, or with --labels for Dice by structure",
    "lesion": "a mask of disease, which is kept inside the brain, and left out of the field and the alignment",
    "phase": "the phase image",
    "imaginary": "the imaginary part, if the input is the real part",
    "structural": "the anatomical scan through which a functional one is registered",
}
SELECTION = "selection"
"""The column in which `brainprep list` says which scan of a zip, a file or several folders a row is about."""
_TABLES = (".csv", ".tsv", ".txt")
_WHOLE = Selection()


@dataclass(frozen=True)
class Case:
    name: str
    """Its folder among the results, once `assign_folders` has made it unique."""
    path: Path | None
    """None for a volume in a scene or in a program's memory."""
    companions: dict[str, Path] = field(default_factory=dict)
    lam: float | None = None
    """Its own λ, from a table."""
    scene_key: str = ""
    """What identifies a volume that has no file: a digest of its voxels."""
    selection: Selection = _WHOLE
    notes: tuple[str, ...] = ()
    """What was noticed when it was found."""
    stored_as: str = field(default="", compare=False)
    """The path by which its folder names it, if that is another."""
    labels: Labels | None = None
    grid: Grid | None = field(default=None, compare=False)

    @classmethod
    def of(cls, path: Path, **companions: Path) -> "Case":
        path = Path(os.path.abspath(path))
        return cls(_name_of(path), path, {role: Path(os.path.abspath(file)) for role, file in companions.items()})

    @classmethod
    def found(cls, found: Found) -> "Case":
        """The case for a scan that a search found, whose path is absolute already."""
        return cls(_name_of(found.path) + found.ending, found.path, selection=found.selection, notes=found.notes)

    @property
    def label(self) -> str:
        return self.name if self.path is None else str(self.path)

    @property
    def key(self) -> str:
        """Equal for cases of the same scan."""
        return self.scene_key or scan_key(str(self.path), self.selection.series, self.selection.image)

    def settings(self, common: Settings) -> Settings:
        return common.with_live_value(self.lam) if LAMBDA.name in common.options else common


def _name_of(path: Path) -> str:
    stem, extension = split_extension(path.name)
    return stem if extension else path.stem if is_zip(path) else path.parent.name if is_dicom(path) else stem


def scan_key(path: str, series: str, image: int) -> str:
    return f"{path}\0{series}\0{image}"


def is_table(path: Path) -> bool:
    return path.suffix.lower() in _TABLES and not path.is_dir()


def is_collection(path: Path) -> bool:
    """Whether the path is a table, a folder, a zip or a DICOMDIR, as opposed to one scan."""
    return not is_bruker_scan(path) if path.is_dir() else is_table(path) or is_zip(path) or is_index(path)


def find_cases(
    inputs: Iterable[Path],
    *,
    raw: bool = False,
    remark: Remark = lambda text: None,
    output: Path | None = None,
    visits: bool = False,
) -> list[Case]:
    """Expand collections. A scan given twice counts once. `remark` is told what was passed over.

    With `visits`, a BIDS session's functional runs are taken too, and more of a table's columns are read.
    """
    cases: dict[str, Case] = {}
    for path in (Path(os.path.abspath(path)) for path in inputs):
        if is_table(path):
            rows = read_table(path)
            found = list(map(_from_row, rows, read_labels(rows, remark, visits=visits)))
            if not found:
                raise InputError(f"{path}: the table has no rows; list a scan under 'file'")
        elif is_collection(path):
            found = [
                Case.found(each) for each in find_scans(path, raw=raw, remark=remark, output=output, functional=visits)
            ]
            found = [_with_bids_phase(case) for case in found] if raw else found
        else:
            found = [Case.found(each) for each in scans_in_file(path)]
        for case in found:
            cases.setdefault(case.key, case)
    return list(cases.values())


def _from_row(row: Row, labels: Labels | None) -> Case:
    paths = {role: row.path(role.replace("_", " ")) for role in COMPANIONS}
    paths["reference"] = paths["reference"] or row.path("reference mask") or row.path("mask")
    paths["lesion"] = paths["lesion"] or row.path("lesion mask")
    lam = row.number("lambda")
    if lam is not None and not LAMBDA.limits[0] <= lam <= LAMBDA.limits[1]:
        raise row.error(f"lambda is {row.text('lambda')}; give a value from 0.001 to 10")
    case = Case.of(row.file, **{role: path for role, path in paths.items() if path is not None})
    return _with_selection(replace(case, lam=lam, labels=labels), row)


def _with_selection(case: Case, row: Row) -> Case:
    if not row.text(SELECTION).startswith("{"):
        return case
    try:
        chosen = json.loads(row.text(SELECTION))
        folders = tuple(Path(os.path.abspath(row.table.parent / each)) for each in chosen.get("folders", ()))
        selection = Selection(folders, str(chosen.get("series", "")), int(chosen.get("image", 0)))
    except (ValueError, TypeError) as error:
        raise row.error(f"the cell '{SELECTION}' is damaged; list the scans again, and leave it as it is") from error
    return replace(case, name=str(chosen.get("name", case.name)), selection=selection)


def _with_bids_phase(case: Case) -> Case:
    assert case.path is not None
    phase = case.path.with_name(case.path.name.replace("_part-mag_", "_part-phase_"))
    return replace(case, companions={"phase": phase}) if phase != case.path and phase.exists() else case


def load_scan(case: Case, settings: Settings, held: Mapping[str, Scan] | None = None) -> Scan:
    """`held` gives, by role, the parts that are in memory already; the scan's own role is "scan"."""
    files = {"scan": case.path, **case.companions}
    parts = dict(held or {})
    for role in ("scan", "phase", "imaginary", "structural"):
        if role not in parts and (path := files.get(role)) is not None:
            as_image = role in ("phase", "imaginary")
            parts[role] = (
                read_scan(path) if as_image else _read(path, settings, case.selection if role == "scan" else _WHOLE)
            )
    if "scan" not in parts:
        raise InputError(f"{case.name} was a volume with no file; load it, and review the scene's volumes")
    scan = replace(parts["scan"], structural=parts.get("structural")).noted(*case.notes)
    with nullcontext() if case.path is None else reading(case.path):
        if "lesion" in parts or "lesion" in files:
            drawn, note = (
                (joined(parts["lesion"]), "")
                if "lesion" in parts
                else read_mask(case.companions["lesion"], of_brain=False)
            )
            scan = with_lesion(scan.noted(note) if note else scan, drawn)
        if "phase" in parts:
            return with_phase(scan, parts["phase"].volume, settings.options.get("phase_units", "auto"))
        return with_imaginary(scan, parts["imaginary"].volume) if "imaginary" in parts else scan


def _read(path: Path, settings: Settings, selection: Selection) -> Scan:
    extension, options = split_extension(path.name)[1], settings.options
    if extension in RAW_EXTENSIONS and settings.spec.complex_input:
        with reading(path):
            names = ("axes", "spacing", "variable", "centred", "undersampled")
            return read_kspace(path, **{name: options[name] for name in names})
    if extension in (".npy", ".mat") and settings.spec.reads_arrays:
        with reading(path):
            spacing = parse_spacing(options["spacing"])
            if spacing is None:
                raise InputError("a bare array has no voxel size; give it with --spacing")
            return replace(make_scan(read_array(path)[0], affine(spacing)), oriented=False)
    return read_scan(path, selection)
