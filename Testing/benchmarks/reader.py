"""Times what a reader waits for, in whichever release of the viewer is on the path. It prints JSON.

Run it as a script, with a folder that holds the studies `cases` and `visits`.
"""

import json
import sys
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from PySide6 import QtCore, QtWidgets
from PySide6.QtTest import QTest

from BrainPrepLib.quality.pictures import OUTLINE
from BrainPrepLib.viewer.window import Window
from BrainPrepLib.worker.slots import Kind

LOOK_MS = 1000


class Reader:
    def __init__(self):
        self.window, self.times = Window(), defaultdict(list)
        self.window.resize(1366, 768)
        self.window.show()
        self.window.activateWindow()
        self.panel = self.window.panel
        self.session = getattr(self.panel, "session", None) or self.panel.desk  # its name in release 0.6
        self.started = 0.0

    def open(self, folder, visits):
        self.panel.guard(lambda: self.panel.worklist.open(folder, None, visits))()
        self.look()

    def look(self):
        """Until all is prepared, and for a second more."""
        self.window.wait()
        QTest.qWait(LOOK_MS)
        self.window.wait()

    def press(self, key):
        self.panel.worklist.table.setFocus()
        self.started = time.perf_counter()
        QTest.keyClick(self.panel.worklist.table, key)

    def note(self, name, condition):
        """The time from the last action until this holds, and the window has been drawn."""
        while not condition():
            assert time.perf_counter() - self.started < 120, name
            QTest.qWait(2)
        self.window.repaint()
        self.times[name].append(time.perf_counter() - self.started)

    def slider(self):
        slider = self.panel.live.slide
        for start in (3, 60, 130, 30, 90):
            slider.setSliderDown(True)
            for value in range(start, start + 70, 14):
                slider.setValue(value)
                QTest.qWait(30)
            self.started = time.perf_counter()
            slider.setSliderDown(False)
            first = Kind.FIELD if self.session.worker.has(Kind.FIELD) else Kind.RESULT
            self.note("field", lambda first=first: not self.session.worker.has(first))
            self.note("flags", lambda: not self.session.busy)
            self.window.wait()

    def next_cases(self, count):
        for _ in range(count):
            before = self.panel.reviewer.item
            self.press("n")
            self.panel.light_box.draw()
            self.note(
                "case", lambda before=before: self.panel.reviewer.showing and self.panel.reviewer.item is not before
            )
            self.look()

    def next_visits(self, count):
        for _ in range(count):
            self.press("n")
            self.note("visit", lambda: len(self.session.series_in_views) == len(self.session.visit) - 1 > 0)
            self.look()

    def outlines(self):
        tiles = [view for name, view in self.window.host.views.items() if name.startswith("Series")]
        return [(abs(tile.renderer.render().astype(int) - OUTLINE).max(axis=2) < 12) for tile in tiles]

    def stroke(self, out, side):
        """The eraser across the brain's edge, in the open series' tile."""
        self.press("j")
        QTest.qWait(LOOK_MS)
        masks = {path: path.stat().st_mtime_ns for s in self.session.visit if (path := out / s.name / "mask.nii.gz")}
        before, tile = self.outlines(), self.window.host.views["Series1"]
        rows, columns = np.nonzero(before[0])
        edge = QtCore.QPoint(int(columns[(side * columns).argmax()]), int(rows[(side * columns).argmax()]))
        QTest.mousePress(tile, QtCore.Qt.LeftButton, pos=edge)
        self.started = time.perf_counter()
        QTest.mouseRelease(tile, QtCore.Qt.LeftButton, pos=edge - QtCore.QPoint(side * 20, 0))
        near = np.s_[edge.y() - 30 : edge.y() + 30, max(edge.x() - 30, 0) : edge.x() + 30]

        def is_seen():
            pairs = zip(before, self.outlines(), strict=True)
            return all((now[near] & ~then[near]).sum() > 15 for then, now in pairs)

        def is_saved():
            return all(path.exists() and path.stat().st_mtime_ns != stamp for path, stamp in masks.items())

        self.note("seen", is_seen)
        self.note("saved", is_saved)
        self.press("j")
        self.look()


def main(folder):
    application = QtWidgets.QApplication([])
    reader = Reader()
    application.processEvents()
    reader.open(folder / "cases", False)
    reader.slider()
    reader.next_cases(5)
    reader.open(folder / "visits", True)
    reader.next_visits(3)
    for side in (1, -1):
        reader.stroke(folder / "visits/brainprep", side)
    reader.window.close()
    print(json.dumps(reader.times))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
