"""What ERNet is trained to minimise. It sees a raw head and the stripped template, and nothing else."""

from itertools import chain, repeat

import torch
from torch import Tensor
from torch.nn import functional

from BrainPrepLib.imaging import intensity
from BrainPrepLib.methods.ernet.network import ERNet, transform
from BrainPrepLib.methods.nn.layers import along_axes, soft_dice

_FIRST_CAUTION = 12.0  # how much worse it is for the first stage to remove brain than to leave something else


def local_correlation(a: Tensor, b: Tensor, window: int) -> Tensor:
    """The squared correlation of two images in a cube around each voxel."""
    steps = torch.arange(a.shape[-1], device=a.device)
    box = ((steps[:, None] - steps).abs() <= window // 2) / window
    return intensity.local_correlation(a, b, lambda x: along_axes(x, [box] * 3), 1e-6)


def roughness(mask: Tensor) -> Tensor:
    """The mean squared gradient."""
    return torch.stack([mask.diff(dim=axis).square().mean() for axis in (2, 3, 4)]).sum()


def _stages_loss(logits: list[Tensor], outline: Tensor) -> Tensor:
    """No later stage can bring back what the first removes, so the first is taught to leave what it is unsure of."""
    costs = [
        functional.binary_cross_entropy_with_logits(stage, outline, pos_weight=outline.new_tensor(caution))
        for stage, caution in zip(logits, chain([_FIRST_CAUTION], repeat(1.0)), strict=False)
    ]
    return costs[0] / _FIRST_CAUTION**0.5 + torch.stack(costs[1:] or [0 * costs[0]]).mean()


def losses(
    network: ERNet,
    head: Tensor,
    template: Tensor,
    support: Tensor,
    start: Tensor,
    extraction_stages: int,
    outline: Tensor | None = None,
) -> tuple[dict[str, Tensor], Tensor]:
    """The terms of the objective, and the warped brain.

    `correlation` and `smoothness` are the paper's. On their own the mask collapses, since
    correlation ignores scale: `overlap` holds it to the template's support, and `head` scores the
    unmasked head inside that support, so that a wrong mask cannot drag the affine.

    Given the `outline` that the head's own brightness suggests, `overlap` holds the mask to that instead.
    """
    config = network.config
    logits = network.extract(head, extraction_stages, soft=outline is None)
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
        alignment.append(mismatch(moved_head) + 1 - soft_dice(moved_mask, support))
    warped = transform(head * mask, matrices[-1], config.registration_size)

    if outline is None:
        # In the head's frame, where the overlap can be a cross-entropy, whose gradient survives the steep sigmoid.
        expected = transform(support, torch.linalg.inv(matrices[-1].detach()), config.size)
        outside = torch.log(-torch.expm1(log_mask.clamp(max=-1e-6)))
        overlap = -(expected * log_mask + (1 - expected) * outside).mean()
    else:
        overlap = 10 * _stages_loss(logits, outline)
    terms = {
        "correlation": 0.5 * mismatch(warped),
        "smoothness": torch.stack([roughness(torch.sigmoid(stage)) for stage in logits]).mean(),
        "overlap": 4 * overlap,
        "head": torch.stack(alignment).mean(),
    }
    return terms, warped
