"""Keeping NumPy's threads out of torch's way."""

import functools
from contextlib import AbstractContextManager
from typing import cast

from threadpoolctl import ThreadpoolController


@functools.cache
def _blas() -> ThreadpoolController:
    """NumPy's and SciPy's OpenBLAS. The libraries that torch brings use OpenMP, and are left alone."""
    return ThreadpoolController().select(threading_layer="pthreads")


def one_blas_thread() -> AbstractContextManager[object]:
    """OpenBLAS's threads spin after each matrix product, on the cores that torch needs next; ours are all small."""
    return cast(AbstractContextManager[object], _blas().limit(limits=1))
