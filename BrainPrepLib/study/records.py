"""`result.json`: what was done to a case, and with what."""

import functools
import json
import os
import platform
import time
from collections.abc import Iterator
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from BrainPrepLib import __version__
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.dicom import Selection
from BrainPrepLib.formats.search import RESULT_FILE
from BrainPrepLib.methods.registry import LAMBDA
from BrainPrepLib.methods.result import Result
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.study.cases import Case

FORMAT = 1
Record = dict[str, Any]
PREVIOUS = ".previous"


def where(path: Path, out: Path) -> dict[str, str]:
    """A path both ways, so that it is found whether or not it moves together with the results."""
    try:
        relative = Path(os.path.relpath(path, out)).as_posix()
    except ValueError:  # on another drive
        relative = path.as_posix()
    return {"relative": relative, "absolute": os.path.abspath(path)}


def candidates(stored: dict[str, str], out: Path) -> list[str]:
    return [os.path.abspath(os.path.join(out, stored["relative"])), stored["absolute"]]


def _found(stored: dict[str, str], out: Path) -> Path:
    paths = candidates(stored, out)
    return Path(next(filter(os.path.exists, paths), paths[0]))


def describe_case(case: Case, out: Path) -> dict[str, Any]:
    if case.path is None:
        return {"scene": case.scene_key}
    companions, selection = {role: where(path, out) for role, path in case.companions.items()}, case.selection
    further = {
        "folders": [where(p, out) for p in selection.folders],
        "series": selection.series,
        "image": selection.image,
    }
    return {
        **where(case.path, out),
        "companions": companions,
        **{key: value for key, value in further.items() if value},
    }


def case_from(name: str, described: dict[str, Any], out: Path) -> Case:
    if "scene" in described:
        return Case(name, None, scene_key=described["scene"])
    companions = {role: _found(path, out) for role, path in described["companions"].items()}
    folders = tuple(_found(path, out) for path in described.get("folders", ()))
    selection = Selection(folders, described.get("series", ""), described.get("image", 0))
    return Case(name, _found(described, out), companions, selection=selection)


def settings_of(record: Record, out: Path, device: str = "auto") -> Settings:
    paths = {name: str(_found(stored, out)) for name, stored in record["settings"]["paths"].items()}
    return Settings.from_json({**record["settings"], **paths, "device": device})


def is_current(record: Record, digests: dict[str, str], settings: Settings, folder: Path) -> bool:
    """Whether running again would give what the folder holds."""
    return (
        (record["sha256"], record["method"], record["settings"]["options"])
        == (digests, settings.method, settings.options)
        and record["versions"]["brainprep"] == __version__
        and all((folder / name).exists() for name in record["files"])
    )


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
    return {
        "format": FORMAT,
        "method": settings.method,
        "lambda": settings.options.get(LAMBDA.name),
        "status": result.status,
        "flags": list(result.flags),
        "notes": list(result.notes),
        "brain_ml": result.measures["brain_ml"],
        "to_template": None if result.to_template is None else result.to_template.tolist(),
        "doubtful_point": None if result.doubtful_point is None else result.doubtful_point.round(2).tolist(),
        "metrics": result.metrics,
        "measures": result.measures,
        "edited": result.edited,
        "margin_mm": result.margin_mm,
        "settings": {
            "method": settings.method,
            "options": dict(settings.options),
            "paths": {name: where(path, out) for name, path in paths.items() if path is not None},
        },
        "input": describe_case(case, out),
        "sha256": digests,
        "weights_sha256": result.weights_sha256,
        "files": list(files),
        "file_sha256": files,
        "versions": _versions(),
        "device": result.device,
        "seconds": round(result.seconds, 3),
    }


def read_record(folder: Path | str) -> Record | None:
    """None if the folder holds no result of ours."""
    try:
        with open(f"{folder}/{RESULT_FILE}", "rb", buffering=0) as file:
            record = json.loads(file.read())
        version = int(record["format"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
    if version > FORMAT:
        raise InputError(f"{folder}: this result has format {version}; update BrainPrep to use it")
    return record if {"sha256", "input", "settings", "files"} <= record.keys() else None


def all_records(out: Path) -> Iterator[tuple[str, Record]]:
    """Each case's name and record. A result that a kill caught while it was being replaced is put back first."""
    if not out.is_dir():
        return
    for aside in sorted((out / PREVIOUS).glob("*")):
        with suppress(OSError):  # a read-only folder, or the writer was only slow
            for _ in range(5):  # give a swap that is under way the moment that it needs
                if not (out / aside.name).exists():
                    time.sleep(0.02)
            if not (out / aside.name).exists():
                aside.rename(out / aside.name)
    for name in sorted(os.listdir(out)):
        if not name.startswith(".") and (record := read_record(f"{out}/{name}")) is not None:
            yield name, record
