"""Strong change that the network has passed over.

It was taught to ignore atrophy, and takes the growing rim of a lesion that looks like CSF for that.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage, special

from BrainPrepLib.analyses.change.candidates import (
    LEAST_SCORE,
    Region,
    change_to_outline,
    components,
    labelled_regions,
    outlined,
    widened,
)
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.volume import Box
from BrainPrepLib.methods.change.pairs import Pair

_STRONG = 20.0  # percent
_LEAST_MM3 = 150.0
_EDGE_VOXELS = 2  # at the masks' edge, the scans of an unchanged head differ strongly too
_MARGIN_VOXELS = 3
_RIM_LEVEL = 0.5  # of the peak. The lower level that suits a ball would thicken a rim on both sides
# Shares of a strong change. It is found if candidates hold the first, and completes a candidate that holds the second.
_FOUND, _PARTLY_FOUND = 0.5, 0.25
# Unsure candidates in a small change are pieces of it. In a large one, like a widened ventricle, they may be lesions.
_UNSURE, _LARGEST_RIM_MM3 = 0.7, 5000.0


def with_strong_change(regions: list[Region], logits: Array, pair: Pair, percent: Array) -> list[Region]:
    """The network's regions, followed by the strong changes in the difference `percent` that they leave out."""
    labels, voxel_mm3 = np.zeros(percent.shape, np.int32), 1000 * pair.grid.voxel_ml
    for number, region in enumerate(regions, 1):
        labels[region.box][region.voxels] = number
    found, change = [(region.sign, region.score) for region in regions], change_to_outline(pair)
    for sign, box, core in _strong_places(pair, percent):
        here = labels[box]
        voxels = outlined(core, sign * change[box], voxel_mm3, _RIM_LEVEL) & (here == 0)
        if not voxels.any() or np.mean(here[core] > 0) >= _FOUND:
            continue
        shares = np.bincount(here[core]) / np.count_nonzero(core)
        is_small = np.count_nonzero(core) * voxel_mm3 <= _LARGEST_RIM_MM3
        pieces = [
            number
            for number, (share, (its_sign, score)) in enumerate(zip(shares[1:], found, strict=False), 1)
            if share and its_sign == sign and (share >= _PARTLY_FOUND or (is_small and score < _UNSURE))
        ]
        if pieces:
            labels[np.isin(labels, pieces)] = here[voxels] = pieces[0]
        else:
            score = float(special.expit(logits[0 if sign > 0 else 1][box][voxels].astype(float)).mean())
            found.append((sign, min(score, LEAST_SCORE)))
            here[voxels] = len(found)
    return sorted(labelled_regions(labels, found, change, pair), key=lambda region: -region.score)


def _strong_places(pair: Pair, percent: Array) -> Iterator[tuple[int, Box, Array]]:
    """The sign, box and voxels of each."""
    least = _LEAST_MM3 / (1000 * pair.grid.voxel_ml)
    deep = ndimage.minimum_filter(pair.inside, 2 * _EDGE_VOXELS + 1, mode="constant")
    for sign in (1, -1):
        for tight, held in components((sign * percent >= _STRONG) & deep):
            if np.count_nonzero(held) >= least:
                box, voxels = widened(tight, held, _MARGIN_VOXELS, percent.shape)
                brighter = np.maximum(pair.earlier[box], pair.later[box])
                for part in _rims(voxels, np.where(pair.inside[box], brighter, np.inf), percent[box], least):
                    yield sign, box, part


def _rims(voxels: Array, brighter: Array, percent: Array, least: float) -> list[Array]:
    """A change, divided among the places that it borders and that are dark in both scans.

    That parts a lesion's rim from a widened ventricle's. Each part has at least `least` voxels.
    """
    level = np.median((brighter - 0.75 * np.abs(percent) / 100)[voxels])
    dark, _ = ndimage.label((brighter < level) & ~voxels)
    bordered = np.unique(dark[ndimage.binary_dilation(voxels, iterations=2)])[1:]
    while len(bordered) > 1:
        nearest = ndimage.distance_transform_edt(~np.isin(dark, bordered), return_distances=False, return_indices=True)
        owners = dark[tuple(nearest)] * voxels
        large = bordered[np.bincount(owners[voxels], minlength=bordered.max() + 1)[bordered] >= least]
        if len(large) == len(bordered):
            return [owners == number for number in large]
        bordered = large
    return [voxels]
