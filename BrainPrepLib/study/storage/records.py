"""`result.json`: what was done to a case, and with what."""

import functools
import json
import os
import platform
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

from BrainPrepLib import __version__
from BrainPrepLib.atomic import replacing
from BrainPrepLib.errors import InputError
from BrainPrepLib.flags import Flag, read_flags
from BrainPrepLib.formats.search import RESULT_FILE
from BrainPrepLib.methods.core.outputs import DRAWN_LESION, FIELD, LESION
from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.options import Value
from BrainPrepLib.methods.registration.dependencies import Link
from BrainPrepLib.methods.registry import LAMBDA
from BrainPrepLib.study.inputs import input_paths
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.storage.locks import locked

FORMAT = 1
PREVIOUS = ".previous"
_AS_THEY_ARE = (
    *("method", "status", "notes", "to_template", "doubtful_point", "metrics", "measures", "edited", "input"),
    *("sha256", "weights_sha256", "versions", "device", "seconds", "input_stamp", "input_count", "file_stamps"),
    "frame_seconds",
    "lesion_drawn",
    "edit_unshared",
    "visit_notes",
)


@dataclass(frozen=True, slots=True, kw_only=True)
class Record:
    """docs/outputs.md describes the file. What has a default is missing in those of earlier releases."""

    method: str
    options: dict[str, Value]
    paths: dict[str, dict[str, str]]
    """Of a template and weights that are not the bundled ones."""
    status: str
    flags: list[Flag]
    notes: list[str]
    to_template: list[list[float]] | None
    metrics: dict[str, float]
    measures: dict[str, float]
    edited: bool
    input: input_paths.Described
    sha256: dict[str, str]
    """Of what was read, by role."""
    weights_sha256: str
    files: dict[str, str]
    """The digest of each that was written; empty if that is not known."""
    versions: dict[str, str]
    device: str
    seconds: float
    doubtful_point: list[float] | None = None
    grown_mm: float = 0.0
    input_stamp: str = ""
    input_count: int = 0
    """How many files the scan had."""
    file_stamps: dict[str, list[int]] = field(default_factory=dict)
    """Each file's size and time."""
    frame_seconds: float = 0.0
    lesion_drawn: bool = False
    """A reader has changed the lesion."""
    edit_unshared: bool = False
    """The mask holds an edit that has not reached the visit's anchor."""
    visit_notes: list[str] = field(default_factory=list)
    """Those of the notes that are about its grouping and its protocol. They are renewed when the visits change."""
    link: Link | None = None

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Record":
        return cls(
            options=stored["settings"]["options"],
            paths=stored["settings"]["paths"],
            files=stored.get("file_sha256") or dict.fromkeys(stored["files"], ""),
            flags=read_flags(stored["flags"], stored.get("flag_codes"), stored.get("flag_points")),
            grown_mm=stored.get("margin_mm", 0.0),
            link=Link.from_json(stored["visit"]) if "visit" in stored else None,
            **{name: stored[name] for name in _AS_THEY_ARE if name in stored},
        )

    def to_json(self) -> dict[str, Any]:
        stored = {
            "format": FORMAT,
            "lambda": self.lam,
            "brain_ml": self.measures["brain_ml"],
            **{name: getattr(self, name) for name in _AS_THEY_ARE},
            "flags": self.flags,
            "flag_codes": [flag.code for flag in self.flags],
            "flag_points": [flag.point for flag in self.flags],
            "margin_mm": self.grown_mm,
            "settings": {"method": self.method, "options": self.options, "paths": self.paths},
            "files": list(self.files),
            "file_sha256": self.files,
            "visit": self.link and self.link.to_json(),
        }
        return {
            name: value
            for name, value in stored.items()
            if value or name not in ("frame_seconds", "lesion_drawn", "edit_unshared", "visit_notes", "visit")
        }

    def write(self, folder: Path) -> None:
        """All or nothing."""
        with replacing(folder / RESULT_FILE) as temporary, temporary.open("w", encoding="ascii") as file:
            json.dump(self.to_json(), file, indent=1, allow_nan=False)
            file.flush()
            os.fsync(file.fileno())

    @property
    def lam(self) -> float | None:
        has_field = LAMBDA.name in self.options and FIELD.file in self.files
        return float(self.options[LAMBDA.name]) if has_field else None

    @property
    def names(self) -> list[str]:
        """Of the result's own files. Earlier releases also listed those that macOS puts beside them."""
        return [name for name in self.files if not name.startswith(".")]

    @property
    def own_lesion_file(self) -> str:
        """The name of the file that holds the lesion which was given or drawn for this very scan, if there is one."""
        return (LESION if self.link is None else DRAWN_LESION).file

    @property
    def own_lesion(self) -> str | None:
        """The digest of that file."""
        return self.files.get(self.own_lesion_file)

    def settings(self, out: Path, device: str = "auto") -> Settings:
        template, weights = (
            input_paths.found(self.paths[n], out) if n in self.paths else None for n in ("template", "weights")
        )
        return Settings(self.method, self.options, device, template, weights)

    def was_made_from(self, digests: Mapping[str, str], settings: Settings) -> bool:
        """Whether this version of BrainPrep made it from these inputs and with these settings."""
        same = (self.sha256, self.method, self.options) == (digests, settings.method, settings.options)
        return same and self.versions["brainprep"] == __version__


@functools.cache
def _versions() -> dict[str, str]:
    versions = {"brainprep": __version__, "python": platform.python_version()}
    for name in ("torch", "numpy", "scipy", "nibabel"):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def make_record(result: Result, case: Case, digests: dict[str, str], out: Path, files: dict[str, str]) -> Record:
    """`digests` are of what was read, and `files` of what was written, by name."""
    settings = result.settings
    paths = {"template": settings.template, "weights": settings.weights}
    return Record(
        method=settings.method,
        options=dict(settings.options),
        paths={name: input_paths.where(path, out) for name, path in paths.items() if path is not None},
        status=result.status,
        flags=list(result.flags),
        notes=list(result.notes),
        to_template=None if result.to_template is None else result.to_template.tolist(),
        doubtful_point=None if result.doubtful_point is None else result.doubtful_point.round(2).tolist(),
        metrics=result.metrics,
        measures=result.measures,
        edited=result.edited,
        grown_mm=result.grown_mm,
        input=input_paths.describe_case(case, out),
        sha256=digests,
        weights_sha256=result.weights_sha256,
        files=files,
        versions=_versions(),
        device=result.device,
        seconds=round(result.seconds, 3),
        link=result.link,
    )


def read_record(folder: Path | str) -> Record | None:
    """None if the folder holds no result of ours."""
    try:
        with open(f"{folder}/{RESULT_FILE}", "rb", buffering=0) as file:
            stored = json.loads(file.read())
        if (version := int(stored["format"])) > FORMAT:
            raise InputError(f"{folder}: this result has format {version}; update BrainPrep to use it")
        return Record.from_json(stored)
    except (OSError, ValueError, KeyError, TypeError):
        return None


def all_records(out: Path) -> Iterator[tuple[str, Record]]:
    """Each case's name and record. A result that a kill caught while it was being replaced is put back first."""
    if not out.is_dir():
        return
    if any((out / PREVIOUS).glob("[!.]*")):
        with locked(out):
            for aside in sorted((out / PREVIOUS).glob("[!.]*")):
                with suppress(OSError):  # a read-only folder
                    if not (out / aside.name).exists():
                        aside.rename(out / aside.name)
    for name in sorted(os.listdir(out)):
        if not name.startswith(".") and (record := read_record(f"{out}/{name}")) is not None:
            yield name, record
