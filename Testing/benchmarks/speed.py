"""Seconds and memory for one 256³ scan, beside the peers."""

import tempfile
from pathlib import Path

import numpy as np
import torch

from benchmarks import peers
from benchmarks.common import analyse, as_nifti, seconds
from benchmarks.processes import brainprep_run, measure
from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.imaging.resample import shrink
from support import nppy_module

REPEATS = 5
DEEPBET = "import sys, deepbet; deepbet.run_bet([sys.argv[1]], [sys.argv[2]], [sys.argv[3]], no_gpu=True)"


def warm(work):
    work()
    return seconds(work, REPEATS)


def median_process(run):
    elapsed, peak = np.median([run() for _ in range(3)], axis=0)
    return [f"{elapsed:.2f}", f"{peak:.2f}"]


def tables(bench):
    scan, mouse = bench.sets["OMEGA"][0].scan, bench.subjects("sherm", "test")[0]
    image = as_nifti(scan)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        path = folder / "scan.nii.gz"
        image.to_filename(path)
        baseline = warm(lambda: peers.deepbet_model().run(image))
        rows = [["", "Warm, s", "Over deepbet's", "Whole process, s", "Peak GB"]]

        def add(title, elapsed, process=("", "")):
            rows.append([title, f"{elapsed:.2f}", f"{elapsed / baseline:.2f}", *process])

        for title, method, volume, file in (
            ("**NPP**, all three steps", "npp", scan, path),
            ("**ERNet**", "ernet", scan, path),
            ("**k-strip**", "kstrip", scan, path),
            ("**Mouse**, the SHERM scan", "mouse", mouse.scan, mouse.entry.file),
        ):
            elapsed = warm(lambda method=method, volume=volume: analyse(volume, method).result())
            add(title, elapsed, median_process(lambda m=method, f=file: brainprep_run(f, "-o", folder, "--method", m)))
        scaled = mouse.scan.moved(affine(10))
        add("Mouse, the same with voxels x10", warm(lambda: analyse(scaled, "mouse").result()))
        slices = shrink(scan, [0, 256 / 90, 0])
        add("k-strip, 90 slices of 256²", warm(lambda: analyse(slices, "kstrip").result()))
        add(
            "deepbet, the mask alone",
            baseline,
            median_process(lambda: measure("-c", DEEPBET, path, folder / "b.nii.gz", folder / "m.nii.gz")),
        )

    mask, found = peers.deepbet(scan), []
    n4 = seconds(lambda: found.append(peers.n4(scan, mask)))
    ants = seconds(lambda: peers.ants_affine(scan.with_data(scan.data * mask * found[0])))
    for title, elapsed in (("N4", n4), ("ANTs affine", ants), ("deepbet + N4 + ANTs", baseline + n4 + ants)):
        add(title, elapsed)
    add("ROBEX", seconds(lambda: peers.robex(scan)))
    add("BET", seconds(lambda: peers.bet(scan)))
    network, tensor = nppy_module("model").UNet().eval(), torch.rand(1, 1, 256, 256, 256)
    with torch.no_grad():
        network(tensor, -1)
        add("`nppy`'s network, forward pass with random weights", seconds(lambda: network(tensor, -1)))
    yield "speed", rows
