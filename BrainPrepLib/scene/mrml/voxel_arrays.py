"""The arrays of whole volumes that nodes hold. Filling them is half the time of showing a case, so it is done ahead."""

import math
import mmap
import sys
from collections.abc import Iterator
from weakref import WeakKeyDictionary, WeakSet

import numpy as np

from BrainPrepLib.imaging.extended_field import ExtendedField
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.volume import Box, Patch, Volume

_SLAB = 16  # slices that are made at a time, which stay in cache
_images = WeakKeyDictionary[Patch, Array]()
_heads = WeakKeyDictionary[Patch, Array]()
"""The corrected heads, by their fields."""
_ready = WeakSet[Patch]()
"""The brains of the results whose arrays have been filled."""


def slabs(shape: tuple[int, ...]) -> list[Box]:
    return [np.s_[0 : shape[0], 0 : shape[1], k : min(k + _SLAB, shape[2])] for k in range(0, shape[2], _SLAB)]


def _filled(patch: Patch) -> Array:
    """The zeros cost no memory until they are written, and a brain fills a quarter of its scan.

    On Linux NumPy asks for pages of 2 MB, and a brain touches nearly all of those.
    """
    shape, kind = patch.grid.shape, patch.data.dtype
    if patch.data.shape != shape and sys.platform == "linux":
        zeros = np.frombuffer(mmap.mmap(-1, math.prod(shape) * kind.itemsize, access=mmap.ACCESS_COPY), kind)
    else:
        zeros = np.zeros(math.prod(shape), kind)
    whole = zeros.reshape(shape, order="F")
    whole[patch.box] = patch.data
    return whole


def take_image(patch: Patch) -> Array:
    """The patch's whole volume, for the caller to keep."""
    return _images.pop(patch) if patch in _images else _filled(patch)


def take_head(field: Patch) -> Array | None:
    """The head under this field, if it was filled ahead."""
    return _heads.pop(field, None)


def is_ready(brain: Patch) -> bool:
    return brain in _ready


def fill_ahead(scan: Volume, brain: Patch, others: list[Patch], field: Patch | None) -> Iterator[None]:
    """Each step takes some milliseconds. The arrays last as long as their patches, or until they are taken."""
    for patch in (brain, *others):
        _images[patch] = _filled(patch)
        yield
    if field is not None and field.grid.shape == scan.data.shape:
        head, extended = np.empty(scan.data.shape, np.float32, order="F"), ExtendedField(field)
        for box in slabs(head.shape):
            np.multiply(scan.data[box], extended.within(box), out=head[box], casting="unsafe")
            yield
        _heads[field] = head
    _ready.add(brain)
