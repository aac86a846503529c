"""A volume of the scene as the workspace's scan."""

from dataclasses import replace

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.tags import Tags
from BrainPrepLib.imaging.phase import with_imaginary, with_phase
from BrainPrepLib.imaging.scan import Scan, check_is_image
from BrainPrepLib.imaging.user_masks import with_lesion
from BrainPrepLib.imaging.volume import Grid, Patch
from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.scene.mrml import nodes, parameters
from BrainPrepLib.scene.mrml.node_tags import node_tags
from BrainPrepLib.scene.mrml.nodes import Node
from BrainPrepLib.scene.mrml.outputs import SEGMENT, Outputs
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.inputs.digests import voxel_digest
from BrainPrepLib.study.inputs.scan_input import ScanInput
from BrainPrepLib.worker.client import Worker
from BrainPrepLib.workspace.scan.source import FileSource


class NodeSource:
    """The node is handed to the worker, and again when it changes; unless the worker can read it from `file`."""

    def __init__(self, node: Node, file: FileSource | None = None) -> None:
        self.node, self._file = node, file
        self._held: tuple[object, ScanInput, Scan] | None = None

    @property
    def name(self) -> str:
        return str(self.node.GetName())

    @property
    def scan(self) -> Scan | None:
        return self._file.scan if self._file else None if self._held is None else self._held[2]

    @property
    def grid(self) -> Grid:
        return self._file.grid if self._file else nodes.node_volume(self.node).grid

    def case(self) -> Case:
        """It is known again later by its voxels."""
        return Case(
            self.name,
            None,
            scene_key=voxel_digest(nodes.voxels(self.node)),
            grid=nodes.shown_grid(self.node),
        )

    def tags(self) -> Tags:
        return node_tags(self.node)

    def scan_input(self, settings: Settings, worker: Worker) -> ScanInput:
        if self._file:
            return self._file.scan_input(settings, worker)
        roles = settings.spec.companions
        parts = {role: node for role in roles if (node := parameters.companion(self.node, role)) is not None}
        state = [(role, *_stamp(node)) for role, node in {"scan": self.node, **parts}.items()]
        if self._held is None or self._held[0] != state:
            scan = nodes.node_scan(self.node)
            check_is_image(scan, min_slices=settings.spec.min_slices)
            if "phase" in parts:
                scan = with_phase(scan, nodes.node_scan(parts["phase"]).volume, settings.options["phase_units"])
            elif "imaginary" in parts:
                scan = with_imaginary(scan, nodes.node_scan(parts["imaginary"]).volume)
            if "structural" in parts:
                scan = replace(scan, structural=nodes.node_scan(parts["structural"]))
            self.release(worker)
            self._held = state, ScanInput(self.case(), worker.hold(scan)), scan
        return self._held[1]

    def release(self, worker: Worker) -> None:
        if self._held is not None and self._held[1].held is not None:
            worker.release(self._held[1].held)
        self._held = None

    def result(self, method: str) -> Result | None:
        outputs = Outputs(self.node, method)
        try:
            outputs.follow_scan()
            return outputs.read()
        except InputError:  # the scan is empty or warped now, and Apply will say so
            return None

    def edited_mask(self, method: str) -> Patch | None:
        return Outputs(self.node, method).edited_mask()


def chosen_lesion(scan: Node) -> Patch | None:
    """The lesion that is chosen for a scan, on its grid. Of one of our own segmentations, the brain is left out."""
    if (node := parameters.companion(scan, "lesion")) is None:
        return None
    volume = nodes.node_volume(scan)
    if node.IsA("vtkMRMLSegmentationNode"):
        ids = [each for each in nodes.segment_ids(node) if each != SEGMENT or not node.GetAttribute(nodes.ROLE)]
        drawn = nodes.read_segments(node, volume.grid, ids).part()
    else:
        drawn = nodes.node_volume(node)
    if (lesion := with_lesion(Scan(volume), drawn).lesion) is None:
        raise InputError(f"{node.GetName()} marks no lesion in this scan; draw one, or choose None as the lesion")
    return lesion


def _stamp(node: Node) -> tuple[object, ...]:
    return node.GetID(), nodes.node_volume(node).voxel_to_world.round(5).tolist(), node.GetImageData().GetMTime()
