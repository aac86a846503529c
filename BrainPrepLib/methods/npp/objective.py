"""What NPP is trained to minimise: SSIM + λ TV, and direct terms where a target exists.

The bundled network's field has examples of its own, and its terms are in `field_objective`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from BrainPrepLib.methods.nn.devices import fast_precision
from BrainPrepLib.methods.nn.layers import blur, soft_dice
from BrainPrepLib.methods.npp.compact import CompactNetwork
from BrainPrepLib.methods.npp.layers import cell_centres
from BrainPrepLib.methods.npp.network import Network

# A `LevelsNetwork`'s total variation is counted per 3 field voxels, about 12 mm. That puts the λ at which a
# typical scanner's bias is no longer worth removing between 1 and 10.
_TV_LENGTH = 3.0


@dataclass(frozen=True)
class Example:
    """One head in a frame. Volumes are (1, 1, i, j, k)."""

    image: Tensor
    mask: Tensor
    frame_to_template: Tensor
    """(3, 4), between coordinates that run from -1 to 1 along each axis of either frame."""
    white: Tensor | None = None
    gain: Tensor | None = None
    """The multiplier that undoes the bias and brings white matter to 1. None trains the pose alone."""
    log10_lambda: float = -1.0


def ssim(a: Tensor, b: Tensor) -> Tensor:
    """Local structural similarity of images near 0..1, in Gaussian windows around every other voxel."""
    mean_a, mean_b, squares, product = blur(torch.stack([a, b, a * a + b * b, a * b]), 1.5, stride=2)
    mean_squares, mean_product = mean_a**2 + mean_b**2, mean_a * mean_b
    luminance = (2 * mean_product + 1e-4) / (mean_squares + 1e-4)
    return luminance * (2 * (product - mean_product) + 9e-4) / (squares - mean_squares + 9e-4)


def total_variation(field: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean of the absolute differences between neighbours, summed over the axes."""
    terms = [
        weighted_mean(field.diff(dim=axis).abs(), weights.narrow(axis, 1, weights.shape[axis] - 1))
        for axis in (2, 3, 4)
    ]
    return torch.stack(terms).sum()


def weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum() / (weights.sum() + 1e-6)


def overlap_loss(logits: Tensor, target: Tensor) -> Tensor:
    return 1 - soft_dice(torch.sigmoid(logits), target) + functional.binary_cross_entropy_with_logits(logits, target)


def _pose_loss(network: Network, features: list[Tensor], example: Example) -> Tensor:
    positions, logits = network.locate(features)
    _, _, i, j, k = features[-1].shape
    cells = (i, j, k)
    matrix = example.frame_to_template
    expected = cell_centres(cells, matrix.device) @ matrix[:, :3].T + matrix[:, 3]
    brain = (
        example.mask.reshape(i, -1, j, example.mask.shape[3] // j, k, example.mask.shape[4] // k)
        .mean((1, 3, 5))
        .flatten()
    )
    distance = ((positions[0] - expected).square().sum(dim=1) + 1e-5).sqrt()
    return weighted_mean(distance, brain + 0.02) + 0.2 * functional.binary_cross_entropy_with_logits(logits[0], brain)


def losses(network: Network, example: Example) -> dict[str, Tensor]:
    """The weighted terms of the objective; their sum is minimised."""
    image, mask = example.image, example.mask
    with fast_precision(image.device):
        features = network.encode(image)
    pose = 0.5 * _pose_loss(network, features, example)
    if example.gain is None or example.white is None:
        return {"wide pose": pose}
    with fast_precision(image.device):
        encoding = network.segment(image, features)
    terms = {"pose": pose}
    if encoding.tissue_logits is not None:
        terms["mask"] = 4 * overlap_loss(encoding.tissue_logits[:, :1], mask)
        terms["white"] = 0.3 * overlap_loss(encoding.tissue_logits[:, 1:], example.white)
    if isinstance(network, CompactNetwork):
        return terms

    with fast_precision(image.device):
        field = network.decode(encoding, torch.full((1,), example.log10_lambda, device=image.device))
    weight = 10**example.log10_lambda
    target = image * example.gain * mask
    if encoding.tissue_logits is None:
        variation = total_variation(field, torch.ones_like(field))
        return terms | {"ssim": 1 - ssim(image * field, target).mean(), "tv": weight * variation}

    inside, log_field = functional.avg_pool3d(mask, 2), field.log()
    full_field = functional.interpolate(field, scale_factor=2, mode="trilinear")
    error = log_field - functional.avg_pool3d(example.gain, 2).log()
    # Without this, steps with a large λ would swamp the shared encoder's gradient.
    balance = 1 / (1 + weight)
    return terms | {
        "ssim": balance * weighted_mean(1 - ssim(image * full_field * mask, target), inside),
        "field": balance * 2 * weighted_mean(error.abs(), inside),
        "tv": balance * weight * _TV_LENGTH * total_variation(log_field, inside) / 3,
    }
