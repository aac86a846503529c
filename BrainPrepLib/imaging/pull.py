"""Pulling a mask's surface through a point.

Around the point the surface is a height along rays from a place deep in the brain. A smooth sheet is laid through the
point and over the surface around it, giving no weight to the bulge or the dent that the point was set against. The
sheet then settles where the image looks as it does across the surface nearby. Lengths are in mm of a human head.

NPP's edge network does not settle it any better, and at a void it puts its own error back.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, ndimage
from scipy.spatial.distance import cdist

from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.imaging.volume import Grid, Patch, Volume

REACH = 29.5
"""Nothing changes further from the point."""
# These were chosen on validation scans.
_DEPTH, _HALF_WIDTH, _STEP, _SPAN = 60.0, 48.0, 2.0, 42.0
_SCALES = ((45.0, 14.0), (11.0, 0.6))  # of the sheet's bends: their width, and their usual height
_OUTLIER = 1.3
_SETTLE = 3  # at most
_HELD = 3.0  # around an earlier point


def unit_of(mask: Patch) -> float:
    """1 for a human, and less for a smaller brain, by the width of its mask."""
    width = float(np.sort(mask.grid.spacing * mask.data.shape)[1:].mean())
    return 1.0 if width > 90 else width / 160


def _sampled(volume: Volume, points: Array, outside: str = "constant") -> Array:
    voxels = np.moveaxis(transform_points(volume.grid.world_to_voxel, points), -1, 0)
    return np.asarray(ndimage.map_coordinates(volume.data, voxels, np.float32, order=1, mode=outside))


class _Rays:
    """A fan of rays through a square that touches the surface at `point`. Places are (across, across, along)."""

    def __init__(self, mask: Volume, point: Array, unit: float) -> None:
        offsets = np.moveaxis(np.mgrid[-36:37:4, -36:37:4, -36:37:4], 0, -1).reshape(-1, 3).astype(float)
        inside = _sampled(mask, point + unit * offsets, "nearest")
        inward = (inside * np.exp(-0.5 * (offsets**2).sum(axis=1) / 18**2)) @ offsets
        inward = inward if np.linalg.norm(inward) > 1 else mask.grid.centre - point + 1e-6
        self._axes = np.linalg.svd(inward[None])[2][[1, 2, 0]]
        self._axes[2] = -inward / np.linalg.norm(inward)
        self._origin, self._unit = point - _DEPTH * unit * self._axes[2], unit
        steps = np.arange(-_HALF_WIDTH, _HALF_WIDTH + 1, _STEP)
        self.across = np.stack(np.meshgrid(steps, steps, indexing="ij"), axis=-1)
        ways = np.dstack([self.across, np.full(self.across.shape[:2], _DEPTH)])
        self._ways = ways / np.linalg.norm(ways, axis=-1, keepdims=True) @ self._axes

    def points(self, heights: Array) -> Array:
        """For (n, n, k) heights above the point's own."""
        return np.asarray(self._origin + self._unit * (_DEPTH + heights)[..., None] * self._ways[:, :, None])

    def places(self, points: Array) -> tuple[Array, Array]:
        """Each point's place across the fan, and its height."""
        local = (points - self._origin) @ self._axes.T / self._unit
        return _DEPTH * local[..., :2] / local[..., 2:].clip(1e-3), np.linalg.norm(local, axis=-1) - _DEPTH

    def at(self, values: Array, across: Array) -> Array:
        return np.asarray(ndimage.map_coordinates(values, (across.T + _HALF_WIDTH) / _STEP, order=1, mode="nearest"))


def _heights(rays: _Rays, mask: Volume, scanned: Grid) -> tuple[Array, Array]:
    """Where each ray first leaves the mask, and whether it does so within the scan."""
    steps = np.arange(-_SPAN, _SPAN + 1, 1.5)
    shares = _sampled(mask, rays.points(np.broadcast_to(steps, (*rays.across.shape[:2], len(steps)))))
    leaves = (shares[..., :-1] >= 0.5) & (shares[..., 1:] < 0.5)
    first = leaves.argmax(axis=-1)[..., None]
    before, after = (np.take_along_axis(shares, first + n, -1)[..., 0] for n in (0, 1))
    heights = steps[first[..., 0]] + 1.5 * (before - 0.5) / np.maximum(before - after, 1e-6)
    found = leaves.any(axis=-1)
    heights = np.where(found, heights, np.where(shares[..., -1] >= 0.5, _SPAN, -_SPAN))
    return heights, found & scanned.within(rays.points(heights[..., None])[:, :, 0], -0.25)


def _bells(at: Array, places: Array) -> list[Array]:
    """How alike the sheet is between these positions along one axis, at each of its scales.

    Its covariance between two places is the product of that along the two axes, summed over the scales.
    """
    return [height * np.exp(-0.5 * ((at[:, None] - places) / width) ** 2) for width, height in _SCALES]


def _sheet(rays: _Rays, heights: Array, known: Array, pins: tuple[Array, Array], side: float) -> Array:
    """A Gaussian process through the pins. `side` is 1 if the surface lies too high, and -1 if too low."""
    used = known[::2, ::2] & (np.linalg.norm(rays.across[::2, ::2], axis=-1) <= _HALF_WIDTH)
    across, values = (
        np.concatenate([pins[0], rays.across[::2, ::2][used]]),
        np.concatenate([pins[1], heights[::2, ::2][used]]),
    )
    middle, count = len(heights) // 2, len(pins[1])
    doubted = min(6 + 1.5 * abs(heights[middle, middle]), 34)
    weights = (np.linalg.norm(across, axis=1) / doubted).clip(0.05, 1) ** 8
    prior = sum(map(np.multiply, *(_bells(each, each) for each in across.T)))
    for outlier in _OUTLIER * np.array([3, 2, 1.4, 1, 1, 1]):
        weights[:count] = 300
        factors = linalg.cho_solve(linalg.cho_factor(prior + np.diag(2 / weights), check_finite=False), values)
        misses = side * (values - prior @ factors) / outlier
        weights = 1 / (1 + np.where(misses > 0, misses**4, (misses / 2) ** 2))
    rows, columns = (_bells(rays.across[0, :, 1], each) for each in across.T)
    return np.asarray(sum((a * factors) @ b.T for a, b in zip(rows, columns, strict=True)))


def _settled(rays: _Rays, image: Volume, sheet: Array, heights: Array, trusted: Array) -> Array:
    """How far to move the sheet for the image across it to look as it does across the trusted surface."""
    if np.count_nonzero(trusted) < 30:
        return np.zeros_like(sheet)
    across, shifts = np.arange(-5, 8), np.arange(-_SETTLE, _SETTLE + 1)

    def standard(profiles: Array) -> Array:
        profiles = profiles - profiles.mean(axis=-1, keepdims=True)
        return np.asarray(profiles / (np.linalg.norm(profiles, axis=-1, keepdims=True) + 1e-20))

    usual = standard(standard(_sampled(image, rays.points(heights[..., None] + across))[trusted]).mean(axis=0))
    profiles = _sampled(image, rays.points(sheet[..., None] + np.arange(across[0] - _SETTLE, across[-1] + _SETTLE + 1)))
    fits = standard(np.lib.stride_tricks.sliding_window_view(profiles, len(across), axis=-1)) @ usual
    fits = ndimage.gaussian_filter(fits, (1.2, 1.2, 0)) - 0.01 * shifts**2
    votes = np.exp(25 * (fits - fits.max(axis=-1, keepdims=True)))
    sure = ((fits.max(axis=-1) - 0.45) / 0.25).clip(0, 1)  # in a void there is nothing to settle on
    return np.asarray(ndimage.gaussian_filter(sure * (votes @ shifts) / votes.sum(axis=-1), 1.0))


def pull(mask: Patch, image: Volume, point: Array, held: Sequence[Array] = ()) -> Patch:
    """The mask with its surface through `point`, and still through the earlier points `held`. All are in RAS mm."""
    whole, unit = mask.whole(), unit_of(mask)
    rays = _Rays(whole, point, unit)
    heights, known = _heights(rays, whole, mask.grid)
    near = np.array(
        [point, *(each for each in held if _HELD * unit < np.linalg.norm(each - point) < _HALF_WIDTH * unit)]
    )
    side, pins = (1.0 if _sampled(whole, point[None])[0] >= 0.5 else -1.0), rays.places(near)
    sheet = _sheet(rays, heights, known, pins, side)
    free = np.min([1 - np.exp(-0.5 * ((rays.across - pin) ** 2).sum(axis=-1) / 4**2) for pin in pins[0]], axis=0)
    sheet += free * _settled(rays, image, sheet, heights, known & (np.abs(heights - sheet) < _OUTLIER))
    # Only the one bulge or dent moves: where the surface is clearly off, and from there until it meets the sheet.
    off, middle = side * (heights - sheet), len(sheet) // 2
    seeds = np.zeros_like(known)
    seeds[middle, middle] = True
    zone = ndimage.binary_dilation(
        ndimage.binary_propagation(seeds, mask=seeds | (off > min(1.0, off[middle, middle] / 3))), iterations=2
    )

    box = mask.grid.box_around(Grid.centred((1, 1, 1), 2 * REACH * unit, point))
    voxels = np.argwhere(whole.data[box] == (side > 0)) + [span.start for span in box]
    points = transform_points(mask.grid.voxel_to_world, voxels)
    distances = cdist(points, near) / unit
    within = (distances[:, 0] < REACH) & (distances[:, 1:] > _HELD).all(axis=1)
    across, height = rays.places(points[within])
    moved = rays.at(zone.astype(float), across) > 0.5
    across, height = across[moved], height[moved]
    # A cut takes all that lies beyond the sheet, as a fold-over's second lobe does. A dent is filled only to its floor.
    floor = -np.inf if side > 0 else rays.at(ndimage.minimum_filter(heights, 3), across) - 2
    moved[moved] = (side * (height - rays.at(sheet, across)) > 0) & (height > floor)
    whole.data[tuple(voxels[within][moved].T)] = side < 0
    if side > 0:
        _drop_crumbs(whole.cropped(box), point, REACH * unit)
    return Patch.of(whole)


def _drop_crumbs(part: Volume, point: Array, reach: float) -> None:
    """Clear the pieces that a cut has left loose within its reach, unless they are all that there is."""
    pieces, count = ndimage.label(part.data)
    attached = np.arange(count + 1) == 0
    for axis in range(3):
        attached[pieces.take([0, -1], axis)] = True
    if not attached.all():
        loose = ~attached[pieces]
        points = transform_points(part.voxel_to_world, np.argwhere(loose))
        attached[pieces[loose][np.linalg.norm(points - point, axis=1) > reach]] = True
        part.data[~attached[pieces] & attached[1:].any()] = 0


def stroke(grid: Grid, path: Array, radius: float) -> Patch:
    """The voxels within `radius` of a path of (n, 3) points; on thick slices, at least those of the nearest slice."""
    steps = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1))])
    along = np.linspace(0, steps[-1], int(4 * steps[-1] / radius) + 1)
    centres = np.column_stack([np.interp(along, steps, each) for each in path.T])
    data, reach = np.zeros(grid.shape, np.uint8, order="F"), np.maximum(radius / grid.spacing, 0.5)
    for centre in transform_points(grid.world_to_voxel, centres):
        centre = np.where(reach < 1, np.rint(centre), centre)
        low, high = np.clip([np.ceil(centre - reach), np.floor(centre + reach) + 1], 0, grid.shape).astype(int)
        box = tuple(map(slice, low, high))
        data[box] |= (
            sum(((axis - at) / far) ** 2 for axis, at, far in zip(np.ogrid[box], centre, reach, strict=True)) <= 1
        )
    return Patch.of(Volume(data, grid.voxel_to_world))
