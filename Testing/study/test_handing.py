"""A study is handed to a colleague, their ratings come back, and its masks teach new weights."""

import shutil

import numpy as np
import pytest

import brainprep
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.morphology import offset
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.study.exchange.finetune import learn
from BrainPrepLib.study.review.worklist import Worklist
from support import clinical, head, rate, released, rows, run, save, study
from trivial import TRIVIAL, small_head


@pytest.fixture(scope="module")
def processed(tmp_path_factory, trivial_method):
    folder = tmp_path_factory.mktemp("handing") / "first"
    study(folder / "in", 3, head(4.0))
    template = save(small_head(), folder / "template.nii")
    assert run("run", folder / "in", "-o", folder / "out", "--template", template, *TRIVIAL) == 0
    rate(folder / "out", "case0", reader="ours")
    return folder.rename(folder.with_name("moved"))


@pytest.fixture
def out(processed, tmp_path):
    return shutil.copytree(processed, tmp_path / "site") / "out"


def ratings(out):
    items = Worklist(out).as_on_disk()
    return {(item.case.name, reader): rating.value for item in items for reader, rating in item.review.ratings.items()}


@pytest.mark.parametrize("scans", [False, True])
def test_an_export_stands_alone(out, tmp_path, capsys, scans):
    assert run("export", out, "-o", tmp_path / "copy", "--accepted", *["--with-scans"] * scans) == 0
    assert ("faces" in capsys.readouterr().out) == scans
    shutil.rmtree(out.parent)
    copy = (tmp_path / "copy").rename(tmp_path / "elsewhere")
    assert run("report", copy) == 0
    (row,) = rows(copy / "summary.csv")
    assert row["case"] == "case0"
    assert row["rating"] == "accept"
    assert "missing" not in row["status"]
    assert bool(list(copy.rglob("case0.nii"))) == scans
    (item,) = Worklist(copy).items
    assert item.record.settings(copy).template.exists()
    assert "site" not in (copy / "case0/result.json").read_text()
    assert run("export", copy, "-o", tmp_path) == 1


def test_a_released_study_is_exported_with_its_dicom_and_history(tmp_path):
    out = released(tmp_path) / "study/brainprep"
    before = ratings(out)
    assert run("export", out, "-o", tmp_path / "copy", "--with-scans") == 0
    shutil.rmtree(out.parent)
    assert (ratings(tmp_path / "copy"), {item.scan for item in Worklist(tmp_path / "copy").as_on_disk()}) == (
        before,
        {""},
    )
    assert "never reached" in rows(tmp_path / "copy/summary.csv")[1]["withdrawn"]


def test_ratings_merge_back_once_and_are_never_misattributed(out, tmp_path, capsys):
    copy, worklist = tmp_path / "copy", Worklist(out)
    worklist.remember_place("ours", worklist.items[0])
    assert run("export", out, "-o", copy) == 0
    for name, value, reader in (
        ("case0", "reject", "ours"),
        ("case1", "accept", "theirs"),
        ("case2", "accept", "theirs"),
    ):
        rate(copy, name, value, reader)
    assert run("run", out.parent / "in/case2.nii", "-o", out, "--lambda", 1, *TRIVIAL) == 0
    rate(out, "case2", "reject", "ours")
    for expected in ("2 new ratings", "0 new ratings"):
        assert run("merge", out, copy) == 0
        assert expected in capsys.readouterr().out
        assert ratings(out) == {
            ("case0", "ours"): "accept",
            ("case0", "ours (copy)"): "reject",
            ("case1", "theirs"): "accept",
            ("case2", "ours"): "reject",
        }
    assert "accept by theirs: it was of another result" in rows(out / "summary.csv")[2]["withdrawn"]


@pytest.mark.slow
def test_weights_are_offered_only_if_they_are_better(tmp_path, capsys):
    scans = [save(clinical(3.0, 3.0, (3 * n, 0, -2 * n)), tmp_path / f"in/{n}.nii") for n in range(5)]
    out = tmp_path / "out"
    assert run("run", *scans[:4], "-o", out, "--no-register") == 0
    assert run("train", "npp", "--data", out, "-o", tmp_path / "weights") == 1
    assert "mask, not 0" in capsys.readouterr().err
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
