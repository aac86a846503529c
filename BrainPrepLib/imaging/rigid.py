"""Aligning two scans of one head, of any contrasts, by their mutual information.

Lengths are in hundredths of the brain's size (the cube root of its volume): about 1.1 mm for a human.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from BrainPrepLib.imaging.geometry import Array, affine, transform_points
from BrainPrepLib.imaging.refine import moments
from BrainPrepLib.imaging.resample import along_axis, blur, gaussian_matrix, resample, shrink
from BrainPrepLib.imaging.volume import Patch, Volume

_LEVELS = ((3.0, 6_000), (1.4, 20_000), (0.6, 80_000))  # the Gaussian of both images, and the number of points
_BINS = 32
_SHADING = 15.0  # the Gaussian of the local mean that each image is divided by
SAME_HEAD = 0.2
"""The least similarity. In training and validation, two people reach 0.17, and one person 0.32 to 0.73."""
_SURE = 0.35
_FEWEST_POINTS = 500
_KNOWN = 0.9


@dataclass(frozen=True)
class RigidFit:
    moving_to_fixed: Array
    similarity: float
    """How much of one brain's fine pattern is found in the other, from 0 to 1. It is near 0 for two people."""


@dataclass(frozen=True, eq=False)
class _Brain:
    """Around its mask: the scan over its local mean, and 1 where that is known."""

    image: Volume
    known: Array
    mask: Array

    @classmethod
    def of(cls, scan: Volume, mask: Patch, unit: float, *, stripped: bool) -> "_Brain":
        image, inside = (shrink(part, 0.9 * unit) for part in (scan.cropped(mask.box), mask.part()))
        data = image.data - min(float(image.data.min()), 0)
        small, weights = (shrink(inside.with_data(each), 4 * unit) for each in (data * inside.data, inside.data))
        sigmas = _SHADING * unit / small.grid.spacing
        mean = (blur(small.data, sigmas) + 1e-4 * small.data.sum() / weights.data.sum()) / (
            blur(weights.data, sigmas) + 1e-4
        )
        for axis, size in enumerate(data.shape):
            count = mean.shape[axis]
            places = ((np.arange(size) + 0.5) * count / size - 0.5).clip(0, count - 1)
            mean = along_axis(mean, (1 - np.abs(places[:, None] - np.arange(count))).clip(0), axis)
        known = inside.data if stripped else np.ones_like(inside.data)
        return cls(image.with_data(data / np.maximum(mean, 1e-20)), known, inside.data)

    def blurred(self, mm: Array) -> tuple[Array, Array]:
        """The image, carried a little beyond what is known; and how much of each voxel is known."""
        sigmas = np.where(mm > 0.3 * self.image.grid.spacing, mm / self.image.grid.spacing, 0)
        known = blur(self.known, sigmas)
        return blur(self.image.data, sigmas) / np.maximum(known, 0.02), known


def _interpolated(data: Array, places: Array) -> tuple[Array, Array]:
    """Trilinear values at (3, n) voxel places, and their slopes along the three axes."""
    last = np.array(data.shape)[:, None] - 1
    low = places.clip(0, np.maximum(last - 1, 0)).astype(np.int32)
    (x, y, z), flat = (places.clip(0, last) - low).astype(np.float32), data.ravel("K")
    i, j, k = (
        stride // data.itemsize if size > 1 else 0 for stride, size in zip(data.strides, data.shape, strict=True)
    )
    first = low[0] * i + low[1] * j + low[2] * k
    start = [flat.take(first + step) for step in (0, j, k, j + k)]
    rise = [flat.take(first + step + i) - each for step, each in zip((0, j, k, j + k), start, strict=True)]
    a, b, c, d = (each + x * slope for each, slope in zip(start, rise, strict=True))
    near, far, rise_near = a + y * (b - a), c + y * (d - c), rise[0] + y * (rise[1] - rise[0])
    slopes = rise_near + z * (rise[2] + y * (rise[3] - rise[2]) - rise_near), b - a + z * (d - c - b + a), far - near
    return near + z * (far - near), np.stack(slopes)


def _binned(data: Array, mask: Array) -> Array:
    low, high = np.percentile(data[::2, ::2, ::2][mask[::2, ::2, ::2] > 0.5], [0.2, 99.8])
    return np.asarray(
        ((data - low) * ((_BINS - 1) / max(high - low, 1e-9))).clip(0, _BINS - 1.001), np.float32, order="F"
    )


class _Level:
    """Both images at one blur, and the points of the moving one at which they are compared."""

    def __init__(self, moving: _Brain, fixed: _Brain, start: Array, mm: float, count: int) -> None:
        # Each image is blurred to the other's slices too. A slice of thickness t is as a Gaussian of t / √12.
        ours, theirs = moving.image.grid.moved(start), fixed.image.grid
        extra = [
            (np.linalg.inv(a.voxel_to_world) @ b.voxel_to_world)[:3, :3] for a, b in ((ours, theirs), (theirs, ours))
        ]
        widths = [
            np.sqrt(mm**2 + grid.spacing**2 * ((steps**2).sum(axis=1) - 1).clip(0) / 12)
            for grid, steps in zip((ours, theirs), extra, strict=True)
        ]
        self.moving, (image, self._known) = moving.blurred(widths[0])[0], fixed.blurred(widths[1])
        self.fixed, self._grid = _binned(image, fixed.mask), theirs
        self._known = np.asfortranarray(self._known)
        rng, inside = np.random.default_rng(0), np.flatnonzero(moving.mask > 0.5)
        voxels = np.stack(np.unravel_index(np.sort(rng.choice(inside, count)), moving.mask.shape))
        # Between the voxels, or the two lattices would be drawn to each other; but on thick slices, not between them.
        places = voxels + rng.uniform(-0.5, 0.5, voxels.shape) * (ours.spacing < 1.5 * theirs.spacing.max())[:, None]
        self._values = _interpolated(_binned(self.moving, moving.mask), places)[0]
        self._points = transform_points(moving.image.voxel_to_world, places.T)

    def improve(self, start: Array, unit: float, steps: int) -> tuple[Array, float]:
        """Gives the information too; 0 if the two hardly overlap."""
        points = transform_points(start, self._points)
        places = transform_points(self._grid.world_to_voxel, points).T
        within = ((places > 0) & (places < np.array(self._grid.shape)[:, None] - 1)).all(axis=0)
        chosen = within & (_interpolated(self._known, places)[0] > _KNOWN)
        if np.count_nonzero(chosen) < _FEWEST_POINTS:
            return start, 0.0
        centre, radius = points[chosen].mean(axis=0), 45 * unit
        offsets, rows = (points[chosen] - centre).T, np.rint(self._values[chosen]).astype(np.int32) * _BINS
        to_voxel = self._grid.world_to_voxel

        def move(change: Array) -> Array:
            return affine(
                scipy.spatial.transform.Rotation.from_rotvec(change[:3] * unit / radius).as_matrix(),
                centre + change[3:] * unit,
            )

        def cost(change: Array) -> tuple[float, Array]:
            moved = move(change)
            turned = moved[:3, :3] @ offsets
            values, slopes = _interpolated(
                self.fixed, to_voxel[:3, :3] @ turned + transform_points(to_voxel, moved[:3, 3])[:, None]
            )
            information, pulls = _information(rows, values)
            forces = to_voxel[:3, :3].T @ (slopes * pulls)
            twist = turned @ forces.T
            torque = (twist - twist.T)[[1, 2, 0], [2, 0, 1]]
            return -100 * information, -100 * unit * np.concatenate([torque / radius, forces.sum(axis=1)])

        found = scipy.optimize.minimize(
            cost, np.zeros(6), jac=True, method="L-BFGS-B", options={"maxfun": steps, "ftol": 1e-6}
        )
        return move(found.x) @ affine(offset=-centre) @ start, -float(found.fun) / 100


def _information(rows: Array, values: Array) -> tuple[float, Array]:
    """The mutual information, and its slope with each of `values`, which count towards their two nearest bins."""
    low = values.astype(np.int32)
    cells, share = rows + low, values - low
    counts = np.bincount(cells, 1 - share, _BINS**2) + np.bincount(cells + 1, share, _BINS**2)
    smooth = gaussian_matrix(_BINS, 0.7)
    smooth = smooth / smooth.sum(axis=0)
    joint = smooth @ counts.reshape(_BINS, _BINS) @ smooth.T / len(values) + 1e-9
    logs = np.log(joint / np.outer(joint.sum(axis=1), joint.sum(axis=0)))
    worth = (smooth.T @ logs @ smooth).ravel() / len(values)
    return float((joint * logs).sum()), np.diff(worth, append=0).astype(np.float32).take(cells)


def _similarity(moving: _Brain, fixed: _Brain, moving_to_fixed: Array, unit: float) -> float:
    """How well the edges inside the brain run the same way, less half of how well they do after a small shift.

    Any two brains have the ventricles and the midline in common, but only one has the same folds.
    """
    ours, mask = (
        shrink(moving.image.with_data(data).moved(moving_to_fixed), 1.5 * unit)
        for data in (moving.image.data, moving.mask)
    )
    theirs, within = (
        resample(shrink(fixed.image.with_data(data), 1.5 * unit), ours.grid) for data in (fixed.image.data, fixed.mask)
    )
    both, steps = ((mask.data > 0.9) & (within.data > 0.9)).astype(np.float32), unit / ours.grid.spacing
    depth = blur(both, 3 * steps)
    core, axes = depth > 0.9 * depth.max(), np.argsort(ours.grid.spacing)[:2].tolist()
    if np.count_nonzero(core) < _FEWEST_POINTS / 5:
        return 0.0
    weights = np.maximum(blur(both, 0.8 * steps), 1e-3)
    a, b = (np.array(np.gradient(blur(each.data * both, 0.8 * steps) / weights, axis=axes)) for each in (ours, theirs))

    def agreement(other: Array) -> float:
        first, second = a[:, core], other[:, core]
        strengths = [(each**2).sum(axis=0) + 1e-12 for each in (first, second)]
        weight = np.prod([each / (each + np.median(each)) for each in strengths], axis=0)
        return float(np.average(2 * (first * second).sum(axis=0) ** 2 / np.prod(strengths, axis=0) - 1, weights=weight))

    shifted = [
        agreement(np.roll(b, sign * max(round(4 * steps[axis]), 1), axis + 1)) for axis in axes for sign in (1, -1)
    ]
    return agreement(b) - float(np.mean(shifted)) / 2


def align_rigidly(
    scan: Volume, mask: Patch, fixed: Volume, fixed_mask: Patch, starts: Sequence[Array], *, thorough: bool = True
) -> RigidFit:
    """From the best of `starts`, or from where the headers put them. `fixed` is stripped, and neither mask is empty.

    If the fit is not sure and `thorough` is set, further poses are tried.
    """
    centre, size = moments(fixed_mask.part())
    unit = size / 100
    moving, still = _Brain.of(scan, mask, unit, stripped=False), _Brain.of(fixed, fixed_mask, unit, stripped=True)
    starts = [*starts, np.eye(4), affine(offset=centre - moments(mask.part())[0])]
    (mm, count), *finer = _LEVELS
    coarse = _Level(moving, still, starts[0], mm * unit, count)

    def fit(candidates: Sequence[Array]) -> RigidFit:
        tried = [coarse.improve(coarse.improve(start, 3 * unit, 15)[0], 3 * unit, 15) for start in candidates]
        best = max(tried, key=lambda pair: pair[1])[0]
        for mm, count in finer:
            best = _Level(moving, still, best, mm * unit, count).improve(best, unit, 20)[0]
        return RigidFit(best, _similarity(moving, still, best, unit))

    if (first := fit(starts)).similarity >= _SURE or not thorough:
        return first
    # A slab's pose is hard to tell, so look further before taking it for someone else's.
    turns = scipy.spatial.transform.Rotation.from_rotvec(
        np.radians(25) * np.concatenate([np.eye(3), -np.eye(3)])
    ).as_matrix()
    moves = [
        *(affine(turn, centre - turn @ centre) for turn in turns),
        *(affine(offset=20 * unit * step) for step in (*np.eye(3), *-np.eye(3))),
    ]
    return max(
        first,
        fit([move @ start for start in (starts[0], starts[-1]) for move in moves]),
        key=lambda each: each.similarity,
    )
