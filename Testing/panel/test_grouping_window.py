"""Checking and correcting the grouping in the panel."""

import pytest
from hospital import write_dicom

from support import ball, head, record, rows, save
from trivial import small_head

pytestmark = pytest.mark.trivial
HEADINGS = ("Series", "In the source", "Patient", "Visit", "Order", "Day", "Kind", "Role")


def cells(user, heading):
    table = user.panel.grouping.table
    return [table.item(row, HEADINGS.index(heading)).text() for row in range(table.property("rowCount"))]


def type_into(user, series, heading, text):
    user.panel.grouping.table.item(cells(user, "Series").index(series), HEADINGS.index(heading)).setText(text)


def choose(user, series, heading, text):
    table, place = user.panel.grouping.table, (cells(user, "Series").index(series), HEADINGS.index(heading))
    table.setCurrentCell(*place)
    table.cellWidget(*place).setCurrentText(text)


def open_as_visits(user, folder):
    user.do(user.panel.worklist.open, folder, None, True)
    user.wait()


def test_a_guess_opens_the_table_and_a_correction_keeps_an_edit(user, tmp_path):
    for number, name in enumerate(("alpha/T1", "alpha/T2", "beta/T1"), 1):
        save(small_head(brightness=number), tmp_path / f"{name}.nii")
    open_as_visits(user, tmp_path)
    window, out = user.panel.grouping, tmp_path / "brainprep"
    assert window.dialog.isVisible()
    assert "were taken to be different patients" in window.detail.property("text")
    assert (user.picture(window.table) == (247, 233, 142)).all(axis=2).mean() > 0.05
    user.click(window.later)
    assert not window.dialog.isVisible()
    assert "is a guess" in user.said
    user.do(user.reviewer.go_to, user.reviewer.worklist.by_name["alpha_T1"])
    user.wait()
    before = record(out / "alpha_T1")["brain_ml"]
    user.do(user.session.edit_state.grow, -5.0)
    user.wait()

    user.do(user.panel.workspace.opener.show_grouping)
    type_into(user, "beta_T1", "Order", "soon")
    assert "whole number" in window.detail.property("text")
    type_into(user, "beta_T1", "Patient", "alpha")
    type_into(user, "alpha_T2", "Order", "2")
    choose(user, "alpha_T2", "Kind", "FLAIR")
    assert cells(user, "Order") == ["2", "2", "1"]
    user.click(window.confirm)
    user.wait()
    assert not window.dialog.isVisible()
    visit = user.reviewer.worklist.visits["alpha_T2"]
    assert (visit.patient, visit.earlier.label, visit.entry.details["alpha_T2"].kind) == ("alpha", "beta", "FLAIR")
    user.do(user.reviewer.go_to, user.reviewer.worklist.by_name["alpha_T1"])
    user.wait()
    assert "guess" not in user.said
    assert record(out / "alpha_T1")["visit"]["rests_on"] == "beta_T1"
    assert record(out / "alpha_T1")["brain_ml"] < before - 100


def test_the_source_names_the_patient_and_what_is_left_out_needs_no_rating(user, tmp_path):
    write_dicom(tmp_path / "in/T1", small_head(), PatientName="Doe^Jane")
    write_dicom(tmp_path / "in/bone", small_head(), number=2, Modality="CT", PatientName="Doe^Jane")
    write_dicom(tmp_path / "in/outline", head(4.0).with_data(ball(head(4.0).data.shape, 9)), number=3)
    user.open(tmp_path / "in")
    user.until(lambda: user.reviewer.showing)
    assert not user.panel.grouping.dialog.isVisible()
    assert (user.named, user.column("Status")) == ("T1", ["ok", "left out", "left out"])
    assert user.panel.status.identity.property("text") == "Doe Jane, ID ID4471, 2020-01-01"
    user.rate("a")
    user.wait()
    assert user.panel.worklist.table.horizontalHeaderItem(0).text() == "Visit (1 of 1 rated)"
    user.do(user.panel.workspace.opener.write_key, tmp_path / "key.csv")
    assert rows(tmp_path / "key.csv")[0]["name"] == "Doe Jane"
    user.panel.finish_saving()
    files = (path for path in (tmp_path / "in/brainprep").rglob("*") if path.is_file())
    assert [path.name for path in files if b"Jane" in path.read_bytes()] == []


def load_into_tree(user, name, brightness, **attributes):
    """As Slicer's DICOM module does."""
    tree = user.scene.GetSubjectHierarchyNode()
    patient = tree.CreateSubjectItem(tree.GetSceneItemID(), "patient")
    study, scan = tree.CreateStudyItem(patient, "study"), user.add(small_head(brightness=brightness), name)
    tree.SetItemUID(study, "DICOM", f"1.2.{brightness}")
    for key, value in attributes.items():
        tree.SetItemAttribute(patient if key.startswith("Patient") else study, f"DICOM.{key}", value)
    tree.SetItemParent(tree.GetItemByDataNode(scan) or tree.CreateItem(study, scan), study)


def test_a_follow_up_in_a_later_scene_finds_its_patient_and_a_placeholder_joins_nobody(user, tmp_path):
    load_into_tree(user, "first", 1, PatientID="ID4471", StudyDate="20200101")
    load_into_tree(user, "unnamed", 2, PatientID="anonymous", StudyDate="20200101")
    user.do(user.panel.worklist.open_scene, tmp_path)
    user.wait()
    user.start_afresh()
    load_into_tree(user, "second", 3, PatientID="ID4471", StudyDate="20200131")
    load_into_tree(user, "stranger", 4, PatientID="anonymous", StudyDate="20200202")
    user.do(user.panel.worklist.open_scene, tmp_path)
    user.wait()
    visits = user.reviewer.worklist.visits
    assert (visits["second"].earlier, visits["second"].days) == (visits["first"], 30)
    assert len({visit.patient for visit in visits.values()}) == 3
    assert "looks like a placeholder" in user.panel.grouping.detail.property("text")


def test_change_says_when_the_order_of_its_visits_is_a_guess(user, tmp_path):
    for number, name in enumerate(("day-1", "day-7"), 1):
        save(small_head(brightness=number), tmp_path / f"p/{name}/T1.nii")
    open_as_visits(user, tmp_path)
    user.click(user.panel.grouping.later)
    user.do(user.reviewer.go_to, user.reviewer.worklist.by_name["day-7_T1"])
    user.wait()
    user.click(user.panel.result.views["change"])
    assert user.caption().split("\n")[1:3] == ["day-1 → day-7", "Their order is a guess"]
