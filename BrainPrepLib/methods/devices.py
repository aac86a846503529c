"""Choosing where, and in what precision, a network runs."""

import contextlib
from contextlib import AbstractContextManager

import torch

from BrainPrepLib.errors import BrainPrepError


def choose_device(name: str) -> torch.device:
    """Resolve `auto` to CUDA, then MPS, then the CPU, and check that a named device is there."""
    available = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available(), "cpu": True}
    if name == "auto":
        return torch.device(next(kind for kind, found in available.items() if found))
    if not available.get(name, False):
        raise BrainPrepError(f"the device {name!r} is not available to this PyTorch; choose auto or cpu")
    return torch.device(name)


def is_out_of_memory(error: BaseException) -> bool:
    # MPS reports it as a plain RuntimeError.
    return isinstance(error, RuntimeError) and "out of memory" in str(error).lower()


def has_fast_bfloat16(device: torch.device) -> bool:
    """Whether the hardware computes in bfloat16 itself; emulating it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    probe = getattr(torch.cpu, "_is_avx512_bf16_supported", None)  # absent in older torch
    return device.type == "cpu" and probe is not None and bool(probe())


def fast_precision(device: torch.device) -> AbstractContextManager[object]:
    if has_fast_bfloat16(device):
        return torch.autocast(device.type, dtype=torch.bfloat16)
    return contextlib.nullcontext()


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Undo `fast_precision` for a step that needs float32."""
    if device.type in ("cpu", "cuda"):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()
