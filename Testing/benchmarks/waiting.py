"""What a reader waits for in the viewer, beside release 0.6, which is taken from the repository's history."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import ROOT, as_nifti
from benchmarks.visit_review import CONTRASTS, STUDIES, path_of
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Grid

RELEASE = "bc19f22"
TITLES = {
    "seen": "A stroke, until it is seen on every series",
    "saved": "The same, until every series is saved",
    "case": "The next prepared case, with its light-box",
    "visit": "The next prepared visit, with all its series",
    "field": "λ released, until the exact field",
    "flags": "The same, until its flags",
}


def write_studies(bench, folder):
    """Six scans of 256³; and four visits that each have a patient's three series, with the T1 at 256³."""
    (folder / "cases").mkdir(parents=True)
    files = [subject.entry.file for subject in bench.sets["OMEGA"]]
    for number in range(6):
        shutil.copy(files[number % len(files)], folder / f"cases/case{number}.mgz")
    for number, study in enumerate([*STUDIES] * 2):
        (visit := folder / f"visits/p{number // 2}/visit{number % 2}").mkdir(parents=True)
        for contrast in CONTRASTS[1:]:
            shutil.copy(path_of(bench, study, contrast), visit / f"{contrast}.nii.gz")
        scan = read_volume(path_of(bench, study, CONTRASTS[0]))
        fine = resample(scan, Grid.centred((256,) * 3, 1, scan.grid.centre))
        as_nifti(fine.with_data(fine.data.astype("i2"))).to_filename(visit / "T1W.nii.gz")


def times_of(tree, studies):
    command, env = [sys.executable, "-P", Path(__file__).with_name("reader.py"), studies], {"PYTHONPATH": str(tree)}
    done = subprocess.run(command, env=os.environ | env, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def tables(bench):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run(["git", "-C", ROOT, "archive", "-o", folder / "release.tar", RELEASE], check=True)
        shutil.unpack_archive(folder / "release.tar", folder / "release")
        write_studies(bench, folder / "then")
        shutil.copytree(folder / "then", folder / "now")
        columns = [times_of(ROOT, folder / "now"), times_of(folder / "release", folder / "then")]
    rows = [
        [title, *(f"{np.median(times[key]):.2f} (slowest {max(times[key]):.2f})" for times in columns)]
        for key, title in TITLES.items()
    ]
    yield "waiting", [["Seconds", "Now", "Release 0.6"], *rows]
