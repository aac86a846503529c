"""Nodes that exist only to be looked at: the template, its edges, a checkerboard, a stage."""

from pathlib import Path
from typing import Any

import numpy as np

from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.methods.registration.templates import load_template
from BrainPrepLib.quality import pictures
from BrainPrepLib.scene.mrml import display, nodes
from BrainPrepLib.scene.mrml.nodes import ROLE, Node

EDGES = "template edges"
_CONTENT = "BrainPrep.Content"
_SQUARES = 8


class ViewingAids:
    """Each is made when it is first shown. They are saved with the scene, so that it reopens as it looked."""

    def __init__(self, scene: Any) -> None:
        self._scene = scene

    def find(self, role: str, kind: str = "vtkMRMLScalarVolumeNode") -> Node | None:
        return next((node for node in nodes.of_class(self._scene, kind) if node.GetAttribute(ROLE) == role), None)

    def node(self, role: str, kind: str = "vtkMRMLScalarVolumeNode") -> Node:
        node = self.find(role, kind)
        if node is None:
            node = self._scene.AddNewNodeByClass(kind, f"BrainPrep {role}")
            node.SetAttribute(ROLE, role)
        return node

    def volume(self, role: str, volume: Volume, window: tuple[float, float] | None = None) -> Node:
        node = self.node(role)
        display.set_window(node, window or pictures.display_range(volume.data))
        nodes.write_volume(node, Patch.filling(volume))
        return node

    def template(self, path: Path) -> Node:
        node = self.node("template")
        if node.GetAttribute(_CONTENT) != str(path):
            self.volume("template", load_template(path).volume)
            node.SetAttribute(_CONTENT, str(path))
        return node

    def edges(self, path: Path) -> Node:
        """A label map, which the views outline. A segmentation would be what Segment Editor opens first."""
        node = self.node(EDGES, "vtkMRMLLabelMapVolumeNode")
        if node.GetAttribute(_CONTENT) != str(path):
            template = load_template(path).volume
            tissue = template.data > pictures.template_levels(template.data)[1]
            nodes.write_volume(node, Patch.of(template.with_data(tissue.view(np.uint8))))
            display.style_outline(node, "edges", pictures.OUTLINE)
            node.SetAttribute(_CONTENT, str(path))
        return node

    def drop_outdated(self) -> None:
        """Scenes of earlier releases hold the template's edges as a segmentation."""
        if (node := self.find(EDGES, "vtkMRMLSegmentationNode")) is not None:
            nodes.remove(node)

    def reset_windows(self) -> None:
        for node in filter(None, map(self.find, ("template", "checkerboard", "stage"))):
            display.hold_window(node)

    def checkerboard(self, registered: Node, path: Path) -> Node:
        ours, template = nodes.node_volume(registered), load_template(path).volume
        ours = resample(ours, template.grid)
        side = max(template.data.shape) // _SQUARES + 1
        i, j, k = ((np.arange(n) // side % 2).astype(bool) for n in template.data.shape)
        odd = (k[:, None, None] ^ j[:, None] ^ i).T
        a, b = (np.float32(1 / pictures.display_range(volume.data)[1]) for volume in (ours, template))
        return self.volume("checkerboard", template.with_data(np.where(odd, a * ours.data, b * template.data)), (0, 1))
