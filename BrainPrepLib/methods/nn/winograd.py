"""A 3 x 3 x 3 convolution in fewer multiplications, by Winograd's algorithm F(6, 3) along the first axis.

Eight mixtures of slices are each convolved in 2D, and give six slices of the result. The plain way takes eighteen such
convolutions. The two agree to about five digits.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

_POINTS = (1, 0, -1, 2, -2, 0.5, -0.5)  # and infinity
_SLICES_IN, _SLICES_OUT = 8, 6
_TILES_AT_ONCE = 4
_FEWEST_CHANNELS, _FEWEST_VALUES = 32, 400_000


def _powers(count: int) -> Tensor:
    """The matrix that evaluates a polynomial of `count` coefficients at the points."""
    return torch.tensor(np.vstack([np.vander(_POINTS, count, increasing=True), np.eye(count)[-1]]).tolist()).double()


_OF_INPUT, _OF_KERNEL, _TO_OUTPUT = (
    matrix.float() for matrix in (_powers(_SLICES_IN).inverse().T, _powers(3), _powers(_SLICES_OUT).T)
)


def is_faster(conv: nn.Conv3d, x: Tensor) -> bool:
    """For float32 on the CPU, outside training. It has been measured with AVX2 and AVX-512, and not on ARM."""
    return (
        (conv.kernel_size, conv.stride, conv.padding) == ((3, 3, 3), (1, 1, 1), (1, 1, 1))
        and len(x) == 1
        and conv.in_channels >= _FEWEST_CHANNELS
        and x.numel() >= _FEWEST_VALUES
        and x.is_contiguous(memory_format=torch.channels_last_3d)
        and not (x.requires_grad or conv.weight.requires_grad)
        and torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")
    )


def convolve(conv: nn.Conv3d, x: Tensor) -> Tensor:
    """`conv(x)` for one item, with channels last."""
    depth, height, width = x.shape[2:]
    slices, result = x[0].movedim(0, -1).flatten(1), x.new_empty(depth, height * width * conv.out_channels)
    kernels = torch.einsum("pk,oikhw->poihw", _OF_KERNEL, conv.weight)
    biases = [conv.bias, *[None] * (_SLICES_IN - 1)]  # the first mixture goes into every slice with a weight of 1
    for first in range(0, depth, _TILES_AT_ONCE * _SLICES_OUT):
        starts = range(first, depth, _SLICES_OUT)[:_TILES_AT_ONCE]
        mixed = x.new_empty(_SLICES_IN, len(starts), slices.shape[1])
        for tile, start in enumerate(starts):
            low, high = max(start - 1, 0), min(start - 1 + _SLICES_IN, depth)
            torch.mm(_OF_INPUT[:, low - start + 1 : high - start + 1], slices[low:high], out=mixed[:, tile])
        pictures = mixed.unflatten(2, (height, width, -1)).movedim(-1, 2)
        each = zip(pictures, kernels, biases, strict=True)
        convolved = torch.stack([functional.conv2d(*arguments, padding=1).movedim(1, -1) for arguments in each])
        for tile, start in enumerate(starts):
            part = result[start : start + _SLICES_OUT]
            torch.mm(_TO_OUTPUT[: len(part)], convolved[:, tile].flatten(1), out=part)
    return result.view(1, depth, height, width, -1).movedim(-1, 1)
