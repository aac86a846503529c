"""What the affine's refinement needs of a template. It is made without torch, and so while that is being imported."""

from dataclasses import dataclass

import numpy as np

from BrainPrepLib.imaging.geometry import Array, affine, transform_points
from BrainPrepLib.imaging.morphology import moments
from BrainPrepLib.imaging.resample import blur, shrink
from BrainPrepLib.imaging.volume import Volume, bounding_box

# (blur, distance between sample points), coarse to fine, in units of 1/56 of the template's
# size (the cube root of its volume): about 2.2 mm for a human brain.
_LEVELS = ((3.0, 4), (1.5, 3), (0.6, 2))
_UNITS_PER_SIZE = 56
_MARGIN = 8  # voxels


@dataclass(frozen=True)
class Level:
    blur_mm: float
    points: Array  # (4, n): template mm, and 1
    values: Array
    weights: Array
    inside: Array
    jacobian: Array  # (12, n): the change of `values` with each parameter of a small affine


class Pyramid:
    """A stripped template at three blurs.

    With `favour_centre` the finer levels weight the middle of the brain most. An affine cannot
    match the cortex's folds anyway, and the deep structures then line up better.
    """

    def __init__(self, template: Volume, *, favour_centre: bool = False) -> None:
        brain = template.with_data(template.data > 0)
        box = bounding_box(brain.data)
        self.centre, self.size = moments(brain.cropped(box))
        unit = self.size / _UNITS_PER_SIZE
        small = shrink(template.cropped(box), unit)
        small = Volume(np.pad(small.data, _MARGIN), small.voxel_to_world @ affine(offset=-_MARGIN))
        self.levels = [
            self._level(small, sigma * unit, step, favour_centre=favour_centre and number > 0)
            for number, (sigma, step) in enumerate(_LEVELS)
        ]

    def _level(self, template: Volume, blur_mm: float, step: int, *, favour_centre: bool) -> Level:
        sigmas, brain = blur_mm / template.grid.spacing, template.data > 0
        image, support = blur(template.data / template.data[brain].mean(), sigmas), blur(brain, sigmas)
        voxels = step * np.argwhere(support[::step, ::step, ::step] > 0.02)
        chosen, last = tuple(voxels.T), np.subtract(image.shape, 1)
        ahead, behind = ((voxels[:, None] + sign * np.eye(3, dtype=int)).clip(0, last).T for sign in (1, -1))
        gradient = template.grid.world_to_voxel[:3, :3].T @ (image[tuple(ahead)] - image[tuple(behind)]) / 2
        points = np.vstack([transform_points(template.voxel_to_world, voxels).T, np.ones(len(voxels))])
        offsets = points - np.append(self.centre, 0)[:, None]
        distances = np.linalg.norm(offsets[:3], axis=0) / self.size
        weights = 0.015 + np.exp(-0.5 * (distances / 0.21) ** 2) if favour_centre else np.ones(len(voxels))
        jacobian = (gradient[:, None] * offsets).reshape(12, -1)
        points, weights, jacobian = (each.astype(np.float32, order="C") for each in (points, weights, jacobian))
        return Level(blur_mm, points, image[chosen], weights, support[chosen] > 0.9, jacobian)
