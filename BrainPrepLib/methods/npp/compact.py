"""The NPP networks that train on two cores: a mask that does not depend on λ, and a pose that cells vote for."""

import torch
from torch import Tensor, nn

from BrainPrepLib.methods.nn.devices import full_precision
from BrainPrepLib.methods.nn.layers import ConvNorm, channels_last, convolve, unfold_voxels
from BrainPrepLib.methods.npp.backbone import Backbone, Encoding, as_tokens
from BrainPrepLib.methods.npp.bias.field import FittedField
from BrainPrepLib.methods.npp.bias.tissue_field import AllTissueField
from BrainPrepLib.methods.npp.bias.white_field import WhiteMatterField
from BrainPrepLib.methods.npp.config import NPPConfig
from BrainPrepLib.methods.npp.layers import Decoder, cell_centres
from BrainPrepLib.methods.npp.mask.edge import EdgeNetwork
from BrainPrepLib.methods.npp.mask.surface_offset import SurfaceOffset

_DARK = 0.02  # added before a logarithm; the image's bright end is near 1


class CompactBackbone(Backbone):
    """Mask and pose. A subclass adds a field, and calls `_add_heads`."""

    def __init__(self, config: NPPConfig) -> None:
        super().__init__(config, ConvNorm(2, config.widths[0], kernel=4, stride=2))

    def _add_heads(self) -> None:
        """Apart from `__init__`, because a checkpoint's optimiser state goes by the order in which layers are made."""
        widths = self.config.widths
        self.position = nn.Linear(3, widths[-1])
        self.affine_head = nn.Sequential(nn.Linear(widths[-1], 256), nn.ReLU(), nn.Linear(256, 4))
        self.tissue_decoder = Decoder(widths, widths[:-1], slim=True)
        self.tissue_head = nn.Conv3d(widths[0], 2 * 8, 3, padding=1)

    def encode(self, image: Tensor) -> list[Tensor]:
        cells = [size >> len(self.config.widths) for size in image.shape[2:]]
        channels = torch.cat([image, torch.log(image + _DARK) / 3], dim=1)
        return self._encode(channels, self.position(cell_centres(cells, image.device)))

    def locate(self, features: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Every cell votes, which learns wide poses sooner than the paper's single matrix."""
        tokens = as_tokens(features[-1])
        with full_precision(tokens.device):
            votes = self.affine_head(tokens)
            return cell_centres(features[-1].shape[2:], tokens.device) + votes[..., :3], votes[..., 3]

    def segment(self, image: Tensor, features: list[Tensor]) -> Encoding:
        logits = convolve(self.tissue_head, channels_last(self.tissue_decoder(features)))
        return Encoding(features, unfold_voxels(logits, 2).float())


class CompactNetwork(CompactBackbone):
    """The bundled network. Its field and its edge network share no weights with the rest, and are trained apart."""

    def __init__(self, config: NPPConfig) -> None:
        super().__init__(config)
        self._add_heads()
        self.field: FittedField
        if config.all_tissue_field:
            self.field = AllTissueField(config.field_widths, config.hyper_widths, config.spacing)
        else:
            self.field = WhiteMatterField(config.field_widths, config.hyper_widths, config.spacing, config.finds_masses)
        self.edge: EdgeNetwork | None = None
        if config.edge_widths:
            self.edge = EdgeNetwork(config.edge_widths, knows_voxels=config.edge_knows_voxels).requires_grad_(False)
        # Weights files know the surface offset by this name.
        self.habit = SurfaceOffset().requires_grad_(False) if config.has_habit else None
