"""A 2D U-Net for coronal slices of a mouse's head."""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

PIXEL_MM = 0.2
CONTEXT_MM = 0.7
BRAIN, CORONAL = range(2)


@dataclass(frozen=True)
class MouseConfig:
    widths: tuple[int, ...] = (16, 32, 48, 80, 112)
    dropout: float = 0.5
    batch_norm: bool = True
    neighbours: int = 2
    """Slices on either side, `CONTEXT_MM` apart, that come as further channels."""
    threshold: float = 0.5
    crop: int = 80
    """Pixels along each side of a training slice; any size runs."""


CONFIGS = {
    "bundled": MouseConfig(),
    "paper": MouseConfig(widths=(64, 128, 256, 512, 1024), batch_norm=False, neighbours=0, threshold=0.9, crop=64),
}


def _convs(widths: tuple[int, ...], *, batch_norm: bool) -> nn.Sequential:
    layers: list[nn.Module] = []
    for a, b in pairwise(widths):
        conv = nn.Conv2d(a, b, 3, padding=1, bias=not batch_norm)
        nn.init.kaiming_normal_(conv.weight)
        layers += [conv, nn.BatchNorm2d(b, momentum=0.02) if batch_norm else nn.Identity(), nn.ReLU(inplace=True)]
    return nn.Sequential(*layers)


class MouseNetwork(nn.Module):
    """Gives two logits a pixel, `BRAIN` and `CORONAL`.

    `CORONAL` is high where the brain is seen in a coronal slice at a mouse's size, which is how
    the slicing axis is found.
    """

    def __init__(self, config: MouseConfig) -> None:
        super().__init__()
        self.config = config
        widths, norm = config.widths, config.batch_norm
        self.down = nn.ModuleList(
            _convs((a, b, b), batch_norm=norm) for a, b in pairwise((1 + 2 * config.neighbours, *widths))
        )
        self.dropout = nn.Dropout(config.dropout)
        self.expand = nn.ModuleList(nn.ConvTranspose2d(b, a, 2, 2) for a, b in pairwise(widths))
        self.up = nn.ModuleList(_convs((2 * width, width, width), batch_norm=norm) for width in widths[:-1])
        self.head = nn.Conv2d(widths[0], 2, 1)

    def forward(self, x: Tensor) -> Tensor:
        height, width = x.shape[2:]
        multiple = 2 ** len(self.up)
        x = functional.pad(x, (0, -width % multiple, 0, -height % multiple))
        x, skips = x.contiguous(memory_format=torch.channels_last), []
        for index, level in enumerate(self.down):
            x = level(functional.max_pool2d(x, 2) if index else x)
            if index >= len(self.down) - 2:
                x = self.dropout(x)
            skips.append(x)
        for index in reversed(range(len(self.up))):
            x = self.up[index](torch.cat([skips[index], self.expand[index](x)], dim=1))
        return self.head(x)[:, :, :height, :width].float()
