"""Ways of making a scan hard, and ways of spoiling it. None shares code with training's augmentation."""

import numpy as np
from scipy import ndimage

from BrainPrepLib.imaging.geometry import affine, transform_points
from BrainPrepLib.imaging.resample import shrink


def positions(volume):
    return transform_points(volume.voxel_to_world, np.moveaxis(np.indices(volume.data.shape), 0, -1))


def thick(volume):
    return shrink(volume, 6 * np.eye(3)[volume.grid.axis_along(2)])


def on_its_side(volume):
    return volume.moved(affine([[0, -1, 0], [1, 0, 0], [0, 0, 1]]))


def with_lesion(subject, rng, *, resection):
    """A ring-enhancing ball of 25 mm radius in the white matter, or a fluid-filled one of 30 mm in the cortex."""
    scan, points = subject.scan, positions(subject.scan)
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
    height = positions(subject.scan)[..., rng.integers(3)]
    return data * np.exp((height - height.mean()) / 60)


def _blanked(subject, data, rng):
    height = positions(subject.scan)[..., 2]
    return data * (np.abs(height - np.percentile(height[subject.white], rng.uniform(25, 75))) > 10)


def _interleaved(subject, data, rng):
    moved = data.copy()
    moved[:, :, np.arange(data.shape[2]) // 3 % 2 == 0] = np.roll(data, 12, 0)[
        :, :, np.arange(data.shape[2]) // 3 % 2 == 0
    ]
    return moved


def _phantom(subject, data, rng):
    ball = np.linalg.norm(positions(subject.scan) - subject.scan.grid.centre, axis=-1) < rng.uniform(70, 88)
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
