"""Arranging Slicer's views when the user asks for it, and giving their own layout back afterwards."""

import functools
from typing import Any

import slicer

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.scene import nodes
from BrainPrepLib.scene.views import LIGHT_BOX, ORIENTATIONS, PAIRS, SLICES

_TAG = "brainprep-light-box"
_LIGHT_BOX_LAYOUT = 7341  # any number that Slicer and other extensions do not use
_NARROWEST_VIEW = 200  # pixels
_SLICE = """<item><view class="vtkMRMLSliceNode" singletontag="{}">
<property name="orientation" action="default">{}</property><property name="viewlabel" action="default">{}</property>
<property name="viewcolor" action="default">{}</property></view></item>"""
_COLOURS = {"Red": "#F34A33", "Yellow": "#EDD54C", "Green": "#6EB04B"}  # as in Slicer's own layouts
_SLICES = "".join(_SLICE.format(name, plane, name[0], _COLOURS[name]) for name, plane in ORIENTATIONS.items())
_DESCRIPTION = f"""<layout type="horizontal" split="true"><item splitSize="680"><{_TAG}></{_TAG}></item>
<item splitSize="320"><layout type="vertical">{_SLICES}</layout>
</item></layout>"""


@functools.cache
def _light_box_place() -> tuple[Any, Any]:
    """A view of our own, and its factory, which Python must keep alive. Slicer takes it once, for all reloads."""
    manager, holder, factory = slicer.app.layoutManager(), qt.QWidget(), slicer.qSlicerSingletonViewFactory()
    qt.QVBoxLayout(holder).setContentsMargins(0, 0, 0, 0)
    factory.setTagName(_TAG)
    factory.setWidget(holder)
    manager.registerViewFactory(factory)
    manager.layoutLogic().GetLayoutNode().AddLayoutDescription(_LIGHT_BOX_LAYOUT, _DESCRIPTION)
    return holder, factory


def _light_box_space() -> Any:
    holder = _light_box_place()[0]
    while (earlier := holder.layout().takeAt(0)) is not None:
        earlier.widget().hide()
    space = qt.QFrame()
    space.setStyleSheet("QFrame { background: black }")
    space.setSizePolicy(qt.QSizePolicy.Expanding, qt.QSizePolicy.Expanding)
    holder.layout().addWidget(space)
    return space


class SlicerLayouts:
    def __init__(self) -> None:
        self._manager = slicer.app.layoutManager()  # None without a main window
        self.light_box = qt.QFrame() if self._manager is None else _light_box_space()
        self._asked = SLICES
        self._ours: int | None = None
        """The layout that we put in place of the user's, if we did."""
        self._users = slicer.vtkMRMLLayoutNode.SlicerLayoutFourUpView

    def arrange(self, arrangement: str, insist: bool) -> None:
        if self._manager is None or (arrangement == self._asked and not insist):
            return
        self._asked, current = arrangement, self._manager.property("layout")
        if current not in (self._ours, _LIGHT_BOX_LAYOUT):
            self._users = current
        layouts = {PAIRS: slicer.vtkMRMLLayoutNode.SlicerLayoutThreeOverThreeView, LIGHT_BOX: _LIGHT_BOX_LAYOUT}
        wanted = layouts.get(arrangement, self._users)
        self._ours = None if wanted == self._users else wanted
        if wanted != current:
            self._manager.setLayout(wanted)
            for name in self._manager.sliceViewNames():  # three of Slicer's view headers would widen a laptop's window
                self._manager.sliceWidget(name).setMinimumWidth(_NARROWEST_VIEW)
            self._settle()

    @staticmethod
    def _settle() -> None:
        """A view that a layout has just made sends a queued offset of 0 mm, which linked views would copy."""
        places = {node: node.GetSliceOffset() for node in nodes.of_class(slicer.mrmlScene, "vtkMRMLSliceNode")}
        slicer.app.processEvents(qt.QEventLoop.ExcludeUserInputEvents)
        for node, offset in places.items():
            node.SetSliceOffset(offset)

    def shows_3d(self) -> bool:
        manager = self._manager
        count = 0 if manager is None else manager.property("threeDViewCount")
        return any(manager.threeDWidget(index).isVisible() for index in range(count))

    def give_back(self) -> None:
        """Slicer remembers its layout, and would start next time in one that it does not know."""
        if self._manager is not None and self._manager.property("layout") == _LIGHT_BOX_LAYOUT:
            self.arrange(SLICES, True)
