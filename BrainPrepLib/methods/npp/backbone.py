"""What every NPP network has: an encoder with a transformer bottleneck, and one interface."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor, nn

from BrainPrepLib.methods.npp.config import NPPConfig
from BrainPrepLib.methods.npp.layers import Encoder, TransformerBlock


@dataclass(frozen=True)
class Encoding:
    """The network's results for one image that do not depend on λ, and so are computed once."""

    features: list[Tensor]
    tissue_logits: Tensor | None = None
    """Brain and white matter, on the input's grid."""
    white_levels: Tensor | None = None
    """A `LevelsNetwork`'s log brightness of white matter: over the whole brain, then locally at each scale."""


class Backbone(nn.Module, ABC):
    """Takes images of shape (batch, 1, i, j, k), scaled so that their bright end is near 1."""

    def __init__(self, config: NPPConfig, stem: nn.Module) -> None:
        super().__init__()
        self.config = config
        self.encoder = Encoder(stem, config.widths)
        blocks = (TransformerBlock(config.widths[-1], config.heads) for _ in range(config.transformer_blocks))
        self.transformer = nn.Sequential(*blocks)

    def _encode(self, channels: Tensor, positions: Tensor | float = 0.0) -> list[Tensor]:
        *features, bottom = self.encoder(channels)
        return [*features, self.transformer(as_tokens(bottom) + positions).transpose(1, 2).reshape(bottom.shape)]

    @abstractmethod
    def encode(self, image: Tensor) -> list[Tensor]:
        """The features of each level, fine to coarse; the last have been through the transformer."""

    @abstractmethod
    def locate(self, features: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Where each bottleneck cell lies in the template's frame, and a logit of its being in the brain.

        Shapes are (batch, n, 3) and (batch, n), in the order and units of `cell_centres`.
        """

    @abstractmethod
    def segment(self, image: Tensor, features: list[Tensor]) -> Encoding: ...


def as_tokens(cells: Tensor) -> Tensor:
    """From (batch, channels, i, j, k) to (batch, n, channels), in full precision."""
    return cells.flatten(2).transpose(1, 2).float()
