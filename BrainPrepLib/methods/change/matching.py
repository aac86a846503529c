"""Removing what two scans of one head differ in that is not disease.

Every step is estimated from the pair's difference and its mean, and applied half to each scan or to the sharper one.
Swapping the scans therefore swaps the results. Regions that have clearly changed take no part in any estimate.
"""

import numpy as np
from numpy.polynomial import legendre
from scipy import ndimage, special

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.resample import along_axis, blur, shrink, spread
from BrainPrepLib.imaging.volume import Volume
from BrainPrepLib.methods.change.pairs import SPACING, Pair
from BrainPrepLib.methods.nn.resampling import enlarge, sample, sampling_points
from BrainPrepLib.methods.nn.tensors import to_array, to_tensor

_CELL_MM = 2 * SPACING
_DARKEST = 0.05
_SHADING_MM = 14.0
_DEGREE = 5  # a higher one removes more shading, and more of a large lesion with a soft edge
_STEPS = 9000
_STEEPEST_STEP = 0.015  # of the log ratio in 5 mm, beyond what the shading explains
_REGION_MM = 4.0
_CHANGED = 0.06  # a region whose log ratio lies further than this from the shading has changed
_SHIFT_WINDOW_MM = 7.0
_MOST_SHIFT_MM = 2.0
_SHIFT_DAMPING = 1e-3  # a squared slope per cell: where the edges are fainter than this, little is moved
_OUTLIER = 0.25  # of the brain's median
_MOST_BLUR_MM = 2.5
_FORGIVEN_MM = 0.5
_SMOOTHING_MM = 0.8


def matched(pair: Pair) -> Pair:
    """The pair with the same shading, shape, sharpness and grey values."""
    cells = _in_cells(pair)
    shading, unchanged = _shading(cells)
    shifts = _shifts(_mapped(_shaded(cells, shading), unchanged), unchanged)
    pair = _shifted(pair, np.stack([_enlarged(each, cells, pair) for each in shifts]))
    shading, unchanged = _shading(_in_cells(pair))
    weights = _enlarged(unchanged, cells, pair) * pair.inside
    pair = _equally_sharp(_shaded(pair, _enlarged(shading, cells, pair)), weights)
    return _mapped(pair, weights)


def difference(pair: Pair) -> Array:
    """Later less earlier, in percent of the brain's median, without what a slight shift of a shared edge explains."""
    inside, sigma = pair.inside.astype(np.float32), _SMOOTHING_MM / SPACING
    share = np.maximum(blur(inside, sigma), 1e-3)
    earlier, later = (blur(image * inside, sigma) / share for image in (pair.earlier, pair.later))
    # A new lesion has an edge in one scan alone, so the lesser slope forgives none of it.
    first, second = (sum(slope * slope for slope in np.gradient(image)) for image in (earlier, later))
    forgiven = np.sqrt(np.minimum(first, second)) * (_FORGIVEN_MM / SPACING)
    change = later - earlier
    # What far exceeds that is kept nearly whole.
    return np.asarray(100 * change * (1 - forgiven**2 / (change**2 + 1e-12)).clip(0) * inside)


def _in_cells(pair: Pair) -> Pair:
    earlier, later, inside = (
        shrink(Volume(data, pair.grid.voxel_to_world), _CELL_MM).data
        for data in (pair.earlier, pair.later, pair.inside)
    )
    return Pair(earlier, later, inside > 0.99, pair.grid.coarsened(2))


def _enlarged(values: Array, cells: Pair, pair: Pair) -> Array:
    return np.ascontiguousarray(enlarge(Volume(values, cells.grid.voxel_to_world), pair.grid).data)


def _inliers(residuals: Array, limit: float) -> Array:
    """Tukey's biweight."""
    return np.asarray((1 - (residuals / limit) ** 2).clip(0) ** 2)


def _robust_fit(columns: Array, wanted: Array, weights: Array, limit: float) -> Array:
    """The factors of (n, columns) that give `wanted`, by least squares that leave out what misses by `limit`."""
    columns, factors = columns.astype(float), np.zeros(columns.shape[1])
    for _ in range(5):
        residuals = wanted - columns @ factors
        weighted = columns.T * (weights * _inliers(residuals, limit))
        factors = np.linalg.solve(weighted @ columns + 1e-3 * np.eye(len(factors)), weighted @ wanted)
    return factors.astype(np.float32)


def _shading(cells: Pair) -> tuple[Array, Array]:
    """The smooth log ratio of later to earlier, and a weight that is 0 in and around the regions that have changed."""
    ratio = np.log(cells.later.clip(_DARKEST) / cells.earlier.clip(_DARKEST))
    mean = (cells.earlier + cells.later) / 2
    tissue = cells.inside * (_inliers(mean - 1, 0.7) + np.float32(1e-3))
    brightness = np.log(mean.clip(_DARKEST))
    smooth_ratio, smooth_brightness = (spread(image, tissue, 1.0) for image in (ratio, brightness))
    trend, gamma = _trend(smooth_ratio, smooth_brightness, blur(tissue, 1.0) * cells.inside)
    ratio -= gamma * brightness
    regional = spread(ratio, tissue, _REGION_MM / _CELL_MM)
    shading = trend = trend + np.median((regional - trend)[cells.inside])
    for _ in range(2):
        changed = (np.abs(regional - shading) > _CHANGED) & cells.inside
        unchanged = (1 - 4 * blur(changed, _REGION_MM / _CELL_MM)).clip(0) * cells.inside
        weights = unchanged * tissue * _inliers(ratio - shading, 0.2)
        shading = trend + spread(ratio - trend, weights, _SHADING_MM / _CELL_MM)
    return shading, unchanged


def _trend(ratio: Array, brightness: Array, weights: Array) -> tuple[Array, float]:
    """A polynomial that has the ratio's gentle slopes, up to a constant; and how the ratio goes with log brightness.

    It is fitted to the steps between places 5 mm apart. Those across a lesion's edge are outliers, and those inside it
    do not tell its level, so even a very large lesion is not taken for shading.
    """
    bases = [legendre.legvander(np.linspace(-1, 1, n), _DEGREE) for n in ratio.shape]
    degrees = np.array([each for each in np.ndindex((_DEGREE + 1,) * 3) if 0 < sum(each) <= _DEGREE]).T

    def terms(places: Array) -> Array:
        i, j, k = (basis[at][:, degree] for basis, at, degree in zip(bases, places, degrees, strict=True))
        return np.asarray(i * j * k)

    starts = np.argwhere(weights[:-2, :-2, :-2] > 0)
    starts = starts[:: len(starts) // _STEPS + 1].T
    ends = starts + 2 * (np.arange(starts.shape[1]) % 3 == np.arange(3)[:, None])
    steps, brighter = (image[tuple(ends)] - image[tuple(starts)] for image in (ratio, brightness))
    columns = np.column_stack([terms(ends) - terms(starts), brighter])
    sure = weights[tuple(ends)] * weights[tuple(starts)]
    # A quadratic cannot follow a lesion, so it may be steep. The rest is fitted to what it leaves.
    factors, first = np.zeros(columns.shape[1], np.float32), np.append(degrees.sum(axis=0) <= 2, True)
    factors[first] = _robust_fit(columns[:, first], steps, sure, 5 * _STEEPEST_STEP)
    factors += _robust_fit(columns, steps - columns @ factors, sure, _STEEPEST_STEP)
    trend = np.zeros((_DEGREE + 1,) * 3, np.float32)
    trend[tuple(degrees)] = factors[:-1]
    for axis, basis in enumerate(bases):
        trend = along_axis(trend, basis, axis)
    return trend, float(factors[-1])


def _shaded(pair: Pair, log_ratio: Array) -> Pair:
    half = np.exp(log_ratio / 2)
    return pair.with_images(pair.earlier * half, pair.later / half)


def _mapped(pair: Pair, weights: Array) -> Pair:
    """With one scale of grey values. The curve between the two is straight above the median, where lesions lie."""

    def terms(values: Array) -> list[Array]:
        return [np.ones_like(values), values - 1, (1 - values).clip(0) ** 2]

    # Smoothed, or the noisier scan would seem to have more contrast.
    sigma, some = 1.5 / pair.grid.spacing[0], _some(pair, weights)
    earlier, later = (blur(image, sigma).ravel()[some] for image in (pair.earlier, pair.later))
    factors = _robust_fit(
        np.column_stack(terms((earlier + later) / 2)), later - earlier, weights.ravel()[some], _OUTLIER
    )
    first, second = (
        sum(factor / 2 * term for factor, term in zip(factors, terms(image), strict=True))
        for image in (pair.earlier, pair.later)
    )
    return pair.with_images(pair.earlier + first, pair.later - second)


def _some(pair: Pair, weights: Array) -> Array:
    """The flat indices of voxels away from the masks' edge, and few enough for a quick fit."""
    usable = np.flatnonzero((blur(pair.inside, 2.0 / pair.grid.spacing[0]) > 0.95) & (weights > 0))
    if len(usable) == 0:
        usable = np.flatnonzero(pair.inside)
    return usable[:: len(usable) // 30_000 + 1]


def _shifts(cells: Pair, unchanged: Array) -> Array:
    """(3, i, j, k): the smooth displacement from earlier to later in mm, by Lucas and Kanade's method.

    It follows a scanner's distortion. Its window is too wide, and its reach too short, to follow a lesion's growth.
    """
    shifts, sigma = np.zeros((3, *unchanged.shape), np.float32), _SHIFT_WINDOW_MM / _CELL_MM
    usable = (0.1 + 0.9 * unchanged) * ndimage.binary_erosion(cells.inside)
    for step in range(4):
        now = _shifted(cells, shifts) if step else cells
        change = now.later - now.earlier
        weights = usable / (1 + (change / 0.1) ** 2)
        for shift, first, second in zip(shifts, np.gradient(now.earlier), np.gradient(now.later), strict=True):
            # Only an edge that both scans have can have moved.
            slope = (first + second) / 2 * (first * second > 0)
            strength = blur(weights * slope * slope, sigma) + _SHIFT_DAMPING
            shift -= 0.8 * _CELL_MM * blur(weights * slope * change, sigma) / strength
        shifts = shifts.clip(-_MOST_SHIFT_MM, _MOST_SHIFT_MM)
    return shifts


def _shifted(pair: Pair, shifts: Array) -> Pair:
    points = sampling_points(pair.grid, pair.grid)
    half = to_tensor(np.stack([shifts[n] / (pair.grid.shape[n] * pair.grid.spacing[n]) for n in (2, 1, 0)], axis=-1))
    earlier, later = (
        to_array(sample(to_tensor(image)[None], at, padding="border")[0])
        for image, at in ((pair.earlier, points - half), (pair.later, points + half))
    )
    return pair.with_images(earlier, later)


def _equally_sharp(pair: Pair, weights: Array) -> Pair:
    """Along each axis the sharper scan is blurred. A blur of variance v adds v / 2 times the second derivative."""
    some = _some(pair, weights)
    earlier, later = (blur(image, 1.0) for image in (pair.earlier, pair.later))
    mean, change = (earlier + later).ravel() / 2, (later - earlier).ravel()[some]
    steps = (earlier[0].size, earlier.shape[2], 1)
    bends = [mean.take(some - n, mode="clip") + mean.take(some + n, mode="clip") - 2 * mean[some] for n in steps]
    columns = np.column_stack([*bends, mean[some] - 1, np.ones(len(some))])
    variances = 2 * _robust_fit(columns, change, weights.ravel()[some], _OUTLIER)[:3]
    variances = variances.clip(-((_MOST_BLUR_MM / SPACING) ** 2), (_MOST_BLUR_MM / SPACING) ** 2)
    earlier = _diffused(pair.earlier, pair.inside, variances.clip(0))
    return pair.with_images(earlier, _diffused(pair.later, pair.inside, (-variances).clip(0)))


def _diffused(image: Array, inside: Array, variances: Array) -> Array:
    """Blurred within `inside` by the discrete Gaussian, whose variance is right even for a fraction of a voxel."""
    total, share = image * inside, inside.astype(np.float32)
    for axis, variance in enumerate(variances):
        if variance > 0:
            steps = np.arange(image.shape[axis])
            kernel = special.ive(steps, variance)
            matrix = np.where(kernel > 1e-6, kernel, 0)[np.abs(steps[:, None] - steps)]
            total, share = along_axis(total, matrix, axis), along_axis(share, matrix, axis)
    return np.asarray(total / np.maximum(share, 1e-3))
