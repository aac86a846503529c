"""k-strip by the paper's measures."""

import numpy as np
from scipy.spatial.distance import directed_hausdorff

from benchmarks.common import OUTPUT, added_log_bias, mask_of
from BrainPrepLib.formats.kspace import read_kspace
from BrainPrepLib.imaging.fourier import to_kspace
from BrainPrepLib.imaging.resample import resample, shrink
from BrainPrepLib.imaging.scan import make_scan
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.nn.conditioning import head_centre, level
from BrainPrepLib.quality.overlap import dice
from BrainPrepLib.quality.pictures import qa_picture
from BrainPrepLib.study.inputs.cases import Case, load_scan
from BrainPrepLib.study.run.batch import shared_engine

LARGE_MM2 = 5000


def tables(bench):
    yield "kstrip", masks(bench)
    yield "output", own_output(bench)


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
    """A smooth phase with an SD of about 2 radians, made by other code than training's."""
    return scan.with_data(scan.data * np.exp(8j * added_log_bias(scan.data.shape, 0)))


def raw_scan(subject, *, phase=True):
    """As raw 2D k-space is: axial slices of 2 mm, with no help from the other two planes. And where they lie."""
    grid = Grid.centred((120, 120, 110), 2, centred(subject).centre)
    image = resample(shrink(subject.scan, 2), grid)
    np.save(OUTPUT / "kspace.npy", to_kspace((with_synthetic_phase(image) if phase else image).data))
    return read_kspace(OUTPUT / "kspace.npy", axes="RAz", spacing="2,2,2", variable="auto", centred="auto"), grid


def from_complex(scan, **options):
    result = shared_engine().analyse(scan, Settings("kstrip", options)).result()
    assert not any("from the magnitude" in note for note in result.notes)
    return result


def slice_by_slice(subject, *, phase=True):
    scan, grid = raw_scan(subject, phase=phase)
    mask = from_complex(scan).volume("mask")
    return resample(Volume(mask.data, grid.voxel_to_world), subject.scan.grid).data > 0.5


def masks(bench):
    def placed(fixed):
        return lambda s: resample(Volume(fixed.astype(np.uint8), centred(s).voxel_to_world), s.scan.grid, order=0).data

    one_slice, one_volume = fixed_masks(bench)
    tools = {
        "**raw complex slices**": slice_by_slice,
        "the same with no phase": lambda s: slice_by_slice(s, phase=False),
        "a volume, in three planes": lambda s: mask_of(s.scan, "kstrip"),
        "floor: one fixed slice": placed(one_slice),
        "floor: one fixed volume": placed(one_volume),
    }
    rows = [["", "", "Slice Dice", "Accuracy", "Sensitivity", "Specificity", "Directed Hausdorff, mm", "Volume Dice"]]
    for set_name, subjects in bench.sets.items():
        for name, tool in tools.items():
            means = np.mean([scores(s, tool(s)) for s in subjects], axis=0)
            rows.append([set_name, name, *(f"{value:.{(3, 3, 3, 3, 1, 4)[n]}f}" for n, value in enumerate(means))])
    return rows


def errors_of(scan, truth):
    """Relative L2 against the scan times `truth`, of either output and of NPP's mask; the network's phase error."""
    wanted, found = scan.volume.data * np.exp(1j * scan.phase), []
    for output in ("network", "masked"):
        result = from_complex(scan, kspace_output=output)
        found.append(result.volume("brain").data * np.exp(1j * result.volume("phase").data))
    found.append(wanted * mask_of(scan.volume))
    inside = (result.volume("mask").data > 0) & (truth > 0.5) & (wanted != 0)
    relative = [100 * np.linalg.norm(each - wanted * truth) / np.linalg.norm(wanted * truth) for each in found]
    return *relative, np.abs(np.angle(found[0][inside] / wanted[inside])).mean()


def own_output(bench):
    rows = [["", "`network`: relative L2 error, %", "`masked`", "NPP's mask", "`network`: phase error, rad"]]

    def add(title, errors):
        network, masked, npp, phase = np.mean(errors, axis=0)
        rows.append([title, f"{network:.1f}", f"{masked:.1f}", f"{npp:.1f}" if npp > 0.01 else "", f"{phase:.4f}"])

    for name, subjects in bench.sets.items():
        raws = ((*raw_scan(s), s.reference) for s in subjects)
        add(f"{name}, raw slices", [errors_of(scan, resample(truth, grid, order=0).data) for scan, grid, truth in raws])
        wholes = ((with_synthetic_phase(s.scan), s.reference) for s in subjects)
        add(f"{name}, a complex volume", [errors_of(make_scan(v.data, v.voxel_to_world), t.data) for v, t in wholes])
    for entry in (e for e in bench.entries if e.file.parent.name == "gre" and e.split == bench.split):
        real = load_scan(Case.of(entry.file, phase=entry.reference), Settings("kstrip"))
        add("The real GRE, against NPP's mask", [errors_of(real, mask_of(real.volume))])
        qa_picture(real.volume, from_complex(real).volume("mask"), None, None, None).save(OUTPUT / "gre.png")
    return rows
