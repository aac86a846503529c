"""k-strip by the paper's measures."""

import numpy as np
from scipy.spatial.distance import directed_hausdorff

from benchmarks.common import OUTPUT, added_log_bias, mask_of
from BrainPrepLib.imaging.fourier import to_kspace
from BrainPrepLib.imaging.intensity import head_centre, level
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.scan import make_scan
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.quality.overlap import dice
from BrainPrepLib.quality.pictures import qa_picture
from BrainPrepLib.study.batch import shared_engine
from BrainPrepLib.study.cases import Case, load_scan

LARGE_MM2 = 5000


def tables(bench):
    yield "kstrip", masks(bench)
    if bench.split == "test":
        yield "phase", phase(bench)


def scores(subject, mask):
    """Slices' mean Dice, accuracy, sensitivity, specificity and directed Hausdorff; then the volume's Dice."""
    axis, grid = subject.scan.grid.axis_along(2), subject.scan.grid
    pixel = np.delete(grid.spacing, axis)
    found = []
    for a, b in zip(np.moveaxis(mask > 0, axis, 0), np.moveaxis(subject.reference.data > 0, axis, 0), strict=True):
        if b.sum() * pixel.prod() > LARGE_MM2:
            distance = directed_hausdorff(np.argwhere(a) * pixel, np.argwhere(b) * pixel)[0]
            found.append((dice(a, b), np.mean(a == b), a[b].mean(), 1 - a[~b].mean(), distance))
    return *np.mean(found, axis=0), dice(mask, subject.reference.data)


def centred(subject):
    return Grid.centred((110,) * 3, 2, head_centre(level(subject.scan, 3).volume))


def fixed_masks(bench):
    """The majority of training masks, centred as k-strip centres a head: one slice for all, and one volume."""
    masks = np.array([resample(s.reference, centred(s), order=0).data for s in bench.subjects("ixi", "train")[:20]])
    slices = np.moveaxis(masks, 3, 1).reshape(-1, 110, 110)
    one = slices[slices.sum(axis=(1, 2)) * 4 > LARGE_MM2].mean(axis=0) > 0.5
    return np.repeat(one[..., None], 110, axis=2), masks.mean(axis=0) > 0.5


def with_synthetic_phase(scan):
    return scan.with_data(scan.data * np.exp(8j * added_log_bias(scan.data.shape, 0)))


def slice_by_slice(subject):
    """As raw 2D k-space is: axial slices alone, with no help from the other two planes."""
    from BrainPrepLib.formats.kspace import read_kspace

    grid = Grid.centred((120, 120, 110), 2, centred(subject).centre)
    np.save(OUTPUT / "kspace.npy", to_kspace(with_synthetic_phase(resample(subject.scan, grid)).data))
    scan = read_kspace(OUTPUT / "kspace.npy", axes="RAz", spacing="2,2,2", variable="auto", centred="auto")
    mask = shared_engine().analyse(scan, Settings("kstrip")).result().volume("mask")
    return resample(Volume(mask.data, grid.voxel_to_world), subject.scan.grid, order=0).data


def masks(bench):
    def placed(fixed):
        return lambda s: resample(Volume(fixed.astype(np.uint8), centred(s).voxel_to_world), s.scan.grid, order=0).data

    one_slice, one_volume = fixed_masks(bench)
    tools = {
        "**k-strip**": lambda s: mask_of(s.scan, "kstrip"),
        "as raw axial k-space, with synthetic phase": slice_by_slice,
        "floor: one fixed slice": placed(one_slice),
        "floor: one fixed volume": placed(one_volume),
    }
    rows = [["", "", "Slice Dice", "Accuracy", "Sensitivity", "Specificity", "Directed Hausdorff, mm", "Volume Dice"]]
    for set_name, subjects in bench.sets.items():
        for name, tool in tools.items():
            means = np.mean([scores(s, tool(s)) for s in subjects], axis=0)
            rows.append([set_name, name, *(f"{value:.{1 if n == 4 else 3}f}" for n, value in enumerate(means))])
    return rows


def phase(bench):
    entry = next(e for e in bench.entries if e.file.parent.name == "gre")
    real = load_scan(Case.of(entry.file, phase=entry.reference), Settings("kstrip"))
    synthetic = with_synthetic_phase(bench.ixi[0].scan)
    rows = [["", "Brain, ml", "Mean phase error of `--kspace-output network`, rad"]]
    for name, scan in (
        ("Real GRE", real),
        ("IXI with synthetic phase", make_scan(synthetic.data, synthetic.voxel_to_world)),
    ):
        result = shared_engine().analyse(scan, Settings("kstrip", {"kspace_output": "network"})).result()
        mask = result.volume("mask")
        error = np.abs(np.angle(np.exp(1j * (result.volume("phase").data - scan.phase))))[mask.data > 0].mean()
        rows.append([name, f"{result.measures['brain_ml']:.0f}", f"{error:.4f}"])
        if scan is real:
            qa_picture(scan.volume, mask, None, None, None).save(OUTPUT / "gre.png")
    return rows
