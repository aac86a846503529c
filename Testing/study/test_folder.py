"""A study's folder can be trusted: nothing in it is lost, and its tables say what is on disk."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import brainprep
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.study.review.worklist import Worklist, locate
from BrainPrepLib.study.storage import store
from forks import Fork
from support import bids_errors, head, rate, record, released, rows, run, save, study
from trivial import TRIVIAL, small_head

pytestmark = pytest.mark.usefixtures("trivial_method")


@pytest.fixture(scope="module")
def processed(tmp_path_factory, trivial_method):
    folder = tmp_path_factory.mktemp("study")
    study(folder / "in", 2, head(4.0))
    assert run("run", folder / "in", "-o", folder / "out", *TRIVIAL) == 0
    rate(folder / "out", "case0")
    return folder


@pytest.fixture
def out(processed, tmp_path):
    """Of two cases, the first accepted. The study that it was copied from is not to be found."""
    shutil.copytree(processed, tmp_path, dirs_exist_ok=True)
    for path in tmp_path.glob("out/*/result.json"):
        path.write_text(path.read_text().replace(str(processed), str(tmp_path)))
    return tmp_path / "out"


def table(out):
    assert run("report", out) == 0
    return rows(out / "summary.csv")


def cut_mask(path):
    """As an editor does: a new file takes the old one's place."""
    mask = read_volume(path)
    path.unlink()
    mask.data[:, :, 30:] = 0
    save(mask, path)
    return mask.data.sum() * mask.grid.voxel_ml


def test_a_job_array_loses_no_subject(tmp_path):
    scans = [save(head(6.0).with_data(head(6.0).data * max(n, 2)), tmp_path / f"s{n}/T1.nii") for n in (1, 2, 3)]
    scans[2].write_bytes(b"junk")
    command = ["brainprep", "run", "-o", tmp_path / "out", *TRIVIAL]
    jobs = [Fork(*command, scan) for scan in scans]
    assert [job.wait() for job in jobs] == [0, 0, 1]
    listed = {row["input"]: row for row in rows(tmp_path / "out/summary.csv")}
    assert [scan for scan in scans if listed[str(scan)]["status"] == "failed"] == [scans[2]]
    assert [record(tmp_path / "out" / listed[str(scan)]["case"])["input"]["absolute"] for scan in scans[:2]] == list(
        map(str, scans[:2])
    )


@pytest.mark.parametrize(
    "name", ["out/case0", "out/case0/result.json", "out/case0/mask.nii.gz", "out/case0/field.nii.gz", "in/case0.nii"]
)
@pytest.mark.parametrize("half_copied", [False, True])
def test_a_rating_comes_back_with_its_files(out, name, half_copied):
    path, away = out.parent / name, out.parent / "away"
    path.rename(away)
    if half_copied:
        path.mkdir() if away.is_dir() else path.write_bytes(away.read_bytes()[:900])
    row = table(out)[0]
    assert "missing" in row["status"]
    assert name.startswith("in") or (row["rating"], "suspended" in row["withdrawn"]) == ("", True)
    run("run", out.parent / "in", "-o", out, *TRIVIAL)
    path.rmdir() if path.is_dir() else path.unlink(missing_ok=True)
    away.rename(path)
    assert [(row["case"], row["rating"], row["withdrawn"]) for row in table(out)] == [
        ("case0", "accept", ""),
        ("case1", "", ""),
    ]


def test_the_files_that_macos_adds_are_no_part_of_a_result(out, monkeypatch):
    write = store.write_nifti
    monkeypatch.setattr(
        store, "write_nifti", lambda path, *rest: (write(path, *rest), path.with_name(f"._{path.name}").write_text("x"))
    )
    assert run("run", out.parent / "in/case1.nii", "-o", out, "--overwrite", *TRIVIAL) == 0
    stored = record(out / "case1")
    assert not [name for name in stored["files"] if name.startswith(".")]
    stored["file_sha256"]["._brain.nii.gz"] = "as an earlier release listed it"
    (out / "case1/result.json").write_text(json.dumps(stored))
    rate(out, "case1")
    for path in out.glob("case1/._*"):
        path.unlink()
    assert table(out)[1]["rating"] == "accept"


def test_tables_and_pages_follow_a_mask_that_was_changed_elsewhere(out):
    ml = cut_mask(out / "case1/mask.nii.gz")
    first, second = table(out)
    assert (first["rating"], second["status"], second["edited"]) == ("accept", "files changed", "True")
    assert float(second["brain_ml"]) == pytest.approx(ml, rel=1e-4)
    assert f">{ml:.4g}<" in (out / "report.html").read_text("utf-8")
    loaded = brainprep.load(out / "case1")
    assert (loaded.status, loaded.brain_ml) == ("check", pytest.approx(ml, rel=1e-4))
    (out / "case1/mask.nii.gz").write_bytes((out / "case1/mask.nii.gz").read_bytes()[:500])
    assert [table(out)[1][name] for name in ("status", "brain_ml")] == ["files missing", ""]


@pytest.mark.parametrize("by", ["run", "locate"])
def test_moved_and_renamed_scans_are_found_by_their_content(out, by):
    moved = (out.parent / "in").rename(out.parent / "elsewhere")
    (moved / "case0.nii").rename(moved / "other name.nii")
    assert {row["status"] for row in table(out)} == {"scan missing"}
    assert run("run", moved, "-o", out, *TRIVIAL) == 0 if by == "run" else locate(out, moved) == 2
    first, second = table(out)
    assert (first["case"], first["rating"], Path(first["input"]).name) == ("case0", "accept", "other name.nii")
    assert "missing" not in first["status"] + second["status"]


@pytest.mark.parametrize("version", ["0.2", "0.4"])
def test_bids_can_be_added_to_a_reviewed_study_inside_its_input(tmp_path, version):
    scans = released(tmp_path, version) / "study"
    out = scans / "brainprep"
    before = {item.case.name: item.review.rating for item in Worklist(out).as_on_disk()}
    for _ in range(2):
        assert run("run", scans, "-o", out, "--bids", *TRIVIAL) == 0
    after = {item.case.name: item.review.rating for item in Worklist(out).as_on_disk()}
    assert (after.keys(), after["case0"]) == (before.keys(), "accept")
    assert (out / "sub-case0/anat/sub-case0_desc-brain_mask.nii.gz").samefile(out / "case0/mask.nii.gz")
    assert version == "0.2" or bids_errors(out) == []


def test_a_mask_corrected_under_its_bids_name_in_a_copy_is_an_edit(tmp_path):
    (scan,) = study(tmp_path / "in", 1, head(4.0))
    assert run("run", scan, "-o", tmp_path / "first", "--bids", *TRIVIAL) == 0
    out = shutil.copytree(tmp_path / "first", tmp_path / "in/copy").parent / "copy"
    ml = cut_mask(published := out / "sub-case0/anat/sub-case0_desc-brain_mask.nii.gz")
    corrected = published.read_bytes()
    assert run("run", tmp_path / "in", "-o", out, "--bids", "--lambda", 1, *TRIVIAL) == 0
    (row,) = rows(out / "summary.csv")
    assert (published.read_bytes(), row["edited"], float(row["brain_ml"])) == (
        corrected,
        "True",
        pytest.approx(ml, rel=1e-4),
    )
    assert run("run", scan, "-o", out, "--overwrite", *TRIVIAL) == 0
    assert corrected in [path.read_bytes() for path in out.glob("sourcedata/brainprep/case0/old-*")]


@pytest.mark.parametrize("place", ["", "sub-01/dwi/sub-01_"])
def test_sidecars_and_gradients_are_inherited_and_the_output_is_valid(tmp_path, place):
    raw, out, scan = tmp_path / "raw", tmp_path / "out", head(6.0)
    dwi = save(scan.with_data(np.stack([scan.data, scan.data / 2], 3)), raw / "sub-01/dwi/sub-01_dwi.nii")
    save(scan, raw / "sub-01/anat/sub-01_echo-1_T2starw.nii")
    files = {f"{place}dwi.bval": "0 1000\n", f"{place}dwi.bvec": "0 1\n0 0\n0 0\n", "dataset_description.json": "{}"}
    files |= {
        "T2starw.json": '{"EchoTime": 1}',
        "echo-1_T2starw.json": '{"EchoTime": 0.004}',
        "echo-2_T2starw.json": '{"EchoTime": 2}',
    }
    for name, text in files.items():
        (raw / name).write_text(text)
    template = save(small_head(), tmp_path / "template.nii")
    assert run("run", raw, dwi, "-o", out, "--bids", "--template", template, *TRIVIAL) == 0
    assert (out / "sub-01/dwi/sub-01_desc-preproc_dwi.bval").read_text() == "0 1000\n"
    fields = json.loads((out / "sub-01/anat/sub-01_echo-1_space-template_desc-preproc_T2starw.json").read_text())
    assert fields["EchoTime"] == 0.004
    assert nib.load(out / fields["SpatialReference"].removeprefix("bids::")).shape == nib.load(template).shape
    assert bids_errors(out) == []


def test_a_result_that_another_program_holds_is_not_blamed_on_space(out, monkeypatch, capsys):
    def held(source, target):
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(store, "_RENAME_PAUSES_S", ())
    monkeypatch.setattr(Path, "rename", held)
    assert run("run", out.parent / "in/case1.nii", "-o", out, "--lambda", 1, *TRIVIAL) == 1
    said = capsys.readouterr().err
    assert "another program" in said
    assert "space" not in said
    assert record(out / "case1")["lambda"] == 0.1
