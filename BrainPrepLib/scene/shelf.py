"""Bringing a worklist's cases into the scene, and taking them out again without touching the user's own nodes."""

from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.registry import METHODS
from BrainPrepLib.scene import display, nodes
from BrainPrepLib.scene.controller import Controller
from BrainPrepLib.scene.handover import Handover, scene_case
from BrainPrepLib.scene.nodes import ROLE, Node
from BrainPrepLib.scene.outputs import SEGMENT, Outputs, add_scan_node, all_outputs, scans_in
from BrainPrepLib.scene.state import ScanState
from BrainPrepLib.study.cases import Case
from BrainPrepLib.study.scoring import ROLES
from BrainPrepLib.worker.context import Subject
from BrainPrepLib.worker.stored import Opened


class Shelf:
    """Puts a worklist's case into the scene, and takes it out again. It holds at most one at a time."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self.node: Node | None = None
        self._users: dict[str, Node] = {}
        """The volumes under review that the user loaded, by their cases' keys."""
        self._had_outputs = False
        self._windows: dict[str, tuple[float, float]] = {}

    def scene_cases(self) -> dict[str, tuple[Case, Node]]:
        scans = [node for node in scans_in(self._controller.scene) if node is not self.node or self._users]
        if not scans:
            raise InputError("The scene has no volumes; load some first.")
        return {case.key: (case, node) for node in scans for case in [scene_case(node)]}

    def use(self, users: dict[str, Node]) -> None:
        self._users = users

    def subject(self, case: Case) -> Subject:
        """The case as a worker's task names it. The caller must release the scans that it holds."""
        node = self._users.get(case.key)
        if node is not None:
            self.check_unchanged(case)
        return Subject(case, None if node is None else self._controller.worker.hold(nodes.node_scan(node)))

    def check_unchanged(self, case: Case) -> None:
        node = self._users.get(case.key)
        if node is not None and scene_case(node).key != case.key:
            raise InputError(f"{case.name} has changed since this review began; open the scene's volumes again.")

    def users_edit(self, case: Case, method: str) -> Patch | None:
        """The mask that the user had edited for a volume of theirs before the review came to it."""
        node = self._users.get(case.key)
        return None if node is None else Outputs(node, method).edited_mask()

    def put(self, case: Case, opened: Opened) -> None:
        controller, result = self._controller, opened.result
        node = self._users.get(case.key)
        self._had_outputs = node is not None and bool(all_outputs(controller.scene, node))
        edit, notice = self.users_edit(case, result.settings.method), ""
        if node is not None and edit is not None and not edit.same_as(result.images["mask"]):
            kept = Outputs(node, result.settings.method).set_mask_aside()
            notice = f"The stored result is shown. Your own edit is kept in the scene as “{kept and kept.GetName()}”."
        self.node = node or add_scan_node(controller.scene, case.name, Patch.filling(opened.scan.volume))
        files: dict[str, Path] = {role: path for role, path in case.companions.items() if role in ROLES}
        controller.select(self.node, ScanState(Handover(case, opened.scan), reference_files=files), show=False)
        controller.parameters.settings = result.settings.on_device(controller.parameters.settings.device)
        controller.show(result)
        controller.show_scores((result.metrics, opened.comparison))
        for each in (self.node, *all_outputs(controller.scene, self.node)):
            if (window := self._windows.get(each.GetAttribute(ROLE) or "scan")) is not None:
                display.set_relative_window(each, window)
        controller.show_views()
        controller.notice = notice

    def clear(self) -> None:
        """What the user loaded, or had made before the review, or added to the segmentation, stays in the scene."""
        controller, node = self._controller, self.node
        self.node = None
        if node is None or node.GetScene() is None:
            return
        controller.unsaved.discard(node.GetID())
        if node is controller.parameters.source:
            controller.select(None, show=False)
        for outputs in () if self._had_outputs else (Outputs(node, method) for method in METHODS):
            mask = outputs.get("mask")
            if mask is not None and set(nodes.segment_ids(mask)) - {SEGMENT}:
                outputs.set_mask_aside()
        held: list[Node] = [*all_outputs(controller.scene, node), node]
        for each in held:
            if (window := display.relative_window(each)) is not None:
                self._windows[each.GetAttribute(ROLE) or "scan"] = window
            if not (node in self._users.values() if each is node else self._had_outputs):
                nodes.remove(each)
