"""The nodes that hold one method's result for one scan."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import slicer

from BrainPrepLib.errors import InputError
from BrainPrepLib.flags import read_flags
from BrainPrepLib.imaging.geometry import transform_points
from BrainPrepLib.imaging.volume import Patch, bounding_box
from BrainPrepLib.imaging.warp import Warp
from BrainPrepLib.methods.core.outputs import (
    ATLAS,
    BY_ROLE,
    IMAGES,
    INVERSE_WARP,
    LABEL_MAP,
    OUTPUTS,
    SEGMENTATION,
    VOLUME,
    WARP,
    Space,
)
from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.registry import METHODS
from BrainPrepLib.quality import pictures
from BrainPrepLib.scene.mrml import display, nodes, warps
from BrainPrepLib.scene.mrml.nodes import ROLE, TO_TEMPLATE, Node
from BrainPrepLib.study.inputs.digests import voxel_digest
from BrainPrepLib.study.scoring import Scores

FORMAT = 1
SEGMENT = "Brain"
CORRECTED, ORIGINAL = "corrected", "original"
"""The roles of the whole head as the views show it."""
EARLIER, LATER, CHANGE, CHANGED_LESIONS = "earlier", "later", "change", "changed lesions"
_METHOD = "BrainPrep.Method"
_INPUT = "BrainPrep.Input"
_SUMMARY = "BrainPrep.Result"
_NETWORK_MASK = "BrainPrep.NetworkMask"
_USED_MASK = "BrainPrep.UsedMask"
_PLACE = "BrainPrep.Place"
_FOR_THE_VIEWS = {
    CORRECTED: VOLUME,
    ORIGINAL: VOLUME,
    EARLIER: VOLUME,
    LATER: VOLUME,
    CHANGE: VOLUME,
    CHANGED_LESIONS: LABEL_MAP,
    "agreement": LABEL_MAP,
    ATLAS.role: LABEL_MAP,
    "surface": "vtkMRMLModelNode",
}
_CLASSES = (
    {output.role: output.node for output in OUTPUTS if output.node} | _FOR_THE_VIEWS | {"metrics": "vtkMRMLTableNode"}
)
_IN_SCAN_SPACE = (*(output.role for output in OUTPUTS if output.node and output.space is Space.SCAN), *_FOR_THE_VIEWS)
_IMAGES = tuple(output.role for output in IMAGES if output.node not in ("", SEGMENTATION))
_SUMMED = ("flags", "notes", "measures", "edited", "device", "seconds")


def _mask_digest(mask: Patch) -> str:
    """Of the box around it with a voxel to spare, whatever box it came in."""
    low = [max(span.start - 1, 0) for span in mask.box]
    spare = [(span.start - at, int(span.stop < n)) for span, at, n in zip(mask.box, low, mask.grid.shape, strict=True)]
    padded = np.pad(mask.data.astype(np.uint8, copy=False), spare)
    box = bounding_box(padded, 1)
    return (
        f"{[(at + span.start, at + span.stop) for at, span in zip(low, box, strict=True)]} {voxel_digest(padded[box])}"
    )


class Outputs:
    """Outputs point at their input, not the reverse, so that a cloned input does not inherit them."""

    def __init__(self, source: Node, method: str) -> None:
        self.source, self.method, self.scene = source, method, source.GetScene()
        self._found: dict[str, Node] = {}

    def get(self, role: str) -> Node | None:
        known = self._found.get(role)
        if known is not None and known.GetScene() is not None and known.GetAttribute(ROLE) == role:
            return known
        for node in nodes.of_class(self.scene, _CLASSES[role]):
            if (node.GetAttribute(ROLE), node.GetAttribute(_METHOD)) == (role, self.method) and self._is_ours(node):
                self._found[role] = node
                return node
        return None

    def _is_ours(self, node: Node) -> bool:
        return bool(node.GetNodeReferenceID(_INPUT) == self.source.GetID())

    def make(self, role: str) -> Node:
        node = self.get(role)
        if node is None:
            name = nodes.free_name(self.scene, f"{self.source.GetName()} {role} ({METHODS[self.method].short_title})")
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

    def write(self, result: Result, *, over: Result | None = None, keep_windows: bool = False) -> None:
        """All but the mask. `over` is the result that the nodes hold, if that is known."""
        result = result.following(nodes.node_volume(self.source).grid)
        self.write_images(result, over=over, keep_windows=keep_windows)
        if result.to_template is None:
            self.discard(TO_TEMPLATE)
        else:
            transform, matrix = self.make(TO_TEMPLATE), result.to_template
            if not np.array_equal(slicer.util.arrayFromTransformMatrix(transform), matrix):
                transform.SetMatrixTransformToParent(slicer.util.vtkMatrixFromArray(matrix))
        self._write_warp(result.warp)
        summary = {"format": FORMAT, "settings": result.settings.to_json(), **{n: getattr(result, n) for n in _SUMMED}}
        summary |= {"margin_mm": result.grown_mm, "flag_codes": [flag.code for flag in result.flags]}
        if result.doubtful_point is not None:
            voxel = transform_points(result.images["mask"].grid.world_to_voxel, result.doubtful_point)
            summary["doubtful_voxel"] = voxel.tolist()
        self.make("brain").SetAttribute(_SUMMARY, json.dumps(summary))
        self._note_place()

    def _write_warp(self, warp: Warp | None) -> None:
        """The affine is put under the warp, so that what a user puts under the affine goes all the way."""
        if warp is None:
            self.discard(WARP.role)
            self.discard(INVERSE_WARP.role)
            return
        warps.write_displacements(self.make(WARP.role), warp.to_scan)
        warps.write_displacements(self.make(INVERSE_WARP.role), warp.to_template)
        self.make(TO_TEMPLATE).SetAndObserveTransformNodeID(self.make(WARP.role).GetID())

    def _read_warp(self) -> Warp | None:
        there, back = (warps.read_displacements(self.get(output.role)) for output in (WARP, INVERSE_WARP))
        return None if there is None or back is None else Warp(there, back)

    def read(self) -> Result | None:
        """The result that was written, if its brain is still there."""
        stored = json.loads(self.summary_text() or "null")
        if stored is None or stored["format"] > FORMAT:
            return None
        images = {role: Patch.of(nodes.node_volume(node)) for role in _IMAGES if (node := self.get(role)) is not None}
        node, mask, brain = self.get("mask"), self.mask(), images["brain"]
        used = node and (node.GetAttribute(_USED_MASK) or (not stored["edited"] and node.GetAttribute(_NETWORK_MASK)))
        if mask is None or (used and used != _mask_digest(mask)):  # it has been painted since, or deleted
            mask = brain.with_data((brain.data != 0).view(np.uint8))
        transform, voxel = self.get(TO_TEMPLATE), stored.get("doubtful_voxel")
        return Result(
            Settings.from_json(stored["settings"]),
            images | {"mask": mask},
            None if transform is None else slicer.util.arrayFromTransformMatrix(transform),
            doubtful_point=None if voxel is None else transform_points(mask.grid.voxel_to_world, voxel),
            flags=tuple(read_flags(stored["flags"], stored.get("flag_codes"))),
            notes=tuple(stored["notes"]),
            measures=stored["measures"],
            edited=stored["edited"],
            grown_mm=stored.get("margin_mm", 0.0),
            device=stored["device"],
            seconds=stored["seconds"],
            warp=self._read_warp(),
        )

    def write_images(self, result: Result, *, over: Result | None, keep_windows: bool) -> None:
        result = result.following(nodes.node_volume(self.source).grid)
        for role in _IMAGES:
            if role == "lesion":
                self.write_lesion(result.images.get(role))
                continue
            if (patch := result.images.get(role)) is None:
                self.discard(role)
                continue
            node = self.make(role)
            is_new = node.GetDisplayNode() is None
            if (legend := BY_ROLE[role].legend) is not None:
                nodes.write_volume(node, patch)
                display.style_labels(node, role, legend)
                continue
            if role == "field":
                display.set_window(node, pictures.field_range(patch.data))
            elif role == "jacobian":
                display.set_window(node, (1 - pictures.FIELD_REACH, 1 + pictures.FIELD_REACH))
            elif is_new or not keep_windows:
                display.set_window(
                    node, (-np.pi, np.pi) if role == "phase" else pictures.display_range(patch.part().data)
                )
            nodes.write_volume(
                node, patch, only_box=over is not None and role in over.images and over.images[role].box == patch.box
            )
            if is_new and role in ("field", "jacobian"):
                display.style_field(node)

    def write_lesion(self, lesion: Patch | None) -> None:
        if lesion is None:
            self.discard("lesion")
            return
        node = self.make("lesion")
        nodes.write_volume(node, lesion.following(nodes.node_volume(self.source).grid))
        display.style_outline(node, "lesion", pictures.LESION)

    def _note_place(self) -> None:
        """Remember where the scan lay when its outputs were put with it."""
        brain, source = self.get("brain"), self.source
        assert brain is not None
        place = [nodes.voxel_to_local(source).tolist(), nodes.local_to_world(source).tolist()]
        brain.SetAttribute(_PLACE, json.dumps(place))
        brain.SetNodeReferenceID(_PLACE, source.GetTransformNodeID())

    def follow_scan(self) -> bool:
        """If the scan has been put under a transform, or hardened, take its outputs along. True if they moved."""
        brain, source = self.get("brain"), self.source
        if brain is None or source.GetScene() is None:
            return False
        try:
            local, world = nodes.voxel_to_local(source), nodes.local_to_world(source)
        except InputError:  # under a non-linear transform they are drawn with it, and Apply says why it cannot run
            local, world = nodes.voxel_to_local(source), None
        stored = brain.GetAttribute(_PLACE)
        old_local, old_world = np.array(json.loads(stored)) if stored else (nodes.voxel_to_local(brain), world)
        old_parent = brain.GetNodeReferenceID(_PLACE) if stored else brain.GetTransformNodeID()
        shifted = not np.allclose(local, old_local, atol=1e-4)
        moved = (
            world is not None
            and old_world is not None
            and not np.allclose(world @ local, old_world @ old_local, atol=1e-4)
        )
        if not (shifted or moved or old_parent != source.GetTransformNodeID()):
            return False
        for node in filter(None, map(self.get, _IN_SCAN_SPACE)):
            if shifted and node.GetTransformNodeID() == old_parent:  # else the user has hardened this one too
                node.ApplyTransformMatrix(slicer.util.vtkMatrixFromArray(local @ np.linalg.inv(old_local)))
            node.SetAndObserveTransformNodeID(source.GetTransformNodeID())
        if moved and (transform := self.get(TO_TEMPLATE)) is not None:
            matrix = (
                slicer.util.arrayFromTransformMatrix(transform) @ old_world @ old_local @ np.linalg.inv(world @ local)
            )
            transform.SetMatrixTransformToParent(slicer.util.vtkMatrixFromArray(matrix))
        brain.SetNodeReferenceID(_PLACE, source.GetTransformNodeID())
        if world is not None:
            self._note_place()
        return shifted or moved

    def write_mask(self, mask: Patch) -> None:
        node = self.make("mask")
        node.SetReferenceImageGeometryParameterFromVolumeNode(self.source)
        display.add_outline(node, SEGMENT)
        nodes.write_segment(node, SEGMENT, mask.following(nodes.node_volume(self.source).grid))

    def note_mask(self, result: Result) -> None:
        """Remember which mask the images were made with, and which one is the network's."""
        node, digest = self.make("mask"), _mask_digest(result.images["mask"])
        node.SetAttribute(_USED_MASK, digest)
        if not result.edited:
            node.SetAttribute(_NETWORK_MASK, digest)

    def is_networks(self, mask: Patch) -> bool:
        node = self.get("mask")
        return node is not None and _mask_digest(mask) == node.GetAttribute(_NETWORK_MASK)

    def summary_text(self) -> str | None:
        """What is known of the result without its images; it is saved with the scene."""
        node = self.get("brain")
        return None if node is None else node.GetAttribute(_SUMMARY)

    def mask(self) -> Patch | None:
        node = self.get("mask")
        if node is None or SEGMENT not in nodes.segment_ids(node):
            return None
        return nodes.read_segments(node, nodes.node_volume(self.source).grid, [SEGMENT])

    def edited_mask(self) -> Patch | None:
        """The segmentation's mask, if it is not the one that the network made."""
        mask = self.mask()
        return None if mask is None or self.is_networks(mask) else mask

    def mask_stamp(self) -> int:
        """Changes whenever the mask may have; cheap enough to poll."""
        node = self.get("mask")
        segment = None if node is None else node.GetSegmentation().GetSegment(SEGMENT)
        image = None if segment is None else segment.GetRepresentation(nodes.LABELMAP)
        return 0 if image is None else int(image.GetMTime())

    def show_preview(self, images: Mapping[str, Patch]) -> None:
        """Put a field, the brain that it gives, and any registered brain over those in the same boxes."""
        field, brain, registered = (self.get(role) for role in ("field", "brain", "registered"))
        if field is not None:
            display.set_window(field, pictures.field_range(images["field"].data))
            nodes.overwrite(field, images["field"])
            if brain is not None:
                nodes.overwrite(brain, images["field"], times=self.source)
        if registered is not None and "registered" in images:
            nodes.overwrite(registered, images["registered"])

    def set_mask_aside(self) -> Node | None:
        """Hand the segmentation over to the user, so that nothing of ours replaces or removes it."""
        if (node := self.get("mask")) is not None:
            for name in (ROLE, _METHOD, _NETWORK_MASK, _USED_MASK):
                node.RemoveAttribute(name)
            node.RemoveNodeReferenceIDs(_INPUT)
            node.SetName(self.scene.GenerateUniqueName(f"{self.source.GetName()} (your segmentation)"))
            node.SetDisplayVisibility(False)
        return node

    def write_scores(self, scores: Scores) -> None:
        overlay = None if scores.comparison is None else scores.comparison.overlay
        for role, labels in (("agreement", overlay), (ATLAS.role, scores.atlas)):
            if labels is None:
                self.discard(role)
                continue
            node = self.make(role)
            nodes.write_volume(node, labels.following(nodes.node_volume(self.source).grid))
            display.style_agreement(node) if labels is overlay else display.style_atlas(node)
        metrics = scores.metrics | {f"label {n}, ml (carried, not segmented)": ml for n, ml in scores.volumes.items()}
        if not metrics:
            self.discard("metrics")
            return
        table = self.make("metrics")
        table.RemoveAllColumns()
        for name, cells in (
            ("Metric", list(metrics)),
            ("Value", [f"{value:.4f}" if value >= 0.1 else f"{value:.4g}" for value in metrics.values()]),
        ):
            column = table.AddColumn()
            column.SetName(name)
            column.SetNumberOfValues(len(cells))
            for row, cell in enumerate(cells):
                column.SetValue(row, cell)
        table.GetTable().Modified()


def add_scan_node(scene: Any, name: str, patch: Patch, *, shared: bool = False) -> Node:
    node = scene.AddNewNodeByClass(VOLUME, name)
    display.set_window(node, pictures.display_range(patch.data))
    nodes.show_volume(node, patch.part()) if shared else nodes.write_volume(node, patch)
    return node


def scans_in(scene: Any, *, empty_too: bool = False) -> list[Node]:
    """The volumes that are not BrainPrep's own."""
    return [
        node
        for node in nodes.of_class(scene, VOLUME)
        if (empty_too or node.GetImageData()) and not node.GetAttribute(ROLE)
    ]


def scan_of(output: Node) -> Node | None:
    return output.GetNodeReference(_INPUT)


def all_outputs(scene: Any, source: Node) -> list[Node]:
    """The output nodes of every method for one input."""
    found = (node for kind in dict.fromkeys(_CLASSES.values()) for node in nodes.of_class(scene, kind))
    return [node for node in found if node.GetNodeReferenceID(_INPUT) == source.GetID()]
