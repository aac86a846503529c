"""The network that says where a brain's surface lies around a point on it, given the image and a mask that misses it.

It sees a cube of 96 mm about the point, whose third axis points out of the brain, and answers for the middle 64 mm.
It runs in NumPy, so that a pull waits neither for torch nor for a busy worker. Arrays have their channels last.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from BrainPrepLib import resources
from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import Array, affine, transform_points
from BrainPrepLib.imaging.resample import values_at
from BrainPrepLib.imaging.volume import Grid, Volume

T = TypeVar("T", bound=Any)
VOXEL_MM, SIDE, RIM = 2.0, 48, 8
ANSWERED = (slice(RIM, -RIM),) * 3
MM_PER_LOGIT = 1.2
LAYERS = {
    "stem": ("halve", 2, 20),
    "marks": ("mix", 3, 20),
    "down1": ("halve", 20, 48),
    "middle": ("convolve", 48, 48),
    "down2": ("halve", 48, 72),
    **{f"bottom{number}": ("convolve", 72, 72) for number in range(3)},
    "up2": ("double", 72, 48),
    "wide": ("convolve", 48, 48),
    "narrow": ("convolve", 48, 48),
    "up1": ("double", 48, 20),
    "fine": ("convolve", 20, 20),
    "last": ("convolve", 20, 20),
    "head": ("double", 20, 1),
}
"""Each layer's kind, and its channels in and out."""


def _inner(values: T, rim: int) -> T:
    inner: T = values[..., rim:-rim, rim:-rim, rim:-rim, :]
    return inner


def forward(seen: T, marks: T, layer: Callable[[str, T], T]) -> T:
    """The logits of being brain. Training passes tensors and torch's layers, so the two cannot drift apart."""

    def refined(name: str, values: T) -> T:
        more: T = values + layer(name, values.clip(0))
        return more

    fine = (layer("stem", seen) + layer("marks", marks)).clip(0)
    middle = refined("middle", layer("down1", fine))
    coarse = layer("down2", middle.clip(0))
    for number in range(3):
        coarse = refined(f"bottom{number}", coarse)
    middle = refined("wide", _inner(middle + layer("up2", coarse.clip(0)), 1))
    middle = refined("narrow", _inner(middle, 1))
    fine = refined("last", refined("fine", _inner(fine, RIM // 2) + layer("up1", middle.clip(0))))
    logits: T = layer("head", fine.clip(0)) * 3
    return logits


def cube_at(mask: Volume, point: Array, unit: float = 1.0) -> Grid:
    """`unit` is the length that stands for a millimetre of a human head."""
    offsets = np.moveaxis(np.mgrid[-36:37:4, -36:37:4, -36:37:4], 0, -1).reshape(-1, 3).astype(float)
    inside = values_at(mask, point + unit * offsets)
    inward = (inside * np.exp(-0.5 * (offsets**2).sum(axis=1) / 18**2)) @ offsets
    inward = inward if np.linalg.norm(inward) > 1 else mask.grid.centre - point + 1e-6
    axes = np.linalg.svd(inward[None])[2][[1, 2, 0]]
    axes[2] = -inward / np.linalg.norm(inward)
    return Grid.centred((SIDE,) * 3, unit * VOXEL_MM, 0).moved(affine(axes.T, point))


@functools.cache
def places(side: int = SIDE) -> Array:
    """Millimetres from the point, for the cube in `side` cells a side: (side, side, side, 3)."""
    return np.asarray((np.moveaxis(np.indices((side,) * 3), 0, -1) - (side - 1) / 2) * VOXEL_MM * SIDE / side, "f4")


def place_in(cube: Grid, points: Array) -> Array:
    """World points as `places`."""
    return VOXEL_MM * (transform_points(cube.world_to_voxel, points) - (SIDE - 1) / 2)


def inputs(image: Array, share: Array, scanned: Array, held: Sequence[Array]) -> tuple[Array, Array]:
    """From cubes of the image, the mask and the field of view, and earlier points as `places`."""
    image = np.nan_to_num(image, posinf=0).clip(0)
    brain = image[::2, ::2, ::2][share[::2, ::2, ::2] > 0.5]
    level = np.float32(np.percentile(brain if brain.size else image, 65))
    seen = np.stack([3 * (image - level) / (image + level + np.float32(1e-20)), 2 * share - 1], axis=-1)
    cells = places(SIDE // 2)
    away, *others = (np.linalg.norm(cells - point, axis=-1) for point in (np.float32(0), *held))
    nearest = np.minimum.reduce([away, *others])
    marks = np.stack([4 * np.exp(-nearest / 6), away / 20 - 1.5, cells[..., 2] / 20], axis=-1)
    return (seen * scanned[..., None]).astype(np.float32), marks.astype(np.float32)


def _layer(weights: Mapping[str, Array], name: str, values: Array) -> Array:
    kind, weight, side = LAYERS[name][0], weights[f"{name}.weight"], len(values)
    if kind == "double":
        blocks = np.tensordot(values, weight, 1).transpose(0, 4, 1, 5, 2, 6, 3)
        return np.asarray(blocks.reshape(*(2 * side,) * 3, -1) + weights[f"{name}.bias"])
    size, step = {"mix": (1, 1), "halve": (2, 2), "convolve": (3, 1)}[kind]
    values = np.pad(values, [(1, 1)] * 3 + [(0, 0)]) if kind == "convolve" else values
    windows = np.lib.stride_tricks.sliding_window_view(values, (size, size, size, 1))[::step, ::step, ::step, ..., 0]
    return np.asarray(np.tensordot(windows, weight, ([4, 5, 6, 3], [2, 3, 4, 1])) + weights[f"{name}.bias"])


@functools.cache
def bundled_weights() -> dict[str, Array]:
    from safetensors import SafetensorError, numpy  # the panel opens without it

    path = resources.MODELS / "pull.safetensors"
    try:
        return {name: values.astype(np.float32) for name, values in numpy.load_file(path).items()}
    except (OSError, SafetensorError) as error:
        raise InputError(f"{path}: the pull's weights are missing or damaged; install BrainPrep again") from error


def depth(seen: Array, marks: Array, weights: Mapping[str, Array]) -> Array:
    """Near the surface, the millimetres from it, positive inside; further off, how sure the network is of the side."""
    return MM_PER_LOGIT * forward(seen, marks, functools.partial(_layer, weights))[..., 0]
