"""Patches of a head's surface at 1 mm, in any contrast and resolution, with the true depth and a faulty one."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import ndimage, special

from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.imaging.labels import FREESURFER, as_labels, brain_mask, numbering_of
from BrainPrepLib.imaging.refine import AffineRefiner
from BrainPrepLib.imaging.resample import along_axis, blur, resample, shrink
from BrainPrepLib.imaging.volume import Grid, Volume, bounding_box
from BrainPrepLib.methods.npp import edge
from BrainPrepLib.methods.tensors import sample, sampling_points, to_array, to_tensor
from BrainPrepLib.training import synthesis
from BrainPrepLib.training.augment import acquire, coil_bias, jittered, noise_at_scale, slice_profile
from BrainPrepLib.training.heads import TISSUES, Head, coarse_head
from BrainPrepLib.training.manifest import Entry
from BrainPrepLib.training.synthesis import Phantom

_PATCH = 72
_MARGIN_MM = 26
_COARSEST_MM = 1.5
_NAMES = ("air", *TISSUES)


@dataclass(frozen=True)
class EdgePatch:
    """`image` is at 1 mm, `places` as `edge.places_of` gives them, and the rest at 2 mm."""

    image: Array
    places: Array
    rough: Array
    depth: Array
    lesion: Array
    scanned: Array
    """1 within the field of view, else 0."""


def shows_the_edge(entry: Entry) -> bool:
    """Whether its labels are FreeSurfer's, and fine. Other tools draw the edge elsewhere."""
    labels = as_labels(read_volume(entry.reference or entry.file))
    return numbering_of(labels.data) is FREESURFER and float(labels.grid.spacing.max()) <= _COARSEST_MM


def fine_head(entry: Entry, refiner: AffineRefiner) -> Head:
    """Its channels are the depth, then either the tissue's place in `_NAMES`, or white matter and the scan."""
    labels = as_labels(read_volume(entry.reference or entry.file))
    mask = brain_mask(labels).data > 0
    box = bounding_box(mask, np.ceil(_MARGIN_MM / labels.grid.spacing))
    labels, mask = labels.cropped(box), mask[box]
    inward, outward = (ndimage.distance_transform_edt(side, labels.grid.spacing) for side in (mask, ~mask))
    half = labels.grid.spacing.min() / 2
    depth = ndimage.gaussian_filter(np.where(mask, inward - half, half - outward), 0.6)
    appearance: list[Array]
    if entry.is_label_map:
        appearance = [np.zeros(mask.shape, np.uint8)]
        for name, values in TISSUES.items():
            appearance[0][np.isin(labels.data, values)] = _NAMES.index(name)
    else:
        white, image = np.isin(labels.data, FREESURFER.white), resample(read_volume(entry.file), labels.grid).data
        appearance = [white, image.clip(0) / np.median(image[white])]
    return Head(np.stack([depth, *appearance]), labels.voxel_to_world, coarse_head(entry, refiner).world_to_template)


def edge_patch(head: Head, rng: Generator, *, plain: bool = False) -> EdgePatch:
    """A random patch. A `plain` one of a real scan is left as it was scanned."""
    frame = _frame(head, rng)
    part = head.grid.box_around(frame)
    channels, points = head.channels[(slice(None), *part)], sampling_points(head.grid.cropped(part), frame)

    def moved(*volumes: Array) -> Array:
        return to_array(sample(to_tensor(np.stack(volumes)), points, padding="border"))

    if len(channels) == 2:
        brightness = synthesis.tissue_brightness(rng) | {"air": 0.0}
        tissue = channels[1].astype(np.uint8)
        # CSF and muscle hardly touch, so one channel carries both by its sign; sampling is the dear part.
        tables = ([brightness[n] for n in _NAMES], [(n == "outer csf") - (n == "muscle") for n in _NAMES])
        depth, image, both = moved(channels[0], *(np.array(table, np.float32)[tissue] for table in tables))
        image = _dressed(image, depth, both.clip(0), (-both).clip(0), brightness, frame, rng)
        white = (depth > 6).astype(np.float32)
    else:
        depth, white, image = moved(*channels)
    phantom = Phantom(image, (depth + 0.5).clip(0, 1), white, np.ones_like(image))
    if len(channels) > 2 and not plain:
        phantom = synthesis.with_other_contrast(phantom, rng)
    lesion, scanned = np.zeros_like(depth), np.ones_like(depth)
    if not plain:
        lesion = _add_disease(phantom, rng)
        phantom.image, scanned = _scanned(phantom, depth, frame, rng)
    depth, lesion, scanned = (shrink(Volume(data, np.eye(4)), 2).data for data in (depth, lesion, scanned))
    places = edge.places_of(frame, head.world_to_template) + rng.normal(0, 0.03, (3, 1, 1, 1))
    return EdgePatch(phantom.image, places, _faulty_depth(head, frame, rng), depth, lesion, scanned)


def _frame(head: Head, rng: Generator) -> Grid:
    """Around a point of the surface, and turned from upright as a scan's own axes may be."""
    step = 4
    surface = np.argwhere(np.abs(head.channels[0, ::step, ::step, ::step]) < 2) * step
    centre = transform_points(head.voxel_to_world, surface[rng.integers(len(surface))])
    left, _, right = np.linalg.svd(np.linalg.inv(head.world_to_template)[:3, :3])
    upright = np.eye(4)
    upright[:3] = np.column_stack([left @ right, centre])
    frame = Grid.centred((_PATCH,) * 3, 1.0, 0.0).moved(upright)
    degrees = rng.normal(0, [14, 6, 7]) if rng.random() < 0.85 else rng.uniform(-45, 45, 3)
    return jittered(frame, rng, degrees=degrees, scale=np.exp(rng.normal(0, 0.07)), shift_mm=5)


def _dressed(
    image: Array, depth: Array, csf: Array, muscle: Array, brightness: dict[str, float], frame: Grid, rng: Generator
) -> Array:
    """Add what the label maps lack: texture, dura, sinuses, and the narrow gap and thin skull of a young head."""
    outside, fat = (0.5 - depth).clip(0, 1), brightness["fat"]
    marbling = noise_at_scale(frame, rng.uniform(2.5, 9), rng)
    image = image * np.exp(marbling * (rng.uniform(0, 0.06) + outside * rng.uniform(0.05, 0.4)))
    image += muscle * (marbling - 0.3).clip(0, 1) * (fat * rng.random())
    # Dura is a smooth bag, which does not dip between the gyri as the brain's outline does.
    beyond = -ndimage.uniform_filter(depth, int(rng.choice([3, 7, 11, 15])), mode="nearest")
    beyond -= rng.uniform(0.2, 3.2) + rng.uniform(0.2, 1.0) * noise_at_scale(frame, rng.uniform(12, 30), rng)
    dura, bone = brightness["grey"] * rng.uniform(0.2, 1.0), brightness["bone"]
    dura = min(dura, 0.8) if brightness["ventricle"] > 1 else dura
    layers = [(0.0, brightness["outer csf"]), (rng.uniform(0.4, 2.0), dura)]
    kind = rng.choice(["labels", "lined", "layered"], p=[0.15, 0.35, 0.5])
    if kind == "layered":
        layers += [(rng.uniform(0.3, 2.5), bone), (rng.uniform(0, 5), brightness["marrow"] * rng.uniform(0.5, 1.5))]
        layers += [(rng.uniform(0.3, 3), bone), (rng.uniform(1, 6), brightness["muscle"])]
        layers += [(rng.uniform(2, 12), fat), (20, 0.0)]
        where = outside * (noise_at_scale(frame, 40, rng) + rng.uniform(0.5, 2)).clip(0, 1)
    else:
        layers += [(20, bone if rng.random() < 0.7 else brightness["outer csf"])]
        where = outside * csf * (kind == "lined")
    texture = np.exp(rng.uniform(0, 0.3) * noise_at_scale(frame, rng.uniform(4, 12), rng))
    image += where * (_layered(beyond, layers) * texture - image)
    if rng.random() < 0.5:  # sinuses and veins, which may be as bright as the cortex beside them
        veins = (3 * (noise_at_scale(frame, rng.uniform(6, 16), rng) - rng.uniform(0.3, 1.5))).clip(0, 1)
        veins *= csf * (-depth - rng.uniform(0, 1.2)).clip(0, 1)
        image += veins * (brightness["grey"] * rng.uniform(0.1, 1.2) - image)
    return image


def _layered(mm: Array, layers: list[tuple[float, float]]) -> Array:
    """The brightness at each distance, for layers given as thickness and brightness. The first ends at 0 mm."""
    steps = np.arange(-32, 400) / 8
    thicknesses, values = np.array(layers).T
    table = values[np.searchsorted(np.cumsum(thicknesses), steps).clip(max=len(layers) - 1)]
    table = ndimage.uniform_filter1d(table, 9).astype(np.float32)  # a voxel's width
    return np.asarray(table[(8 * mm + 32.5).clip(0, len(table) - 1).astype(np.int16)])


def _add_disease(phantom: Phantom, rng: Generator) -> Array:
    """Gives the share of each voxel that is lesion."""
    if rng.random() < 0.12:
        synthesis.add_contrast_agent(phantom, rng)
    phantom.white = np.ones_like(phantom.white)
    if rng.random() < 0.25:
        synthesis.add_lesion(phantom, rng, 1.0)
    return 1 - phantom.white


def _scanned(phantom: Phantom, depth: Array, frame: Grid, rng: Generator) -> tuple[Array, Array]:
    """The image as a scanner gives it and `EdgeNetwork` is shown it, and where the field of view is."""
    image, echo_planar = phantom.image, rng.random() < 0.17
    if echo_planar:  # little shows beyond the CSF, and the signal drops out in places
        image *= 1 - rng.uniform(0.3, 0.95) * (-depth / 2 - rng.uniform(0.2, 1.5)).clip(0, 1)
        image *= 1 - rng.random() * special.expit(3 * (noise_at_scale(frame, 30, rng) - 1.5))
    if rng.random() < 0.1:
        image += rng.uniform(0, 0.15) * (np.roll(image, rng.integers(-30, 30), int(rng.integers(3))) - image)
    sizes = np.ones(3)
    if echo_planar or rng.random() < 0.2:
        sizes *= rng.uniform(1.5, 3.5) if echo_planar else rng.uniform(1.2, 2.3)
    if rng.random() < 0.3:
        sizes[rng.choice(3, p=[0.2, 0.2, 0.6])] = rng.uniform(1.2, 7)
    image = image * coil_bias(image.shape, rng) ** 0.5
    image = acquire(image, rng, thickest=1, noise=0.13 * float(sizes.prod()) ** 0.25)
    for axis in np.flatnonzero(sizes > 1):
        image = along_axis(image, slice_profile(_PATCH, sizes[axis], rng), int(axis))
    if rng.random() < 0.04:  # already stripped
        image *= depth > -rng.uniform(0, 4)
    scanned = np.ones_like(image)
    if rng.random() < 0.1:  # beyond the field of view, its last slice is repeated
        axis, end = int(rng.choice(3, p=[0.25, 0.15, 0.6])), int(rng.integers(8, _PATCH // 2))
        side = slice(None, None, rng.choice([-1, 1]))
        slices, known = (np.moveaxis(data, axis, 0)[side] for data in (image, scanned))
        slices[:end], known[:end] = slices[end] * (rng.random() < 0.7), 0
    return image, scanned


def _faulty_depth(head: Head, frame: Grid, rng: Generator) -> Array:
    """Of a mask with a coarse network's faults: too smooth, about a millimetre too wide, and in places far off."""
    margin = 6
    cells = frame.coarsened(2)
    wider = Grid(tuple(n + 2 * margin for n in cells.shape), cells.voxel_to_world.copy())
    wider.voxel_to_world[:3, 3] = transform_points(cells.voxel_to_world, [-margin] * 3)
    depth = to_array(sample(to_tensor(head.channels[:1]), sampling_points(head.grid, wider), padding="border"))[0]
    depth = blur(depth, rng.uniform(0.7, 1.8)) + rng.normal(1.1, 0.7)
    depth += rng.uniform(0.3, 1.2) * noise_at_scale(wider, 28, rng)
    depth += rng.uniform(0.3, 1.0) * noise_at_scale(wider, 10, rng)
    if rng.random() < 0.5:
        depth += rng.uniform(-3, 5) * (noise_at_scale(wider, rng.uniform(14, 30), rng) - 0.8).clip(0, 1.3)
    return edge.rough_depth(special.expit(2 * depth), np.full(3, 2.0))[(slice(margin, -margin),) * 3]
