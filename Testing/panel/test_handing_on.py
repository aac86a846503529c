"""Handing a study on from the panel, and taking a colleague's work back."""

import shutil
from unittest import mock

import numpy as np
import pytest
from faces import spilled
from users import IN_SLICER

from BrainPrepLib.device_check.report import Report
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.quality import overlap
from BrainPrepLib.study.exchange.merge import merge
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.worker.client import Worker
from sharing import exported, holders_of, offered, ratings, remark
from support import head, rate, rows, run, save
from trivial import TRIVIAL, ThreadWorker, Window, region, small_head, values_at

MINE, THEIRS = [-35, -10, 30], [35, -10, 30]


@pytest.fixture(autouse=True)
def threads_for_background_tasks():
    with mock.patch.object(Worker, "another", Worker.another if IN_SLICER else ThreadWorker.another):
        yield


@pytest.fixture(scope="module")
def processed(tmp_path_factory, trivial_method):
    top = tmp_path_factory.mktemp("handing")
    assert run("run", save(small_head(), top / "anna.nii"), "-o", top / "out", *TRIVIAL) == 0
    return top


@pytest.fixture
def out(processed, tmp_path):
    return shutil.copytree(processed, tmp_path / "ours") / "out"


def answer(monkeypatch, section, **paths):
    for question, path in paths.items():
        monkeypatch.setattr(section, f"ask_{question}", lambda *_, path=path: path)


def finish(user, control):
    user.click(control)
    user.until(lambda: user.panel.workspace.background_tasks.progress is None)


@pytest.mark.trivial
def test_only_ticked_texts_go_into_an_anonymised_copy_and_a_merge_asks_for_its_key(user, out, tmp_path, monkeypatch):
    remark(out, "anna", "ben", "Mrs Quill moved")
    remark(out, "anna", "carla", "too tight")
    page, window = user.open(out).panel.worklist, user.panel.worklist.anonymise
    copy, key = tmp_path / "copy", tmp_path / "key.csv"
    answer(monkeypatch, window, folder=copy, new_file=key)
    user.click(page.actions["anonymised"])
    user.click(window.accepted)
    assert "no accepted cases" in window.heading.property("text")
    user.click(window.accepted)
    lines = [window.texts.item(n) for n in range(window.texts.property("count"))]
    assert [line.text().split("”")[0] for line in lines] == ["“ben", "“carla", "“Mrs Quill moved", "“too tight"]
    lines[3].setCheckState(qt.Qt.Checked)
    assert not window.export.isEnabled()
    user.click(window.new_key)
    finish(user, window.export)
    assert {text for text, _ in holders_of(copy, "anna", "carla", "Quill", "too tight")} == {"too tight"}, user.said
    rate(copy, rows(key)[0]["anonymous case"], "reject", "theirs")
    answer(monkeypatch, page, folder=copy, file=key)
    finish(user, page.actions["merge"])
    assert ratings(out) == {("anna", "theirs"): "reject"}, user.said


@pytest.mark.trivial
def test_a_volume_of_the_scene_goes_into_a_copy(user, tmp_path, monkeypatch):
    user.add(small_head())
    user.do(user.panel.worklist.open_scene, tmp_path / "out")
    user.wait()
    answer(monkeypatch, user.panel.worklist, folder=tmp_path / "copy")
    user.answer = True
    finish(user, user.panel.worklist.actions["study"])
    (item,) = Worklist(tmp_path / "copy").items
    np.testing.assert_array_equal(read_volume(item.case.path).data, small_head().data)
    answer(monkeypatch, user.panel.worklist, folder=tmp_path / "pacs")
    finish(user, user.panel.worklist.actions["dicom"])
    assert "it came from a scene" in user.said
    assert IN_SLICER or not user.panel.worklist.actions["database"].isVisible()


@pytest.mark.trivial
def test_offers_are_compared_taken_and_left_and_the_readers_own_edit_is_kept(user, out, tmp_path):
    theirs = Window(exported(out, tmp_path / "copy", "--with-scans"), "anna", "ben")
    theirs.erase(THEIRS)
    theirs.paint_lesion([0, 20, 20])
    merge(out, tmp_path / "copy")
    row, edit_state = user.open(out).panel.offers, user.session.edit_state
    assert "lesion by ben" in row.label.property("text")
    user.click(row.compare)
    user.wait()
    assert set(np.unique(user.voxels("agreement"))) == {0, overlap.MISSED}
    user.click(row.leave)
    user.wait()
    assert (user.output("agreement"), user.screen.views.current) == (None, "mask")

    user.do(edit_state.paint, edit_state.mask.painted(Patch.of(region(small_head(), MINE, 20)), False))
    user.click(row.take)
    user.wait()
    assert values_at(out / "anna/mask.nii.gz", MINE, THEIRS) == [1, 0]
    assert values_at(out / "anna/old-mask.nii.gz", MINE, THEIRS) == [0, 1]
    assert not row.widget.isVisible()
    user.click(user.panel.status.undo)
    user.wait()
    assert values_at(out / "anna/mask.nii.gz", MINE, THEIRS) == [0, 1]
    assert [verdict for *_, verdict in offered(out)] == ["left", "open"]

    user.click(user.panel.worklist.reopen_offers)
    user.click(row.take)
    user.wait()
    assert values_at(out / "anna/lesion.nii.gz", [0, 20, 20]) == [1]
    assert values_at(out / "anna/mask.nii.gz", MINE) == [0]


@pytest.mark.coarse
def test_a_sign_off_belongs_to_the_defaced_file_and_the_export_reports_it(user, tmp_path, capsys):
    def export(name):
        exported(out, tmp_path / name, "--anonymise", tmp_path / "key.csv", "--with-scans")
        return capsys.readouterr().out

    user.do(user.session.configure, user.session.settings.with_options(deface=True))
    user.open(save(head(3.0), tmp_path / "in/anna.nii").parent)
    out, section = user.reviewer.worklist.out, user.panel.sign_off
    pictures = sorted(out.rglob("*.png"))
    user.click(section.look)
    user.click(section.left)
    before, after = np.array_split(user.picture(section.picture), 2)
    assert (before != after[: len(before)]).any() and sorted(out.rglob("*.png")) == pictures
    assert "a reader has seen a face" in export("refused")
    user.click(section.gone)
    assert section.state.property("text") == "Defaced scan: reader signed it off."
    edit_state = user.session.edit_state
    user.do(edit_state.paint, spilled(edit_state.mask, user.result.to_template))
    user.wait()
    assert "nobody has looked" in section.state.property("text")
    assert "its defacing is flagged" in export("flagged")
    user.click(section.gone)
    user.click(section.close)
    assert "A reader has signed off each" in export("signed")
    item = user.reviewer.item
    item.review = user.reviewer.worklist.ledger.judge_defacing(item.case, item.record, "ben", "face left", "d" * 64)
    assert section.workspace.sign_off.earlier_refusals == []
    del item.review.defacing["reader"]
    section.refresh()
    assert section.state.property("text").startswith("Held back: ben saw a face in an earlier defaced scan.")


@pytest.mark.skipif(IN_SLICER, reason="a worker there would run the whole check")
def test_the_check_of_the_machine_is_shown_ready_to_copy(user):
    report, window = Report({"Torch": "2.2"}, None, ()), user.panel.settings.check_window
    with mock.patch("BrainPrepLib.device_check.run.check", return_value=report):
        user.click(user.panel.settings.check)
        user.until(window.copy.isVisible)
    user.click(window.copy)
    assert qt.QApplication.clipboard().text() == window.report.toPlainText() == report.text()
    user.click(window.close)
