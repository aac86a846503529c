"""What echo-planar imaging, as for diffusion and BOLD, does to a head.

Air in the sinuses and ears bends the magnetic field. That moves signal along the phase-encoding axis, so that it piles
up in bright horns on one side and thins out on the other; with a gradient echo it also fades there.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.training.synthesis.augment import noise_at_scale

# In the template, in mm: the frontal, ethmoid and sphenoid sinuses, and the ears.
_AIR = ((0, 62, -22), (0, 36, -32), (0, 8, -32), (-52, -20, -38), (52, -20, -38), (-34, 22, -42), (34, 22, -42))
_EYES = ((-33, 60, -38), (33, 60, -38))
_MOST_GAIN = 5.0


@dataclass(frozen=True)
class Distortion:
    axis: int
    source: Array
    """For each voxel, the place along `axis` from which it takes its content."""
    gain: Array
    """What the signal is multiplied by, after it is moved."""

    def move(self, data: Array) -> Array:
        first = self.source.astype(np.intp).clip(max=data.shape[self.axis] - 2)
        near, far = (np.take_along_axis(data, first + step, self.axis) for step in (0, 1))
        return np.asarray(near + (self.source - first) * (far - near), np.float32)


def contrast(rng: Generator) -> tuple[float, float]:
    """The brightness of CSF and of grey matter, with white matter at 1: at b = 0, diffusion-weighted, or BOLD."""
    csf, grey = (((2.0, 4.5), (1.15, 1.7)), ((0.15, 0.7), (1.0, 1.4)), ((0.9, 1.8), (1.0, 1.35)))[rng.integers(3)]
    return rng.uniform(*csf), rng.uniform(*grey)


def distortion(frame: Grid, world_to_template: Array, rng: Generator) -> Distortion:
    """A random one. It leaves the middle of `frame` in place, so that a patch still shows what it was cut for."""
    in_template = frame.moved(world_to_template)
    air = np.zeros(frame.shape, np.float32)
    for place in _AIR:
        air += rng.uniform(0.1, 1) * _blob(in_template, rng.normal(place, 5), rng.uniform(8, 17))
    air *= 1 + 0.25 * noise_at_scale(frame, 14, rng)
    axis = in_template.axis_along(int(rng.choice(3, p=[0.12, 0.85, 0.03])))
    shift = rng.choice([-1, 1]) * rng.uniform(3, 24) * air + rng.uniform(0, 2.5) * noise_at_scale(frame, 45, rng)
    shift -= shift[tuple(n // 2 for n in frame.shape)].clip(-8, 8)
    source = _inverse(shift / frame.spacing[axis], axis)
    gain = np.gradient(source, axis=axis).clip(0.15, _MOST_GAIN)
    if rng.random() < 0.45:
        gain *= np.exp(-rng.uniform(0.5, 5) * Distortion(axis, source, gain).move(air) ** 2)
    return Distortion(axis, source, gain)


def _inverse(shift: Array, axis: int) -> Array:
    """Where each voxel came from, if each is moved by `shift`. Signal that would overtake other signal joins it."""
    lines = np.moveaxis(shift, axis, -1)
    size = lines.shape[-1]
    arrived = np.maximum.accumulate(np.arange(size) + lines, axis=-1).clip(-1, size)
    # The lines are laid end to end, so that one call inverts them all.
    starts = (size + 2.0) * np.arange(lines.size // size).reshape(*lines.shape[:2], 1)
    places = starts + np.arange(size)
    source = np.interp(places, (starts + arrived).ravel(), places.ravel()) - starts
    source = np.where(
        np.arange(size) < arrived[..., :1], 0, np.where(np.arange(size) > arrived[..., -1:], size, source)
    )
    return np.moveaxis(source.clip(0, size - 1).astype(np.float32), -1, axis)


def without_scalp(image: Array, beyond: Array, in_template: Grid, rng: Generator) -> Array:
    """Little shows `beyond` the CSF, since fat is suppressed and muscle has decayed; but the eyes can be bright."""
    eyes = sum(_blob(in_template, rng.normal(place, 2), rng.uniform(9, 11)) for place in _EYES)
    eyes = beyond * np.clip(8 * (eyes - 0.5), 0, 1)
    image = image * (1 - rng.uniform(0.3, 0.97) * beyond)
    return np.asarray(image + eyes * (rng.uniform(0, 3) - image))


def saturation_band(frame: Grid, rng: Generator) -> Array:
    """A multiplier that darkens a few slices, as when a head moves between the excitation of two."""
    normal = rng.normal(0, 0.12, 3)
    normal[rng.integers(3)] = 1
    height = sum(n * np.float32(w) for n, w in zip(np.ogrid[tuple(map(slice, frame.shape))], normal, strict=True))
    mm = (height - normal @ (rng.uniform(0.15, 0.85, 3) * frame.shape)) * frame.spacing.mean()
    depth = (rng.uniform(0.3, 0.8) + 0.3 * noise_at_scale(frame, 70, rng)).clip(0, 0.92)
    return np.asarray(1 - depth * np.exp(-((mm / rng.uniform(2, 7)) ** 2)), np.float32)


def _blob(grid: Grid, centre: Array, sigma_mm: float) -> Array:
    """A Gaussian of height 1."""
    voxel = (grid.world_to_voxel @ [*centre, 1])[:3]
    i, j, k = (
        np.exp(-0.5 * (((np.arange(n) - at) * mm / sigma_mm) ** 2).clip(max=20)).astype(np.float32)
        for n, at, mm in zip(grid.shape, voxel, grid.spacing, strict=True)
    )
    return np.asarray(i[:, None, None] * j[:, None] * k)
