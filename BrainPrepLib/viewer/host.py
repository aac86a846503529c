"""The host that the viewer is: slicer-core's scene, and slice views of our own."""

import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from PySide6 import QtWidgets

from BrainPrepLib.errors import BrainPrepError
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.panel.host import ask
from BrainPrepLib.scene.mrml.nodes import Node
from BrainPrepLib.scene.mrml.outputs import Outputs, add_scan_node
from BrainPrepLib.scene.views.slice_views import LIGHT_BOX, PAIRS, SLICES
from BrainPrepLib.scene.views.slices import ORIENTATIONS, SECOND_ROW, SERIES_VIEWS
from BrainPrepLib.viewer import widgets
from BrainPrepLib.viewer.core import Core
from BrainPrepLib.viewer.crosshair import Crosshair
from BrainPrepLib.viewer.slice_view import GESTURES, SliceView

# For each arrangement: each view's row, column and spans; then the stretch of the three columns and of the three rows.
_GRIDS: dict[str, tuple[dict[str, tuple[int, ...]], tuple[int, ...], tuple[int, ...]]] = {
    SLICES: ({"Red": (0, 0, 2, 1), "Yellow": (0, 1), "Green": (1, 1)}, (4, 3, 0), (1, 1, 0)),
    PAIRS: (
        {
            name + suffix: (row, column)
            for row, suffix in enumerate(("", SECOND_ROW))
            for column, name in enumerate(ORIENTATIONS)
        },
        (1, 1, 1),
        (1, 1, 0),
    ),
    LIGHT_BOX: ({LIGHT_BOX: (0, 0, 3, 1), "Red": (0, 1), "Yellow": (1, 1), "Green": (2, 1)}, (7, 3, 0), (1, 1, 1)),
}


def _series_grid(count: int) -> tuple[dict[str, tuple[int, ...]], tuple[int, ...], tuple[int, ...]]:
    """Six columns, so that two or three views fill a row."""
    across = count if count <= 3 else -(-count // 2)
    places = {
        name: (n // across, n % across * 6 // across, 1, 6 // across) for n, name in enumerate(SERIES_VIEWS[:count])
    }
    places |= {name: (2, 2 * n, 1, 2) for n, name in enumerate(ORIENTATIONS)}
    return dict(places), (1,) * 6, (2, 0, 1) if count <= 3 else (4, 4, 3)


class ViewerHost:
    python = sys.executable
    has_segment_editor = False
    gestures: Mapping[str, str] = GESTURES

    def __init__(self) -> None:
        self.core = Core()
        self.scene = self.core.scene
        self.widget = QtWidgets.QWidget()
        self.widget.setStyleSheet("background: black")
        self._grid = QtWidgets.QGridLayout(self.widget)
        self._grid.setContentsMargins(0, 0, 0, 0)
        self._grid.setSpacing(2)
        self.crosshair = Crosshair(self.scene)
        names = (name + row for row in ("", SECOND_ROW) for name in ORIENTATIONS)
        self.views = {name: SliceView(self.core, name, self.crosshair, self.enlarge) for name in names}
        self.light_box = QtWidgets.QWidget()
        self._selectors: list[widgets.ComboNodeSelector] = []
        self._arrangement, self._enlarged = ("", ""), ""
        self.arrange(SLICES, True, "Red")

    def node_selector(self, classes: Sequence[str], on_change: Callable[[], None]) -> widgets.ComboNodeSelector:
        self._selectors.append(widgets.ComboNodeSelector(self.scene, classes, on_change))
        return self._selectors[-1]

    def plot(self, on_click: Callable[[float], None]) -> widgets.PicturePlot:
        return widgets.PicturePlot(on_click)

    def arrange(self, arrangement: str, insist: bool, first: str) -> None:
        if (arrangement, first) == self._arrangement:
            return
        self._arrangement, self._enlarged = (arrangement, first), "" if insist else self._enlarged
        self._lay_out()

    def enlarge(self, name: str) -> None:
        """Let one view fill the space of all, or go back."""
        self._enlarged = "" if self._enlarged else name
        self._lay_out()

    def _lay_out(self) -> None:
        arrangement, first = self._arrangement
        places, columns, rows = _GRIDS.get(arrangement) or _series_grid(int(arrangement.split()[1]))
        self.views |= {
            name: SliceView(self.core, name, self.crosshair, self.enlarge)
            for name in places.keys() - {*self.views, LIGHT_BOX}
        }
        if arrangement == SLICES:
            places = places | {"Red": places[first], first: places["Red"]}
        if self._enlarged not in places:
            self._enlarged = ""
        else:
            places, columns, rows = {self._enlarged: (0, 0)}, (1, 0, 0), (1, 0, 0)
        for name, widget in {**self.views, LIGHT_BOX: self.light_box}.items():
            self._grid.removeWidget(widget)
            if name in places:
                self._grid.addWidget(widget, *places[name])
            widget.setParent(self.widget) if widget.parent() is None else None
            widget.setVisible(name in places)
        for index, (across, down) in enumerate(zip((*columns, 0, 0, 0), (*rows, 0, 0, 0), strict=False)):
            self._grid.setColumnStretch(index, across)
            self._grid.setRowStretch(index, down)
        self._grid.activate()

    def view_widgets(self) -> dict[str, QtWidgets.QWidget]:
        return {name: view for name, view in self.views.items() if view.isVisible()}

    def forget_position(self) -> None:
        self.crosshair.on_hover("")
        for view in self.views.values():
            view.ruler = None
            view.update()

    def make_room(self, panel: QtWidgets.QWidget) -> None:
        """Nothing to do: the panel has its side of the window to itself."""

    def shows_3d(self) -> bool:
        return False

    def load_volume(self, path: Path, name: str) -> Node:
        return add_scan_node(self.scene, name, Patch.filling(read_volume(path)))

    def has_dicom_database(self) -> bool:
        return False

    def add_to_dicom_database(self, folder: Path, count: int) -> None:
        raise BrainPrepError("The DICOM database is part of 3D Slicer; open this study there, or export it as DICOM.")

    def requirements_met(self) -> bool:
        return True

    def install_requirements(self) -> None:
        """Nothing to do: pip installed them with the package."""

    def confirm(self, question: str) -> bool:
        return ask(question, self.widget.window())

    def offer_to_segment_editor(self, outputs: Callable[[], Outputs | None]) -> None:
        """There is none."""

    def open_segment_editor(self, segmentation: Node, source: Node) -> None:
        raise BrainPrepError("Segment Editor is part of 3D Slicer; open this study there to paint.")

    def close(self) -> None:
        for selector in self._selectors:
            selector.close()
        for view in self.views.values():
            view.renderer.close()
