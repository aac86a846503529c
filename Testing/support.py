"""Helpers for the tests."""

import csv
import functools
import importlib.util
import json
import os
import shutil
import sqlite3
import subprocess
import sys
import threading
import types
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import nibabel as nib
import numpy as np
import psutil
import pytest
from scipy.spatial.transform import Rotation

from BrainPrepLib import resources
from BrainPrepLib.cli.main import main
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import affine, transform_points
from BrainPrepLib.imaging.resample import resample, shrink
from BrainPrepLib.imaging.scan import make_scan
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.quality.overlap import dice
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.study.run.batch import shared_engine
from BrainPrepLib.study.storage import locks

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
VOID = np.array([48, 30, 25])  # on the sample's right frontal cortex
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the public scans (../shared/data) are not here")


@functools.cache
def head(spacing=2.0):
    """The sample, coarser so that tests are quick."""
    return shrink(read_volume(resources.SAMPLE), spacing)


@functools.cache
def clinical(spacing=2.0, slices=6.0, degrees=(16, -7, 9), axis=2):
    """The sample as a clinic scans it: a tilted stack of thick slices, brighter towards the patient's right."""
    sizes = np.where(np.arange(3) == axis, slices, spacing)
    turn = affine(Rotation.from_euler("xyz", degrees, degrees=True).as_matrix(), [0, -17, 12])
    shape = np.rint(np.array([186, 228, 186]) / sizes).astype(int)
    fine = np.where(np.arange(3) == axis, 3, 1)
    scan = shrink(resample(head(), Grid.centred(tuple((shape * fine).tolist()), sizes / fine, 0).moved(turn)), sizes)
    bias = np.exp(np.linspace(-0.4, 0.4, shape[0], dtype=np.float32))[:, None, None]
    return scan.with_data(np.asfortranarray(scan.data * bias))


@functools.cache
def clinical_result():
    return analyse(clinical()).result()


def analyse(volume, method="npp", **options):
    return shared_engine().analyse(make_scan(volume.data, volume.voxel_to_world), Settings(method, options))


@functools.cache
def clean_result(method="npp"):
    return analyse(head(), method).result()


def networks_run_once():
    """The real networks, and other slow steps, run once for the same input and weights. All else runs each time."""
    import repeats

    return repeats.avoided()


@contextmanager
def without_fsync():
    """No test cuts the power, and waiting for the disk takes a tenth of their time. Benchmarks must not use this."""

    def connect(*arguments, **named):
        connection = sqlite3.Connection(*arguments, **named)
        with suppress(sqlite3.DatabaseError):  # a damaged file is for the product to find
            connection.execute("PRAGMA synchronous = OFF")
        return connection

    with mock.patch.object(os, "fsync", lambda descriptor: None), mock.patch.object(sqlite3, "connect", connect):
        yield


def mask_dice(a, b):
    """In world space, on `b`'s grid."""
    return dice(resample(a, b.grid, order=0).data > 0, b.data > 0)


def save(volume, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(volume.data, volume.voxel_to_world), path)
    return path


def study(folder, count=3, scan=None):
    """Scans that differ, so that their digests do."""
    scan = scan or head(3.0)
    return [save(scan.with_data(scan.data * (n + 1)), folder / f"case{n}.nii") for n in range(count)]


def released(folder, version="0.2"):
    """What an earlier release stored, unpacked. Testing/data/README.md says what is in it."""
    shutil.unpack_archive(ROOT / f"Testing/data/released-{version}.zip", folder)
    return folder


def run(*arguments):
    return main([str(argument) for argument in arguments])


def rate(out, name, value="accept", reader="reader"):
    worklist = Worklist(out)
    (case,) = (item.case for item in worklist.items if item.case.name == name)
    worklist.ledger.rate(case, reader, value, worklist.ledger.state(case).on_disk.identity)


@contextmanager
def held_by_another(out):
    """Another thread has the folder's lock. The test fails if this thread would wait for it."""
    taken, done, acquire, ours = threading.Event(), threading.Event(), locks._acquire, threading.current_thread()

    def hold():
        with locks.locked(out):
            taken.set()
            done.wait()

    def checked(descriptor, *, wait):
        if wait and threading.current_thread() is ours:
            pytest.fail("this thread waits for the folder's lock")
        return acquire(descriptor, wait=wait)

    (holder := threading.Thread(target=hold)).start()
    taken.wait()
    try:
        with mock.patch.object(locks, "_acquire", checked):
            yield
    finally:
        done.set()
        holder.join()


def bids_errors(out):
    validator = shutil.which("bids-validator-deno", path=Path(sys.executable).parent)
    done = subprocess.run([validator, out, "--json"], capture_output=True, encoding="utf-8")
    return [issue for issue in json.loads(done.stdout)["issues"]["issues"] if issue["severity"] == "error"]


def record(folder):
    return json.loads((folder / "result.json").read_text())


def rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def ball(shape, radius, centre=None, spacing=(1, 1, 1)):
    centre = (np.array(shape) - 1) / 2 if centre is None else centre
    axes = zip(np.indices(shape, sparse=True), np.broadcast_to(centre, 3), np.broadcast_to(spacing, 3), strict=True)
    return (np.sqrt(sum(((index - middle) * step) ** 2 for index, middle, step in axes)) <= radius).astype(np.uint8)


def with_void(volume, centre, radius=32):
    """No signal around a place, as metal leaves."""
    gone = ball(volume.data.shape, radius, transform_points(volume.grid.world_to_voxel, centre), volume.grid.spacing)
    return volume.with_data(volume.data * (1 - 0.97 * gone).astype(np.float32))


def over_mirror(field, mask, to_template, centre):
    """The mean field within 15 mm of `centre`, over that at the same place in the other hemisphere."""
    mirror = transform_points(np.linalg.inv(to_template), transform_points(to_template, centre) * [-1, 1, 1])
    points, values = transform_points(mask.voxel_to_world, np.argwhere(mask.data)), field[mask.data > 0]
    here, there = (values[np.linalg.norm(points - each, axis=1) <= 15].mean() for each in (centre, mirror))
    return here / there


def gone(pid):
    try:
        psutil.Process(pid).wait(20)
    except psutil.NoSuchProcess:
        return True
    except psutil.TimeoutExpired:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return True


def nppy_module(name):
    """One file of the NPP authors' package, without the rest, which needs far more than we install."""
    spec = importlib.util.find_spec("nppy")
    if spec is None:
        pytest.skip("nppy is not installed; `make test` installs it")
    package = types.ModuleType("nppy")
    package.__path__ = spec.submodule_search_locations
    models = types.ModuleType("nppy.models")
    models.__path__ = [str(Path(package.__path__[0]) / "models")]
    unused = {"pytorch_lightning": mock.MagicMock(LightningModule=object), "surfa": mock.MagicMock()}
    added = {"nppy": package, "nppy.models": models, **unused}
    sys.modules.update(added)
    try:
        return importlib.import_module(f"nppy.models.{name}")
    finally:
        for key in added:
            del sys.modules[key]
