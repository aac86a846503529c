"""Examples for NPP's field: diseased brains under a bias that is known."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.resample import blur
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.methods.nn.tensors import to_array, to_tensor
from BrainPrepLib.methods.npp import frames
from BrainPrepLib.methods.npp.bias.bias_fit import halved
from BrainPrepLib.methods.npp.bias.cosines import Cosines
from BrainPrepLib.methods.npp.bias.field_objective import FieldExample
from BrainPrepLib.training.synthesis.augment import acquire, smooth_noise
from BrainPrepLib.training.synthesis.human.heads import Head
from BrainPrepLib.training.synthesis.human.lesions import DiseasePainter
from BrainPrepLib.training.synthesis.human.patients import Patient
from BrainPrepLib.training.synthesis.human.phantoms import Phantom, add_contrast_agent, cut_field_of_view, paint

_OWN_BIAS_FREQUENCY = 5
_LAMBDA_SHARE = 0.08
_LARGE_TUMOUR_SHARE = 0.4
_LARGE_PATCH_SHARE = 0.1
_RAMP_SHARE = 0.35


def field_example(head: Head, frame: Grid, rng: Generator, device: torch.device) -> FieldExample:
    """From a labelled head, in a random contrast."""
    phantom = paint(head, frame, rng)
    if rng.random() < 0.35:  # the flat contrast of spin echo and FLAIR
        power = rng.uniform(0.35, 0.9)
        phantom.image = phantom.image.clip(0) ** np.float32(power)
        phantom.grey, phantom.csf = phantom.grey**power, phantom.csf**power
    # What evens out a real scan's white matter is smooth bias, and finer anatomy that must stay.
    own = np.log(phantom.bias)
    smooth = _smooth_part(own, phantom.mask) if head.is_scan else own
    phantom.image *= np.exp((own - smooth) * phantom.mask + _texture(phantom.white, rng))
    if rng.random() < 0.1:
        add_contrast_agent(phantom, rng)
    return _diseased(phantom, smooth, None, frame, rng, device)


def patient_example(patient: Patient, frame: Grid, rng: Generator, device: torch.device) -> FieldExample:
    """From a real scan in its own contrast, with more disease painted into it."""
    phantom, known = patient.in_frame(frame, rng)
    return _diseased(phantom, np.log(phantom.bias), known, frame, rng, device)


def _diseased(
    phantom: Phantom, own_bias: Array, known: Array | None, frame: Grid, rng: Generator, device: torch.device
) -> FieldExample:
    spacing = float(frame.spacing.mean())
    disease, large = DiseasePainter(phantom, spacing, rng), rng.random()
    if large < _LARGE_TUMOUR_SHARE:
        disease.add_infiltrating_tumour()
    elif large < _LARGE_TUMOUR_SHARE + _LARGE_PATCH_SHARE:
        disease.add_large_patch()
    for _ in range(rng.choice(4, p=[0.5, 0.4, 0.1, 0] if disease.affected.any() else [0.15, 0.3, 0.35, 0.2])):
        disease.add_any()
    kind = rng.random()
    log_bias = np.zeros_like(own_bias) if kind < 0.08 else own_bias.clip(-1, 1)
    if kind > 0.3:
        log_bias = log_bias + _coil_bias(phantom.mask, rng)
    if rng.random() < _RAMP_SHARE:
        log_bias = log_bias + _ramp(log_bias.shape, rng)
    if rng.random() < 0.15:  # diffusion and BOLD scans have voxels of 2 to 4 mm
        phantom.image = blur(phantom.image, rng.uniform(0.4, 0.9))
    phantom.image = acquire(phantom.image * np.exp(log_bias), rng, thickest=7.5 / spacing, thick_share=0.5)
    if rng.random() < 0.2:
        cut_field_of_view(phantom, rng)
    image, scale = frames.condition(phantom.image)

    def volume(data: Array) -> Tensor:
        return to_tensor(data, device)[None, None]

    return FieldExample(
        volume(image),
        volume(log_bias - np.log(scale)),
        volume(phantom.white),
        volume(disease.affected),
        rng.uniform(-3.1, 1.1) if rng.random() < _LAMBDA_SHARE else None,
        volume(disease.mass),
        None if known is None else volume(known),
    )


def _smooth_part(values: Array, mask: Array) -> Array:
    cosines = Cosines(torch.device("cpu"))
    coarse_values, weights = (halved(to_tensor(data)[None, None]) for data in (values, mask))
    coefficients = cosines.fit(coarse_values, weights, 0.3 * (cosines.frequencies <= _OWN_BIAS_FREQUENCY))
    return to_array(cosines.volume(coefficients, values.shape))[0, 0]


def _texture(white: Array, rng: Generator) -> Array:
    """The log unevenness of healthy tissue: a little in white matter's tracts, and more from one nucleus to another."""
    tracts = smooth_noise(white.shape, int(rng.integers(14, 40)), rng) * (0.04 * rng.random() ** 2)
    return np.asarray(tracts + (1 - white) * smooth_noise(white.shape, 9, rng) * (0.07 * rng.random() ** 2))


def _ramp(shape: tuple[int, ...], rng: Generator) -> Array:
    """A log bias that rises evenly, mostly from one ear to the other, as when the head lies off the coil's centre."""
    i, j, k = (np.linspace(-1, 1, size, dtype=np.float32) for size in shape)
    across, along, up = (float(slope) for slope in rng.uniform(-1, 1, 3) * (0.5, 0.15, 0.15))
    return across * i[:, None, None] + along * j[:, None] + up * k


def _coil_bias(mask: Array, rng: Generator) -> Array:
    """A log bias: broad shading, sometimes the lobes of separate coils, sometimes an array's bright rim."""
    log_bias = smooth_noise(mask.shape, int(rng.integers(1, 3)), rng) * (0.3 * rng.random() ** 1.5)
    if rng.random() < 0.45:
        log_bias += smooth_noise(mask.shape, rng.uniform(2.2, 3.4), rng) * rng.uniform(0.03, 0.27)
    if rng.random() < 0.4:  # a head coil is symmetric, and most biases nearly are
        log_bias += rng.uniform(0.35, 0.5) * (log_bias[::-1] - log_bias)
    if rng.random() < 0.4:
        depth = blur(mask, rng.uniform(10, 18))
        log_bias += (depth.max() - depth) * rng.uniform(-0.6, 1.3)
    return log_bias
