"""Makes the pictures in docs/images from the real window. Every scan in them is Colin27, changed in some way."""

import os
import tempfile
from pathlib import Path

os.environ["QT_QPA_PLATFORM"] = "offscreen"

import numpy as np
from PIL import Image
from PySide6 import QtWidgets

import brainprep
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.formats.nifti import write_nifti
from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.scene.outputs import add_scan_node
from BrainPrepLib.viewer.window import Window

application = QtWidgets.QApplication([])
window = Window()
window.show()
panel = window.panel


def shoot(name):
    window.wait()
    path = Path(__file__).parent / "images" / f"{name}.png"
    window.grab().save(str(path))
    Image.open(path).convert("RGB").save(path, optimize=True)


def fold(section):
    section.widget.findChild(QtWidgets.QPushButton).click()


colin = read_volume(brainprep.SAMPLE)
i, j, k = np.ogrid[-1:1:181j, -1:1:217j, -1:1:181j]
biased = colin.with_data((colin.data * np.exp(0.35 * i - 0.3 * j * k - 0.35 * j**2)).astype(np.float32))
node = add_scan_node(window.host.scene, "Colin27 with added bias", Patch.filling(biased))
panel.guard(lambda: panel.controller.select(node))()
panel.process.apply.click()
window.wait()
panel.result.views["before and after"].click()
shoot("panel")
panel.result.views["field"].click()
panel.charts.choice.setCurrentText("Field by λ")
shoot("field")
panel.result.views["edges"].click()
shoot("edges")

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    turn = affine([[0.97, -0.24, 0], [0.24, 0.97, 0], [0, 0, 1]])
    for title, volume in {
        "biased": biased,
        "cut-off": colin.cropped(np.s_[:, :, :120]),
        "turned": colin.moved(turn),
    }.items():
        write_nifti(folder / f"{title}.nii.gz", volume)
    (folder / "damaged.nii.gz").write_bytes(b"")
    brainprep.process(brainprep.SAMPLE, method="kstrip").mask.to_filename(folder / "k-strip.nii.gz")
    (folder / "cases.csv").write_text(
        "file,reference\nbiased.nii.gz,k-strip.nii.gz\ncut-off.nii.gz\ndamaged.nii.gz\nturned.nii.gz\n"
    )
    for scan in ("turned", "cut-off"):
        brainprep.process(folder / f"{scan}.nii.gz", output=folder / "cases_brainprep")
    panel.worklist.name.setText("reviewer")
    panel.result.views["mask"].click()
    fold(panel.process)
    panel.guard(lambda: panel.worklist.open(folder / "cases.csv"))()
    window.wait()
    panel.worklist.comment.setText("the top is missing")
    panel.worklist.comment.textEdited.emit("")
    shoot("review")
    panel.worklist.ratings["reject"].click()
    window.wait()
    panel.worklist.ratings["accept"].click()
    window.wait()
    fold(panel.compare)
    panel.result.views["agreement"].click()
    panel.charts.choice.setCurrentText("Dice by slice")
    shoot("dice")
    window.close()
