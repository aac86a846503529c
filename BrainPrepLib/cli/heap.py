"""Keeping the memory for a run's arrays ready. This changes the whole process, so it is only for a command's own."""

import ctypes
import platform
import threading
from contextlib import suppress

import numpy as np

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from glibc's malloc.h
_LARGEST_REUSED_BYTES, _MOST_KEPT_BYTES = 128 << 20, 512 << 20
_BLOCKS, _BLOCK_BYTES = 6, 64 << 20  # about what a human scan needs anyway
_PAGE_BYTES = 4096


def prepare() -> None:
    """Have glibc keep freed arrays, and have another core fetch the first case's memory while torch is imported.

    The system clears every page that it hands out, which otherwise takes a tenth of a run of one scan.
    """
    if platform.libc_ver()[0] != "glibc":
        return
    mallopt = ctypes.CDLL(None).mallopt
    if mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES):  # an old glibc refuses, and is best left alone
        mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT_BYTES)
        mallopt(_M_ARENA_MAX, 1)  # so that what one thread frees serves the others
        threading.Thread(target=_touch_pages, daemon=True).start()


def _touch_pages() -> None:
    with suppress(MemoryError):
        for block in [np.empty(_BLOCK_BYTES, np.uint8) for _ in range(_BLOCKS)]:
            block[::_PAGE_BYTES].fill(0)
