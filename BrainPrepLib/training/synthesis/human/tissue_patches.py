"""Patches of a head at 1 mm, in any contrast and resolution, with what is known of their tissues."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.imaging.labels import Tissue
from BrainPrepLib.imaging.resample import blur
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.methods.npp.mask import edge
from BrainPrepLib.training.synthesis.augment import acquire, noise_at_scale
from BrainPrepLib.training.synthesis.human import phantoms
from BrainPrepLib.training.synthesis.human.coverings import layered
from BrainPrepLib.training.synthesis.human.edge_patches import TISSUE_NAMES, patch_frame, sampled
from BrainPrepLib.training.synthesis.human.heads import Head
from BrainPrepLib.training.synthesis.human.phantoms import Phantom
from BrainPrepLib.training.synthesis.human.tissue_heads import LABEL_MAP_CHANNELS
from BrainPrepLib.training.synthesis.slices import random_slicing

_SIZE = 56
_BRAIN_CLASSES = np.array([Tissue.GREY, Tissue.WHITE, Tissue.VENTRICLES])[:, None, None, None]
_WIDEST_GAP_MM = 8.0  # between the brain's envelope and the skull


@dataclass
class Truth:
    classes: Array
    """(4, i, j, k): each voxel's shares of the network's classes, times how much that voxel counts."""
    inside: Array
    """The share of each voxel that lies inside the skull."""
    inside_known: Array
    """How much `inside` counts."""


@dataclass(frozen=True)
class TissuePatch:
    image: Array
    places: Array
    voxel_mm: Array
    scanned: Array
    """1 inside the field of view."""


def labelled_patch(head: Head, rng: Generator, *, plain: bool = False) -> tuple[TissuePatch, Truth]:
    """A random patch of a `tissue_head`. A `plain` one of a real scan is left as it was scanned."""
    frame, own_mm = _frame(head, head.channels[1, ::4, ::4, ::4] > -2, rng), head.grid.spacing
    if len(head.channels) == LABEL_MAP_CHANNELS:
        phantom, truth = _from_label_map(head, frame, rng)
    else:
        phantom, truth = _from_scan(head, frame, rng)
        if plain:
            places = edge.places_of(frame, head.world_to_template)
            return TissuePatch(phantom.image, places, own_mm, np.ones_like(phantom.image)), truth
        if rng.random() < 0.5:
            phantom = phantoms.with_other_contrast(phantom, rng)
    if rng.random() < 0.35:
        _add_white_matter_lesions(phantom, frame, rng)
    if rng.random() < 0.25:
        _add_large_lesion(phantom, truth, frame, rng)
    if rng.random() < 0.08:
        phantoms.add_contrast_agent(phantom, rng)
    if rng.random() < 0.2:  # the flat contrast of spin echo, in which fluid and bone are not dark either
        phantom.image = phantom.image.clip(0) ** np.float32(rng.uniform(0.5, 0.9))
    return _scanned(head, frame, phantom.image, own_mm, rng), truth


def visit_patches(series: Sequence[Head], rng: Generator) -> list[TissuePatch]:
    """The same place in each of a visit's aligned series."""
    frame, patches = _frame(series[0], series[0].channels[0, ::4, ::4, ::4] > 0.1, rng), []
    for head in series:
        (image,), covered = sampled(head, frame, lambda channels: channels[1:]), head.grid.covers(frame)
        own_mm = head.grid.spacing[list(head.grid.moved(head.world_to_template).upright_axes)].clip(1)
        places = edge.places_of(frame, head.world_to_template)
        patches.append(TissuePatch(_shaded(image, frame, rng), places, own_mm, covered.astype(np.float32)))
    return patches


def _frame(head: Head, candidates: Array, rng: Generator) -> Grid:
    """`candidates` marks every fourth voxel. Some patches are drawn to the middle, where the ventricles are."""
    points = transform_points(head.voxel_to_world, 4 * rng.choice(np.argwhere(candidates), 8))
    nearest = np.abs(transform_points(head.world_to_template, points) - [0, -20, 5]).max(axis=1).argmin()
    return patch_frame(head, points[nearest if rng.random() < 0.2 else 0], _SIZE, rng)


def _with_the_rest(shares: Array) -> Array:
    return np.concatenate([(1 - shares.sum(axis=0, keepdims=True)).clip(0), shares])


def _from_scan(head: Head, frame: Grid, rng: Generator) -> tuple[Phantom, Truth]:
    """No scan has a true outline of the skull, so only what is surely inside or outside counts."""
    values = sampled(head, frame, lambda channels: np.concatenate([channels[0] == _BRAIN_CLASSES, channels[1:]]))
    classes, (envelope, image) = _with_the_rest(values[:3]), values[3:]
    brain = np.maximum(1 - classes[0], (envelope - 2).clip(0, 1))
    phantom = Phantom(image, brain, classes[2].copy(), np.ones_like(image))
    if head.grid.spacing.max() > 1.5:
        # Such labels draw the cortex otherwise than FreeSurfer does, so only the middle of each tissue counts.
        sure = np.stack([blur(share, 1.2) > least for share, least in zip(classes, (0.8, 0.9, 0.9, 0), strict=True)])
        classes = 0.5 * classes * sure
    above_neck = frame.moved(head.world_to_template).coordinates()[2] > -58
    inside, widest_gap = (envelope > 0).astype(np.float32), _WIDEST_GAP_MM + 5 * _near_brainstem(head, frame)
    return phantom, Truth(classes, inside, ((envelope > 0.5) | ((envelope < -widest_gap) & above_neck)) * 1.0)


def _near_brainstem(head: Head, frame: Grid) -> Array:
    """From 0 to 1. The cisterns there are wide at any age."""
    x, y, z = frame.moved(head.world_to_template).coordinates()
    return np.asarray(((38 - np.hypot(x, y + 32)) / 14).clip(0, 1) * (-z / 20).clip(0, 1))


def _from_label_map(head: Head, frame: Grid, rng: Generator) -> tuple[Phantom, Truth]:
    brightness = phantoms.tissue_brightness(rng) | {"air": 0.0}
    if rng.random() < 0.15:  # fat suppression
        left = rng.uniform(0.1, 0.4) / max(brightness["fat"], 0.4)
        brightness |= {name: brightness[name] * left for name in ("fat", "marrow", "skin")}
    tables = np.array([[brightness[n], (n == "outer csf") - (n == "muscle")] for n in TISSUE_NAMES], np.float32).T

    def prepare(channels: Array) -> Array:
        looks = tables.take(channels[3].astype(np.uint8), 1)
        return np.concatenate([channels[0] == _BRAIN_CLASSES, channels[1:3], looks])

    values = sampled(head, frame, prepare)
    classes, (envelope, skull, image, csf_or_muscle) = _with_the_rest(values[:3]), values[3:]
    marbling = noise_at_scale(frame, rng.uniform(2.5, 9), rng)
    image = image * np.exp(marbling * (rng.uniform(0, 0.05) + (skull < 0) * rng.uniform(0.05, 0.4)))
    image += (-csf_or_muscle).clip(0) * (marbling - 0.3).clip(0, 1) * (brightness["fat"] * rng.random())
    image *= 1 + classes[1] * noise_at_scale(frame, rng.uniform(10, 30), rng) * rng.uniform(0, 0.06)
    if rng.random() < 0.6:  # veins, the falx, and fluid that flows
        veins = (3 * (noise_at_scale(frame, rng.uniform(4, 14), rng) - rng.uniform(0.3, 1.5))).clip(0, 1)
        image += veins * csf_or_muscle.clip(0) * (brightness["grey"] * rng.uniform(0.1, 1.0) - image)
    # The label maps count dura and the skull's inner table as CSF, and most of their heads are old.
    gap = rng.uniform(1.0, 7.0) + rng.uniform(0.2, 1.0) * noise_at_scale(frame, rng.uniform(20, 40), rng)
    gap += 8 * _near_brainstem(head, frame)
    depth = np.maximum(np.minimum(envelope + gap, skull - rng.uniform(0.5, 2.5)), envelope + 0.5)
    image = _with_skull(image, depth, skull, classes[0], brightness, frame, rng)
    inside = np.maximum((depth + 0.5).clip(0, 1), 1 - classes[0])
    brain = np.maximum(1 - classes[0], (envelope - 1).clip(0, 1))
    phantom = Phantom(image, brain, classes[2].copy(), np.ones_like(image), brightness["ventricle"], brightness["grey"])
    return phantom, Truth(classes, inside, np.ones_like(inside))


def _with_skull(
    image: Array, depth: Array, labelled: Array, free: Array, brightness: dict[str, float], frame: Grid, rng: Generator
) -> Array:
    """Paint the dura where `depth` is 0, and bone beyond it, in the share of each voxel that is `free` of brain.

    `labelled` is the depth inside the label map's own skull, which is often kept.
    """
    dura, thickness = brightness["grey"] * rng.uniform(0.2, 1.0), rng.uniform(0.4, 1.6)
    dura = min(dura, 0.8) if brightness["ventricle"] > 1 else dura
    bone, beyond = brightness["bone"], thickness / 2 - depth
    layers = [(0.0, brightness["outer csf"]), (thickness, dura)]
    where = free * (beyond + 1.5).clip(0, 1)
    if rng.random() < 0.6:
        layers += [(rng.uniform(0.5, 2.5), bone), (rng.uniform(0, 5), brightness["marrow"] * rng.uniform(0.5, 1.5))]
        layers += [(rng.uniform(0.5, 3), bone), (rng.uniform(1, 4), brightness["muscle"])]
        layers += [(rng.uniform(2, 9), brightness["fat"]), (20, 0.0)]
        where *= np.maximum((noise_at_scale(frame, 40, rng) + rng.uniform(0.5, 2)).clip(0, 1), labelled > -1)
    else:
        layers += [(20, bone)]
        where *= (labelled + 2).clip(0, 1)
    texture = np.exp(rng.uniform(0, 0.3) * noise_at_scale(frame, rng.uniform(4, 12), rng))
    return np.asarray(image + where * (layered(beyond, layers) * texture - image))


def _add_white_matter_lesions(phantom: Phantom, frame: Grid, rng: Generator) -> None:
    """Spots and plaques. They still count as white matter, as they do for FreeSurfer."""
    spots = (2.5 * (noise_at_scale(frame, rng.uniform(5, 14), rng) - rng.uniform(0.6, 1.8))).clip(0, 1)
    spots *= (5 * blur(phantom.white, 1.2) - 3.7).clip(0, 1)
    brightness = rng.uniform(0.45, 0.85) if phantom.grey < 1 else rng.uniform(1.3, max(2.2, 0.7 * phantom.csf))
    phantom.image += spots * (brightness - phantom.image)


def _add_large_lesion(phantom: Phantom, truth: Truth, frame: Grid, rng: Generator) -> None:
    """A cavity, which counts as CSF, or a tumour, of which we know only that it lies inside the skull."""
    offsets = np.indices(frame.shape, np.float32, sparse=True)
    distance = np.sqrt(sum((axis - np.float32(rng.uniform(0, _SIZE))) ** 2 for axis in offsets))
    depth = rng.uniform(10, 42) - distance + rng.uniform(1, 5) * noise_at_scale(frame, rng.uniform(10, 25), rng)
    share = (depth / rng.uniform(1, 6) + 0.5).clip(0, 1) * phantom.mask * (1 - truth.classes[3])
    texture = noise_at_scale(frame, rng.uniform(4, 12), rng)
    if rng.random() < 0.65:
        remains = (2 * (texture - rng.uniform(0, 2))).clip(0, 1)
        filling = phantom.csf + remains * (phantom.grey * rng.uniform(0.4, 1.2) - phantom.csf)
        counted = truth.classes.sum(axis=0)
        truth.classes *= 1 - share
        truth.classes[0] += counted * share * (1 - remains)
    else:
        filling = rng.uniform(0.5, 2.6) * np.exp(rng.uniform(0, 0.25) * texture)
        truth.classes *= 1 - share
    phantom.image += share * (filling - phantom.image)


def _shaded(image: Array, frame: Grid, rng: Generator) -> Array:
    """With the little bias that a correction leaves, and its error in white matter's level."""
    return np.asarray(image * np.exp(rng.normal(0, 0.04) + rng.uniform(0, 0.05) * noise_at_scale(frame, 45, rng)))


def _scanned(head: Head, frame: Grid, image: Array, own_mm: Array, rng: Generator) -> TissuePatch:
    slicing = random_slicing(_SIZE, rng, own_mm=own_mm)
    noise = (0.11 if own_mm.max() < 1.5 else 0.06) * 1.27 ** len(slicing.profiles)
    image = slicing.apply(acquire(_shaded(image, frame, rng), rng, thickest=1, noise=noise))
    scanned = slicing.used()
    if rng.random() < 0.08:  # beyond the field of view, its last slice is repeated
        axis, end = int(rng.choice(3, p=[0.25, 0.15, 0.6])), int(rng.integers(6, _SIZE // 2))
        side = slice(None, None, rng.choice([-1, 1]))
        slices, known = (np.moveaxis(data, axis, 0)[side] for data in (image, scanned))
        slices[:end], known[:end] = slices[end], 0
    places = edge.places_of(frame, head.world_to_template) + rng.normal(0, 0.02, (3, 1, 1, 1))
    return TissuePatch(image, places, slicing.stated_mm, scanned)
