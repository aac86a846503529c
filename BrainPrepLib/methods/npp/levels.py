"""The network of weights files without `fitted_field`. Its field follows white matter's local brightness.

That fades lesions, so it is kept only so that such files and their checkpoints still load.
"""

from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn import functional

from BrainPrepLib.methods.nn.devices import full_precision
from BrainPrepLib.methods.nn.layers import blur
from BrainPrepLib.methods.npp.backbone import Encoding
from BrainPrepLib.methods.npp.compact import CompactBackbone
from BrainPrepLib.methods.npp.config import NPPConfig
from BrainPrepLib.methods.npp.layers import Decoder, Hypernetwork, modulations, zeroed


class LevelsNetwork(CompactBackbone):
    def __init__(self, config: NPPConfig) -> None:
        super().__init__(config)
        self.hypernetwork = Hypernetwork(config.hyper_widths, 2 * sum(config.field_widths) + len(config.level_sigmas))
        self.field_decoder = Decoder(config.widths, config.field_widths, slim=True)
        self._add_heads()
        self.level_input = nn.Conv3d(len(config.level_sigmas), config.widths[0], 1, bias=False)
        self.field_head = zeroed(nn.Conv3d(config.field_widths[0], 1, 1))

    def segment(self, image: Tensor, features: list[Tensor]) -> Encoding:
        encoding = super().segment(image, features)
        assert encoding.tissue_logits is not None
        with full_precision(image.device):
            white = torch.sigmoid(encoding.tissue_logits[:, 1:]) ** 2
            return replace(encoding, white_levels=self._white_levels(image, white))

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
        """The multiplier that brings white matter to 1, for one λ per item, at half the input's resolution."""
        features, levels, scales = encoding.features, encoding.white_levels, len(self.config.level_sigmas)
        assert levels is not None
        with full_precision(log10_lambda.device):
            values = self.hypernetwork(5.5 * torch.sigmoid(1.15 * log10_lambda[:, None]) - 3.2)
        bands, mix = levels.diff(dim=1), values[:, -scales:, None, None, None]
        features = [features[0] + self.level_input(10 * bands), *features[1:]]
        decoded = self.field_decoder(features, modulations(values[:, :-scales], self.config.field_widths))
        residual = self.field_head(decoded).float()
        # The residual comes from the encoder's features, which show anatomy that a bias field lacks.
        with full_precision(levels.device):
            residual = blur(0.1 * residual, 1.5)
            return torch.exp(residual - levels[:, :1] - ((1 + mix) * bands).sum(dim=1, keepdim=True))
