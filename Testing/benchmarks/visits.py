"""Aligning a patient's series and visits, telling two people apart, and showing what has changed."""

import functools
import itertools
import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from scipy import stats
from scipy.spatial.transform import Rotation

import brainprep
from benchmarks import peers
from benchmarks.common import added_log_bias, analyse, seconds
from benchmarks.processes import brainprep_run, measure
from benchmarks.speed import HD_BET
from benchmarks.visit_review import CONTRASTS, STUDIES, path_of
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import RAS_TO_LPS, affine, nearest_rigid, transform_points
from BrainPrepLib.imaging.morphology import moments
from BrainPrepLib.imaging.resample import resample, shrink
from BrainPrepLib.imaging.resampler import Resampler
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.methods.core.threads import one_blas_thread
from BrainPrepLib.methods.registration.rigid import SAME_HEAD, align_rigidly
from BrainPrepLib.quality import change
from BrainPrepLib.study.storage import store
from BrainPrepLib.study.visits.earlier import earlier_of

OTHER_CONTRAST = [0, 0.1, 0.25, 0.6, 1, 2], [0, 0.1, 1, 0.55, 0.35, 0.7]


def authors(bench, study, name):
    """Their transform, as an affine in RAS."""
    transform = sitk.ReadTransform(str(bench.data / f"human/follow_up/patient01_{study}_{name}.txt"))
    origin, *ends = (np.array(transform.TransformPoint(point)) for point in [[0, 0, 0], *np.eye(3).tolist()])
    return RAS_TO_LPS @ affine((ends - origin).T, origin) @ RAS_TO_LPS


def from_flair(bench, study, contrast):
    return np.eye(4) if contrast == "FLAIR" else authors(bench, study, f"{contrast}_intrastudy_to_FLAIR")


def apart(one, other, mask):
    points = transform_points(mask.voxel_to_world, np.argwhere(mask.data)[::97])
    return float(np.linalg.norm(transform_points(one, points) - transform_points(other, points), axis=1).mean())


def prepared(scan):
    result = analyse(scan).preview(None)
    return scan, result.images["mask"], result.images["brain"].whole(), result.to_template


@functools.cache
def prepared_file(path):
    return prepared(read_volume(path))


def aligned(moving, fixed):
    (scan, mask, _, ours), (_, fixed_mask, brain, theirs) = moving, fixed
    with one_blas_thread():
        start = nearest_rigid(np.linalg.inv(theirs) @ ours, moments(mask.part())[0])
        return align_rigidly(scan, mask, brain, fixed_mask, [start])


def between_contrasts(bench, results, costs):
    """Each contrast against the FLAIR, as the authors give them. Ours goes by way of the anchor, as in use."""
    rows = [["", "**BrainPrep**, mm", "ANTs' Rigid, mm"]]
    for study, contrast in itertools.product(STUDIES, CONTRASTS[:2]):
        flair, other = (prepared_file(path_of(bench, study, each)) for each in ("FLAIR", contrast))
        ours, theirs = np.linalg.inv(results[study][contrast].to_anchor) @ results[study]["FLAIR"].to_anchor, []
        ants = seconds(lambda a=flair, b=other, found=theirs: found.append(peers.ants_to(a[0], b[0], kind="Rigid")))
        costs.append((seconds(lambda a=flair, b=other: aligned(b, a)), ants))
        truth = from_flair(bench, study, contrast)
        rows.append(
            [
                f"{study}, {contrast}",
                *(apart(each, truth, flair[1].part()) for each in (ours, np.linalg.inv(theirs[0]))),
            ]
        )
    rows.append(["Mean", *np.mean([row[1:] for row in rows[1:]], axis=0)])
    return [rows[0], *([name, f"{a:.2f}", f"{b:.2f}"] for name, a, b in rows[1:])]


def moved_copy(fixed, seed, slab):
    """In another contrast, with noise and bias, turned and shifted by 15 to 30 degrees and millimetres."""
    rng, (scan, mask, *_) = np.random.default_rng(seed), fixed
    turn, shift = (each * rng.uniform(15, 30) / np.linalg.norm(each) for each in rng.normal(size=(2, 3)))
    centre, rotation = moments(mask.part())[0], Rotation.from_rotvec(turn, degrees=True).as_matrix()
    move, across = affine(rotation, centre - rotation @ centre + shift), np.arange(3) == seed % 3
    grid = Grid.centred(tuple(np.where(across, 48 if slab else 216, 220).tolist()), 1, centre + shift + [0, 0, 10])
    data = np.interp(scan.data / np.percentile(scan.data[mask.whole().data > 0], 90), *OTHER_CONTRAST)
    made = shrink(resample(scan.with_data(data).moved(move), grid), np.where(across, 3 if slab else 6, 1))
    noisy = np.abs(made.data + rng.normal(0, 0.02, made.data.shape)) * np.exp(added_log_bias(made.data.shape, seed) / 2)
    return made.with_data(noisy.astype(np.float32)), move


def motions(bench):
    rows = [["", "Trials", "Error, mm: mean (largest)", "Over 0.3 mm", "Of those, flagged"]]
    for title, slab in (("Slices of 6 mm, in any plane", False), ("A slab of 48 mm, in any plane", True)):
        trials = []
        for number, subject in enumerate(bench.sets["OMEGA"]):
            fixed = prepared_file(subject.entry.file)
            for seed in range(100 + 6 * number, 106 + 6 * number):
                scan, move = moved_copy(fixed, seed, slab)
                fit = aligned(prepared(scan), fixed)
                trials.append(
                    (apart(fit.moving_to_fixed @ move, np.eye(4), fixed[1].part()), fit.similarity < SAME_HEAD)
                )
        error, flagged = np.transpose(trials)
        rows.append(
            [
                title,
                len(error),
                f"{error.mean():.2f} ({error.max():.2f})",
                (error > 0.3).sum(),
                int(flagged[error > 0.3].sum()),
            ]
        )
    return rows


def people(bench):
    mixed = bench.data / "human/mixed"
    groups = [
        [path_of(bench, study, contrast) for study in STUDIES for contrast in CONTRASTS],
        sorted(mixed.glob("adi_*")),
    ]
    groups += [[mixed / f"{name}.nii.gz"] for name in ("ms09_FLAIR", "ge_se_epi", "sdcflows_epi")]
    groups += [[subject.entry.file] for subject in (*bench.sets["OMEGA"], *bench.ixi[:6])]
    same = [pair for group in groups for pair in itertools.combinations(group, 2)]
    others = [(a[n % len(a)], b[n % len(b)]) for n, (a, b) in enumerate(itertools.combinations(groups, 2))]
    rows = [["", "Pairs", "Likeness", "Flagged"]]
    for title, pairs in (("One person", same), ("Two people", others)):
        found = np.array([aligned(prepared_file(b), prepared_file(a)).similarity for a, b in pairs])
        rows.append([title, len(found), f"{found.min():.2f} to {found.max():.2f}", (found < SAME_HEAD).sum()])
    return rows


def changes(bench, results):
    """The size of the difference, as a score for being in a lesion that changed, over the brain."""
    earlier, now = (results[study]["FLAIR"].folder for study in STUDIES)
    (brain, _), mask = store.read_image(now / "brain.nii.gz"), store.read_mask(now / "mask.nii.gz")
    first, second = (authors(bench, study, "FLAIR_to_common_space") for study in STUDIES)
    marked = read_volume(bench.data / "human/follow_up/patient01_gt.nii.gz").moved(second)
    truth, ours = resample(marked, mask.part().grid, order=0).data > 0, earlier_of(now.parent, now.name, brain)
    assert ours.name == earlier.name
    before = store.read_image(earlier / "brain.nii.gz")[0], store.read_mask(earlier / "mask.nii.gz")
    theirs = change.without_rim(Resampler(brain.grid, second @ np.linalg.inv(first)), *before)
    rows = [["Aligned by", "Area under the ROC curve"]]
    for title, pair in (("**BrainPrep**", (ours.brain, ours.mask)), ("The authors' transforms", theirs)):
        difference, both = change.difference(*pair, brain, mask)
        inside, outside = (np.abs(difference.data[both & side]) for side in (truth, ~truth))
        rows.append([title, f"{stats.mannwhitneyu(inside, outside).statistic / inside.size / outside.size:.3f}"])
    return rows


def whole_process(bench, folder, costs):
    """The peers mask the FLAIR alone, correct each series, align two with it, and register it."""
    paths = [path_of(bench, "study1", contrast) for contrast in CONTRASTS]
    (folder / "list.csv").write_text("file,patient\n" + "".join(f"{path},a\n" for path in paths))
    ours = np.median([brainprep_run(folder / "list.csv", "-o", folder / f"timed{n}")[0] for n in range(3)])
    bet = measure("-c", HD_BET, paths[2], folder / "b.nii.gz", folder / "m.nii.gz", folder / "seconds")[0]
    n4 = sum(
        seconds(lambda e=each: peers.n4.__wrapped__(e[0], e[1].whole().data)) for each in map(prepared_file, paths)
    )
    affine_s = seconds(lambda: peers.ants_to(peers.template(), prepared_file(paths[2])[2]))
    one, ants = np.mean(costs, axis=0)
    theirs = bet + n4 + affine_s + sum(each for _, each in costs[:2])
    return [
        ["", "**BrainPrep**, s", "Peers, s", "Ratio"],
        ["Aligning one series, beside ANTs' Rigid", f"{one:.2f}", f"{ants:.1f}", f"{one / ants:.3f}"],
        [
            "A visit of three series, whole process, beside HD-BET + N4 + ANTs",
            f"{ours:.1f}",
            f"{theirs:.0f}",
            f"{ours / theirs:.3f}",
        ],
    ]


def tables(bench):
    with tempfile.TemporaryDirectory() as name:
        folder, costs = Path(name), []
        results = {
            study: brainprep.process_visit(
                {c: path_of(bench, study, c) for c in CONTRASTS}, output=folder / "out", patient="a", visit=study
            )
            for study in STUDIES
        }
        yield "change", changes(bench, results)
        yield "between contrasts", between_contrasts(bench, results, costs)
        yield "visit speed", whole_process(bench, folder, costs)
    yield "motions", motions(bench)
    yield "people", people(bench)
