"""ERNet's two networks, each applied several times with the same weights."""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from BrainPrepLib.methods.nn.devices import fast_precision
from BrainPrepLib.methods.nn.layers import ConvNorm, channels_last, unfold_voxels

SIGMOID_SLOPE = 10.0


@dataclass(frozen=True)
class ERNetConfig:
    size: int = 64
    """Voxels along each side of the frame in which the brain is extracted."""
    registration_size: int = 48
    stem_stride: int = 2
    down_widths: tuple[int, ...] = (16, 16, 32, 32, 48, 48)
    """In pairs, one for each level."""
    up_widths: tuple[int, ...] = (32, 16)
    registration_widths: tuple[int, ...] = (16, 32, 48, 64)
    window: int = 5
    """Of the local cross-correlation."""
    extraction_stages: int = 2
    registration_stages: int = 3
    """As trained; inference may use other numbers."""
    template_name: str = ""
    template_digest: str = ""


CONFIGS = {
    "bundled": ERNetConfig(),
    "paper": ERNetConfig(
        size=96,
        registration_size=96,
        stem_stride=1,
        down_widths=(16, 32, 32, 64, 64, 64),
        up_widths=(32, 32, 32, 16),
        registration_widths=(16, 32, 64, 128, 256, 512),
        window=9,
        extraction_stages=5,
        registration_stages=5,
    ),
}


def _conv(inputs: int, outputs: int, stride: int = 1, kernel: int = 3) -> ConvNorm:
    return ConvNorm(inputs, outputs, kernel=kernel, stride=stride, slope=0.2)


class Extractor(nn.Module):
    """A U-Net of three levels that says which voxels to keep."""

    def __init__(self, config: ERNetConfig) -> None:
        super().__init__()
        self.stem_stride = config.stem_stride
        middles, ends = config.down_widths[::2], config.down_widths[1::2]
        entries = [_conv(1, middles[0], config.stem_stride, 2 + config.stem_stride)]
        entries += [_conv(a, b, 2) for a, b in zip(ends[:-1], middles[1:], strict=True)]
        self.down = nn.ModuleList(nn.Sequential(e, _conv(a, b)) for e, a, b in zip(entries, middles, ends, strict=True))
        self.up = nn.ModuleList()
        width, half = ends[-1], len(config.up_widths) // 2
        for skip, widths in zip(ends[-2::-1], (config.up_widths[:half], config.up_widths[half:]), strict=True):
            self.up.append(nn.Sequential(*(_conv(a, b) for a, b in pairwise((width + skip, *widths)))))
            width = widths[-1]
        self.head = nn.Conv3d(width, config.stem_stride**3, 3, padding=1)
        nn.init.normal_(self.head.weight, std=1e-3)

    def forward(self, image: Tensor) -> Tensor:
        x, skips = channels_last(image), []
        for level in self.down:
            x = level(x)
            skips.append(x)
        for level, skip in zip(self.up, skips[-2::-1], strict=True):
            x = level(torch.cat([functional.interpolate(x, scale_factor=2), skip], dim=1))
        # Scaled so that the steep sigmoid does not saturate early, and raised to start by keeping all.
        return 0.2 * unfold_voxels(self.head(x), self.stem_stride).float() + 0.1


class Registrar(nn.Module):
    """An encoder that gives the affine between an image and the template, starting at the identity."""

    def __init__(self, config: ERNetConfig) -> None:
        super().__init__()
        widths = config.registration_widths
        self.encoder = nn.Sequential(*(_conv(a, b, 2) for a, b in pairwise((2, *widths))))
        cells = -(-config.registration_size // 2 ** len(widths))
        self.hidden = nn.Linear(widths[-1] * cells**3, 128)
        self.head = nn.Linear(128, 12)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, image: Tensor, template: Tensor) -> Tensor:
        with fast_precision(image.device):
            features = self.encoder(channels_last(torch.cat([image, template], dim=1)))
        change = 0.03 * self.head(functional.leaky_relu(self.hidden(features.float().flatten(1)), 0.2))
        return torch.eye(4, device=image.device) + functional.pad(change.reshape(3, 4), (0, 0, 0, 1))


def transform(images: Tensor, matrix: Tensor, size: int) -> Tensor:
    """Resample a (1, c, i, j, k) image into a cube. `matrix` takes the cube's unit coordinates to the image's."""
    reordered = matrix[:3].flip(0)
    theta = torch.cat([reordered[:, :3].flip(1), reordered[:, 3:]], dim=1)  # affine_grid counts axes backwards
    points = functional.affine_grid(theta[None], [1, 1, size, size, size], align_corners=False)
    return functional.grid_sample(images, points, align_corners=False)


class ERNet(nn.Module):
    """Takes one image at a time, (1, 1, n, n, n), with its bright end near 1."""

    def __init__(self, config: ERNetConfig) -> None:
        super().__init__()
        self.config = config
        self.extractor = Extractor(config)
        self.registrar = Registrar(config)

    def extract(self, image: Tensor, stages: int, *, soft: bool = False) -> list[Tensor]:
        """Each stage's logits, times the sigmoid's slope. A stage sees only what the earlier ones kept.

        If `soft`, a voxel is kept by its probability, so that a gradient passes from each stage to the one before.
        """
        logits = []
        for _ in range(stages):
            with fast_precision(image.device):
                logits.append(SIGMOID_SLOPE * self.extractor(image))
            image = image * (torch.sigmoid(logits[-1]) if soft else logits[-1] > 0)
        return logits

    def register(self, brain: Tensor, template: Tensor, start: Tensor, stages: int) -> list[Tensor]:
        """The composed matrix after each stage. Every stage resamples `brain` itself, so blur never adds up."""
        matrices = [start]
        for _ in range(stages):
            # Each stage learns to improve on what it is given; the gradient is not led back through the image.
            so_far = matrices[-1].detach()
            warped = transform(brain.detach(), so_far, self.config.registration_size)
            matrices.append(so_far @ self.registrar(warped, template))
        return matrices[1:]
