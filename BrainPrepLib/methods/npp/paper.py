"""The network as the NPP paper describes it: one field both strips and corrects, and one matrix gives the pose."""

import torch
from torch import Tensor, nn

from BrainPrepLib.methods.nn.devices import full_precision
from BrainPrepLib.methods.nn.layers import ConvNorm
from BrainPrepLib.methods.npp.backbone import Backbone, Encoding, as_tokens
from BrainPrepLib.methods.npp.config import NPPConfig
from BrainPrepLib.methods.npp.layers import Decoder, Hypernetwork, cell_centres, modulations, zeroed


class PaperNetwork(Backbone):
    def __init__(self, config: NPPConfig) -> None:
        super().__init__(config, ConvNorm(1, config.widths[0]))
        self.hypernetwork = Hypernetwork(config.hyper_widths, 2 * sum(config.field_widths))
        self.field_decoder = Decoder(config.widths, config.field_widths, slim=False)
        self.affine_head = nn.Sequential(
            nn.Linear(config.widths[-1], 256), nn.ReLU(), zeroed(nn.Linear(256, 12)), nn.Tanh()
        )
        self.field_head = zeroed(nn.Conv3d(config.field_widths[0], 1, 1))

    def encode(self, image: Tensor) -> list[Tensor]:
        return self._encode(image)

    def locate(self, features: list[Tensor]) -> tuple[Tensor, Tensor]:
        tokens = as_tokens(features[-1])
        centres = cell_centres(features[-1].shape[2:], tokens.device)
        with full_precision(tokens.device):
            # A sampling matrix: from the template to the input, with the axes counted backwards.
            sampling = self.affine_head(tokens.mean(dim=1)).reshape(-1, 3, 4) + torch.eye(3, 4, device=tokens.device)
            shifted = centres.flip(1) - sampling[:, None, :, 3]
            positions = shifted @ torch.linalg.inv(sampling[:, :, :3]).transpose(1, 2)
            return positions.flip(2), torch.zeros_like(tokens[..., 0])

    def segment(self, image: Tensor, features: list[Tensor]) -> Encoding:
        return Encoding(features)

    def decode(self, encoding: Encoding, log10_lambda: Tensor) -> Tensor:
        """The multiplier that brings white matter to 1, for one λ per item; it is zero outside the brain."""
        with full_precision(log10_lambda.device):
            values = self.hypernetwork(log10_lambda[:, None])
        return self.field_head(
            self.field_decoder(encoding.features, modulations(values, self.config.field_widths))
        ).float()

    @staticmethod
    def brain_logits(field: Tensor) -> Tensor:
        """Positive where `field` is well above zero, which is the only mask that this network has."""
        return 10 * (field / (field[field >= field.mean()].median().abs() + 1e-6) - 0.5)
