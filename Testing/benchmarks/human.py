"""Masks and alignment of the human methods, beside the peers."""

from unittest import mock

import numpy as np
import torch
from scipy import ndimage

from benchmarks import peers
from benchmarks.common import alignment, analyse, mask_of, template
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.nn.resampling import warp
from BrainPrepLib.quality.overlap import compare, dice
from BrainPrepLib.study.run.batch import shared_engine

MARGINS_MM = np.arange(0, 4, 0.5)


def tables(bench):
    stripped = {id(s): peers.deepbet(s.scan) for subjects in bench.sets.values() for s in subjects}
    found = all_masks(bench, stripped)
    yield "masks", scored(bench, found)
    if "OMEGA" in bench.sets:
        yield "surfaces", surfaces(bench.sets["OMEGA"], {name: sets["OMEGA"] for name, sets in found.items()})
    yield "ernet", ernet(bench)
    yield "stages", stages(bench.ixi)
    yield "alignment", alignments(bench, stripped)


def all_masks(bench, stripped):
    tools = {
        "**NPP**": (lambda s: mask_of(s.scan), None),
        "NPP without its edge network": (coarse_mask, None),
        "NPP, `--border 1`": (lambda s: mask_of(s.scan, border=1), None),
        "**ERNet**": (lambda s: mask_of(s.scan, "ernet"), None),
        "deepbet": (lambda s: stripped[id(s)], None),
        "HD-BET (one IXI scan)": (lambda s: peers.hd_bet(s.scan), {"IXI": 1}),
    }
    return {
        name: {
            title: [tool(s) for s in subjects[: (counts or {}).get(title)]] for title, subjects in bench.sets.items()
        }
        for name, (tool, counts) in tools.items()
    }


def coarse_mask(subject):
    with mock.patch.object(shared_engine().logic(Settings(), torch.device("cpu")).network, "edge", None):
        return mask_of(subject.scan)


def scored(bench, found):
    rows = [["", *(title for name in bench.sets for title in (f"{name} Dice (lowest)", "lost, %", "stray, ml"))]]
    for name, sets in found.items():
        rows.append([name])
        for title, masks in sets.items():
            overlap, lost, stray = np.array(
                [s.mask_scores(m) for s, m in zip(bench.sets[title], masks, strict=False)]
            ).T
            rows[-1] += [f"{overlap.mean():.4f} ({overlap.min():.3f})", f"{lost.mean():.2f}", f"{stray.mean():.1f}"]
    return rows


def surfaces(subjects, found):
    names = ("mean_surface_distance_mm", "hausdorff95_mm", "hausdorff_mm")
    rows = [["", "Mean, mm", "95th percentile, mm", "Largest, mm"]]
    for name, masks in found.items():
        metrics = [compare(s.scan.with_data(m), s.reference).metrics for s, m in zip(subjects, masks, strict=False)]
        rows.append([name, *(f"{np.mean([each[key] for each in metrics]):.2f}" for key in names)])
    return rows


def ernet(bench):
    """Beside the template's own mask, carried by ERNet's affine and given the margin that suits each set best."""
    inside = template().data > 0
    depth = template().with_data(ndimage.distance_transform_edt(inside) - ndimage.distance_transform_edt(~inside))
    rows = [["", "ERNet's Dice", "The carried template's", "At a margin of, mm"]]
    for title, subjects in bench.sets.items():
        ours, carried = [], []
        for s in subjects:
            found = analyse(s.scan, "ernet").finding
            ours.append(dice(found.mask.whole().data, s.reference.data))
            moved = depth.moved(np.linalg.inv(found.registration.world_to_template))
            here = warp(moved, s.scan.grid, padding="border").data
            carried.append([dice(here > -margin - 0.5 * (margin > 0), s.reference.data) for margin in MARGINS_MM])
        means = np.mean(carried, axis=0)
        rows.append([title, f"{np.mean(ours):.4f}", f"{means.max():.4f}", f"{MARGINS_MM[means.argmax()]:g}"])
    return rows


def our_affine(subject, method, **options):
    return analyse(subject.scan, method, **options).finding.registration.world_to_template


def alignments(bench, stripped):
    def ants(s):
        return peers.ants_affine(s.scan.with_data(s.scan.data * stripped[id(s)] * peers.n4(s.scan, stripped[id(s)])))

    tools = {
        "**NPP**": lambda s: our_affine(s, "npp"),
        "NPP, `--no-refine`": lambda s: our_affine(s, "npp", refine=False),
        "**ERNet**": lambda s: our_affine(s, "ernet"),
        "ERNet, `--no-refine`": lambda s: our_affine(s, "ernet", refine=False),
        "deepbet + N4 + ANTs affine": ants,
    }
    rows = [["", *bench.sets]]
    for name, tool in tools.items():
        rows.append([name, *(f"{alignment(found, [tool(s) for s in found]):.3f}" for found in bench.sets.values())])
    return rows


def stages(subjects):
    rows = [["Extraction stages", "Registration stages", "Mask Dice", "Alignment"]]
    for extraction, registration in ((0, 5), (1, 5), (2, 5), (3, 0), (3, 1), (3, 5), (5, 5)):
        options = {"extraction_stages": extraction, "registration_stages": registration, "refine": False}
        found = [analyse(s.scan, "ernet", **options).finding for s in subjects]
        overlap = np.mean([dice(f.mask.whole().data, s.reference.data) for f, s in zip(found, subjects, strict=True)])
        aligned = alignment(subjects, [f.registration.world_to_template for f in found])
        rows.append([extraction, registration, f"{overlap:.4f}", f"{aligned:.3f}"])
    return rows
