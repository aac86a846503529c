"""Painting a mouse's head around a stripped brain.

Places are in millimetres from the brain's centroid, in RAS, and brightness is relative to the brain's median.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.resample import blur
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.methods.mouse.network import PIXEL_MM
from BrainPrepLib.training.synthesis.augment import curve, noise_at_scale

_TAIL_MM = -7.6  # where the training masks end; the cord behind it is not brain


class _Organ(NamedTuple):
    """An ellipsoid, mirrored in the midline, and the range of its brightness."""

    centre: tuple[float, float, float]
    radii: tuple[float, float, float]
    brightness: tuple[float, float]


_AIR = (0.0, 0.08)
_EYE = _Organ((4.1, 6.4, 0.6), (1.6, 1.6, 1.6), (0.3, 2.4))
# Those that lie against the skull, and that a threshold would take for brain or for its edge.
_ORGANS = {
    "salivary gland": _Organ((2.6, -5.5, -7.5), (2.4, 3.0, 1.9), (0.6, 1.4)),
    "neck muscle": _Organ((1.6, -9.0, 0.6), (1.7, 3.2, 1.8), (0.3, 1.2)),
    "tongue": _Organ((0.0, 4.0, -5.8), (1.8, 5.0, 1.4), (0.4, 1.2)),
    "Harderian gland": _Organ((2.9, 5.4, -0.9), (1.1, 1.8, 1.9), (0.5, 2.0)),
    "tympanic bulla": _Organ((3.2, -3.6, -3.7), (1.3, 1.5, 1.2), _AIR),
    "ear canal": _Organ((5.8, -3.4, -2.4), (2.0, 0.8, 0.7), _AIR),
    "cochlea": _Organ((3.1, -4.2, -2.7), (0.5, 0.6, 0.5), (0.3, 2.0)),
    "airway": _Organ((0.0, -1.0, -4.7), (0.7, 12.0, 0.45), _AIR),
}
_NOSE = _Organ((0.0, 9.5, -0.9), (2.0, 4.2, 2.5), (0.3, 1.4))
_TRIGEMINAL = _Organ((1.5, 0.0, -3.4), (0.65, 3.4, 0.45), (0.6, 1.1))


def paint_head(channels: Array, places: Array, frame: Grid, rng: Generator) -> tuple[Array, Array]:
    """An image of any contrast, and its mask, from a stripped `Rodent`'s channels as sampled at `places` (3, ...)."""
    return _Painter(places, frame, rng).head(*channels)


def _laid(under: Array, over: Array | float, share: Array) -> Array:
    return np.asarray(under + share.clip(0, 1) * (over - under))


class _Painter:
    def __init__(self, places: Array, frame: Grid, rng: Generator) -> None:
        self.places, self.frame, self.rng = places, frame, rng
        self.fluid_is_bright = rng.random() < 0.55

    def head(self, brain: Array, mask: Array, distance: Array, cover: Array) -> tuple[Array, Array]:
        rng = self.rng
        depth = cover * rng.uniform(0.7, 1.6) * np.exp(0.15 * self._noise(3, 8)) - distance
        nervous = mask
        if rng.random() < 0.8:
            beyond_cord = self._beyond_cord()
            cord = np.clip(0.5 - beyond_cord / PIXEL_MM, 0, 1)
            nervous, distance = np.maximum(mask, cord), np.minimum(distance, beyond_cord.clip(0))
            mask = np.maximum(mask, cord * np.clip((self.places[1] - _TAIL_MM) / 0.5 + 0.5, 0, 1))
        tissue = self._organs(self._soft_tissue())
        tissue = _laid(tissue, rng.uniform(0.2, 1.8), 1 - depth / rng.uniform(0.3, 0.8))  # skin
        tissue = self._skull(tissue, distance) * np.clip(depth / PIXEL_MM, 0, 1)
        return _laid(tissue, self._brain(brain), nervous), mask

    def _noise(self, least_mm: float, most_mm: float) -> Array:
        return noise_at_scale(self.frame, self.rng.uniform(least_mm, most_mm), self.rng)

    def _radius(self, organ: _Organ) -> Array:
        """1 on the surface of an organ of slightly random place and size."""
        centre = self.rng.normal(organ.centre, (0.2 * bool(organ.centre[0]), 0.4, 0.3)).tolist()
        radii = np.multiply(organ.radii, np.exp(self.rng.normal(0, 0.13, 3))).tolist()
        x, y, z = self.places
        return np.asarray(
            np.sqrt(sum(((a - c) / r) ** 2 for a, c, r in zip((abs(x), y, z), centre, radii, strict=True)))
        )

    def _beyond_cord(self) -> Array:
        """The distance outside the spinal cord, which leaves the brain stem backwards and downwards."""
        x, y, z = self.places
        axis = -2.1 + self.rng.uniform(0, 0.6) * (y + 6.5).clip(max=0)
        across = np.sqrt((x / 1.35) ** 2 + (z - axis) ** 2 + (y + 6).clip(0) ** 2)
        return np.asarray(across - self.rng.uniform(0.9, 1.2))

    def _brain(self, brain: Array) -> Array:
        rng = self.rng
        if rng.random() < 0.5:  # the folia and tracts of a sharper scan
            smooth = blur(brain, (1.5, 1.5, 0)) / blur(np.ones_like(brain), (1.5, 1.5, 0))
            brain = brain + rng.uniform(0, 2) * (brain - smooth)
        slope = rng.uniform(0.3, 2.0) if self.fluid_is_bright else rng.uniform(-1.3, 0.4)
        levels = np.clip(1 + slope * np.array([-0.6, -0.4, 0, 0.3, 1]), 0.1, 3)
        brain = curve(brain, [0, 0.6, 1, 1.3, 2], levels.tolist()) * np.exp(rng.uniform(0, 0.1) * self._noise(0.6, 3))
        if rng.random() < 0.25:  # veins and fissures
            brain *= 1 - rng.uniform(0.2, 0.8) * self._sheets() * np.clip(self._noise(1.5, 3), 0, 1)
        if rng.random() < 0.2:  # a lesion or wide ventricles
            brain = _laid(brain, rng.uniform(0.1, 2.2), 5 * (self._noise(1.2, 3.5) - rng.uniform(1.2, 2)))
        return brain

    def _sheets(self) -> Array:
        return np.asarray(np.clip(1 - np.abs(self._noise(1.8, 4)) / self.rng.uniform(0.1, 0.3), 0, 1))

    def _soft_tissue(self) -> Array:
        """Muscles in compartments with fascia between, then fat, glands and bones."""
        rng = self.rng
        muscle = rng.uniform(0.1, 0.6) if rng.random() < 0.45 else rng.uniform(0.6, 1.3)
        tissue = muscle * np.exp(rng.uniform(0, 0.15) * self._noise(0.35, 0.9))
        for _ in range(2):
            side = self._noise(2, 4.5)
            tissue *= 1 + rng.uniform(0, 0.2) * np.clip(8 * side, -1, 1)
            fascia = rng.uniform(0, 0.3) if rng.random() < 0.6 else rng.uniform(0.5, 2)
            tissue = _laid(tissue, fascia, rng.random() * (1 - np.abs(side) / rng.uniform(0.08, 0.25)))
        for brightness in (rng.uniform(0.6, 2.2), rng.uniform(0.6, 1.4), rng.uniform(0, 0.15)):
            tissue = _laid(tissue, brightness, 4 * (self._noise(1, 4) - rng.uniform(0.8, 2.2)))
        return _laid(tissue, rng.uniform(0, 0.3), self._sheets() * self._noise(2, 5))

    def _organs(self, tissue: Array) -> Array:
        rng = self.rng
        ragged = 1 + 0.1 * self._noise(1, 2.5)
        for organ in _ORGANS.values():
            if rng.random() < 0.7:
                radius = self._radius(organ) * ragged
                tissue = tissue * (1 - rng.uniform(0, 0.7) * np.clip(1 - 7 * np.abs(radius - 1.05), 0, 1))
                tissue = _laid(tissue, rng.uniform(*organ.brightness), 8 * (1 - radius) + 0.5)
        turbinates = rng.uniform(*_NOSE.brightness) * np.clip(
            rng.uniform(0.2, 1.2) + 0.5 * self._noise(0.35, 0.7), 0, 1
        )
        tissue = _laid(tissue, turbinates, 6 * (1 - self._radius(_NOSE) * ragged))
        eye = self._radius(_EYE)
        tissue = _laid(tissue, rng.uniform(*_EYE.brightness), 8 * (1 - eye))
        return _laid(tissue, rng.uniform(0, 0.8), 8 * (0.68 - eye))  # the lens

    def _skull(self, tissue: Array, distance: Array) -> Array:
        rng = self.rng
        thickness = rng.uniform(0.2, 0.55) * np.exp(0.4 * self._noise(1.5, 4))
        darkness = np.clip(rng.uniform(0.45, 1.1) + 0.2 * self._noise(1.3, 3), 0, 0.97)
        tissue = tissue * (1 - np.clip((thickness - distance) / PIXEL_MM + 0.5, 0, 1) * darkness)
        if rng.random() < 0.6:
            nerve = 4 * (1 - self._radius(_TRIGEMINAL)) * np.clip(distance / 0.3, 0, 1)
            tissue = _laid(tissue, rng.uniform(*_TRIGEMINAL.brightness), nerve)
        if rng.random() < (0.45 if self.fluid_is_bright else 0.15):  # fluid, or an enhancing sinus
            tissue = tissue + 1.5 * (distance < 0.25) * np.clip(self._noise(1.3, 3) - 0.3, 0, 1)
        return tissue
