"""Plain stand-ins for Slicer's node selector and collapsible section, in what both Qt bindings accept."""

from collections.abc import Callable, Sequence
from typing import Any

import slicer

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.scene import nodes
from BrainPrepLib.scene.nodes import Node


class ComboNodeSelector:
    def __init__(self, scene: Any, classes: Sequence[str], on_change: Callable[[], None]) -> None:
        self._scene, self._classes = scene, classes
        self._ids: list[str | None] = []
        self.widget = qt.QComboBox()
        self.widget.setSizePolicy(qt.QSizePolicy.Ignored, qt.QSizePolicy.Fixed)
        self.widget.activated.connect(lambda *_: on_change())
        events = (slicer.vtkMRMLScene.NodeAddedEvent, slicer.vtkMRMLScene.NodeRemovedEvent)
        self._observers = [scene.AddObserver(event, lambda *_: self.select(self.current())) for event in events]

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
        while self._observers:
            self._scene.RemoveObserver(self._observers.pop())


def collapsible(title: str, *, collapsed: bool) -> tuple[Any, Any]:
    section, body, header = qt.QWidget(), qt.QWidget(), qt.QPushButton()
    header.setCheckable(True)
    header.setStyleSheet("text-align: left; font-weight: bold; padding: 3px; border: 0; background: palette(midlight)")
    layout = qt.QVBoxLayout(section)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(0)
    layout.addWidget(header)
    layout.addWidget(body)

    def follow(*_: object) -> None:
        header.setText(f"{'▾' if header.isChecked() else '▸'} {title}")
        body.setVisible(header.isChecked())

    header.setChecked(not collapsed)
    header.toggled.connect(follow)
    follow()
    return section, body
