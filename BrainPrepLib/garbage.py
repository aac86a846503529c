"""Keeping Python's garbage collector away from objects that are no garbage."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_collecting() -> Iterator[None]:
    """Ten thousand records, or the imports of a run, are a million objects that Python would go through many times."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@contextmanager
def keeping_for_good() -> Iterator[None]:
    """Nothing that exists by the end of this is looked at again, not even at exit. Only for a command's own process."""
    with without_collecting():
        yield
        gc.freeze()
