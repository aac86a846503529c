"""How quickly the panel answers at 256³, and whether a long review leaks."""

import os
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from PySide6 import QtWidgets
from PySide6.QtTest import QTest

from benchmarks.common import seconds
from BrainPrepLib.imaging.geometry import transform_points
from BrainPrepLib.scene.sync.gestures import PULL
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.viewer.window import Window
from BrainPrepLib.worker.slots import Kind

CASES, LONG_LIST = 30, 10_000


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError
        QTest.qWait(2)


def spread(values, scale=1):
    return f"{np.median(values) * scale:.3g} (slowest {np.max(values) * scale:.3g})"


def slider(window):
    live, moves, drawn = window.panel.live.slide, [], []
    for start in (3, 60, 130):
        live.setSliderDown(True)
        for value in range(start, start + 70, 7):
            moves.append(seconds(lambda value=value: live.setValue(value)))
            drawn.append(moves[-1] + seconds(window.repaint))
        live.setSliderDown(False)
        window.wait()
    return [
        ["Slider: a move to the updated nodes, ms", spread(moves, 1000)],
        ["The same, with three views redrawn without a GPU, ms", spread(drawn, 1000)],
    ]


def gestures(window):
    panel, times = window.panel, []
    panel.guard(lambda: panel.gestures.choose(PULL))()
    for number in range(8):
        mask = panel.session.edit_state.mask
        part, way = mask.part(), np.array([np.cos(number), np.sin(number), 0.5])
        points = transform_points(part.voxel_to_world, np.argwhere(part.data[::2, ::2, ::2]) * 2)
        point = points[(points @ way).argmax()] - 6 * way
        make = panel.guard(lambda point=point: panel.gestures.make([point], panel.screen.node))
        times.append(seconds(lambda make=make: (make(), window.repaint())))
        assert panel.screen.outputs.mask().data.sum() < mask.data.sum()
        window.wait()
    panel.guard(lambda: panel.gestures.choose(""))()
    return [["A pull: from the click to the new outline, s", spread(times)]]


def review(window):
    panel, memory = window.panel, {}
    for number in range(1, CASES + 1):
        wait_until(lambda: not panel.session.worker.has(Kind.OPEN))
        before = panel.reviewer.item
        panel.rating.next.click()
        window.repaint()
        assert panel.reviewer.showing and panel.reviewer.item is not before
        if number in (10, CASES):
            window.wait()
            memory[number] = sum(
                psutil.Process(pid).memory_info().rss for pid in (os.getpid(), panel.session.worker.pid)
            )
    return [
        [
            f"Memory of window and worker after 10 and {CASES} cases, GB",
            f"{memory[10] / 1e9:.2f}, {memory[CASES] / 1e9:.2f}",
        ],
    ]


def long_list(window, folder, record):
    """Every case has a stored result, which is the slow way for a list to be."""
    for number in range(LONG_LIST):
        (folder / f"s{number}").mkdir(parents=True)
        (folder / f"s{number}/scan{number}.nii").touch()
        (folder / f"brainprep/scan{number}").mkdir(parents=True)
        (folder / f"brainprep/scan{number}/qa.png").touch()
        (folder / f"brainprep/scan{number}/result.json").write_text(
            record.replace("case000.mgz", f"s{number}/scan{number}.nii")
        )
    rows = []
    for title, source in (
        ("a folder of scans with their results", folder),
        ("the output folder", folder / "brainprep"),
    ):
        elapsed = seconds(
            lambda source=source: (window.panel.guard(lambda: window.panel.worklist.open(source))(), window.repaint())
        )
        assert (
            sum(item.record is not None for item in Worklist.open(source).items)
            == window.panel.worklist.table.rowCount()
            == LONG_LIST
        )
        window.panel.guard(window.panel.reviewer.close)()
        window.wait()
        rows.append([f"Opening {LONG_LIST:,} cases from {title}, s", f"{elapsed:.2f}"])
    return rows


def tables(bench):
    application = QtWidgets.QApplication.instance() or QtWidgets.QApplication([])
    files = [subject.entry.file for subject in bench.sets["OMEGA"]]
    with tempfile.TemporaryDirectory() as name:
        study = Path(name) / "study"
        study.mkdir()
        for number in range(CASES + 3):
            (study / f"case{number:03d}.mgz").symlink_to(files[number % len(files)])
        window = Window()
        window.show()
        application.processEvents()
        window.panel.guard(lambda: window.panel.worklist.open(study))()
        window.wait()
        rows = [["", "Measured"], *slider(window)]
        yield "pull time", [["", "Measured"], *gestures(window)]
        rows += review(window)
        rows += long_list(window, Path(name) / "long", (study / "brainprep/case000/result.json").read_text())
        window.panel.session.forget_unsaved()
        window.close()
    yield "panel", rows
