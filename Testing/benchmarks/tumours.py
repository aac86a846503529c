"""How much of a large, faint lesion's contrast the field keeps, and whether a flag says when it is little."""

from types import SimpleNamespace

import numpy as np
from scipy import ndimage, optimize

from benchmarks import peers
from benchmarks.common import added_log_bias, analyse, mask_of
from BrainPrepLib.flags import Code
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.resample import blur, shrink

FACTORS = (0.8, 1.2, 0.85, 1.3)
ENOUGH = 80


def tumour(subject, seed):
    """The share of each voxel in a lesion of 200 to 350 ml in one hemisphere, whose edge fades over 12 mm."""
    rng, grid, inside = np.random.default_rng(seed), subject.scan.grid, subject.reference.data > 0
    shift = [rng.choice([-1, 1]) * rng.uniform(36, 46), rng.uniform(-25, 20), rng.uniform(-8, 15)]
    centre = ndimage.center_of_mass(inside) + grid.world_to_voxel[:3, :3] @ shift
    distance = np.linalg.norm((np.moveaxis(np.indices(grid.shape), 0, 3) - centre) * grid.spacing, axis=3)
    wanted = rng.uniform(200, 350) / grid.voxel_ml
    radius = optimize.bisect(lambda mm: np.count_nonzero(distance[inside] < mm) - wanted, 20, 90, xtol=0.1)
    return (np.clip(0.5 + (radius - distance) / 12, 0, 1) * inside).astype(np.float32)


def painted(subject, share, factor, flattening):
    """`flattening` is the share of the anatomy that gives way to its local mean."""
    scan, inside = subject.scan, subject.reference.data > 0
    sigmas = 6 / scan.grid.spacing
    flat = blur(scan.data * inside, sigmas) / blur(inside, sigmas).clip(1e-3)
    return scan.with_data((scan.data + flattening * share * (flat - scan.data)) * factor**share)


def npp(scan, lesion=None):
    """The field, and whether a flag says that it may have faded a lesion."""
    result = analyse(scan, lesion=lesion, strip=False, register=False).result()
    return result.volume("field").data, any(flag.code == Code.LESION_FADED for flag in result.flags)


def kept(field, plain, share, inside, factor):
    change = np.log(field / plain)
    return 100 * (1 + (change[share > 0.5].mean() - np.median(change[inside & (share == 0)])) / np.log(factor))


def trials(subject, number):
    scan, mask = subject.scan, subject.reference.data
    healthy, false_alarm = npp(scan)
    bias = np.exp(added_log_bias(scan.grid.shape, number))
    biased = npp(scan.with_data(scan.data * bias))[0]
    yield "healthy", (np.nan, false_alarm)
    for seed in (2 * number, 2 * number + 1):
        share, factor = tumour(subject, seed), FACTORS[(seed + number // 2) % len(FACTORS)]
        ill, drawn = painted(subject, share, factor, 0.7), scan.with_data((share > 0.5).astype(np.uint8))
        pairs = {
            "**NPP**": (npp(ill), healthy),
            "NPP with `--lesion`": (npp(ill, drawn), healthy),
            "The same, under a strong random bias": (npp(ill.with_data(ill.data * bias), drawn), biased),
        }
        if seed % 2 == number % 2:
            pairs["NPP, if the lesion keeps all its anatomy"] = npp(painted(subject, share, factor, 0)), healthy
            for name, n4 in {"N4, SimpleITK's defaults": peers.n4, "N4, Slicer's defaults": peers.slicer_n4}.items():
                pairs[name] = (n4(ill, mask), False), n4(scan, mask)
        for name, ((field, flagged), plain) in pairs.items():
            yield name, (kept(field, plain, share, mask > 0, factor), flagged)


def other_scanners(bench):
    """The test of `--lesion` on structural scans that have no reference, in NPP's own mask."""
    entries = [e for e in bench.good_scans() if e.file.parent.name in ("clinical", "mixed") and e.split == bench.split]
    for number, entry in enumerate(e for e in entries if e.contrast.endswith(("T1w", "T2w", "FLAIR"))):
        scan = shrink(read_volume(entry.file), 2)
        subject, healthy = SimpleNamespace(scan=scan, reference=scan.with_data(mask_of(scan))), npp(scan)[0]
        for seed in (2 * number, 2 * number + 1):
            share, factor = tumour(subject, seed), FACTORS[seed % len(FACTORS)]
            field, flagged = npp(painted(subject, share, factor, 0.7), scan.with_data((share > 0.5).astype(np.uint8)))
            yield kept(field, healthy, share, subject.reference.data > 0, factor), flagged


def tables(bench):
    found = {}
    for number, subject in enumerate(bench.ixi):
        for name, trial in trials(subject, number):
            found.setdefault(name, []).append(trial)
    found["NPP with `--lesion`, on T1, T2 and FLAIR of other scanners"] = list(other_scanners(bench))
    alarms = np.array(found.pop("healthy"))[:, 1]
    rows = [
        [
            "",
            "Lesions",
            "Contrast kept, % (range)",
            f"Under {ENOUGH} %",
            "Of those, flagged",
            "Over 90 %",
            "Of those, flagged",
        ]
    ]
    for name, each in found.items():
        share, flagged = np.transpose(each)
        counts = (share < ENOUGH).sum(), flagged[share < ENOUGH].sum(), (share > 90).sum(), flagged[share > 90].sum()
        rows.append(
            [name, len(share), f"{share.mean():.1f} ({share.min():.1f} to {share.max():.0f})", *map(int, counts)]
        )
    yield "tumours", [*rows, ["The scans with no lesion", 0, "", "", "", "", f"{alarms.sum():.0f} of {len(alarms)}"]]
