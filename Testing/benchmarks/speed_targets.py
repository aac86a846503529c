"""NPP's time for one 256³ scan beside deepbet's, and the share of it that is spent outside torch. It is quick."""

import tempfile
from pathlib import Path

from benchmarks import speed
from benchmarks.common import as_nifti
from benchmarks.processes import brainprep_run


def tables(bench):
    with tempfile.TemporaryDirectory() as name:
        path, out = Path(name) / "scan.nii.gz", Path(name) / "out"
        as_nifti(bench.sets["OMEGA"][0].scan).to_filename(path)
        warm = speed.warm(lambda: speed.file_to_files(path, "npp", out))
        process = float(speed.median_process(lambda: brainprep_run(path, "-o", out))[0])
        computing, share = speed.outside_torch(path, out)
        peers = [speed.deepbet_seconds(path, huge_pages=each) for each in (False, True)]
    rows = [["", "NPP, s", "deepbet, s", "Ratio", "Target", "deepbet with huge pages, s", "Ratio to that"]]
    for title, ours, target, (plain, tuned) in (
        ("Warm, file to files", warm, "0.30", [seconds for seconds, _ in peers]),
        ("A whole process", process, "0.50", [float(cells[0]) for _, cells in peers]),
    ):
        figures = [f"{value:.2f}" for value in (ours, plain, ours / plain, tuned, ours / tuned)]
        rows.append([title, *figures[:3], target, *figures[3:]])
    rows.append(["Warm, without reading and writing", f"{computing:.2f}", "", "", "", "", ""])
    rows.append(["Of that, outside torch", f"{computing * share:.2f}", "", f"{share:.2f}", "0.15", "", ""])
    yield "speed-targets", rows
