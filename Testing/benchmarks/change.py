"""Changed lesions: marked ones, painted ones, a repeated scan, swapped visits and a growing tumour."""

import functools
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from PIL import Image
from scipy import ndimage
from scipy.spatial.transform import Rotation

import brainprep
from benchmarks.common import OUTPUT, added_log_bias, as_nifti, seconds
from benchmarks.patients import PAIRS
from BrainPrepLib.analyses.change.candidates import regions_of
from BrainPrepLib.analyses.change.compare import Series, compare, described
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import RAS_TO_LPS, affine, transform_points
from BrainPrepLib.imaging.morphology import grow
from BrainPrepLib.imaging.resample import blur, resample, shrink, values_at
from BrainPrepLib.imaging.volume import Grid, Patch, Volume
from BrainPrepLib.methods.change.matching import difference, matched
from BrainPrepLib.methods.change.pairs import paired

PATIENTS = {"val": "patient19", "test": "patient01"}
MOST_FALSE = 10
DIAMETERS_MM = ((0, 4), (0, 6), (0, 8), (0, 10), (6, 10))  # at the two visits
CONTRASTS = (0.25, 0.6)  # the range by which a painted lesion is brighter than the tissue that it lies in
TUMOURS = ((1.6, 4), (1.25, 4), (0.7, 4), (1.25, 16))  # factors of brightness, and the widths of their edges in mm
TUMOUR_MM = (15.0, 30.1)  # radii, 100 ml apart


@dataclass(frozen=True, eq=False)
class Visits:
    """Two scans, and what `brainprep run --visits` makes of them."""

    scans: tuple
    earlier: Series
    later: Series
    to_template: np.ndarray

    @functools.cached_property
    def pair(self):
        return matched(paired(self.earlier, self.later))

    def by_network(self):
        return compare(self.earlier, self.later, self.to_template)

    def by_threshold(self):
        """The same difference with nothing learnt: CSF and the outer 4 mm are left out, and 9 % is even odds."""
        pair = self.pair
        tissue = ndimage.minimum_filter(np.minimum(pair.earlier, pair.later), 3) > 0.7
        percent = difference(pair)
        change = blur(percent * tissue * ndimage.binary_erosion(pair.inside, iterations=3), 1.0)
        logits = 4 * np.log(np.stack([change, -change]).clip(1e-3) / 9)
        return described(pair, percent, regions_of(logits, pair), self.later, self.to_template)


DETECTORS = {"**The network**": Visits.by_network, "A threshold": Visits.by_threshold}


def series_of(result, first):
    """A patient's affines to the template differ only by the rigid motions between the series."""
    brain, mask = (Patch.of(Volume(np.asarray(image.dataobj), image.affine)) for image in (result.brain, result.mask))
    return Series(brain, mask, np.linalg.inv(first.to_template) @ result.to_template)


def processed(*scans):
    """Two scans, as the visits of one patient."""
    with tempfile.TemporaryDirectory() as folder:
        results = []
        for number, scan in enumerate(scans, 1):
            as_nifti(scan).to_filename(file := Path(folder) / f"visit{number}.nii")
            visit = brainprep.process_visit([file], output=Path(folder) / "out", patient="p", visit=str(number))
            results.append(visit[file.stem])
        return Visits(scans, *(series_of(result, results[0]) for result in results), results[1].to_template)


def real_visits(data, split):
    return processed(*(read_volume(data / f"human/{name}.nii.gz") for name in PAIRS[split][0]))


def with_other_contrasts(data, split):
    """The candidates of the first contrast, ranked with the help of the others."""
    with tempfile.TemporaryDirectory() as folder:
        visits = []
        for number, names in enumerate(zip(*PAIRS[split], strict=True), 1):
            files = [data / f"human/{name}.nii.gz" for name in names]
            visit = brainprep.process_visit(files, output=folder, patient="p", visit=str(number))
            visits.append([visit[Path(name).name] for name in names])
        first, *others = ([series_of(result, visits[0][0]) for result in both] for both in zip(*visits, strict=True))
        return [compare(*first, visits[1][0].to_template, others=used) for used in ([], others)]


def marks_of(data, split):
    """The authors' marks, numbered, in the later scan's world."""
    stem = data / f"human/follow_up/{PATIENTS[split]}"
    transform = sitk.ReadTransform(f"{stem}_study2_FLAIR_to_common_space.txt")
    origin, *ends = (np.array(transform.TransformPoint(point)) for point in [[0, 0, 0], *np.eye(3).tolist()])
    marks = read_volume(Path(f"{stem}_gt.nii.gz")).moved(RAS_TO_LPS @ affine((ends - origin).T, origin) @ RAS_TO_LPS)
    return marks.with_data(ndimage.label(marks.data, np.ones((3, 3, 3)))[0])


def touched(changes, marks):
    """For each candidate, the marks that it finds, which are none if it is false; and the marks that count."""
    sizes = np.bincount(marks.data.ravel()) * marks.grid.voxel_ml * 1000
    labels = changes.labels.part()
    here, found = resample(marks, labels.grid, order=0).data[labels.data > 0], []
    numbers = labels.data[labels.data > 0]
    for candidate in changes.candidates:
        under = here[numbers == candidate.number]
        hit = set(under.tolist()) - {0}
        too_large = len(under) * labels.grid.voxel_ml * 1000 > 10 * sizes[list(hit)].sum() + 300
        found.append(set() if too_large else hit)
    return found, set(np.flatnonzero(sizes >= 30).tolist()) - {0}


def marked_scores(changes, marks):
    """Marks found before the eleventh false candidate; then, of the whole list, marks found, false ones and length."""
    found, counted = touched(changes, marks)
    false = np.cumsum([not hit for hit in found], dtype=int)
    early = set().union(*(hit for hit, so_far in zip(found, false, strict=True) if so_far <= MOST_FALSE)) & counted
    share = f"{len(early)} of {len(counted)} ({100 * len(early) / len(counted):.0f} %)"
    return [share, len(set().union(*found) & counted), false.max(initial=0), len(found)]


def share_inside(grid, centre, shape_to_world):
    """A box of `grid`, and the share of each of its voxels that an ellipsoid fills."""
    reach = np.linalg.norm(shape_to_world, 2) + grid.spacing.max()
    box = grid.box_around(Grid.centred((2, 2, 2), reach, centre))
    part, steps = grid.cropped(box), np.ceil(grid.spacing / 0.3).astype(int)
    fine = Grid(tuple(part.shape * steps), part.voxel_to_world @ affine(1 / steps, (1 / steps - 1) / 2))
    inside = sum(x**2 for x in fine.moved(np.linalg.inv(affine(shape_to_world, centre))).coordinates()) < 1
    return box, inside.reshape(np.column_stack([part.shape, steps]).ravel()).mean(axis=(1, 3, 5))


def paint(scan, centre, shape_to_world, contrast):
    """Brighten an ellipsoid in place. Returns a box, and the lesion's voxels in it."""
    box, share = share_inside(scan.grid, centre, shape_to_world)
    share = ndimage.gaussian_filter(share, 0.4 / scan.grid.spacing)
    scan.data[box] += contrast * np.average(scan.data[box], weights=share) * share
    return box, share > share.max() / 2


def with_lesions(visits, marks, seed):
    """Six lesions of each kind, painted before the scans are processed. They keep clear of CSF and the marks."""
    rng, scans = np.random.default_rng(seed), [scan.with_data(scan.data.astype(np.float32)) for scan in visits.scans]
    to_earlier = np.linalg.inv(visits.earlier.to_common) @ visits.later.to_common
    small = shrink(visits.later.brain.whole(), 1.5)
    level = np.median(small.data[small.data > 0])
    tissue = small.with_data(np.abs(small.data / level - 1) < 0.25)
    both = resample(visits.earlier.mask.whole().moved(np.linalg.inv(visits.later.to_common)), small.grid, order=0)
    clear = (grow(tissue, -3.5).data > 0) & (grow(both, -5).data > 0)
    clear &= grow(resample(marks, small.grid, order=0), 10).data == 0
    places = transform_points(small.voxel_to_world, rng.permutation(np.argwhere(clear)))
    lesions = []
    for before, diameter in 6 * DIAMETERS_MM:
        centre = places[0] + rng.uniform(-0.75, 0.75, 3)
        places = places[np.linalg.norm(places - centre, axis=1) > 18]
        stretch = rng.normal(0, 0.15, 3)
        shape = Rotation.random(random_state=rng).as_matrix() * np.exp(stretch - stretch.mean()) / 2
        contrast = rng.uniform(*CONTRASTS)
        if before:
            paint(scans[0], transform_points(to_earlier, centre), to_earlier[:3, :3] @ shape * before, contrast)
        lesions.append((before, diameter, *paint(scans[1], centre, shape * diameter, contrast)))
    return processed(*scans), lesions


def painted_scores(changes, lesions, marks):
    """Each lesion's diameters; if it is found with at most ten false ones and rightly named; its volume's error."""
    labels, rows = changes.labels.whole().data, []
    numbers = [np.bincount(labels[box][core], minlength=2)[1:] for *_, box, core in lesions]
    true = {int(n) + 1 for counts in numbers for n in np.flatnonzero(counts)}
    false = np.cumsum([not hit and n not in true for n, hit in enumerate(touched(changes, marks)[0], 1)])
    for (before, after, _, _), counts in zip(lesions, numbers, strict=True):
        if counts.any() and false[counts.argmax()] <= MOST_FALSE:
            candidate = changes.candidates[counts.argmax()]
            error = candidate.volume_mm3 / (np.pi / 6 * (after**3 - before**3)) - 1
            rows.append((before, after, 1, candidate.kind == ("larger" if before else "new"), error))
        else:
            rows.append((before, after, 0, 0, np.nan))
    return rows


def painted_rows(name, scores):
    scores = np.array(scores)
    before, after = scores.T[:2]
    groups = {f"new, {mm} mm": (before == 0) & (after == mm) for first, mm in DIAMETERS_MM if not first}
    for group, chosen in (groups | {"all new": before == 0, "grown from 6 to 10 mm": before > 0}).items():
        found, named, error = scores[chosen].T[2:]
        shares = (f"{100 * np.mean(each):.0f}" for each in (found, np.abs(error) <= 0.25, named))
        yield [f"{name}: {group}", len(found), *shares, f"{100 * np.nanmedian(error):+.0f}" if found.any() else ""]


def repeated(scan, seed):
    """The scan after a motion of about 4° and 3 mm on each axis, with a new bias, and noise of 4 % of its tissue."""
    rng, centre = np.random.default_rng(seed), scan.grid.centre
    turn = Rotation.from_rotvec(np.radians(rng.normal(0, 4, 3))).as_matrix()
    to_old = scan.grid.world_to_voxel @ affine(turn, centre - turn @ centre + rng.normal(0, 3, 3)) @ scan.voxel_to_world
    data = ndimage.affine_transform(scan.data.astype(np.float32), to_old, order=3, mode="constant")
    noise = 0.04 * np.median(scan.data[scan.data > scan.data.mean()])
    data = data * np.exp(added_log_bias(data.shape, seed)) + rng.normal(0, noise, data.shape)
    return scan.with_data(np.abs(data).astype(np.float32))


def swapped_row(visits):
    ours, theirs = visits.by_network().candidates, compare(visits.later, visits.earlier, np.eye(4)).candidates
    back = np.linalg.inv(visits.later.to_common) @ visits.earlier.to_common
    places = [(-other.sign, transform_points(back, other.world_mm)) for other in theirs]
    same = sum(any(s == c.sign and np.linalg.norm(p - c.world_mm) < 0.1 for s, p in places) for c in ours)
    return f"{same} of {max(len(ours), len(theirs))}"


def tumour_row(visits, factor, edge_mm):
    """A ball that grows by 100 ml in one hemisphere, painted into both scans before they are processed."""
    centre = transform_points(np.linalg.inv(visits.to_template), [-30, -15, 22])
    scans, shares = [], []
    for scan, series, radius in zip(visits.scans, (visits.earlier, visits.later), TUMOUR_MM, strict=True):
        here = transform_points(np.linalg.inv(series.to_common) @ visits.later.to_common, centre)
        distance = np.sqrt(sum((x - c) ** 2 for x, c in zip(scan.grid.coordinates(), here, strict=True)))
        whole = (((radius - distance) / edge_mm + 0.5).clip(0, 1) * series.mask.whole().data).astype(np.float32)
        scans.append(scan.with_data(scan.data * (1 + (factor - 1) * whole)))
        shares.append(scan.with_data(whole).moved(np.linalg.inv(visits.later.to_common) @ series.to_common))
    plain, changes = visits.by_network(), processed(*scans).by_network()
    grown = shares[1].data - resample(shares[0], shares[1].grid).data
    core, brain = grown > 0.9, visits.later.brain.whole().data
    painted = 100 * (factor - 1) * brain[core].mean() / np.median(brain[brain > 0])
    kept = (changes.difference.whole().data - plain.difference.whole().data)[core].mean() / painted
    numbers = changes.labels.whole().data[grown > 0.5]
    largest = changes.candidates[np.bincount(numbers, minlength=2)[1:].argmax()]
    cells = (grown.sum() * shares[1].grid.voxel_ml, 100 * kept, 100 * np.mean(numbers > 0))
    described_as = (
        f"number {largest.number}, {largest.volume_mm3 / 1000:.0f} ml, {largest.kind}" if numbers.any() else ""
    )
    return [f"{100 * (factor - 1):+.0f} %, over {edge_mm} mm", *(f"{cell:.0f}" for cell in cells), described_as]


def contact_sheet(visits, changes, marks):
    """Earlier, later and the difference around each candidate, in order. A white bar marks the false ones."""
    earlier = visits.earlier.brain.part().moved(np.linalg.inv(visits.later.to_common) @ visits.earlier.to_common)
    shown = [(brain, 0, 2 * np.median(brain.data[brain.data > 0])) for brain in (earlier, visits.later.brain.part())]
    shown.append((changes.difference.part(), -40, 40))
    columns = []
    for candidate, hit in zip(changes.candidates, touched(changes, marks)[0], strict=True):
        points = np.stack(Grid.centred((90, 90, 1), 0.5, candidate.world_mm).coordinates(), axis=-1)[:, :, 0]
        tiles = [np.rot90((values_at(image, points) - low) / (high - low)) for image, low, high in shown]
        columns.append(np.vstack([np.full((6, 90), float(not hit)), *tiles]))
    columns += [np.zeros((276, 90))] * (20 - len(columns) % 20)
    sheet = np.vstack([np.hstack(columns[start : start + 20]) for start in range(0, len(columns), 20)])
    return Image.fromarray((255 * sheet.clip(0, 1)).astype(np.uint8))


def tables(bench):
    splits = list(dict.fromkeys(["val", bench.split]))
    real = {split: (real_visits(bench.data, split), marks_of(bench.data, split)) for split in splits}
    rows = [["", "Found, with at most 10 false", "Found in the whole list", "False in it", "Its length"]]
    for split, (visits, marks) in real.items():
        rows += [
            [f"{name}, `{PATIENTS[split]}`", *marked_scores(run(visits), marks)] for name, run in DETECTORS.items()
        ]
        contact_sheet(visits, visits.by_network(), marks).save(OUTPUT / f"change-{split}.png")
    if len(PAIRS[bench.split]) > 1:
        names = ("The network, with T1 and T2 in each visit", "The same, ranked with their help")
        for name, changes in zip(names, with_other_contrasts(bench.data, bench.split), strict=True):
            rows.append([f"{name}, `{PATIENTS[bench.split]}`", *marked_scores(changes, real[bench.split][1])])
    yield "change-marked", rows

    visits, marks = real[bench.split]
    painted = [with_lesions(visits, marks, seed) for seed in range(4)]
    rows = [
        ["", "Lesions", "Found, %", "Volume within 25 %, %", "Rightly new or larger, %", "Median error of volume, %"]
    ]
    for name, run in DETECTORS.items():
        rows += painted_rows(
            name, [row for each, lesions in painted for row in painted_scores(run(each), lesions, marks)]
        )
    yield "change-painted", rows

    rows = [
        ["Brightness, and its edge", "Growth, ml", "Contrast kept, %", "Inside candidates, %", "The main candidate"]
    ]
    yield "change-tumour", rows + [tumour_row(visits, *tumour) for tumour in TUMOURS]

    repeats = [processed(scan, repeated(scan, seed)) for seed, scan in enumerate(2 * visits.scans)]
    counts = {name: ", ".join(str(len(run(each).candidates)) for each in repeats) for name, run in DETECTORS.items()}
    started = time.process_time()
    wall = seconds(visits.by_network, 5)
    yield (
        "change-checks",
        [
            ["", "Measured"],
            ["Processor time for a pair, s", f"{(time.process_time() - started) / 5:.1f}"],
            ["Time for a pair, s", f"{wall:.1f}"],
            ["Swapped visits: candidates at the same place, with the opposite sign", swapped_row(visits)],
            *([f"{name}: candidates on four repeated scans", each] for name, each in counts.items()),
        ],
    )
