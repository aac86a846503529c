"""How a study names its inputs, so that they are found whether or not they move together with the results."""

import os
from pathlib import Path
from typing import Any

from BrainPrepLib.formats.dicom import Selection
from BrainPrepLib.study.inputs.cases import Case, scan_key

Described = dict[str, Any]
"""A case's input as it is stored."""


def where(path: Path, out: Path) -> dict[str, str]:
    try:
        relative = Path(os.path.relpath(path, out)).as_posix()
    except ValueError:  # on another drive
        relative = path.as_posix()
    return {"relative": relative, "absolute": os.path.abspath(path)}


def candidates(stored: dict[str, str], out: Path) -> list[str]:
    return [os.path.abspath(os.path.join(out, stored["relative"])), stored["absolute"]]


def found(stored: dict[str, str], out: Path) -> Path:
    paths = candidates(stored, out)
    return Path(next(filter(os.path.exists, paths), paths[0]))


def part_of(described: Described) -> tuple[str, int]:
    return described.get("series", ""), described.get("image", 0)


def describes(described: Described, case: Case, out: Path) -> bool:
    if "scene" in described:
        return bool(described["scene"] == case.scene_key)
    keys = (scan_key(path, *part_of(described)) for path in candidates(described, out))
    return described["absolute"] == case.stored_as or case.key in keys


def describe_case(case: Case, out: Path) -> Described:
    if case.path is None:
        return {"scene": case.scene_key}
    companions, selection = {role: where(path, out) for role, path in case.companions.items()}, case.selection
    further = {
        "folders": [where(p, out) for p in selection.folders],
        "series": selection.series,
        "image": selection.image,
        "bytes": os.path.isfile(case.path) and os.path.getsize(case.path),
    }
    return {
        **where(case.path, out),
        "companions": companions,
        **{key: value for key, value in further.items() if value},
    }


def case_from(name: str, described: Described, out: Path) -> Case:
    if "scene" in described:
        return Case(name, None, scene_key=described["scene"])
    companions = {role: found(path, out) for role, path in described["companions"].items()}
    folders = tuple(found(path, out) for path in described.get("folders", ()))
    selection = Selection(folders, described.get("series", ""), described.get("image", 0))
    return Case(name, found(described, out), companions, selection=selection)
