"""Plain stand-ins for Slicer's node selector and plot view."""

from collections.abc import Callable, Sequence
from typing import Any

import slicer
import vtk

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.widgets.events import EventWatcher
from BrainPrepLib.panel.widgets.section import pixmap_of
from BrainPrepLib.quality.charts import Curves
from BrainPrepLib.scene.mrml import nodes
from BrainPrepLib.scene.mrml.nodes import Node
from BrainPrepLib.scene.views.figures import as_png


class ComboNodeSelector:
    def __init__(self, scene: Any, classes: Sequence[str], on_change: Callable[[], None]) -> None:
        self._scene, self._classes = scene, classes
        self._ids: list[str | None] = []
        self.widget = qt.QComboBox()
        self.widget.setSizePolicy(qt.QSizePolicy.Ignored, qt.QSizePolicy.Fixed)
        self.widget.activated.connect(lambda *_: on_change())

        self._update = qt.QTimer(self.widget)  # once for all the nodes that a case brings
        self._update.setSingleShot(True)
        self._update.timeout.connect(lambda: self.select(self.current()))

        def changed(_scene: Any, _event: str, node: Node) -> None:
            if node.GetClassName() in classes:
                self._update.start(0)

        events = (slicer.vtkMRMLScene.NodeAddedEvent, slicer.vtkMRMLScene.NodeRemovedEvent)
        self._observers = [scene.AddObserver(event, vtk.calldata_type(vtk.VTK_OBJECT)(changed)) for event in events]

    def current(self) -> Node | None:
        index = self.widget.property("currentIndex")
        return self._scene.GetNodeByID(self._ids[index]) if 0 < index < len(self._ids) else None

    def select(self, node: Node | None) -> None:
        found = [n for kind in self._classes for n in nodes.of_class(self._scene, kind)]
        ids = [None, *(each.GetID() for each in found)]
        if ids != self._ids:
            self._ids = ids
            self.widget.clear()
            self.widget.addItems(["None", *(each.GetName() or "" for each in found)])
        self.widget.setCurrentIndex(ids.index(node.GetID()) if node is not None and node in found else 0)

    def close(self) -> None:
        self._update.stop()
        while self._observers:
            self._scene.RemoveObserver(self._observers.pop())


class PicturePlot:
    def __init__(self, on_click: Callable[[float], None]) -> None:
        self.widget = qt.QLabel()
        self._curves: Curves | None = None
        self._on_click = on_click
        self._clicks = EventWatcher(qt.QEvent.MouseButtonPress, self._pressed)
        self.widget.installEventFilter(self._clicks)

    def draw(self, curves: Curves) -> None:
        self._curves = curves
        self.widget.setPixmap(pixmap_of(as_png(curves)))

    def _pressed(self, event: Any) -> bool:
        if self._curves is not None:
            self._on_click(self._curves.x_at(event.position().x()))
        return False
