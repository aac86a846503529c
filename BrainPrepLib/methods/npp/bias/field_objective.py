"""What NPP's field is trained to minimise: SSIM + λ TV against a target that depends on λ, and direct terms."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from BrainPrepLib.methods.nn.devices import fast_precision
from BrainPrepLib.methods.nn.layers import blur
from BrainPrepLib.methods.npp.bias.bias_fit import bias_spreads, halved
from BrainPrepLib.methods.npp.bias.cosines import Cosines
from BrainPrepLib.methods.npp.bias.field import (
    BiasEstimate,
    FieldGrid,
    FittedField,
    local_bands,
    log_field,
    smooth_bands,
)
from BrainPrepLib.methods.npp.compact import CompactNetwork
from BrainPrepLib.methods.npp.objective import overlap_loss, ssim, total_variation, weighted_mean

# For each band of the field, the values of log10 λ between which its share in the target falls from 1 to 0.
_RAMPS = ((0, 0.95), (-0.95, 0), (-2, -1.05), (-2, -1.05), (-3, -2))
# With this weight, total variation outweighs a typical scanner's bias at about λ = 10.
_TV_WEIGHT = 0.5


@dataclass(frozen=True)
class FieldExample:
    """One upright head. Volumes are (1, 1, i, j, k)."""

    image: Tensor
    log_bias: Tensor
    """The log brightness that healthy white matter has, or would have, at each voxel."""
    white: Tensor
    """White matter, healthy or not."""
    diseased: Tensor
    log10_lambda: float | None = -1.0
    """None trains only what does not depend on λ, in two thirds of the time."""
    mass: Tensor | None = None
    """Where a large lesion has taken the brain's anatomy."""
    known: Tensor | None = None
    """For a real patient: 0 where the scan may have disease of its own, which `diseased` does not show."""


def target_shares(log10_lambda: float) -> list[float]:
    """How much of each band should be removed; this is what gives λ its meaning."""
    return [float(np.interp(log10_lambda, ramp, (1, 0))) for ramp in _RAMPS]


def fitted_bias(estimate: BiasEstimate) -> Tensor:
    return Cosines(estimate.bias.device).volume(estimate.bias, estimate.valid.shape[2:])


def estimate_of(network: CompactNetwork, image: Tensor) -> BiasEstimate:
    """With the network's own mask and white matter, so that the field learns to allow for their faults."""
    with fast_precision(image.device):
        with torch.no_grad():
            logits = network.segment(image, network.encode(image)).tissue_logits
        assert logits is not None
        return network.field.estimate(image, (logits[:, :1] > 0).float(), logits[:, 1:])


def losses(network: CompactNetwork, example: FieldExample) -> dict[str, Tensor]:
    """The weighted terms of the objective; their sum is minimised."""
    estimate = estimate_of(network, example.image)
    if estimate.disease_logits is None:
        terms = _bias_terms(estimate, example)
    else:
        terms = {"disease": disease_loss(estimate, example)}
    terms["shares"] = 3 * _shares_loss(network.field, estimate.valid.device)
    if example.log10_lambda is None:
        return terms
    return terms | _at_lambda(network.field, estimate, example, example.log10_lambda)


def _bias_terms(estimate: BiasEstimate, example: FieldExample) -> dict[str, Tensor]:
    """For a `WhiteMatterField`, which is trained through its fit."""
    valid, error = estimate.valid, fitted_bias(estimate) - example.log_bias
    level, healthy = weighted_mean(error, valid), example.white * (1 - example.diseased)
    assert estimate.healthy_logits is not None
    terms = {
        # An error inside a lesion is what hides it, so it counts most.
        "bias": 20 * weighted_mean((error - level).abs(), valid * (1 + 5 * example.diseased)) + 2 * level.abs(),
        # Squared, so that a few badly faded lesions cost more than many slightly changed ones.
        "fading": 150 * weighted_mean(error - level, valid * example.diseased) ** 2,
        "healthy": 0.5 * overlap_loss(estimate.healthy_logits - 20 * (1 - valid), healthy * valid),
    }
    if estimate.mass_logits is not None and example.mass is not None:
        wrong = functional.binary_cross_entropy_with_logits(
            estimate.mass_logits, halved(example.mass), reduction="none"
        )
        terms["mass"] = 4 * weighted_mean(wrong, halved(valid))
    return terms


def disease_loss(estimate: BiasEstimate, example: FieldExample) -> Tensor:
    """For an `AllTissueField`, whose network only has to say where the fit must not look."""
    assert estimate.disease_logits is not None
    # A cell whose brightness has changed by 4 % would mislead the fit.
    share, diseased = halved(estimate.valid), (2.5 * halved(example.diseased)).clamp(max=1)
    counted = share if example.known is None else share * torch.maximum(halved(example.known), diseased)
    wrong = functional.binary_cross_entropy_with_logits(estimate.disease_logits, diseased, reduction="none")
    return 6 * weighted_mean(wrong * (1 + diseased), counted)


def _shares_loss(field: FittedField, device: torch.device) -> Tensor:
    """Over the whole slider at once. A share that should be 0 or 1 may lie beyond that, where it is clipped."""
    places = np.linspace(-3, 1, 81)
    found = field.raw_shares(torch.tensor(places.tolist(), device=device))
    wanted = torch.tensor([target_shares(place) for place in places], device=device)
    excess = torch.where(
        wanted == 1, (1.01 - found).relu(), torch.where(wanted == 0, (found + 0.01).relu(), found - wanted)
    )
    return excess.abs().mean()


def _at_lambda(
    field: FittedField, estimate: BiasEstimate, example: FieldExample, log10_lambda: float
) -> dict[str, Tensor]:
    device, valid, weight = estimate.valid.device, estimate.valid, 10**log10_lambda
    shape, spacing = valid.shape[2:], (field.spacing,) * 3
    # Only the lowest decade of λ flattens diseased white matter along with the healthy.
    spared = example.diseased * float(np.interp(log10_lambda, (-3, -2), (0, 1)))
    flattened = (2 * blur(example.white, 0.6)).clamp(max=1) * (1 - spared) * valid  # the core and its rim
    with torch.no_grad():
        cosines = Cosines(device)
        bias = cosines.fit(halved(example.log_bias), 1e3 * halved(valid), bias_spreads(cosines))
        mean, smooth = smooth_bands(bias, valid, shape)
        uneven = estimate.log_image - example.log_bias
        bands = torch.cat([smooth, local_bands(uneven, flattened, spacing)], dim=1)
        shares = torch.tensor(target_shares(log10_lambda), device=device)[:, None, None, None]
        target = -mean - (shares * bands).sum(dim=1, keepdim=True)
    if estimate.disease_logits is not None:  # its last fit is not trained, so the true bias stands in for it
        estimate = replace(estimate, bias=bias)
    conditioning = field.condition(estimate, torch.full((1,), log10_lambda, device=device))
    made = log_field(
        estimate, conditioning, FieldGrid(*smooth_bands(estimate.bias, valid, shape), estimate.log_image, spacing)
    )
    found, wanted = (example.image * (each * valid).exp() * valid for each in (made, target))
    # Without this, steps with a large λ would swamp the gradient.
    balance = 1 / (1 + weight)
    return {
        "ssim": balance * weighted_mean(1 - ssim(found, wanted), halved(valid)),
        "tv": balance * weight * _TV_WEIGHT * total_variation(made, valid),
        "field": balance * 2 * weighted_mean((made - target).abs(), valid),
        "flattened": 0.2 * overlap_loss(conditioning.logits - 20 * (1 - valid), flattened),
    }
