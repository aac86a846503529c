"""Patients, visits, their order and the kinds of series are found rightly, or the guess is named."""

import json
import shutil
import zipfile

import numpy as np
import pytest
from hospital import FLAIR_TAGS, T1_TAGS, noise, write_dicom, write_files
from hypothesis import given
from hypothesis import strategies as st

from BrainPrepLib.formats.tables import write_table
from BrainPrepLib.study.inputs.cases import find_cases
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.study.visits.order import put_in_order
from BrainPrepLib.study.visits.visit_index import VisitEntry, visits_of, write_entries
from support import ball, head, released, rows, run, save


def listed(folder, *inputs):
    (folder / "cases.csv").unlink(missing_ok=True)
    assert run("list", *(inputs or [folder / "in"]), "-o", folder / "cases.csv") == 0
    return rows(folder / "cases.csv")


def visits_in(table):
    """Each patient's visits in their order."""
    patients = {}
    for row in table:
        patients.setdefault(row["patient"], {})[int(row["order"])] = row["visit"]
    return {patient: [visits[n] for n in sorted(visits)] for patient, visits in patients.items()}


def guesses_in(table):
    return " ".join(dict.fromkeys(row["guesses"] for row in table)).strip()


def grouped(folder, source):
    """As a run would group it, into the study that may be there already."""
    worklist = Worklist(folder / "out", find_cases([source], visits=True), visits=True)
    return [{**vars(row), "guesses": " ".join(row.guesses), "case": row.case.name} for row in worklist.rows()]


def table(folder, text):
    (folder / "table.csv").write_text(text, encoding="utf-8")
    return folder / "table.csv"


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ("1001/M0/T1 1001/M12/T1 1002/M0/T1", {"1001": ["M0", "M12"], "1002": ["M0"]}),
        ("sub-study/anna/visit1/T1 sub-study/bert/visit1/T1", {"anna": ["visit1"], "bert": ["visit1"]}),
        ("Anna/visit1/T1 anna/visit2/T1", {"Anna": ["visit1", "visit2"]}),
        ("Jos\u00e9/visit1/T1 Jose\u0301/visit2/T1", {"Jose\u0301": ["visit1", "visit2"]}),
        ("sub-a+1/anat/sub-a+1_T1w sub-a+2/anat/sub-a+2_T1w", {"sub-a+1": ["sub-a+1"], "sub-a+2": ["sub-a+2"]}),
        ("sub-1/visit1/sub-1_T1w sub-1/visit2/sub-1_T1w", {"sub-1": ["visit1", "visit2"]}),
        ("p/BL/005_t1_mprage/image p/BL/007_flair/image p/6mo/T1/image", {"p": ["BL", "6mo"]}),
        ("p/visit1/T1 p/visit1/series9 p/visit1/other", {"p": ["visit1"]}),
        ("p/BL/T1 p/FU1/T1 q/0.5y/T1 q/2y/T1", {"p": ["BL", "FU1"], "q": ["0.5y", "2y"]}),
        ("p/2021-03-01/T1 p/20200301/T1", {"p": ["20200301", "2021-03-01"]}),
    ],
)
def test_clear_layouts_are_grouped_without_a_guess(tmp_path, files, expected):
    write_files(tmp_path / "in", *(f"{name}.nii" for name in files.split()))
    found = listed(tmp_path)
    assert visits_in(found) == expected
    assert guesses_in(found) == ""


@pytest.mark.parametrize(
    ("files", "expected", "words"),
    [
        ("anna/T1 bert/T1", {"anna": ["anna"], "bert": ["bert"]}, "were taken to be different patients"),
        ("M1/T2 M2/T2", {"in": ["M1", "M2"]}, "were taken to be visits of one patient"),
        ("baseline/p1/T1 month6/p1/T1", {"p1": ["baseline", "month6"]}, "inside baseline and month6 were taken"),
        ("p1_T1 p1_FLAIR p2_T1", {"p1": ["p1"], "p2": ["p2"]}, "how their names begin"),
        ("p1_study1_T1 p1_study2_T1 p2_study1_T1", {"p1": ["study1", "study2"], "p2": ["study1"]}, "names begin"),
        ("anna_T1 bert_FLAIR", {"in": ["in"]}, "they are stored together"),
        ("T1_001 T1_002", {"in": ["in"]}, "they are stored together"),
        ("19870512/T1 20240301/T1", {"in": ["19870512", "20240301"]}, "could be different patients"),
        ("p/visit1/pre/T1 p/visit1/post/T1", {"visit1": ["pre", "post"]}, "its name suggests a visit"),
        ("P3/visit1/T1 P3_copy/visit2/T1", {"P3": ["visit1"], "P3_copy": ["visit2"]}, "a similar name"),
        ("BL/p1_T1 BL/p2_T1 M6/p1_T1", {"p1": ["BL", "M6"], "p2": ["BL"]}, "how their names begin"),
        ("a b c", {"in": ["in"]}, "they are stored together"),
        ("x/007/visit1/T1 y/7/visit2/T1", {"007": ["visit1"], "7": ["visit2"]}, "a similar name"),
        ("sub-01/anat/sub-02_T1w", {"sub-02": ["sub-02"]}, "lies in the folder sub-01"),
    ],
)
def test_an_unclear_layout_names_its_guess(tmp_path, capsys, files, expected, words):
    write_files(tmp_path / "in", *(f"{name}.nii" for name in files.split()))
    found = listed(tmp_path)
    assert visits_in(found) == expected
    assert words in guesses_in(found)
    assert words in capsys.readouterr().out


def in_order(labels, **columns):
    entries = [
        VisitEntry("p", label, **{name: each[n] for name, each in columns.items()}) for n, label in enumerate(labels)
    ]
    ordered = put_in_order(entries)
    return [entry.visit for entry in ordered], " ".join(entry.guesses.get("order", "") for entry in ordered).strip()


CLEAR_ORDERS = [
    ["week2", "month1"],
    ["BL", "6mo", "12mo"],
    ["Screening", "Baseline", "Week 4", "EOS"],
    ["pre", "post", "followup"],
    ["Day -7", "Day -1", "Day 0", "Day 3"],
    ["ses-1", "ses-2", "ses-10"],
    ["preop", "postop_48h", "FU 3 months", "1y"],
]


@given(st.sampled_from(CLEAR_ORDERS).flatmap(lambda labels: st.tuples(st.just(labels), st.permutations(labels))))
def test_clear_labels_give_their_order_however_they_come(case):
    assert in_order(case[1]) == (case[0], "")


@pytest.mark.parametrize(
    "labels",
    [
        ["A", "B"],
        ["day-7", "day-1"],
        ["week4", "month1"],
        ["visit2", "6mo"],
        ["01.02.2020", "02.01.2020"],
        ["BL", "M0"],
    ],
)
def test_unclear_labels_say_that_their_order_is_a_guess(labels):
    assert "is a guess" in in_order(labels)[1]


def test_one_undated_visit_leaves_the_dated_ones_in_order():
    labels, guess = in_order(["c", "x", "a", "b"], days=[30, None, 200, 0])
    assert [label for label in labels if label != "x"] == ["b", "c", "a"]
    assert "The order of x and b is a guess" in guess
    assert in_order(["visit3", "visit2", "visit1"], days=[90, None, 0]) == (["visit1", "visit2", "visit3"], "")
    assert "labels say the opposite" in in_order(["visit1", "visit2"], days=[9, 0])[1]


def test_a_table_is_read_by_its_usual_column_names_and_names_its_blanks(tmp_path):
    write_files(tmp_path / "in", *(f"{name}/T1.nii" for name in "abcd"))
    text = "file,Subject,Session\nin/a/T1.nii,P1,BL\nin/b/T1.nii,p1,M6\nin/c/T1.nii,P2,BL\nin/d/T1.nii,,BL\n"
    found = listed(tmp_path, table(tmp_path, text))
    assert visits_in(found) == {"P1": ["BL", "M6"], "P2": ["BL"], "d": ["BL"]}
    assert [row["patient"] for row in found if "gives no patient" in row["guesses"]] == ["d"]
    assert [case.labels for case in find_cases([tmp_path / "table.csv"])] == [None] * 4


@pytest.mark.parametrize("dates", [("2020-03-14", "2020-01-02"), ("14.03.2020", "2.1.2020"), ("3/14/2020", "1/2/2020")])
def test_an_earlier_row_that_is_added_to_a_table_takes_its_place_by_its_date(tmp_path, dates):
    write_files(tmp_path, "a.nii", "b.nii")
    text = f"file,patient,visit,date\na.nii,p,later,{dates[0]}\n"
    grouped(tmp_path, table(tmp_path, text))
    found = grouped(tmp_path, table(tmp_path, f"{text}b.nii,p,sooner,{dates[1]}\n"))
    assert [(row["visit"], row["days"], row["guesses"]) for row in found] == [("sooner", 0, ""), ("later", 72, "")]
    assert "2020" not in (tmp_path / "out/visits.json").read_text()


def test_dates_that_can_be_read_in_two_ways_are_not_used_in_silence(tmp_path, capsys):
    write_files(tmp_path, "a.nii", "b.nii")
    found = listed(tmp_path, table(tmp_path, "file,patient,visit,date\na.nii,p,x,1/2/2020\nb.nii,p,y,2/1/2020\n"))
    assert "could be day first or month first" in capsys.readouterr().out
    assert "The order of x and y is a guess" in guesses_in(found)


def test_a_follow_up_finds_its_patient_after_the_first_batch_is_archived(tmp_path):
    secret = {"PatientName": "Doe^Jane", "PatientBirthDate": "19610203"}
    write_dicom(tmp_path / "first/a", date="20200301", **secret)
    write_dicom(tmp_path / "first/b", study="1.9", PatientID="ID9000")
    grouped(tmp_path, tmp_path / "first")
    shutil.rmtree(tmp_path / "first")
    write_dicom(tmp_path / "second/c", study="1.4", date="20200311", PatientID=" id4471", **secret)
    write_dicom(tmp_path / "second/d", study="1.5", date="20200201", **secret)
    found = grouped(tmp_path, tmp_path / "second")
    assert [(row["case"], row["patient"], row["visit"], row["days"]) for row in found] == [
        ("d", "patient-1", "visit-1", 0),
        ("a", "patient-1", "visit-2", 29),
        ("c", "patient-1", "visit-3", 39),
        ("b", "patient-2", "visit-1", 0),
    ]
    assert guesses_in(found) == ""
    assert run("export", tmp_path / "out", "-o", tmp_path / "copy") == 0
    stored = b"".join(path.read_bytes() for name in ("out", "copy") for path in (tmp_path / name).glob("*.*")).lower()
    assert [text for text in (b"id4471", b"jane", b"19610203", b"20200301", b"2020-03") if text in stored] == []
    assert (tmp_path / "out/patient_keys.json").exists()
    assert not (tmp_path / "copy/patient_keys.json").exists()


@pytest.mark.parametrize(
    ("first", "second", "patients", "words"),
    [
        ({"PatientBirthDate": "19500101"}, {"PatientBirthDate": "19720505"}, 2, "the birth date, the sex or"),
        ({"IssuerOfPatientID": "NORTH"}, {"IssuerOfPatientID": "SOUTH"}, 2, "the issuer of the ID differs"),
        ({"PatientID": "ANONYMOUS"}, {"PatientID": "ANONYMOUS"}, 2, "looks like a placeholder"),
        ({"PatientID": "12345"}, {"PatientID": "12345"}, 2, "looks like a placeholder"),
        ({"PatientSex": "M"}, {"PatientSex": "F"}, 2, "the birth date, the sex or"),
        ({"PatientID": "BRAINSTUDY"}, {"PatientID": "BRAINSTUDY"}, 1, "the ID is only a word"),
        ({}, {"date": "20200101", "StudyTime": "230000"}, 1, "less than a day apart"),
        ({}, {"SeriesDate": "20150101"}, 1, "The study date was used"),
        ({"PatientID": ""}, {"PatientID": ""}, 2, "looks like a placeholder"),
        ({"PatientName": "Doe^Jane"}, {"PatientName": "Roe^Mary"}, 1, "the names differ"),
        ({"PatientBirthDate": "19500101"}, {}, 1, "no birth date or issuer of the ID"),
        ({"PatientID": "004471"}, {"PatientID": "4471"}, 2, "a similar name or ID"),
        ({}, {"date": "20200101", "StudyTime": "095500"}, 1, "less than an hour apart"),
        ({}, {"date": "20200101"}, 1, "the same date and time"),
    ],
)
def test_what_headers_leave_open_is_named(tmp_path, first, second, patients, words):
    write_dicom(tmp_path / "in/a", **first)
    write_dicom(tmp_path / "in/b", **{"study": "1.4", "date": "20210101", **second})
    found = listed(tmp_path)
    assert len(visits_in(found)) == patients
    assert words in guesses_in(found)


def test_dates_that_contradict_folders_or_lie_far_apart_in_one_visit_are_named(tmp_path):
    write_dicom(tmp_path / "in/visit1", date="20210101")
    write_dicom(tmp_path / "in/visit2", study="1.4", date="20200101")
    assert "their folders' names say the opposite" in guesses_in(listed(tmp_path))
    text = "file,patient,visit\nin/visit1/1_000.dcm,p,v\nin/visit2/1_000.dcm,p,v\n"
    assert "dated 366 days apart" in guesses_in(listed(tmp_path, table(tmp_path, text)))


def test_an_id_that_a_spreadsheet_has_rounded_is_refused(tmp_path, capsys):
    write_files(tmp_path, "a.nii")
    assert run("list", table(tmp_path, "file,patient\na.nii,1.23457E+11\n"), "-o", tmp_path / "cases.csv") == 1
    assert "a spreadsheet has rounded" in capsys.readouterr().err


def test_an_old_table_merges_no_visits_that_were_renumbered_since(tmp_path):
    grouped(tmp_path, write_dicom(tmp_path / "later", date="20210101"))
    listed(tmp_path, tmp_path / "out")
    grouped(tmp_path, write_dicom(tmp_path / "sooner", study="1.4", date="20201222"))
    found = grouped(tmp_path, tmp_path / "cases.csv")
    assert [(row["case"], row["visit"], row["days"]) for row in found] == [
        ("sooner", "visit-1", 0),
        ("later", "visit-2", 10),
    ]


def test_a_folder_of_the_same_name_in_a_later_batch_is_taken_for_the_same_patient(tmp_path):
    grouped(tmp_path, write_files(tmp_path / "batch1", "P1/visit1/T1.nii"))
    found = grouped(tmp_path, write_files(tmp_path / "batch2", "P1/visit2/T1.nii"))
    assert visits_in(found) == {"P1": ["visit1", "visit2"]}
    assert "in another place than before" in guesses_in(found)


def test_our_first_patient_is_not_another_tables(tmp_path):
    grouped(tmp_path, write_dicom(tmp_path / "ours"))
    write_files(tmp_path, "x.nii", "y.nii")
    text = "file,patient,visit\nx.nii,patient-1,visit-1\n"
    grouped(tmp_path, table(tmp_path, text))
    found = grouped(tmp_path, table(tmp_path, f"{text}y.nii,patient-1,visit-2\n"))
    assert {row["case"]: row["patient"] for row in found} == {
        "ours": "patient-1",
        "x": "patient-1-2",
        "y": "patient-1-2",
    }


def test_batches_that_are_listed_apart_keep_their_patients_and_visits_apart(tmp_path):
    write_dicom(tmp_path / "one/a")
    write_dicom(tmp_path / "two/b", study="1.4", PatientID="ID9000")
    write_dicom(tmp_path / "two/c", study="1.5", date="20200201")
    for batch in ("one", "two"):
        listed(tmp_path, tmp_path / batch)
        found = {row["case"]: row for row in grouped(tmp_path, tmp_path / "cases.csv")}
    assert found["a"]["patient"] == found["c"]["patient"] != found["b"]["patient"]
    assert [(found[name]["visit"], found[name]["days"]) for name in "ac"] == [("visit-1", 0), ("visit-2", 31)]


def test_each_series_is_known_by_its_header_then_its_image_and_its_name_last(tmp_path):
    derived = {"ImageType": ["DERIVED", "PRIMARY", "DIFFUSION", "ADC"]}
    series = {
        "named_t1": FLAIR_TAGS,
        "plain": T1_TAGS,
        "map": derived,
        "mpr": T1_TAGS | {"ImageType": ["DERIVED", "SECONDARY", "MPR"]},
        "projection": {"ImageType": ["DERIVED", "SECONDARY", "MIP"]},
        "described": {"SeriesDescription": "AX T2 FSE"},
        "bone": {"Modality": "CT"},
    }
    for number, (name, tags) in enumerate(series.items()):
        write_dicom(tmp_path / "in/export" / name, number=number, **tags)
    folder, scan = write_files(tmp_path / "in/p/visit1", "image.nii", "T1_sub.nii"), head(6.0)
    save(scan.with_data(ball(scan.data.shape, 5)), folder / "T1_outline.nii.gz")
    save(scan.with_data(np.interp(scan.data, [0, 20, 30, 120, 140], [-1000, -1000, 20, 45, 900])), folder / "T2.nii")
    found = {row["case"]: (row["kind"], row["role"]) for row in listed(tmp_path)}
    assert found == {
        "named_t1": ("FLAIR", "series"),
        "plain": ("T1", "anchor"),
        "map": ("ADC", "series"),
        "mpr": ("T1 reformat", "series"),
        "projection": ("MIP", "series"),
        "described": ("T2", "series"),
        "bone": ("CT", "left out"),
        "p_visit1_image": ("unknown", "anchor"),
        "p_visit1_T1_sub": ("subtraction", "series"),
        "p_visit1_T1_outline": ("mask", "left out"),
        "p_visit1_T2": ("CT", "left out"),
    }


def test_the_list_is_what_a_run_does_and_can_be_run_for_zips_and_split_series(tmp_path):
    write_dicom(tmp_path / "raw", **T1_TAGS)
    write_dicom(tmp_path / "raw", number=2, **FLAIR_TAGS)
    split = write_dicom(tmp_path / "in/half", study="1.4", date="20200601")
    (tmp_path / "in/rest").mkdir()
    for path in sorted(split.iterdir())[4:]:
        path.rename(tmp_path / "in/rest" / path.name)
    with zipfile.ZipFile(tmp_path / "in/export.zip", "w") as archive:
        for path in (tmp_path / "raw").iterdir():
            archive.write(path, path.name)
    written, columns = listed(tmp_path), ("case", "patient", "visit", "order", "days", "kind", "role")
    by_run = grouped(tmp_path, tmp_path / "in")
    assert [[str(row[name]) for name in columns] for row in by_run] == [
        [row[name] for name in columns] for row in written
    ]
    from_table, from_folder = (
        {(case.name, case.path, case.selection) for case in find_cases([tmp_path / source])}
        for source in ("cases.csv", "in")
    )
    assert len(from_table) == 3
    assert from_table == from_folder


def test_a_corrected_table_regroups_confirms_and_is_followed_by_later_scans(tmp_path):
    write_files(tmp_path / "in", "alpha/T1.nii", "alpha/FLAIR.nii", "beta/T1.nii")
    assert guesses_in(grouped(tmp_path, tmp_path / "in")) != ""
    found = listed(tmp_path, tmp_path / "out")
    for row in found:
        row |= {"patient": "anna", "order": 1 if row["visit"] == "beta" else 2}
        row |= {"role": "anchor"} if row["case"] == "alpha_FLAIR" else {}
    write_table(tmp_path / "cases.csv", list(found[0]), found)
    for source in ("cases.csv", "in"):
        corrected = grouped(tmp_path, tmp_path / source)
        assert (visits_in(corrected), guesses_in(corrected)) == ({"anna": ["beta", "alpha"]}, "")
        assert visits_of(tmp_path / "out")["alpha_T1"].anchor == "alpha_FLAIR"
    write_files(tmp_path / "in", "beta/T2.nii")
    assert [
        (row["patient"], row["visit"]) for row in grouped(tmp_path, tmp_path / "in") if row["case"] == "beta_T2"
    ] == [("anna", "beta")]


def test_a_mistyped_cell_or_a_table_in_the_way_is_refused(tmp_path, capsys):
    write_files(tmp_path / "in", "T1.nii")
    listed(tmp_path)
    assert run("list", tmp_path / "in", "-o", tmp_path / "cases.csv") == 2
    (tmp_path / "cases.csv").write_text(
        (tmp_path / "cases.csv").read_text("utf-8").replace(",anchor,", ",ancor,"), "utf-8"
    )
    assert run("run", tmp_path / "cases.csv", "-o", tmp_path / "out") == 1
    assert "line 2: role is 'ancor'" in capsys.readouterr().err


def test_only_the_key_file_names_the_patients(tmp_path):
    write_dicom(tmp_path / "in/a", PatientName="=Doe^Jane")
    assert run("list", tmp_path / "in", "-o", tmp_path / "cases.csv", "--key", tmp_path / "key.csv") == 0
    (key,) = rows(tmp_path / "key.csv")
    assert [key[name] for name in ("patient", "name", "id", "date")] == [
        "patient-1",
        "'=Doe Jane",
        "ID4471",
        "2020-01-01",
    ]
    assert "4471" not in (tmp_path / "cases.csv").read_text("utf-8")


def test_a_lesion_beside_a_scan_and_a_plan_in_a_series_are_mentioned(tmp_path, capsys):
    write_files(tmp_path / "in", "sub-01/anat/sub-01_T1w.nii", "sub-01/anat/sub-01_label-lesion_roi.nii")
    (tmp_path / "in/dataset_description.json").write_text("{}")
    assert len(listed(tmp_path)) == 1
    assert "sub-01_label-lesion_roi.nii. To use a lesion's mask, give it with --lesion" in capsys.readouterr().out
    write_dicom(tmp_path / "mpr", head(6.0), number=7)
    plan = write_dicom(
        tmp_path / "plan", noise(), number=7, ImageOrientationPatient=[0, 1, 0, 0, 0, -1], InstanceNumber=0
    )
    (plan / "7_000.dcm").rename(tmp_path / "mpr/plan.dcm")
    (case,) = find_cases([tmp_path / "mpr"])
    assert case.notes == ("Left out of this study: one picture of series 7 (a localiser).",)


def test_a_patient_may_have_over_a_thousand_visits(tmp_path):
    first = write_files(tmp_path / "in", "p/day0/T1.nii") / "p/day0"
    for day in range(1, 1200):
        shutil.copytree(first, first.with_name(f"day{day}"))
    worklist = Worklist.open(tmp_path / "in", tmp_path / "out", visits=True)
    assert worklist.visits["day1199_T1"].base_of("day1199_T1") == "day0_T1"
    assert worklist.visits["day1199_T1"].earlier.label == "day1198"


def test_visits_of_the_last_release_take_a_follow_up(tmp_path):
    study = released(tmp_path, "0.6") / "study"
    before = {
        name: (visit.patient, visit.label, visit.anchor) for name, visit in visits_of(study / "brainprep").items()
    }
    (folder,) = study.glob("*/visit1")
    write_files(folder.parent, "visit3/T1.nii")
    visits = Worklist.open(study, visits=True).visits
    assert {name: (visits[name].patient, visits[name].label, visits[name].anchor) for name in before} == before
    assert visits["visit3_T1"].base_of("visit3_T1") == "visit1_T1"
    assert json.loads((study / "brainprep/visits.json").read_text())["format"] == 2


def test_a_wrong_order_that_the_last_release_stored_is_named(tmp_path):
    path = released(tmp_path, "0.6") / "study/brainprep/visits.json"
    stored = json.loads(path.read_text())
    for visit, label in zip(stored["visits"], ("month1", "week2"), strict=True):
        visit["visit"] = label
    path.write_text(json.dumps(stored))
    assert "put month1 before week2" in Worklist(path.parent).by_name["visit2_T1"].guesses[0]


@pytest.mark.parametrize("name", ["visits.json", "patient_keys.json"])
def test_files_of_a_later_format_are_left_alone(tmp_path, capsys, name):
    write_files(tmp_path / "in", "T1.nii")
    (tmp_path / "out").mkdir()
    write_entries(tmp_path / "out", [])
    (tmp_path / "out" / name).write_text('{"format": 99}')
    assert run("run", tmp_path / "in", "-o", tmp_path / "out", "--visits") == 1
    assert "update BrainPrep" in capsys.readouterr().err
    assert (tmp_path / "out" / name).read_text() == '{"format": 99}'
