"""Affine registration of a stripped brain to a stripped template, by Gauss-Newton steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from BrainPrepLib.imaging.geometry import (
    Array,
    affine,
    principal_scales,
    transform_points,
)
from BrainPrepLib.imaging.resample import blur, shrink, spread
from BrainPrepLib.imaging.volume import Grid, Volume, bounding_box

# (blur, distance between sample points), coarse to fine, in units of 1/56 of the template's
# size (the cube root of its volume): about 2.2 mm for a human brain.
_LEVELS = ((3.0, 4), (1.5, 3), (0.6, 2))
_UNITS_PER_SIZE = 56
_MAX_STEPS = 12

Sampler = Callable[[Sequence[Array], Array], Callable[[Array], Array]]
"""Takes images and a blur in voxels. Gives a function from indices (n, 3) to the blurred values, (n, images)."""


def _scipy_sampler(images: Sequence[Array], sigmas: Array) -> Callable[[Array], Array]:
    blurred = [blur(image, sigmas) for image in images]
    return lambda indices: np.stack([ndimage.map_coordinates(image, indices.T, order=1) for image in blurred], 1)


@dataclass(frozen=True)
class Alignment:
    world_to_template: Array
    match: float
    """Correlation, inside the template's brain, of the template with the scan mapped to its contrast."""
    explained: float = 0.0
    """The same with the brain's outline counted in, which tells orientations apart better."""


@dataclass(frozen=True)
class _Level:
    blur_mm: float
    points: Array  # (n, 3), template mm
    values: Array
    weights: Array
    inside: Array
    jacobian: Array  # (12, n): the change of `values` with each parameter of a small affine
    hessian: Array  # (12, 12): the weighted products of the rows of `jacobian`, over all points


class AffineRefiner:
    """Holds what depends on the template alone, so that each scan takes a fraction of a second.

    The template is explained as a polynomial of the scan's intensity plus its mask, refitted at
    each step, so the two need not share a contrast. Steps are inverse-compositional: they use
    the template's gradient, computed once.

    With `favour_centre` the finer levels weight the middle of the brain most. An affine cannot
    match the cortex's folds anyway, and the deep structures then line up better.
    """

    def __init__(self, template: Volume, *, favour_centre: bool = False, sampler: Sampler = _scipy_sampler) -> None:
        self._sampler = sampler
        brain = template.with_data(template.data > 0)
        self._centre, self._size = moments(brain)
        self._unit = self._size / _UNITS_PER_SIZE
        small = shrink(template.cropped(bounding_box(brain.data)), self._unit)
        margin = 8
        small = Volume(np.pad(small.data, margin), small.voxel_to_world @ affine(offset=-margin))
        self._levels = [
            self._level(small, sigma * self._unit, step, favour_centre=favour_centre and number > 0)
            for number, (sigma, step) in enumerate(_LEVELS)
        ]

    def _level(self, template: Volume, blur_mm: float, step: int, *, favour_centre: bool) -> _Level:
        sigmas = blur_mm / template.grid.spacing
        brain = template.data > 0
        image = blur(template.data / template.data[brain].mean(), sigmas)
        support = blur(brain, sigmas)
        chosen = np.zeros_like(brain)
        chosen[::step, ::step, ::step] = support[::step, ::step, ::step] > 0.02
        points = transform_points(template.voxel_to_world, np.argwhere(chosen))
        gradient = np.stack([g[chosen] for g in np.gradient(image)], 1) @ template.grid.world_to_voxel[:3, :3]
        offsets = np.column_stack([points - self._centre, np.ones(len(points))])
        jacobian = (gradient[:, :, None] * offsets[:, None, :]).reshape(-1, 12).T.copy()
        distances = np.linalg.norm(points - self._centre, axis=1) / self._size
        weights = 0.015 + np.exp(-0.5 * (distances / 0.21) ** 2) if favour_centre else np.ones(len(points))
        hessian = (jacobian * weights) @ jacobian.T
        return _Level(blur_mm, points, image[chosen], weights, support[chosen] > 0.9, jacobian, hessian)

    def by_moments(self, mask: Volume) -> Array:
        """A starting affine that matches only the centre and the volume of the two brains."""
        centre, size = moments(mask)
        scale = self._size / size
        return affine(scale, self._centre - scale * centre)

    def refine(
        self,
        brain: Volume,
        mask: Array,
        world_to_template: Array,
        *,
        covered: Grid | None = None,
        ignored: Array | None = None,
        quick: bool = False,
    ) -> Alignment:
        """Improve `world_to_template`. `mask` (0..1) lies on the grid of `brain`.

        What lies outside the grid `covered` was not scanned, and is ignored; so is where the mask `ignored`, on
        the grid of `brain`, is set. If the steps run away, the start is returned with a match of 0.
        """
        if not (brain.data[mask > 0.5] > 0).any():
            return Alignment(world_to_template, 0.0)
        relative = np.clip(brain.data / max(float(brain.data[mask > 0.5].mean()), 1e-12), 0, 2.5)
        powers = [mask * relative**power for power in range(3)]
        template_to_world = np.linalg.inv(world_to_template)
        for level in self._levels[: 1 if quick else None]:
            sigmas = level.blur_mm / brain.grid.spacing
            values_at = self._sampler(powers, sigmas)
            for _ in range(_MAX_STEPS):
                indices = transform_points(brain.grid.world_to_voxel @ template_to_world, level.points)
                seen = _seen(level, covered, template_to_world)
                if ignored is not None:
                    seen = seen & ~ndimage.map_coordinates(ignored, indices.T, order=0)
                if np.count_nonzero(seen & level.inside) < 50:
                    return Alignment(world_to_template, 0.0)
                step, explained = self._step(level, values_at(indices).astype(float), seen)
                template_to_world = template_to_world @ np.linalg.inv(step)
                shift = np.abs(transform_points(step, level.points[::50]) - level.points[::50]).max()
                if shift < 0.03 * level.blur_mm:
                    break
        change = world_to_template @ template_to_world
        if np.linalg.det(change) <= 0 or np.abs(np.log(principal_scales(change))).max() > np.log(1.8):
            return Alignment(world_to_template, 0.0)
        match = _correlation(explained[level.inside & seen], level.values[level.inside & seen])
        return Alignment(np.linalg.inv(template_to_world), match, _correlation(explained[seen], level.values[seen]))

    def _step(self, level: _Level, features: Array, seen: Array) -> tuple[Array, Array]:
        # Contrast and geometry are solved together; in turns they converge far more slowly.
        # These are the normal equations of `values` = `features` @ contrast - change @ `jacobian`, built by blocks so
        # that the largest, the Hessian, needs only the unseen points. The last row of `weighted` gives the right side.
        weights, unseen = level.weights * seen, level.jacobian[:, ~seen]
        weighted = np.vstack([features.T, level.values]) * weights
        with_features, with_jacobian = weighted @ features, -(weighted @ level.jacobian.T)
        hessian = level.hessian - (unseen * level.weights[~seen]) @ unseen.T
        normal = np.block([[with_features[:-1], with_jacobian[:-1]], [with_jacobian[:-1].T, hessian]])
        normal += np.diag(1e-6 * np.diag(normal) + 1e-12)
        solution = np.linalg.solve(normal, np.concatenate([with_features[-1], with_jacobian[-1]]))
        contrast, change = solution[:-12], solution[-12:].reshape(3, 4)
        step = affine(np.eye(3) + change[:, :3], change[:, 3] - change[:, :3] @ self._centre)
        return step, features @ contrast


def _seen(level: _Level, covered: Grid | None, template_to_world: Array) -> Array:
    seen = np.ones(len(level.points), bool)
    if covered is None:
        return seen
    margins = np.minimum(level.blur_mm / covered.spacing, np.array(covered.shape) / 8) - 0.5
    for row, size, margin in zip(covered.world_to_voxel[:3] @ template_to_world, covered.shape, margins, strict=True):
        seen &= np.abs(level.points @ row[:3] + (row[3] - (size - 1) / 2)) <= (size - 1) / 2 - margin
    return seen


def flattened(image: Volume, mask: Array) -> Volume:
    """The image over its own local mean: rid of enough bias to be registered."""
    sigmas = moments(image.with_data(mask))[1] / 6 / image.grid.spacing
    return image.with_data(image.data / np.maximum(spread(image.data, mask.astype(np.float32), sigmas), 1e-6))


def moments(mask: Volume) -> tuple[Array, float]:
    """The centre of a mask and the cube root of its volume, in mm."""
    inside = mask.data > 0.5
    plane = np.add.reduce(inside, axis=1, dtype=np.uint16)  # narrow sums are several times quicker
    profiles = plane.sum(axis=1), np.add.reduce(inside, axis=2, dtype=np.uint16).sum(axis=0), plane.sum(axis=0)
    indices = [np.average(np.arange(len(profile)), weights=profile + 1e-9) for profile in profiles]
    size = np.cbrt(max(int(plane.sum()), 1) * mask.grid.voxel_ml * 1000)
    return transform_points(mask.voxel_to_world, indices), float(size)


def _correlation(a: Array, b: Array) -> float:
    a, b = a - a.mean(), b - b.mean()
    return float(a @ b / max(np.linalg.norm(a) * np.linalg.norm(b), 1e-12))
