"""The bundled field. It is fitted to all healthy tissue, and a network says which tissue that is."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from BrainPrepLib.methods.nn.devices import full_precision
from BrainPrepLib.methods.nn.layers import blur, channels_last
from BrainPrepLib.methods.nn.patch_layers import ConvRelu, Enlarge, rise
from BrainPrepLib.methods.npp.bias.bias_fit import halved
from BrainPrepLib.methods.npp.bias.cosines import Cosines
from BrainPrepLib.methods.npp.bias.field import (
    BANDS,
    MOST_LOG,
    BiasEstimate,
    FittedField,
    log_of,
    with_position,
    with_signal,
)
from BrainPrepLib.methods.npp.bias.healthy_fit import HealthyFit, healthy_cells
from BrainPrepLib.methods.npp.bias.large_lesions import continued
from BrainPrepLib.methods.npp.bias.tissue_fit import Tissues, cells_of, first_fit, tissue_weights, tukey, without_csf
from BrainPrepLib.methods.npp.layers import Hypernetwork, zeroed

_CUES = 7
_USUAL_FLATNESS = 0.25  # healthy validation scans seldom have more anywhere
_STEEPEST_TILT = 0.25  # from left to right. No lesion causes such a tilt, so it is no sign of one
_LARGE = 0.05  # of the brain; the field over a smaller lesion follows well enough from what lies around it
_TWO_SIDED = 0.15  # of the brain, lying in a drawn lesion's surroundings and opposite them too


def _squashed(log_values: Tensor) -> Tensor:
    return torch.asinh(8 * log_values) / 2


class DiseaseNetwork(nn.Module):
    """A U-Net on cells of 4.5 mm. It has no normalisation, which would make something stand out in every brain."""

    def __init__(self, widths: Sequence[int], outputs: int) -> None:
        super().__init__()
        self.stem = nn.Conv3d(3, widths[0], 4, 2, padding=1)
        self.cues = nn.Conv3d(_CUES, widths[0], 1)
        self.first = ConvRelu(widths[0], widths[0])
        self.down = nn.ModuleList(nn.Sequential(ConvRelu(a, b, 2), ConvRelu(b, b)) for a, b in pairwise(widths))
        self.position = nn.Linear(3, widths[1])
        self.mirror = nn.Conv3d(widths[2], widths[2], 1)
        self.whole = nn.Conv3d(widths[-1], widths[-1], 1)
        self.up = nn.ModuleList(nn.Sequential(ConvRelu(b, b), Enlarge(b, a)) for a, b in pairwise(widths))
        self.last = ConvRelu(widths[0], outputs)

    def forward(self, seen: Tensor, cues: Tensor) -> Tensor:
        levels = [self.first(channels_last(self.stem(channels_last(seen)) + self.cues(channels_last(cues))).relu())]
        levels.append(with_position(self.down[0](levels[0]), self.position))
        below = self.down[1](levels[1])
        levels.append(below + self.mirror(below.flip(2)))  # the other hemisphere is the best guide to what is disease
        for layers in self.down[2:]:
            levels.append(layers(levels[-1]))
        below = levels.pop()
        below = below + self.whole(below.mean(dim=(2, 3, 4), keepdim=True))
        for layers in reversed(self.up):
            below = rise(cast(nn.Sequential, layers), below, levels.pop())
        return self.last(below)


class AllTissueField(FittedField):
    def __init__(self, widths: Sequence[int], hyper_widths: Sequence[int], spacing: float) -> None:
        super().__init__()
        self.spacing, features = spacing, widths[0] // 2
        self.network = DiseaseNetwork(widths, features)
        self.disease_head = zeroed(nn.Conv3d(features, 1, 1))
        self.flatten_head = zeroed(nn.Conv3d(features, 8, 1))
        self.hypernetwork = Hypernetwork(hyper_widths, 2 * features + BANDS)

    def estimate(
        self,
        image: Tensor,
        brain: Tensor,
        white_logits: Tensor,
        *,
        cautious: bool = False,
        spared: Tensor | None = None,
    ) -> BiasEstimate:
        """Without `cautious`, the bias is that of the first fit."""
        cosines = Cosines(image.device)
        with full_precision(image.device):
            log_image, valid = log_of(image), with_signal(image, brain)
            fitted = valid if spared is None else valid * (1 - spared)
            white, rest = tissue_weights(white_logits, fitted, valid)
            tissues, contrast = without_csf(log_image, white, rest)
            first = first_fit(cosines, tissues, contrast)
            anatomy = (log_image - cosines.volume(first, image.shape[2:])).clamp_(-MOST_LOG, MOST_LOG) * valid
            cues = _cues(cosines, first, tissues, contrast, anatomy, valid)
            flatness = _flatness(anatomy, valid)
        features = self.network(torch.cat([_squashed(anatomy), torch.sigmoid(white_logits) * valid, valid], 1), cues)
        lost_anatomy = 10 * (flatness - _USUAL_FLATNESS)
        disease = 2 * self.disease_head(features).float() - 2 + lost_anatomy.clamp(0, 5)
        estimate = BiasEstimate(
            log_image,
            valid,
            fitted,
            first,
            features,
            healthy_logits=None,
            white_logits=white_logits,
            mass_logits=lost_anatomy - 3,
            disease_logits=disease,
        )
        if not cautious:
            return estimate
        with full_precision(image.device):
            estimate = self._fitted_again(estimate, cosines, tissues, image)
            if spared is not None:  # the drawn lesion's contrast is to be measured too
                tissues, contrast = without_csf(log_image, *tissue_weights(white_logits, valid, valid))
            return replace(estimate, tissue=tissues.as_white(contrast))

    def _fitted_again(self, estimate: BiasEstimate, cosines: Cosines, tissues: Tissues, image: Tensor) -> BiasEstimate:
        """To the tissue that neither the network nor the user takes for disease."""
        assert estimate.disease_logits is not None
        share, drawn = halved(estimate.valid), halved(estimate.valid - estimate.fitted)
        disease = torch.maximum(torch.sigmoid(estimate.disease_logits) * share, drawn)
        healthy = healthy_cells(disease)
        fit = HealthyFit(cosines, tissues, estimate.bias, healthy)
        two_sided = torch.minimum(drawn, drawn.flip(2))
        if crosses_midline := bool(two_sided.sum() > _TWO_SIDED * share.sum()):
            fit.expect_level(two_sided)
        usual, guess = fit.usual_spreads(), None
        bias = fit.solve(usual)
        if (disease > 0.5).sum() > _LARGE * share.sum():
            hole = functional.interpolate((healthy == 0).float(), scale_factor=2)
            across = continued(cosines, fit, bias, usual, image, estimate.valid, hole, self.spacing)
            bias, guess = across.bias, "two-sided" if crosses_midline else across.guess
        return replace(estimate, bias=bias, guess=guess, suspicion=disease, unfitted=(healthy == 0) * share)


def _flatness(anatomy: Tensor, valid: Tensor) -> Tensor:
    """By how much less detail, in the log, each cell has around it than the mirrored place and the brain as a whole.

    A tumour blurs the anatomy and a bias does not. So this adds to the odds of disease, however smooth it is.
    """
    inner = (blur(valid, 1.0) > 0.9) * valid
    detail = (anatomy - blur(anatomy, 2.0) / (blur(valid, 2.0) + 1e-6)).abs_().clamp_(max=0.3)
    cells = cells_of(detail, inner)
    weights = torch.minimum(cells.weights, cells.weights.flip(2))
    total, weights = blur(torch.cat([cells.values * weights, weights], dim=1), 2.2).chunk(2, dim=1)
    usual = 1.15 * weights * total.sum() / (weights.sum() + 1e-6)
    floor = 0.005 * weights + 0.002
    return ((torch.minimum(total.flip(2), usual) + floor) / (total + floor)).log()


def _cues(
    cosines: Cosines, first: Tensor, tissues: Tissues, contrast: Tensor, anatomy: Tensor, valid: Tensor
) -> Tensor:
    """What the network would take long to learn: how far each tissue departs from the first fit, here and opposite."""
    share = halved(valid)
    misses = torch.cat([tissues.white.values, tissues.rest.values - contrast], dim=1)
    weights = torch.cat([tissues.white.weights, tissues.rest.weights], dim=1)
    sums = blur(torch.cat([(misses - cosines.volume(first, share.shape[2:])) * weights, weights], dim=1), 0.8)
    departures = sums[:, :2] / (sums[:, 2:] + 0.02)
    plain = halved(anatomy)
    odd = first * cosines.is_odd_across
    odd = torch.where(cosines.frequencies == 1, odd * tukey(odd, _STEEPEST_TILT), odd)
    lopsided = cosines.volume(odd, share.shape[2:])
    cues = [1.5 * departures, 1.5 * departures.flip(2), plain, plain.flip(2), lopsided]
    return 2 * _squashed(torch.cat(cues, dim=1)) * share
