"""Parts that the 3D networks share."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.nn import functional

from BrainPrepLib.imaging.resample import gaussian_matrix
from BrainPrepLib.methods.nn import winograd
from BrainPrepLib.methods.nn.tensors import to_tensor

_TORCH_ONEDNN_FROM = 20480  # channels x the first two axes


class ConvNorm(nn.Module):
    """Convolution, instance normalisation, leaky ReLU."""

    def __init__(self, inputs: int, outputs: int, *, kernel: int = 3, stride: int = 1, slope: float = 0.01) -> None:
        super().__init__()
        self.conv = nn.Conv3d(inputs, outputs, kernel, stride, padding=1, bias=False)
        self.slope = slope
        self.scale = nn.Parameter(torch.ones(outputs))
        self.shift = nn.Parameter(torch.zeros(outputs))

    def forward(self, x: Tensor) -> Tensor:
        x = convolve(self.conv, x)
        if len(x) == 1:  # the same thing for one item, and it keeps the channels-last layout
            x = functional.batch_norm(x, None, None, self.scale, self.shift, training=True)
        else:
            x = functional.instance_norm(x, weight=self.scale, bias=self.shift)
        return functional.leaky_relu(x, self.slope, inplace=True)


def convolve(conv: nn.Conv3d, x: Tensor) -> Tensor:
    """`conv(x)`, in the fastest way. For one small item on the CPU, torch's own choice is several times slower."""
    on_cpu = x.device.type == "cpu" and torch.backends.mkldnn.is_available()
    if not on_cpu or x.dtype != torch.float32 or _is_autocasting(x):
        return conv(x)
    if winograd.is_faster(conv, x):
        return winograd.convolve(conv, x)
    if len(x) == 1 and x.shape[1:4].numel() <= _TORCH_ONEDNN_FROM:
        assert not isinstance(conv.padding, str)
        result = torch.mkldnn_convolution(
            x, conv.weight, conv.bias, conv.padding, conv.stride, conv.dilation, conv.groups
        )
        # In the layout that torch would give. Over a large volume, channels-last statistics are 0.5 % off.
        return result.contiguous() if x.is_contiguous() else channels_last(result)
    return conv(x)


def _is_autocasting(x: Tensor) -> bool:
    """Asked by trying, since the function that tells differs between versions of torch."""
    return (x.new_ones(1, 1) @ x.new_ones(1, 1)).dtype != x.dtype


def channels_last(x: Tensor) -> Tensor:
    """The faster layout for 3D convolution, except on MPS, which lacks it."""
    return x if x.device.type == "mps" else x.contiguous(memory_format=torch.channels_last_3d)


def unfold_voxels(x: Tensor, factor: int) -> Tensor:
    """Turn (batch, c * factor³, i, j, k) into (batch, c, i * factor, j * factor, k * factor)."""
    batch, _, i, j, k = x.shape
    blocks = x.unflatten(1, (-1, factor, factor, factor)).permute(0, 1, 5, 2, 6, 3, 7, 4)
    return blocks.reshape(batch, -1, i * factor, j * factor, k * factor)


def blur(x: Tensor, sigmas: float | Sequence[float], *, stride: int = 1) -> Tensor:
    """A Gaussian blur of the last three axes, by matrix products; `sigmas` are in voxels, for all axes or for each."""
    if x.ndim == 3 and x.stride(0) < x.stride(2):  # in Fortran order, which would first have to be transposed
        backwards = sigmas[::-1] if isinstance(sigmas, Sequence) else sigmas
        return blur(x.permute(2, 1, 0), backwards, stride=stride).permute(2, 1, 0)
    each = zip(x.shape[-3:], sigmas if isinstance(sigmas, Sequence) else (sigmas,) * 3, strict=True)
    return along_axes(x, [_gaussian(size, sigma, stride, x.device).to(x.dtype) for size, sigma in each])


@functools.lru_cache(maxsize=128)
def _gaussian(size: int, sigma: float, stride: int, device: torch.device) -> Tensor:
    return to_tensor(gaussian_matrix(size, sigma)[stride // 2 :: stride], device)


def spread(values: Tensor, weights: Tensor, sigmas: ArrayLike) -> Tensor:
    """As `imaging.resample.spread`: the local weighted mean, which fades to wider ones far from any weight."""
    weighted, widths = values * weights, np.broadcast_to(sigmas, 3)
    mean = weighted.sum() / weights.sum().clamp(min=1e-6)
    for each in ((3 * widths).tolist(), widths.tolist()):
        mean = (blur(weighted, each) + 1e-4 * mean) / (blur(weights, each) + 1e-4)
    return mean


def soft_dice(a: Tensor, b: Tensor) -> Tensor:
    """Dice's overlap for probabilities, with squares below the line. Two empty masks score 1."""
    return (2 * (a * b).sum() + 1) / ((a * a + b * b).sum() + 1)


def along_axes(x: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Multiply each of the last three axes by its own (new size, old size) matrix."""
    first, second, third = matrices
    x = second @ (x.contiguous() @ third.T)
    return (first @ x.flatten(-2)).unflatten(-1, x.shape[-2:])
