"""`--nonlinear` beside ANTs' SyN, from the same affine."""

import itertools
import tempfile

import numpy as np
import torch

from benchmarks import peers
from benchmarks.common import seconds
from benchmarks.processes import brainprep_run
from benchmarks.sessions import N162
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import transform_points
from BrainPrepLib.imaging.resample import resample, shrink
from BrainPrepLib.imaging.scan import make_scan
from BrainPrepLib.imaging.volume import bounding_box
from BrainPrepLib.imaging.warp import sampled
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.registration.jacobian import jacobian
from BrainPrepLib.methods.registration.warping import with_warp
from BrainPrepLib.study.run.batch import shared_engine


def alignment(carried):
    """Mean Dice over all pairs of subjects, and over the labels that all have."""
    carried = [each.ravel().astype(np.int16) for each in carried]
    count = max(each.max() for each in carried) + 1
    sizes = np.array([np.bincount(each, minlength=count)[1:] for each in carried])
    kept = sizes.all(axis=0)
    return np.mean(
        [
            2
            * np.bincount(carried[a][carried[a] == carried[b]], minlength=count)[1:][kept]
            / (sizes[a] + sizes[b])[kept]
            for a, b in itertools.combinations(range(len(carried)), 2)
        ]
    )


def trial(scan, labels, settings, syn_mm):
    """The labels as each of the three carries them, both times, the folded voxels, and the miss there and back."""
    analysis = shared_engine().analyse(make_scan(scan.data, scan.voxel_to_world), settings)
    finding, found = analysis.finding, []
    move, template = finding.registration.world_to_template, finding.registration.template
    ours = seconds(lambda: found.append(with_warp(finding, finding.mask, settings, torch.device("cpu"))))
    warp, target = found[0].registration.warp, shrink(template.cropped(bounding_box(template.data, 12)), syn_mm)
    brain = resample(analysis.preview(None).images["brain"].part().moved(move), target.grid)
    # SyN's default takes no step at the images' full resolution, so shrunk images get ten there.
    options = {"reg_iterations": (40, 20, 10)} if syn_mm > template.grid.spacing.min() else {}
    theirs = seconds(lambda: found.append(peers.ants_syn(target, brain, **options)))
    voxel, labels = max(scan.grid.spacing.min(), template.grid.spacing.min()), labels.moved(move)
    grid = template.cropped(bounding_box(template.data, 6)).thinned(voxel).grid
    inside = resample(template, grid, order=0).data > 0
    points = transform_points(grid.voxel_to_world, np.argwhere(inside)[::7] + 0.3)
    miss = np.linalg.norm(warp.to_template.applied_to(warp.to_scan.applied_to(points)) - points, axis=1).mean()
    folded = np.count_nonzero(jacobian(warp.to_scan.on(grid)).data[inside] <= 0)
    carried = [
        resample(labels, grid, order=0).data,
        *(sampled(labels, s.on(grid), 0) for s in (warp.to_scan, found[1])),
    ]
    return carried, ours, theirs, folded, miss / template.grid.spacing.min()


def tables(bench):
    fvb = [(s.scan, read_volume(s.entry.reference)) for s in bench.subjects("fvb", "train")]
    sets = [
        (name, [(s.scan, s.structures) for s in found], Settings(), found[0].scan.grid.spacing.min())
        for name, found in bench.sets.items()
    ]
    for name, path in (("N162", N162), ("DSURQE", "rodent/dsurqe/DSURQE_CCFv3_average_200um.mnc")):
        sets.append((f"FVB mice to {name}", fvb, Settings("mouse", {"normalise": True}, template=bench.data / path), 0))
    rows = [
        ["", "Affine", "**BrainPrep**", "SyN", "Seconds", "SyN's", "Ratio", "Folded voxels", "There and back, voxels"]
    ]
    for name, pairs, settings, syn_mm in sets:
        carried, ours, theirs, folded, miss = zip(
            *(trial(*pair, settings, round(syn_mm, 1)) for pair in pairs), strict=True
        )
        ours, theirs, scores = (
            np.median(ours),
            np.median(theirs),
            (f"{alignment(each):.3f}" for each in zip(*carried, strict=True)),
        )
        rows.append(
            [
                f"{name} ({len(pairs)})",
                *scores,
                f"{ours:.2f}",
                f"{theirs:.1f}",
                f"{ours / theirs:.2f}",
                sum(folded),
                f"{max(miss):.3f}",
            ]
        )
        print(rows[-1], flush=True)
    yield "deformable", rows
    with tempfile.TemporaryDirectory() as name:
        scan = list(bench.sets.values())[-1][0].entry.file
        took, peak = brainprep_run(scan, "-o", name, "--nonlinear")
    yield (
        "deformable process",
        [["One 256³ scan with `--nonlinear`, whole process, s", "Peak GB"], [f"{took:.1f}", f"{peak:.2f}"]],
    )
