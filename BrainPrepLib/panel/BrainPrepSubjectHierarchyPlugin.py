"""The entries "Process with BrainPrep" for a volume, and "Review with BrainPrep" for a study, in the Data module."""

from typing import Any

import slicer
from SubjectHierarchyPlugins import AbstractScriptedSubjectHierarchyPlugin

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.words import _
from BrainPrepLib.scene.mrml.outputs import scans_in


class BrainPrepSubjectHierarchyPlugin(AbstractScriptedSubjectHierarchyPlugin):
    """Slicer wants the class and its file to have this name."""

    def __init__(self, plugin: Any) -> None:
        plugin.name = "BrainPrep"
        super().__init__(plugin)
        self.action = qt.QAction(_("Process with BrainPrep"), plugin)
        self.action.triggered.connect(lambda *_checked: self._process())
        self.review = qt.QAction(_("Review with BrainPrep…"), plugin)
        self.review.triggered.connect(lambda *_checked: self._review())

    @staticmethod
    def _series(item: int) -> list[Any]:
        """The scans of a study or a patient."""
        tree = slicer.mrmlScene.GetSubjectHierarchyNode()
        level = tree.GetItemLevel(item) if item else ""
        scans = scans_in(slicer.mrmlScene) if level in ("Study", "Patient") else []
        return [scan for scan in scans if tree.GetItemAncestorAtLevel(tree.GetItemByDataNode(scan), level) == item]

    def _review(self) -> None:
        scans = self._series(slicer.qSlicerSubjectHierarchyPluginHandler.instance().currentItem())
        slicer.util.selectModule("BrainPrep")
        panel = slicer.util.getModuleWidget("BrainPrep").panel
        panel.guard(lambda: panel.review_volumes(scans))()

    @staticmethod
    def _scan(item: int) -> Any:
        node = slicer.mrmlScene.GetSubjectHierarchyNode().GetItemDataNode(item) if item else None
        return node if node in scans_in(slicer.mrmlScene) else None

    def itemContextMenuActions(self) -> list[Any]:
        return [self.action, self.review]

    def showContextMenuActionsForItem(self, item: int) -> None:
        self.action.setVisible(self._scan(item) is not None)
        self.review.setVisible(bool(self._series(item)))

    def _process(self) -> None:
        scan = self._scan(slicer.qSlicerSubjectHierarchyPluginHandler.instance().currentItem())
        slicer.util.selectModule("BrainPrep")
        panel = slicer.util.getModuleWidget("BrainPrep").panel
        panel.guard(lambda: panel.process_volume(scan))()
