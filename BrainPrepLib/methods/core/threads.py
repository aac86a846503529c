"""Keeping NumPy's threads out of torch's way."""

import functools
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, cast

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController


@functools.cache
def _blas() -> "ThreadpoolController | None":
    """NumPy's and SciPy's OpenBLAS. The libraries that torch brings use OpenMP, and are left alone."""
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:  # it only saves time, and `brainprep check` must run without it
        return None
    return ThreadpoolController().select(threading_layer="pthreads")


def one_blas_thread() -> AbstractContextManager[object]:
    """OpenBLAS's threads spin after each matrix product, on the cores that torch needs next; ours are all small."""
    blas = _blas()
    return nullcontext() if blas is None else cast(AbstractContextManager[object], blas.limit(limits=1))
