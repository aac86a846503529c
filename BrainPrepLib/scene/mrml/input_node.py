"""Bringing the open scan into the scene, and taking it out again without touching the user's own nodes."""

from collections.abc import Iterable
from typing import Any

from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.registry import METHODS
from BrainPrepLib.scene.mrml import nodes
from BrainPrepLib.scene.mrml.nodes import Node
from BrainPrepLib.scene.mrml.outputs import CORRECTED, ORIGINAL, SEGMENT, Outputs, add_scan_node, all_outputs, scans_in
from BrainPrepLib.scene.mrml.sources import NodeSource
from BrainPrepLib.scene.sync.drawing import Drawing
from BrainPrepLib.workspace.scan.source import FileSource, ScanSource


class InputNode:
    """The open scan's node. A worklist's case gets one for as long as it is on screen."""

    def __init__(self, scene: Any, source: ScanSource | None, *, under_review: bool) -> None:
        self.node: Node | None = None
        self.place: Node | None = None
        """The transform that lays a borrowed scan on its anchor."""
        self.borrowed = source is not None and not isinstance(source, NodeSource)
        if isinstance(source, NodeSource):
            self.node = source.node
        elif source is not None and source.scan is not None:
            self.node = add_scan_node(scene, source.name, Patch.filling(source.scan.volume), shared=True)
            self.node.SetAttribute(nodes.BORROWED, "true")
            if isinstance(source, FileSource) and isinstance(source.held, NodeSource) and source.held.node.GetScene():
                nodes.put_beside(self.node, source.held.node)
        self._keeps_outputs = self.node is None or not under_review or bool(all_outputs(scene, self.node))

    def clear(self, drawings: Iterable[Drawing], next_source: ScanSource | None) -> None:
        """What the user loaded, or had made before the review, or added to the segmentation, stays in the scene."""
        node = self.node
        if node is None or (isinstance(next_source, NodeSource) and next_source.node is node):
            return
        gone = node.GetScene() is None
        for drawing in drawings:
            for role in (CORRECTED, ORIGINAL):
                drawing.outputs.discard(role)
            if not self._keeps_outputs and not gone and drawing.touched:
                drawing.outputs.set_mask_aside()
        if self._keeps_outputs or gone:
            return
        remove_outputs(node)
        for each in filter(None, (node if self.borrowed else None, self.place)):
            nodes.remove(each)


def remove_outputs(scan: Node) -> None:
    """A segmentation to which the user has added segments is handed over to them."""
    for outputs in (Outputs(scan, method) for method in METHODS):
        if (mask := outputs.get("mask")) is not None and set(nodes.segment_ids(mask)) - {SEGMENT}:
            outputs.set_mask_aside()
    ours = all_outputs(scan.GetScene(), scan)
    for editor in nodes.of_class(scan.GetScene(), "vtkMRMLSegmentEditorNode"):
        if editor.GetSegmentationNode() in ours:  # in this order, or Segment Editor logs an error
            editor.SetAndObserveSourceVolumeNode(None)
            editor.SetAndObserveSegmentationNode(None)
    for each in ours:
        nodes.remove(each)


def remove_borrowed(scene: Any, keep: Node | None) -> None:
    """The scans that a review had brought into a scene which has been loaded since, with all that was made of them."""
    for scan in (each for each in scans_in(scene) if each.GetAttribute(nodes.BORROWED) and each is not keep):
        place = scan.GetParentTransformNode()
        remove_outputs(scan)
        nodes.remove(scan)
        if place is not None and place.GetAttribute(nodes.ROLE) == nodes.TO_ANCHOR:
            nodes.remove(place)
