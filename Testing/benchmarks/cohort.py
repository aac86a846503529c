"""Whether time and memory keep in step with the number of cases and of voxels."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import as_nifti
from benchmarks.processes import brainprep_run
from BrainPrepLib.formats.nifti import write_nifti
from BrainPrepLib.imaging.frames import Frames
from BrainPrepLib.imaging.resample import shrink
from BrainPrepLib.imaging.volume import Grid, Patch, bounding_box
from BrainPrepLib.methods.nn.resampling import warp

FINE_SIZE = 552  # ten times the voxels of 256³


def noisy_frames(volume, count):
    def each():
        for seed in range(count):
            noise = np.random.default_rng(seed).normal(0, 8, volume.data.shape)
            yield Patch.filling(volume.with_data((8 * volume.data + noise).clip(0).astype("i2")))

    return Frames(volume.grid, count, each)


def tables(bench):
    rows = [["", "Seconds a case", "Peak GB"]]
    with tempfile.TemporaryDirectory() as name:
        for count in (5, 50):
            folder = Path(name) / str(count)
            folder.mkdir()
            for number in range(count):
                (folder / f"case{number}.nii.gz").symlink_to(bench.ixi[number % 10].entry.file)
            elapsed, peak = brainprep_run(folder, "-o", folder / "out")
            rows.append([f"{count} IXI scans", f"{elapsed / count:.2f}", f"{peak:.2f}"])
        scan = bench.sets["OMEGA"][0].scan
        for size in (256, FINE_SIZE):
            path = Path(name) / f"scan{size}.nii.gz"
            fine = warp(scan, Grid.centred((size,) * 3, 256 / size, scan.grid.centre))
            as_nifti(fine.with_data((16 * fine.data).astype("i2"))).to_filename(path)
            rows.append([f"One scan of {size}³", *(f"{value:.2f}" for value in brainprep_run(path, "-o", name))])
        small = shrink(scan, 4)
        small = small.cropped(bounding_box(small.data > 20))
        for count in (100, 300, 3000):
            path = Path(name) / f"series{count}.nii.gz"
            write_nifti(path, noisy_frames(small, count))
            title = f"A series of {count} frames at 4 mm" + ", registered at 1 mm" * (count == 100)
            rows.append([title, *(f"{value:.2f}" for value in brainprep_run(path, "-o", name))])
    yield "cohort", rows
