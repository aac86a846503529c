"""From each voxel's evidence of change to a ranked list of places."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import numpy as np
from scipy import ndimage, special

from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.imaging.resample import blur, values_at
from BrainPrepLib.imaging.volume import Box, Volume

if TYPE_CHECKING:  # it needs torch, and the panel uses `kind_of`
    from BrainPrepLib.methods.change.pairs import Pair

Kind = Literal["new", "larger", "smaller"]

LEAST_SCORE = 0.4
_SURE = 0.5
_LEAST_MM3 = 10.0
_REACH_VOXELS = 2
_SMOOTHING_VOXELS = 0.5
# Blur widens a lesion that is hardly larger than a slice is thick, and rounds off a larger one. For the volume at half
# the peak, in mm³, this is the share of the peak at which the outline holds the true volume.
_OUTLINE_LEVELS = ((35.0, 90.0), (0.56, 0.43))
_AROUND_VOXELS = 8
_PEAK_VOXELS = 6
_EARLIER_CONTRAST = 0.56  # of the later one, from which the earlier scan counts as showing the lesion


@dataclass(frozen=True, eq=False)
class Region:
    """Connected voxels of a pair's grid that have changed in one direction."""

    box: Box
    voxels: Array
    """A mask of `box`."""
    sign: int
    score: float
    volume_mm3: float
    peak: Array
    """The index, in the grid, of the voxel with the most change around it."""


def change_to_outline(pair: "Pair") -> Array:
    return np.asarray(blur(pair.later - pair.earlier, _SMOOTHING_VOXELS) * pair.inside)


def regions_of(logits: Array, pair: "Pair") -> list[Region]:
    """The likeliest first. `logits` are (2, i, j, k), for brighter and for darker."""
    change = change_to_outline(pair)
    labels, voxel_mm3 = np.zeros(change.shape, np.int32), 1000 * pair.grid.voxel_ml
    found: list[tuple[int, float]] = []
    for score, sign, box, core in sorted(_cores(logits, pair.inside), key=lambda each: -each[0]):
        wide, core = widened(box, core, _REACH_VOXELS + 1, change.shape)
        free = labels[wide] == 0
        voxels = outlined(core, sign * change[wide], voxel_mm3)
        # Outlines that meet are parts of one lesion, which keeps the score of its likeliest part.
        met = [n for n in np.unique(labels[wide][ndimage.binary_dilation(voxels)]) if n and found[n - 1][0] == sign]
        if met:
            labels[wide][voxels & free] = met[0]
            for other in met[1:]:
                labels[labels == other] = met[0]
        elif np.count_nonzero(voxels & free) * voxel_mm3 >= _LEAST_MM3:
            found.append((sign, score))
            labels[wide][voxels & free] = len(found)
    return labelled_regions(labels, found, change, pair)


def labelled_regions(labels: Array, found: list[tuple[int, float]], change: Array, pair: "Pair") -> list[Region]:
    """`found` has the sign and the score of each label."""
    regions, voxel_mm3 = [], 1000 * pair.grid.voxel_ml
    for number, held in enumerate(ndimage.find_objects(labels), 1):
        if held is not None:
            voxels, (sign, score) = labels[held] == number, found[number - 1]
            around = ndimage.gaussian_filter(sign * change[held] * voxels, 1.5, mode="constant")
            middle = np.unravel_index(np.where(voxels, around, -np.inf).argmax(), voxels.shape)
            peak = np.add(middle, [side.start for side in held])
            regions.append(Region(held, voxels, sign, score, int(voxels.sum()) * voxel_mm3, peak))
    return regions


def _cores(logits: Array, inside: Array) -> Iterator[tuple[float, int, Box, Array]]:
    """The score, sign, box and voxels of each place with enough evidence."""
    for sign, ours, opposite in ((1, logits[0], logits[1]), (-1, logits[1], logits[0])):
        for box, voxels in components((ours > special.logit(LEAST_SCORE / 2)) & (ours > opposite) & inside):
            likely = special.expit(ours[box].astype(float)) * voxels
            # Sure lesions that a faint bridge joins are candidates of their own.
            for part, core in components(likely >= min(likely.max() / 2, _SURE)):
                whole = tuple(slice(a.start + b.start, a.start + b.stop) for a, b in zip(box, part, strict=True))
                if (score := float(likely[part][core].max())) >= LEAST_SCORE:
                    yield score, sign, whole, core


def components(mask: Array) -> Iterator[tuple[Box, Array]]:
    labels, _ = ndimage.label(mask)
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        yield box, labels[box] == number


def widened(box: Box, voxels: Array, margin: int, shape: tuple[int, ...]) -> tuple[Box, Array]:
    """A larger box within `shape`, and the same voxels as a mask of that."""
    wide = tuple(slice(max(s.start - margin, 0), min(s.stop + margin, n)) for s, n in zip(box, shape, strict=True))
    return wide, np.pad(voxels, [(a.start - b.start, b.stop - a.stop) for a, b in zip(box, wide, strict=True)])


def outlined(core: Array, change: Array, voxel_mm3: float, level: float | None = None) -> Array:
    """What lies near `core` and has changed by about half as much as its peak. A large core also keeps its faint parts.

    The evidence itself would give a bright lesion a wider outline than a faint one of the same size.
    `level` is the share of the peak. Without it, the share is the one that suits a ball.
    """
    if not core.any() or (peak := np.percentile(change[core], 95)) <= 0:
        return np.zeros_like(core)
    near = change * ndimage.binary_dilation(core, iterations=_REACH_VOXELS)
    level = level or float(np.interp(np.count_nonzero(near > peak / 2) * voxel_mm3, *_OUTLINE_LEVELS))
    strong = ndimage.binary_propagation(core & (near > level * peak), mask=near > level * peak)
    return np.asarray(strong | ndimage.binary_erosion(core, iterations=_REACH_VOXELS))


def supported(regions: list[Region], pair: "Pair", other_logits: Volume) -> list[Region]:
    """Ranked anew, with higher scores where another contrast has changed too. No region is added, and none is lost."""
    rescored = []
    for region in regions:
        points = transform_points(pair.grid.cropped(region.box).voxel_to_world, np.argwhere(region.voxels))
        support = float(special.expit(values_at(other_logits, points).max()))
        rescored.append(replace(region, score=1 - (1 - region.score) * (1 - support)))
    return sorted(rescored, key=lambda region: -region.score)


def kind_of(box: Box, voxels: Array, earlier: Array, later: Array, inside: Array) -> Kind:
    """The lesion belongs to the visit in which the region differs more from its surroundings, in any contrast.

    If that is the later one, it is new unless the earlier scan shows a lesion in the region or against it.
    The region is `voxels`, a mask of `box`. The other arguments are those of a matched `Pair`.
    """
    box, region = widened(box, voxels, _AROUND_VOXELS, inside.shape)
    earlier, later, inside = earlier[box], later[box], inside[box]
    around = inside & ~region
    usual = float(np.median((earlier + later)[around])) / 2 if around.any() else 1.0
    before, after = (float(image[region].mean()) - usual for image in (earlier, later))
    if abs(before) > abs(after):
        return "smaller"
    # Only a few voxels of a small lesion show its full contrast.
    near, sign = ndimage.binary_dilation(region) & inside, np.sign(after)
    earlier_peak = np.sort(sign * (earlier[near] - usual))[-max(_PEAK_VOXELS, int(near.sum()) // 100) :][0]
    later_peak = np.percentile(sign * (later[region] - usual), 90)
    return "larger" if earlier_peak > _EARLIER_CONTRAST * later_peak else "new"
