"""The paper's three losses, and that of the output which finds the coronal axis."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from BrainPrepLib.methods.mouse.network import BRAIN, CORONAL

MaskLoss = Callable[[Tensor, Tensor], Tensor]


def dice_loss(logits: Tensor, mask: Tensor) -> Tensor:
    """With plain sums below the line, as the paper has it. `layers.soft_dice` has squares there."""
    probability = torch.sigmoid(logits)
    return 1 - (2 * (probability * mask).sum() + 1) / (probability.sum() + mask.sum() + 1)


def _both(logits: Tensor, mask: Tensor) -> Tensor:
    return dice_loss(logits, mask) + functional.binary_cross_entropy_with_logits(logits, mask)


MASK_LOSSES: dict[str, MaskLoss] = {
    "dice": dice_loss,
    "bce": functional.binary_cross_entropy_with_logits,
    "both": _both,
}


def losses(logits: Tensor, targets: Tensor, mask_loss: MaskLoss) -> dict[str, Tensor]:
    """The terms to minimise. The logits and their targets are (batch, 2, h, w)."""
    return {
        "mask": mask_loss(logits[:, BRAIN], targets[:, BRAIN]),
        "coronal": 2 * functional.binary_cross_entropy_with_logits(logits[:, CORONAL], targets[:, CORONAL]),
    }
