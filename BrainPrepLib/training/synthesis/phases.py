"""The phase that a scanner gives an image, for slices in batches."""

import numpy as np
from numpy.random import Generator

from BrainPrepLib.imaging.geometry import Array


def _smooth(count: int, size: int, knots: int, rng: Generator) -> Array:
    """`count` random fields of unit spread, (count, size, size), that vary over 1/`knots` of the side."""
    weights = np.exp(
        -0.5 * np.minimum((np.linspace(0.5, knots + 0.5, size)[:, None] - np.arange(knots + 2)) ** 2, 12) / 0.36
    )
    weights = (weights / np.linalg.norm(weights, axis=1, keepdims=True)).astype(np.float32)
    return np.asarray(weights @ rng.standard_normal((count, knots + 2, knots + 2), np.float32) @ weights.T)


def with_phase(images: Array, masks: Array, rng: Generator) -> Array:
    """Complex slices from magnitudes and their brain masks, all (count, size, size). About one in six stays real."""
    count, size, _ = images.shape

    def amount(most: float, share: float) -> Array:
        """For each slice: up to `most` either way, or, beyond this `share` of them, nothing."""
        return (rng.uniform(-most, most, (count, 1, 1)) * (rng.random((count, 1, 1)) < share)).astype(np.float32)

    line = np.linspace(-0.5, 0.5, size, dtype=np.float32)
    phase = amount(12, 0.5) * line[:, None] + amount(12, 0.5) * line  # an echo off the centre of k-space
    phase += amount(2.5, 0.9) * _smooth(count, size, 2, rng)  # coils and the shim, which may wrap several times
    phase += amount(2, 0.6) * _smooth(count, size, 4, rng)
    # Susceptibility: small strong patches, as beside the sinuses and ear canals.
    phase += amount(2.5, 0.4) * (_smooth(count, size, 8, rng) - 1).clip(0) * (1 - 0.6 * masks)
    phase += amount(np.pi, 0.4) * (1 - masks) * np.minimum(1.5 * images, 1)  # fat is out of step with water
    phase = (phase + amount(np.pi, 1)) * (rng.random((count, 1, 1)) > 0.17)
    # Where the phase turns within a pixel, part of its signal cancels.
    kept = images * np.exp(-0.06 * sum(slope**2 for slope in np.gradient(phase, axis=(1, 2))))
    result = np.empty(images.shape, np.complex64)
    result.real, result.imag = kept * np.cos(phase), kept * np.sin(phase)
    return result
