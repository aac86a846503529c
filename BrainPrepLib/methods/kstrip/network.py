"""The k-strip networks' configuration, and the complex U-Net: the paper's, or with a wide branch as in release 0.2."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from BrainPrepLib.methods.kstrip.layers import (
    ComplexConv,
    ComplexLinear,
    ResidualBlock,
    as_mask_spectrum,
    convolve,
    frequency,
    join,
    resize_spectrum,
)
from BrainPrepLib.methods.kstrip.wide import WideNetwork

_WIDE_SIZE = 32
_KERNEL_SIZE = 23


@dataclass(frozen=True)
class KStripConfig:
    """Released weights files leave out some keys, so the defaults here must never change."""

    size: int = 48
    field_mm: float = 216.0
    widths: tuple[int, ...] = (2, 8, 16)
    blocks: int = 1
    """Residual blocks in each level of the encoder."""
    dropout: float = 0.0
    upsampling: str = "pad"
    """`pad` adds zeros around k-space; `nearest` is the paper's."""
    loss: str = "l2"
    wide_width: int = 320
    """Channels of the branch whose kernels span the centre of k-space. 0 builds the paper's network:
    no such branch, no weighting by frequency, and no second output for the mask."""
    wide_blocks: int = 0
    """If not 0, the network is a `WideNetwork` with this many blocks, and has no U-Net."""
    complex_input: bool = False
    """It was trained on complex data. Otherwise it is given the k-space of the magnitude."""

    @property
    def brightest(self) -> float:
        """Where the input's magnitude is clipped, in multiples of the head's bright end."""
        return np.inf if self.complex_input else 1.5


CONFIGS = {
    "bundled": KStripConfig(wide_width=256, wide_blocks=3, complex_input=True),
    "paper": KStripConfig(
        size=256,
        field_mm=256.0,
        widths=(32, 64, 128, 256),
        blocks=4,
        dropout=0.05,
        upsampling="nearest",
        loss="l1",
        wide_width=0,
        complex_input=True,
    ),
}


class WideBranch(nn.Module):
    """Every frequency bears on every place, yet 3x3 kernels mix only near ones; this mixes them all."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.entry = ComplexLinear(_WIDE_SIZE**2, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.ReLU(), ComplexLinear(width, width), nn.ReLU(), ComplexLinear(width, width, 0.3))
            for _ in range(2)
        )
        self.exit = ComplexLinear(width, _WIDE_SIZE**2, 0.02)
        self.kernel = ComplexLinear(width, _KERNEL_SIZE**2, 0.01)

    def forward(self, kspace: Tensor) -> tuple[Tensor, Tensor]:
        """A spectrum for the U-Net, and a kernel for this slice: masking an image convolves its k-space."""
        x = self.entry(resize_spectrum(kspace, _WIDE_SIZE).flatten(1))
        for block in self.blocks:
            x = x + block(x)
        kernel = self.kernel(functional.relu(x)).reshape(-1, 2, _KERNEL_SIZE, _KERNEL_SIZE)
        return self.exit(x).reshape(-1, 2, _WIDE_SIZE, _WIDE_SIZE), 0.03 * kernel / frequency(kernel)


class KStripNetwork(nn.Module):
    """Takes centred, orthonormal k-space as (batch, 2, n, n), real and imaginary.

    Gives the same for the stripped image and, if it has that output, for the mask's logits.
    """

    def __init__(self, config: KStripConfig) -> None:
        super().__init__()
        self.config = config
        widths = config.widths
        self.down = nn.ModuleList(
            nn.Sequential(*(ResidualBlock(a if n == 0 else b, b, config.dropout) for n in range(config.blocks)))
            for a, b in pairwise((1, *widths))
        )
        self.reduce = nn.ModuleList(ComplexConv(b, a) for a, b in pairwise(widths))
        self.up = nn.ModuleList(ResidualBlock(2 * width, width, 0.0) for width in widths[:-1])
        self.head = ComplexConv(widths[0], 2 if config.wide_width else 1, 1)
        if config.wide_width:
            self.wide = WideBranch(config.wide_width)
            self.wide_input = ComplexConv(1, widths[1], 1)
            with torch.no_grad():
                self.head.weight.mul_(0.02)

    def forward(self, kspace: Tensor) -> tuple[Tensor, Tensor | None]:
        kspace = kspace.contiguous(memory_format=torch.channels_last)
        if not self.config.wide_width:
            return self._unet(kspace, None), None
        # Amplitudes fall about as 1 / |k|; evened out, one kernel can serve all frequencies.
        radius = frequency(kspace)
        even = kspace * (radius / 12)
        wide, kernel = self.wide(even)
        outputs = self._unet(even, self.wide_input(wide))
        logits = 0.3 * outputs[:, 1::2] + resize_spectrum(wide, kspace.shape[-1])
        return convolve(kspace, kernel) + outputs[:, ::2] / radius, as_mask_spectrum(logits)

    def _unet(self, x: Tensor, wide: Tensor | None) -> Tensor:
        skips: list[Tensor] = []
        for index, level in enumerate(self.down):
            x = level(resize_spectrum(x, x.shape[-1] // 2) if index else x)
            if index == 1 and wide is not None:
                x = x + resize_spectrum(wide, x.shape[-1])
            skips.append(x)
        for index in reversed(range(len(self.up))):
            if self.config.upsampling == "nearest":
                x = self.reduce[index](functional.interpolate(x, scale_factor=2))
            else:
                x = resize_spectrum(self.reduce[index](x), skips[index].shape[-1])
            x = self.up[index](join(x, skips[index]))
        return self.head(x)


Network = KStripNetwork | WideNetwork


def build_network(config: KStripConfig) -> Network:
    return (
        WideNetwork(config.size, config.wide_width, config.wide_blocks) if config.wide_blocks else KStripNetwork(config)
    )
