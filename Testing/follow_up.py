"""A patient with three visits, whose lesions come and go. The head is shrunk, so that comparing it is cheap."""

import functools
import shutil
from contextlib import contextmanager
from unittest import mock

import numpy as np

from BrainPrepLib.analyses.change import compare
from BrainPrepLib.imaging.geometry import affine, transform_points
from BrainPrepLib.study.changes import stored
from BrainPrepLib.study.changes.decisions import Decisions
from BrainPrepLib.study.visits.earlier import Against
from repeats import remembered
from support import ball, head, run, save
from trivial import TRIVIAL
from visits import CONTRASTS, motion

FIRST, SECOND = np.array([16.0, -6, 19]), np.array([-16.0, -22, 19])
"""In the white matter of either side, where the head lies at the first visit."""
LESIONS = {"visit1": [], "visit2": [FIRST], "visit3": [FIRST, SECOND]}
_MOTIONS = {"visit1": np.eye(4), "visit2": motion([4, 0, -3], [5, -4, 3]), "visit3": motion([-3, 4, 2], [-4, 6, 2])}


def place(point, visit, contrast="FLAIR"):
    """Where a place of the head lies in one series."""
    return transform_points(_pose(visit, contrast), point)


def _pose(visit, contrast):
    return _MOTIONS[visit] @ affine(offset=[0, 0, 0 if contrast == "FLAIR" else 15])


@functools.cache
def scan(visit, contrast="FLAIR"):
    anatomy = head(3.0).moved(affine(0.6))
    data = np.interp(anatomy.data, *CONTRASTS[contrast])
    for centre in LESIONS[visit]:
        data *= 1 + 0.7 * ball(data.shape, 4.5, transform_points(anatomy.grid.world_to_voxel, centre), 1.8)
    data *= np.random.default_rng(int(visit[-1])).normal(1, 0.01, data.shape)
    return anatomy.with_data(data.astype("f4")).moved(_pose(visit, contrast))


def write_patient(folder):
    """Every visit has a FLAIR, and the first two also have a T2."""
    for visit in LESIONS:
        for contrast in ("FLAIR", "T2")[: 1 if visit == "visit3" else 2]:
            save(scan(visit, contrast), folder / visit / f"{contrast}.nii")


def process(out, *more, status=0):
    assert run("run", out.parent / "in", "-o", out, *TRIVIAL, "--visits", *more) == status


def decisions(out, name, reader="reader", against=Against.PREVIOUS):
    return Decisions(stored.current(out, name, against), reader)


@functools.cache
def _compare_once():
    return remembered(compare.compare, 20)


@contextmanager
def pairs_compared_once():
    with mock.patch.object(compare, "compare", _compare_once()):
        yield


def copy_of_study(tmp_path_factory, target):
    """The patient, processed and compared both ways once for all tests. Gives the copy's output folder."""
    first = tmp_path_factory.getbasetemp() / "follow-up"
    if not first.exists():
        write_patient(first / "in/anna")
        with pairs_compared_once():
            process(first / "out", "--changes", "--against", "both")
    return shutil.copytree(first, target, dirs_exist_ok=True) / "out"
