"""Painting lesions into two visits: some stay as they are, and some appear, grow or fade."""

from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.training.synthesis.augment import noise_at_scale


@dataclass
class ChangePainter:
    """Paints what lesions add to each visit's image. The second visit has more of a lesion, or less, at random."""

    frame: Grid
    tissue: Array
    """The share of each voxel that can hold a lesion."""
    favoured: Array
    """Where most lesions are centred."""
    usual_sign: int
    """1 if lesions are mostly bright in this contrast, and -1 if they are dark."""
    rng: Generator
    added: Array = field(init=False)
    """(2, i, j, k), for the two visits."""
    changed: Array = field(init=False)
    """(2, i, j, k): the share of each voxel that has become brighter, and darker."""
    worth: Array = field(init=False)
    """How much each voxel counts. Those in and around a lesion count the less, the larger it is."""

    def __post_init__(self) -> None:
        self.added, self.changed = np.zeros((2, 2, *self.frame.shape), np.float32)
        self.worth = np.ones(self.frame.shape, np.float32)
        self._noises = [noise_at_scale(self.frame, mm, self.rng) for mm in (3.5, 7, 14)]
        self._centres = [np.argwhere(each[::2, ::2, ::2] > 0.7) * 2 for each in (self.favoured, self.tissue)]

    def add_unchanged(self) -> None:
        depth, _ = self._blob(1.5, 6 if self.rng.random() < 0.8 else 16)
        self.added += self._contrast(self._sign()) * self._share(depth, self.rng.uniform(1, 5))

    def add_changed(self) -> None:
        rng, sign = self.rng, self._sign()
        kind = rng.choice(["new", "grown", "stronger", "large"], p=[0.62, 0.22, 0.11, 0.05])
        depth, radius = self._blob(*{"new": (1.5, 6), "grown": (3, 13), "stronger": (2, 9), "large": (8, 40)}[kind])
        edge, contrast = rng.uniform(1, 1.5 + 0.4 * radius), self._contrast(sign)
        after, before = self._share(depth, edge), np.zeros_like(depth)
        if kind == "grown" or (kind == "large" and rng.random() < 0.4):
            growth = radius * rng.uniform(0.2, 0.6) * (1 + rng.uniform(0, 1) * self._noise(2)).clip(0)
            before = self._share(depth - 1.3 * growth, edge)
        change = (2 * (after - before) - 0.5).clip(0, 1)
        if kind == "stronger":
            before = after * rng.uniform(0.3, 1.5)
            after = after + before
        visit = int(rng.integers(2))
        self.added[visit] += contrast * after
        self.added[1 - visit] += contrast * before
        brighter = (sign > 0) == (visit == 1)
        self.changed[0 if brighter else 1] += change
        self.changed.clip(0, 1, out=self.changed)
        near = depth > -2.5
        self.worth[near] = (self.worth[near] * (3.5 / radius) ** 1.6).clip(max=3.0)

    def _sign(self) -> int:
        return self.usual_sign if self.rng.random() < 0.88 else -self.usual_sign

    def _contrast(self, sign: int) -> Array:
        size = np.exp(self.rng.uniform(np.log(0.11), np.log(0.9 if sign > 0 else 0.6)))
        return np.asarray(np.float32(sign * size) * (1 + self.rng.uniform(0, 0.2) * self._noise(1)))

    def _noise(self, scale: int) -> Array:
        """One of three fields, from fine to coarse, turned anew. The frame is a cube."""
        return np.flip(self._noises[scale].transpose(self.rng.permutation(3)), int(self.rng.integers(3)))

    def _blob(self, least_mm: float, most_mm: float) -> tuple[Array, float]:
        """Roughly the millimetres by which each voxel is inside an irregular blob; and its radius."""
        rng, shape = self.rng, self.frame.shape
        centres = self._centres[int(rng.random() < 0.3 or len(self._centres[0]) == 0)]
        centre = (centres[rng.integers(len(centres))] if len(centres) else np.array(shape) / 2) + rng.uniform(-1, 1, 3)
        radius = float(np.exp(rng.uniform(np.log(least_mm), np.log(most_mm))))
        stretch = (np.eye(3) + rng.normal(0, 0.17, (3, 3))) * self.frame.spacing
        offsets = [axis - np.float32(c) for axis, c in zip(np.indices(shape, np.float32, True), centre, strict=True)]
        squares = sum((a * offsets[0] + b * offsets[1] + c * offsets[2]) ** 2 for a, b, c in stretch.tolist())
        roughness = radius * rng.uniform(0.03, 0.25) * self._noise(int(radius > 3) + int(radius > 8))
        return radius - np.sqrt(squares) + roughness, radius

    def _share(self, depth: Array, edge_mm: float) -> Array:
        return np.asarray((depth / edge_mm + 0.5).clip(0, 1) * self.tissue)
