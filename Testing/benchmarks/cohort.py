"""Whether time and memory keep in step with the number of cases and of voxels."""

import tempfile
from pathlib import Path

from benchmarks.common import as_nifti
from benchmarks.processes import brainprep_run
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.methods.tensors import warp

FINE_SIZE = 552  # ten times the voxels of 256³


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
    yield "cohort", rows
