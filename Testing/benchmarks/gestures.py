"""How much of a wrong mask a simulated reader mends, who each time goes to the largest error."""

import numpy as np
from pulling import pulls_at_a_tumour
from scipy import ndimage

from benchmarks import spoiling
from benchmarks.common import analyse, mask_of
from benchmarks.errors import TOLERANCE_MM
from BrainPrepLib.imaging.geometry import transform_points
from BrainPrepLib.imaging.pull import pull, stroke
from BrainPrepLib.imaging.volume import Patch

LEAST_ML, WRONG_ML = 5.0, 10.0
RADII_MM = (4, 6, 8, 10, 13, 16, 20, 25)
HARD = {
    name: (spoiling.HARD_TUNED | spoiling.HARD_UNSEEN)[name]
    for name in ("A void, as from metal", "Fold-over", "A mass outside the brain")
}


class Reader:
    def __init__(self, subject):
        self.grid, self.truth, self.distance = subject.scan.grid, subject.reference.data > 0, subject.surface_mm
        sides = (
            ndimage.distance_transform_edt(side, self.grid.spacing, False, True) for side in (self.truth, ~self.truth)
        )
        self.unspoiled_ml = self.ml(Patch.of(subject.scan.with_data(mask_of(subject.scan))))
        self._across = np.where(self.truth, *sides)

    def wrong(self, mask):
        return ((mask.whole().data > 0) != self.truth) & (self.distance > TOLERANCE_MM)

    def ml(self, mask):
        return np.count_nonzero(self.wrong(mask)) * self.grid.voxel_ml

    def worst(self, mask):
        """The voxel of the largest piece of error that is furthest from the reference's surface."""
        pieces = ndimage.label(self.wrong(mask))[0]
        largest = pieces == np.bincount(pieces.ravel())[1:].argmax() + 1
        return np.unravel_index((self.distance * largest).argmax(), pieces.shape)

    def click(self, mask):
        """The reference's surface nearest to the middle of the largest piece of error."""
        pieces = ndimage.label(self.wrong(mask))[0]
        voxels = np.argwhere(pieces == np.bincount(pieces.ravel())[1:].argmax() + 1)
        thickest = ndimage.gaussian_filter((pieces > 0).astype("f4"), 8 / self.grid.spacing)[tuple(voxels.T)].argmax()
        inside, beyond = (
            transform_points(self.grid.voxel_to_world, v)
            for v in (voxels[thickest], self._across[:, *voxels[thickest]])
        )
        return beyond + (inside - beyond) * self.grid.spacing.min() / 2 / np.linalg.norm(inside - beyond)

    def pulled(self, mask, scan, count=3):
        """With the furthest change from its gesture, in mm."""
        held, furthest = [], 0.0
        while len(held) < count and self.ml(mask):
            held.append(self.click(mask))
            before, mask = mask, pull(mask, scan, held[-1], held[:-1])
            changed = transform_points(self.grid.voxel_to_world, np.argwhere(before.whole().data != mask.whole().data))
            furthest = max(furthest, np.linalg.norm(changed - held[-1], axis=1).max(initial=0))
        return mask, furthest

    def mended(self, mask, count=3):
        """By a tool that knew the reference, and had the same reach."""
        for _ in range(count):
            if self.ml(mask):
                whole, ball = mask.whole(), stroke(self.grid, self.click(mask)[None], 30)
                np.copyto(whole.data[ball.box], self.truth[ball.box], where=ball.data > 0)
                mask = Patch.of(whole)
        return mask

    def brushed(self, mask, radius, count=10):
        for _ in range(count):
            if self.ml(mask):
                voxel, whole = self.worst(mask), mask.whole()
                ball = stroke(self.grid, transform_points(self.grid.voxel_to_world, [voxel]), radius)
                whole.data[ball.box][ball.data > 0] = self.truth[voxel]
                mask = Patch.of(whole)
        return mask


def wrong_masks(subjects, repeats=2):
    rng = np.random.default_rng(0)
    for subject in subjects:
        reader = Reader(subject)
        for name, spoil in [*HARD.items()] * repeats:
            scan = spoil(subject, rng)
            mask = analyse(scan, register=False).preview(None).images["mask"]
            if reader.ml(mask) > LEAST_ML:
                yield name, reader, scan, mask


def tables(bench):
    rng = np.random.default_rng(0)
    cut, won = 100 * np.transpose([pulls_at_a_tumour(s.scan, mask_of(s.scan) > 0, rng) for s in bench.ixi])
    figures = [len(cut), f"{np.median(cut):.0f} ({cut.max():.0f})", f"{np.median(won):.0f} ({won.min():.0f})"]
    headings = ["Tumours", "Cut by a pull beside it, % (most)", "Won back by one on it, % (least)"]
    yield "pulls at tumours", [headings, figures]

    trials = []
    for name, reader, scan, mask in wrong_masks(bench.ixi):
        before, (pulled, furthest) = reader.ml(mask), reader.pulled(mask, scan)
        left = [
            reader.ml(pulled),
            reader.ml(reader.mended(mask)),
            *(reader.ml(reader.brushed(mask, radius)) for radius in RADII_MM),
        ]
        trials.append((name, before, reader.unspoiled_ml, furthest, *(100 * (1 - ml / before) for ml in left)))
    rows = [
        [
            "",
            "Masks",
            "Error, ml",
            "Unspoiled, ml",
            "Removed by three pulls, %",
            "By ten balls, %",
            "By a perfect tool, %",
            "Furthest change, mm",
        ]
    ]
    groups = {name: [trial for trial in trials if trial[0] == name and trial[1] > WRONG_ML] for name in HARD}
    groups[f"**All over {WRONG_ML:g} ml**"] = [trial for trial in trials if trial[1] > WRONG_ML]
    groups[f"Those of {LEAST_ML:g} to {WRONG_ML:g} ml"] = [trial for trial in trials if trial[1] <= WRONG_ML]
    for name, group in groups.items():
        if len(found := np.array([trial[1:] for trial in group])):
            ml, unspoiled, _, pulled, perfect, *brushed = np.median(found, axis=0)
            best = f"{max(brushed):.0f} (radius {RADII_MM[np.argmax(brushed)]} mm)"
            figures = f"{ml:.0f}", f"{unspoiled:.1f}", f"{pulled:.0f}", best, f"{perfect:.0f}"
            rows.append([name, len(found), *figures, f"{found[:, 2].max():.1f}"])
    yield "gestures", rows
