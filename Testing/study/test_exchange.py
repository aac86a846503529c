"""A study is exported for a colleague."""

import shutil

import pytest
from dicom_sources import plain

from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.study.exchange.export import export_study
from BrainPrepLib.study.exchange.merge import merge
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.inputs.digests import voxel_digest
from BrainPrepLib.study.inputs.scan_input import ScanInput
from BrainPrepLib.study.inputs.table_labels import Labels
from BrainPrepLib.study.review.database import FACE_GONE, FACE_LEFT
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.study.run.batch import run_here
from BrainPrepLib.study.run.jobs import jobs_for
from sharing import exported, holders_of, offered, ratings, remark, review_of
from support import head, rate, released, rows, run, save, study
from trivial import TRIVIAL, Window, small_head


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


@pytest.mark.parametrize("scans", [False, True])
def test_an_export_stands_alone(out, tmp_path, capsys, scans):
    assert run("export", out, "-o", tmp_path / "copy", "--accepted", *["--with-scans"] * scans) == 0
    said = capsys.readouterr().out
    assert ("scans show faces" in said, "qa.png shows" in said) == (scans, not scans)
    assert [word for word in ("not anonymised", "readers' names", "date", "paths") if word not in said] == []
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


def test_results_are_exported_as_dicom_but_never_as_if_that_were_anonymous(trivial_method, tmp_path, capsys):
    assert run("run", plain(tmp_path / "in", small_head(), 1), "-o", tmp_path / "out", *TRIVIAL) == 0
    command = ("export", tmp_path / "out", "-o", tmp_path / "pacs", "--dicom")
    assert run(*command, "--anonymise", tmp_path / "key.csv") == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "out"]
    assert run(*command) == 0
    assert "each patient's name" in capsys.readouterr().out
    assert (tmp_path / "pacs/in/segmentation.dcm").exists()


def test_only_the_final_text_of_a_comment_leaves_or_comes_back(tmp_path):
    out = released(tmp_path, "0.6") / "study/brainprep"
    remark(out, "FLAIR", "ours", "Mrs Qu", "Mrs Quill", "cut")
    remark(out, "visit1_T1", "ours", "Quill again", "")
    shutil.copy(out / "reviews.sqlite", out / "reviews.format1.sqlite")
    copy = exported(out, tmp_path / "copy", "--with-scans")
    assert ("Quill", "reviews.sqlite") in holders_of(out, "Quill")
    assert holders_of(copy, "Mrs Qu", "Quill") == []
    remark(copy, "FLAIR", "theirs", "Mr Wren", "agreed")
    merge(out, copy)
    assert review_of(out, "FLAIR").comments == review_of(copy, "FLAIR").comments == {"ours": "cut", "theirs": "agreed"}
    assert holders_of(out, "Mr Wren") == []


def test_scans_from_the_scene_are_exported_and_what_is_done_with_them_comes_back(trivial_method, tmp_path):
    out, copy, held = tmp_path / "out", tmp_path / "copy", {}
    for name, brightness in (("T1", 1), ("FLAIR", 2)):
        volume = small_head(brightness=brightness)
        case = Case(name, None, scene_key=voxel_digest(volume.data), labels=Labels("p", "v"), grid=volume.grid)
        held[case.key] = ScanInput(case, parts={"scan": Scan(volume)})
    worklist = Worklist(out, [each.case for each in held.values()])
    assert [job.error for job in run_here(jobs_for(worklist, Settings("trivial"), overwrite=False, given=held))] == [
        ""
    ] * 2
    rate(out, "T1", "accept", "ours")
    assert "2 of the scans came from Slicer's scene" in export_study(out, tmp_path / "bare", with_scans=True)
    export_study(out, copy, with_scans=True, scene_scans=lambda case: held[case.key].parts["scan"])
    assert [(row["status"], row["rating"]) for row in rows(copy / "summary.csv")] == [("ok", ""), ("ok", "accept")]
    assert not Window(copy, "FLAIR").opened.written
    rate(copy, "FLAIR", "reject", "theirs")
    merge(out, copy)
    assert ratings(out) == {("T1", "ours"): "accept", ("FLAIR", "theirs"): "reject"}
    Window(copy, "T1", "theirs").erase([30, -10, 20])
    merge(out, copy)
    assert offered(out) == [("T1", "mask", ("theirs",), "open")]


def test_a_colleagues_verdict_on_a_defaced_file_comes_back_for_that_file_alone(tmp_path):
    out = released(tmp_path, "0.6") / "study/brainprep"
    theirs = Worklist(exported(out, tmp_path / "copy"))
    item = theirs.by_name["FLAIR"]
    theirs.ledger.judge_defacing(item.case, item.record, "ben", FACE_LEFT, "d" * 64)
    assert "1 verdict on a defaced scan was" in merge(out, theirs.out)
    review = Worklist(out).by_name["FLAIR"].review
    assert [review.verdicts_on_defacing(64 * each) for each in "de"] == [{"ben": FACE_LEFT}, {}]
    assert [review.refusals_of_defacing(each) for each in ("d" * 64, "e" * 64, "")] == [["ben"]] * 3
    item = (ours := Worklist(out)).by_name["FLAIR"]
    review = ours.ledger.judge_defacing(item.case, item.record, "anna", FACE_GONE, "e" * 64)
    assert [review.refusals_of_defacing(each) for each in ("d" * 64, "e" * 64, "")] == [["ben"], [], ["ben"]]
