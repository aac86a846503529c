"""Keeping the memory of a long review small."""

import ctypes
import sys
from contextlib import suppress

import numpy as np

from BrainPrepLib.imaging.volume import Volume


def narrowest(volume: Volume) -> Volume:
    """The volume in the smallest type that holds its values exactly. Most scans are whole numbers of 8 or 16 bits."""
    low, high = volume.data.min(), volume.data.max()
    for kind in (np.uint8, np.int16):
        if np.iinfo(kind).min <= low and high <= np.iinfo(kind).max:
            narrow = volume.data.astype(kind)
            return volume.with_data(narrow) if np.array_equal(narrow, volume.data) else volume
    return volume


def give_back() -> None:
    """glibc keeps what arrays of a few megabytes have freed, which over a review adds up to a gigabyte."""
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)
