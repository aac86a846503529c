"""The one crossing between NumPy and torch, and between the CPU's memory and a GPU's.

Torch 2.2, the last for Slicer on macOS, cannot use its NumPy bridge with NumPy 2, so arrays cross
through DLPack.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from BrainPrepLib.imaging.geometry import Array

_CPU = torch.device("cpu")
_TYPES = (np.bool_, np.uint8, np.float32)
_PINNED_BYTES = range(1 << 20, 1 << 28)  # smaller copies gain nothing, and torch never gives pinned memory back


@dataclass(frozen=True, eq=False)
class _Copy:
    """A contiguous array, flattened, and its values on a device."""

    array: Array
    tensor: Tensor

    def part(self, view: Array) -> Tensor | None:
        """None unless `view` looks into the array."""
        if view.dtype != self.array.dtype or not np.may_share_memory(view, self.array):
            return None
        start, size = view.ctypes.data - self.array.ctypes.data, view.itemsize
        end = start + int(np.dot(np.subtract(view.shape, 1), view.strides))
        if start < 0 or end >= self.array.nbytes or min(view.strides, default=0) < 0:
            return None
        return self.tensor.as_strided(view.shape, [stride // size for stride in view.strides], start // size)


_device = ContextVar("device", default=_CPU)
_copies = ContextVar[tuple[_Copy, ...]]("copies", default=())


@contextmanager
def computing_on(device: torch.device) -> Iterator[None]:
    """Within this, `on_device` and the functions that use it compute on `device`."""
    before = _device.set(device), _copies.set(())
    try:
        yield
    finally:
        _device.reset(before[0])
        _copies.reset(before[1])


def current_device() -> torch.device:
    return _device.get()


def keep_on_device(array: Array) -> None:
    """Send an array to the device once, for all views of it. It must not change until `computing_on` ends."""
    if current_device() != _CPU and array.dtype in _TYPES and array.flags.forc:
        flat = array.ravel(order="K")
        _copies.set((*_copies.get(), _Copy(flat, on_device(flat))))


def to_tensor(array: Array, device: torch.device | None = None) -> Tensor:
    """A contiguous float32 tensor, by default on the CPU. There it shares the memory of a C-ordered float32 array."""
    return on_device(array, device or _CPU).float().contiguous()


def on_device(array: Array, device: torch.device | None = None) -> Tensor:
    """A tensor with the array's layout in memory, by default on the device of `computing_on`.

    Masks keep their type, and all else becomes float32. It may be the array itself or a kept copy, so do not change it.
    """
    device = device or current_device()
    if device.type == current_device().type:
        for copy in _copies.get():
            if (part := copy.part(array)) is not None:
                return part
    if array.dtype not in _TYPES:
        array = array.astype(np.float32)
    elif not (array.flags.writeable and array.flags.aligned) or min(array.strides, default=0) < 0:
        array = array.copy(order="K")  # DLPack refuses these
    tensor = torch.from_dlpack(array)
    return (_pinned(tensor, tensor) if _is_worth_pinning(array, device) else tensor).to(device)


def copy_into(array: Array, tensor: Tensor) -> Array:
    target = torch.from_dlpack(array)
    target.copy_(_pinned(tensor, target) if _is_worth_pinning(array, tensor.device) else tensor)
    return array


def _is_worth_pinning(array: Array, device: torch.device) -> bool:
    """CUDA copies ordinary memory through a buffer of its own, on one thread, which is several times slower."""
    return device.type == "cuda" and array.nbytes in _PINNED_BYTES


def _pinned(values: Tensor, layout: Tensor) -> Tensor:
    return torch.empty_like(layout, pin_memory=True).copy_(values)


def to_fortran_array(tensor: Tensor, kind: DTypeLike = np.float32) -> Array:
    """In the order that files and Slicer use. `kind` is float32, uint8 or bool."""
    return copy_into(np.empty(tuple(tensor.shape), kind, order="F"), tensor)


def to_array(tensor: Tensor) -> Array:
    return copy_into(np.empty(tuple(tensor.shape), np.float32), tensor.detach())
