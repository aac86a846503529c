"""Run by Slicer to make the pictures in docs/images. Every scan in them is Colin27, changed in some way."""

import sys
import tempfile
import traceback
from pathlib import Path

import numpy as np
import qt
import slicer
from PIL import Image

DOCS = Path(__file__).resolve().parent
TOOLS = DOCS.parent / ".venv" / f"slicer-tools-{sys.version_info.minor}"  # `make test-slicer` installs them
sys.path += [str(DOCS.parent), str(DOCS.parent / "Testing"), str(TOOLS)]

from users import SlicerUser  # noqa: E402

import brainprep  # noqa: E402
import visits  # noqa: E402
from BrainPrepLib.formats.files import read_volume  # noqa: E402
from BrainPrepLib.formats.nifti import write_nifti  # noqa: E402
from BrainPrepLib.imaging.geometry import affine  # noqa: E402


def shoot(user, name, view):
    user.click(user.panel.result.views[view])
    user.wait()
    user.pause(2)
    path = DOCS / "images" / f"{name}.png"
    user.window.grab().save(str(path))
    Image.open(path).convert("RGB").save(path, optimize=True)


def make_study(folder, colin, biased):
    turned = colin.moved(affine([[0.97, -0.24, 0], [0.24, 0.97, 0], [0, 0, 1]]))
    for title, volume in {"biased": biased, "cut-off": colin.cropped(np.s_[:, :, :120]), "turned": turned}.items():
        write_nifti(folder / f"{title}.nii.gz", volume)
    (folder / "damaged.nii.gz").write_bytes(b"")
    brainprep.process(brainprep.SAMPLE, method="kstrip").mask.to_filename(folder / "k-strip.nii.gz")
    rows = "file,reference", "cut-off.nii.gz", "biased.nii.gz,k-strip.nii.gz", "damaged.nii.gz", "turned.nii.gz"
    (folder / "cases.csv").write_text("\n".join(rows))
    return folder / "cases.csv"


def make_visits(folder, colin):
    """Colin27's grey values mapped to other contrasts, in tilted slices. The later FLAIR has a painted lesion."""
    sizes = {"T1": (1, 1, 1), "T2": (1, 1, 4), "FLAIR": (1, 1, 3)}
    for visit, moved in (("visit1", np.eye(4)), ("visit2", visits.LATER)):
        (folder / "Colin" / visit).mkdir(parents=True)
        for name, spacing in sizes.items():
            spot = (visit, name) == ("visit2", "FLAIR")
            scan = visits.scanned(name, moved @ visits.MOTIONS[name], spacing=spacing, anatomy=colin, spot=spot)
            write_nifti(folder / "Colin" / visit / f"{name}.nii.gz", scan)
    return folder


def shoot_visits(user, folder):
    user.window.resize(1366, 840)
    user.start_afresh()
    user.do(user.panel.worklist.open, folder, None, True)
    user.wait()
    user.do(user.reviewer.go_to, user.reviewer.worklist.by_name["visit1_T1"])
    shoot(user, "visit", "series")
    user.do(user.reviewer.go_to, user.reviewer.worklist.by_name["visit2_FLAIR"])
    user.wait()
    shoot(user, "change", "changed lesions")


def shoot_grouping(user, folder, colin):
    small = visits.scanned("T1", np.eye(4), spacing=(3, 3, 3), anatomy=colin)
    for name in ("anna/BL/T1", "anna/BL/T1_sub", "anna/6mo/T1", "bert/day-7/T1", "bert/day-1/T1"):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_nifti(folder / f"{name}.nii.gz", small)
    write_nifti(folder / "anna/BL/outline.nii.gz", small.with_data((small.data > 100).astype("u1")))
    user.start_afresh()
    user.do(user.panel.worklist.open, folder, None, True)
    user.panel.grouping.dialog.resize(1100, 360)
    user.pause(1)
    user.panel.grouping.dialog.grab().save(str(DOCS / "images/grouping.png"))


def shoot_all(folder):
    colin = read_volume(brainprep.SAMPLE)
    i, j, k = np.ogrid[-1:1:181j, -1:1:217j, -1:1:181j]
    biased = colin.with_data((colin.data * np.exp(0.35 * i - 0.3 * j * k - 0.35 * j**2)).astype(np.float32))
    user = SlicerUser()
    user.start_afresh()
    user.host.make_room(user.panel.widget)
    user.add(biased, "Colin27 with added bias")
    user.apply()
    for name, view in (("field", "field"), ("panel", "before and after"), ("edges", "edges")):
        shoot(user, name, view)
    user.start_afresh()
    user.open(make_study(folder, colin, biased))
    user.press("1")
    shoot(user, "review", "mask")
    user.rate("x")
    user.wait()
    user.press("l")
    user.panel.show_page(user.panel.charts)
    shoot(user, "dice", "agreement")
    shoot_visits(user, make_visits(folder / "patients", colin))
    shoot_grouping(user, folder / "export", colin)
    user.close()


def main():
    try:
        with tempfile.TemporaryDirectory() as name:
            shoot_all(Path(name))
    except Exception:
        traceback.print_exc()
        slicer.util.exit(1)
    else:
        slicer.util.exit(0)


qt.QTimer.singleShot(0, main)
