"""Choosing where, and in what precision, a network runs."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch.nn import functional

from BrainPrepLib.errors import BrainPrepError

_NO_MEMORY = "ran out of memory"


def choose_device(name: str) -> torch.device:
    """Resolve `auto` to CUDA, then MPS, then the CPU, and check that a named device is there."""
    available = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available(), "cpu": True}
    if name == "auto":
        return torch.device(next(kind for kind, found in available.items() if found))
    if not available.get(name, False):
        raise BrainPrepError(
            f"the device {name!r} is not available to this PyTorch; choose auto or cpu, or ask `brainprep check` why"
        )
    return torch.device(name)


def working_device(name: str) -> tuple[torch.device, str]:
    """`choose_device`, but the CPU if that device cannot do what the networks need.

    A notice says so if the device was asked for by name, or is only short of memory. For `auto`, a GPU that can
    never work is simply not there.
    """
    device = choose_device(name)
    notice = "" if device.type == "cpu" else _trial(device.type)
    return torch.device("cpu") if notice else device, notice if name != "auto" or _NO_MEMORY in notice else ""


@functools.cache
def _trial(kind: str) -> str:
    """Torch offers devices that it has no code for: old NVIDIA cards, and MPS, whose 3D convolution came late."""
    try:
        volume = torch.ones(1, 1, 4, 4, 4, device=kind)
        convolved = functional.conv3d(volume, volume[..., :3, :3, :3])
        functional.grid_sample(convolved, volume.new_zeros(1, 1, 1, 1, 3), align_corners=False).sum().item()
    except Exception as error:
        return fallback_notice(kind, error)
    return ""


def is_device_failure(device: torch.device, error: Exception) -> bool:
    """Whether the CPU might succeed. Torch's errors for a device are of many types, so only our own are ruled out."""
    return device.type != "cpu" and not isinstance(error, BrainPrepError | OSError)


def fallback_notice(kind: str, error: Exception) -> str:
    cause = (
        _NO_MEMORY
        if "out of memory" in str(error).lower()
        else f"failed ({str(error).strip().partition(chr(10))[0][:100]})"
    )
    return f"The GPU ({kind.upper()}) {cause}, so the CPU was used."


def has_fast_bfloat16(device: torch.device) -> bool:
    """Whether the hardware computes in bfloat16 itself; emulating it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    probe = getattr(torch.cpu, "_is_avx512_bf16_supported", None)  # absent in older torch
    return device.type == "cpu" and probe is not None and bool(probe())


def fast_precision(device: torch.device) -> AbstractContextManager[object]:
    """bfloat16 where that saves time. On a GPU it does so only in training, since the networks are small."""
    if has_fast_bfloat16(device) and (device.type == "cpu" or torch.is_grad_enabled()):
        return torch.autocast(device.type, dtype=torch.bfloat16)
    return contextlib.nullcontext()


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Undo `fast_precision` for a step that needs float32."""
    if device.type in ("cpu", "cuda"):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


class _CallersPrecision:
    """Torch's settings hold for all threads, so the first to enter sets them aside, and the last restores them."""

    def __init__(self) -> None:
        self._lock, self._entered, self._restoring = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._entered == 0:
                _set_precision_aside(self._restoring)
            self._entered += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._entered -= 1
            if self._entered == 0:
                self._restoring.close()


_CALLERS_PRECISION = _CallersPrecision()


@contextlib.contextmanager
def plain_float32(device: torch.device) -> Iterator[None]:
    """Set aside the precision that a calling program has chosen. TF32 in matrix products moves a field by 0.4 %."""
    with full_precision(device), _CALLERS_PRECISION:
        yield


def _set_precision_aside(restoring: contextlib.ExitStack) -> None:
    if torch.get_default_dtype() != torch.float32:
        restoring.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float32)
    if hasattr(torch.backends, "fp32_precision"):  # since torch 2.9
        backends: tuple[Any, ...] = torch.backends.cuda, torch.backends.mkldnn
        for matmul in (backend.matmul for backend in backends):
            if matmul.fp32_precision not in ("ieee", "none"):
                restoring.callback(_restore_precision, matmul, matmul.fp32_precision)
                matmul.fp32_precision = "ieee"
    elif torch.get_float32_matmul_precision() != "highest":
        restoring.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_float32_matmul_precision("highest")


def _restore_precision(matmul: Any, before: str) -> None:
    """A value that was inherited from torch's general setting must follow that setting again."""
    matmul.fp32_precision = "none"
    if matmul.fp32_precision != before:
        matmul.fp32_precision = before
