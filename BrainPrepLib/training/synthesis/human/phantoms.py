"""New images of a head: other poses, contrasts, lesions, scanners and protocols."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.resample import along_axis, blur
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.methods.nn.resampling import sample
from BrainPrepLib.methods.nn.tensors import to_array, to_tensor
from BrainPrepLib.training.synthesis.augment import (
    acquire,
    coil_bias,
    curve,
    deformed_points,
    slice_profile,
    smooth_noise,
)
from BrainPrepLib.training.synthesis.human import echo_planar
from BrainPrepLib.training.synthesis.human.heads import TISSUES, Head

Contrast = tuple[float, float]
"""The brightness of CSF and of grey matter, with white matter at 1."""


@dataclass
class Phantom:
    """An image and the truth about it, all on one grid."""

    image: Array
    mask: Array
    white: Array
    bias: Array
    """What `image` was multiplied by; without it white matter is at 1."""
    csf: float = 0.25
    grey: float = 0.7
    """The brightness of CSF and of grey matter, without the bias. The defaults are a T1's."""


def paint(head: Head, frame: Grid, rng: Generator, contrast: Contrast | None = None) -> Phantom:
    """The healthy head in `frame`, in a random contrast by default. A scan's bias is given, but not yet applied."""
    points = deformed_points(head.grid, frame, rng, mm=2.2)
    return (_from_scan if head.is_scan else _from_tissues)(head, points, rng, contrast)


def synthesise(head: Head, frame: Grid, rng: Generator, *, spacing: float) -> Phantom:
    """Image `head` in `frame`, whose voxels stand for `spacing` millimetres."""
    phantom = paint(head, frame, rng)
    if rng.random() < 0.15:
        add_contrast_agent(phantom, rng)
    if rng.random() < 0.25:
        add_lesion(phantom, rng, spacing)
    if rng.random() < 0.04:  # already stripped, by a tool with some margin
        phantom.image *= blur(phantom.mask, 1.0) > rng.uniform(0.1, 0.5)
    elif rng.random() < 0.1:  # the ghost that motion leaves along the phase-encoding axis
        ghost = np.roll(phantom.image, rng.integers(-40, 40), int(rng.integers(3)))
        phantom.image += rng.uniform(0, 0.15) * (ghost - phantom.image)
    phantom.bias = phantom.bias * coil_bias(frame.shape, rng)
    phantom.image = acquire(phantom.image * phantom.bias, rng, thickest=7.5 / spacing)
    if rng.random() < 0.3:
        cut_field_of_view(phantom, rng)
    return phantom


def synthesise_echo_planar(head: Head, frame: Grid, rng: Generator) -> Phantom:
    """A diffusion or BOLD scan. The mask follows the brain to where it appears, which is not quite where it is."""
    spacing, phantom = float(frame.spacing.mean()), paint(head, frame, rng, echo_planar.contrast(rng))
    lesion = maybe_add_lesion(phantom, rng, spacing, echo_planar=True)
    signal = np.maximum(phantom.mask, lesion * phantom.image.clip(0, 2))
    beyond = (1 - blur(phantom.mask, 1.2) / rng.uniform(0.1, 0.5)).clip(0, 1) * (1 - phantom.mask)
    image = echo_planar.without_scalp(phantom.image, beyond, frame.moved(head.world_to_template), rng)
    if rng.random() < 0.2:
        image *= echo_planar.saturation_band(frame, rng)
    bent, bias = echo_planar.distortion(frame, head.world_to_template, rng), phantom.bias * coil_bias(frame.shape, rng)
    image, signal = bent.move(image * bias) * bent.gain, bent.move(signal) * bent.gain
    sizes = np.full(3, rng.uniform(1.8, 3.6))
    sizes[rng.choice(3, p=[0.15, 0.05, 0.8])] *= rng.uniform(1, 1.8)
    image = acquire(image, rng, thickest=1, noise=0.2)
    for axis in np.flatnonzero(sizes > spacing):
        profile = slice_profile(frame.shape[axis], sizes[axis] / spacing, rng)
        image, signal = (along_axis(data, profile, int(axis)) for data in (image, signal))
    # A voxel that is mostly outside still belongs to the mask if it shows bright brain.
    mask = np.maximum(bent.move(phantom.mask), (3 * signal - 1).clip(0, 1))
    phantom = Phantom(image, mask, bent.move(phantom.white), bias)
    if rng.random() < 0.7:
        cut_field_of_view(phantom, rng)
    return phantom


def _sample(head: Head, image: Array, points: Tensor) -> Phantom:
    # White matter lies deep inside the mask, so one channel carries both; sampling is the dear part.
    mask, white = head.channels[:2]
    both, image = to_array(sample(to_tensor(np.stack([mask + white, image])), points))
    return Phantom(image, both.clip(0, 1), (both - 1).clip(0, 1), np.ones_like(image))


def _contrast(rng: Generator) -> Contrast:
    kind = rng.choice(["T1", "T2", "FLAIR", "PD", "any"], p=[0.28, 0.27, 0.25, 0.05, 0.15])
    csf, grey = {
        "T1": ((0.05, 0.55), (0.5, 0.93)),
        "T2": ((2.0, 4.5), (1.15, 1.7)),
        "FLAIR": ((0.05, 0.5), (1.1, 1.5)),
        "PD": ((0.9, 1.6), (1.05, 1.35)),
        "any": ((0.0, 3.0), (0.4, 1.8)),
    }[kind]
    return rng.uniform(*csf), rng.uniform(*grey)


def _from_scan(head: Head, points: Tensor, rng: Generator, contrast: Contrast | None) -> Phantom:
    plain = _sample(head, head.appearance[0], points)
    coarse_bias = sample(to_tensor(head.appearance[1:]), points[2::4, 2::4, 2::4], padding="border")
    log_bias = to_array(functional.interpolate(coarse_bias[None], plain.image.shape, mode="trilinear"))[0, 0]
    return replace(with_other_contrast(plain, rng, contrast), bias=np.exp(log_bias * rng.uniform(-0.3, 1.3)))


def with_other_contrast(plain: Phantom, rng: Generator, contrast: Contrast | None = None) -> Phantom:
    """A real T1 with its brightness mapped anew: a little, or so that it looks like another sequence."""
    image, mask, white = plain.image, plain.mask, plain.white
    inner = image.clip(0) ** np.float32(np.exp(rng.uniform(-0.35, 0.35)))
    outer = inner
    if contrast or rng.random() < 0.45:
        csf, grey = contrast or _contrast(rng)
        grey_level = float(np.clip(np.median(image[(mask > 0.99) & (white < 0.01)]), 0.5, 0.9))
        csf_level = rng.uniform(0.3, 0.5) * grey_level
        inner = curve(image, [csf_level, grey_level, 0.97, 1.1], [csf, grey, 1.0, 1.0])
        plain = replace(plain, csf=csf, grey=grey)
    if inner is not outer or rng.random() < 0.5:
        muscle, fat = rng.uniform(0.2, 1.2), np.exp(rng.uniform(-1.0, 1.3))
        outer = curve(image, [0, 0.15, 0.55, 1.2, 3], [0, rng.uniform(0.03, 0.25), muscle, fat, 1.5 * fat])
        # Labels do not say how far CSF reaches towards the skull, so let that vary.
        reach = np.clip((blur(mask, 1.0) - rng.uniform(0.1, 0.55)) * 3 + 0.5, 0, 1)
        inside = np.maximum(mask, reach)
        inner = outer + inside * (inner - outer)
    return replace(plain, image=inner)


def tissue_brightness(rng: Generator, contrast: Contrast | None = None) -> dict[str, float]:
    """A random value for each of `TISSUES`, and for fat."""
    csf, grey = contrast or _contrast(rng)
    fat = float(np.exp(rng.uniform(-1.0, 1.3)))
    return {
        "white": 1.0,
        "grey": grey,
        "cerebellar grey": grey * rng.uniform(0.92, 1.1),
        "deep grey": 1 + (grey - 1) * rng.uniform(0.3, 0.9),
        "stem": 1 + (grey - 1) * rng.uniform(-0.1, 0.4),
        "ventricle": csf,
        "outer csf": csf * rng.uniform(0.6, 1.0),
        "lesion": grey * rng.uniform(0.7, 1.5),
        "vessel": rng.uniform(0, 0.8) if rng.random() < 0.7 else rng.uniform(1, 2.5),  # or enhancing
        "eye": csf * rng.uniform(0.7, 1.2),
        "muscle": rng.uniform(0.2, 1.1),
        "mucosa": rng.uniform(0.3, 2.0),
        "skin": fat * rng.uniform(0.5, 1.0),
        "bone": rng.uniform(0.0, 0.25),
        "marrow": fat * rng.uniform(0.1, 0.9),
        "fat": fat,
    }


def _from_tissues(head: Head, points: Tensor, rng: Generator, contrast: Contrast | None) -> Phantom:
    brightness = tissue_brightness(rng, contrast)
    csf, grey, fat = (brightness[name] for name in ("ventricle", "grey", "fat"))
    means = np.array([brightness[name] for name in TISSUES], np.float32)
    split = list(TISSUES).index("vessel")
    shares, gap = np.split(head.appearance, [len(TISSUES)])
    inner, outer = np.tensordot(means[:split], shares[:split], 1), np.tensordot(means[split:], shares[split:], 1)
    # One label covers muscle and fat alike, so give it their marbling.
    marbling = smooth_noise(outer.shape, int(rng.integers(10, 40)), rng)
    outer *= np.exp(marbling * rng.uniform(0.1, 0.5))
    outer += shares[list(TISSUES).index("muscle")] * np.clip(marbling - 0.5, 0, 1) * (fat * rng.random())
    inner *= 1 + smooth_noise(inner.shape, 40, rng) * rng.uniform(0, 0.04)
    return replace(_sample(head, inner + outer + _fill_gap(gap, brightness, rng), points), csf=csf, grey=grey)


def _fill_gap(layers: Array, brightness: dict[str, float], rng: Generator) -> Array:
    """CSF, then dura, then bone. The label maps have no dura, and more CSF than a young head has."""
    csf, bone = brightness["outer csf"], brightness["bone"]
    if rng.random() < 0.25:
        return np.asarray(csf * layers.sum(axis=0))
    dura = rng.uniform(0.1, 0.8)
    dura_at = rng.uniform(0.3, 2.5) + 0.7 * smooth_noise(layers.shape[1:], 8, rng)
    filled = np.zeros_like(layers[0])
    for number, layer in enumerate(layers):
        before, beyond = np.clip(dura_at - number, 0, 1), np.clip(number - dura_at, 0, 1)
        filled += layer * (dura + before * (csf - dura) + beyond * (bone - dura))
    return filled


def add_contrast_agent(phantom: Phantom, rng: Generator) -> None:
    """Bright patches of dura and sinus that hug the brain, and bright vessels everywhere but in white matter."""
    shape = phantom.image.shape
    nearness = blur(phantom.mask, rng.uniform(0.8, 1.5))
    shell = np.clip(1 - np.abs(nearness - rng.uniform(0.14, 0.3)) / 0.14, 0, 1) * (1 - phantom.mask)
    dura = shell * np.clip(smooth_noise(shape, 8, rng) + rng.uniform(-0.3, 0.8), 0, 1)
    # Two smooth fields are both near zero along winding lines.
    distance = np.hypot(smooth_noise(shape, 9, rng), smooth_noise(shape, 9, rng))
    vessels = np.clip(1 - distance / rng.uniform(0.1, 0.22), 0, 1) * (nearness > 0.02) * (1 - phantom.white)
    phantom.image += np.maximum(dura, vessels) * np.maximum(rng.uniform(1.0, 2.6) - phantom.image, 0)


def maybe_add_lesion(phantom: Phantom, rng: Generator, spacing: float, *, echo_planar: bool) -> Array:
    """Gives the share of each voxel that is lesion. Diffusion weighting is there to show acute infarcts."""
    if echo_planar and phantom.csf < 0.8 and rng.random() < 0.55:
        return add_lesion(phantom, rng, spacing, acute=True)
    return add_lesion(phantom, rng, spacing) if rng.random() < 0.3 else np.zeros_like(phantom.image)


def add_lesion(phantom: Phantom, rng: Generator, spacing: float, *, acute: bool = False) -> Array:
    """A tumour, infarct or cavity, which stays part of the mask. Gives its share of each voxel.

    An `acute` infarct is large and bright.
    """
    inside, share = np.argwhere(phantom.mask[::4, ::4, ::4] > 0.9) * 4, np.zeros_like(phantom.image)
    if len(inside) == 0:
        return share
    radii = (rng.uniform(15, 55) if acute else rng.uniform(8, 36)) * rng.uniform(0.75, 1.3, 3) / spacing
    axes = np.ogrid[tuple(slice(n) for n in phantom.image.shape)]
    squares = [(((a - c) / r) ** 2).astype(np.float32) for a, c, r in zip(axes, rng.choice(inside), radii, strict=True)]
    distance = np.sqrt(squares[0] + squares[1] + squares[2]) + 0.12 * smooth_noise(phantom.image.shape, 12, rng)
    for reach in (1.0, rng.uniform(0.5, 0.9))[: rng.integers(1, 3)]:  # a rim, then a core
        blob = np.clip((reach - distance) * rng.uniform(5, 20), 0, 1) * phantom.mask
        value = rng.uniform(*((1.6, 3.5) if acute else (0.03, 0.4) if rng.random() < 0.45 else (0.4, 2.8)))
        texture = 1 + rng.uniform(0, 0.2) * smooth_noise(blob.shape, 24, rng)
        phantom.image += blob * (value * texture - phantom.image)
        phantom.white *= 1 - blob
        share = np.maximum(share, blob)
    return share


def cut_field_of_view(phantom: Phantom, rng: Generator) -> None:
    """Blank what a tight or tilted slab would miss. The mask goes on: a scan's own grid ends it."""
    shape = phantom.image.shape
    axes = [np.linspace(-1, 1, n, dtype=np.float32) for n in shape]
    for _ in range(rng.integers(1, 3)):
        normal = rng.normal(0, 0.15, 3).astype(np.float32)
        normal[rng.choice(3, p=[0.2, 0.15, 0.65])] = rng.choice([-1, 1], p=[0.65, 0.35])
        height = normal[0] * axes[0][:, None, None] + normal[1] * axes[1][:, None] + normal[2] * axes[2]
        kept = height < 1.0 - 0.7 * rng.random() ** 2
        phantom.image *= kept
        phantom.white *= kept
