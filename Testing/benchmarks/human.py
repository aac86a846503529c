"""Masks, fields and alignment of the human methods, beside the peers."""

import numpy as np

from benchmarks import peers
from benchmarks.common import added_log_bias, alignment, analyse, mask_of, percent_cv, template
from BrainPrepLib.imaging.resample import blur, resample, shrink, spread
from BrainPrepLib.quality.overlap import dice

SLOW_PEER_SCANS = 2


def tables(bench):
    stripped = {id(s): peers.deepbet(s.scan) for subjects in bench.sets.values() for s in subjects}
    yield "field", field(bench.ixi)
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


def local_contrast(subject, image):
    """White matter over the cortex next to it, so that a smooth bias cancels."""
    white, cortex = (spread(image, where.astype(np.float32), 2) for where in (subject.white, subject.cortex))
    return np.median((white / cortex)[subject.white])


def field(subjects):
    tools = {
        "Uncorrected": lambda s, scan: np.ones_like(scan.data),
        "N4, given the reference mask": lambda s, scan: peers.n4(scan, s.reference.data),
        "**NPP**, λ = 0.1": lambda s, scan: (
            analyse(scan, strip=False, register=False).preview(0.1).volume("field").data
        ),
    }
    rows = [["", "White-matter CV, %", "Bias left, %", "White over nearby grey"]]
    for name, tool in tools.items():
        scores = []
        for seed, s in enumerate(subjects):
            log_bias, inside = added_log_bias(s.scan.data.shape, seed), s.reference.data > 0
            plain, biased = tool(s, s.scan), tool(s, s.scan.with_data(s.scan.data * np.exp(log_bias)))
            left = (log_bias + np.log(biased / plain))[inside].std() / log_bias[inside].std()
            corrected = s.scan.data * plain
            scores.append((percent_cv(corrected[s.white]), 100 * left, local_contrast(s, corrected)))
        cv, left, contrast = np.mean(scores, axis=0)
        rows.append([name, f"{cv:.1f}", f"{left:.1f}", f"{contrast:.3f}"])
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
    for extraction, registration in ((0, 0), (0, 5), (1, 0), (1, 1), (1, 5), (2, 1), (2, 3), (2, 5), (5, 1), (5, 5)):
        options = {"extraction_stages": extraction, "registration_stages": registration, "refine": False}
        found = [analyse(s.scan, "ernet", **options).finding for s in subjects]
        overlap = np.mean([dice(f.mask.whole().data, s.reference.data) for f, s in zip(found, subjects, strict=True)])
        aligned = alignment(subjects, [f.registration.world_to_template for f in found])
        rows.append([extraction, registration, f"{overlap:.3f}", f"{aligned:.3f}"])
    return rows
