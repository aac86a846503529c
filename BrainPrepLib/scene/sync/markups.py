"""Keeping a ruler, or any other markup, with the visit on which it was drawn."""

from collections.abc import Hashable
from typing import Any

from BrainPrepLib.scene.mrml import nodes
from BrainPrepLib.scene.mrml.nodes import Node


class VisitMarkups:
    """Markups are the reader's work, so they are only hidden, and come back with their visit."""

    def __init__(self, scene: Any) -> None:
        self._scene = scene
        self._visit: Hashable = None
        self._before: set[Node] = set()
        """Those that were there before this visit was shown, and are not its own."""
        self._hidden: dict[Hashable, list[Node]] = {}

    def follow(self, visit: Hashable) -> bool:
        """`visit` is None outside a review. True if it is another one than before."""
        if visit == self._visit:
            return False
        present = set(nodes.of_kind(self._scene, "vtkMRMLMarkupsNode"))
        if self._visit is not None:
            self._hidden[self._visit] = [node for node in present - self._before if node.GetDisplayVisibility()]
            for node in self._hidden[self._visit]:
                node.SetDisplayVisibility(False)
        own = [node for node in self._hidden.pop(visit, []) if node in present]
        for node in own:
            node.SetDisplayVisibility(True)
        self._visit, self._before = visit, present - set(own)
        return True
