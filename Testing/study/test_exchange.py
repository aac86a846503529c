"""A study is exported for a colleague, and their ratings are merged back."""

import shutil

import pytest

from BrainPrepLib.study.review.worklist import Worklist
from support import head, rate, released, rows, run, save, study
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
