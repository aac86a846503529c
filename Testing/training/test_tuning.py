"""Tuning the bundled weights on a review, from end to end."""

import numpy as np
import pytest

import brainprep
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.morphology import offset
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.study.exchange.finetune import learn
from support import clinical, rate, run, save


@pytest.mark.slow
def test_weights_are_offered_only_if_they_are_better(tmp_path, capsys):
    scans = [save(clinical(3.0, 3.0, (3 * n, 0, -2 * n)), tmp_path / f"in/{n}.nii") for n in range(5)]
    out = tmp_path / "out"
    assert run("run", *scans[:4], "-o", out, "--no-register") == 0
    assert run("train", "npp", "--data", out, "-o", tmp_path / "weights") == 1
    assert "mask of the brain, not 0" in capsys.readouterr().err
    for number in range(4):
        rate(out, str(number))
    assert learn(out, Settings(), tmp_path / "weights", steps=3).weights is None

    for path in out.glob("*/mask.nii.gz"):
        save(offset(read_volume(path), 2), path)
    stored = {path: path.read_bytes() for path in out.glob("*/*.nii.gz")}
    assert run("train", "npp", "--data", out, "-o", tmp_path / "weights", "--steps", 70) == 0
    assert "held back" in capsys.readouterr().out
    plain, tuned = (
        brainprep.process(scans[4], weights=weights).mask.get_fdata()
        for weights in (None, tmp_path / "weights/npp.safetensors")
    )
    wanted = offset(read_volume(scans[4]).with_data(plain), 2).data
    assert np.count_nonzero(tuned != wanted) < 0.7 * np.count_nonzero(plain != wanted)
    assert {path: path.read_bytes() for path in stored} == stored
