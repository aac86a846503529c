"""Other contrasts, hard cases, and whether the flags catch what is spoiled."""

import numpy as np
from PIL import Image

from benchmarks import peers, spoiling
from benchmarks.common import OUTPUT, analyse, mask_of
from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import transform_points
from BrainPrepLib.imaging.resample import resample, shrink
from BrainPrepLib.quality.overlap import dice
from BrainPrepLib.quality.pictures import qa_picture

ALIGNMENTS = 5  # ANTs samples at random


def tables(bench):
    clinical = bench.subjects("clinical", "test" if bench.split == "test" else "train")
    yield "contrasts", contrasts({s.entry.contrast: s.scan for s in clinical})
    yield "hard", hard(bench.ixi)
    yield "flags", flags(bench)


def rigid(first, second):
    """From the first scan's world to the second's, by ANTs on the whole heads: heads move between sequences."""
    return peers.ants_to(shrink(second, 1), shrink(first, 1), kind="Rigid")


def contrasts(scans):
    results = {name: analyse(scan).result() for name, scan in scans.items()}
    ours = {name: result.volume("mask") for name, result in results.items()}
    theirs = {name: scan.with_data(peers.deepbet(scan).astype(np.uint8)) for name, scan in scans.items()}
    points = transform_points(ours["T1w"].voxel_to_world, np.argwhere(ours["T1w"].data)[::100])
    titles = "NPP: Dice with its T1 mask", "deepbet: with its own", "NPP, where both were scanned", "deepbet"
    rows = [["", *titles, "Mean distance from the T1's affine, mm"]]
    covered = scans["T1w"].with_data(np.ones_like(scans["T1w"].data))

    def scores(name):
        to_other = rigid(scans["T1w"], scans[name])
        shared, *carried = (
            resample(each.moved(to_other), scans[name].grid).data > 0.5
            for each in (covered, ours["T1w"], theirs["T1w"])
        )
        pairs = list(zip((ours[name].data > 0, theirs[name].data > 0), carried, strict=True))
        both = [dice(own, t1) for own, t1 in pairs] + [dice(own & shared, t1 & shared) for own, t1 in pairs]
        apart = transform_points(results[name].to_template @ to_other - results["T1w"].to_template, points)
        return *both, np.linalg.norm(apart, axis=1).mean()

    for name in ("T2w", "FLAIR"):
        found = np.array([scores(name) for _ in range(ALIGNMENTS)])
        first, *others, apart = found.mean(axis=0)
        spread = f"{first:.4f} ({found[:, 0].min():.3f} to {found[:, 0].max():.3f})"
        rows.append([name, spread, *(f"{value:.4f}" for value in others), f"{apart:.1f}"])
    pictures = [
        qa_picture(scans[name], *(r.images[part].part() for part in ("mask", "field", "registered")), r.template)
        for name, r in results.items()
    ]
    Image.fromarray(np.vstack(pictures)).save(OUTPUT / "contrasts.png")
    return rows


def hard(subjects):
    rng, scores = np.random.default_rng(0), {}
    for s in subjects:
        truth = s.reference.data
        thick_truth = spoiling.thick(s.reference).data > 0.5
        scores.setdefault("As scanned", []).append((dice(mask_of(s.scan), truth), np.nan))
        scores.setdefault("6 mm slices", []).append((dice(mask_of(spoiling.thick(s.scan)), thick_truth), np.nan))
        scores.setdefault("On its side", []).append((dice(mask_of(spoiling.on_its_side(s.scan)), truth), np.nan))
        enhanced = spoiling.with_contrast_agent(s)
        scores.setdefault("Bright dura all around", []).append((dice(mask_of(enhanced), truth), np.nan))
        for name, resection in (("Tumour, 50 mm across", False), ("Resection, 60 mm across", True)):
            scan, region = spoiling.with_lesion(s, rng, resection=resection)
            mask = mask_of(scan)
            scores.setdefault(name, []).append((dice(mask, truth), 100 * mask[region].mean()))
    rows = [["", "Dice (lowest)", "Lesion inside the mask, % (lowest)"]]
    for name, found in scores.items():
        overlap, kept = np.array(found).T
        inside = "" if np.isnan(kept[0]) else f"{kept.mean():.1f} ({kept.min():.1f})"
        rows.append([name, f"{overlap.mean():.4f} ({overlap.min():.3f})", inside])
    return rows


def is_caught(volume, method):
    try:
        return bool(analyse(volume, method).result().flags)
    except InputError:
        return True


def flags(bench):
    methods = ("npp", "ernet", "kstrip")
    good = [s.scan for subjects in bench.sets.values() for s in subjects]
    groups = {"Good T1 scans": good}
    for title, kinds in (("used to set the limits", spoiling.TUNED), ("not used", spoiling.UNSEEN)):
        if bench.split == "test" or kinds is spoiling.TUNED:
            rng = np.random.default_rng(1)
            groups |= {f"{name} ({title})": [spoil(s, rng) for s in bench.ixi[:3]] for name, spoil in kinds.items()}
    caught = {
        name: [sum(is_caught(v, method) for v in volumes) for method in methods] for name, volumes in groups.items()
    }
    spoiled = [name for name in groups if groups[name] is not good]
    total = sum(len(groups[name]) for name in spoiled)
    rows = [["Flagged", "NPP", "ERNet", "k-strip"]]
    rows += [[name, *(f"{count} of {len(groups[name])}" for count in counts)] for name, counts in caught.items()]
    return [
        *rows,
        ["**All spoiled**", *(f"{100 * n / total:.0f} %" for n in np.sum([caught[k] for k in spoiled], axis=0))],
    ]
