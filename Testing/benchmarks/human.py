"""Masks and alignment of the human methods, beside the peers."""

import numpy as np

from benchmarks import peers
from benchmarks.common import alignment, analyse, mask_of, template
from BrainPrepLib.imaging.resample import blur, resample, shrink
from BrainPrepLib.quality.overlap import dice

SLOW_PEER_SCANS = 2


def tables(bench):
    stripped = {id(s): peers.deepbet(s.scan) for subjects in bench.sets.values() for s in subjects}
    yield "masks", masks(bench, stripped)
    if "OMEGA" in bench.sets:
        yield "roughness", roughness(bench.sets["OMEGA"], stripped)
    yield "alignment", alignments(bench, stripped)
    yield "stages", stages(bench.ixi)


def carried_template(subject):
    to_template = analyse(subject.scan, "ernet", refine=False).finding.registration.world_to_template
    return resample(template().moved(np.linalg.inv(to_template)), subject.scan.grid, order=0).data


def masks(bench, stripped):
    tools = {
        "**NPP**": (lambda s: mask_of(s.scan), None),
        "**ERNet**": (lambda s: mask_of(s.scan, "ernet"), None),
        "ERNet, `--margin 0`": (lambda s: mask_of(s.scan, "ernet", margin=0), None),
        "The template's mask, carried by ERNet's affine": (carried_template, None),
        "deepbet": (lambda s: stripped[id(s)], None),
        f"ROBEX ({SLOW_PEER_SCANS} scans a set)": (lambda s: peers.robex(s.scan), SLOW_PEER_SCANS),
        f"BET ({SLOW_PEER_SCANS} scans a set)": (lambda s: peers.bet(s.scan), SLOW_PEER_SCANS),
    }
    rows = [["", *(title for name in bench.sets for title in (f"{name} Dice (lowest)", "lost, %", "stray, ml"))]]
    for name, (tool, count) in tools.items():
        rows.append([name])
        for subjects in bench.sets.values():
            overlap, lost, stray = np.array([s.mask_scores(tool(s)) for s in subjects[:count]]).T
            rows[-1] += [f"{overlap.mean():.4f} ({overlap.min():.3f})", f"{lost.mean():.2f}", f"{stray.mean():.1f}"]
    return rows


def roughness(subjects, stripped):
    tools = {
        "**NPP**": lambda s: mask_of(s.scan),
        "NPP's mask at 2 mm, enlarged without interpolation": lambda s: blocky(s.scan.with_data(mask_of(s.scan))),
        "deepbet": lambda s: stripped[id(s)],
        "The reference": lambda s: s.reference.data,
    }
    rows = [["", "Changed by smoothing, ml"]]
    for name, tool in tools.items():
        masks = [(tool(s) > 0, s.scan.grid) for s in subjects]
        changed = [np.count_nonzero((blur(m, 1 / grid.spacing) > 0.5) != m) * grid.voxel_ml for m, grid in masks]
        rows.append([name, f"{np.mean(changed):.1f}"])
    return rows


def blocky(mask):
    return resample(shrink(mask, 2), mask.grid, order=0).data > 0.5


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
    for extraction, registration in ((0, 0), (0, 5), (1, 0), (1, 1), (1, 5), (2, 1), (2, 3), (2, 5), (5, 1), (5, 5)):
        options = {"extraction_stages": extraction, "registration_stages": registration, "refine": False}
        found = [analyse(s.scan, "ernet", **options).finding for s in subjects]
        overlap = np.mean([dice(f.mask.whole().data, s.reference.data) for f, s in zip(found, subjects, strict=True)])
        aligned = alignment(subjects, [f.registration.world_to_template for f in found])
        rows.append([extraction, registration, f"{overlap:.3f}", f"{aligned:.3f}"])
    return rows
