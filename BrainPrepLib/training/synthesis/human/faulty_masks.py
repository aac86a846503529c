"""Masks that NPP really gets wrong, for the pull to learn from: the bundled weights are run on spoiled scans."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage
from tqdm import tqdm

from BrainPrepLib.atomic import replacing
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.labels import as_labels, brain_mask
from BrainPrepLib.imaging.morphology import depth_in
from BrainPrepLib.imaging.resample import resample, shrink
from BrainPrepLib.imaging.scan import make_scan
from BrainPrepLib.imaging.volume import Volume, bounding_box
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.npp.logic import NPPLogic
from BrainPrepLib.training.manifest import Entry
from BrainPrepLib.training.synthesis.augment import noise_at_scale

_CACHE_FORMAT = 1
_SPACING, _MARGIN_MM = 2.0, 44.0


class _Spoiler:
    """Changes a scan whose brain has a median of 1."""

    def __init__(self, depth: Volume, rng: Generator) -> None:
        self._depth, self._grid, self._rng = depth.data, depth.grid, rng

    def spoiled(self, image: Array) -> Array:
        rng = self._rng
        overlaid = rng.random() < 0.55
        for _ in range(rng.poisson(0.3) if overlaid else rng.integers(1, 4)):
            image = self._mass(image) if rng.random() < 0.45 else self._dropout(image)
        image = self._overlaid(image) if overlaid else image
        if rng.random() < 0.08:  # blotches, as from interference
            image = image + rng.uniform(0.1, 0.4) * noise_at_scale(self._grid, rng.uniform(8, 25), rng)
        return np.abs(image).astype(np.float32)

    def _beyond_blob(self, least_mm: float, most_mm: float) -> Array:
        """Millimetres outside a lumpy ellipsoid somewhere on the brain's surface."""
        rng, grid = self._rng, self._grid
        centre = rng.choice(np.argwhere(np.abs(self._depth + rng.uniform(-4, 8)) < 1.5))
        axes = zip(
            np.ogrid[tuple(map(slice, grid.shape))], centre, grid.spacing * rng.uniform(0.8, 1.25, 3), strict=True
        )
        distance = np.sqrt(sum(((axis - at) * mm) ** 2 for axis, at, mm in axes))
        lumps = rng.uniform(0, 5) * noise_at_scale(grid, 25, rng)
        return np.asarray(distance + lumps - rng.uniform(least_mm, most_mm))

    def _mass(self, image: Array) -> Array:
        rng = self._rng
        share = (-self._beyond_blob(20, 55) / rng.uniform(2, 8)).clip(0, 1) * (0.5 - self._depth / 2).clip(0, 1)
        texture = 1 + rng.uniform(0.02, 0.15) * noise_at_scale(self._grid, rng.uniform(2, 10), rng)
        return np.asarray(image + share * (rng.uniform(0.6, 1.25) * texture - image))

    def _dropout(self, image: Array) -> Array:
        """As from metal, which piles signal up at the rim, or from a dead coil, which does not."""
        rng = self._rng
        beyond = self._beyond_blob(20, 52) / rng.uniform(1.5, 6)
        lost = rng.uniform(0.88, 1) * (0.5 - beyond / 2).clip(0, 1)
        return np.asarray(image * (1 - lost) * (1 + max(rng.uniform(-0.6, 1.6), 0) * np.exp(-((beyond - 1) ** 2))))

    def _overlaid(self, image: Array) -> Array:
        """A shifted copy of the head: mostly by about its width, as in aliasing, else as a ghost."""
        rng = self._rng
        axis = self._grid.axis_along(rng.choice(3, p=[0.48, 0.48, 0.04]))
        width = np.count_nonzero((self._depth > 0).any(axis=tuple({0, 1, 2} - {axis})))
        share = rng.uniform(0.7, 1.0) if rng.random() < 0.92 else rng.uniform(0.1, 0.6)
        shift = round(share * width) * rng.choice([-1, 1]) * np.eye(3)[axis]
        strength = min(rng.uniform(0.7, 1.3), 1) if share > 0.6 else rng.uniform(0.3, 0.7)
        return np.asarray(image + strength * ndimage.shift(image, shift, order=0))


def _faulty_mask(entry: Entry, logic: NPPLogic, rng: Generator) -> Volume:
    """With the channels last: the image, the share of the mask, and the depth in the reference."""
    assert entry.reference is not None
    scan = shrink(read_volume(entry.file), _SPACING)
    depth = scan.with_data(depth_in(brain_mask(resample(as_labels(read_volume(entry.reference)), scan.grid, order=0))))
    if not (depth.data > 0).any():
        raise InputError(f"{entry.reference}: marks nothing inside {entry.file.name}; check that the two overlay")
    scan = scan.with_data(_Spoiler(depth, rng).spoiled(scan.data / np.median(scan.data[depth.data > 0])))
    if rng.random() < 0.25:
        scan = shrink(scan, rng.uniform(3.5, 7) * np.eye(3)[rng.integers(3)])
    found = logic.analyse(make_scan(scan.data, scan.voxel_to_world), Settings("npp", {"refine": False}))
    channels = [resample(each, depth.grid).data for each in (scan, found.mask.whole(), depth)]
    box = bounding_box(depth.data > 0, _MARGIN_MM / depth.grid.spacing)
    return depth.with_data(np.stack(channels, axis=-1)).cropped(box)


def _seed(entry: Entry, number: int) -> int:
    """Unlike the cache's name, it is the same wherever the scans lie."""
    key = (_CACHE_FORMAT, entry.file.name, entry.file.exists() and entry.file.stat().st_size, number)
    return int(hashlib.sha256(repr(key).encode()).hexdigest()[:16], 16)


def faulty_masks(entries: Sequence[Entry], count: int, cache: Path) -> list[Path]:
    """That many of them, from each of `entries` in turn. Those that the cache lacks are made; `load` reads one."""
    logic, paths = NPPLogic(Settings("npp"), torch.device("cpu")), []
    cache.mkdir(parents=True, exist_ok=True)
    for number in tqdm(range(count), "spoiling scans", unit="scan", mininterval=1):
        entry = entries[number % len(entries)]
        paths.append(cache / f"{entry.cache_name(_CACHE_FORMAT, number)}.npz")
        if not paths[-1].exists():
            made = _faulty_mask(entry, logic, np.random.default_rng(_seed(entry, number)))
            with replacing(paths[-1]) as temporary:
                np.savez(temporary, made.data.astype(np.float16), made.voxel_to_world)
    return paths


def load(path: Path) -> Volume:
    with np.load(path) as stored:
        return Volume(stored["arr_0"], stored["arr_1"])
