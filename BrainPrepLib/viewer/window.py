"""The viewer's window: the panel on the left, slice views on the right."""

import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

from PySide6 import QtCore, QtGui, QtWidgets

from BrainPrepLib import resources
from BrainPrepLib.errors import BrainPrepError
from BrainPrepLib.imaging.dicom import find_series
from BrainPrepLib.imaging.files import RAW_EXTENSIONS, split_extension
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.panel.panel import Panel
from BrainPrepLib.scene.controller import Current
from BrainPrepLib.scene.handover import Handover
from BrainPrepLib.scene.nodes import Node
from BrainPrepLib.scene.outputs import add_scan_node
from BrainPrepLib.scene.views import ORIENTATIONS, TWIN
from BrainPrepLib.study.cases import Case, is_collection, load_scan
from BrainPrepLib.viewer import widgets
from BrainPrepLib.viewer.core import Core
from BrainPrepLib.viewer.slice_view import SliceView


class ViewerHost:
    python = sys.executable
    has_segment_editor = False

    def __init__(self) -> None:
        self.core = Core()
        self.scene = self.core.scene
        self.widget = QtWidgets.QWidget()
        self.widget.setStyleSheet("background: black")
        self._grid = QtWidgets.QGridLayout(self.widget)
        self._grid.setContentsMargins(0, 0, 0, 0)
        self._grid.setSpacing(2)
        self.views = {name + row: SliceView(self.core, name + row) for row in ("", TWIN) for name in ORIENTATIONS}
        self._selectors: list[widgets.ComboNodeSelector] = []
        self._two_rows: bool | None = None
        self.set_layout(False)

    def section(self, title: str, *, collapsed: bool) -> tuple[Any, Any]:
        return widgets.collapsible(title, collapsed=collapsed)

    def node_selector(self, classes: Sequence[str], on_change: Callable[[], None]) -> widgets.ComboNodeSelector:
        self._selectors.append(widgets.ComboNodeSelector(self.scene, classes, on_change))
        return self._selectors[-1]

    def set_layout(self, two_rows: bool) -> None:
        if two_rows == self._two_rows:
            return
        self._two_rows = two_rows
        one_row = [(0, 0, 2, 2), (0, 2, 1, 1), (1, 2, 1, 1)]  # a large axial view beside the other two
        for index, view in enumerate(self.views.values()):
            self._grid.removeWidget(view)
            self._grid.addWidget(view, *((index // 3, index % 3) if two_rows or index > 2 else one_row[index]))
            view.setVisible(two_rows or index < 3)
        for column in range(3):
            self._grid.setColumnStretch(column, 3 if column == 2 and not two_rows else 2)
        self._grid.activate()

    def requirements_met(self) -> bool:
        return True

    def install_requirements(self) -> None:
        """pip has, with the package."""

    def confirm(self, question: str) -> bool:
        buttons = QtWidgets.QMessageBox.StandardButton
        text = f"<p>{escape(question)}</p>"
        return bool(
            QtWidgets.QMessageBox.question(
                self.widget.window(), "BrainPrep", text, buttons.Yes | buttons.No, buttons.No
            )
            == buttons.Yes
        )

    def open_segment_editor(self, segmentation: Node, source: Node) -> None:
        raise BrainPrepError("Segment Editor is part of 3D Slicer; open this study there to paint.")

    def close(self) -> None:
        for selector in self._selectors:
            selector.close()
        for view in self.views.values():
            view.renderer.close()


class Window(QtWidgets.QMainWindow):
    def __init__(self) -> None:
        super().__init__()
        self.setWindowTitle("BrainPrep (for research use only)")
        self.setWindowIcon(QtGui.QIcon(str(resources.ICON)))
        self.host = ViewerHost()
        self.panel = Panel(self.host)
        scroll = QtWidgets.QScrollArea()
        scroll.setWidget(self.panel.widget)
        scroll.setWidgetResizable(True)
        scroll.setMinimumWidth(480)
        splitter = QtWidgets.QSplitter()
        splitter.addWidget(scroll)
        splitter.addWidget(self.host.widget)
        splitter.setStretchFactor(1, 1)
        self.setCentralWidget(splitter)
        menu = self.menuBar().addMenu("&File")
        menu.addAction("&Open scans…", QtGui.QKeySequence.StandardKey.Open, self.panel.guard(self._ask_scans))
        menu.addAction("&Quit", QtGui.QKeySequence.StandardKey.Quit, self.close)
        self.resize(1500, 940)
        self.panel.enter()

    def _ask_scans(self) -> None:
        self.load([Path(name) for name in QtWidgets.QFileDialog.getOpenFileNames(self, "Open scans")[0]])

    def load(self, paths: Sequence[Path]) -> None:
        """Add scans to the scene, and choose the first."""
        controller = self.panel.controller
        for path in reversed(paths):
            case, is_raw = Case.of(path), split_extension(path.name)[1] in RAW_EXTENSIONS
            scan = load_scan(case, controller.parameters.settings)
            node = add_scan_node(self.host.scene, case.name, Patch.filling(scan.volume))
            # A node holds magnitudes alone, so the worker reads richer input from its file.
            from_file = is_raw or scan.phase is not None or bool(scan.flags)
            settings = controller.parameters.settings
            controller.select(node, Current(Handover(case, scan)) if from_file else None)
            controller.parameters.settings = settings

    def wait(self, prefix: str = "", timeout: float = 300) -> None:
        """Keep the window alive until the worker has no such tasks left."""
        deadline, quiet = time.monotonic() + timeout, 0
        while quiet < 3:
            if time.monotonic() > deadline:
                raise BrainPrepError("the worker did not finish in time")
            loop = QtCore.QEventLoop()
            QtCore.QTimer.singleShot(30, loop.quit)
            loop.exec()
            quiet = 0 if self.panel.controller.worker.has(prefix) else quiet + 1

    def closeEvent(self, event: Any) -> None:
        self.panel.cleanup()
        self.host.close()


def _is_study(path: Path) -> bool:
    """A folder that is one DICOM series is a scan."""
    is_series = path.is_dir() and not any(map(Path.is_dir, path.iterdir())) and len(find_series(path)) == 1
    return is_collection(path) and not is_series


def show(inputs: Sequence[Path], settings: Settings, *, output: Path | None, screenshot: Path | None) -> None:
    application = QtWidgets.QApplication.instance() or QtWidgets.QApplication(["brainprep"])
    window = Window()
    panel = window.panel
    window.show()
    application.processEvents()
    panel.controller.parameters.settings = settings
    reviewing = len(inputs) == 1 and (output is not None or _is_study(inputs[0]))
    if reviewing:
        panel.guard(partial(panel.worklist.open, inputs[0], output))()
    else:
        panel.guard(partial(window.load, inputs or ([resources.SAMPLE] if screenshot else [])))()
    if screenshot is None:
        application.exec()
        return
    try:
        if not reviewing and not panel.controller.error:
            panel.guard(panel.controller.apply)()
        window.wait()
        screenshot.parent.mkdir(parents=True, exist_ok=True)
        if not window.grab().save(str(screenshot)):
            raise BrainPrepError(f"{screenshot}: cannot be written; give a .png file in a folder that you may write to")
        if panel.controller.error:
            raise BrainPrepError(panel.controller.error)
    finally:
        window.close()
