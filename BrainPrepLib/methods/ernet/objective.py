"""What ERNet is trained to minimise. It sees a raw head and the stripped template, and nothing else."""

import torch
from torch import Tensor
from torch.nn import functional

from BrainPrepLib.methods.ernet.network import ERNet, transform


def local_correlation(a: Tensor, b: Tensor, window: int) -> Tensor:
    """The squared correlation of two images in a cube around each voxel."""
    sums = torch.stack([a, b, a * a, b * b, a * b])
    for _ in range(3):
        steps = torch.arange(sums.shape[-1], device=a.device)
        sums = (sums @ (((steps[:, None] - steps).abs() <= window // 2) / window)).movedim(-1, -3)
    mean_a, mean_b, square_a, square_b, product = sums
    return (product - mean_a * mean_b) ** 2 / ((square_a - mean_a**2) * (square_b - mean_b**2) + 1e-6)


def roughness(mask: Tensor) -> Tensor:
    """The mean squared gradient."""
    return torch.stack([mask.diff(dim=axis).square().mean() for axis in (2, 3, 4)]).sum()


def _soft_dice(a: Tensor, b: Tensor) -> Tensor:
    return 2 * (a * b).sum() / (a * a + b * b).sum()


def losses(
    network: ERNet, head: Tensor, template: Tensor, support: Tensor, start: Tensor, extraction_stages: int
) -> tuple[dict[str, Tensor], Tensor]:
    """The terms of the objective, and the warped brain.

    `correlation` and `smoothness` are the paper's. On their own the mask collapses, since
    correlation ignores scale: `overlap` holds it to the template's support, and `head` scores the
    unmasked head inside that support, so that a wrong mask cannot drag the affine.
    """
    config = network.config
    logits = network.extract(head, extraction_stages)
    log_mask = torch.stack([functional.logsigmoid(stage) for stage in logits]).sum(dim=0)
    mask = log_mask.exp()
    matrices = network.register(head * mask, template, start, config.registration_stages)

    def mismatch(image: Tensor) -> Tensor:
        return 1 - (local_correlation(image, template, config.window) * support).sum() / support.sum()

    alignment = []
    for matrix in matrices:
        moved_head, moved_mask = transform(torch.cat([head, mask.detach()], 1), matrix, config.registration_size).chunk(
            2, 1
        )
        alignment.append(mismatch(moved_head) + 1 - _soft_dice(moved_mask, support))
    warped = transform(head * mask, matrices[-1], config.registration_size)

    # In the head's frame, where the overlap can be a cross-entropy, whose gradient survives the steep sigmoid.
    expected = transform(support, torch.linalg.inv(matrices[-1].detach()), config.size)
    outside = torch.log(-torch.expm1(log_mask.clamp(max=-1e-6)))
    overlap = -(expected * log_mask + (1 - expected) * outside).mean()
    terms = {
        "correlation": 0.5 * mismatch(warped),
        "smoothness": torch.stack([roughness(torch.sigmoid(stage)) for stage in logits]).mean(),
        "overlap": 4 * overlap,
        "head": torch.stack(alignment).mean(),
    }
    return terms, warped
