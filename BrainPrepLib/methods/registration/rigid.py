"""Aligning two scans of one head, of any contrasts, by their mutual information.

Lengths are in hundredths of the brain's size (the cube root of its volume): about 1.1 mm for a human.
Whole volumes are prepared on the device. The search itself reads a few thousand points at each step, on the CPU.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
import torch
from torch import Tensor

from BrainPrepLib.imaging.geometry import Array, affine, transform_points
from BrainPrepLib.imaging.morphology import moments
from BrainPrepLib.imaging.resample import gaussian_matrix
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.methods.nn.conditioning import shrink
from BrainPrepLib.methods.nn.layers import blur
from BrainPrepLib.methods.nn.resampling import enlarge_on_device, warp
from BrainPrepLib.methods.nn.statistics import count, percentile
from BrainPrepLib.methods.nn.tensors import keep_on_device, on_device, to_fortran_array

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
    """Around its mask: the scan over its local mean."""

    image: Volume
    mask: Volume
    stripped: bool
    """Nothing is known of the image beyond the mask."""

    @classmethod
    def of(cls, scan: Volume, mask: Patch, unit: float, *, stripped: bool) -> "_Brain":
        image, inside = (shrink(part, 0.9 * unit) for part in (scan.cropped(mask.box), mask.part()))
        keep_on_device(inside.data)
        values = on_device(image.data)
        values = values - values.amin().clamp(max=0)
        masked = inside.with_data(to_fortran_array(values * on_device(inside.data)))
        small, share = shrink(masked, 4 * unit), shrink(inside, 4 * unit)
        total, weights = on_device(small.data), on_device(share.data)
        sigmas = (_SHADING * unit / small.grid.spacing).tolist()
        mean = (blur(total, sigmas) + 1e-4 * total.sum() / weights.sum()) / (blur(weights, sigmas) + 1e-4)
        mean = enlarge_on_device(small.with_data(to_fortran_array(mean.clamp_(min=1e-20))), image.grid)
        keep_on_device(even := to_fortran_array(values.div_(mean)))
        return cls(image.with_data(even), inside, stripped)

    @functools.cached_property
    def inside(self) -> Array:
        """The flat indices of the mask's voxels."""
        return np.flatnonzero(self.mask.data > 0.5)

    def binned(self, mm: Array) -> tuple[Array, Tensor]:
        """The blurred image in bins, carried a little beyond what is known; and how much of each voxel is known."""
        steps, mask = mm / self.image.grid.spacing, on_device(self.mask.data)
        sigmas = np.where(steps > 0.3, steps, 1e-3).tolist()
        known = blur(mask if self.stripped else torch.ones_like(mask), sigmas)
        image = blur(on_device(self.image.data), sigmas).div_(known.clamp(min=0.02))
        some = image[::2, ::2, ::2][mask[::2, ::2, ::2] > 0.5]
        low, high = percentile(some, 0.2), percentile(some, 99.8)
        image.sub_(low).mul_((_BINS - 1) / max(high - low, 1e-9)).clamp_(0, _BINS - 1.001)
        return to_fortran_array(image), known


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


class _Level:
    """Both images at one blur, and the points of the moving one at which they are compared."""

    def __init__(self, moving: _Brain, fixed: _Brain, start: Array, mm: float, points: int) -> None:
        # Each image is blurred to the other's slices too. A slice of thickness t is as a Gaussian of t / √12.
        ours, theirs = moving.image.grid.moved(start), fixed.image.grid
        extra = [
            (np.linalg.inv(a.voxel_to_world) @ b.voxel_to_world)[:3, :3] for a, b in ((ours, theirs), (theirs, ours))
        ]
        widths = [
            np.sqrt(mm**2 + grid.spacing**2 * ((steps**2).sum(axis=1) - 1).clip(0) / 12)
            for grid, steps in zip((ours, theirs), extra, strict=True)
        ]
        self.fixed, known = fixed.binned(widths[1])
        self._known, self._grid = to_fortran_array(known), theirs
        rng = np.random.default_rng(0)
        chosen = np.sort(rng.choice(moving.inside, points))
        voxels = np.stack(np.unravel_index(chosen, ours.shape))
        # Between the voxels, or the two lattices would be drawn to each other; but on thick slices, not between them.
        places = voxels + rng.uniform(-0.5, 0.5, voxels.shape) * (ours.spacing < 1.5 * theirs.spacing.max())[:, None]
        self._values = _interpolated(moving.binned(widths[0])[0], places)[0]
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
    ours, mask = (shrink(each.moved(moving_to_fixed), 1.5 * unit) for each in (moving.image, moving.mask))
    theirs, within = (warp(shrink(each, 1.5 * unit), ours.grid) for each in (fixed.image, fixed.mask))
    both, steps = ((on_device(mask.data) > 0.9) & (on_device(within.data) > 0.9)).float(), unit / ours.grid.spacing
    depth = blur(both, (3 * steps).tolist())
    core, axes = depth > 0.9 * depth.amax(), np.argsort(ours.grid.spacing)[:2].tolist()
    if count(core) < _FEWEST_POINTS / 5:
        return 0.0
    sigmas, places = (0.8 * steps).tolist(), core.nonzero().T
    weights = blur(both, sigmas).clamp_(min=1e-3)
    a, b = (torch.gradient(blur(on_device(each.data) * both, sigmas) / weights, dim=axes) for each in (ours, theirs))

    def edges(slopes: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """In the core: their directions, and how far each counts."""
        vectors = torch.stack([each[tuple(places)] for each in slopes])
        strength = vectors.square().sum(dim=0) + 1e-12
        return vectors / strength.sqrt(), strength / (strength + percentile(strength, 50))

    own_directions, own_weights = edges(a)

    def agreement(slopes: Sequence[Tensor]) -> float:
        directions, weights = edges(slopes)
        alike, weights = 2 * (own_directions * directions).sum(dim=0) ** 2 - 1, own_weights * weights
        return float((alike * weights).sum() / weights.sum())

    moves = [(sign * max(round(4 * steps[axis]), 1), axis) for axis in axes for sign in (1, -1)]
    shifted = [agreement([each.roll(*move) for each in b]) for move in moves]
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
    (mm, points), *finer = _LEVELS
    coarse = _Level(moving, still, starts[0], mm * unit, points)

    def fit(candidates: Sequence[Array]) -> RigidFit:
        tried = [coarse.improve(coarse.improve(start, 3 * unit, 15)[0], 3 * unit, 15) for start in candidates]
        best = max(tried, key=lambda pair: pair[1])[0]
        for mm, points in finer:
            best = _Level(moving, still, best, mm * unit, points).improve(best, unit, 20)[0]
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
