"""A method with no network, and a worker with no process, for tests of bookkeeping.

Use the fixture `trivial_method` and name the method "trivial". Its mask is the head without its outer 16 mm, so it
moves with the head. It has NPP's λ and border, and it registers only when it is given a template. It raises
none of the flags that have limits, and its `qa.png` is blank.
"""

import functools
import math
import os
import queue
import sys
import threading
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from PIL import Image

from BrainPrepLib import resources
from BrainPrepLib.errors import describe
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import affine, transform_points
from BrainPrepLib.imaging.morphology import fill_holes, grow, largest_component, moments
from BrainPrepLib.imaging.resample import resample, shrink
from BrainPrepLib.imaging.volume import Grid, Patch
from BrainPrepLib.methods.core import masks
from BrainPrepLib.methods.core.base import Logic
from BrainPrepLib.methods.core.compose import Finding, Registration
from BrainPrepLib.methods.core.outputs import PICTURE
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.nn.weights import Weights
from BrainPrepLib.methods.registration.templates import load_template
from BrainPrepLib.methods.registry import METHODS, Method
from BrainPrepLib.quality import checks
from BrainPrepLib.study.inputs import digests
from BrainPrepLib.study.inputs.scan_input import ScanInput
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.study.storage import store
from BrainPrepLib.worker import mailbox
from BrainPrepLib.worker.client import Worker
from BrainPrepLib.worker.context import Context
from BrainPrepLib.worker.opening import Open
from BrainPrepLib.worker.stored import Save
from BrainPrepLib.worker.tasks import Process
from repeats import remembered
from support import ROOT, ball, head, save

TRIVIAL = ("--method", "trivial")
WEIGHTS_VARIABLE = "TRIVIAL_WEIGHTS"
COMMAND = (sys.executable, "-c", "import preload, sys; from BrainPrepLib.cli.main import main; sys.exit(main())")
"""`brainprep`, as a process of its own that knows the method."""
_OPTIONS = ("lam", "border", "strip", "normalise", "register", "nonlinear", "voxel_size")


@functools.partial(remembered, most=50)
def _inner_part(tissue):
    solid = fill_holes(grow(tissue, 8).data > 0)
    inner = grow(tissue.with_data(solid), -24).data > 0
    return Patch.of(tissue.with_data(largest_component(inner).astype("u1")))


class TrivialLogic(Logic):
    """Its weights are a text file that holds one number: by how many mm to widen the mask."""

    method = "trivial"

    def _read_weights(self, settings):
        path = settings.weights_path
        return Weights(path, {"widen_mm": float(path.read_text())}, {}, digests.file_digest(path))

    def _build(self, weights):
        self._widen_mm = weights.config["widen_mm"]
        return torch.nn.Identity()

    def _analyse(self, scan, settings, progress):
        volume = scan.volume
        tissue = volume.with_data(volume.data > 0.1 * np.percentile(volume.data, 99))
        mask = masks.with_border(_inner_part(tissue), self._widen_mm)
        border, registration = settings.options["border"], None
        if settings.template_path is not None:
            template = load_template(settings.template_path).volume
            healthy = mask if scan.lesion is None else mask.painted(scan.lesion, False)  # as NPP's alignment
            centres = [moments(each)[0] for each in (template.with_data(template.data > 0), healthy.part())]
            registration = Registration(template, affine(offset=centres[0] - centres[1]))
        bordered = masks.with_border(mask, border)
        return Finding(scan, bordered, plain_mask=mask if border else None, registration=registration)

    def _adjust(self, finding, settings):
        """The field is flat, and its height tells λ."""
        volume = finding.scan.volume
        height = 4 + math.log10(settings.options["lam"])
        return replace(finding, gain=volume.with_data(np.full(volume.data.shape, height, "f4")))


@contextmanager
def registered(weights):
    """Make "trivial" a method, whose bundled weights are this file. A process that imports `preload` gets it too."""
    paths = [str(ROOT), str(ROOT / "Testing"), *filter(None, [os.environ.get("PYTHONPATH")])]
    kind = type("TrivialMethod", (Method,), {"weights": weights})
    options = tuple(each for each in METHODS["npp"].options if each.name in _OPTIONS)
    options = tuple(replace(each, knots=(each.knots[0], each.knots[-1])) if each.knots else each for each in options)
    method = kind("trivial", "Trivial", "trivial:TrivialLogic", "", options, steps=0, template=None)
    raise_flags, writers = checks.raise_flags, store._writers

    def flags_of_real_methods(measures, limits):
        return [] if limits is method.limits else raise_flags(measures, limits)

    def writers_with_a_blank_picture(result, scan):
        files, notes = writers(result, scan)
        blank = {PICTURE: Image.new("RGB", (8, 8)).save} if result.settings.method == "trivial" else {}
        return files | blank, notes

    with (
        mock.patch.dict(METHODS, trivial=method),
        mock.patch.dict(os.environ, {WEIGHTS_VARIABLE: str(weights), "PYTHONPATH": os.pathsep.join(paths)}),
        mock.patch.object(Worker, "module", "preload"),
        mock.patch.object(checks, "raise_flags", flags_of_real_methods),
        mock.patch.object(store, "_writers", writers_with_a_blank_picture),
    ):
        yield


@functools.cache
def small_head(shift=(0, 0, 0), brightness=1):
    """The sample in voxels of 5 mm, lying `shift` mm from its usual place in the scanner."""
    grid = Grid.centred((42, 50, 42), 5.0, [0, -17, 12])
    scan = resample(head(4.0).moved(affine(offset=shift)), grid)
    return scan.with_data(scan.data * np.float32(brightness))


@functools.cache
def small_template():
    """The bundled template in voxels of 4 mm."""
    return shrink(read_volume(resources.TEMPLATE), 4)


def region(volume, point, radius):
    """A ball around a place in the scanner, on the volume's grid."""
    centre = transform_points(volume.grid.world_to_voxel, point)
    return volume.with_data(ball(volume.data.shape, radius, centre, volume.grid.spacing))


def values_at(image, *points):
    """Of a volume or a file, at these places in the scanner."""
    volume = read_volume(image) if isinstance(image, Path) else image
    voxels = np.rint(transform_points(volume.grid.world_to_voxel, points)).astype(int)
    return volume.data[tuple(voxels.T)].tolist()


def erase_in_another_program(path, point, radius=25):
    """Cut a ball out of a mask's file. Gives the new mask."""
    mask = read_volume(path)
    edited = mask.with_data((mask.data * (1 - region(mask, point, radius).data)).astype("u1"))
    path.unlink()
    save(edited, path)
    return edited


class Window:
    """The tasks that the panel gives its worker for one case, run here and at once."""

    def __init__(self, out, name, reader="reader", *, case=None, redo=False, context=None):
        worklist = Worklist(out)
        item = worklist.by_name[name]
        self.out, self.reader, self.context = worklist.out, reader, context or Context(lambda *_: None)
        anchor = worklist.series_of(item)[0]
        self.anchor = None if anchor is item else ScanInput(anchor.case)
        scan_input = ScanInput(case or item.case)
        self.opened = Open(scan_input, Settings("trivial"), self.out, reader, redo, anchor=self.anchor).run(
            self.context
        )
        self.scan_input, result = replace(scan_input, dependencies=self.opened.dependencies), self.opened.result
        self.settings, self.lesion = result.settings, result.images.get("lesion")
        self.mask = result.images["mask"] if result.edited else None

    def erase(self, point, radius=25):
        mask = self.mask or self.opened.result.images["mask"]
        self.mask = mask.painted(Patch.of(region(mask.whole(), point, radius)), False)
        return self.save()

    def paint_lesion(self, point, radius=12):
        painted = Patch.of(region(self.opened.scan.volume, point, radius))
        self.lesion = painted if self.lesion is None else self.lesion.painted(painted, True)
        return self.save()

    def process(self):
        return Process(self.scan_input.with_lesion(self.lesion), self.settings, self.mask)

    def save(self):
        seen = self.opened.saved.state.on_disk.identity
        first_mask = self.anchor and self.opened.result.images["mask"]
        return Save(self.process(), self.out, self.reader, seen, "token", self.anchor, first_mask).run(self.context)


class ThreadWorker(Worker):
    """A worker whose tasks run in a thread of this process, where the trivial method is known."""

    def another(self):
        return ThreadWorker()

    def _launch(self):
        self._process = _Thread(self._folder)


class _Thread:
    """As much of `subprocess.Popen` as a `Worker` uses."""

    def __init__(self, folder: Path):
        self.stdin, self._folder, self._names = self, folder, queue.Queue()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def _serve(self):
        context = Context(lambda *_: None)
        while (name := self._names.get()) != mailbox.QUIT:
            try:
                reply = True, mailbox.collect(self._folder / f"task-{name}").run(context)
            except Exception as error:
                reply = False, describe(error)
            mailbox.post(self._folder / f"reply-{name}", reply)

    def write(self, line):
        self._names.put(line.decode().strip())

    def poll(self):
        return None if self._thread.is_alive() else 1

    def wait(self):
        self._thread.join()

    def close(self):
        """The thread ends when it reads `QUIT`."""

    kill = close
