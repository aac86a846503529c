"""A reader's click on a wrong mask, and the surface that they meant."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from BrainPrepLib.imaging import pull_network
from BrainPrepLib.imaging.geometry import Array, affine, transform_points
from BrainPrepLib.imaging.pull import REACH
from BrainPrepLib.imaging.pull_network import SIDE, places
from BrainPrepLib.imaging.resample import blur, values_at
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods.nn.resampling import sample, sampling_points
from BrainPrepLib.methods.nn.tensors import to_array, to_tensor
from BrainPrepLib.training.synthesis.augment import coil_bias, curve, smooth_noise

_SHAPE = (SIDE,) * 3
_WRONG_MM, _HOPELESS_ML = 2.5, 100.0
_KINDS = {"real error": 0.64, "made-up error": 0.17, "reader's wish": 0.19}


@dataclass(frozen=True)
class Example:
    seen: Array
    marks: Array
    depth: Array
    """In the brain as the reader means it."""
    scanned: Array


class Clicks:
    """Examples from one of `faulty_masks`."""

    def __init__(self, faulty_mask: Volume) -> None:
        channels = np.moveaxis(faulty_mask.data, -1, 0).astype(np.float32)
        self._grid, self._channels = faulty_mask.grid, to_tensor(channels).half()
        _, share, depth = channels
        wrong = ((share > 0.5) != (depth > 0)) & (np.abs(depth) > _WRONG_MM) & (np.abs(depth) < REACH)
        self._wrong = transform_points(self._grid.voxel_to_world, np.argwhere(wrong))
        self._thickness = blur(wrong, 7 / self._grid.spacing)[wrong].astype(float)
        self._surface = transform_points(self._grid.voxel_to_world, np.argwhere(np.abs(depth) < 0.5)[::5])
        ml = len(self._wrong) * self._grid.voxel_ml
        self.weight = np.sqrt(ml + 0.1) / (1 + (ml / _HOPELESS_ML) ** 2)
        """How often to draw from it: more for a large error, unless nobody would mend it by hand."""

    def example(self, rng: Generator, *, plain: bool = False) -> Example:
        channels = self._channels.float()
        share, depth = (Volume(to_array(each), self._grid.voxel_to_world) for each in channels[1:])
        kind = "real error" if plain else rng.choice(list(_KINDS), p=list(_KINDS.values()))
        clicks = self._at_errors(depth, rng) if kind == "real error" else []
        height = rng.choice([-1, 1]) * (1 + 17 * rng.random() ** 1.5)
        if not clicks:
            kind = "made-up error" if kind == "real error" else kind
            point, outward = _onto_surface(depth, rng.choice(self._surface))
            clicks = [point + outward * height * (kind == "reader's wish")]
        cube = _jittered(pull_network.cube_at(share, clicks[-1]), rng)
        image, mask, meant = to_array(sample(channels, sampling_points(self._grid, cube), padding="border"))
        held = [pull_network.place_in(cube, each) for each in clicks[:-1]]
        for point in held:
            reached = np.linalg.norm(places() - point.astype(np.float32), axis=-1) < REACH
            mask = np.where(reached, _share(meant + rng.uniform(-1, 0.5)), mask)
        image = image if plain else _other_contrast(image, meant, rng)
        if kind != "real error":
            image, mask, meant = _with_lump(image, mask, meant, height, rng, wished=kind == "reader's wish")
        if not plain and kind != "reader's wish" and rng.random() < 0.1:  # stripped already, or scanned ex vivo
            image = image * _share(meant + rng.uniform(0, 1))
        meant = _through_middle(meant)
        if not plain and rng.random() < 0.25:
            held += list(rng.permutation(places()[np.abs(meant) < 0.3])[: rng.integers(1, 3)])
        scanned = self._grid.covers(cube)
        if not plain and rng.random() < 0.12:
            scanned &= places() @ Rotation.random(None, rng).apply([0, 0, 1]).astype(np.float32) < rng.uniform(2, 35)
        if not plain and rng.random() < 0.1:  # so that it manages where the image is like none it has seen
            image = np.abs(1 + rng.uniform(0, 0.4) * smooth_noise(_SHAPE, rng.uniform(4, 24), rng))
        return Example(*pull_network.inputs(image, mask, scanned, held), meant, scanned)

    def _at_errors(self, depth: Volume, rng: Generator) -> list[Array]:
        """Up to three clicks, each at what those before it left."""
        clicks: list[Array] = []
        chances = self._thickness ** rng.uniform(1, 4)
        for _ in range(rng.choice([1, 2, 3], p=[0.5, 0.3, 0.2])):
            if chances.sum() > 0:
                clicks.append(_onto_surface(depth, rng.choice(self._wrong, p=chances / chances.sum()))[0])
                chances = chances * (np.linalg.norm(self._wrong - clicks[-1], axis=1) > REACH)
        return [click + rng.normal(0, 0.4, 3) for click in clicks]


def _share(depth: Array) -> Array:
    return np.asarray((0.5 + depth / 2.5).clip(0, 1))


def _onto_surface(depth: Volume, point: Array) -> tuple[Array, Array]:
    """About the nearest place on it, and the way out from there."""
    steps = np.concatenate([np.zeros((1, 3)), np.eye(3), -np.eye(3)])
    for _ in range(5):
        values = values_at(depth, point + steps)
        outward = (values[4:] - values[1:4]) / (np.linalg.norm(values[4:] - values[1:4]) + 1e-6)
        point = point + values[0] * outward
    return point, outward


def _jittered(cube: Grid, rng: Generator) -> Grid:
    turn = Rotation.from_euler("xyz", [*rng.normal(0, 7, 2), rng.uniform(0, 360)], degrees=True).as_matrix()
    linear, middle = turn * [rng.choice([-1, 1]), 1, 1] * np.exp(rng.normal(0, 0.08)), np.full(3, (SIDE - 1) / 2)
    return Grid(cube.shape, cube.voxel_to_world @ affine(linear, middle - linear @ middle))


def _through_middle(depth: Array) -> Array:
    """What is left of a click's miss is a small, local wish."""
    miss = depth[(slice(SIDE // 2 - 1, SIDE // 2 + 1),) * 3].mean()
    return np.asarray(depth - miss * np.exp(-0.5 * (places() ** 2).sum(axis=-1) / 9**2))


def _other_contrast(image: Array, depth: Array, rng: Generator) -> Array:
    if rng.random() < 0.4:
        fluid = (1 - image / 0.6).clip(0, 1) * _share(depth + rng.uniform(0, 4)) * max(rng.uniform(-1.5, 2.2), 0)
        levels = [0, rng.uniform(0.1, 0.7), *rng.uniform(0.6, 1.3, 2), *np.full(2, rng.uniform(0.1, 2))]
        image = curve(image, [0, 0.35, 0.8, 1.15, 1.8, 4], levels) + fluid
    noise = 0.12 * rng.random() ** 2 * rng.standard_normal(_SHAPE, np.float32)
    return np.asarray(np.abs(image.clip(0) ** rng.uniform(0.7, 1.3) * coil_bias(_SHAPE, rng) + noise))


def _with_lump(
    image: Array, mask: Array, depth: Array, height: float, rng: Generator, *, wished: bool
) -> tuple[Array, Array, Array]:
    """A bulge, or a dent if `height` is negative: in the mask, or if `wished` in what the reader means.

    It may show in the image, as a tumour does. A wish that does not show teaches that the click outranks the image.
    """
    side, shows = np.sign(height), rng.random() < 0.5
    width = rng.uniform(7, 30) if shows or not wished else 8 + 0.7 * abs(height) + rng.uniform(0, 6)
    radii = np.array([*width * rng.uniform(0.75, 1.3, 2), max(abs(height), 5) * rng.uniform(0.7, 1.7)])
    top = np.zeros(3) if wished else np.array([*rng.normal(0, width / 4, 2), height])
    offsets = (places() - (top - [0, 0, side * radii[2]]).astype(np.float32)) / radii.astype(np.float32)
    bumps = smooth_noise(_SHAPE, rng.uniform(4, 8), rng) * rng.uniform(0, 2 if shows or not wished else 0.3)
    lump = (1 - np.linalg.norm(offsets, axis=-1)) * radii[2] + bumps - bumps[(SIDE // 2,) * 3]
    fillet = rng.uniform(0.3, 1) * min(abs(height) / 3, 2)
    changed = side * fillet * np.logaddexp(side * depth / fillet, lump / fillet)
    lumpy = np.abs(_share(changed) - _share(depth))
    if shows:
        texture = rng.uniform(0.15, 1.8) * np.exp(rng.uniform(0, 0.25) * smooth_noise(_SHAPE, 14, rng))
        image = image + (_share(lump) if side > 0 and wished else lumpy) * (texture - image)
    if wished:
        return image, mask, changed
    return (
        image,
        (np.maximum if side > 0 else np.minimum)(mask, _share(np.where(lumpy > 0.02, changed, -side * 9))),
        depth,
    )
