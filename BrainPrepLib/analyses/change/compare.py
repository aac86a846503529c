"""Comparing a series with the one of its contrast at an earlier visit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from BrainPrepLib.analyses.change.candidates import Kind, Region, kind_of, regions_of, supported
from BrainPrepLib.analyses.change.lesions import ChangeImages, Side, side_of
from BrainPrepLib.analyses.change.strong import with_strong_change
from BrainPrepLib.imaging.geometry import Array, affine, transform_points
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Grid, Patch, Volume
from BrainPrepLib.methods.change.detect import change_logits
from BrainPrepLib.methods.change.matching import difference, matched
from BrainPrepLib.methods.change.pairs import Pair, Series, paired
from BrainPrepLib.methods.core.threads import one_blas_thread
from BrainPrepLib.methods.nn.resampling import warp

__all__ = ["Candidate", "Changes", "Series", "compare"]

_NO_EVIDENCE = -20.0
_BRIGHTEST = np.iinfo(np.int16).max


@dataclass(frozen=True)
class Candidate:
    number: int
    """Its value in the label volume, and its rank from 1."""
    sign: int
    """1 if it has become brighter, and -1 if darker."""
    kind: Kind
    side: Side
    world_mm: tuple[float, ...]
    """A point well inside it, in the later scan's RAS."""
    template_mm: tuple[float, ...]
    volume_mm3: float
    """Of the part that has changed. It is measured at 1.25 mm, and not counted from the labels' thicker voxels."""
    score: float
    """Up to 1. It ranks the candidates, and is not the probability that one is real."""


@dataclass(frozen=True, eq=False)
class Changes(ChangeImages):
    compared: Patch
    """Where both masks hold. Elsewhere the difference is 0, and says nothing."""
    candidates: tuple[Candidate, ...]


def compare(
    earlier: Series, later: Series, to_template: Array, *, others: Sequence[tuple[Series, Series]] = ()
) -> Changes:
    """What has changed between two series of one contrast. Masks that hardly overlap raise `InputError`.

    `to_template` is the later result's, and tells left from right. `others` are the earlier and the later series of
    further contrasts. They only change the ranking, and each takes as long as the first.
    """
    with one_blas_thread():
        pair = matched(paired(earlier, later))
        percent, logits = difference(pair), change_logits(pair)
        regions = with_strong_change(regions_of(logits, pair), logits, pair, percent)
        for other in (matched(paired(*both)) for both in others):
            logits = np.where(other.inside, change_logits(other).max(axis=0), _NO_EVIDENCE)
            regions = supported(regions, pair, Volume(logits, other.grid.voxel_to_world))
        return described(pair, percent, regions, later, to_template)


def described(pair: Pair, change: Array, regions: list[Region], later: Series, to_template: Array) -> Changes:
    """A matched pair, its `difference` and its regions, as they lie in the later scan."""
    mask, to_world = later.mask, np.linalg.inv(later.to_common) @ pair.grid.voxel_to_world
    grid = mask.part().grid
    percent, share = (warp(Volume(data, to_world), grid).data for data in (change, pair.inside))
    compared = (share >= 0.5) & (mask.data > 0)
    labels, candidates = np.zeros(grid.shape, np.uint16, order="F"), []
    for number, region in enumerate(regions, 1):
        part = Grid(pair.grid.shape, to_world).cropped(region.box)
        _draw(labels, grid, Volume(region.voxels.astype(np.float32), part.voxel_to_world), number)
        place = transform_points(to_world, region.peak)
        upright = transform_points(to_template, place)
        candidates.append(
            Candidate(
                number=number,
                sign=region.sign,
                kind=kind_of(region.box, region.voxels, pair.earlier, pair.later, pair.inside),
                side=side_of(upright[0]),
                world_mm=tuple(place.tolist()),
                template_mm=tuple(upright.tolist()),
                volume_mm3=region.volume_mm3,
                score=region.score,
            )
        )
    images = (percent / np.maximum(share, 0.5) * compared, compared.view(np.uint8), labels)
    percent_image, compared_image, label_image = (mask.with_data(image) for image in images)
    shown = (np.rint(100 * image).clip(1, _BRIGHTEST) * pair.inside for image in (pair.earlier, pair.later))
    before, after = (Volume(image.astype(np.int16), to_world) for image in shown)
    return Changes(percent_image, label_image, before, after, compared_image, tuple(candidates))


def _draw(labels: Array, grid: Grid, region: Volume, number: int) -> None:
    """Into the voxels that are still free. A region that lies between two thick slices gets the nearest of theirs."""
    box = grid.box_around(region.grid)
    part = grid.cropped(box)
    # Each voxel is judged through its whole thickness, and not at its centre alone.
    axis = int(part.spacing.argmax())
    steps = [affine(offset=np.eye(3)[axis] * offset) for offset in (-0.4, -0.2, 0, 0.2, 0.4)]
    share = np.mean([resample(region, Grid(part.shape, part.voxel_to_world @ step)).data for step in steps], axis=0)
    free = share * (labels[box] == 0)
    share = free if free.any() else share * (share == share.max())
    labels[box][share > share.max() / 2] = number
