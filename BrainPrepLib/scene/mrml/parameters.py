"""The panel's choices, kept in the scene so that they are saved with it."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import slicer

from BrainPrepLib.errors import InputError
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.scene.mrml.nodes import Node

FORMAT = 1
_MODULE = "BrainPrep"
_REVIEW = "BrainPrep.Review"
_FILES = "BrainPrep.ReferenceFiles"


def _node(scene: Any) -> Node:
    node = scene.GetSingletonNode(_MODULE, "vtkMRMLScriptedModuleNode")
    if node is None:
        node = slicer.vtkMRMLScriptedModuleNode()
        node.SetName(_MODULE)
        node.SetSingletonTag(_MODULE)
        node = scene.AddNode(node)
    node.SetAttribute("ModuleName", _MODULE)
    return node


def stamp(scene: Any) -> tuple[Node | None, str]:
    """Changes when the chosen scan or the settings do."""
    return source(scene), _node(scene).GetParameter("Settings")


def source(scene: Any) -> Node | None:
    return _node(scene).GetNodeReference("Input")


def settings(scene: Any) -> Settings:
    try:
        stored = json.loads(_node(scene).GetParameter("Settings") or "null")
        return Settings.from_json(stored) if stored and stored["format"] <= FORMAT else Settings()
    except (InputError, ValueError, KeyError):
        return Settings()  # from a later BrainPrep; the scene's nodes are still whole


def with_own_value(chosen: Settings, scan: Node | None) -> Settings:
    """With the live option's value for this scan, if it has its own."""
    option = chosen.spec.live_option
    own = None if option is None or scan is None else scan.GetAttribute(f"BrainPrep.{option.name}")
    with suppress(InputError, ValueError):
        return chosen.with_live_value(float(own) if own else None)
    return chosen


def write(scene: Any, scan: Node | None, chosen: Settings) -> None:
    if (option := chosen.spec.live_option) is not None and scan is not None:
        scan.SetAttribute(f"BrainPrep.{option.name}", repr(chosen.live_value))
        chosen = chosen.without_live_value()
    _node(scene).SetNodeReferenceID("Input", None if scan is None else scan.GetID())
    _node(scene).SetParameter("Settings", json.dumps({"format": FORMAT, **chosen.to_json()}))


def view(scene: Any) -> str:
    return str(_node(scene).GetParameter("View"))


def set_view(scene: Any, name: str) -> None:
    _node(scene).SetParameter("View", name)


def companion(scan: Node, role: str) -> Node | None:
    """A node that goes with a scan, by its role in `COMPANIONS`."""
    return _owner(scan, role).GetNodeReference(f"BrainPrep.{role}")


def set_companion(scan: Node, role: str, node: Node | None) -> None:
    _owner(scan, role).SetNodeReferenceID(f"BrainPrep.{role}", None if node is None else node.GetID())


def _owner(scan: Node, role: str) -> Node:
    return _node(scan.GetScene()) if role == "template_labels" else scan


def review(scan: Node) -> tuple[Path, str] | None:
    """The study's folder and the case's name, if a review brought this scan into the scene."""
    with suppress(ValueError, KeyError, TypeError):
        stored = json.loads(scan.GetAttribute(_REVIEW) or "null")
        return (Path(stored["study"]), stored["case"]) if stored["format"] <= FORMAT else None
    return None


def set_review(scan: Node, study: Path, case: str) -> None:
    scan.SetAttribute(_REVIEW, json.dumps({"format": FORMAT, "study": str(study), "case": case}))


def reference_files(scan: Node) -> dict[str, Path]:
    with suppress(ValueError, KeyError, TypeError):
        stored = json.loads(scan.GetAttribute(_FILES) or "null")
        return {role: Path(path) for role, path in stored["files"].items() if stored["format"] <= FORMAT}
    return {}


def set_reference_files(scan: Node, files: Mapping[str, Path]) -> None:
    named = {role: str(path.absolute()) for role, path in files.items()}
    scan.SetAttribute(_FILES, json.dumps({"format": FORMAT, "files": named})) if files else scan.RemoveAttribute(_FILES)
