"""NPP's field. A robust fit gives the scanner's bias, and a network mends what that fit gets wrong.

The log field is a sum of bands, from the broadest to the finest, and a hypernetwork of λ says how much of each is
removed. The first two bands are the bias, which is fitted to healthy white matter alone. The others are local means of
what unevenness white matter still has.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from BrainPrepLib.methods.devices import full_precision
from BrainPrepLib.methods.layers import ConvNorm, blur, unfold_voxels
from BrainPrepLib.methods.npp.bias_fit import Cells, halved, refit
from BrainPrepLib.methods.npp.cosines import Cosines
from BrainPrepLib.methods.npp.hole import Guess, continued
from BrainPrepLib.methods.npp.layers import Decoder, Encoder, Hypernetwork, cell_centres, modulations, zeroed

_BROAD_FREQUENCY = 2  # broad shading is a tilt and a bowl
DETAIL_MM = (9.0, 3.4, 1.3)
"""The Gaussian widths of the local means."""
BANDS = 2 + len(DETAIL_MM)
_NOISE = 0.034  # the fit finds an SD of log bias of 0.022 in validation scans that have none; this leaves a margin
_DARK = 1e-3  # the image's bright end is near 1, and anything below this holds no signal
_MOST_LOG = 1.5  # darker or brighter than this, a voxel says nothing more about the bias


@dataclass(frozen=True)
class Survey:
    """What the field knows of one scan before λ is chosen. Volumes are (1, channels, i, j, k), on the frame."""

    log_image: Tensor
    valid: Tensor
    """1 in the brain where there is signal, else 0."""
    fitted: Tensor
    """The same, without any disease that the user has drawn."""
    bias: Tensor
    """Coefficients of `Cosines`: the log brightness of healthy white matter, wherever it might be."""
    features: Tensor
    """The decoder's, at half resolution."""
    healthy_logits: Tensor
    """Of being healthy white matter."""
    white_logits: Tensor
    """Of being white matter, as the mask's network gave them."""
    mass_logits: Tensor | None = None
    """Of lying in a large lesion that a bias could be taken for, at half resolution."""
    guess: Guess | None = None
    """How the bias was continued across a large lesion, if one was drawn."""


@dataclass(frozen=True)
class Conditioning:
    """What the hypernetwork makes of one λ."""

    shares: Tensor
    """How much of each band to remove, from 0 to 1: (1, bands, 1, 1, 1)."""
    logits: Tensor
    """Of being tissue that the fine bands should flatten, on the frame."""


@dataclass(frozen=True)
class Canvas:
    """A survey on the grid where the field is wanted: the finest bands need the scan's own voxels."""

    mean: Tensor
    smooth: Tensor
    """As `smooth_bands` gives them."""
    log_image: Tensor
    spacing: Sequence[float]
    from_frame: Callable[[Tensor], Tensor] = lambda volume: volume
    """Resamples a volume from the network's frame onto this grid."""


def log_of(image: Tensor) -> Tensor:
    return image.clamp(min=_DARK).log()


def local_bands(values: Tensor, weights: Tensor, spacing: Sequence[float]) -> Tensor:
    """What each of `DETAIL_MM` adds to the wider ones in the weighted local mean of `values`: (1, bands, i, j, k)."""
    sums, levels = (
        torch.cat([weights * values.clamp(-_MOST_LOG, _MOST_LOG), weights], dim=1),
        [torch.zeros_like(values)],
    )
    for mm in DETAIL_MM:
        local = blur(sums, [mm / step for step in spacing])
        # Where the weights are scarce, fall back on the next wider mean.
        levels.append((local[:, :1] + 0.01 * levels[-1]) / (local[:, 1:] + 0.01))
    return torch.cat(levels, dim=1).diff(dim=1)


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


class FittedField(nn.Module):
    """Takes one image at a time, of shape (1, 1, i, j, k), upright in the template's frame."""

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

    def survey(
        self,
        image: Tensor,
        brain: Tensor,
        white_logits: Tensor,
        *,
        cautious: bool = False,
        spared: Tensor | None = None,
    ) -> Survey:
        """`brain` and `spared` are masks of 0 and 1. Training leaves out the two guards that `cautious` adds."""
        cosines = Cosines(image.device)
        with full_precision(image.device):
            log_image, valid = log_of(image), brain * (image > _DARK)
            white, fitted = torch.sigmoid(white_logits) * valid, valid if spared is None else valid * (1 - spared)
            hole = continued(cosines, Cells.of(log_image, white * fitted), image, valid, spared, self.spacing)
            first, spreads = hole.bias, hole.spreads
            # This is all that the network sees of the image, and it is nearly the same whatever the bias was.
            anatomy = (log_image - cosines.volume(first, image.shape[2:])).clamp(-_MOST_LOG, _MOST_LOG) * valid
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
        return Survey(log_image, valid, fitted, bias, features, healthy_logits, white_logits, mass_logits, hole.guess)

    def _features(self, anatomy: Tensor, white: Tensor, valid: Tensor) -> Tensor:
        # The other hemisphere is the best guide to what is disease.
        seen = torch.asinh(8 * anatomy) / 2
        features = self.encoder(torch.cat([seen, seen.flip(2), white, valid], dim=1))
        cells = features[1].shape[2:]
        places = cell_centres(cells, anatomy.device)
        places = torch.cat([places[:, :1].abs(), places[:, 1:]], dim=1)
        features[1] = features[1] + self.position(places).T.reshape(1, -1, *cells)
        return self.decoder(features)

    def raw_shares(self, log10_lambda: Tensor) -> Tensor:
        """The shares of the bands for each λ, (n, bands), before they are clipped to 0..1."""
        return 0.5 + self.hypernetwork(log10_lambda[:, None] + 1)[:, :BANDS]

    def condition(self, survey: Survey, log10_lambda: Tensor) -> Conditioning:
        with full_precision(log10_lambda.device):
            values = self.hypernetwork(log10_lambda[:, None] + 1)
            ((scale, shift),) = modulations(values[:, BANDS:], [survey.features.shape[1]])
            change = unfold_voxels(self.flatten_head(survey.features.float() * scale + shift), 2)
            shares = self.raw_shares(log10_lambda).clamp(0, 1)[..., None, None, None]
        return Conditioning(shares, survey.white_logits + 3 * change)


def smooth_bands(bias: Tensor, valid: Tensor, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
    """A bias's mean over the brain, and its broad and remaining parts about that mean: () and (1, 2, *shape)."""
    cosines, share = Cosines(bias.device), halved(valid)
    coarse = cosines.volume(bias, share.shape[2:])
    mean = (coarse * share).sum() / (share.sum() + 1e-6)
    broad = cosines.fit(coarse, share, 1.0 * (cosines.frequencies <= _BROAD_FREQUENCY))
    broad, rest = (cosines.volume(terms, shape) for terms in (broad, bias - broad))
    return mean, torch.cat([broad - mean, rest], dim=1)


def log_field(survey: Survey, conditioning: Conditioning, canvas: Canvas) -> Tensor:
    """The log of the multiplier that brings white matter to 1: (1, 1, i, j, k), on the canvas."""
    smooth_shares, fine_shares = conditioning.shares[:, :2], conditioning.shares[:, 2:]
    removed = canvas.mean + (smooth_shares * canvas.smooth).sum(dim=1, keepdim=True)
    if fine_shares.requires_grad or fine_shares.any():
        weights = canvas.from_frame(torch.sigmoid(conditioning.logits) ** 2 * survey.fitted)
        uneven = canvas.log_image - (canvas.mean + canvas.smooth.sum(dim=1, keepdim=True)).detach()
        removed = removed + (fine_shares * local_bands(uneven, weights, canvas.spacing)).sum(dim=1, keepdim=True)
    return -removed
