"""The parts of the NPP network."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from BrainPrepLib.methods.nn.layers import ConvNorm, channels_last

Modulation = tuple[Tensor, Tensor]  # scale and shift, each (batch, channels, 1, 1, 1)


def cell_centres(shape: Sequence[int], device: torch.device | None = None) -> Tensor:
    """The centres of a grid's cells, (n, 3), in a frame that runs from -1 to 1 along each axis."""
    axes = [(torch.arange(n, device=device) * 2 + 1) / n - 1 for n in shape]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), dim=-1).reshape(-1, 3)


def zeroed(layer: nn.Module) -> nn.Module:
    """The layer with all its weights at zero, so that training starts from no effect."""
    for weight in layer.parameters():
        nn.init.zeros_(weight)
    return layer


def modulations(values: Tensor, widths: Sequence[int]) -> list[Modulation]:
    """Cut a hypernetwork's output, (batch, 2 * sum(widths)), into a scale and a shift for each width."""
    parts = values[..., None, None, None].split([2 * width for width in widths], dim=1)
    return [(1 + scale, shift) for shift, scale in (part.chunk(2, dim=1) for part in parts)]


class Hypernetwork(nn.Sequential):
    """An MLP from log10 λ, (batch, 1), to `outputs` numbers, which start at zero."""

    def __init__(self, widths: Sequence[int], outputs: int) -> None:
        hidden = [layer for a, b in pairwise((1, *widths)) for layer in (nn.Linear(a, b), nn.ReLU())]
        super().__init__(*hidden, zeroed(nn.Linear(widths[-1], outputs)))


class Encoder(nn.ModuleList):
    """Gives the features of each level, fine to coarse. Each level after the first has half the resolution."""

    def __init__(self, stem: nn.Module, widths: Sequence[int]) -> None:
        entries = [stem, *(ConvNorm(a, b, stride=2) for a, b in pairwise(widths))]
        super().__init__(nn.Sequential(e, ConvNorm(w, w)) for e, w in zip(entries, widths, strict=True))

    def forward(self, x: Tensor) -> list[Tensor]:
        features = [channels_last(x)]
        for level in self:
            features.append(level(features[-1]))
        return features[1:]


class TransformerBlock(nn.Module):
    """Pre-norm self-attention, then an MLP of expansion ratio 1."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.norm = nn.LayerNorm(width)
        self.qkv = nn.Linear(width, 3 * width, bias=False)
        self.merge = nn.Linear(width, width)
        self.mlp = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width), nn.GELU(), nn.Linear(width, width))

    def forward(self, tokens: Tensor) -> Tensor:
        query, key, value = self.qkv(self.norm(tokens)).unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        attended = functional.scaled_dot_product_attention(query, key, value)
        tokens = tokens + self.merge(attended.transpose(1, 2).flatten(2))
        return tokens + self.mlp(tokens)


class UpLevel(nn.Module):
    """The paper's decoder level: upsample, join the skip connection, convolve twice."""

    def __init__(self, below: int, skip: int, width: int) -> None:
        super().__init__()
        self.convs = nn.Sequential(ConvNorm(skip + below, width), ConvNorm(width, width))

    def forward(self, below: Tensor, skip: Tensor) -> Tensor:
        below = functional.interpolate(below, scale_factor=2, mode="trilinear", align_corners=True)
        return self.convs(torch.cat([skip, below], dim=1))


class SlimUpLevel(nn.Module):
    """A third of the cost of `UpLevel`: project both inputs, add them, convolve once."""

    def __init__(self, below: int, skip: int, width: int) -> None:
        super().__init__()
        self.below = nn.ConvTranspose3d(below, width, 2, 2, bias=False)
        self.skip = nn.Identity() if skip == width else nn.Conv3d(skip, width, 1, bias=False)
        self.conv = ConvNorm(width, width)

    def forward(self, below: Tensor, skip: Tensor) -> Tensor:
        return self.conv(channels_last(self.below(below) + self.skip(skip)))


class Decoder(nn.Module):
    """From the bottleneck up to the encoder's first level. Widths run from fine to coarse."""

    def __init__(self, encoder_widths: Sequence[int], widths: Sequence[int], *, slim: bool) -> None:
        super().__init__()
        level = SlimUpLevel if slim else UpLevel
        below = [*widths[1:], encoder_widths[-1]]
        self.levels = nn.ModuleList(map(level, below, encoder_widths, widths))

    def forward(self, features: Sequence[Tensor], modulations: Sequence[Modulation] = ()) -> Tensor:
        x = features[-1]
        for index in reversed(range(len(self.levels))):
            x = self.levels[index](x, features[index])
            if modulations:
                scale, shift = modulations[index]
                x = torch.addcmul(shift.to(x.dtype), x, scale.to(x.dtype))
        return x
