"""Examples for NPP's field: diseased brains under a bias that is known."""

import numpy as np
import torch
from numpy.random import Generator

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.resample import blur
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.methods.npp import frames
from BrainPrepLib.methods.npp.bias_fit import halved
from BrainPrepLib.methods.npp.cosines import Cosines
from BrainPrepLib.methods.npp.field_objective import FieldExample
from BrainPrepLib.methods.tensors import to_array, to_tensor
from BrainPrepLib.training.augment import acquire, smooth_noise
from BrainPrepLib.training.heads import Head
from BrainPrepLib.training.lesions import Disease
from BrainPrepLib.training.synthesis import add_contrast_agent, cut_field_of_view, paint

_OWN_BIAS_FREQUENCY = 5
_LAMBDA_SHARE = 0.15
_LARGE_TUMOUR_SHARE = 0.4


def field_example(head: Head, frame: Grid, rng: Generator, device: torch.device) -> FieldExample:
    phantom, spacing = paint(head, frame, rng), float(frame.spacing.mean())
    # What evens out a real scan's white matter is smooth bias, and finer anatomy that must stay.
    own = np.log(phantom.bias)
    smooth = _smooth_part(own, phantom.mask)
    phantom.image *= np.exp((own - smooth) * phantom.mask + _texture(phantom.white, rng))
    if rng.random() < 0.1:
        add_contrast_agent(phantom, rng)
    disease = Disease(phantom, spacing, rng)
    if large := rng.random() < _LARGE_TUMOUR_SHARE:
        disease.add_infiltrating_tumour()
    for _ in range(rng.choice(3, p=[0.8, 0.2, 0] if large else [0.3, 0.55, 0.15])):
        disease.add_any()
    log_bias = np.zeros_like(own) if rng.random() < 0.12 else smooth.clip(-1, 1) + _coil_bias(phantom.mask, rng)
    if rng.random() < 0.25:  # diffusion and BOLD scans have voxels of 2 to 4 mm
        phantom.image = blur(phantom.image, rng.uniform(0.4, 0.9))
    phantom.image = acquire(phantom.image * np.exp(log_bias), rng, thickest=7.5 / spacing)
    if rng.random() < 0.25:
        cut_field_of_view(phantom, rng)
    image, scale = frames.condition(phantom.image)
    volumes = (image, log_bias - np.log(scale), phantom.white, disease.affected, disease.mass)
    log10_lambda = rng.uniform(-3.1, 1.1) if rng.random() < _LAMBDA_SHARE else None
    seen, bias, white, diseased, mass = (to_tensor(data, device)[None, None] for data in volumes)
    return FieldExample(seen, bias, white, diseased, log10_lambda, mass)


def _smooth_part(values: Array, mask: Array) -> Array:
    cosines = Cosines(torch.device("cpu"))
    coarse_values, weights = (halved(to_tensor(data)[None, None]) for data in (values, mask))
    coefficients = cosines.fit(coarse_values, weights, 0.3 * (cosines.frequencies <= _OWN_BIAS_FREQUENCY))
    return to_array(cosines.volume(coefficients, values.shape))[0, 0]


def _texture(white: Array, rng: Generator) -> Array:
    """The log unevenness of healthy tissue: a little in white matter's tracts, and more from one nucleus to another."""
    tracts = smooth_noise(white.shape, int(rng.integers(14, 40)), rng) * (0.04 * rng.random() ** 2)
    return np.asarray(tracts + (1 - white) * smooth_noise(white.shape, 9, rng) * (0.07 * rng.random() ** 2))


def _coil_bias(mask: Array, rng: Generator) -> Array:
    """A log bias: broad shading, sometimes the lobes of separate coils, sometimes an array's bright rim."""
    log_bias = smooth_noise(mask.shape, int(rng.integers(1, 3)), rng) * (0.3 * rng.random() ** 1.5)
    if rng.random() < 0.5:
        log_bias += smooth_noise(mask.shape, rng.uniform(2.2, 3.4), rng) * rng.uniform(0.03, 0.27)
    if rng.random() < 0.4:
        depth = blur(mask, rng.uniform(10, 18))
        log_bias += (depth.max() - depth) * rng.uniform(-0.6, 1.3)
    return log_bias
