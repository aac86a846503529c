"""The field of weights files without `all_tissue_field`, which is fitted to white matter alone.

It is extrapolated where there is little white matter, which can make one lobe brighter than the other. It is kept only
so that such files and their checkpoints still load.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from BrainPrepLib.methods.nn.devices import full_precision
from BrainPrepLib.methods.nn.layers import ConvNorm, unfold_voxels
from BrainPrepLib.methods.npp.bias.bias_fit import Cells, bias_spreads, halved, refit, robust_bias
from BrainPrepLib.methods.npp.bias.cosines import Cosines, Equations
from BrainPrepLib.methods.npp.bias.field import (
    BANDS,
    MOST_LOG,
    BiasEstimate,
    FittedField,
    log_of,
    with_position,
    with_signal,
)
from BrainPrepLib.methods.npp.bias.large_lesions import NEARLY_SYMMETRIC, Continuation, continued
from BrainPrepLib.methods.npp.layers import Decoder, Encoder, Hypernetwork, zeroed

_NOISE = 0.034  # the fit finds an SD of log bias of 0.022 in validation scans that have none; this leaves a margin


def _on_both_sides(values: Tensor, share: Tensor) -> Tensor:
    """What both hemispheres agree on, about the mean: a guess on one side alone is more likely disease than bias."""
    mean = (values * share).sum() / (share.sum() + 1e-6)
    here, there = values - mean, values.flip(2) - mean
    return mean + torch.where(here * there > 0, torch.where(here.abs() < there.abs(), here, there), 0)


def _above_noise(cosines: Cosines, bias: Tensor, share: Tensor) -> Tensor:
    """Shrink a fit that is little stronger than anatomy alone gives, as a Wiener filter would, but more sharply."""
    values, weights = cosines.volume(bias, share.shape[2:]), share / (share.sum() + 1e-6)
    mean = (values * weights).sum()
    strength = ((values - mean) ** 2 * weights).sum() ** 2
    kept = strength / (strength + _NOISE**4)
    return torch.cat([kept * bias[:1] + (1 - kept) * mean, kept * bias[1:]])


class _FirstFit:
    if_symmetric = NEARLY_SYMMETRIC

    def __init__(self, cosines: Cosines, cells: Cells) -> None:
        self._cosines, self._cells, self.weights = cosines, cells, cells.weights

    def solve(self, spreads: Tensor) -> Tensor:
        return robust_bias(self._cosines, self._cells, spreads)

    def refit(self, earlier: Tensor, spreads: Tensor, other: Equations | None = None) -> Tensor:
        return refit(self._cosines, self._cells, earlier, spreads, other=other)


class WhiteMatterField(FittedField):
    def __init__(self, widths: Sequence[int], hyper_widths: Sequence[int], spacing: float, masses: bool) -> None:
        super().__init__()
        self.spacing = spacing
        self.encoder = Encoder(ConvNorm(4, widths[0], kernel=4, stride=2), widths)
        self.position = nn.Linear(3, widths[1])
        self.decoder = Decoder(widths, widths[:-1], slim=True)
        self.healthy_head = zeroed(nn.Conv3d(widths[0], 8, 1))
        self.cell_head = zeroed(nn.Conv3d(widths[0], 3, 1))
        self.flatten_head = zeroed(nn.Conv3d(widths[0], 8, 1))
        self.hypernetwork = Hypernetwork(hyper_widths, 2 * widths[0] + BANDS)
        self.mass_head = zeroed(nn.Conv3d(widths[0], 1, 1)) if masses else None

    def estimate(
        self,
        image: Tensor,
        brain: Tensor,
        white_logits: Tensor,
        *,
        cautious: bool = False,
        spared: Tensor | None = None,
    ) -> BiasEstimate:
        """Training leaves out the two guards that `cautious` adds."""
        cosines = Cosines(image.device)
        with full_precision(image.device):
            log_image, valid = log_of(image), with_signal(image, brain)
            white, fitted = torch.sigmoid(white_logits) * valid, valid if spared is None else valid * (1 - spared)
            fit, usual = _FirstFit(cosines, Cells.of(log_image, white * fitted)), bias_spreads(cosines)
            hole = Continuation(fit.solve(usual), usual)
            if spared is not None:
                hole = continued(cosines, fit, hole.bias, usual, image, valid, spared, self.spacing)
            first, spreads = hole.bias, hole.spreads
            # This is all that the network sees of the image, and it is nearly the same whatever the bias was.
            anatomy = (log_image - cosines.volume(first, image.shape[2:])).clamp(-MOST_LOG, MOST_LOG) * valid
            if spared is not None:
                # The other hemisphere stands in, or the lesion would sway the trust in all around it.
                anatomy, white = (
                    torch.lerp(each, (each * fitted).flip(2) * valid, spared) for each in (anatomy, white)
                )
        features = self._features(anatomy, white, valid)
        healthy_logits = white_logits + 3 * unfold_voxels(self.healthy_head(features), 2).float()
        mass_logits = None if self.mass_head is None else 3 * self.mass_head(features).float() - 4
        trust, offset, residual = self.cell_head(features).float().chunk(3, dim=1)
        with full_precision(image.device):
            # Fit again without disease, and without what makes a tract or a thin gyrus darker than the rest.
            cells = Cells.of(log_image, torch.sigmoid(healthy_logits) * fitted)
            # Trust only moves weight about: less of it everywhere would stiffen the fit, and leave bias.
            weights = cells.weights * torch.sigmoid(trust)
            cells = Cells(cells.values - 0.1 * offset, weights * (cells.weights.sum() / (weights.sum() + 1e-6)))
            bias = refit(cosines, cells, first, spreads, leniency=1.25, other=hole.scalp)
            # Where there is no white matter to fit, the network says what the rest of the brain suggests.
            share = halved(valid)
            residual = _on_both_sides(residual, share) if cautious else residual
            bias = bias + cosines.fit(0.1 * residual, 30 * halved(fitted), spreads)
            bias = _above_noise(cosines, bias, share) if cautious else bias
        return BiasEstimate(
            log_image, valid, fitted, bias, features, healthy_logits, white_logits, mass_logits, hole.guess
        )

    def _features(self, anatomy: Tensor, white: Tensor, valid: Tensor) -> Tensor:
        # The other hemisphere is the best guide to what is disease.
        seen = torch.asinh(8 * anatomy) / 2
        features = self.encoder(torch.cat([seen, seen.flip(2), white, valid], dim=1))
        features[1] = with_position(features[1], self.position)
        return self.decoder(features)
