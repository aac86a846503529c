"""The host that the Slicer application is."""

import shutil
import sys
from collections.abc import Callable, Sequence
from html import escape
from typing import Any

import ctk
import slicer

from BrainPrepLib.panel import requirements
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.scene.nodes import Node


class SlicerNodeSelector:
    def __init__(self, classes: Sequence[str], on_change: Callable[[], None]) -> None:
        self.widget = slicer.qMRMLNodeComboBox()
        self.widget.setProperty("nodeTypes", list(classes))
        self.widget.setProperty("noneEnabled", True)
        for name in ("addEnabled", "removeEnabled", "showChildNodeTypes"):
            self.widget.setProperty(name, False)
        self.widget.setMRMLScene(slicer.mrmlScene)
        # The user's choices only; `currentNodeChanged` also fires when nodes come and go.
        self.widget.connect("nodeActivated(vtkMRMLNode*)", lambda node: on_change())

    def current(self) -> Node | None:
        return self.widget.currentNode()

    def select(self, node: Node | None) -> None:
        self.widget.setCurrentNode(node)


class SlicerHost:
    has_segment_editor = True

    def __init__(self) -> None:
        self.scene = slicer.mrmlScene
        self.python = shutil.which("PythonSlicer") or sys.executable
        self._layout_before: int | None = None

    def section(self, title: str, *, collapsed: bool) -> tuple[Any, Any]:
        button = ctk.ctkCollapsibleButton()
        button.setText(title)
        # The button shows and hides its own children, so rows that we hide sit one level down.
        body = qt.QWidget()
        layout = qt.QVBoxLayout(button)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(body)
        button.setProperty("collapsed", collapsed)
        return button, body

    def node_selector(self, classes: Sequence[str], on_change: Callable[[], None]) -> SlicerNodeSelector:
        return SlicerNodeSelector(classes, on_change)

    def set_layout(self, two_rows: bool) -> None:
        """Six views for before and after; afterwards, the layout that the user had."""
        manager = slicer.app.layoutManager()
        if manager is None:
            return
        six, current = slicer.vtkMRMLLayoutNode.SlicerLayoutThreeOverThreeView, manager.property("layout")
        if two_rows and current != six:
            self._layout_before = current
            manager.setLayout(six)
        elif not two_rows and current == six:
            manager.setLayout(self._layout_before or slicer.vtkMRMLLayoutNode.SlicerLayoutFourUpView)

    def requirements_met(self) -> bool:
        return not requirements.missing()

    def install_requirements(self) -> None:
        requirements.install(self.confirm)

    def confirm(self, question: str) -> bool:
        return bool(slicer.util.confirmYesNoDisplay(f"<p>{escape(question)}</p>", "BrainPrep"))

    def open_segment_editor(self, segmentation: Node, source: Node) -> None:
        slicer.util.selectModule("SegmentEditor")
        editor = slicer.util.getModuleWidget("SegmentEditor").editor
        editor.setSegmentationNode(segmentation)
        editor.setSourceVolumeNode(source)
