"""A new case's name says whose it is, and a case that has a folder keeps it."""

from datetime import datetime

import pytest

from BrainPrepLib.formats.tags import Tags
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.inputs.input_paths import describe_case
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.study.storage.folders import assign_folders
from BrainPrepLib.study.visits.scene_names import named_by_visit


@pytest.mark.parametrize(
    ("files", "names"),
    [
        ("anna/visit1/FLAIR carl/visit1/T1", "anna_visit1_FLAIR carl_visit1_T1"),
        ("anna/visit1/T1 anna/visit2/T1 carl/visit1/scan", "anna_visit1_T1 anna_visit2_T1 carl_visit1_scan"),
        ("anna/FLAIR carl/T1", "anna_FLAIR carl_T1"),
        ("anna/visit1/anna_T1 carl/visit1/sub-2_T1w", "anna_T1 sub-2_T1w"),
        ("anna/visit1/T1 anna/visit2/FLAIR", "T1 FLAIR"),
        ("north/p17 south/p18", "p17 p18"),
    ],
)
def test_a_name_keeps_its_patient_where_there_are_several(tmp_path, files, names):
    cases = [Case.of(tmp_path / f"{file}.nii") for file in files.split()]
    assert [case.name for case in assign_folders(cases, tmp_path / "out", {})] == names.split()


def test_a_later_patient_is_named_and_an_earlier_case_keeps_its_folder(tmp_path):
    anna, carl = (Case.of(tmp_path / file) for file in ("anna/visit1/FLAIR.nii", "carl/visit1/T1.nii"))
    claims = {"FLAIR": describe_case(anna, tmp_path)}
    assert [case.name for case in assign_folders([carl], tmp_path, claims)] == ["carl_visit1_T1"]
    assert [case.name for case in assign_folders([anna, carl], tmp_path, claims)] == ["FLAIR", "carl_visit1_T1"]


def reviewed(out, *volumes):
    """Each volume is its name in the scene, its series' description, its patient's ID and its year."""
    cases, held = [], {}
    for name, description, patient, year in volumes:
        key, when = f"{description} {patient} {year}", datetime(year, 3, 1)
        cases.append(Case(name, None, scene_key=key, grid=Grid.centred((9, 9, 9), 20.0, (0, 0, 0))))
        held[key] = Tags(patient, study=f"{patient}.{year}", when=when, description=description)
    worklist = Worklist(out, named_by_visit(cases, out, held), visits=True, held=held)
    return {item.case.name: (item.visit.patient, item.visit.label) for item in worklist.items}


def test_dicom_series_of_the_scene_are_named_by_patient_and_visit(tmp_path):
    first = ("3: FLAIR", "FLAIR", "id4471", 2021)
    assert reviewed(tmp_path, ("3: FLAIR_1", "FLAIR", "id4471", 2022), first, ("2: Ax T1", "Ax T1", "id90", 2020)) == {
        "patient-1_visit-A_FLAIR": ("patient-1", "visit-1"),
        "patient-1_visit-B_FLAIR": ("patient-1", "visit-2"),
        "patient-2_visit-A_Ax_T1": ("patient-2", "visit-1"),
    }
    later = [("4: T2", "T2", "id4471", 2021), ("3: FLAIR_2", "FLAIR", "id4471", 2019), ("mine", "PD", "id4471", 2021)]
    assert reviewed(tmp_path, first, *later) == {
        "patient-1_visit-A_FLAIR": ("patient-1", "visit-2"),
        "patient-1_visit-A_T2": ("patient-1", "visit-2"),
        "mine": ("patient-1", "visit-2"),
        "patient-1_visit-C_FLAIR": ("patient-1", "visit-1"),
    }
