"""Patches of one head at two visits, as matching leaves them: with changed lesions, and with all else that differs."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import Array, affine, transform_points
from BrainPrepLib.imaging.labels import as_labels, brain_mask
from BrainPrepLib.imaging.morphology import depth_in
from BrainPrepLib.imaging.resample import along_axis, blur
from BrainPrepLib.imaging.volume import Grid, bounding_box
from BrainPrepLib.methods.change.pairs import SPACING, cubic_matrix
from BrainPrepLib.methods.nn.resampling import sample, sampling_points
from BrainPrepLib.methods.nn.tensors import to_array, to_tensor
from BrainPrepLib.methods.registration.refine import AffineRefiner
from BrainPrepLib.training.manifest import Entry
from BrainPrepLib.training.synthesis.augment import noise_at_scale
from BrainPrepLib.training.synthesis.human import phantoms
from BrainPrepLib.training.synthesis.human.changed_lesions import ChangePainter
from BrainPrepLib.training.synthesis.human.edge_patches import TISSUE_NAMES, painted_tissues, patch_frame, sampled
from BrainPrepLib.training.synthesis.human.heads import Head

_SIZE = 40
_CONTRASTS = {  # how often each is painted; and the ranges of CSF and of grey matter, with white matter at 1
    "FLAIR": (0.7, (0.05, 0.5), (1.08, 1.45)),
    "T1": (0.15, (0.05, 0.5), (0.55, 0.9)),
    "T2": (0.15, (2.0, 3.8), (1.15, 1.6)),
}
_GREY = ("grey", "cerebellar grey", "deep grey", "stem", "lesion")


@dataclass(frozen=True)
class ChangedPair:
    earlier: Array
    later: Array
    inside: Array
    changed: Array
    """(2, i, j, k): the share of each voxel that a lesion has made brighter, and darker."""
    worth: Array


@dataclass(frozen=True)
class _Anatomy:
    """The healthy brain, with its median near 1, and the shares of what it is made of."""

    image: Array
    inside: Array
    tissue: Array
    white: Array
    fluid: Array
    """Where CSF may flow, and so look different at each visit."""
    lesion_sign: int


def label_head(entry: Entry, refiner: AffineRefiner) -> Head:
    """A whole-head label map as two channels: the depth in the brain, and `painted_tissues`."""
    labels = as_labels(read_volume(entry.file))
    mask = brain_mask(labels)
    box = bounding_box(mask.data, 8)
    labels, mask = labels.cropped(box), mask.cropped(box)
    channels = np.stack([depth_in(mask), painted_tissues(labels.data)])
    return Head(channels, labels.voxel_to_world, refiner.by_moments(mask))


def from_label_map(head: Head, rng: Generator) -> ChangedPair:
    """A random patch of a `label_head`, in a random contrast."""
    frame = _frame(head, rng)
    kind = rng.choice(list(_CONTRASTS), p=[share for share, _, _ in _CONTRASTS.values()])
    csf, grey = (rng.uniform(*limits) for limits in _CONTRASTS[kind][1:])
    brightness = phantoms.tissue_brightness(rng, (csf, grey)) | {"air": 0.0}
    if rng.random() < 0.5:  # the label maps are of old heads, and a young one has narrower sulci
        brightness["outer csf"] += rng.uniform(0, 0.6) * (grey - brightness["outer csf"])
    if rng.random() < 0.3:  # iron darkens the deep nuclei
        brightness["deep grey"] *= rng.uniform(0.7, 1)
    rows = [[brightness[n], n == "white", n in _GREY, n == "ventricle"] for n in TISSUE_NAMES]
    tables = np.array(rows, np.float32).T
    depth, image, white, cortex, ventricle = sampled(
        head, frame, lambda channels: np.concatenate([channels[:1], tables.take(channels[1].astype(np.uint8), 1)])
    )
    tissue = white + cortex
    if kind == "FLAIR":  # the ventricles' bright lining
        image += rng.uniform(0, 1.2) * blur(ventricle, rng.uniform(0.7, 2)) * tissue
    for mm, most in ((rng.uniform(2.5, 6), 0.05), (rng.uniform(10, 25), 0.06)):
        image *= 1 + rng.uniform(0, most) * noise_at_scale(frame, mm, rng)
    inside = depth + rng.uniform(-1.5, 1.5) + rng.uniform(0, 1) * noise_at_scale(frame, 15, rng) > 0
    fluid = ventricle + (1 - tissue - ventricle) * (rng.random() < 0.4)
    anatomy = _Anatomy(image * (2 / (1 + grey)), inside, tissue, white, fluid, -1 if kind == "T1" else 1)
    return _visits(anatomy, frame, rng, sharp=True)


def from_scan(head: Head, rng: Generator, *, lesion_sign: int) -> ChangedPair:
    """A random patch of a real scan, whose channels are its mask and its corrected image."""
    frame = _frame(head, rng)
    mask, image = sampled(head, frame, lambda channels: channels)
    some = head.channels[:, ::4, ::4, ::2]
    image /= np.median(some[1][some[0] > 0.5])
    inside = (mask > 0.5) & head.grid.covers(frame)
    tissue = ((0.45 - np.abs(image - 1)) / 0.15).clip(0, 1) * inside
    white = tissue * (blur(tissue, 2.0) > 0.9)
    fluid = ((0.55 - image) / 0.2).clip(0, 1) * inside
    return _visits(_Anatomy(image, inside, tissue, white, fluid, lesion_sign), frame, rng, sharp=False)


def _frame(head: Head, rng: Generator) -> Grid:
    places = np.argwhere(head.channels[0, ::4, ::4, ::4] > 0.5)
    centre = transform_points(head.voxel_to_world, 4 * places[rng.integers(len(places))])
    frame = patch_frame(head, centre, _SIZE, rng)
    return Grid(frame.shape, frame.voxel_to_world @ affine(SPACING, (1 - SPACING) * (_SIZE - 1) / 2))


def _visits(anatomy: _Anatomy, frame: Grid, rng: Generator, *, sharp: bool) -> ChangedPair:
    """An anatomy that is not `sharp` has been through a scanner already."""
    painter = ChangePainter(frame, anatomy.tissue * anatomy.inside, anatomy.white, anatomy.lesion_sign, rng)
    for _ in range(rng.integers(5)):
        painter.add_unchanged()
    for _ in range(rng.integers(7)):
        painter.add_changed()
    images = [_with_artefacts(anatomy, added, frame, rng) for added in painter.added]
    images = _misaligned(images, frame, rng)
    thick = rng.random() < (0.75 if sharp else 0.5)
    axis, slice_mm = int(rng.choice(3, p=[0.12, 0.08, 0.8])), rng.uniform(2, 4) if rng.random() < 0.8 else 5.5
    softness, noise = rng.uniform(0.3, 0.75), float(np.exp(rng.uniform(np.log(0.01), np.log(0.052))))
    scans = []
    for image in images:
        image = blur(image, softness * np.exp(rng.normal(0, 0.13, 3)))
        grain = blur(rng.standard_normal(frame.shape, np.float32), rng.uniform(0.3, 0.65))
        if thick:
            image, grain = _in_slices([image, grain], axis, slice_mm * rng.uniform(0.9, 1.1) / SPACING, rng)
        scans.append(np.abs(image + grain * np.float32(noise * rng.uniform(0.7, 1.4) / grain.std())))
    inside = anatomy.inside.copy()
    if rng.random() < 0.1:  # the end of a field of view
        np.moveaxis(inside, axis, 0)[:: rng.choice([-1, 1])][: rng.integers(4, _SIZE // 2)] = False
    level = np.float32(np.exp(rng.normal(0, 0.06)))
    return ChangedPair(scans[0] * level, scans[1] * level, inside, painter.changed, painter.worth * inside)


def _with_artefacts(anatomy: _Anatomy, lesions: Array, frame: Grid, rng: Generator) -> Array:
    """One visit's image, with what differs from visit to visit and is no lesion."""
    image = (anatomy.image + lesions * np.float32(np.exp(rng.normal(0, 0.06)))).clip(0.03)
    image += rng.normal(0, 0.015) * anatomy.white + rng.normal(0, 0.03) * (1 - anatomy.tissue)
    if rng.random() < 0.4:  # flowing CSF, and vessels
        flow = (noise_at_scale(frame, rng.uniform(4, 14), rng) - rng.uniform(0, 1.3)).clip(0, 1)
        image += flow * anatomy.fluid * (rng.uniform(0.5, 1.7) - image)
    if rng.random() < 0.3:  # atrophy or swelling moves every border of the CSF
        border = (1 - np.abs(2 * blur(anatomy.tissue, 0.7) - 1)) * (1 + 0.5 * noise_at_scale(frame, 25, rng))
        fluid = float(np.average(anatomy.image, weights=(1 - anatomy.tissue) * anatomy.inside + 1e-6))
        image += (rng.uniform(0, 0.6) * border).clip(0, 1) * (fluid - image)
    if rng.random() < 0.4:  # fat, dura and sinuses at the mask's edge
        rim = (2 - 2 * blur(np.pad(anatomy.inside, 3, "edge"), rng.uniform(0.5, 1.2))[3:-3, 3:-3, 3:-3]).clip(0, 1)
        image += rim * rng.uniform(0, 0.4) * noise_at_scale(frame, rng.uniform(4, 14), rng)
    if rng.random() < 0.3:
        image += _ghosts(frame, rng)
    log_shading = rng.uniform(0, 0.022) * noise_at_scale(frame, rng.uniform(12, 40), rng)
    if rng.random() < 0.3:  # slices that are brighter or darker as a whole
        log_shading += rng.uniform(0, 0.035) * blur(rng.standard_normal((1, 1, _SIZE), np.float32), (0, 0, 0.8))
    if rng.random() < 0.1:  # the signal falls towards the end of the coil, or beside air
        outside = blur(np.pad(~anatomy.inside, 8, "edge"), rng.uniform(3, 7))[8:-8, 8:-8, 8:-8]
        log_shading -= rng.uniform(0.2, 1.0) * outside * (0.5 + 0.6 * noise_at_scale(frame, 35, rng)).clip(0)
    return np.asarray(image * np.exp(log_shading), np.float32)


def _ghosts(frame: Grid, rng: Generator) -> Array:
    """A band of ripples along the phase-encoding axis, as a pulsing vessel or a moving eye leaves."""
    i, j, k = np.indices(frame.shape, np.float32, sparse=True)
    across = j if rng.random() < 0.5 else i
    band = np.exp(-(((across - rng.uniform(0, _SIZE)) / rng.uniform(1.5, 10)) ** 2))
    band = band * np.exp(-(((k - rng.uniform(0, _SIZE)) / rng.uniform(2, 14)) ** 2))
    return np.asarray(rng.uniform(0.02, 0.09) * band * noise_at_scale(frame, rng.uniform(2.5, 5), rng))


def _misaligned(images: list[Array], frame: Grid, rng: Generator) -> list[Array]:
    """Each moved by half of a small, uneven shift."""
    mm, over = rng.uniform(0.1, 0.75), rng.uniform(7, 25)
    shifts = np.stack([noise_at_scale(frame, over, rng) for _ in range(3)], axis=-1)
    half, points = to_tensor(shifts * (mm / (_SIZE * SPACING))), sampling_points(frame, frame)
    return [
        to_array(sample(to_tensor(image)[None], points + side * half, padding="border")[0])
        for image, side in zip(images, (-1, 1), strict=True)
    ]


def _in_slices(images: list[Array], axis: int, thickness: float, rng: Generator) -> list[Array]:
    """Averaged into slices of this many voxels, and interpolated back as `paired` does."""
    centres = np.arange(-rng.uniform(0, thickness), _SIZE + thickness, thickness)
    offsets = np.abs(centres.clip(0, _SIZE - 1)[:, None] - np.arange(_SIZE))
    gather = np.clip(thickness * rng.uniform(0.4, 0.55) + 0.5 - offsets, 0, 1)
    gather /= gather.sum(axis=1, keepdims=True)
    matrix = cubic_matrix((np.arange(_SIZE) - centres[0]) / thickness, len(centres)) @ gather
    return [along_axis(image, matrix, axis) for image in images]
