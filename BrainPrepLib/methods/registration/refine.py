"""Affine registration of a stripped brain to a stripped template, by Gauss-Newton steps."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from BrainPrepLib.imaging.geometry import Array, affine, principal_scales, transform_points
from BrainPrepLib.imaging.morphology import moments
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods.nn.layers import blur, spread
from BrainPrepLib.methods.nn.resampling import sample, world_to_unit
from BrainPrepLib.methods.nn.tensors import current_device, on_device, to_array, to_tensor
from BrainPrepLib.methods.registration.pyramid import Level, Pyramid

_MAX_STEPS = 12
_FEWEST_POINTS = 50
_SMOOTH_SIGMA = 2.5  # voxels. After a blur this wide, every other voxel holds all that is left


@dataclass(frozen=True)
class Alignment:
    world_to_template: Array
    match: float
    """Correlation, inside the template's brain, of the template with the scan mapped to its contrast."""
    explained: float = 0.0
    """The same with the brain's outline counted in, which tells orientations apart better."""


class _Comparison:
    """One level of the template beside one scan, on the device."""

    def __init__(self, level: Level, features: Tensor, grid: Grid, covered: Grid | None, ignored: Array | None) -> None:
        sigmas = level.blur_mm / grid.spacing
        stride = 2 if sigmas.min() >= _SMOOTH_SIGMA and min(grid.shape) > 1 else 1
        self._features = blur(features, sigmas.tolist(), stride=stride)
        self._grid, self._ignored = grid, None if ignored is None else to_tensor(ignored, features.device)[None]
        thinned = Grid(tuple(self._features.shape[1:]), grid.voxel_to_world @ affine(stride, stride // 2))
        self._to_unit, self._to_scanned = world_to_unit(thinned), _world_to_scanned(covered, level.blur_mm)
        self._points, self._weights, self._inside = map(on_device, (level.points, level.weights, level.inside))
        # The rows of the fit: the scan's features, which each step fills in, then the change, and the template itself.
        self._rows = torch.cat([self._points[:3], -on_device(level.jacobian), on_device(level.values)[None]])

    def products(self, template_to_world: Array) -> Array | None:
        """The weighted products of every two rows. None if too little of the template's brain has been scanned."""
        matrices = np.vstack([self._to_unit, self._to_scanned, world_to_unit(self._grid)]) @ template_to_world
        places, scanned, own = (on_device(matrices) @ self._points).chunk(3)
        self._rows[:3] = sample(self._features, places.T)
        self._seen = scanned.abs_().amax(dim=0) <= 1
        if self._ignored is not None:
            self._seen &= sample(self._ignored, own.T)[0] < 0.5
        products = (self._rows * (self._weights * self._seen)) @ self._rows.T
        if (self._seen & self._inside).count_nonzero() < _FEWEST_POINTS:
            return None
        return to_array(products).astype(float)

    def correlations(self, contrast: Array) -> tuple[float, float]:
        """At the last step's places: inside the template's brain, and with its outline."""
        explained, values = on_device(contrast) @ self._rows[:3], self._rows[-1]
        return _correlation(explained, values, self._seen & self._inside), _correlation(explained, values, self._seen)


@dataclass(frozen=True)
class AffineRefiner:
    """Aligns any number of scans with one template.

    The template is explained as a polynomial of the scan's intensity plus its mask, refitted at
    each step, so the two need not share a contrast. Steps are inverse-compositional: they use
    the template's gradient, computed once.
    """

    pyramid: Pyramid

    def by_moments(self, mask: Volume) -> Array:
        """A starting affine that matches only the centre and the volume of the two brains."""
        centre, size = moments(mask)
        scale = self.pyramid.size / size
        return affine(scale, self.pyramid.centre - scale * centre)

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
        values, share = (to_tensor(each, current_device()) for each in (brain.data, mask))
        inner = values * (share > 0.5)
        if not inner.amax() > 0:
            return Alignment(world_to_template, 0.0)
        relative = (values / (inner.sum() / (share > 0.5).count_nonzero()).clamp(min=1e-12)).clamp_(0, 2.5)
        features = torch.stack([share, share * relative, share * relative**2])
        template_to_world = np.linalg.inv(world_to_template)
        for level in self.pyramid.levels[: 1 if quick else None]:
            comparison, some = _Comparison(level, features, brain.grid, covered, ignored), level.points[:3, ::50].T
            for _ in range(_MAX_STEPS):
                if (products := comparison.products(template_to_world)) is None:
                    return Alignment(world_to_template, 0.0)
                step, contrast = self._step(products)
                template_to_world = template_to_world @ np.linalg.inv(step)
                if np.abs(transform_points(step, some) - some).max() < 0.03 * level.blur_mm:
                    break
        change = world_to_template @ template_to_world
        if np.linalg.det(change) <= 0 or np.abs(np.log(principal_scales(change))).max() > np.log(1.8):
            return Alignment(world_to_template, 0.0)
        return Alignment(np.linalg.inv(template_to_world), *comparison.correlations(contrast))

    def _step(self, products: Array) -> tuple[Array, Array]:
        """Contrast and geometry are solved together; in turns they converge far more slowly."""
        normal, right = products[:-1, :-1], products[:-1, -1]
        solution = np.linalg.solve(normal + np.diag(1e-6 * np.diag(normal) + 1e-12), right)
        contrast, change = solution[:-12], solution[-12:].reshape(3, 4)
        return affine(np.eye(3) + change[:, :3], change[:, 3] - change[:, :3] @ self.pyramid.centre), contrast


def _world_to_scanned(covered: Grid | None, blur_mm: float) -> Array:
    """The (3, 4) matrix that takes the field of view, less what the blur spoils at its faces, to between -1 and 1."""
    if covered is None:
        return np.zeros((3, 4))
    size = np.array(covered.shape)
    reach = size / 2 - np.minimum(blur_mm / covered.spacing, size / 8)
    return (affine(1 / reach, (1 - size) / 2 / reach) @ covered.world_to_voxel)[:3]


def flattened(image: Volume, mask: Array) -> Volume:
    """The image over its own local mean: rid of enough bias to be registered."""
    sigmas = moments(image.with_data(mask))[1] / 6 / image.grid.spacing
    values, weights = (to_tensor(each, current_device()) for each in (image.data, mask))
    return image.with_data(to_array(values / spread(values, weights, sigmas).clamp_(min=1e-6)))


def _correlation(a: Tensor, b: Tensor, chosen: Tensor) -> float:
    a, b = ((each - (each * chosen).sum() / chosen.sum()) * chosen for each in (a, b))
    return float(a @ b / (a.norm() * b.norm()).clamp(min=1e-12))
