"""Getting the chosen scan to the worker."""

from dataclasses import dataclass, replace

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.phase import with_imaginary, with_phase
from BrainPrepLib.imaging.scan import Scan, check_is_image
from BrainPrepLib.scene import nodes
from BrainPrepLib.scene.nodes import Node
from BrainPrepLib.scene.parameters import Parameters
from BrainPrepLib.study.cases import Case
from BrainPrepLib.study.digests import voxel_digest
from BrainPrepLib.worker.client import Worker
from BrainPrepLib.worker.context import Subject


def scene_case(node: Node) -> Case:
    """A volume of the scene, which is known again later by its voxels."""
    return Case(node.GetName(), None, scene_key=voxel_digest(nodes.voxels(node)))


@dataclass
class Handover:
    """A case with files is read by the worker itself. Nodes are handed over, and again when they change."""

    case: Case | None = None
    scan: Scan | None = None
    _held: Subject | None = None
    _held_for: object = None

    def subject(self, parameters: Parameters, worker: Worker) -> Subject:
        source, settings = parameters.source, parameters.settings
        if source is None:
            raise InputError("Choose a volume first.")
        if self.case is not None and self.case.path is not None:
            return Subject(self.case)
        parts = {role: node for role in settings.spec.companions if (node := parameters.companion(role)) is not None}
        state = [
            (
                role,
                node.GetID(),
                nodes.node_volume(node).voxel_to_world.round(5).tolist(),
                node.GetImageData().GetMTime(),
            )
            for role, node in {"scan": source, **parts}.items()
        ]
        if self._held is None or self._held_for != state:
            scan = nodes.node_scan(source)
            check_is_image(scan, min_slices=settings.spec.min_slices)
            if "phase" in parts:
                scan = with_phase(scan, nodes.node_scan(parts["phase"]).volume, settings.options["phase_units"])
            elif "imaginary" in parts:
                scan = with_imaginary(scan, nodes.node_scan(parts["imaginary"]).volume)
            if "structural" in parts:
                scan = replace(scan, structural=nodes.node_scan(parts["structural"]))
            self.release(worker)
            self.scan, self._held_for = scan, state
            self._held = Subject(self.case or scene_case(source), worker.hold(scan))
        return self._held

    def release(self, worker: Worker) -> None:
        if self._held is not None and self._held.held is not None:
            worker.release(self._held.held)
        self._held = None
