"""A case: one scan and the files that belong with it."""

import hashlib
import os
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging import dicom
from BrainPrepLib.imaging.arrays import parse_spacing, read_array
from BrainPrepLib.imaging.bruker import is_bruker_scan
from BrainPrepLib.imaging.files import RAW_EXTENSIONS, read_scan, read_volume, reading, split_extension
from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.imaging.kspace import read_kspace
from BrainPrepLib.imaging.phase import with_imaginary, with_phase
from BrainPrepLib.imaging.scan import Scan, make_scan
from BrainPrepLib.imaging.search import find_images
from BrainPrepLib.imaging.tables import Row, read_table
from BrainPrepLib.methods.registry import LAMBDA
from BrainPrepLib.methods.settings import Settings

COMPANIONS = {
    "reference": "a mask or label map to score the mask against",
    "labels": "the scan's label map, for Dice by structure",
    "template_labels": "the template's label map, for Dice by structure",
    "phase": "kstrip: the phase image",
    "imaginary": "kstrip: the imaginary part, if the input is the real part",
    "structural": "mouse: the anatomical scan through which a functional one is registered",
}
_TABLES = (".csv", ".tsv", ".txt")
_OTHER_HALVES = {
    ".hdr": (".img",),
    ".hdr.gz": (".img.gz",),
    ".img": (".hdr",),
    ".cfl": (".hdr",),
    ".nhdr": (".raw", ".raw.gz"),
    ".mhd": (".raw", ".zraw"),
}


@dataclass(frozen=True)
class Case:
    name: str
    """Its folder among the results, once `Folders` has made it unique."""
    path: Path | None
    """None for a volume in the scene."""
    companions: dict[str, Path] = field(default_factory=dict)
    lam: float | None = None
    """Its own λ, from a table."""
    scene_key: str = ""
    """What identifies a volume in the scene: a digest of its voxels."""

    @classmethod
    def of(cls, path: Path, **companions: Path) -> "Case":
        path = Path(os.path.abspath(path))
        stem, extension = split_extension(path.name)
        name = path.parent.name if not extension and dicom.is_dicom(path) else stem
        return cls(name, path, {role: Path(os.path.abspath(file)) for role, file in companions.items()})

    @property
    def label(self) -> str:
        return self.name if self.path is None else str(self.path)

    def settings(self, common: Settings) -> Settings:
        return common.with_live_value(self.lam) if common.spec.live_option is LAMBDA else common


def is_collection(path: Path) -> bool:
    """Whether the path is a table or a folder of scans, as opposed to one scan."""
    return not is_bruker_scan(path) if path.is_dir() else path.suffix.lower() in _TABLES


def find_cases(inputs: Iterable[Path], *, raw: bool = False) -> list[Case]:
    """Expand folders, BIDS data sets and tables. A scan given twice counts once."""
    cases: dict[Path | None, Case] = {}
    for path in inputs:
        if is_collection(path) and not path.is_dir():
            found = [_from_row(row) for row in read_table(path)]
            if not found:
                raise InputError(f"{path}: the table has no rows; list a scan under 'file'")
        elif is_collection(path):
            found = [_with_bids_phase(Case.of(file)) if raw else Case.of(file) for file in find_images(path, raw=raw)]
        else:
            found = [Case.of(path)]
        for case in found:
            cases.setdefault(case.path, case)
    return list(cases.values())


def _from_row(row: Row) -> Case:
    paths = {role: row.path(role.replace("_", " ")) for role in COMPANIONS}
    paths["reference"] = paths["reference"] or row.path("reference mask") or row.path("mask")
    lam = row.number("lambda")
    if lam is not None and not LAMBDA.limits[0] <= lam <= LAMBDA.limits[1]:
        raise row.error(f"lambda is {row.text('lambda')}; give a value from 0.001 to 10")
    return replace(Case.of(row.file, **{role: path for role, path in paths.items() if path is not None}), lam=lam)


def _with_bids_phase(case: Case) -> Case:
    assert case.path is not None
    phase = case.path.with_name(case.path.name.replace("_part-mag_", "_part-phase_"))
    return replace(case, companions={"phase": phase}) if phase != case.path and phase.exists() else case


def load_scan(case: Case, settings: Settings) -> Scan:
    if case.path is None:
        raise InputError(f"{case.name} was a volume in a scene; load it, and review the scene's volumes")
    scan = _read(case.path, settings)
    parts = {role: read_volume(case.companions[role]) for role in ("phase", "imaginary") if role in case.companions}
    if "structural" in case.companions:
        scan = replace(scan, structural=_read(case.companions["structural"], settings))
    with reading(case.path):
        if "phase" in parts:
            return with_phase(scan, parts["phase"], settings.options.get("phase_units", "auto"))
        return with_imaginary(scan, parts["imaginary"]) if "imaginary" in parts else scan


def _read(path: Path, settings: Settings) -> Scan:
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
    return read_scan(path)


def files_of(path: Path) -> list[Path]:
    """Every file that reading `path` depends on."""
    stem, extension = split_extension(path.name)
    if path.is_dir():
        return sorted(path.glob("pdata/*/2dseq") if is_bruker_scan(path) else filter(Path.is_file, path.iterdir()))
    if not extension and dicom.is_dicom(path):
        return next((series.files for series in dicom.find_series(path.parent) if path in series.files), [path])
    halves = (path.with_name(stem + other) for other in _OTHER_HALVES.get(extension, ()))
    return [path, *filter(Path.exists, halves)]


def content_digest(path: Path) -> str:
    digest = hashlib.sha256()
    with reading(path):
        for name in files_of(path):
            with name.open("rb") as file:
                while block := file.read(1 << 20):
                    digest.update(block)
    return digest.hexdigest()
