"""Random changes that suit any image and need no labels: pose, shape, bias, noise, slice thickness."""

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation
from torch import Tensor

from BrainPrepLib.imaging.geometry import Array, affine
from BrainPrepLib.imaging.resample import along_axis, blur
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.methods.nn.resampling import sampling_points
from BrainPrepLib.methods.nn.tensors import to_tensor


def jittered(frame: Grid, rng: Generator, *, degrees: ArrayLike, scale: float, shift_mm: float) -> Grid:
    """The frame turned and scaled about its middle, stretched a little, and shifted by an SD of `shift_mm`."""
    linear = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix() * scale * np.exp(rng.normal(0, 0.035, 3))
    middle = (np.array(frame.shape) - 1) / 2
    jitter = affine(linear, middle - linear @ middle + rng.normal(0, shift_mm, 3) / frame.spacing)
    return Grid(frame.shape, frame.voxel_to_world @ jitter)


def smooth_noise(shape: tuple[int, ...], knots: ArrayLike, rng: Generator) -> Array:
    """A smooth random field of about unit spread, varying over 1/`knots` of each axis."""
    spans = np.broadcast_to(knots, 3)
    field = rng.standard_normal(np.ceil(spans).astype(int) + 2)
    for axis, (size, span) in enumerate(zip(shape, spans, strict=True)):
        offsets = np.linspace(0.5, span + 0.5, size)[:, None] + rng.uniform(-0.5, 0.5) - np.arange(field.shape[axis])
        weights = np.exp(-0.5 * np.minimum((offsets / 0.6) ** 2, 30))
        field = along_axis(field, weights / np.linalg.norm(weights, axis=1, keepdims=True), axis)
    return field


def noise_at_scale(frame: Grid, mm: float, rng: Generator) -> Array:
    """`smooth_noise` that varies over `mm` along every axis, however thin the frame."""
    return smooth_noise(frame.shape, (np.array(frame.shape) - 1) * frame.spacing / mm, rng)


def deformed_points(source: Grid, frame: Grid, rng: Generator, *, mm: float) -> Tensor:
    """`sampling_points`, half the time with a smooth displacement whose SD is up to `mm`."""
    points = sampling_points(source, frame)
    if rng.random() < 0.5:
        units = rng.uniform(0.25, 1) * mm * (2 / (np.array(source.shape) * source.spacing))[::-1]
        points += torch.stack([to_tensor(smooth_noise(frame.shape, 5, rng)) * float(u) for u in units], dim=-1)
    return points


def curve(image: Array, inputs: list[float], outputs: list[float]) -> Array:
    """A piecewise-linear map of 0..4, by table: several times faster than `np.interp` on every voxel."""
    table = np.interp(np.arange(1024) / 256, inputs, outputs).astype(np.float32)
    return np.asarray(table[(image * 256 + 0.5).clip(0, 1023).astype(np.int16)])


def coil_bias(shape: tuple[int, ...], rng: Generator) -> Array:
    log_bias = smooth_noise(shape, int(rng.integers(1, 3)), rng) * rng.uniform(0, 0.3)
    return np.asarray(np.exp(log_bias + smooth_noise(shape, 4, rng) * (0.15 * rng.random() ** 2)))


def acquire(image: Array, rng: Generator, *, thickest: float, noise: float = 0.07, thick_share: float = 0.3) -> Array:
    """Vary sharpness, add Rician noise, and in `thick_share` of calls take slices up to `thickest` voxels thick."""
    if rng.random() < 0.5:  # scans finer than the training data come out sharper than they do
        image = image + rng.uniform(-0.5, 1.2) * (image - blur(image, 0.7))
    if rng.random() < 0.7:
        spread = noise * rng.random() ** 2
        real = image + spread * rng.standard_normal(image.shape, np.float32)
        image = np.sqrt(real**2 + np.float32(spread * rng.uniform(0, 1.5)) ** 2)
    if thickest > 1 and rng.random() < thick_share:
        axis = int(rng.choice(3, p=[0.2, 0.2, 0.6]))
        image = along_axis(image, slice_profile(image.shape[axis], rng.uniform(1, thickest), rng), axis)
    return np.asarray(image.clip(0))


def slice_profile(size: int, thickness: float, rng: Generator) -> Array:
    """The matrix that averages a line into thick slices and interpolates it back."""
    centres = np.arange(-rng.uniform(0, thickness), size + thickness, thickness)
    offsets = np.abs(centres[:, None] - np.arange(size))
    gather = np.clip(thickness * rng.uniform(0.35, 0.5) + 0.5 - offsets, 0, 1)
    matrix = np.clip(1 - offsets / thickness, 0, 1).T @ gather
    return np.asarray(matrix / matrix.sum(axis=1, keepdims=True))
