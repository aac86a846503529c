"""What k-strip is trained to minimise."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from BrainPrepLib.methods.kstrip.network import Network
from BrainPrepLib.methods.kstrip.wide import WideNetwork


def complex_loss(kspace: Tensor, target: Tensor, kind: str) -> Tensor:
    """The mean modulus of the difference (`l1`), or its mean square (`l2`)."""
    squared = (kspace - target).square().sum(dim=1)
    return (squared + 1e-12).sqrt().mean() if kind == "l1" else squared.mean()


def scale_periphery(kspace: Tensor, width: int, factor: float) -> Tensor:
    """The paper's augmentation: multiply a border `width` samples wide by `factor`."""
    inner = kspace.shape[-1] - 2 * width
    return kspace * functional.pad(torch.ones(inner, inner, device=kspace.device), [width] * 4, value=factor)


def real_image(kspace: Tensor) -> Tensor:
    """The real part of the centred inverse transform, by matrices, since MPS has no FFT in torch 2.2."""
    size = kspace.shape[-1]
    steps = torch.arange(size, device=kspace.device) - size // 2
    angles = (steps[:, None] * steps % size) * (2 * math.pi / size)
    cos, sin = angles.cos(), angles.sin()
    a, b = kspace.unbind(1)
    return ((cos @ a - sin @ b) @ cos - (sin @ a + cos @ b) @ sin) / size


def _complex_image(kspace: Tensor) -> Tensor:
    a, b = kspace.unbind(1)
    return torch.stack([real_image(kspace), real_image(torch.stack([b, -a], dim=1))], dim=1)


def losses(network: Network, kspace: Tensor, stripped: Tensor, mask: Tensor) -> dict[str, Tensor]:
    """`kspace` and its `stripped` truth are (batch, 2, n, n); `mask` is an image, (batch, n, n)."""
    predicted, logits = network(kspace)
    if isinstance(network, WideNetwork):
        # The squared error of the k-space that the kernel strips. By Parseval's theorem it can be taken on the image,
        # where it needs no convolution. The floor keeps the kernel right where this slice happens to be dark.
        power = _complex_image(kspace).square().sum(dim=1).clamp(max=2) + 0.1
        real, imaginary = _complex_image(predicted).unbind(1)
        return {
            "kspace": 2 * (power * ((real - mask) ** 2 + imaginary**2)).mean(),
            "mask": functional.binary_cross_entropy_with_logits(real_image(logits), mask, weight=0.7 + power),
        }
    terms = {"kspace": complex_loss(predicted, stripped, network.config.loss)}
    if logits is not None:
        terms["kspace"] = 10 * terms["kspace"]  # or the shared layers would serve the mask alone
        terms["mask"] = 4 * functional.binary_cross_entropy_with_logits(real_image(logits), mask)
    return terms
