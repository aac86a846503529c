import numpy as np
import pytest
from PySide6.QtTest import QTest

import brainprep
from BrainPrepLib.imaging.files import read_volume
from BrainPrepLib.scene import display
from BrainPrepLib.study.worklist import Worklist
from support import clean_result, head, record, rows, run, save, study


def opened(user, source):
    user.panel.guard(lambda: user.panel.worklist.open(source))()
    user.window.wait()
    return user


def table(user, column):
    widget = user.panel.worklist.table
    return [widget.item(row, column).text() for row in range(widget.rowCount())]


def test_a_review_from_start_to_export(new_user, tmp_path, monkeypatch):
    scans, out = study(tmp_path), tmp_path / "brainprep"
    (tmp_path / "case1b.nii").write_bytes(b"junk")
    user = opened(new_user(), tmp_path)
    count = user.scene.GetNumberOfNodes()
    assert table(user, 1)[2] == "failed"
    user.click(user.panel.result.views["field"])
    display.set_relative_window(user.controller.parameters.source, (0.1, 0.5))

    QTest.keyClicks(user.panel.worklist.comment, "=an apex")  # its letters are shortcuts too
    user.press("."), user.press("."), user.press("a")  # accepted before the exact result is back
    assert user.controller.parameters.source.GetName() == "case1"  # at once: it was prepared
    assert user.panel.result.views["field"].isChecked()
    assert display.relative_window(user.controller.parameters.source) == pytest.approx((0.1, 0.5))
    assert user.scene.GetNumberOfNodes() == count
    user.press("e")
    user.window.wait()
    assert "truncated" in user.error
    user.press("a")
    assert "cannot be accepted" in user.error
    user.press("x")
    user.window.wait()
    assert table(user, 5) == ["accept", "needs editing", "reject", ""]
    user.panel.worklist.filter.setCurrentText("Unrated")
    assert table(user, 0) == ["case2"]
    user.press("a")
    monkeypatch.setattr(user.panel.worklist, "ask_new_file", lambda title, suggestion: suggestion)
    user.click(user.panel.worklist.export)
    user.window.close()

    first = rows(out / "reviews.csv")[0]
    assert (first["rating"], first["comment"], first["lambda"], first["reviewer"]) == (
        "accept",
        "'=an apex",
        "1.0",
        user.reviewer.name,
    )
    exact = brainprep.process(scans[0], lam=1.0).field.get_fdata()
    np.testing.assert_allclose(read_volume(out / "case0/field.nii.gz").data, exact, rtol=0.01)
    assert run("run", *scans, "-o", out, "--lambda", 3) == 0
    assert [record(out / f"case{n}")["lambda"] for n in (0, 2)] == [1.0, 0.1]

    again = opened(new_user(), out)
    assert again.reviewer.item.case.name == "case2"
    assert table(again, 0)[0] == "case1b"


def test_edits_are_saved_and_outlast_reopening_and_reruns(new_user, tmp_path):
    study(tmp_path, 2)
    out = tmp_path / "brainprep"
    user = opened(new_user(), tmp_path)
    before = record(out / "case0")["brain_ml"]
    user.panel.correct.grow.setValue(-8)
    user.press("n")
    user.window.close()
    edited = record(out / "case0")
    assert (edited["edited"], edited["brain_ml"] < 0.95 * before) == (True, True)

    assert run("run", tmp_path, "-o", out, "--lambda", 1) == 0
    user = opened(new_user(), tmp_path)
    user.panel.worklist.table.selectRow(table(user, 0).index("case0"))
    user.window.wait()
    user.press(".")
    user.window.wait()
    user.panel.process.method.setCurrentIndex(1)
    user.apply()
    user.press("a")  # with another method on show; the answer is no
    assert "Replace the edited" in user.questions[0]
    user.window.close()
    assert (record(out / "case0")["brain_ml"], record(out / "case0")["lambda"]) == (edited["brain_ml"], 0.316)
    assert run("run", tmp_path, "-o", out, "--overwrite") == 0
    assert record(out / "case0")["brain_ml"] == pytest.approx(before, rel=0.002)


def test_an_accepted_lambda_is_written_after_a_kill(user, tmp_path):
    study(tmp_path, 2)
    assert run("run", tmp_path, "-o", tmp_path / "brainprep") == 0
    worklist = Worklist(tmp_path / "brainprep")
    item = worklist.items[1]
    worklist.reviews.save("case1", worklist.claim(item), item.review, {"rating": "accept", "lam": 2.0}, "r")
    opened(user, tmp_path)
    assert record(tmp_path / "brainprep/case1")["lambda"] == 2.0


def test_a_second_window_asks_before_it_replaces_a_rating(new_user, tmp_path):
    study(tmp_path, 1)
    first, second = (opened(new_user(), tmp_path) for _ in range(2))
    first.click(first.panel.worklist.ratings["accept"])
    second.click(second.panel.worklist.ratings["reject"])
    assert "accept" in second.questions[0]
    assert table(second, 5) == ["accept"]


def test_a_table_with_references_and_the_scenes_own_volumes(user, tmp_path):
    study(tmp_path, 1), save(clean_result().volume("mask"), tmp_path / "m.nii")
    (tmp_path / "cases.csv").write_text("File;Reference;Lambda\ncase0.nii;m.nii;0,5\n")
    opened(user, tmp_path / "cases.csv")
    assert (float(table(user, 3)[0]) > 0.96, table(user, 4)) == (True, ["0.5"])
    assert user.output("agreement") is not None

    volumes = [user.add(head(spacing), f"head {spacing}") for spacing in (3.0, 4.0)]
    user.panel.guard(lambda: user.reviewer.open_scene(tmp_path / "scene"))()
    user.window.wait()
    user.press("."), user.press("a")
    user.window.wait()
    assert (table(user, 0), record(tmp_path / "scene/head 3.0")["lambda"]) == (["head 3.0", "head 4.0"], 0.316)
    assert user.controller.parameters.source is volumes[1]
    assert volumes[0].GetScene() is user.scene
