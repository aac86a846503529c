"""The NPP network: a U-Net with a transformer bottleneck, a λ hypernetwork and an affine head."""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from BrainPrepLib.methods.devices import full_precision
from BrainPrepLib.methods.layers import ConvNorm, blur, channels_last, unfold_voxels
from BrainPrepLib.methods.npp.layers import Decoder, TransformerBlock

_DARK = 0.02  # added before a logarithm; the image's bright end is near 1


@dataclass(frozen=True)
class NPPConfig:
    shape: tuple[int, ...] = (80, 96, 80)
    spacing: float = 2.25
    """The frame that the network sees, in template millimetres."""
    widths: tuple[int, ...] = (32, 48, 96, 128)
    field_widths: tuple[int, ...] = (16, 16, 32)
    transformer_blocks: int = 3
    heads: int = 4
    hyper_widths: tuple[int, ...] = (64, 128)
    compact: bool = True
    """Use the design that trains on two cores; the model card lists how it differs from the paper."""
    level_sigmas: tuple[float, ...] = (2.0, 4.0, 8.0)
    """Scales, in field voxels, at which a compact network measures white matter's brightness."""
    authors: bool = False
    """The weights are the paper's authors', which need their own input and lead to MNI305."""


CONFIGS = {
    "bundled": NPPConfig(),
    "paper": NPPConfig(
        shape=(128, 128, 128),
        spacing=2.0,
        widths=(16, 32, 64, 128, 256, 512),
        field_widths=(16, 32, 64, 128, 256),
        heads=8,
        hyper_widths=(512, 2048),
        compact=False,
        level_sigmas=(),
    ),
}


@dataclass(frozen=True)
class Encoding:
    """All that does not depend on λ."""

    features: list[Tensor]
    tissue_logits: Tensor | None = None
    """Brain and white matter, on the input's grid."""
    white_levels: Tensor | None = None
    """The log brightness of white matter: over the whole brain, then locally at each scale."""


def cell_centres(shape: tuple[int, ...], device: torch.device | None = None) -> Tensor:
    """The centres of a grid's cells, (n, 3), in a frame that runs from -1 to 1 along each axis."""
    axes = [(torch.arange(n, device=device) * 2 + 1) / n - 1 for n in shape]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), dim=-1).reshape(-1, 3)


class NPPNetwork(nn.Module):
    """Takes images of shape (batch, 1, i, j, k), scaled so that their bright end is near 1."""

    def __init__(self, config: NPPConfig) -> None:
        super().__init__()
        self.config = config
        widths, bottom = config.widths, config.widths[-1]
        stem = ConvNorm(2, widths[0], kernel=4, stride=2) if config.compact else ConvNorm(1, widths[0])
        entries = [stem, *(ConvNorm(a, b, stride=2) for a, b in pairwise(widths))]
        self.encoder = nn.ModuleList(nn.Sequential(e, ConvNorm(w, w)) for e, w in zip(entries, widths, strict=True))
        self.transformer = nn.Sequential(
            *(TransformerBlock(bottom, config.heads) for _ in range(config.transformer_blocks))
        )

        hidden = (1, *config.hyper_widths)
        layers = [layer for a, b in pairwise(hidden) for layer in (nn.Linear(a, b), nn.ReLU())]
        modulation = nn.Linear(hidden[-1], 2 * sum(config.field_widths) + len(config.level_sigmas))
        self.hypernetwork = nn.Sequential(*layers, modulation)
        self.field_decoder = Decoder(widths, config.field_widths, slim=config.compact)

        if config.compact:
            self.position = nn.Linear(3, bottom)
            self.affine_head = nn.Sequential(nn.Linear(bottom, 256), nn.ReLU(), nn.Linear(256, 4))
            self.tissue_decoder = Decoder(widths, widths[:-1], slim=True)
            self.tissue_head = nn.Conv3d(widths[0], 2 * 8, 3, padding=1)
            self.level_input = nn.Conv3d(len(config.level_sigmas), widths[0], 1, bias=False)
        else:
            self.affine_head = nn.Sequential(nn.Linear(bottom, 256), nn.ReLU(), nn.Linear(256, 12), nn.Tanh())
        self.field_head = nn.Conv3d(config.field_widths[0], 1, 1)
        at_rest = [modulation, self.field_head] + ([] if config.compact else [self.affine_head[2]])
        for weight in nn.ModuleList(at_rest).parameters():
            nn.init.zeros_(weight)

    def encode(self, image: Tensor) -> list[Tensor]:
        """The features of each level, fine to coarse; the last have been through the transformer."""
        x = torch.cat([image, torch.log(image + _DARK) / 3], dim=1) if self.config.compact else image
        x = channels_last(x)
        features = []
        for level in self.encoder:
            x = level(x)
            features.append(x)
        tokens = x.flatten(2).transpose(1, 2).float()
        if self.config.compact:
            tokens = tokens + self.position(cell_centres(x.shape[2:], x.device))
        features[-1] = self.transformer(tokens).transpose(1, 2).reshape(x.shape)
        return features

    def locate(self, features: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Where each bottleneck cell lies in the template's frame, and a logit of its being in the brain.

        Shapes are (batch, n, 3) and (batch, n), in the order and units of `cell_centres`. The paper's
        head predicts one matrix; a compact network lets every cell vote, which learns wide poses sooner.
        """
        tokens = features[-1].flatten(2).transpose(1, 2).float()
        centres = cell_centres(features[-1].shape[2:], tokens.device)
        with full_precision(tokens.device):
            if self.config.compact:
                votes = self.affine_head(tokens)
                return centres + votes[..., :3], votes[..., 3]
            # A sampling matrix: from the template to the input, with the axes counted backwards.
            sampling = self.affine_head(tokens.mean(dim=1)).reshape(-1, 3, 4) + torch.eye(3, 4, device=tokens.device)
            shifted = centres.flip(1) - sampling[:, None, :, 3]
            positions = shifted @ torch.linalg.inv(sampling[:, :, :3]).transpose(1, 2)
            return positions.flip(2), torch.zeros_like(tokens[..., 0])

    def segment(self, image: Tensor, features: list[Tensor]) -> Encoding:
        if not self.config.compact:
            return Encoding(features)
        logits = unfold_voxels(self.tissue_head(self.tissue_decoder(features)), 2).float()
        with full_precision(image.device):
            return Encoding(features, logits, self._white_levels(image, torch.sigmoid(logits[:, 1:]) ** 2))

    def _white_levels(self, image: Tensor, white: Tensor) -> Tensor:
        sums = torch.cat([white * torch.log(image + 1e-3), white], dim=1)
        sums = functional.avg_pool3d(sums, 2)
        total = sums.mean(dim=(2, 3, 4), keepdim=True)
        levels = [(total[:, :1] / (total[:, 1:] + 1e-9)).expand_as(sums[:, :1])]
        for sigma in sorted(self.config.level_sigmas, reverse=True):
            local = blur(sums, sigma)
            # Where white matter is scarce, fall back on the next wider scale.
            levels.append((local[:, :1] + 2e-3 * levels[-1]) / (local[:, 1:] + 2e-3))
        return torch.cat(levels, dim=1)

    def decode(self, encoding: Encoding, log10_lambda: Tensor) -> Tensor:
        """The multiplier that brings white matter to 1, for one λ per item.

        A compact network gives it at half the input's resolution and leaves stripping to its mask;
        the paper's gives it on the input's grid, with zeros outside the brain.
        """
        widths = self.config.field_widths
        if self.config.compact:
            # The best field barely changes below λ = 0.1; a squeezed input keeps noise from making it.
            log10_lambda = 5.5 * torch.sigmoid(1.15 * log10_lambda) - 3.2
        with full_precision(log10_lambda.device):
            values = self.hypernetwork(log10_lambda[:, None])[..., None, None, None]
        *parts, mix = values.split([*(2 * width for width in widths), len(self.config.level_sigmas)], dim=1)
        modulations = [(1 + scale, shift) for shift, scale in (part.chunk(2, dim=1) for part in parts)]
        features, levels = encoding.features, encoding.white_levels
        if levels is None:
            return self.field_head(self.field_decoder(features, modulations)).float()
        bands = levels.diff(dim=1)
        features = [features[0] + self.level_input(10 * bands), *features[1:]]
        residual = self.field_head(self.field_decoder(features, modulations)).float()
        # The residual comes from the encoder's features, which show anatomy that a bias field lacks.
        with full_precision(levels.device):
            residual = blur(0.1 * residual, 1.5)
            return torch.exp(residual - levels[:, :1] - ((1 + mix) * bands).sum(dim=1, keepdim=True))

    @staticmethod
    def brain_logits(encoding: Encoding, field: Tensor) -> Tensor:
        """Positive inside the brain. Without a mask head, that is where `field` is well above zero."""
        if encoding.tissue_logits is not None:
            return encoding.tissue_logits[:, :1]
        return 10 * (field / (field[field >= field.mean()].median().abs() + 1e-6) - 0.5)
