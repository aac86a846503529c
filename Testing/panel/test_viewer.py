"""What only the viewer has, or can be made to do: two windows, its own mouse gestures, saving and quitting."""

import numpy as np
import pytest
from PySide6 import QtCore
from PySide6.QtTest import QTest

from BrainPrepLib.methods.core.settings import Settings
from clock import ClockedUser
from support import clinical, record, study


@pytest.fixture
def second(workers):
    user = ClockedUser()
    yield user
    user.close()


@pytest.mark.trivial
def test_a_second_window_cannot_erase_an_edit_or_a_rating(user, second, tmp_path):
    study(tmp_path, 1, clinical(3.0))
    second.reviewer.rename("reader")
    for each in (user, second):
        each.open(tmp_path)
    second.until(lambda: second.panel.rater.has_looked)
    second.panel._timer.stop()  # so that it has not yet noticed the edit when its reader accepts
    user.panel.edit_mask.grow.setValue(-8)
    user.wait()
    second.click(second.panel.rating.ratings["accept"])
    second.panel._timer.start()
    second.wait()
    assert record(tmp_path / "brainprep/case0")["edited"]
    assert second.column("Rating") == [""]
    np.testing.assert_array_equal(second.voxels("field"), user.voxels("field"))

    for each, rating in ((user, "accept"), (second, "reject")):
        each.until(lambda each=each: each.panel.rater.has_looked)
        each.click(each.panel.rating.ratings[rating])
    assert "accept" in second.questions[0]
    assert second.column("Rating") == ["accept"]


def test_quitting_asks_until_a_single_scan_is_saved(second, tmp_path, monkeypatch):
    second.do(second.session.configure, Settings("trivial"))
    second.do(second.window.load, study(tmp_path, 1, clinical(3.0)))
    second.apply()
    assert not second.window.close()
    assert "not saved" in second.questions[0]
    monkeypatch.setattr(second.panel.process, "ask_folder", lambda title: tmp_path / "out")
    second.click(second.panel.process.save)
    assert second.window.close()
    assert len(second.questions) == 1
    assert record(tmp_path / "out/case0")["brain_ml"] > 1500


@pytest.mark.trivial
def test_scans_that_were_opened_from_files_can_be_reviewed(user, tmp_path):
    user.do(user.window.load, study(tmp_path, 2, clinical(4.0)))
    user.do(user.panel.worklist.open_scene, tmp_path / "out")
    user.wait()
    assert (user.error, user.column("Status")) == ("", ["ok", "ok"])


def test_a_click_moves_the_other_views_and_keys_step_through_slices(user, tmp_path):
    user.do(user.window.load, study(tmp_path, 1, clinical(3.0)))
    normal = clinical(3.0).voxel_to_world[:3, 2] / 6
    view, start = user.host.views["Red"], user.position
    place = view.rect().center() + QtCore.QPoint(-60, 0)
    QTest.mouseClick(view, QtCore.Qt.MouseButton.LeftButton, pos=place)
    QTest.mouseMove(view, place + QtCore.QPoint(1, 0))
    moved = user.position - start
    assert moved[0] > 10 and abs(moved @ normal) < 0.01  # the screen's left is the patient's right
    assert any(letter.isdigit() for letter in user.window.under_cursor.text())
    QTest.keyClick(view, QtCore.Qt.Key.Key_Up)
    assert abs((user.position - start) @ normal) == pytest.approx(6, abs=0.1)
