"""Arranging Slicer's views when the user asks for it, and giving their own layout back afterwards."""

from typing import Any

import slicer

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.slicer_app import layout_registry
from BrainPrepLib.scene.mrml import nodes
from BrainPrepLib.scene.views.slice_views import LIGHT_BOX, PAIRS, SLICES
from BrainPrepLib.scene.views.view_table import SERIES

_NARROWEST_VIEW = 200  # pixels


def _light_box_space() -> Any:
    holder = layout_registry.register().holder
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
        self._asked, self._crosshair_is_ours = SLICES, False
        self._ours: int | None = None
        """The layout that we put in place of the user's, if we did."""
        self._allow_narrow_views()

    def arrange(self, arrangement: str, insist: bool) -> None:
        if self._manager is None or (arrangement == self._asked and not insist):
            return
        registered = layout_registry.register()
        self._asked, current = arrangement, self._manager.property("layout")
        if current not in (self._ours, *layout_registry.OURS):
            registered.users = current
        layouts = {PAIRS: slicer.vtkMRMLLayoutNode.SlicerLayoutThreeOverThreeView, LIGHT_BOX: layout_registry.LIGHT_BOX}
        layouts |= {f"{SERIES} {count}": number for count, number in layout_registry.SERIES.items()}
        wanted = layouts.get(arrangement, registered.users)
        registered.wanted = wanted in layout_registry.OURS
        self._show_crosshair(arrangement.startswith(SERIES))
        self._ours = None if wanted == registered.users else wanted
        if wanted != current:
            self._manager.setLayout(wanted)
            self._allow_narrow_views()
            self._settle()

    def _show_crosshair(self, shown: bool) -> None:
        """It marks one place in all the series. One that the user had turned on is left alone."""
        crosshair = slicer.mrmlScene.GetFirstNodeByClass("vtkMRMLCrosshairNode")
        if shown and crosshair.GetCrosshairMode() == crosshair.NoCrosshair:
            crosshair.SetCrosshairMode(crosshair.ShowSmallBasic)
            self._crosshair_is_ours = True
        elif not shown and self._crosshair_is_ours:
            crosshair.SetCrosshairMode(crosshair.NoCrosshair)
            self._crosshair_is_ours = False

    def _allow_narrow_views(self) -> None:
        """Three of Slicer's view headers, beside the panel, would widen a laptop's window.

        A view's width must not follow its header's text either, or the picture shifts from one series to the next.
        """
        for name in () if self._manager is None else self._manager.sliceViewNames():
            view = self._manager.sliceWidget(name)
            view.setMinimumWidth(_NARROWEST_VIEW)
            view.setSizePolicy(qt.QSizePolicy.Ignored, qt.QSizePolicy.Expanding)

    @staticmethod
    def _settle() -> None:
        """A view that a layout has just made sends a queued offset of 0 mm, which linked views would copy."""
        places = {node: node.GetSliceOffset() for node in nodes.of_class(slicer.mrmlScene, "vtkMRMLSliceNode")}
        slicer.app.processEvents(qt.QEventLoop.ExcludeUserInputEvents)
        for node, offset in places.items():
            node.SetSliceOffset(offset)

    def view_widgets(self) -> dict[str, Any]:
        manager = self._manager
        if manager is None:
            return {}
        flat = {name: manager.sliceWidget(name).sliceView() for name in manager.sliceViewNames()}
        deep = {f"3D {n}": manager.threeDWidget(n).threeDView() for n in range(manager.property("threeDViewCount"))}
        return {name: view for name, view in (flat | deep).items() if view.isVisible()}

    def shows_3d(self) -> bool:
        return any(name.startswith("3D ") for name in self.view_widgets())
