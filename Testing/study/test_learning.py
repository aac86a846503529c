"""What a review teaches. The learner here only fits the trivial method's one number; training has its own tests."""

from dataclasses import replace

import numpy as np
import pytest

from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.morphology import offset
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.registry import METHODS
from BrainPrepLib.study.exchange.finetune import learn
from BrainPrepLib.training.recipes import tuning
from support import analyse, rate, run, save, study
from trivial import TRIVIAL, small_head


@pytest.fixture
def out(tmp_path, trivial_method, monkeypatch):
    """Four cases whose masks have a border of 4 mm."""

    def tune(make, examples, settings, folder, steps, progress):
        (_, mask), *_ = examples()
        plain = analyse(small_head(), "trivial").finding.mask.whole()
        best = min(range(-8, 9), key=lambda mm: np.count_nonzero(offset(plain, mm).data != mask.data))
        folder.write_text(str(best))
        return folder

    monkeypatch.setattr(tuning, "tune", tune)
    monkeypatch.setitem(METHODS, "trivial", replace(METHODS["trivial"], tuning=(("trivial:TrivialLogic", 1),)))
    assert run("run", *study(tmp_path, 4, small_head()), "-o", tmp_path / "out", "--border", 4, *TRIVIAL) == 0
    return tmp_path / "out"


def test_a_border_is_not_learnt_and_is_no_error(out):
    for number in range(4):
        rate(out, f"case{number}")
    verdict = learn(out, Settings("trivial"), out.parent / "weights")
    assert list(verdict.errors.values()) == [(0, 0), (0, 0)]
    assert verdict.weights is None


def test_what_readers_change_beyond_a_border_is_learnt(out):
    for path in out.glob("*/mask.nii.gz"):
        save(offset(read_volume(path), 3), path)
    verdict = learn(out, Settings("trivial"), out.parent / "weights")
    assert float(verdict.weights.read_text()) == pytest.approx(3, abs=1)
