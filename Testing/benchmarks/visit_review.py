"""How quickly the panel goes through visits, and in how much memory. No peer is imported, or it would count in that."""

import os
import shutil
import tempfile
from pathlib import Path

import psutil
from PySide6 import QtWidgets

from benchmarks.common import as_nifti, seconds
from benchmarks.panel import spread, wait_until
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.viewer.window import Window

CONTRASTS = ("T1W", "T2W", "FLAIR")
STUDIES = {"study1": "clinical", "study2": "follow_up"}


def path_of(bench, study, contrast):
    return bench.data / f"human/{STUDIES[study]}/patient01_{study}_{contrast}.nii.gz"


def write_visits(bench, folder):
    """Four series a visit: the patient's three, and a T1 of 1 mm and 16 bits made from one of them."""
    for number, study in enumerate([*STUDIES] * 3):
        (visit := folder / f"review/p{number // 2}/visit{number % 2}").mkdir(parents=True)
        for contrast in CONTRASTS:
            shutil.copy(path_of(bench, study, contrast), visit / f"{contrast}.nii.gz")
        scan = read_volume(visit / "T1W.nii.gz")
        fine = resample(scan, Grid.centred((256,) * 3, 1, scan.grid.centre))
        as_nifti(fine.with_data(fine.data.astype("i2"))).to_filename(visit / "fine.nii.gz")


def review(folder):
    application = QtWidgets.QApplication.instance() or QtWidgets.QApplication([])
    window = Window()
    window.show()
    application.processEvents()
    panel, steps, memory = window.panel, [], []
    panel.guard(lambda: panel.worklist.open(folder / "review", None, True))()

    def resident_gb():
        return sum(psutil.Process(pid).memory_info().rss for pid in (os.getpid(), panel.session.worker.pid)) / 1e9

    def all_drawn():
        wait_until(lambda: len(panel.session.series_in_views) == 3)
        window.repaint()

    for _ in range(5):
        window.wait()
        all_drawn()
        for _ in range(4):
            steps.append(seconds(lambda: (panel.result.next_series.trigger(), window.repaint())))
            assert panel.reviewer.showing
            window.wait()
        memory.append(resident_gb())
        panel.rating.next.click()
    window.close()
    return [
        ["", "Measured"],
        ["Next series, with seven views redrawn without a GPU, s", spread(steps)],
        ["Memory of window and worker with the next visit prepared, at most, GB", f"{max(memory):.2f}"],
    ]


def tables(bench):
    with tempfile.TemporaryDirectory() as name:
        write_visits(bench, Path(name))
        yield "visit review", review(Path(name))
