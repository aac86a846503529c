import errno
import gc
import os
import shutil
import signal
import subprocess
import sys
import time
from unittest import mock

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from tqdm import tqdm

import brainprep
from BrainPrepLib import resources
from BrainPrepLib.cli.main import main
from BrainPrepLib.methods.registry import METHODS
from BrainPrepLib.study.storage import store
from forks import Fork
from support import ROOT, clean_result, head, record, released, rows, run, save, study
from trivial import TRIVIAL, small_head

FILES = {"mask.nii.gz", "brain.nii.gz", "field.nii.gz", "registered.nii.gz", "to_template.tfm", "qa.png", "result.json"}
FILES |= {"registered_mask.nii.gz", "to_template.mat", "to_template.lta"}


def stamps(out):
    return {path.parent.name: path.stat().st_ino for path in out.glob("*/mask.nii.gz")}


def test_the_files_of_a_case(tmp_path):
    image = nib.Nifti1Image(head().data, head().voxel_to_world).as_reoriented([[2, -1], [0, 1], [1, -1]])
    image.to_filename(tmp_path / "scan.v2.nii.gz")
    reference = save(clean_result().volume("mask"), tmp_path / "reference.nii")
    assert (
        run("run", tmp_path / "scan.v2.nii.gz", "-o", tmp_path / "out", "--lambda", 0.5, "--reference", reference) == 0
    )
    folder = tmp_path / "out/scan.v2"
    assert set(os.listdir(folder)) == FILES
    assert set(os.listdir(tmp_path / "out")) == {"scan.v2", "summary.csv"}
    mask, brain, field = (nib.load(folder / f"{name}.nii.gz") for name in ("mask", "brain", "field"))
    np.testing.assert_allclose(mask.affine, image.affine, atol=1e-4)
    np.testing.assert_allclose(brain.get_fdata(), image.get_fdata() * field.get_fdata(), rtol=1e-5)
    np.testing.assert_array_equal(mask.get_fdata(), field.get_fdata() > 0)
    found = record(folder)
    assert (found["format"], found["method"], found["lambda"], found["status"], found["flags"]) == (
        1,
        "npp",
        0.5,
        "ok",
        [],
    )
    assert found["metrics"]["dice"] > 0.99

    ours = sitk.ReadImage(folder / "registered.nii.gz")
    theirs = sitk.Resample(
        sitk.ReadImage(folder / "brain.nii.gz"), ours, sitk.ReadTransform(folder / "to_template.tfm")
    )
    difference = np.abs(sitk.GetArrayFromImage(ours) - sitk.GetArrayFromImage(theirs))
    assert difference[8:].max() < 0.1  # below that, the brain stem meets the scan's edge, which ITK extends


def test_a_cohort_carries_on_resumes_and_redoes_what_changed(trivial_method, tmp_path, capsys):
    scans, out = study(tmp_path / "in"), tmp_path / "out"
    (tmp_path / "in/broken.nii").write_bytes(b"junk")
    assert run("run", tmp_path / "in", "-o", out, *TRIVIAL) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "broken.nii: truncated" in line
    assert [row["case"] for row in rows(out / "summary.csv") if row["status"] == "failed"] == ["broken"]
    assert [row["case"] for row in rows(out / "summary.csv")] == ["broken", "case0", "case1", "case2"]

    first = stamps(out)
    (out / "case0/notes.txt").write_text("mine")
    save(head(4.0), scans[0])
    (out / "case1/qa.png").unlink()
    assert run("run", *scans, "-o", out, *TRIVIAL) == 0
    assert [name for name, stamp in sorted(stamps(out).items()) if stamp != first[name]] == ["case0", "case1"]
    assert (out / "case0/notes.txt").read_text() == "mine"

    weights = tmp_path / "w.txt"
    weights.write_bytes(METHODS["trivial"].weights.read_bytes() + b".0")
    for change in (("--lambda", 1), ("--lambda", 1, "--weights", weights)):
        capsys.readouterr()
        assert run("run", scans[2], "-o", out, *TRIVIAL, *change) == 0
        assert "1 written" in capsys.readouterr().out


def test_equal_names_get_folders_that_stay_theirs(trivial_method, tmp_path):
    a, b, c = (save(head(4.0).with_data(head(4.0).data * n), tmp_path / f"in/s{n}/T1.nii") for n in (1, 2, 3))
    assert run("run", b, "-o", tmp_path / "out", *TRIVIAL) == 0
    assert run("run", a, b, c, "-o", tmp_path / "out", *TRIVIAL) == 0
    first = stamps(tmp_path / "out")
    assert set(first) == {"T1", "s1_T1", "s3_T1"}
    shutil.move(tmp_path / "in", tmp_path / "moved")
    assert run("run", tmp_path / "moved", "-o", tmp_path / "out", *TRIVIAL) == 0
    assert stamps(tmp_path / "out") == first


def test_inputs_are_never_overwritten(tmp_path, capsys):
    (scan,) = study(tmp_path, 1)
    assert run("run", scan, "-o", tmp_path) == 0
    mask = tmp_path / "case0/mask.nii.gz"
    before = mask.read_bytes()
    assert run("run", scan, "-o", tmp_path, "--method", "ernet", "--reference", mask) == 1
    assert "would be overwritten" in capsys.readouterr().err
    assert mask.read_bytes() == before


def test_a_full_disk_keeps_the_earlier_result(tmp_path, monkeypatch, capsys):
    (scan,) = study(tmp_path, 1)
    assert run("run", scan, "-o", tmp_path / "out") == 0

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(store.os, "fsync", full)
    assert run("run", scan, "-o", tmp_path / "out", "--lambda", 1) == 1
    assert "no space left" in capsys.readouterr().err
    assert (record(tmp_path / "out/case0")["lambda"], set(os.listdir(tmp_path / "out/case0"))) == (0.1, FILES)
    assert run("run", scan, "-o", scan / "out") == 1
    assert "cannot write" in capsys.readouterr().err


def test_the_quick_start_collects_garbage_again_and_leaves_a_caller_alone(tmp_path):
    study(tmp_path / "in", 2)
    script = "import gc; from BrainPrepLib.cli.main import main; print(main(), gc.isenabled(), gc.get_freeze_count())"
    arguments = ["run", tmp_path / "in", "-o", tmp_path / "out"]
    said = subprocess.check_output([sys.executable, "-c", script, *arguments], cwd=ROOT, encoding="utf-8")
    status, collecting, kept = said.split()[-3:]
    assert "2 written" in said
    assert status == "0"
    assert collecting == "True"
    assert int(kept) > 100_000
    before = gc.get_freeze_count()
    assert run(*arguments) == 0
    assert gc.isenabled()
    assert gc.get_freeze_count() <= before


def test_a_kill_leaves_each_case_whole_or_absent(trivial_method, tmp_path):
    study(tmp_path / "in", 4)
    out = tmp_path / "out"
    options = (*TRIVIAL, "--template", resources.TEMPLATE)
    process = Fork("brainprep", "run", tmp_path / "in", "-o", out, *options)
    while process.poll() is None and not ((out / "case0").exists() and list(out.glob(".partial/*/mask*"))):
        time.sleep(0.001)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    assert all(set(os.listdir(folder)) == FILES for folder in out.glob("case*"))
    first = stamps(out)["case0"]
    for staging in out.glob(".partial/*"):
        os.utime(staging, (0, 0))
    (out / ".previous").mkdir()
    (out / "case0").rename(out / ".previous/case0")  # as a kill between the two renames leaves it
    assert run("run", tmp_path / "in", "-o", out, *options) == 0
    assert sorted(os.listdir(out)) == ["case0", "case1", "case2", "case3", "summary.csv"]
    assert stamps(out)["case0"] == first


def test_bids_in_and_out(tmp_path):
    (tmp_path / "dataset_description.json").write_text("{}")
    for name in (
        "sub-01/ses-a/anat/sub-01_ses-a_T1w",
        "sub-01/ses-a/func/sub-01_ses-a_bold",
        "derivatives/x/sub-01_T1w",
    ):
        save(head(4.0), tmp_path / f"{name}.nii.gz")
    out = tmp_path / "derivatives/brainprep"
    assert run("run", tmp_path, "-o", out, "--bids") == 0
    assert len(rows(out / "summary.csv")) == 1
    anat = out / "sub-01/ses-a/anat"
    assert nib.load(anat / "sub-01_ses-a_desc-brain_mask.nii.gz").shape == head(4.0).data.shape
    assert (anat / "sub-01_ses-a_space-MNI152NLin2009aSym_desc-preproc_T1w.nii.gz").exists()
    assert '"derivative"' in (out / "dataset_description.json").read_text()
    assert run("run", tmp_path, "-o", tmp_path, "--bids") == 1


@pytest.mark.parametrize(
    "wrong",
    [("--lambda", 0), ("--lambda", "nan"), ("--threshold", 2), ("--phase", "p.nii"), ("b.nii", "--reference", "m.nii")],
)
def test_a_wrong_call_gives_status_2(tmp_path, wrong):
    assert run("run", "a.nii", *wrong, "-o", tmp_path / "out") == 2
    assert not (tmp_path / "out").exists()


def test_the_python_interface(tmp_path):
    (scan,) = study(tmp_path, 1)
    result = brainprep.process(scan, output=tmp_path / "out", lam=1, register=False)
    stored = brainprep.load(result.folder)
    np.testing.assert_array_equal(stored.brain.get_fdata(), result.brain.get_fdata())
    assert (stored.registered, stored.brain_ml, record(result.folder)["lambda"]) == (None, result.brain_ml, 1)
    with pytest.raises(brainprep.BrainPrepError, match="no option 'lamda'"):
        brainprep.process(scan, lamda=1)


@pytest.mark.parametrize("on_terminal", [True, False])
def test_the_bar_counts_each_series_of_a_patient_and_is_drawn_only_on_a_terminal(
    trivial_method, tmp_path, capsys, on_terminal
):
    for number, name in enumerate(("T1", "T2", "FLAIR"), 1):
        save(small_head(brightness=number), tmp_path / f"in/anna/visit1/{name}.nii")
    results_at_each_step, update = [], tqdm.update

    def noted(bar):
        results_at_each_step.append(len(list(tmp_path.glob("out/*/result.json"))))
        update(bar)

    with mock.patch.object(tqdm, "update", noted), mock.patch.object(sys.stdout, "isatty", lambda: on_terminal):
        assert run("run", tmp_path / "in", "-o", tmp_path / "out", *TRIVIAL, "--visits") == 0
    said = capsys.readouterr().out
    assert results_at_each_step == [1, 2, 3]
    assert ("3/3" in said, said.replace("\n", "").isprintable()) == (on_terminal, not on_terminal)


def test_a_command_finishes_when_the_reader_of_its_output_has_gone(tmp_path, monkeypatch):
    study = released(tmp_path, "0.6") / "study/brainprep"
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w", buffering=1) as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        patch.setattr(sys, "stderr", pipe)
        patch.setattr(sys, "argv", ["brainprep", "merge", str(study), "--offers"])
        assert main() == 0


def test_the_installed_command_cleans_up_and_keeps_its_output_and_status(tmp_path):
    script = """
import atexit, sys
from BrainPrepLib.cli import main
run = main.main
main.main = lambda: atexit.register(print, "cleaned up", end="") and run()
sys.exit(main.command())
"""
    (tmp_path / "scan.nii").write_text("no scan")
    command = [sys.executable, "-c", script, "run", tmp_path / "scan.nii", "-o", tmp_path / "out"]
    with (tmp_path / "log").open("w") as log:  # a file is written in blocks
        assert subprocess.run(command, cwd=ROOT, stdout=log, check=False).returncode == 1
    said = (tmp_path / "log").read_text()
    assert "1 failed" in said and said.endswith("cleaned up")


def test_ctrl_c_during_the_imports_prints_no_traceback():
    script = """
import signal, sys
from BrainPrepLib.cli.main import command
sys.addaudithook(lambda event, about: event == "import" and about[0] == "numpy" and signal.raise_signal(signal.SIGINT))
sys.exit(command())
"""
    ended = subprocess.run([sys.executable, "-c", script, "run"], cwd=ROOT, capture_output=True, check=False)
    assert (ended.returncode, ended.stderr) == (130, b"")
