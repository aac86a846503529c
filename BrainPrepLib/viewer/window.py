"""The viewer's window: the panel on the left, slice views on the right."""

import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from PySide6 import QtCore, QtGui, QtWidgets

from BrainPrepLib import resources
from BrainPrepLib.errors import BrainPrepError
from BrainPrepLib.formats.dicom_series import find_series
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.panel.panel import Panel
from BrainPrepLib.study.inputs.cases import Case, find_cases, is_collection, load_scan
from BrainPrepLib.viewer.host import ViewerHost
from BrainPrepLib.worker.slots import Kind
from BrainPrepLib.workspace.scan.source import FileSource


class Window(QtWidgets.QMainWindow):
    def __init__(self) -> None:
        super().__init__()
        self.setWindowTitle("BrainPrep (for research use only)")
        self.setWindowIcon(QtGui.QIcon(str(resources.ICON)))
        self.host = ViewerHost()
        self.panel = Panel(self.host)
        self.panel.widget.setMinimumWidth(450)
        splitter = QtWidgets.QSplitter()
        splitter.addWidget(self.panel.widget)
        splitter.addWidget(self.host.widget)
        splitter.setStretchFactor(1, 1)
        self.setCentralWidget(splitter)
        menu = self.menuBar().addMenu("&File")
        menu.addAction("&Open scans…", QtGui.QKeySequence.StandardKey.Open, self.panel.guard(self._ask_scans))
        menu.addAction("&Save…", QtGui.QKeySequence.StandardKey.Save, self.panel.guard(self.panel.process.ask_and_save))
        menu.addAction("&Quit", QtGui.QKeySequence.StandardKey.Quit, self.close)
        self.under_cursor = QtWidgets.QLabel()
        self.under_cursor.setTextFormat(QtCore.Qt.TextFormat.PlainText)
        self.under_cursor.setSizePolicy(QtWidgets.QSizePolicy.Policy.Ignored, QtWidgets.QSizePolicy.Policy.Fixed)
        self.statusBar().addWidget(self.under_cursor, 1)
        self.host.crosshair.on_hover = self.under_cursor.setText
        self.resize(
            QtCore.QSize(1500, 940).boundedTo(self.screen().availableSize().expandedTo(QtCore.QSize(1366, 700)))
        )
        self.panel.enter()

    def _ask_scans(self) -> None:
        self.load([Path(name) for name in QtWidgets.QFileDialog.getOpenFileNames(self, "Open scans")[0]])

    def load(self, paths: Sequence[Path]) -> None:
        """Add scans to the scene, and choose the first."""
        screen, settings = self.panel.screen, self.panel.session.settings
        for path in reversed(paths):
            case = find_cases([path])[0] if is_collection(path) else Case.of(path)
            screen.choose(screen.add_file(FileSource(case, load_scan(case, settings))), settings)
            screen.draw()

    def wait(self, *kinds: Kind, timeout: float = 300) -> None:
        """Keep the window alive until the worker has no such tasks left."""
        deadline, quiet = time.monotonic() + timeout, 0
        while quiet < 3:
            if time.monotonic() > deadline:
                raise BrainPrepError("the worker did not finish in time")
            loop = QtCore.QEventLoop()
            QtCore.QTimer.singleShot(30, loop.quit)
            loop.exec()
            quiet = 0 if self.panel.session.worker.has(*kinds) or self.panel.reviewer.writes.has() else quiet + 1

    def closeEvent(self, event: Any) -> None:
        self.panel.finish_saving()
        names = sorted(source.name for source in self.panel.session.unsaved)
        if names and not self.host.confirm(f"The result for {', '.join(names)} is not saved. Quit and lose it?"):
            event.ignore()
            return
        self.panel.cleanup()
        self.host.close()


def _is_study(path: Path) -> bool:
    """Whether the path is a collection of scans. A folder that is one DICOM series is not."""
    is_flat = path.is_dir() and not any(map(Path.is_dir, path.iterdir()))
    return is_collection(path) and not (is_flat and len(find_series([path])) == 1)


def show(
    inputs: Sequence[Path],
    settings: Settings,
    *,
    output: Path | None,
    screenshot: Path | None,
    visits: bool | None = None,
) -> None:
    application = QtWidgets.QApplication.instance() or QtWidgets.QApplication(["brainprep"])
    QtCore.QCoreApplication.setOrganizationName("BrainPrep")  # under which its settings are kept
    window = Window()
    panel = window.panel
    window.show()
    application.processEvents()
    panel.guard(partial(panel.session.configure, settings))()
    reviewing = len(inputs) == 1 and (output is not None or visits or _is_study(inputs[0]))
    if reviewing:
        panel.guard(partial(panel.worklist.open, inputs[0], output, visits))()
    else:
        panel.guard(partial(window.load, inputs or ([resources.SAMPLE] if screenshot else [])))()
    if screenshot is None:
        application.exec()
        return
    try:
        if not reviewing and not panel.session.messages.error:
            panel.guard(panel.screen.apply)()
        window.wait()
        screenshot.parent.mkdir(parents=True, exist_ok=True)
        if not window.grab().save(str(screenshot)):
            raise BrainPrepError(f"{screenshot}: cannot be written; give a .png file in a folder that you may write to")
        if panel.session.messages.error:
            raise BrainPrepError(panel.session.messages.error)
    finally:
        panel.session.forget_unsaved()
        window.close()
