"""NPP's time and memory on an NVIDIA GPU, and how well each method agrees there with the CPU."""

import shutil
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch

from benchmarks.common import as_nifti, seconds
from benchmarks.processes import measure
from BrainPrepLib import resources
from BrainPrepLib.device_check import differences
from BrainPrepLib.formats.files import read_scan
from BrainPrepLib.imaging.geometry import transform_points
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.nn import devices
from BrainPrepLib.study.inputs.cases import Case, load_scan
from BrainPrepLib.study.run.batch import run_here, shared_engine
from BrainPrepLib.study.run.jobs import WRITTEN, Job

REPEATS, BATCH = 3, 12
LAMBDAS = (0.002, 0.02, 0.3, 3.0)


def process(scan, device, method="npp", **options):
    result = shared_engine().analyse(scan, Settings(method, options, device=device)).result()
    assert result.device == device, result.notes
    return result


def write(paths, device, out):
    jobs = [Job(Case.of(path), Settings(device=device), out, overwrite=True) for path in paths]
    assert [job.outcome for job in run_here(jobs)] == [WRITTEN] * len(paths)


def times(scans, device, folder):
    """For each row, the seconds of every run."""
    for _ in range(2):
        process(read_scan(resources.SAMPLE), device, nonlinear=True)
    new = [seconds(partial(process, scan, device)) for scan in scans]
    again, warped = (
        [seconds(partial(process, scan, device, nonlinear=nonlinear)) for scan in scans * REPEATS]
        for nonlinear in (False, True)
    )
    releases = []
    for scan in scans:
        analysis = shared_engine().analyse(scan, Settings(device=device))
        analysis.result()
        releases += [seconds(partial(analysis.result, value)) for value in LAMBDAS]
    paths, out = sorted(folder.glob("*.nii.gz")), folder / device
    single = [seconds(partial(write, [path], device, out)) for path in paths[: len(scans)]]
    batch = [seconds(partial(write, paths, device, out)) / len(paths)]
    whole = [
        measure("-m", "brainprep", "run", path, "-o", out, "--overwrite", "--device", device)[0]
        for path in paths[: len(scans)]
    ]
    return new, again, warped, releases, single, batch, whole


def speed_rows(subjects):
    scans = [read_scan(subject.entry.file) for subject in subjects]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for number, scan in enumerate(scans):
            as_nifti(scan.volume).to_filename(folder / f"{number:02}.nii.gz")
        for number in range(len(scans), BATCH):
            shutil.copy(folder / f"{number % len(scans):02}.nii.gz", folder / f"{number:02}.nii.gz")
        on_gpu = times(scans, "cuda", folder)
        free, total = torch.cuda.mem_get_info()
        on_cpu = times(scans, "cpu", folder)
    titles = (
        ("In memory, a scan that is new to the process, s", "0.25"),
        ("In memory, the same scan again, s", "0.25"),
        ("In memory, with the warp, s", "0.5"),
        ("A release of λ, with its flags, s", "0.05"),
        ("File to files, s", ""),
        (f"File to files in a batch of {BATCH}, s a case", ""),
        ("A whole process, s", ""),
    )
    rows = [["", torch.cuda.get_device_name(), "Target", f"The same machine's CPU, {torch.get_num_threads()} threads"]]
    for (title, target), gpu, cpu in zip(titles, on_gpu, on_cpu, strict=True):
        slowest = f" (slowest {max(gpu):#.3g})" if len(gpu) > 1 else ""
        rows.append([title, f"{np.median(gpu):#.3g}{slowest}", target, f"{np.median(cpu):#.3g}"])
    rows.append(["GPU memory that torch holds, GB", f"{torch.cuda.max_memory_reserved() / 1e9:.2f}", "", ""])
    return [*rows, ["GPU memory with CUDA's own, GB", f"{(total - free) / 1e9:.2f}", "2", ""]]


def compared(on_cpu, on_gpu):
    """Dice; the field's difference at the 99th percentile and at most; the affine's; and whether the flags differ."""
    masks = [result.volume("mask") for result in (on_cpu, on_gpu)]
    figures = [differences.worst_dice(*(mask.data for mask in masks)), np.nan, np.nan, np.nan]
    if "field" in on_cpu.images:
        a, b = (result.volume("field").data for result in (on_cpu, on_gpu))
        both = (a != 0) & (b != 0)
        figures[1:3] = differences.percent_apart(a, b), 100 * np.abs(b[both] / a[both] - 1).max()
    if on_cpu.to_template is not None:
        points = transform_points(masks[0].voxel_to_world, np.argwhere(masks[0].data)[::100])
        figures[3] = differences.mm_apart(*(transform_points(each.to_template, points) for each in (on_cpu, on_gpu)))
    return [*figures, {flag.code for flag in on_cpu.flags} != {flag.code for flag in on_gpu.flags}]


def agreement_rows(bench):
    rodents = [entry for entry in bench.entries if entry.is_rodent and entry.split == bench.split]
    rodents = [entry for entry in rodents if entry.file.suffix != ".mat"]  # those have no voxel size
    precisions = ["float32", *["bfloat16"] * devices.has_fast_bfloat16(torch.device("cpu"))]
    rows = [
        ["Method", "Scans", "The CPU in", "Lowest Dice", "Field, %", "Its worst voxel, %", "Affine, mm", "Other flags"]
    ]
    for method in ("npp", "ernet", "kstrip", "mouse"):
        entries, found = (rodents if method == "mouse" else bench.good_scans()), {name: [] for name in precisions}
        for entry in entries:
            scan = load_scan(Case.of(entry.file), Settings(method))
            on_gpu = process(scan, "cuda", method)
            for name in precisions:
                with mock.patch.object(devices, "has_fast_bfloat16", return_value=name == "bfloat16"):
                    found[name].append(compared(process(scan, "cpu", method), on_gpu))
        for name, figures in found.items():
            overlaps, *distances, flagged = np.transpose(figures)
            worst = ["" if np.isnan(each).all() else f"{each.max():.2f}" for each in distances]
            rows.append([method, len(entries), name, f"{overlaps.min():.4f}", *worst, int(flagged.sum())])
    return rows


def tables(bench):
    if not torch.cuda.is_available():
        print("gpu: this PyTorch has no CUDA device, so those tables stay as they are")
        return
    yield "gpu-speed", speed_rows(bench.sets["OMEGA"])
    yield "gpu-agreement", agreement_rows(bench)
