"""A line chart in Slicer's own plot view."""

from collections.abc import Callable
from typing import Any

import slicer
import vtk

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.widgets.events import EventWatcher
from BrainPrepLib.quality.charts import Curves
from BrainPrepLib.scene.mrml.plots import write_chart

_VIEW = "BrainPrep"


class SlicerPlot:
    def __init__(self, on_click: Callable[[float], None]) -> None:
        self.widget = qt.QWidget()
        self.widget.setMinimumHeight(160)
        self.widget.setSizePolicy(qt.QSizePolicy.Ignored, qt.QSizePolicy.Expanding)
        self._layout = qt.QVBoxLayout(self.widget)
        self._layout.setContentsMargins(0, 0, 0, 0)
        self.view: Any = None
        self._on_click = on_click
        self._clicks = EventWatcher(qt.QEvent.MouseButtonPress, self._pressed)

    def draw(self, curves: Curves) -> None:
        scene = slicer.mrmlScene
        node = scene.GetSingletonNode(_VIEW, "vtkMRMLPlotViewNode")
        if node is None:
            node = slicer.vtkMRMLPlotViewNode()
            node.SetLayoutName(_VIEW)
            node.SetSaveWithScene(False)
            # A view with an owner is left alone by the layout manager.
            node.SetAndObserveParentLayoutNodeID(scene.GetSingletonNode(_VIEW, "vtkMRMLScriptedModuleNode").GetID())
            node = scene.AddNode(node)
        if self.view is None:
            self.view = slicer.qMRMLPlotView()
            self.view.setMRMLScene(scene)
            self.view.installEventFilter(self._clicks)
            self._layout.addWidget(self.view)
        node.SetPlotChartNodeID(write_chart(scene, curves).GetID())
        self.view.setMRMLPlotViewNode(node)
        self.view.fitToContent()

    def _pressed(self, event: Any) -> bool:
        axis = self.view.chart().GetAxis(vtk.vtkAxis.BOTTOM)
        left, right = axis.GetPoint1()[0], axis.GetPoint2()[0]
        if right > left and event.button() == qt.Qt.LeftButton:
            share = (event.pos().x() * self.view.devicePixelRatioF() - left) / (right - left)
            self._on_click(axis.GetMinimum() + share * (axis.GetMaximum() - axis.GetMinimum()))
        return False
