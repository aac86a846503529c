"""Going through a worklist."""

import shutil

import numpy as np
import pytest

import brainprep
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.methods.registry import DEVICES
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.worker.slots import Kind
from support import analyse, clinical, held_by_another, record, released, rows, run, save, study
from trivial import TRIVIAL


@pytest.fixture(scope="module")
def processed(tmp_path_factory, trivial_method):
    folder = tmp_path_factory.mktemp("study") / "first"
    study(folder, 3, clinical(3.0))
    assert run("run", folder, "-o", folder / "brainprep", *TRIVIAL) == 0
    return folder.rename(folder.with_name("moved"))


@pytest.fixture
def out(user, processed, tmp_path):
    """The results of a study of three cases, which the user has open in order."""
    shutil.copytree(processed, tmp_path, dirs_exist_ok=True)
    user.tick(user.panel.worklist.worst_first, False)
    user.open(tmp_path).show_case("case0")
    yield tmp_path / "brainprep"
    user.tick(user.panel.worklist.worst_first, True)


def stored(out):
    return [item.review.rating for item in Worklist(out).as_on_disk()]


def export(user, monkeypatch):
    monkeypatch.setattr(user.panel.worklist, "ask_new_file", lambda title, suggestion: suggestion)
    user.panel.worklist.actions["table"].trigger()
    user.wait_for_writes()
    return rows(user.reviewer.worklist.out / "reviews.csv")


@pytest.mark.coarse
def test_a_review_from_start_to_export(user, tmp_path, monkeypatch):
    scans, out = study(tmp_path, 3, clinical(3.0)), tmp_path / "brainprep"
    (tmp_path / "case1b.nii").write_bytes(b"junk")
    user.open(tmp_path)
    assert user.column("Status")[2] == "failed"
    user.click(user.panel.result.views["field"])
    user.set_window(0.1, 0.5)
    brightness = user.pixels().mean()
    count = user.scene.GetNumberOfNodes()

    user.panel.rating.comment.setFocus()
    for key in "=an apex\r..":  # the comment's letters are shortcuts too
        user.press(key)
    user.rate("a")
    assert user.screen.node.GetName() == "case1"  # at once: it was prepared
    assert user.panel.result.views["field"].isChecked()
    assert user.pixels().mean() == pytest.approx(brightness, rel=0.03)
    assert user.scene.GetNumberOfNodes() == count
    user.press("2")
    user.rate("e")
    user.wait()
    assert "truncated" in user.error
    user.rate("a")
    assert "cannot be accepted" in user.error
    user.rate("x")
    user.wait()
    assert user.column("Rating") == ["accept", "needs editing", "reject", ""]
    user.click(user.panel.worklist.filters["unrated"])
    assert user.column("Case") == ["case2"]
    user.rate("a")

    first, second, *_ = export(user, monkeypatch)
    assert [first[name] for name in ("rating", "comment", "lambda", "reviewer")] == [
        "accept",
        "'=an apex",
        "1.0",
        "reader",
    ]
    assert second["reasons"] == "skull or scalp kept"
    exact = brainprep.process(scans[0], lam=1.0, register=False).field.get_fdata()
    np.testing.assert_allclose(read_volume(out / "case0/field.nii.gz").data, exact, rtol=0.01)
    assert run("run", *scans, "-o", out, "--lambda", 3, "--voxel-size", 3) == 0
    assert [record(out / f"case{n}")["lambda"] for n in (0, 2)] == [1.0, 0.1]

    user.start_afresh()
    user.open(out)
    assert (user.reviewer.item.case.name, user.column("Case")[0]) == ("case2", "case1b")


@pytest.mark.trivial
def test_quick_presses_rate_only_what_was_seen_and_undo_takes_it_back(user, out):
    user.rate("a")
    for _ in range(20):  # as a key repeats
        user.press("a")
        user.pause(0.04)
    assert stored(out) == ["accept", "", ""]
    assert "Not rated" in user.said
    user.press("u")
    assert (stored(out), user.reviewer.item.case.name) == (["", "", ""], "case0")


@pytest.mark.trivial
def test_the_wheel_changes_nothing_and_a_change_withdraws_an_accept(user, out):
    user.rate("a")
    user.show_case("case0")
    for control in (user.panel.edit_mask.grow, user.panel.live.slide, user.panel.process.method):
        user.turn_wheel(control)
    user.wait()
    assert stored(out)[0] == "accept"
    assert not user.session.edit_state.can_undo
    assert user.panel.process.method.property("currentText") == "Trivial"
    next(box for option, box in user.panel.settings.options.items() if option.name == "strip").click()
    user.apply()
    assert stored(out)[0] == ""
    assert user.column("Rating")[0] == "withdrawn"
    assert "was withdrawn" in user.said


@pytest.mark.trivial
def test_an_accept_waits_for_its_files_and_the_edit_waits_for_the_disk(user, out):
    shutil.rmtree(out / ".partial", ignore_errors=True)
    (out / ".partial").touch()  # so that no result can be written
    user.panel.edit_mask.grow.setValue(6)
    user.rate("a")
    user.wait()
    assert stored(out)[0] == ""
    assert not record(out / "case0")["edited"]
    assert "case0 is not saved" in user.said and "was not recorded" in user.said
    (out / ".partial").unlink()
    assert user.panel.finish_saving() == []
    assert stored(out)[0] == ""
    assert record(out / "case0")["edited"]


@pytest.mark.trivial
def test_edits_are_saved_and_outlast_reopening_and_reruns(user, out):
    before = record(out / "case0")["brain_ml"]
    user.panel.edit_mask.grow.setValue(-8)
    user.press("n")
    user.start_afresh()
    edited = record(out / "case0")
    assert edited["edited"]
    assert edited["brain_ml"] < 0.95 * before

    assert run("run", out.parent / "case0.nii", "-o", out, "--lambda", 1, *TRIVIAL) == 0
    user.open(out).show_case("case0")
    assert user.panel.edit_mask.grown.property("text") == "-4.0 mm"
    user.press(".")
    user.wait()
    user.panel.process.method.setCurrentIndex(1)
    user.apply()
    user.rate("a")  # with another method on show; the answer is no
    assert "Replace the edited" in user.questions[0]
    user.start_afresh()
    assert (record(out / "case0")["brain_ml"], record(out / "case0")["lambda"]) == (edited["brain_ml"], 0.316)
    assert run("run", out.parent / "case0.nii", "-o", out, "--overwrite", *TRIVIAL) == 0
    assert record(out / "case0")["brain_ml"] == pytest.approx(before, rel=0.002)


@pytest.mark.trivial
def test_a_result_replaced_under_the_readers_eyes_is_not_rated(user, out):
    user.until(lambda: user.panel.rater.has_looked)
    assert run("run", out.parent / "case0.nii", "-o", out, "--lambda", 3, *TRIVIAL) == 0
    user.press("a")
    user.wait()
    assert (stored(out)[0], user.panel.live.box.property("text")) == ("", "3")


@pytest.mark.trivial
def test_the_panel_goes_on_while_another_program_holds_the_folder(user, out):
    user.until(lambda: user.panel.rater.has_looked)
    with held_by_another(out):
        user.panel.rating.ratings["accept"].click()
        user.until(lambda: "The rating of case0 is waiting" in user.said)
        assert user.reviewer.item.case.name == "case1"
    user.wait()
    assert stored(out) == ["accept", "", ""]


@pytest.mark.trivial
def test_replaced_and_removed_scans_are_exported_as_such(user, out, monkeypatch):
    user.rate("a"), user.rate("a")
    save(clinical(4.0), out.parent / "case0.nii")
    (out.parent / "case1.nii").unlink()
    user.open(out.parent)
    found = [(row["status"], row["rating"]) for row in export(user, monkeypatch)]
    assert found[:2] == [("scan changed", ""), ("scan missing", "accept")]


@pytest.mark.trivial
def test_comparing_with_another_method_stores_nothing(user, tmp_path):
    study(tmp_path, 4, clinical(3.0)), save(analyse(clinical(), "trivial").result().volume("mask"), tmp_path / "m.nii")
    (tmp_path / "cases.csv").write_text("File;Reference;Lambda\ncase0.nii;m.nii;0,5\ncase1.nii\ncase2.nii\ncase3.nii\n")
    out = tmp_path / "cases_brainprep"
    user.open(tmp_path / "cases.csv")
    dice = record(out / "case0")["metrics"]["dice"]
    assert 0.96 < dice < 0.999
    assert user.column("λ")[0] == "0.5"
    assert user.output("agreement") is not None
    assert user.panel.compare.in_use.property("text") == "m.nii"
    user.choose(user.panel.compare._companions["reference"], user.output("mask"))
    user.press(".")
    user.wait()
    user.panel.process.method.setCurrentIndex(1)
    user.apply()
    user.press("n"), user.press("n")
    user.wait()
    assert [record(out / f"case{n}")["method"] for n in range(4)] == ["trivial"] * 4
    assert record(out / "case0")["metrics"]["dice"] == dice


@pytest.mark.trivial
def test_nothing_moves_or_scrolls_whatever_is_said(user, out):
    def places():
        user.pause(0.05)
        controls = (user.panel.rating.ratings["accept"], user.panel.live.slide, user.panel.result.view_button)
        assert all(not control.visibleRegion().isEmpty() for control in controls)
        return [control.mapTo(user.window, qt.QPoint(0, 0)).y() for control in controls]

    before = places()
    user.do(user.session.messages.fail, "A long message. " * 40)
    assert places() == before
    assert user.window.property("width") <= 1366 and user.window.property("height") <= 768


@pytest.mark.trivial
def test_each_reader_has_their_own_ratings_and_can_read_blind(user, out):
    user.rate("a")
    user.click(user.panel.worklist.rename)
    for key in "bob\r":
        user.press(key)
    user.show_case("case0")
    assert user.column("Rating")[0] == ""
    assert user.column("Other readers")[0] == "accept"
    assert "reader: accept" in user.said
    user.click(user.panel.worklist.blind)
    assert user.column("Other readers")[0] == ""
    assert "reader: accept" not in user.said
    user.rate("x")
    assert (list(Worklist(out).items[0].review.ratings), stored(out)[0]) == (["reader", "bob"], "disputed")


@pytest.mark.trivial
def test_the_scenes_own_volumes(user, tmp_path):
    volumes = [user.add(clinical(spacing), f"head {spacing}") for spacing in (3.0, 4.0)]
    user.do(user.panel.worklist.open_scene, tmp_path)
    user.wait()
    user.press("."), user.rate("a")
    user.wait()
    assert (user.column("Rating"), record(tmp_path / "head 3.0")["lambda"]) == (["accept", ""], 0.316)
    assert user.screen.node is volumes[1]
    assert volumes[0].GetScene() is user.scene


def test_a_result_of_the_last_release_opens_as_stored_and_can_be_redone(user, tmp_path):
    out = released(tmp_path) / "study/brainprep"
    field = read_volume(out / "series/field.nii.gz").data
    user.open(out).show_case("series")
    np.testing.assert_array_equal(user.voxels("field"), field)
    assert "predates" in user.said
    assert user.panel.worklist.table.isVisible()
    user.answer = True
    user.click(user.panel.status.reprocess)
    user.wait()
    assert "predates" not in user.said
    assert "was withdrawn" in user.said


@pytest.mark.trivial
def test_a_choice_of_the_cpu_reaches_stored_cases_and_previews(user, out, monkeypatch):
    devices, submit = [], user.session.worker.submit

    def noted(slot, task, *rest):
        if slot.kind != Kind.SUMMARY:
            devices.append((slot.kind, task.settings.device))
        submit(slot, task, *rest)

    user.panel.settings.device.setCurrentIndex(DEVICES.index("cpu"))
    monkeypatch.setattr(user.session.worker, "submit", noted)
    user.open(out)
    assert set(devices) == {(Kind.OPEN, "cpu"), (Kind.KNOT, "cpu")}


@pytest.mark.trivial
def test_the_summary_follows_the_review_and_moved_scans_are_located(user, out, monkeypatch):
    user.press(".")
    user.rate("a")
    user.until(lambda: [rows(out / "summary.csv")[0][name] for name in ("rating", "lambda")] == ["accept", "0.316"])
    moved = out.parent / "moved on"
    moved.mkdir()
    for scan in out.parent.glob("*.nii"):
        scan.rename(moved / scan.name)
    user.start_afresh()
    user.open(out)
    assert set(user.column("Status")) == {"scan missing"}
    assert "press Locate" in user.said
    monkeypatch.setattr(user.panel.status, "ask_folder", lambda title: moved)
    user.click(user.panel.status.locate)
    user.wait()
    assert user.reviewer.showing
    assert not user.panel.status.locate.isVisible()
    assert stored(out) == ["accept", "", ""]
    assert user.pixels().mean() > 20
