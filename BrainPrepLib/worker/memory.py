"""Returning freed memory to the system."""

import ctypes
import sys
from contextlib import suppress


def give_back() -> None:
    """glibc keeps what arrays of a few megabytes have freed, which over a review adds up to a gigabyte."""
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)
