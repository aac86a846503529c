import subprocess
import sys

import numpy as np
from PIL import Image

from BrainPrepLib.quality.pictures import OUTLINE
from support import ROOT, study


def view(*arguments):
    command = [sys.executable, "-m", "brainprep", "view", *arguments]
    return subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8", timeout=200)


def test_a_screenshot_shows_the_mask(tmp_path):
    assert view(*study(tmp_path, 1), "--screenshot", tmp_path / "window.png").returncode == 0
    pixels = np.asarray(Image.open(tmp_path / "window.png").convert("RGB")).astype(int)
    assert (abs(pixels - OUTLINE).max(axis=2) < 12).sum() > 1000


def test_a_scan_that_cannot_be_read_fails_the_command(tmp_path):
    done = view(tmp_path / "absent.nii", "--screenshot", tmp_path / "window.png")
    assert done.returncode == 1
    assert "absent.nii: no such file" in done.stderr
