"""The host that the Slicer application is."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import slicer

from BrainPrepLib import scratch
from BrainPrepLib.errors import BrainPrepError
from BrainPrepLib.panel.host import ask
from BrainPrepLib.panel.slicer_app import requirements
from BrainPrepLib.panel.slicer_app.slicer_layouts import SlicerLayouts
from BrainPrepLib.panel.slicer_app.slicer_plot import SlicerPlot
from BrainPrepLib.panel.widgets.section import line_height
from BrainPrepLib.scene.mrml.nodes import ROLE, Node
from BrainPrepLib.scene.mrml.outputs import Outputs
from BrainPrepLib.scene.views.slices import meeting_point

_EDITOR = "SegmentEditor"
_ROOMY_LINES = 36  # of text, in which the panel has room for ten cases


def confirm(question: str) -> bool:
    if slicer.app.testingEnabled():
        return bool(slicer.util.confirmYesNoDisplay(question))  # which then asks nobody
    return ask(question, slicer.util.mainWindow())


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
        self.gestures: Mapping[str, str] = {
            "Wheel": "Go through the slices",
            "Shift and move": "Move the other views to this point",
            "Right drag": "Zoom",
            "Middle drag": "Pan",
            "Double click": "Enlarge the view, and go back",
            "Slicer's toolbar": "Set the grey window, or measure",
        }
        self.python = scratch.python()
        self.layouts = SlicerLayouts()
        self.light_box = self.layouts.light_box
        self._offered: Callable[[], Outputs | None] = lambda: None
        if slicer.util.mainWindow() is not None:
            slicer.util.moduleSelector().connect("moduleSelected(QString)", self._module_selected)

    def node_selector(self, classes: Sequence[str], on_change: Callable[[], None]) -> SlicerNodeSelector:
        return SlicerNodeSelector(classes, on_change)

    def plot(self, on_click: Callable[[float], None]) -> SlicerPlot:
        return SlicerPlot(on_click)

    def arrange(self, arrangement: str, insist: bool, first: str) -> None:
        self.layouts.arrange(arrangement, insist)

    def view_widgets(self) -> dict[str, Any]:
        return self.layouts.view_widgets()

    def forget_position(self) -> None:
        if (crosshair := self.scene.GetFirstNodeByClass("vtkMRMLCrosshairNode")) is not None:
            crosshair.SetCursorPositionInvalid()
            crosshair.SetCrosshairRAS(*meeting_point(self.scene))

    def make_room(self, panel: Any) -> None:
        cut_off = panel.visibleRegion().boundingRect().height() < panel.property("height")
        is_low = panel.property("height") < _ROOMY_LINES * line_height()
        if (cut_off or is_low) and slicer.util.mainWindow() is not None:
            for probe in slicer.util.findChildren(slicer.util.mainWindow(), "DataProbeCollapsibleWidget"):
                probe.setProperty("collapsed", True)

    def shows_3d(self) -> bool:
        return self.layouts.shows_3d()

    def load_volume(self, path: Path, name: str) -> Node:
        return slicer.util.loadVolume(str(path), {"name": name, "show": False})

    def has_dicom_database(self) -> bool:
        database = getattr(slicer, "dicomDatabase", None)
        return database is not None and bool(database.property("isOpen"))

    def add_to_dicom_database(self, folder: Path, count: int) -> None:
        from DICOMLib import DICOMUtils

        before = slicer.dicomDatabase.imagesCount()
        DICOMUtils.importDicom(str(folder), slicer.dicomDatabase, copyFiles=True)
        if (added := slicer.dicomDatabase.imagesCount() - before) < count:
            raise BrainPrepError(
                f"Only {added} of {count} files reached the DICOM database. Check that its folder can be written, "
                "delete any incomplete series of BrainPrep's in the DICOM module, and try again."
            )

    def requirements_met(self) -> bool:
        return not requirements.missing()

    def install_requirements(self) -> None:
        requirements.install(self.confirm)

    def confirm(self, question: str) -> bool:
        return confirm(question)

    def offer_to_segment_editor(self, outputs: Callable[[], Outputs | None]) -> None:
        self._offered = outputs

    def _module_selected(self, name: str) -> None:
        if name == _EDITOR and (outputs := self._offered()) is not None and outputs.get("mask") is not None:
            chosen = slicer.util.getModuleWidget(_EDITOR).editor.segmentationNode()
            if chosen is None or chosen.GetAttribute(ROLE):
                _edit(outputs.get("mask"), outputs.source)

    def open_segment_editor(self, segmentation: Node, source: Node) -> None:
        slicer.util.selectModule(_EDITOR)
        _edit(segmentation, source)


def _edit(segmentation: Node, source: Node) -> None:
    editor = slicer.util.getModuleWidget(_EDITOR).editor
    editor.setSegmentationNode(segmentation)
    editor.setSourceVolumeNode(source)
