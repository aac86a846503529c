"""An anonymised copy holds nothing that tells who its patients are, and its reviews come back through the key."""

import gzip
import json
import shutil
import struct
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from hospital import T1_TAGS, write_dicom
from PIL import Image, PngImagePlugin

import follow_up
from BrainPrepLib.errors import InputError
from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import transform_points
from BrainPrepLib.imaging.morphology import grow
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.study.changes import making, stored
from BrainPrepLib.study.exchange.anonymise.export import export_anonymised, free_text
from BrainPrepLib.study.exchange.anonymise.key import Key, Source
from BrainPrepLib.study.exchange.export import about_set_aside
from BrainPrepLib.study.exchange.merge import merge
from BrainPrepLib.study.inputs.digests import file_digest
from BrainPrepLib.study.review.database import FACE_LEFT
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.study.storage.records import read_record
from BrainPrepLib.study.visits.earlier import Against
from sharing import exported, holders_of, offered, ratings, remark, review_of
from support import rate, record, released, rows, run, save
from trivial import TRIVIAL, Window, erase_in_another_program, region, small_head, values_at

NAME, NUMBER, UID, SCANNER, FOLDER = "Quillfeather", "MRN7740913", "1.2.840.99887766", "Wardscanner", "Stmarys"
DATES = ("20190314", "2019-03-14", "20190612", "2019-06-12")
READER, DELETED, SECRET = "Drwrenna", "Typedanddeleted", "Plantedword"
CHEEK, NOSE = [32, 62, -55], [0, 82, -50]  # in MNI space


def plant_in_image(path, text):
    """In every text of the header, in an extension, and in gzip's own header."""
    image = nib.load(path)
    image = nib.Nifti1Image(np.asarray(image.dataobj), None, image.header)
    for field in ("descrip", "aux_file", "db_name", "intent_name"):
        image.header[field] = text
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", text.encode()))
    with path.open("wb") as file, gzip.GzipFile(text, "wb", 1, file) as stream:
        stream.write(image.to_bytes())


def plant_in_result(folder, text):
    """As if a release had written it so."""
    for path in folder.glob("*.nii.gz"):
        plant_in_image(path, text)
    with (folder / "to_template.tfm").open("a") as file:
        file.write(f"# {text}\n")
    (chunks := PngImagePlugin.PngInfo()).add_text("Author", text)
    Image.new("RGB", (8, 8)).save(folder / "qa.png", pnginfo=chunks)
    for name in ("kspace.h5", f"notes on {text}.txt"):
        (folder / name).write_text(text)
    own = read_record(folder)
    flags = [Flag(Code.NOT_ALIGNED, f"Not the same head as {text}."), Flag(text, text)]
    files = {name: file_digest(folder / name) for name in (*own.files, "kspace.h5")}
    versions = own.versions | {"brainprep": f"0.6+{text}", text: "1"}
    replace(own, flags=flags, notes=[text], files=files, versions=versions, device=text).write(folder)


@pytest.fixture(scope="module")
def processed(tmp_path_factory, trivial_method):
    """Two visits of one patient in DICOM, and a NIfTI series of another. Nothing is stripped."""
    top = tmp_path_factory.mktemp("anonymising") / FOLDER
    for visit, date in enumerate(DATES[::2], 1):
        tags = {"PatientName": NAME, "PatientID": NUMBER, "ManufacturerModelName": SCANNER, "SeriesDescription": SECRET}
        folder = top / f"in/{NAME}/{date}/{NUMBER}_{date}"
        write_dicom(folder, small_head(brightness=visit), study=f"{UID}.{visit}", date=date, **tags, **T1_TAGS)
    frames = small_head().with_data(np.stack([small_head(brightness=n).data for n in (3, 4)], axis=3))
    plant_in_image(save(frames, top / f"in/{SECRET}/{DATES[1]}/{NUMBER}.nii.gz"), SECRET)
    plant_in_image(template := save(small_head(), top / f"{NAME}.nii.gz"), SECRET)
    assert run("run", top / "in", "-o", top / "out", "--visits", "--template", template, "--no-strip", *TRIVIAL) == 0
    return top


@pytest.fixture
def out(processed, tmp_path):
    return shutil.copytree(processed, tmp_path / FOLDER) / "out"


@pytest.fixture
def real(tmp_path):
    """Results of NPP, in which a face can be found."""
    return released(tmp_path, "0.6") / "study/brainprep"


def anonymised(out, target, *flags):
    """Gives the copy's name for each case."""
    exported(out, target, "--anonymise", target.with_name("key.csv"), *flags)
    return {row["case"]: row["anonymous case"] for row in rows(target.with_name("key.csv"))}


def test_no_planted_text_is_in_any_byte_of_the_copy(out, tmp_path, capsys):
    first, second, other = sorted(Worklist(out).by_name, key=lambda name: (name == NUMBER, name))
    plant_in_result(out / other, SECRET)
    visits = json.loads((out / "visits.json").read_text())
    for visit in visits["visits"]:
        visit |= {"guesses": {"visit": SECRET, SECRET: SECRET}, "evidence": {"visit": SECRET}, "folder": SECRET}
        for details in visit["details"].values():
            details |= {"guess": SECRET, "evidence": SECRET, "said": {"place": SECRET}}
    (out / "visits.json").write_text(json.dumps(visits))
    (out / "report.html").write_text(SECRET)
    for name in (first, second):
        rate(out, name, "needs editing", READER)
    remark(out, first, READER, DELETED, f"{NAME} moved", [SECRET, "poor scan"])
    Window(out, second, READER).paint_lesion([30, -10, 20])
    scans = [item.record.sha256["input"] for item in Worklist(out).items]
    planted = (NAME, NUMBER, UID, SCANNER, FOLDER, *DATES, READER, SECRET, tmp_path.name, *scans)
    in_plain = {text for text, _ in holders_of(exported(out, out.with_name("plain"), "--with-scans"), *planted)}
    assert set(planted) - in_plain <= {DATES[3]}

    names = anonymised(out, copy := tmp_path / FOLDER / "sent")
    assert holders_of(copy, *planted, DELETED) == []
    said = capsys.readouterr().out
    assert [text for text in (READER, f"{NAME} moved", "kspace.h5", "to_template.tfm") if text not in said] == []
    table = {row["case"]: row for row in rows(copy / "summary.csv")}
    assert [
        tuple(table[names[name]][column] for column in ("status", "rating", "reviewer", "reasons", "visit", "days"))
        for name in (first, second)
    ] == [("ok", "needs editing", "reader-1", "poor scan", "visit-1", "0"), ("ok", "", "", "", "visit-2", "90")]
    assert record(copy / names[other])["flag_codes"] == ["not_aligned", "other"]
    assert "is a guess" in table[names[first]]["guesses"]
    for path in copy.rglob("*.gz"):
        assert struct.unpack("<3xBI", path.read_bytes()[:8]) == (0, 0), f"{path} has a name or a time"

    assert anonymised(out, again := copy.with_name("again"), "--with-comments") == names
    assert review_of(again, names[first]).comments == {READER: f"{NAME} moved"}
    assert holders_of(again, DELETED, SECRET, NUMBER) == []


def test_no_image_of_the_copy_shows_anything_far_from_the_brain(out, tmp_path, capsys):
    """The trivial method finds no face, so its scans must stay behind."""
    names = anonymised(out, copy := tmp_path / "copy", "--with-scans")
    assert "Exported without the scan" in capsys.readouterr().out
    folder = copy / names[NUMBER]
    far = grow(read_volume(folder / "mask.nii.gz"), 15).data == 0
    assert read_volume(out / NUMBER / "field.nii.gz").data[far].all()
    images = [*folder.glob("*.nii.gz"), *(copy / "sourcedata").rglob("*.nii.gz")]
    assert (len(images), nib.load(folder / "brain.nii.gz").shape[3:]) == (6, (2,)), images
    assert [path.name for path in images if read_volume(path).data[far].any()] == []
    assert not np.asarray(Image.open(folder / "qa.png"))[25:235, :12].any()


def test_a_copy_is_reviewed_with_its_defaced_scans_and_merges_back_through_the_key(real, tmp_path, trivial_method):
    before = ratings(real)
    names = anonymised(real, copy := tmp_path / "copy", "--with-scans")
    assert holders_of(copy, "anna", "visit1", "vertex", tmp_path.name) == []
    assert {row["case"]: (row["status"], row["rating"]) for row in rows(copy / "summary.csv")} == {
        names[item.case.name]: (item.status, item.review.rating) for item in Worklist(real).as_on_disk()
    }
    for item in Worklist(real).items:
        scan, defaced = (
            read_volume(item.case.path),
            read_volume(copy / f"sourcedata/inputs/{names[item.case.name]}.nii.gz"),
        )
        face = transform_points(np.linalg.inv(item.record.to_template), [CHEEK, NOSE])
        assert (min(values_at(scan, *face)) > 0, values_at(defaced, *face)) == (True, [0, 0])
        brain = read_volume(real / item.case.name / "mask.nii.gz").data > 0
        np.testing.assert_array_equal(defaced.data[brain], scan.data[brain])
    copy = copy.rename(tmp_path / "returned")
    opened = Window(copy, names["FLAIR"]).opened
    assert (opened.written, opened.read_only) == (False, "")
    rate(copy, names["FLAIR"], "reject", "theirs")
    remark(copy, names["FLAIR"], "theirs", "too tight")
    erase_in_another_program(copy / names["visit2_T1"] / "mask.nii.gz", [30, -10, 20])
    with pytest.raises(InputError, match="give the key"):
        merge(real, copy)
    assert run("merge", real, copy, "--key", tmp_path / "key.csv") == 0
    assert ratings(real) == before | {("FLAIR", "theirs"): "reject"}
    assert review_of(real, "FLAIR").comments == {"theirs": "too tight"}
    assert offered(real) == [("visit2_T1", "mask", (), "open")]


def test_a_mask_that_takes_in_the_face_and_a_scan_whose_defacing_fails_stay_behind(real, tmp_path):
    def change(name, mask=None, **fields):
        own = read_record(real / name)
        if mask is not None:
            own.files["mask.nii.gz"] = file_digest(save(mask.whole(), real / name / "mask.nii.gz"))
        replace(own, **fields).write(real / name)

    mask, to_template = read_volume(real / "FLAIR/mask.nii.gz"), np.array(record(real / "FLAIR")["to_template"])
    nose = transform_points(np.linalg.inv(to_template), NOSE)
    change("FLAIR", Patch.of(mask).painted(Patch.of(region(mask, nose, 25)), True))
    misplaced = np.array(record(real / "visit2_T1")["to_template"])
    misplaced[1, 3] -= 25
    change("visit2_T1", to_template=misplaced.tolist())
    said = export_anonymised(real, tmp_path / "copy", tmp_path / "key.csv", with_scans=True)
    assert "To include it, run with --deface" in said
    assert "may take in the face; correct the mask (FLAIR)" in said
    assert "defacing failed. The brain does not fit the template" in said
    assert (len(Worklist(tmp_path / "copy").items), len(list(tmp_path.glob("copy/sourcedata/*/*")))) == (2, 1)


def test_a_face_that_was_seen_holds_the_scan_back_after_its_defaced_file_has_gone(real, tmp_path):
    worklist = Worklist(real)
    for item in worklist.items:
        worklist.ledger.judge_defacing(item.case, item.record, "ben", FACE_LEFT, "d" * 64)
    said = export_anonymised(real, tmp_path / "copy", tmp_path / "key.csv", with_scans=True)
    assert "seen a face in an earlier defaced scan of it; run with --deface" in said
    assert list(tmp_path.glob("copy/sourcedata/*/*")) == []


def test_decisions_outlast_missing_images_and_come_back_from_a_comparison_of_the_colleagues_own(
    trivial_method, tmp_path_factory, tmp_path
):
    name, copy, key = "visit3_FLAIR", tmp_path / "copy", tmp_path / "key.csv"
    with follow_up.pairs_compared_once():
        out = follow_up.copy_of_study(tmp_path_factory, tmp_path)
        brain = out / "visit1_FLAIR/brain.nii.gz"  # the copy's has other bytes, as after --no-strip
        plant_in_image(brain, SECRET)
        own = read_record(brain.parent)
        replace(own, files=own.files | {brain.name: file_digest(brain)}).write(brain.parent)
        ours = follow_up.decisions(out, name, "ours")
        ours.confirm(ours.reading().lesions[0])
        (out / name / "change.nii.gz").unlink()
        assert f"A comparison of {name} lacks its images" in export_anonymised(out, copy, key)
        (row,) = rows(copy / "summary_findings.csv")
        assert not stored.current(copy, row["case"]).has_files
        made = making.compared(copy, row["case"], Against.BASELINE)[0]
        theirs = follow_up.decisions(copy, row["case"], "theirs", Against.BASELINE)
        reading = [theirs.confirm(each) for each in made.candidates][-1]
        assert "--changes --against baseline`" in merge(out, copy, key)
        assert making.compared(out, name, Against.BASELINE)[0].identity != made.identity
    assert follow_up.decisions(out, name, "theirs", Against.BASELINE).reading() == reading
    theirs.dismiss(reading.lesions[0])
    erase_in_another_program(out / "visit1_FLAIR/mask.nii.gz", [0, 0, 0], 8)
    assert f"Decisions by theirs on {name} are set aside" in merge(out, copy, key)
    assert f"changed lesions of {name} do not count" in about_set_aside(out, Worklist(out).items)[0]


@pytest.mark.parametrize("anonymise", [False, True])
def test_comparisons_go_along_and_decisions_on_them_come_back(trivial_method, tmp_path_factory, tmp_path, anonymise):
    with follow_up.pairs_compared_once():
        out, copy = follow_up.copy_of_study(tmp_path_factory, tmp_path), tmp_path / "copy"
    ours = follow_up.decisions(out, "visit3_FLAIR", "ours")
    ours.dismiss(ours.reading().lesions[0])
    rate(out, "visit3_FLAIR")
    name = "visit3_FLAIR"
    name = anonymised(out, copy, "--accepted")[name] if anonymise else exported(out, copy, "--accepted") and name
    assert len(stored.current_files(copy, name)) == len(stored.current_files(out, "visit3_FLAIR")) == 12
    assert follow_up.decisions(copy, name, "reader-1" if anonymise else "ours").reading() == ours.reading()
    assert not anonymise or holders_of(copy, "anna", "visit1", "visit2", "visit3") == []
    theirs = follow_up.decisions(copy, name, "theirs")
    reading = theirs.confirm(theirs.reading().lesions[0])
    assert "1 decision on a changed lesion was" in merge(out, copy, tmp_path / "key.csv" if anonymise else None)
    assert follow_up.decisions(out, "visit3_FLAIR", "theirs").reading() == reading
    assert {json.loads(each.value)["scans"] for each in review_of(out, "visit3_FLAIR").findings["theirs"].values()} == {
        ours.comparison.record.scans
    }


def test_the_tables_and_the_report_of_confirmed_findings_name_nobody(trivial_method, tmp_path_factory, tmp_path):
    with follow_up.pairs_compared_once():
        out = follow_up.copy_of_study(tmp_path_factory, tmp_path / FOLDER)
    for name in ("visit2_FLAIR", "visit3_FLAIR"):
        decisions = follow_up.decisions(out, name, READER)
        decisions.confirm(decisions.reading().lesions[0])
    planted = "anna", "visit1", "visit2", "visit3", READER
    assert {text for text, _ in holders_of(exported(out, tmp_path / "plain"), *planted)} == set(planted)
    names = anonymised(out, copy := tmp_path / "copy")
    assert run("report", copy) == 0
    assert holders_of(copy, *planted, FOLDER) == []
    assert {row["case"] for row in rows(copy / "summary_findings.csv")} == {
        names["visit2_FLAIR"],
        names["visit3_FLAIR"],
    }
    assert len(rows(copy / "summary_visits.csv")) == len(rows(tmp_path / "plain/summary_visits.csv")) > 0


def test_the_key_keeps_its_names_as_a_study_grows_and_is_regrouped(tmp_path):
    def names(*sources):
        path = tmp_path / "key.csv"
        key = Key.read(path) if path.exists() else Key(path)
        found = key.give_names([Source(case, scan * 64, "x.nii", "T2*", patient) for case, scan, patient in sources])
        key.write()
        return found

    cases, patients = names(("007", "a", "anna"), ("=b", "b", "anna"))
    text = (tmp_path / "key.csv").read_text(encoding="utf-8-sig").replace("007", "7").replace(",", ";").splitlines()
    (tmp_path / "key.csv").write_text("\n".join([text[0] + ";site", text[2] + ";north", text[1]]), encoding="utf-16")
    later_cases, later_patients = names(("007", "a", "Anna"), ("=b", "b", "ben"), ("c", "c", "Anna"))
    assert {case: later_cases[case] for case in cases} == cases
    assert patients["anna"] == later_patients["Anna"] != later_patients["ben"]
    assert [(row["case"], row["site"]) for row in rows(tmp_path / "key.csv")] == [
        ("'=b", "north"),
        ("007", ""),
        ("c", ""),
    ]


def test_a_wrong_key_is_refused_and_nothing_is_written(real, tmp_path, capsys):
    key, copy = tmp_path / "key.csv", tmp_path / "copy"
    assert free_text(real).comments == [("visit2_T1", "second", "vertex")]
    key.write_text("file,patient\nscan.nii,anna\n")
    for path, cause in ((copy / "key.csv", "choose a file outside"), (key, "not a whole key")):
        assert run("export", real, "-o", copy, "--anonymise", path) == 1
        assert cause in capsys.readouterr().err
    assert (copy.exists(), key.read_text()) == (False, "file,patient\nscan.nii,anna\n")
    key.unlink()
    one, other, _ = anonymised(real, copy).values()
    whole = key.read_text(encoding="utf-8")
    swapped = whole.replace(one, "\0").replace(other, one).replace("\0", other)
    for text, cause in (
        (swapped, "names another scan"),
        (whole.replace(one, "case-000000"), "has no row"),
        (whole.replace(one, "../anna"), "did not write"),
    ):
        key.write_text(text, encoding="utf-8")
        with pytest.raises(InputError, match=cause):
            merge(real, copy, key)
