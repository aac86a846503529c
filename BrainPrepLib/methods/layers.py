"""Parts that the 3D networks share."""

import torch
from torch import Tensor, nn
from torch.nn import functional


class ConvNorm(nn.Module):
    """Convolution, instance normalisation, leaky ReLU."""

    def __init__(self, inputs: int, outputs: int, *, kernel: int = 3, stride: int = 1, slope: float = 0.01) -> None:
        super().__init__()
        self.conv = nn.Conv3d(inputs, outputs, kernel, stride, padding=1, bias=False)
        self.slope = slope
        self.scale = nn.Parameter(torch.ones(outputs))
        self.shift = nn.Parameter(torch.zeros(outputs))

    def forward(self, x: Tensor) -> Tensor:
        x = self.conv(x)
        if len(x) == 1:  # the same thing for one item, and it keeps the channels-last layout
            x = functional.batch_norm(x, None, None, self.scale, self.shift, training=True)
        else:
            x = functional.instance_norm(x, weight=self.scale, bias=self.shift)
        return functional.leaky_relu(x, self.slope, inplace=True)


def channels_last(x: Tensor) -> Tensor:
    """The faster layout for 3D convolution, except on MPS, which lacks it."""
    return x if x.device.type == "mps" else x.contiguous(memory_format=torch.channels_last_3d)


def unfold_voxels(x: Tensor, factor: int) -> Tensor:
    """Turn (batch, c * factor³, i, j, k) into (batch, c, i * factor, j * factor, k * factor)."""
    batch, _, i, j, k = x.shape
    blocks = x.unflatten(1, (-1, factor, factor, factor)).permute(0, 1, 5, 2, 6, 3, 7, 4)
    return blocks.reshape(batch, -1, i * factor, j * factor, k * factor)


def blur(x: Tensor, sigma: float, *, stride: int = 1) -> Tensor:
    """A Gaussian blur of the last three axes, by matrix products; `sigma` is in voxels."""
    for _ in range(3):
        steps = torch.arange(x.shape[-1], device=x.device, dtype=x.dtype)
        kernel = torch.exp(-0.5 * ((steps[:, None] - steps) / sigma) ** 2)
        kernel = kernel * (kernel > 1e-6) / kernel[len(steps) // 2].sum()  # no slow denormals
        x = (x @ kernel[:, stride // 2 :: stride]).movedim(-1, -3)
    return x
