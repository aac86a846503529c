"""NPP's field beside N4's: what it removes, what it keeps, and what λ and Suggest do."""

import contextlib
import functools
import itertools
import re
from unittest import mock

import numpy as np
from PIL import Image
from scipy import ndimage

from benchmarks import peers
from benchmarks.common import OUTPUT, added_log_bias, analyse, percent_cv
from BrainPrepLib.flags import Code
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.formats.tables import read_table
from BrainPrepLib.imaging.geometry import transform_points
from BrainPrepLib.imaging.resample import spread
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.npp.bias.tissue_field import AllTissueField
from BrainPrepLib.methods.registry import LAMBDA
from BrainPrepLib.quality import pictures
from BrainPrepLib.training.synthesis.human.heads import tissue_log_bias
from BrainPrepLib.workspace.scan.knots import Knot
from support import over_mirror

LAMBDAS = (10.0, 1.0, 0.1, 0.01, 0.001)
FACTORS = (0.65, 1.7, 0.8, 1.3)


def ours(scan, mask=None, lam=0.1):
    return field_of(analyse(scan, strip=False, register=False, refine=False), lam)


def field_of(analysis, lam):
    return analysis.preview(lam).volume("field").data


@contextlib.contextmanager
def without_the_network():
    """The field is then the first fit, which the network starts from."""
    with mock.patch.object(AllTissueField, "_fitted_again", lambda self, estimate, *more: estimate):
        yield


def unlearnt(scan, mask):
    with without_the_network():
        return ours(scan)


TOOLS = {
    "N4, SimpleITK's defaults": peers.n4,
    "N4, Slicer's defaults": peers.slicer_n4,
    "**NPP**, λ = 0.1": ours,
    "NPP's fit without its network": unlearnt,
}


def local_contrast(subject, image):
    """White matter over the cortex next to it, so that a smooth bias cancels."""
    white, cortex = (spread(image, where.astype(np.float32), 2) for where in (subject.white, subject.cortex))
    return np.median((white / cortex)[subject.white])


def patch(brain, centres, seed):
    """An irregular piece of brain, 30 to 60 mm across, as shares from 0 to 1. Odd seeds give it a gradual edge."""
    rng, grid = np.random.default_rng(seed), brain.grid
    offsets = (np.moveaxis(np.indices(grid.shape), 0, 3) - rng.choice(np.argwhere(centres))) * grid.spacing
    noise = ndimage.gaussian_filter(rng.standard_normal(grid.shape), 8 / grid.spacing)
    depth = rng.uniform(15, 30) * (1 + 0.15 * noise / noise.std()) - np.linalg.norm(offsets, axis=3)
    return (np.clip(0.5 + depth / (8 if seed % 2 else 1), 0, 1) * brain.data).astype(np.float32)


def unbiased(subject):
    return subject.scan.with_data(
        subject.scan.data * np.exp(-tissue_log_bias(subject.scan, subject.white, subject.cortex))
    )


def scores(tool, subject, seed):
    scan, mask = subject.scan, subject.reference.data
    inside, plain = mask > 0, tool(scan, mask)
    log_bias = added_log_bias(scan.data.shape, seed)
    left = log_bias + np.log(tool(scan.with_data(scan.data * np.exp(log_bias)), mask) / plain)
    kept = []
    for number in (2 * seed, 2 * seed + 1):
        share, factor = patch(subject.reference, subject.white, number), FACTORS[(number + seed // 2) % len(FACTORS)]
        change = np.log(tool(scan.with_data(scan.data * factor**share), mask) / plain)
        kept.append(1 + (change[share > 0.5].mean() - np.median(change[inside & (share == 0)])) / np.log(factor))
    added = np.log(tool(unbiased(subject), mask))[inside]
    return (
        percent_cv((scan.data * plain)[subject.white]),
        100 * left[inside].std() / log_bias[inside].std(),
        local_contrast(subject, scan.data * plain),
        100 * added.std(),
        100 * np.abs(added - added.mean()).max(),
        *(100 * np.array(kept)),
    )


def against_n4(subjects):
    rows = [
        [
            "",
            "White-matter CV, %",
            "Bias left, %",
            "White over nearby grey",
            "Error added, % (worst spot)",
            "Contrast kept, % (worst)",
        ]
    ]
    for name, tool in {"Uncorrected": lambda scan, mask: np.ones_like(scan.data), **TOOLS}.items():
        found = np.array([scores(tool, s, seed) for seed, s in enumerate(subjects)])
        (cv, left, contrast, added), spot, kept = found[:, :4].mean(axis=0), found[:, 4].max(), found[:, 5:]
        cells = f"{cv:.2f}", f"{left:.1f}", f"{contrast:.3f}", f"{added:.2f} ({spot:.0f})"
        rows.append([name, *cells, f"{kept.mean():.1f} ({kept.min():.1f})"])
    return rows


def strokes(data):
    """Each file with its lesion's centre, from its notes or from its drawn mask."""
    for row in read_table(data / "mixed.csv"):
        if found := re.search(r"centred at (\S+) (\S+) (\S+)", row.text("notes")):
            yield row.file, np.array(found.groups(), float)
    drawn = read_volume(data / "human/stroke/M2051_lesion.nii.gz")
    yield (
        data / "human/stroke/M2051_T1w.nii.gz",
        transform_points(drawn.voxel_to_world, np.argwhere(drawn.data).mean(0)),
    )


def real_lesions(data):
    """Their pictures go to the benchmark's folder."""
    rows = [["", *TOOLS, "NPP at 0.01", "at 0.001", "Flagged at λ", "Suggested λ"]]
    for file, centre in strokes(data):
        scan, name = read_volume(file), file.name.split(".")[0]
        analysis = analyse(scan, strip=False, register=False)
        mask, to_template = analysis.finding.mask.whole(), analysis.finding.registration.world_to_template
        fields = [tool(scan, mask.data) for tool in TOOLS.values()] + [field_of(analysis, v) for v in LAMBDAS[3:]]
        ratios = [f"{over_mirror(field, mask, to_template, centre):.2f}" for field in fields]
        flagged = [f"{lam:g}" for lam in LAMBDAS if is_flagged(analysis, lam)]
        rows.append([f"`{name}`", *ratios, ", ".join(flagged) or "none", f"{analysis.suggest():g}"])
        picture(scan, mask, centre, dict(zip(rows[0][1:], fields, strict=False))).save(OUTPUT / f"{name}.png")
    return rows


def is_flagged(analysis, lam):
    return any(flag.code == Code.LESION_FADED for flag in analysis.result(lam).flags)


def picture(scan, mask, centre, fields):
    middle, width = pictures.framing(mask)
    plane = pictures.plane("axial", np.array([*middle[:2], centre[2]]), width)
    columns = []
    for name, field in {"Scan": np.ones_like(scan.data), **fields}.items():
        field = scan.with_data(field * mask.data)
        brain = scan.with_data(scan.data * field.data)
        grey = pictures.grey(pictures.cut(brain, plane), pictures.display_range(brain.data))
        colours = pictures.field_tiles(field, [plane])[0]
        columns.append(
            np.asarray(pictures.sheet([(name.replace("*", "").replace("λ", "lambda"), [grey]), ("", [colours])]))[
                :, : len(grey)
            ]
        )
    return Image.fromarray(np.hstack(columns))


def across_lambda(subjects):
    found, blends = [], []
    for s in subjects:
        analysis, inside = analyse(s.scan, strip=False, register=False), s.reference.data > 0
        field = functools.cache(lambda lam, analysis=analysis: field_of(analysis, lam))
        logs = [0 * field(10.0)[inside], *(np.log(field(lam)[inside]) for lam in LAMBDAS)]
        steps = [100 * (b - a).std() for a, b in itertools.pairwise(logs)]
        cvs = [percent_cv((s.scan.data * field(lam))[s.white]) for lam in LAMBDAS]
        found.append([steps, cvs, [is_flagged(analysis, lam) for lam in LAMBDAS]])
        for (low, high), share in itertools.product(itertools.pairwise(LAMBDA.knots), (0.25, 0.5, 0.75)):
            ends = (Knot({"field": Patch.filling(s.scan.with_data(field(lam)))}) for lam in (low, high))
            blend = Knot.towards(*ends, share)["field"].data
            error = np.abs(blend / field_of(analysis, low * (high / low) ** share) - 1)[inside]
            blends.append(100 * np.array([error.mean(), np.percentile(error, 99), error.max()]))
    steps, cvs, flagged = np.moveaxis(found, 0, 2)
    rows = [["λ", "Change from the row above, % (least)", "White-matter CV, % (most)", "Flagged for a faded lesion"]]
    for lam, step, cv, flag in zip(LAMBDAS, steps, cvs, flagged, strict=True):
        cells = f"{step.mean():.2f} ({step.min():.2f})", f"{cv.mean():.2f} ({cv.max():.2f})"
        rows.append([f"{lam:g}", *cells, f"{flag.sum():.0f} of {len(flag)}"])
    yield "lambda", rows
    worst = ["Worst scan and λ", *(f"{value:.2f}" for value in np.max(blends, axis=0))]
    yield "blend", [["", "Mean over the brain, %", "99 % of voxels within, %", "Worst voxel, %"], worst]


def suggestions(subjects):
    found = {}
    for s in subjects:
        flat, inside = unbiased(s), s.reference.data > 0
        log_bias = tissue_log_bias(s.scan, s.white, s.cortex)
        corrected = s.scan.with_data(s.scan.data * field_of(analyse(s.scan, strip=False, register=False), 0.1))
        for name, (scan, bias) in {
            "As scanned": (flat, log_bias),
            "With a tenth of its bias": (flat, 0.1 * log_bias),
            "With its labelled tissue evened out": (flat, 0),
            "Corrected by BrainPrep already": (corrected, 0),
        }.items():
            analysis = analyse(scan.with_data(scan.data * np.exp(bias)), strip=False, register=False)
            choice = analysis.suggest()
            errors = [100 * (bias + np.log(field_of(analysis, lam)))[inside].std() for lam in (0.1, choice)]
            found.setdefault(name, []).append((choice, *errors))
    rows = [["", "Suggested λ, median (lowest)", "Error at 0.1, %", "Error as suggested, %"]]
    for name, each in found.items():
        choices, default, suggested = np.transpose(each)
        rows.append(
            [name, f"{np.median(choices):g} ({choices.min():g})", *(f"{e.mean():.2f}" for e in (default, suggested))]
        )
    return rows


def tables(bench):
    yield "lesions", real_lesions(bench.data)
    yield from across_lambda(bench.ixi)
    yield "suggest", suggestions(bench.ixi)
    yield "field", against_n4(bench.ixi)
