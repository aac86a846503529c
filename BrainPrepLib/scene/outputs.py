"""The nodes that hold one method's result for one scan."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import slicer

from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.result import Result
from BrainPrepLib.quality import pictures
from BrainPrepLib.scene import display, nodes
from BrainPrepLib.scene.nodes import Node

FORMAT = 1
SEGMENT = "Brain"
ROLE = "BrainPrep.Role"
_METHOD = "BrainPrep.Method"
_INPUT = "BrainPrep.Input"
_SUMMARY = "BrainPrep.Result"
_NETWORK_MASK = "BrainPrep.NetworkMask"
_VOLUME = "vtkMRMLScalarVolumeNode"
_CLASSES = {
    "brain": _VOLUME,
    "field": _VOLUME,
    "phase": _VOLUME,
    "registered": _VOLUME,
    "mask": "vtkMRMLSegmentationNode",
    "to template": "vtkMRMLLinearTransformNode",
    "agreement": "vtkMRMLLabelMapVolumeNode",
    "metrics": "vtkMRMLTableNode",
}
_IN_SCAN_SPACE = ("brain", "field", "phase", "mask", "agreement")
_IMAGES = ("brain", "field", "phase", "registered")


def _mask_digest(mask: Patch) -> str:
    tight = Patch.of(mask.whole())
    return f"{[(span.start, span.stop) for span in tight.box]} {nodes.digest(tight.data.astype(np.uint8))}"


class Outputs:
    """Outputs point at their input, not the reverse, so that a cloned input does not inherit them."""

    def __init__(self, source: Node, method: str) -> None:
        self.source, self.method, self.scene = source, method, source.GetScene()

    def get(self, role: str) -> Node | None:
        for node in nodes.of_class(self.scene, _CLASSES[role]):
            if (node.GetAttribute(ROLE), node.GetAttribute(_METHOD)) == (role, self.method) and self._is_ours(node):
                return node
        return None

    def _is_ours(self, node: Node) -> bool:
        return bool(node.GetNodeReferenceID(_INPUT) == self.source.GetID())

    def _make(self, role: str) -> Node:
        node = self.get(role)
        if node is None:
            name = self.scene.GenerateUniqueName(f"{self.source.GetName()} {self.method} {role}")
            node = self.scene.AddNewNodeByClass(_CLASSES[role], name)
            node.SetAttribute(ROLE, role)
            node.SetAttribute(_METHOD, self.method)
            node.SetNodeReferenceID(_INPUT, self.source.GetID())
            nodes.put_beside(node, self.source)
        if role in _IN_SCAN_SPACE:
            node.SetAndObserveTransformNodeID(self.source.GetTransformNodeID())
        return node

    def discard(self, role: str) -> None:
        if (node := self.get(role)) is not None:
            nodes.remove(node)

    def write(self, result: Result, *, keep_windows: bool = False, keep_mask: bool = False) -> None:
        """`keep_mask` leaves the segmentation alone, for a result that was made from it."""
        for role in _IMAGES:
            if role in result.images:
                self._write_image(role, result.images[role], keep_window=keep_windows)
            else:
                self.discard(role)
        if result.to_template is None:
            self.discard("to template")
        else:
            self._make("to template").SetMatrixTransformToParent(slicer.util.vtkMatrixFromArray(result.to_template))
        if not keep_mask:
            self._write_mask(result.images["mask"], edited=result.edited)
        summary = {
            "format": FORMAT,
            "settings": result.settings.to_json(),
            **{name: getattr(result, name) for name in ("flags", "notes", "measures", "edited", "device", "seconds")},
        }
        self._make("brain").SetAttribute(_SUMMARY, json.dumps(summary))

    def _write_image(self, role: str, patch: Patch, *, keep_window: bool) -> None:
        node = self._make(role)
        is_new = node.GetDisplayNode() is None
        if is_new or not keep_window:
            window = {"field": pictures.field_range, "phase": lambda _: (-np.pi, np.pi)}.get(
                role, pictures.display_range
            )
            display.set_window(node, window(patch.part().data))
        nodes.write_volume(node, patch)
        if is_new and role == "field":
            display.style_field(node)

    def _write_mask(self, mask: Patch, *, edited: bool) -> None:
        node = self._make("mask")
        node.SetReferenceImageGeometryParameterFromVolumeNode(self.source)
        display.add_outline(node, SEGMENT)
        nodes.write_segment(node, SEGMENT, mask)
        node.SetAttribute(_NETWORK_MASK, "" if edited else _mask_digest(mask))

    def summary(self) -> dict[str, Any] | None:
        """What is known of the result without its images; it is saved with the scene."""
        node = self.get("brain")
        text = None if node is None else node.GetAttribute(_SUMMARY)
        stored = json.loads(text) if text else None
        return stored if stored is not None and stored["format"] <= FORMAT else None

    def mask(self) -> Patch | None:
        node = self.get("mask")
        if node is None or SEGMENT not in nodes.segment_ids(node):
            return None
        return nodes.read_segments(node, nodes.node_volume(self.source).grid, [SEGMENT])

    def edited_mask(self) -> Patch | None:
        """The segmentation's mask, if it is not the one that the network made."""
        node, mask = self.get("mask"), self.mask()
        return None if node is None or mask is None or _mask_digest(mask) == node.GetAttribute(_NETWORK_MASK) else mask

    def mask_stamp(self) -> int:
        """Changes whenever the mask may have; cheap enough to poll."""
        node = self.get("mask")
        segment = None if node is None else node.GetSegmentation().GetSegment(SEGMENT)
        image = None if segment is None else segment.GetRepresentation(nodes.LABELMAP)
        return 0 if image is None else int(image.GetMTime())

    def blend(self, low: Result, high: Result, share: float) -> None:
        for role in _IMAGES:
            if role in low.images and (node := self.get(role)) is not None:
                nodes.blend_into(node, low.images[role], high.images[role], share)

    def write_scores(self, metrics: Mapping[str, float], overlay: Patch | None) -> None:
        if overlay is None:
            self.discard("agreement")
        else:
            node = self._make("agreement")
            nodes.write_volume(node, overlay)
            display.style_agreement(node)
        if not metrics:
            self.discard("metrics")
            return
        table = self._make("metrics")
        table.RemoveAllColumns()
        for name, cells in (("Metric", list(metrics)), ("Value", [f"{value:.4f}" for value in metrics.values()])):
            column = table.AddColumn()
            column.SetName(name)
            column.SetNumberOfValues(len(cells))
            for row, cell in enumerate(cells):
                column.SetValue(row, cell)
        table.GetTable().Modified()


def add_scan_node(scene: Any, name: str, patch: Patch) -> Node:
    node = scene.AddNewNodeByClass(_VOLUME, name)
    display.set_window(node, pictures.display_range(patch.data))
    nodes.write_volume(node, patch)
    return node


def scans_in(scene: Any) -> list[Node]:
    """The volumes that are not BrainPrep's own."""
    return [node for node in nodes.of_class(scene, _VOLUME) if node.GetImageData() and not node.GetAttribute(ROLE)]


def all_outputs(scene: Any, source: Node) -> list[Node]:
    """The output nodes of every method for one input."""
    found = (node for kind in dict.fromkeys(_CLASSES.values()) for node in nodes.of_class(scene, kind))
    return [node for node in found if node.GetNodeReferenceID(_INPUT) == source.GetID()]
