"""NPP on scans as clinics have them: large voxels, thick slices, and large tumours."""

import numpy as np
import torch
from scipy import ndimage

from benchmarks import peers
from benchmarks.common import Subject, analyse, mask_of
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.imaging.morphology import close
from BrainPrepLib.imaging.resample import resample, shrink
from BrainPrepLib.imaging.volume import Volume
from BrainPrepLib.quality.overlap import dice
from BrainPrepLib.training.manifest import read_manifest

PLANES = ("sagittal", "coronal", "axial")


def in_slices(scan, plane):
    """Slices of 5 mm, 6 mm apart, with the flat contrast of spin echo."""
    axis = scan.grid.upright_axes[PLANES.index(plane)]
    step, thickness = (round(mm / scan.grid.spacing[axis]) for mm in (6, 5))
    data = ndimage.uniform_filter1d(scan.data.clip(0), thickness, axis).take(
        range(0, scan.data.shape[axis], step), axis
    )
    to_fine = affine(np.where(np.arange(3) == axis, step, 1))
    return Volume(0.4 * data + 0.6 * np.sqrt(data * data.max()), scan.voxel_to_world @ to_fine)


def coarser(scan):
    return {"2 mm": shrink(scan, 2.0)} | {f"6 mm, {plane}": in_slices(scan, plane) for plane in PLANES}


def fine_subjects(bench):
    """Those of 1 mm with FreeSurfer's labels."""
    mixed = [Subject(e) for e in read_manifest(bench.data / "mixed.csv") if e.reference and "T1w" in e.contrast]
    return bench.sets.get("OMEGA") or [each for each in mixed if each.entry.split == bench.split]


def thick(bench):
    tools = {"NPP": mask_of} | ({"HD-BET": peers.hd_bet} if bench.split == "test" else {})
    found = {}
    for s in fine_subjects(bench):
        tissue = s.labels.with_data(s.numbering.tissue(s.labels.data).astype(np.float32))
        for name, tool in tools.items():
            whole = np.count_nonzero(tool(s.scan)) * s.scan.grid.voxel_ml
            for title, scan in coarser(s.scan).items():
                mask, here = tool(scan) > 0, resample(tissue, scan.grid).data
                grown = 100 * (np.count_nonzero(mask) * scan.grid.voxel_ml / whole - 1)
                found.setdefault(title, {}).setdefault(name, []).append((grown, 100 * here[~mask].sum() / here.sum()))
    headings = ("volume against 1 mm, % (furthest)", "lost, % (most)")
    rows = [["", *(f"{name}: {heading}" for heading in headings for name in tools)]]
    for title, by_tool in found.items():
        grown, lost = np.moveaxis([by_tool[name] for name in tools], 2, 0)
        cells = [f"{each.mean():+.1f} ({max(each, key=abs):+.1f})" for each in grown]
        rows.append([title, *cells, *(f"{each.mean():.2f} ({each.max():.2f})" for each in lost)])
    return rows


def thick_flags(bench):
    """Good scans of the split whose slices are thick already, and the others sliced so, in each plane in turn."""
    scans = {}
    for number, entry in enumerate(e for e in bench.good_scans() if e.contrast.endswith(("T1w", "T2w", "FLAIR"))):
        scan, name = read_volume(entry.file), entry.file.name.split(".")[0]
        if scan.grid.spacing.max() > 2.5:
            scans[name] = scan
        for plane in () if name in scans else PLANES if "IXI" not in name else PLANES[number % 3 :][:1]:
            scans[f"{name}, {plane}"] = in_slices(scan, plane)
    flagged = [f"`{name}`" for name, scan in scans.items() if analyse(scan).result().flags]
    return [["Good thick-sliced scans", "Flagged", "Which"], [len(scans), len(flagged), ", ".join(flagged) or "none"]]


def beast(bench):
    heads = []
    for path in sorted((bench.data / "human/beast").glob("*_T1w.mnc")):
        scan, shares = read_volume(path), read_volume(path.with_name(path.name.replace("T1w", "mask")))
        reference = scan.with_data(resample(shares, scan.grid, order=0).data >= 0.5)
        heads.append((scan, reference.data, close(reference, 5.0).data > 0))
    rows = [["", "Dice (lowest)", "Volume over the reference's, %", "Dice with the reference closed by 5 mm"]]
    for name, tool in {"**NPP**": mask_of, "HD-BET": peers.hd_bet, "deepbet": peers.deepbet}.items():
        masks = [(tool(scan) > 0, *references) for scan, *references in heads]
        overlap, ratio, closed = np.transpose([(dice(a, b), a.sum() / b.sum(), dice(a, c)) for a, b, c in masks])
        wider = 100 * (ratio.mean() - 1)
        rows.append([name, f"{overlap.mean():.4f} ({overlap.min():.3f})", f"{wider:+.1f}", f"{closed.mean():.4f}"])
    return rows


def sameness(bench):

    def on_one_thread(scan):
        threads = torch.get_num_threads()
        torch.set_num_threads(1 if threads > 1 else 2)
        try:
            return mask_of(scan)
        finally:
            torch.set_num_threads(threads)

    def flipped(scan):
        ends = np.array(scan.grid.shape) - 1
        return mask_of(Volume(scan.data[::-1, ::-1, ::-1].copy("F"), scan.voxel_to_world @ affine(-1, ends)))[
            ::-1, ::-1, ::-1
        ]

    changes = {
        "Stored backwards along every axis": flipped,
        "Multiplied by 37": lambda scan: mask_of(scan.with_data(37 * scan.data)),
        "On one thread, and not two": on_one_thread,
    }
    scans = [s.scan for s in bench.ixi]
    plain = [mask_of(scan) for scan in scans]
    rows = [["The same scan", "Dice (lowest)"]]
    for name, change in changes.items():
        found = [dice(change(scan), mask) for scan, mask in zip(scans, plain, strict=True)]
        rows.append([name, f"{np.mean(found):.4f} ({min(found):.4f})"])
    return rows


def tables(bench):
    yield "sameness", sameness(bench)
    yield "thick-flags", thick_flags(bench)
    yield "thick", thick(bench)
    if bench.split == "test":
        yield "beast", beast(bench)
