"""The mouse workflow: the coil's fall-off beside N4, and the time for a session beside the same steps in ANTs."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

import mice
from benchmarks import peers
from benchmarks.common import added_log_bias, analyse, percent_cv, seconds
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import transform_points
from BrainPrepLib.imaging.resample import resample, shrink
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.methods.nn.resampling import enlarge
from support import ball, record, save

FRAMES = 300
N162 = "rodent/n162/Symmetric_N162_0.10.nii.gz"


def ours(scan, mask):
    return enlarge(analyse(scan, "mouse", normalise=True).finding.state.gain(0.1), scan.grid).data


def coil(scan, mask, seed):
    """The log signal of a loop of 7 mm radius, 1.5 mm from the brain on one of its sides."""
    rng = np.random.default_rng(seed)
    points = transform_points(scan.voxel_to_world, np.moveaxis(np.indices(mask.shape), 0, -1))
    way = np.linalg.svd(points[mask] - points[mask].mean(axis=0), full_matrices=False)[2][2] + rng.normal(0, 0.15, 3)
    way /= np.linalg.norm(way)
    centre = points[mask].mean(axis=0) + way * (np.ptp(points[mask] @ way) / 2 + 1.5)
    return (-1.5 * np.log(1 + ((points - centre) ** 2).sum(axis=-1) / 49)).astype("f4")


def field_scores(tool, scan, mask, labels, seed):
    core, plain = ndimage.binary_erosion(mask), tool(scan, mask)

    def change(log_factor):
        return np.log(tool(scan.with_data(scan.data * np.exp(log_factor, dtype="f4")), mask) / plain)

    biases = coil(scan, mask, seed), added_log_bias(mask.shape, seed)
    left = [100 * np.std((bias + change(bias))[core]) / bias[core].std() for bias in biases]
    deep = np.argwhere(ndimage.distance_transform_edt(mask, scan.grid.spacing) > 1.5)
    lesion = ball(mask.shape, 1.5, np.random.default_rng(seed).choice(deep), scan.grid.spacing) > 0
    factor = np.log((0.7, 1.4)[seed % 2])
    moved = change(lesion * factor)
    kept = 100 * (1 + (np.mean(moved[lesion]) - np.median(moved[core & ~lesion])) / factor)
    if labels is None:
        return *left, kept, np.nan
    pieces = (ndimage.binary_erosion(labels == label) for label in np.unique(labels)[1:])
    return *left, kept, np.mean([percent_cv((scan.data * plain)[each]) for each in pieces if each.sum() > 500])


def fall_off(bench):
    fvb = bench.subjects("fvb", "train")
    groups = {
        "FVB mice": fvb[4:] if bench.split == "test" else fvb[:3],
        "SHERM mouse": bench.subjects("sherm", bench.split),
    }
    rows = [
        [
            "",
            "",
            "A coil's fall-off left, %",
            "A random bias left, %",
            "Lesion's contrast kept, %",
            "CV within structures, %",
        ]
    ]
    for name, subjects in ((name, found) for name, found in groups.items() if found):
        for title, tool in (("**BrainPrep**", ours), ("N4", peers.rodent_n4)):
            scores = []
            for seed, subject in enumerate(subjects * (4 // len(subjects))):
                labels = read_volume(subject.entry.reference).data
                scores.append(field_scores(tool, subject.scan, labels > 0.5, labels if "FVB" in name else None, seed))
            rows.append([name, title, *("" if np.isnan(v) else f"{v:.1f}" for v in np.mean(scores, axis=0))])
    return rows


def with_ants(anatomy, runs, template, mask):
    """It is given our mask, and writes nothing."""
    import ants

    image, inside = ants.image_read(str(anatomy)), ants.image_read(str(mask))
    brain = ants.n4_bias_field_correction(image, inside, shrink_factor=2) * inside
    fixed = ants.image_read(str(template))
    to_template = ants.registration(fixed, brain, "SyN")["fwdtransforms"]
    for path in runs:
        series = ants.image_read(str(path))
        mean = ants.get_average_of_timeseries(series)
        rigid = ants.registration(image, mean, "Rigid")["fwdtransforms"]
        grid = ants.resample_image(fixed, mean.spacing)
        ants.apply_transforms(grid, series, [*to_template, *rigid], imagetype=3)


def session(bench):
    """The SHERM mouse, and runs that are made from it."""
    (subject,) = bench.subjects("sherm", "test")
    scan = subject.scan
    spacing = np.where(np.arange(3) == scan.grid.spacing.argmax(), 0.65, 0.3)
    coarse = resample(
        shrink(scan, spacing).moved(mice.BEFORE_RUNS), Grid(scan.grid.shape, scan.voxel_to_world).respaced(spacing)
    )
    noise = np.random.default_rng(0).normal(1, 0.03, (*coarse.data.shape, FRAMES)).astype("f4")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        anatomy = save(scan, folder / "sub-1/anat/sub-1_T2w.nii.gz")
        series = coarse.with_data(coarse.data[..., None] * noise)
        runs = [save(series, folder / f"sub-1/func/sub-1_task-rest_{kind}.nii.gz") for kind in ("bold", "cbv")]
        template = shutil.copy(bench.data / N162, folder / "template.nii.gz")
        options = ["--method", "mouse", "--visits", "--normalise", "--nonlinear", "--template", template]
        command = [sys.executable, "-m", "brainprep", "run", folder / "sub-1", "-o", folder / "out", *options]
        own = seconds(lambda: subprocess.run(command, check=True))
        assert record(folder / "out/sub-1_task-rest_cbv")["visit"]["to_base"]
        assert nib.load(folder / "out/sub-1_task-rest_cbv/registered.nii.gz").shape[3] == FRAMES
        theirs = seconds(lambda: with_ants(anatomy, runs, template, folder / "out/sub-1_T2w/mask.nii.gz"))
    return [
        ["**BrainPrep**, whole process, s", "ANTs, s", "Ratio"],
        [f"{own:.1f}", f"{theirs:.0f}", f"{own / theirs:.2f}"],
    ]


def tables(bench):
    yield "fall-off", fall_off(bench)
    if bench.split == "test":
        yield "session", session(bench)
