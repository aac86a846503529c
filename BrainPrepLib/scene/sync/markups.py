"""Keeping a ruler, or any other markup, with the visit on which it was drawn."""

from typing import Any

from BrainPrepLib.scene.mrml import nodes
from BrainPrepLib.scene.mrml.nodes import Node

_VISIT, _HIDDEN = "BrainPrep.Visit", "BrainPrep.Hidden"


class VisitMarkups:
    """Markups are the reader's work, so they are only hidden, and come back with their visit.

    Each names its visit in an attribute, which is saved with the scene.
    """

    def __init__(self, scene: Any) -> None:
        self._scene = scene
        self._visit: str | None = None
        self._before: set[Node] = set()
        """Those that were there before this visit was shown, and are not its own."""

    def follow(self, visit: str | None) -> bool:
        """`visit` is None outside a review. True if it is another one than before."""
        present = set(nodes.of_kind(self._scene, "vtkMRMLMarkupsNode"))
        for node in present - self._before if self._visit is not None else ():
            if node.GetAttribute(_VISIT) is None:
                node.SetAttribute(_VISIT, self._visit)
        if visit == self._visit:
            return False
        for node in (node for node in present if node.GetAttribute(_VISIT) is not None):
            if node.GetAttribute(_VISIT) == visit and node.GetAttribute(_HIDDEN):
                node.RemoveAttribute(_HIDDEN)
                node.SetDisplayVisibility(True)
            elif node.GetAttribute(_VISIT) != visit and node.GetDisplayVisibility():
                node.SetAttribute(_HIDDEN, "true")
                node.SetDisplayVisibility(False)
        self._visit, self._before = visit, present
        return True
