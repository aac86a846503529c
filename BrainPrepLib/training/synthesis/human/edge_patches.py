"""Patches of a head's surface at 1 mm, in any contrast and resolution, with the true depth and a faulty one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from scipy import special

from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.imaging.labels import FREESURFER, as_labels, brain_mask, numbering_of
from BrainPrepLib.imaging.morphology import depth_in
from BrainPrepLib.imaging.resample import blur, resample, shrink
from BrainPrepLib.imaging.volume import Grid, Volume, bounding_box
from BrainPrepLib.methods.nn.resampling import sample, sampling_points
from BrainPrepLib.methods.nn.tensors import to_array, to_tensor
from BrainPrepLib.methods.npp.mask import edge
from BrainPrepLib.methods.registration.refine import AffineRefiner
from BrainPrepLib.training.manifest import Entry
from BrainPrepLib.training.synthesis.augment import acquire, coil_bias, jittered, noise_at_scale
from BrainPrepLib.training.synthesis.human import coverings, echo_planar, phantoms
from BrainPrepLib.training.synthesis.human.heads import TISSUES, Head, coarse_head
from BrainPrepLib.training.synthesis.human.phantoms import Contrast, Phantom
from BrainPrepLib.training.synthesis.human.surface_lesions import add_surface_lesion
from BrainPrepLib.training.synthesis.slices import Slicing, random_slicing

_PATCH = 72
_AROUND_MM = 26
_COARSEST_MM = 1.5
_ECHO_PLANAR_SHARE = 0.2
_ECHO_PLANAR_BORDER_MM = 0.5  # distortion and ringing carry the brain's signal a little beyond its edge
_SURFACE_LESION_SHARE = 0.25
_SHOWN_MM = 4.0  # about the width of a blurred edge
TISSUE_NAMES = ("air", *TISSUES)
_TISSUE_WORTH = 0.5
_CHIASM, _CHIASM_ROOM_MM = 85, 1.5  # it is too thin for cells of 2 mm, and its label covers only its middle


@dataclass(frozen=True)
class EdgePatch:
    """`image` is at 1 mm, `places` as `edge.places_of` gives them, and the rest at 2 mm."""

    image: Array
    places: Array
    rough: Array
    depth: Array
    precious: Array
    """What must not be cut off, from 0 to 1: lesions above all, then tissue, and least the CSF between gyri."""
    scanned: Array
    """How much each place counts: 0 beyond the field of view, and little between two slices."""
    voxel_mm: Array


def shows_the_edge(entry: Entry) -> bool:
    """Whether its labels are FreeSurfer's, and fine. Other tools draw the edge elsewhere."""
    labels = as_labels(read_volume(entry.reference or entry.file))
    return numbering_of(labels.data) is FREESURFER and float(labels.grid.spacing.max()) <= _COARSEST_MM


def fine_head(entry: Entry, refiner: AffineRefiner) -> Head:
    """Its channels are the depth and `_worth`, then `painted_tissues`, or white matter and the scan."""
    labels = as_labels(read_volume(entry.reference or entry.file))
    mask = brain_mask(labels).data > 0
    box = bounding_box(mask, np.ceil(_AROUND_MM / labels.grid.spacing))
    labels, mask = labels.cropped(box), mask[box]
    depth = depth_in(labels.with_data(mask))
    worth = _worth(labels, depth)
    if (chiasm := labels.data == _CHIASM).any():
        around = depth_in(labels.with_data(chiasm)) + _CHIASM_ROOM_MM
        depth, worth = np.maximum(depth, around), np.maximum(worth, around > -1)
    appearance: list[Array]
    if entry.is_label_map:
        appearance = [painted_tissues(labels.data)]
    else:
        white, image = np.isin(labels.data, FREESURFER.white), resample(read_volume(entry.file), labels.grid).data
        appearance = [white, image.clip(0) / np.median(image[white])]
    channels = np.stack([depth, worth, *appearance])
    return Head(channels, labels.voxel_to_world, coarse_head(entry, refiner).world_to_template)


def painted_tissues(labels: Array) -> Array:
    """For each voxel of a whole-head label map, its place in `TISSUE_NAMES`."""
    places = np.zeros(labels.shape, np.uint8)
    for name, values in TISSUES.items():
        places[np.isin(labels, values)] = TISSUE_NAMES.index(name)
    return places


def _worth(labels: Volume, depth: Array) -> Array:
    """What a cut would cost: more on either side of a gyrus's crown than where the surface only bridges a sulcus."""
    in_tissue = depth_in(labels.with_data(FREESURFER.tissue(labels.data)))
    return np.asarray(_TISSUE_WORTH * (in_tissue - np.minimum(depth, 0) + 1).clip(0, 1))


def edge_patch(head: Head, rng: Generator, *, plain: bool = False, own_mm: Array | None = None) -> EdgePatch:
    """A random patch. A `plain` one of a real scan is left as it was scanned, in voxels of `own_mm`."""
    frame = _frame(head, rng)
    echo = not plain and rng.random() < _ECHO_PLANAR_SHARE
    phantom, depth, worth = _painted(head, frame, rng, echo_planar.contrast(rng) if echo else None, plain=plain)
    if plain:
        return _patch(head, frame, phantom.image, depth, worth, np.ones_like(depth), np.ones(3), rng)
    _maybe_enhance(phantom, depth, frame, rng)
    if not echo and rng.random() < _SURFACE_LESION_SHARE:
        lesion, depth = add_surface_lesion(phantom, depth, frame, rng)
    else:
        lesion = phantoms.maybe_add_lesion(phantom, rng, 1.0, echo_planar=echo)
    image = phantom.image
    # The coarse network dips into some lesions, and follows a distortion only part of the way.
    guess = depth - max(rng.uniform(-3, 4), 0) * (2 * blur(lesion, 2.0)).clip(max=1)
    # What is lesion, or is brain and has piled up, counts as brain wherever it shows: also in a voxel half outside.
    bright = lesion * image.clip(0, 2) * (image > phantom.grey)
    if echo:
        beyond = (-depth / 2 - rng.uniform(0.2, 1.5)).clip(0, 1)
        image = echo_planar.without_scalp(image, beyond, frame.moved(head.world_to_template), rng)
        if rng.random() < 0.15:
            image *= echo_planar.saturation_band(frame, rng)
        bent = echo_planar.distortion(frame, head.world_to_template, rng)
        image, depth, lesion = bent.move(image) * bent.gain, bent.move(depth), bent.move(lesion)
        worth = bent.move(worth)
        bright = np.maximum(bent.move(bright), (depth + 0.5).clip(0, 1)) * bent.gain
        guess = (moved := bent.move(guess)) + rng.uniform(0, 0.8) * (guess - moved).clip(-7, 4)
        depth = depth + _ECHO_PLANAR_BORDER_MM
    slicing = random_slicing(_PATCH, rng, echo_planar=echo, own_mm=own_mm)
    bright = slicing.apply(bright)
    shown = np.where(bright > 0.05, _SHOWN_MM * (bright.clip(max=1) - 0.45), -np.inf)
    image, scanned = _scanned(image, depth, slicing, rng)
    precious = np.maximum.reduce([lesion, bright.clip(0, 1) / 2, worth])
    return _patch(head, frame, image, np.maximum(depth, shown), precious, scanned, slicing.stated_mm, rng, guess)


def visit_patch(head: Head, own_mm: Array, rng: Generator) -> EdgePatch:
    """A random patch of one of `visit_heads`, with another bias, more noise and perhaps thicker slices."""
    frame = _frame(head, rng)
    depth, scanned, image = sampled(head, frame, lambda channels: channels)
    inside = to_array(sample(torch.ones(1, *head.grid.shape), sampling_points(head.grid, frame)))[0]
    slicing = random_slicing(_PATCH, rng, own_mm=own_mm)
    image, used = _scanned(image, depth, slicing, rng)
    worth = np.full_like(depth, _TISSUE_WORTH / 2)
    return _patch(head, frame, image, depth, worth, scanned * inside * used, slicing.stated_mm, rng)


def _patch(
    head: Head,
    frame: Grid,
    image: Array,
    depth: Array,
    precious: Array,
    scanned: Array,
    voxel_mm: Array,
    rng: Generator,
    guess: Array | None = None,
) -> EdgePatch:
    """`guess` is the depth that a coarse network would aim at, where that is not the true one."""
    fine = (depth, depth if guess is None else guess, precious, scanned)
    depth, guess, precious, scanned = (shrink(Volume(data, np.eye(4)), 2).data for data in fine)
    places = edge.places_of(frame, head.world_to_template) + rng.normal(0, 0.03, (3, 1, 1, 1))
    return EdgePatch(image, places, _faulty_depth(guess, rng), depth, precious, scanned, voxel_mm)


def sampled(head: Head, frame: Grid, prepare: Callable[[Array], Array]) -> Array:
    """The channels that `prepare` makes of the head's, which it is given only around `frame`."""
    part = head.grid.box_around(frame)
    channels, points = head.channels[(slice(None), *part)], sampling_points(head.grid.cropped(part), frame)
    return to_array(sample(to_tensor(prepare(channels)), points, padding="border"))


def _painted(
    head: Head, frame: Grid, rng: Generator, contrast: Contrast | None, *, plain: bool
) -> tuple[Phantom, Array, Array]:
    """The healthy head, its depth and its worth."""
    if len(head.channels) > 3:
        depth, worth, white, image = sampled(head, frame, lambda channels: channels)
        phantom = Phantom(image, (depth + 0.5).clip(0, 1), white, np.ones_like(image))
        return phantom if plain else phantoms.with_other_contrast(phantom, rng, contrast), depth, worth
    brightness = phantoms.tissue_brightness(rng, contrast) | {"air": 0.0}
    if rng.random() < 0.15:  # fat suppression
        left = rng.uniform(0.1, 0.4) / max(brightness["fat"], 0.4)
        brightness |= {name: brightness[name] * left for name in ("fat", "marrow", "skin")}
    # CSF and muscle hardly touch, so one channel carries both by its sign; sampling is the dear part.
    tables = np.array([[brightness[n], (n == "outer csf") - (n == "muscle")] for n in TISSUE_NAMES], np.float32).T
    depth, worth, image, both = sampled(
        head, frame, lambda channels: np.concatenate([channels[:2], tables.take(channels[2].astype(np.uint8), 1)])
    )
    image = coverings.dressed(image, depth, both.clip(0), (-both).clip(0), brightness, frame, rng)
    mask, white = (depth + 0.5).clip(0, 1), (depth > 6).astype(np.float32)
    return Phantom(image, mask, white, np.ones_like(image), brightness["ventricle"], brightness["grey"]), depth, worth


def _frame(head: Head, rng: Generator) -> Grid:
    """Around a point of the surface."""
    step = 4
    surface = np.argwhere(np.abs(head.channels[0, ::step, ::step, ::step]) < 2) * step
    centre = transform_points(head.voxel_to_world, surface[rng.integers(len(surface))])
    return patch_frame(head, centre, _PATCH, rng)


def patch_frame(head: Head, centre: Array, size: int, rng: Generator) -> Grid:
    """A cube of voxels of about 1 mm near `centre`, turned from upright as a scan's own axes may be."""
    left, _, right = np.linalg.svd(np.linalg.inv(head.world_to_template)[:3, :3])
    upright = np.eye(4)
    upright[:3] = np.column_stack([left @ right, centre])
    frame = Grid.centred((size,) * 3, 1.0, 0.0).moved(upright)
    degrees = rng.normal(0, [14, 6, 7]) if rng.random() < 0.85 else rng.uniform(-45, 45, 3)
    return jittered(frame, rng, degrees=degrees, scale=np.exp(rng.normal(0, 0.07)), shift_mm=5)


def _maybe_enhance(phantom: Phantom, depth: Array, frame: Grid, rng: Generator) -> None:
    if rng.random() < 0.15:
        phantoms.add_contrast_agent(phantom, rng)
    if phantom.csf < 1 and rng.random() < 0.18:
        coverings.add_enhancing_dura(phantom, depth, frame, rng)


def _scanned(image: Array, depth: Array, slicing: Slicing, rng: Generator) -> tuple[Array, Array]:
    """The image as a scanner gives it and `EdgeNetwork` is shown it, and how much each place counts."""
    if rng.random() < 0.1:
        image += rng.uniform(0, 0.15) * (np.roll(image, rng.integers(-30, 30), int(rng.integers(3))) - image)
    noise = 0.13 * 1.27 ** len(slicing.profiles)
    image = acquire(image * coil_bias(image.shape, rng) ** 0.5, rng, thickest=1, noise=noise)
    image = slicing.apply(image)
    if rng.random() < 0.3:  # the flat contrast of spin echo, in which fluid and bone are not dark either
        image = image ** np.float32(rng.uniform(0.45, 0.9))
    if rng.random() < 0.04:  # already stripped
        image *= depth > -rng.uniform(0, 4)
    scanned = slicing.used()
    if rng.random() < 0.1:  # beyond the field of view, its last slice is repeated
        axis, end = int(rng.choice(3, p=[0.25, 0.15, 0.6])), int(rng.integers(8, _PATCH // 2))
        side = slice(None, None, rng.choice([-1, 1]))
        slices, known = (np.moveaxis(data, axis, 0)[side] for data in (image, scanned))
        slices[:end], known[:end] = slices[end] * (rng.random() < 0.7), 0
    return image, scanned


def _faulty_depth(depth: Array, rng: Generator) -> Array:
    """Of a mask with a coarse network's faults: too smooth, about a millimetre too wide, and in places far off."""
    margin = 6
    depth = np.pad(depth, margin, mode="reflect", reflect_type="odd")
    wider = Grid.centred(depth.shape, 2.0, 0.0)
    depth = blur(depth, rng.uniform(0.7, 1.8)) + rng.normal(1.1, 0.7)
    depth += rng.uniform(0.3, 1.2) * noise_at_scale(wider, 28, rng)
    depth += rng.uniform(0.3, 1.0) * noise_at_scale(wider, 10, rng)
    if rng.random() < 0.5:
        depth += rng.uniform(-3, 5) * (noise_at_scale(wider, rng.uniform(14, 30), rng) - 0.8).clip(0, 1.3)
    return edge.rough_depth(special.expit(2 * depth), np.full(3, 2.0))[(slice(margin, -margin),) * 3]
