"""Keeping the memory for a run's arrays ready. This changes the whole process, so it is only for a command's own.

The system clears every page that it hands out, which otherwise takes a tenth of a run of one scan.
"""

import ctypes
import os
import platform
import sys
import threading

import numpy as np

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from glibc's malloc.h
_LARGEST_REUSED_BYTES, _MOST_KEPT_BYTES = 128 << 20, 512 << 20
_BLOCKS, _BLOCK_BYTES = 6, 64 << 20  # about what a human scan needs anyway
_PAGE_BYTES = 4096


def keep_freed_memory() -> bool:
    """True if glibc now does. Call it before any thread has started."""
    if platform.libc_ver()[0] != "glibc" or _is_limited() or _is_tuned_by_user():
        return False
    mallopt = ctypes.CDLL(None).mallopt
    if not mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES):  # an old glibc refuses, and is best left alone
        return False
    mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT_BYTES)
    mallopt(_M_ARENA_MAX, 1)  # so that what one thread frees serves the others
    return True


def fetch_ahead() -> None:
    """Have another core fetch a case's memory while torch is imported. It stays only after `keep_freed_memory`."""
    threading.Thread(target=_touch_pages, daemon=True).start()


def _touch_pages() -> None:
    for block in [np.empty(_BLOCK_BYTES, np.uint8) for _ in range(_BLOCKS)]:
        block[::_PAGE_BYTES].fill(0)


def _is_limited() -> bool:
    """By `ulimit`. Memory that we kept would then be missing for libraries and threads, which abort or hang."""
    if sys.platform == "linux":
        import resource

        kinds = resource.RLIMIT_AS, resource.RLIMIT_DATA
        return any(resource.getrlimit(kind)[0] != resource.RLIM_INFINITY for kind in kinds)
    return False


def _is_tuned_by_user() -> bool:
    return any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
