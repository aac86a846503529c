"""4x4 affines. World coordinates are RAS millimetres; voxel indices refer to voxel centres."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]

RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # its own inverse


def affine(linear: ArrayLike = 1.0, offset: ArrayLike = 0.0) -> Array:
    """Build `x -> linear x + offset`; `linear` is a 3x3 matrix, three scales or one."""
    matrix = np.eye(4)
    linear = np.asarray(linear, dtype=float)
    matrix[:3, :3] = linear if linear.ndim == 2 else np.eye(3) * linear
    matrix[:3, 3] = offset
    return matrix


def transform_points(matrix: Array, points: ArrayLike) -> Array:
    """Apply an affine to points of shape (..., 3)."""
    return np.asarray(points) @ matrix[:3, :3].T + matrix[:3, 3]


def nearest_similarity(matrix: Array, centre: ArrayLike) -> Array:
    """The rotation, uniform scale and shift closest to `matrix` that agree with it at `centre`.

    The result never mirrors, even if `matrix` does.
    """
    left, scales, right = np.linalg.svd(matrix[:3, :3])
    left[:, -1] *= np.sign(np.linalg.det(left @ right))
    linear = left @ right * scales.mean()
    return affine(linear, transform_points(matrix, centre) - linear @ np.asarray(centre))


def nearest_rigid(matrix: Array, centre: ArrayLike, scale: float = 1.0) -> Array:
    """`nearest_similarity`, with the scale given."""
    linear = nearest_similarity(matrix, centre)[:3, :3]
    linear = linear * scale / np.linalg.norm(linear[:, 0])
    return affine(linear, transform_points(matrix, centre) - linear @ np.asarray(centre))


def rigid_part(to_template: Array, template_centre: Array, unit: float) -> Array:
    """Upright and at true size. It is the same for all scans whose affines differ by a rigid move."""
    return nearest_rigid(to_template, transform_points(np.linalg.inv(to_template), template_centre), unit)


def principal_scales(matrix: Array) -> Array:
    """The affine's stretch along its three principal directions, largest first."""
    return np.linalg.svd(matrix[:3, :3], compute_uv=False)


def fit_affine(source: Array, target: Array, weights: Array) -> Array:
    """The weighted least-squares affine from `source` points (n, 3) to `target` points."""
    root = np.sqrt(weights)[:, None]
    design = np.column_stack([source, np.ones(len(source))])
    solution = np.linalg.lstsq(design * root, target * root, rcond=None)[0]
    return affine(solution[:3].T, solution[3])


def turn_degrees(rotation: Array) -> float:
    """The angle by which a 3x3 rotation turns about its own axis."""
    return float(np.degrees(np.arccos(np.clip((np.trace(rotation) - 1) / 2, -1, 1))))
