"""A reader's mask and lesion outlast runs, the panel and Python, and whatever replaces them keeps a copy."""

import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

import brainprep
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.worker.stored import SaveAs
from support import rate, record, rows, run, save
from trivial import TRIVIAL, Window, erase_in_another_program, region, small_head, values_at

pytestmark = pytest.mark.usefixtures("trivial_method")
RIGHT, LEFT, FRONT = (50, -20, 20), (-50, -20, 20), (0, 30, 20)
SERIES = ("T1", "FLAIR", "T2")


@pytest.fixture(scope="module")
def processed(tmp_path_factory, trivial_method):
    folder = tmp_path_factory.mktemp("work") / "first"
    for number, name in enumerate(SERIES):
        save(small_head((number, 0, 0), number + 1), folder / f"in/{name}.nii")
    assert run("run", folder / "in", "-o", folder / "visit", "--visits", *TRIVIAL) == 0
    assert run("run", folder / "in/T1.nii", "-o", folder / "alone", *TRIVIAL) == 0
    return folder.rename(folder.with_name("moved"))


@pytest.fixture
def out(processed, tmp_path):
    """One visit of three series, with T1 as its anchor."""
    return shutil.copytree(processed, tmp_path, dirs_exist_ok=True) / "visit"


@pytest.fixture
def alone(out):
    """The same T1, in no visit."""
    return out.parent / "alone"


def again(out, *more, names=SERIES, status=0):
    assert run("run", *(out.parent / f"in/{name}.nii" for name in names), "-o", out, *TRIVIAL, *more) == status
    return {row["case"]: row for row in rows(out / "summary.csv")}


def in_all(out, file, *points):
    return [values_at(out / name / file, *points) for name in SERIES]


def copies(folder):
    return [path.read_bytes() for path in folder.glob("old-*")]


def lesion_file(out, point):
    return save(region(small_head(), point, 12), out.parent / f"lesion{point[0]}.nii")


def naming_lesion(out, name, path):
    return replace(Worklist(out).by_name[name].case, companions={"lesion": path})


@pytest.mark.parametrize("edited_in", ["the panel", "another program"])
@pytest.mark.parametrize("remade_by", ["a run", "the panel"])
def test_an_edited_mask_stays_put_when_the_anchors_scan_is_replaced(out, edited_in, remade_by):
    if edited_in == "the panel":
        Window(out, "FLAIR").erase(RIGHT)
    else:
        erase_in_another_program(out / "FLAIR/mask.nii.gz", RIGHT)
    edited = read_volume(out / "FLAIR/mask.nii.gz").data
    save(small_head((0, 0, 3.5)), out.parent / "in/T1.nii")
    if remade_by == "a run":
        again(out, "--overwrite", names=["T1"])
    else:
        Window(out, "T1", redo=True), Window(out, "FLAIR")
    np.testing.assert_array_equal(read_volume(out / "FLAIR/mask.nii.gz").data, edited)
    assert record(out / "FLAIR")["visit"]["to_base"][2][3] == pytest.approx(3.5, abs=1)
    assert "has not reached T1" in record(out / "FLAIR")["flags"][0]

    Window(out, "FLAIR", redo=True)
    assert [row["status"] for row in again(out).values()] == ["ok"] * 3
    assert in_all(out, "mask.nii.gz", RIGHT, LEFT) == [[0, 1]] * 3


def test_a_lesion_is_not_carried_to_a_new_anchor_scan_by_the_old_alignment(out):
    Window(out, "FLAIR").paint_lesion(RIGHT)
    again(out)
    save(small_head((0, 15, 0)), out.parent / "in/T1.nii")
    Window(out, "T1")
    assert not (out / "T1/lesion.nii.gz").exists()
    again(out)
    assert values_at(out / "T1/lesion.nii.gz", np.add(RIGHT, (0, 20, 0)), np.add(RIGHT, (0, -5, 0))) == [1, 0]


def test_a_painted_lesion_is_joined_with_one_that_a_table_names_later(out):
    Window(out, "T1").paint_lesion(RIGHT)
    names = {"T1": lesion_file(out, LEFT).name, "FLAIR": lesion_file(out, FRONT).name, "T2": ""}
    table = out.parent / "cases.csv"
    table.write_text("file,lesion\n" + "".join(f"in/{name}.nii,{lesion}\n" for name, lesion in names.items()))
    assert run("run", table, "-o", out, *TRIVIAL) == 0
    assert in_all(out, "lesion.nii.gz", RIGHT, LEFT, FRONT) == [[1, 1, 1]] * 3
    assert record(out / "T1")["lesion_drawn"]


def test_the_panel_says_that_a_named_lesion_is_unused_until_redo_joins_it(alone):
    Window(alone, "T1").paint_lesion(RIGHT)
    case = naming_lesion(alone, "T1", lesion_file(alone, LEFT))
    Window(alone, "T1", case=case).erase(FRONT)
    assert "not made with the lesion mask" in " ".join(Window(alone, "T1", case=case).opened.result.flags)
    assert Window(alone, "T1", case=case, redo=True).opened.result.flags == ()
    assert values_at(alone / "T1/lesion.nii.gz", RIGHT, LEFT) == [1, 1]


def test_a_painted_lesion_is_not_dropped_unasked_when_its_scan_is_replaced(alone):
    Window(alone, "T1").paint_lesion(RIGHT)
    painted = (alone / "T1/lesion.nii.gz").read_bytes()
    save(small_head(brightness=5), alone.parent / "in/T1.nii")
    with pytest.raises(InputError, match="has changed since"):
        Window(alone, "T1")
    Window(alone, "T1", redo=True)
    assert copies(alone / "T1") == [painted]
    assert not (alone / "T1/lesion.nii.gz").exists()


@pytest.mark.parametrize("noticed_by", ["a run", "a run of another series", "the panel"])
def test_an_edit_in_another_program_reaches_the_anchor(out, noticed_by):
    edited = erase_in_another_program(out / "FLAIR/mask.nii.gz", RIGHT)
    if noticed_by == "the panel":
        Window(out, "FLAIR"), Window(out, "T2")
    else:
        again(out, names=SERIES if noticed_by == "a run" else ["T2"])
    assert in_all(out, "mask.nii.gz", RIGHT, LEFT) == [[0, 1]] * 3
    np.testing.assert_array_equal(read_volume(out / "FLAIR/mask.nii.gz").data, edited.data)
    assert [item.status for item in Worklist(out).looked_at()] == ["ok"] * 3


def test_edits_of_several_series_in_another_program_add_up(out):
    for name, point in zip(SERIES, (FRONT, RIGHT, LEFT), strict=True):
        erase_in_another_program(out / name / "mask.nii.gz", point)
    assert [row["status"] for row in again(out).values()] == ["ok"] * 3
    assert in_all(out, "mask.nii.gz", FRONT, RIGHT, LEFT, (0, -40, 20)) == [[0, 0, 0, 1]] * 3


def test_an_edit_in_another_program_leaves_an_accepted_anchor_alone_and_says_so(out):
    rate(out, "T1")
    erase_in_another_program(out / "FLAIR/mask.nii.gz", RIGHT)
    table = again(out)
    assert table["T1"]["rating"] == "accept"
    assert "has not reached T1" in table["FLAIR"]["flags"]
    Window(out, "FLAIR").erase(LEFT)
    assert "has not reached T1" in record(out / "FLAIR")["flags"][0]


@pytest.mark.parametrize("file", ["lesion.nii.gz", "drawn_lesion.nii.gz"])
def test_a_lesion_that_is_extended_in_another_program_reaches_the_visit(out, file):
    again(out, "--lesion", lesion_file(out, RIGHT), names=["FLAIR"])
    Window(out, "T1").paint_lesion(FRONT)
    Window(out, "FLAIR")
    lesion = read_volume(out / "FLAIR" / file)
    save(lesion.with_data(np.maximum(lesion.data, region(lesion, LEFT, 12).data)), out / "FLAIR" / file)
    again(out)
    assert in_all(out, "lesion.nii.gz", RIGHT, LEFT, FRONT) == [[1, 1, 1]] * 3
    assert values_at(out / "FLAIR/drawn_lesion.nii.gz", RIGHT, LEFT, FRONT) == [1, 1, 0]


def test_an_edited_series_that_joins_a_visit_keeps_its_mask_and_says_so(out):
    save(small_head((0, 2, 0)), out.parent / "in/PD.nii")
    again(out, names=["PD"])
    Window(out, "PD").erase(RIGHT)
    table = again(out, "--visits", names=["PD"])
    assert values_at(out / "PD/mask.nii.gz", RIGHT) == [0]
    assert "has not reached T1" in table["PD"]["flags"]


def test_a_visit_grows_around_an_edited_anchor(out):
    grown = out.parent / "grown"
    again(grown, "--visits", names=["T1"])
    Window(grown, "T1").erase(RIGHT)
    assert [row["status"] for row in again(grown, "--visits").values()] == ["ok"] * 3
    assert in_all(grown, "mask.nii.gz", RIGHT, LEFT) == [[0, 1]] * 3
    assert (grown / "T1/aligned.nii.gz").exists()


@pytest.mark.parametrize("replaced_by", ["--overwrite", "Python", "a reset", "another reader"])
def test_whatever_replaces_a_mask_or_a_lesion_keeps_a_copy(alone, replaced_by):
    window = Window(alone, "T1")
    window.erase(LEFT), window.erase(FRONT), window.paint_lesion(RIGHT), window.paint_lesion((40, -50, 20))
    assert copies(alone / "T1") == []  # each stroke only continues the one before
    work = {(alone / "T1" / name).read_bytes() for name in ("mask.nii.gz", "lesion.nii.gz")}
    if replaced_by == "--overwrite":
        again(alone, "--overwrite", names=["T1"])
    elif replaced_by == "Python":
        brainprep.process(alone.parent / "in/T1.nii", output=alone, method="trivial", overwrite=True)
    elif replaced_by == "a reset":
        window.mask = window.lesion = None
        window.save()
    else:
        other = Window(alone, "T1", "another")
        other.erase((0, -60, 20)), other.paint_lesion((0, -20, 40))
    assert set(copies(alone / "T1")) == work


def test_copies_are_numbered_and_never_replace_each_other(alone):
    masks = []
    for point in (LEFT, RIGHT, FRONT, LEFT):
        Window(alone, "T1").erase(point)
        masks.append((alone / "T1/mask.nii.gz").read_bytes())
        again(alone, "--overwrite", names=["T1"])
    kept = {path.name: path.read_bytes() for path in alone.glob("T1/old-*")}
    assert kept == dict(zip(("old-mask.nii.gz", "old-2-mask.nii.gz", "old-3-mask.nii.gz"), masks, strict=False))


def test_an_edited_series_is_copied_once_as_it_follows_the_anchors_strokes(out):
    Window(out, "FLAIR").erase(RIGHT)
    edited, anchor = (out / "FLAIR/mask.nii.gz").read_bytes(), Window(out, "T1")
    for point in (LEFT, FRONT):
        anchor.erase(point)
        Window(out, "FLAIR", context=anchor.context)
    assert values_at(out / "FLAIR/mask.nii.gz", RIGHT, LEFT, FRONT) == [0, 0, 0]
    assert copies(out / "FLAIR") == [edited]


def test_a_lesion_that_cannot_be_saved_is_set_aside(alone):
    window = Window(alone, "T1")
    again(alone, "--lambda", 1, names=["T1"])
    assert "Your lesion is kept" in window.paint_lesion(RIGHT).refusal
    (kept,) = alone.glob("T1/lesion-by-reader-*")
    assert values_at(kept, RIGHT, LEFT) == [1, 0]


def test_a_lesion_that_is_saved_from_the_panel_outlasts_a_run(alone, capsys):
    window = Window(alone, "T1")
    window.paint_lesion(RIGHT)
    saved = SaveAs(window.process(), alone.parent / "saved").run(window.context)
    again(saved.parent, "--lambda", 1, names=["T1"])
    assert "1 kept as reviewed" in capsys.readouterr().out
    assert values_at(saved / "lesion.nii.gz", RIGHT) == [1]


def test_the_panel_saves_over_its_own_result_but_not_over_anothers(alone):
    window, saved = Window(alone, "T1"), alone.parent / "saved"
    for point in (RIGHT, LEFT):
        window.erase(point)
        SaveAs(window.process(), saved).run(window.context)
    assert values_at(saved / "T1/mask.nii.gz", RIGHT, LEFT, FRONT) == [0, 0, 1]
    other = Window(alone, "T1", "another")
    with pytest.raises(InputError, match="holds a reviewer's work"):
        SaveAs(other.process(), saved).run(other.context)


def in_memory(volume):
    return nib.Nifti1Image(volume.data, volume.voxel_to_world)


@pytest.mark.parametrize("role", ["lesion", "reference"])
def test_what_is_given_in_memory_is_part_of_what_a_result_was_made_from(alone, capsys, role):
    given = {role: in_memory(region(small_head(), RIGHT, 12))}
    brainprep.process(alone.parent / "in/T1.nii", output=alone, method="trivial", **given)
    again(alone, names=["T1"])
    assert "1 written" in capsys.readouterr().out
    assert len(copies(alone / "T1")) == (1 if role == "lesion" else 0)


def test_a_visit_in_memory_is_made_again_only_when_its_lesion_changes(tmp_path):
    scans = {name: in_memory(small_head((number, 0, 0), number + 1)) for number, name in enumerate(SERIES[:2])}

    def written(point):
        lesions = {"FLAIR": in_memory(region(small_head(), point, 12))}
        brainprep.process_visit(scans, lesions=lesions, output=tmp_path, method="trivial")
        return [record(tmp_path / name)["file_stamps"] for name in scans]

    assert written(RIGHT) == written(RIGHT)
    written(LEFT)
    assert values_at(tmp_path / "T1/lesion.nii.gz", RIGHT, LEFT) == [0, 1]


def test_a_lesion_from_memory_is_still_known_after_the_panel_has_saved(alone):
    lesion = in_memory(region(small_head(), RIGHT, 12))
    brainprep.process(alone.parent / "in/T1.nii", output=alone, method="trivial", lesion=lesion)
    digest = record(alone / "T1")["sha256"]["lesion"]
    Window(alone, "T1", redo=True).paint_lesion(LEFT)
    assert record(alone / "T1")["sha256"]["lesion"] == digest
    assert record(alone / "T1")["lesion_drawn"]


def test_python_keeps_a_series_in_its_visit_and_refuses_a_reviewed_one(out):
    lesion = in_memory(region(small_head(), RIGHT, 12))
    result = brainprep.process(out.parent / "in/FLAIR.nii", output=out, method="trivial", lesion=lesion)
    assert result.to_anchor[0, 3] == pytest.approx(-1, abs=0.5)
    assert in_all(out, "lesion.nii.gz", RIGHT) == [[1]] * 3
    rate(out, "T2")
    with pytest.raises(brainprep.BrainPrepError, match="overwrite=True"):
        brainprep.process(out.parent / "in/T2.nii", output=out, method="trivial")


@pytest.mark.parametrize("space", ["template", "rigid", "anchor"])
def test_a_result_in_python_does_not_follow_its_folder(out, space):
    scans, template = [out.parent / f"in/{name}.nii" for name in SERIES[:2]], out.parent / "template.nii"
    options = {"output": out, "method": "trivial", "template": save(small_head(), template)}
    results = [brainprep.process_visit(scans, **options)["FLAIR"], brainprep.process(scans[1], **options)]
    image = in_memory(region(small_head(), RIGHT, 20))
    expected = [brainprep.apply(out / "FLAIR", image, **{way: space}) for way in ("to", "from_")]
    aligned = nib.load(out / "FLAIR/aligned.nii.gz").get_fdata()
    save(small_head((0, 15, 0), 7), scans[1])
    brainprep.process_visit(scans, **options)
    for result in results:
        for way, wanted in zip(("to", "from_"), expected, strict=True):
            moved = brainprep.apply(result, image, **{way: space})
            np.testing.assert_array_equal(moved.get_fdata(), wanted.get_fdata())
            np.testing.assert_allclose(moved.affine, wanted.affine, atol=1e-3)
        np.testing.assert_allclose(result.aligned.get_fdata(), aligned, rtol=1e-5)


def test_an_anchor_whose_result_was_deleted_is_made_again_with_its_series(out):
    shutil.rmtree(out / "T1")
    assert [row["status"] for row in again(out, names=["FLAIR"]).values()] == ["ok"] * 3


@pytest.mark.parametrize("afresh", ["deleted", "overwritten"])
def test_a_series_keeps_its_own_edit_when_its_anchor_is_made_afresh(out, afresh):
    erase_in_another_program(out / "FLAIR/mask.nii.gz", RIGHT)
    again(out)
    if afresh == "deleted":
        shutil.rmtree(out / "T1")
    else:
        again(out, "--overwrite", names=["T1"])
    assert "has not reached T1" in again(out)["FLAIR"]["flags"]
    assert in_all(out, "mask.nii.gz", RIGHT) == [[1], [0], [1]]
    Window(out, "FLAIR", redo=True)
    again(out)
    assert in_all(out, "mask.nii.gz", RIGHT, LEFT) == [[0, 1]] * 3


def test_a_lesion_file_that_outlasts_its_scan_is_flagged(alone):
    lesion = lesion_file(alone, RIGHT)
    assert again(alone, "--lesion", lesion, names=["T1"])["T1"]["flags"] == ""
    save(small_head((12, 0, 0)), alone.parent / "in/T1.nii")
    assert "its lesion mask was not" in again(alone, "--lesion", lesion, names=["T1"])["T1"]["flags"]


def test_load_and_apply_say_that_the_scan_was_replaced(out, capsys):
    scan = save(small_head((12, 0, 0)), out.parent / "in/FLAIR.nii")
    assert brainprep.load(out / "T2").flags == []
    assert brainprep.load(out / "FLAIR").flags == ["The scan is no longer the one that this result was made from."]
    with pytest.warns(UserWarning, match="has been replaced"):
        brainprep.apply(out / "FLAIR", scan, to="anchor")
    assert run("apply", out / "FLAIR", scan, "--to", "anchor", "-o", out.parent / "moved.nii") == 0
    assert "has been replaced" in capsys.readouterr().err


def test_a_visit_whose_anchor_was_deleted_gets_another(out, capsys):
    shutil.rmtree(out / "T1")
    (out.parent / "in/T1.nii").unlink()
    assert Worklist(out).looked_at()[1].status == "scan missing"
    table = again(out, names=SERIES[1:])
    assert {name: (row["status"], row["anchor"]) for name, row in table.items()} == {
        "FLAIR": ("ok", "FLAIR"),
        "T2": ("ok", "FLAIR"),
    }
    assert "T1 has neither a scan nor a result" in capsys.readouterr().out


def test_a_later_visit_takes_the_place_of_a_first_that_was_deleted(out):
    out, table = out.parent / "patient", out.parent / "cases.csv"
    table.write_text("file,patient,visit\nin/T1.nii,p,1\nin/T2.nii,p,2\n")
    assert run("run", table, "-o", out, *TRIVIAL) == 0
    shutil.rmtree(out / "T1")
    (out.parent / "in/T1.nii").unlink()
    assert {name: row["status"] for name, row in again(out, names=["T2"]).items()} == {"T2": "ok"}


@pytest.mark.parametrize("later", ['{"format": 2, "cases": {}}', '{"format": 2, "failed": []}'])
def test_a_list_of_failures_of_a_later_format_is_left_untouched(alone, capsys, later):
    (alone / "failures.json").write_text(later)
    again(alone, names=["T1"], status=1)
    assert "format 2; update BrainPrep" in capsys.readouterr().err
    assert (alone / "failures.json").read_text() == later
