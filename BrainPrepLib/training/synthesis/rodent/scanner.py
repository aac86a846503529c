"""What a small-animal scanner and its protocols do to a stack of slices, which lie along the last axis."""

import numpy as np
from numpy.random import Generator

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.resample import blur
from BrainPrepLib.imaging.volume import Grid, bounding_box
from BrainPrepLib.training.synthesis.augment import curve, noise_at_scale

_EAR = (3.7, -3.0, -3.2)


def recontrast(image: Array, mask: Array, rng: Generator) -> Array:
    """Another contrast for a real head: its tissues are given new brightnesses, apart from the brain's."""
    if not (mask > 0.5).any():
        return image
    brain = max(float(np.median(image[mask > 0.5])), 0.05)
    image = image / brain
    inner = 1 + rng.uniform(-0.7, 1.5) * (image - 1)
    muscle = rng.uniform(0.15, 1.2)
    outer = curve(image, [0, 0.1, 0.4, 1, 3], [0, rng.uniform(0.02, 0.2), muscle, muscle + rng.uniform(0, 0.8), 2.5])
    return np.asarray(brain * (outer + mask * (inner.clip(0.1) - outer)))


def echo_planar_distortion(places: Array, frame: Grid, rng: Generator) -> tuple[Array, Array]:
    """`places` moved along the phase-encoding axis, and the signal's gain: bright where squeezed, dim where stretched.

    The field is off with a poor shim, and near the air of the ears, of the nose and above the skull.
    """
    axis = rng.choice([0, 2], p=[0.2, 0.8])
    shift = rng.normal(0, 0.13) * places[axis] + rng.uniform(0.2, 0.8) * noise_at_scale(frame, rng.uniform(4, 7), rng)
    for centre in (_EAR, (0.0, 8.0, -1.0), (0.0, rng.uniform(-6, 6), 3.5)):
        shift += rng.uniform(-1.8, 1.8) * np.exp(-_squared_distance(places, centre) / rng.uniform(4, 12))
    per_voxel = np.linalg.inv(frame.voxel_to_world)[:3, axis]
    gain = 1 + sum(float(step) * slope for step, slope in zip(per_voxel, np.gradient(shift), strict=True))
    moved = places.copy()
    moved[axis] += shift
    return moved, np.clip(gain, 0.15, None)


def acquire(
    image: Array, mask: Array, places: Array, frame: Grid, rng: Generator, *, painted: bool, echo_planar: bool
) -> Array:
    """A surface coil's fall-off, EPI's blur and lost signal, and noise; scaled to about 0..1.

    `places` (3, ...) are in RAS millimetres from the brain's centroid.
    """
    x, y, z = places
    echo_planar &= painted  # real scans have their own fall-off and lost signal
    if rng.random() < (0.9 if echo_planar else 0.6):
        fall = rng.uniform(0, 0.3 if echo_planar else 0.22) if painted else rng.uniform(-0.2, 0.05)
        off_centre = (x**2 + (y - rng.normal(0, 2)) ** 2).clip(max=120)
        image = image * np.exp(fall * z.clip(-9, 4) - rng.uniform(0, 0.012) * off_centre)
    image = image * np.exp(rng.uniform(0, 0.25) * noise_at_scale(frame, rng.uniform(6, 16), rng))
    if echo_planar:
        image = image * _echo_planar_signal(mask, places, frame, rng)
    image = blur(image, (*rng.uniform(0.6 * echo_planar, 1.15, 2) ** 2 + 0.01, rng.uniform(0.2, 0.5) if painted else 0))
    grain = rng.uniform(0.3, 1.0)  # coarse voxels spread their noise over several pixels
    spread = 0.1 * rng.random() ** (2 + echo_planar) * max(2 * grain, 0.7)
    noise = [spread * blur(rng.standard_normal(image.shape, np.float32), (grain, grain, 0)) for _ in range(2)]
    image = np.sqrt((image + noise[0]) ** 2 + noise[1] ** 2)
    if rng.random() < 0.07:  # stripped already
        image *= blur(mask, (0.7, 0.7, 0)) > 0.35
    bright = max(float(np.percentile(image, 99)), 0.4)
    image = (image / bright * np.exp(rng.normal(0 if echo_planar else -0.14, 0.2))).clip(0, 1)
    return np.asarray(image ** np.float32(np.exp(rng.normal(0, 0.2))))


def _squared_distance(places: Array, centre: tuple[float, float, float]) -> Array:
    """From a pocket of air that is mirrored left and right, and longer from front to back."""
    x, y, z = places
    return np.asarray((abs(x) - centre[0]) ** 2 + (y - centre[1]) ** 2 / 2 + (z - centre[2]) ** 2)


def _echo_planar_signal(mask: Array, places: Array, frame: Grid, rng: Generator) -> Array:
    """The share of the signal that is left: little near the ears' air, and patches of it outside the brain."""
    from_ear = np.sqrt(_squared_distance(places, _EAR))
    outside = np.clip(2 - 2 * blur(mask, (2, 2, 0)), 0, 1)
    patches = np.clip(1 - outside * (rng.uniform(-0.3, 1.3) + 0.5 * noise_at_scale(frame, 2.5, rng)), 0.05, 1)
    return np.asarray(patches * np.clip(from_ear - rng.uniform(0.3, 1.8), 0.05, 1))


def cut_field_of_view(image: Array, mask: Array, rng: Generator) -> tuple[Array, Array]:
    """Sometimes the slab or the slices end early, or are cropped closely, as templates are."""
    if rng.random() < 0.3:
        kept = np.ones(image.shape, np.float32)
        axis = int(rng.choice(3, p=[0.2, 0.2, 0.6]))
        most = image.shape[axis] // (2 if axis == 2 else 3)
        np.moveaxis(kept, axis, 0)[:: rng.choice([-1, 1])][: rng.integers(most) + 1] = 0
        image, mask = image * kept, mask * kept
    if rng.random() < 0.2 and (mask > 0.5).any():
        kept = np.zeros(image.shape, np.float32)
        kept[bounding_box(mask > 0.5, (*(16 * rng.random(2) ** 2).astype(int), image.shape[2]))] = 1
        image = image * kept
    return image, mask
