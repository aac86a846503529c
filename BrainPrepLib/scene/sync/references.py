"""The references that the open scan is scored against, between the scene and the workspace."""

from pathlib import Path

import numpy as np

from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.quality import overlap
from BrainPrepLib.scene.mrml import nodes, parameters
from BrainPrepLib.scene.mrml.nodes import Node
from BrainPrepLib.scene.mrml.outputs import Outputs
from BrainPrepLib.study.scoring import ROLES
from BrainPrepLib.workspace.scan.session import Session

_ITSELF = "The reference is this very mask, so it is not scored; choose another method or reference."


def kept_references(outputs: Outputs) -> dict[str, Path | Patch]:
    """The files that a scan was compared with. A Dice overlay holds its reference, which stands in for a lost file."""
    files = parameters.reference_files(outputs.source)
    kept: dict[str, Path | Patch] = {role: path for role, path in files.items() if path.exists()}
    overlay = outputs.get("agreement")
    if "reference" not in kept and parameters.companion(outputs.source, "reference") is None and overlay is not None:
        codes = nodes.node_volume(overlay)
        kept["reference"] = Patch.of(codes.with_data(np.isin(codes.data, (overlap.AGREED, overlap.MISSED)).view("u1")))
    return kept


class References:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._stamps: dict[str, object] = {}
        self._files: dict[str, Path] | None = None

    def report(self, outputs: Outputs) -> None:
        """Tell the workspace of the nodes that have been chosen, changed or deleted."""
        for role in ROLES:
            node = parameters.companion(outputs.source, role)
            itself = node is not None and node is outputs.get("mask")
            stamp = None if node is None else (node.GetID(), nodes.content_stamp(node), itself)
            if stamp != self._stamps.get(role):
                self._stamps[role] = stamp
                self._session.scoring.choose(role, None)
                if itself:
                    self._session.messages.notify(_ITSELF)
                elif node is not None:
                    self._session.scoring.choose(role, nodes.read_labels(node, nodes.node_volume(outputs.source).grid))

    def draw(self, scan: Node) -> None:
        files = {role: each for role, each in self._session.scoring.own_references.items() if isinstance(each, Path)}
        if files != self._files:
            self._files = files
            parameters.set_reference_files(scan, files)
