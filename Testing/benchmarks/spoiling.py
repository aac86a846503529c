"""Ways of making a scan hard, and ways of spoiling it. None shares code with training's augmentation."""

import numpy as np
from pulling import points_of
from scipy import ndimage

from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.imaging.resample import shrink


def thick(volume):
    return shrink(volume, 6 * np.eye(3)[volume.grid.axis_along(2)])


def on_its_side(volume):
    return volume.moved(affine([[0, -1, 0], [1, 0, 0], [0, 0, 1]]))


def with_lesion(subject, rng, *, resection):
    """A ring-enhancing ball of 25 mm radius in the white matter, or a fluid-filled one of 30 mm in the cortex."""
    scan, points = subject.scan, points_of(subject.scan.grid)
    distance = np.linalg.norm(points - rng.choice(points[subject.cortex if resection else subject.white]), axis=-1)
    region = (distance < (30 if resection else 25)) & (subject.reference.data > 0)
    brightness = 0.15 if resection else np.where(distance > 20, 1.6, 0.45)
    lesion = (brightness + rng.normal(0, 0.04, distance.shape)) * np.median(scan.data[subject.white])
    return scan.with_data(np.where(region, np.abs(lesion), scan.data).astype(np.float32)), region


def with_contrast_agent(subject):
    """A sheet 3 to 4 mm outside the brain as bright as enhancing dura."""
    distance = ndimage.distance_transform_edt(subject.reference.data == 0, sampling=subject.scan.grid.spacing)
    bright = 1.6 * np.median(subject.scan.data[subject.white])
    sheet = ndimage.gaussian_filter(((distance > 2.5) & (distance < 4.5)).astype(np.float32), 0.5)
    return subject.scan.with_data(np.maximum(subject.scan.data, bright * sheet))


def _changed(change):
    return lambda subject, rng: subject.scan.with_data(change(subject, subject.scan.data, rng).astype(np.float32))


def _cut(subject, rng):
    axis = subject.scan.grid.axis_along(rng.integers(3))
    limit = int(np.percentile(np.nonzero(subject.reference.data)[axis], rng.uniform(70, 85)))
    return subject.scan.cropped(tuple(slice(limit if n == axis else None) for n in range(3)))


def _ramp(subject, data, rng):
    height = points_of(subject.scan.grid)[..., rng.integers(3)]
    return data * np.exp((height - height.mean()) / 60)


def _blanked(subject, data, rng):
    height = points_of(subject.scan.grid)[..., 2]
    return data * (np.abs(height - np.percentile(height[subject.white], rng.uniform(25, 75))) > 10)


def _interleaved(subject, data, rng):
    moved = data.copy()
    moved[:, :, np.arange(data.shape[2]) // 3 % 2 == 0] = np.roll(data, 12, 0)[
        :, :, np.arange(data.shape[2]) // 3 % 2 == 0
    ]
    return moved


def _phantom(subject, data, rng):
    ball = np.linalg.norm(points_of(subject.scan.grid) - subject.scan.grid.centre, axis=-1) < rng.uniform(70, 88)
    return np.abs(ball + rng.normal(0, 0.03, data.shape))


# The limits in `quality/flags.py` were set on the validation split with these.
TUNED = {
    "cut by the field of view": _cut,
    "stripped already": _changed(lambda s, data, rng: data * s.reference.data),
    "extreme bias": _changed(_ramp),
    "wrong voxel size": lambda s, rng: s.scan.moved(affine(rng.choice([0.7, 1.35]))),
    "smoothed noise": _changed(lambda s, data, rng: np.abs(ndimage.gaussian_filter(rng.normal(size=data.shape), 2))),
    "a slab blanked": _changed(_blanked),
    "moved between slabs": _changed(_interleaved),
    "a water phantom": _changed(_phantom),
}

# No limit was set with these.
UNSEEN = {
    "wrapped around": _changed(lambda s, data, rng: np.roll(data, data.shape[0] // 2, 0)),
    "slices shuffled": _changed(lambda s, data, rng: rng.permutation(data, axis=2)),
    "a ghost as bright as the head": _changed(lambda s, data, rng: data + np.roll(data, data.shape[0] // 2, 0)),
    "drowned in noise": _changed(
        lambda s, data, rng: np.abs(data + rng.normal(0, 1.5 * data[s.white].mean(), data.shape))
    ),
    "one wrong spacing": lambda s, rng: s.scan.moved(affine(np.roll([rng.choice([0.6, 1.6]), 1, 1], rng.integers(3)))),
    "black and white swapped": _changed(lambda s, data, rng: data.max() - data),
}


def _near_surface(subject, rng, radius):
    """From 1 within `radius` mm of a random point of the cortex's surface, to 0 beyond."""
    points = points_of(subject.scan.grid)
    centre = rng.choice(points[subject.cortex & (subject.surface_mm < 3)])
    return np.clip((radius - np.linalg.norm(points - centre, axis=-1)) / 4 + 0.5, 0, 1)


def _mass_on_brain(subject, data, rng):
    """Something as bright as brain in the place of the skull."""
    share = _near_surface(subject, rng, rng.uniform(30, 50)) * (subject.reference.data == 0)
    return data + share * (np.median(data[subject.cortex]) * rng.normal(1, 0.08, data.shape) - data)


def _ghost(subject, data, rng):
    return data + rng.uniform(0.5, 0.9) * np.roll(data, rng.integers(8, 25), rng.integers(3))


def _folded(subject, data, rng):
    """One side of the head folded over the other, as by too small a field of view."""
    axis = subject.scan.grid.axis_along(rng.integers(2))
    width = np.ptp(np.nonzero(subject.reference.data)[axis])
    shift = [width * rng.uniform(0.7, 0.95) * (n == axis) for n in range(3)]
    return data + ndimage.shift(data, shift, order=1)


def _striped(subject, data, rng):
    wave = np.sin(points_of(subject.scan.grid) @ rng.normal(0, 0.18, 3))
    return np.abs(data + rng.uniform(0.5, 1) * np.median(data[subject.white]) * wave)


# Inputs on which a mask may or may not go wrong. The limits were set with the first group, on the validation split.
HARD_TUNED = {
    "A coil that has failed": _changed(
        lambda s, data, rng: data * (1 - 0.97 * _near_surface(s, rng, rng.uniform(35, 60)))
    ),
    "A mass outside the brain": _changed(_mass_on_brain),
    "A strong ghost": _changed(_ghost),
}
HARD_UNSEEN = {
    "A void, as from metal": _changed(
        lambda s, data, rng: data * np.interp(_near_surface(s, rng, rng.uniform(25, 45)), [0, 0.4, 0.8], [1, 2, 0.02])
    ),
    "Fold-over": _changed(_folded),
    "Stripes, as from a spike": _changed(_striped),
}
