"""Telling a label map from an image, and resampling one without losing a region unnoticed."""

from dataclasses import dataclass

import numpy as np

from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.imaging.resampler import Resampler
from BrainPrepLib.imaging.sampling import nearest
from BrainPrepLib.imaging.volume import Patch, Volume

_FEW_LABELS, _FEW_VOXELS = 16, 2000
_MOST_FRACTIONAL_LABELS = 2000
_LEAST_KEPT = 0.25  # of a region's expected volume
_SAMPLE = 100_000


def filled(data: Array) -> Array:
    """Where there is something other than 0 and NaN."""
    return np.asarray((data != 0) & ~np.isnan(data) if data.dtype.kind == "f" else data != 0)


def is_whole(data: Array) -> bool:
    return data.dtype.kind != "f" or np.array_equal(data, np.rint(data), equal_nan=True)


def holds_labels(data: Array) -> bool:
    """Whole numbers do, unless they vary from voxel to voxel as a scan's do.

    Fractions do only if they form plateaus and reach beyond 1, as labels that were scaled do and probabilities do not.
    A doubt is settled for labels, since the nearest voxel makes up no value.
    """
    inside = filled(data) & np.isfinite(data)
    values = data[inside]
    kinds, counts = np.unique(values, return_counts=True)
    if is_whole(values):
        return (
            len(kinds) <= _FEW_LABELS or len(values) <= _FEW_VOXELS or _share_alone(data, inside, kinds, counts) < 0.5
        )
    if len(kinds) > _MOST_FRACTIONAL_LABELS or np.abs(kinds).max() <= 1:
        return False
    return _share_alone(data, inside, kinds, counts) < 0.1


def _share_alone(data: Array, inside: Array, kinds: Array, counts: Array) -> float:
    """The share of voxels that have several neighbours, and none of their own value.

    Each value counts once, however many voxels it has, so that a scan's flat background does not decide.
    """
    neighbours, has_equal = np.zeros_like(data, np.uint8), np.zeros_like(data, bool)
    for axis in range(3):
        first, second = ((slice(None),) * axis + (part,) for part in (slice(-1), slice(1, None)))
        equal = data[first] == data[second]
        for here, there in ((first, second), (second, first)):
            neighbours[here] += inside[there]
            has_equal[here] |= equal
    lone_kinds, lone_counts = np.unique(data[inside & ~has_equal & (neighbours > 2)], return_counts=True)
    return float(np.sum(lone_counts / counts[np.searchsorted(kinds, lone_kinds)]) / len(kinds))


def some_points(image: Volume) -> Array:
    """World points (n, 3) of an even sample of the voxels that hold something."""
    places = np.flatnonzero(filled(image.data))
    voxels = np.unravel_index(places[:: len(places) // _SAMPLE + 1], image.data.shape)
    return transform_points(image.voxel_to_world, np.stack(voxels, axis=1))


@dataclass(frozen=True, eq=False)
class ResampledLabels:
    """A region is a connected set of voxels with one label."""

    labels: Patch
    regions: int
    enlarged: int
    """The regions that fell between the new grid's centres, and were given the voxels in which they lie."""
    lost: int
    """Those that lie within the new grid, and have no voxel on it."""
    outside: int
    """Those that lie wholly beyond it."""
    share_outside: float
    """Of all labelled voxels."""
    missing: Array
    """The labels that have no voxel left."""


def _regions(data: Array) -> Array:
    """Each region's number from 1, and 0 for the background."""
    import SimpleITK as sitk  # SciPy would need a pass for each label

    inside = filled(data)
    ranks = np.zeros(data.shape, np.uint32)
    ranks[inside] = np.searchsorted(np.unique(data[inside]), data[inside]) + 1
    images = sitk.GetImageFromArray(ranks), sitk.GetImageFromArray(np.ascontiguousarray(inside).view(np.uint8))
    return np.asarray(sitk.GetArrayFromImage(sitk.ScalarConnectedComponent(*images, 0.0, True)) * inside, np.int32)


def resample_labels(image: Volume, resampler: Resampler, *, keep_thin: bool) -> ResampledLabels:
    """By the nearest voxel. With `keep_thin`, a region that this misses takes the free voxels that it lies in."""
    grid, regions = resampler.grid, _regions(image.data)
    moved = nearest(image, resampler).whole()
    sizes = np.bincount(regions.ravel())
    kept = np.bincount(nearest(image.with_data(regions), resampler).data.ravel("K"), minlength=len(sizes))
    least = _LEAST_KEPT * image.grid.moved(resampler.world_to_target).voxel_ml / grid.voxel_ml
    shrunk = kept < least * sizes
    shrunk[0] = False

    def landing(points: Array) -> tuple[Array, Array]:
        return grid.voxels_at(resampler.moved_points(points))

    sources = np.argwhere(shrunk[regions])
    targets, lands = landing(transform_points(image.voxel_to_world, sources))
    numbers, values = regions[tuple(sources.T)], image.data[tuple(sources.T)]
    landed = np.bincount(numbers[lands], minlength=len(sizes))
    thin = lands & (kept < least * landed)[numbers]
    numbers, values, targets = numbers[thin], values[thin], targets[thin]
    free = ~filled(moved.data[tuple(targets.T)]) & keep_thin
    moved.data[tuple(targets[free].T)] = values[free]
    present = moved.data[tuple(targets.T)] == values
    sample_lands = landing(some_points(image))[1]
    return ResampledLabels(
        Patch.of(moved),
        regions=int(np.count_nonzero(sizes[1:])),
        enlarged=len(np.unique(numbers[free & present])),
        lost=len(np.setdiff1d(numbers[kept[numbers] == 0], numbers[present])),
        outside=int(np.count_nonzero(shrunk & (landed == 0) & (kept == 0))),
        share_outside=1 - float(sample_lands.mean()) if len(sample_lands) else 0.0,
        missing=missing_labels(image.data, moved.data),
    )


def missing_labels(before: Array, after: Array) -> Array:
    return np.setdiff1d(before[filled(before)], after[filled(after)])


def listed(labels: Array, most: int = 8) -> str:
    names = [
        str(int(label)) if is_whole(np.asarray(label)) and np.isfinite(label) else f"{label:g}"
        for label in labels[:most]
    ]
    return ", ".join(names) + (f" and {len(labels) - most} more" if len(labels) > most else "")
