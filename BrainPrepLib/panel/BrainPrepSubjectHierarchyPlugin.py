"""The entry "Process with BrainPrep" in a volume's context menu in Slicer's Data module."""

from typing import Any

import slicer
from SubjectHierarchyPlugins import AbstractScriptedSubjectHierarchyPlugin

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.words import _
from BrainPrepLib.scene.outputs import scans_in


class BrainPrepSubjectHierarchyPlugin(AbstractScriptedSubjectHierarchyPlugin):
    """Slicer wants the class and its file to have this name."""

    def __init__(self, plugin: Any) -> None:
        plugin.name = "BrainPrep"
        super().__init__(plugin)
        self.action = qt.QAction(_("Process with BrainPrep"), plugin)
        self.action.triggered.connect(lambda *_checked: self._process())

    @staticmethod
    def _scan(item: int) -> Any:
        node = slicer.mrmlScene.GetSubjectHierarchyNode().GetItemDataNode(item) if item else None
        return node if node in scans_in(slicer.mrmlScene) else None

    def itemContextMenuActions(self) -> list[Any]:
        return [self.action]

    def showContextMenuActionsForItem(self, item: int) -> None:
        self.action.setVisible(self._scan(item) is not None)

    def _process(self) -> None:
        scan = self._scan(slicer.qSlicerSubjectHierarchyPluginHandler.instance().currentItem())
        slicer.util.selectModule("BrainPrep")
        panel = slicer.util.getModuleWidget("BrainPrep").panel
        panel.guard(lambda: panel.process_volume(scan))()
