"""Anchors and baselines are chosen by their results, and the series that are not for us are left out."""

import numpy as np
import pytest
from hospital import FLAIR_TAGS, T1_TAGS, coronal_slab, neck, write_dicom

import brainprep
import mice
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.formats.tables import write_table
from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.quality.contrast import contrast_in_image
from support import ball, head, rate, record, rows, run, save
from trivial import TRIVIAL, Window, small_head, values_at
from visits import LATER, apart_mm, scanned, series

QUICK = ("--voxel-size", 4)
EDGE = [55, -20, 30]


def summary(folder, *options, source="in"):
    assert run("run", folder / source, "-o", folder / "out", "--visits", *options) == 0
    return {row["case"]: row for row in rows(folder / "out/summary.csv")}


def column(table, name):
    return {case: row[name] for case, row in table.items()}


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """One patient with the real network: a slab comes first, and then a head beside a neck that has finer voxels."""
    folder = tmp_path_factory.mktemp("awkward")
    save(coronal_slab(), folder / "in/p/visit1/pituitary.nii")
    save(coronal_slab().moved(LATER), folder / "in/p/visit2/slab.nii")
    save(neck(), folder / "in/p/visit2/first.nii")
    save(scanned("T2", LATER, spacing=(2.5, 2.5, 3)), folder / "in/p/visit2/second.nii")
    flair = series("FLAIR", later=True)
    save(flair.with_data(flair.data[::-1].copy()), folder / "in/p/visit2/FLAIR.nii")
    return folder / "out", summary(folder, *QUICK)


def test_a_neck_gives_way_to_a_head_and_is_left_out(awkward):
    out, table = awkward
    assert (table["first"]["status"], table["first"]["kind"]) == ("left out", "not a head")
    assert "not_a_head" in record(out / "first")["flag_codes"]
    assert table["FLAIR"]["anchor"] == "second"


def test_a_slab_is_no_baseline_and_is_aligned_with_the_later_head(awkward):
    anchor, slab = (record(awkward[0] / name) for name in ("second", "pituitary"))
    assert (anchor["visit"]["rests_on"], anchor["status"]) == ("", "ok")
    assert slab["visit"]["rests_on"] == "second"
    assert apart_mm(np.array(slab["visit"]["to_base"]), LATER) < 2


def test_a_slab_beside_a_head_is_aligned_and_not_said_to_match_poorly(awkward):
    slab = record(awkward[0] / "slab")
    assert apart_mm(np.array(slab["visit"]["to_base"]), np.eye(4)) < 2
    assert "poor_match" not in slab["flag_codes"]


def test_a_mirrored_series_is_called_so(awkward):
    mirrored = record(awkward[0] / "FLAIR")
    assert (mirrored["flag_codes"][0], mirrored["visit"]["to_base"]) == ("mirrored", None)


def test_the_image_tells_a_contrast_that_no_name_gives(awkward):
    out, table = awkward
    assert table["second"]["kind"] == "T2"
    assert contrast_in_image(record(out / "FLAIR")["measures"]) == "FLAIR"


def test_an_anchor_that_fails_gives_way_and_a_mask_and_a_ct_need_no_result(tmp_path, trivial_method, capsys):
    scan = small_head()
    write_dicom(tmp_path / "in/ct", scan, study="1.1", date="20190101", Modality="CT")
    write_dicom(tmp_path / "in/blank", head(4.0).with_data(head(4.0).data * 0), **T1_TAGS)
    write_dicom(tmp_path / "in/outline", head(3.0).with_data(ball(head(3.0).data.shape, 9)), number=2)
    write_dicom(tmp_path / "in/good", scan, number=3)
    write_dicom(tmp_path / "in/other", small_head(brightness=2), number=4)
    assert run("run", tmp_path / "in", "-o", tmp_path / "out", "--visits", *TRIVIAL) == 1
    table = {row["case"]: row for row in rows(tmp_path / "out/summary.csv")}
    expected = {"ct": "left out", "blank": "failed", "outline": "left out", "good": "ok", "other": "ok"}
    assert column(table, "status") == expected
    assert [record(tmp_path / "out" / name)["visit"]["rests_on"] for name in ("good", "other")] == ["", "good"]
    assert not (tmp_path / "out/ct").exists()
    assert "blank could not be processed, so good is its visit's anchor" in capsys.readouterr().out


def test_a_rated_visit_keeps_its_anchor_when_better_series_come(tmp_path, trivial_method):
    save(small_head(), tmp_path / "in/p/visit1/T2.nii")
    summary(tmp_path, *TRIVIAL)
    rate(tmp_path / "out", "T2")
    save(head(4.0), tmp_path / "in/p/visit1/T1.nii")
    table = summary(tmp_path, *TRIVIAL)
    assert (column(table, "anchor"), table["T2"]["rating"]) == ({"T1": "T2", "T2": "T2"}, "accept")


def test_a_subtraction_follows_its_source_and_keeps_its_values(tmp_path, trivial_method):
    moved = small_head().moved(affine(offset=[4, -3, 2]))
    enhancing = moved.with_data(np.rint(moved.data * ball(moved.data.shape, 6) / 2))
    write_dicom(tmp_path / "in/T1", head(4.0), **T1_TAGS)
    write_dicom(tmp_path / "in/T1_GD", moved, number=2, **T1_TAGS)
    write_dicom(tmp_path / "in/SUB", enhancing, number=3, ImageType=["DERIVED", "PRIMARY", "SUB"], **T1_TAGS)
    table, out = summary(tmp_path, *TRIVIAL), tmp_path / "out"
    assert [table["SUB"][name] for name in ("anchor", "kind", "status")] == ["T1", "subtraction", "ok"]
    to_anchor = np.array(record(out / "SUB")["visit"]["to_base"])
    assert to_anchor.tolist() == record(out / "T1_GD")["visit"]["to_base"]
    assert apart_mm(to_anchor, affine(offset=[-4, 3, -2])) < 1
    mask, brain = (read_volume(out / f"SUB/{name}.nii.gz").data for name in ("mask", "brain"))
    np.testing.assert_array_equal(brain, enhancing.data * mask)
    assert brain.max() > 0
    assert read_volume(out / "T1_GD/field.nii.gz").data.max() == 3


def test_a_correction_regroups_without_losing_an_edit_and_clears_the_guess(tmp_path, trivial_method):
    save(small_head(), tmp_path / "in/alpha/T1.nii")
    save(small_head(brightness=2), tmp_path / "in/alpha/T2.nii")
    save(small_head().moved(LATER), tmp_path / "in/beta/T1.nii")
    out = tmp_path / "out"
    assert "is a guess" in summary(tmp_path, *TRIVIAL)["alpha_T2"]["guesses"]
    assert "is a guess" in brainprep.load(out / "alpha_T2").notes[0]
    window = Window(out, "alpha_T2")
    window.erase(EDGE)
    window.paint_lesion([0, 0, 20])
    assert run("list", out, "-o", tmp_path / "cases.csv") == 0
    corrected = [row | {"patient": "anna"} for row in rows(tmp_path / "cases.csv")]
    for row in (row for row in corrected if row["case"] != "alpha_T1"):
        row |= {"visit": "beta", "order": 2}
    write_table(tmp_path / "cases.csv", list(corrected[0]), corrected)
    table = summary(tmp_path, *TRIVIAL, source="cases.csv")
    assert column(table, "visit") == {"alpha_T1": "alpha", "alpha_T2": "beta", "beta_T1": "beta"}
    assert set(column(table, "guesses").values()) == {""}
    assert [note for name in table for note in record(out / name)["notes"] if "guess" in note] == []
    assert [values_at(out / name / "mask.nii.gz", EDGE) for name in ("alpha_T2", "alpha_T1")] == [[0], [0]]
    assert values_at(out / "alpha_T2/lesion.nii.gz", [0, 0, 20]) == [1]


def test_a_changed_protocol_is_noted(tmp_path, trivial_method):
    write_dicom(tmp_path / "in/a", small_head(), MagneticFieldStrength=1.5, Manufacturer="North", **FLAIR_TAGS)
    later = FLAIR_TAGS | {"EchoTime": 90, "RepetitionTime": 9002, "MagneticFieldStrength": 3, "Manufacturer": "North"}
    write_dicom(tmp_path / "in/b", small_head(), study="1.4", date="20200411", **later)
    assert column(summary(tmp_path, *TRIVIAL), "days") == {"a": "0", "b": "101"}
    assert record(tmp_path / "out/b")["notes"][0] == (
        "The protocol differs from that of a at visit-1: this scan has a field strength of 3 T instead of 1.5 T, "
        "an echo time of 90 ms instead of 120 ms."
    )


def test_a_mouse_session_whose_voxels_are_ten_times_too_large_names_the_scale(tmp_path):
    scan = mice.head()
    save(scan, tmp_path / "in/m/visit1/true_size.nii")
    save(scan.moved(affine(10)), tmp_path / "in/m/visit2/times_ten.nii")
    assert "differ in scale by a factor of ten" in summary(tmp_path, "--method", "mouse")["times_ten"]["flags"]


def test_another_patient_in_a_reused_folder_replaces_nobody(tmp_path, trivial_method):
    write_dicom(tmp_path / "in/inbox", small_head(), PatientName="First")
    summary(tmp_path, *TRIVIAL)
    rate(tmp_path / "out", "inbox")
    before = record(tmp_path / "out/inbox")["sha256"]
    write_dicom(tmp_path / "in/inbox", small_head(brightness=2), study="1.9", PatientID="Q9", PatientName="Second")
    assert run("list", tmp_path / "out", "-o", tmp_path / "cases.csv", "--key", tmp_path / "key.csv") == 0
    assert [row["name"] for row in rows(tmp_path / "key.csv")] == [""]
    for _ in range(2):
        table = summary(tmp_path, *TRIVIAL)
        found = sorted((row["patient"], row["status"], row["rating"]) for row in table.values())
        assert found == [("patient-1", "scan missing", "accept"), ("patient-2", "ok", "")]
    assert record(tmp_path / "out/inbox")["sha256"] == before
