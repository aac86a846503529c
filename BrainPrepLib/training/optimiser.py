"""Orthogonalised momentum (Muon) for convolution kernels.

Torch's own Muon takes only matrices and needs torch 2.9; BrainPrep supports 2.2.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from BrainPrepLib.methods.nn.devices import has_fast_bfloat16

_MOMENTUM = 0.95


def _orthogonalise(matrix: Tensor) -> Tensor:
    """Push every singular value towards 1 with a quintic Newton-Schulz iteration."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonalise(matrix.T).T
    x = matrix / (matrix.norm() + 1e-12)
    if has_fast_bfloat16(x.device):
        x = x.bfloat16()
    for _ in range(5):
        gram = x @ x.T
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.775 * gram) @ x
    return x.float()


class Muon(torch.optim.Optimizer):
    """Updates are scaled to the size of Adam's, so that the two can share a learning rate."""

    def __init__(self, parameters: Iterable[Tensor], *, lr: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is None:
                    continue
                state = self.state[weight]
                if not state:
                    state["momentum"] = torch.zeros_like(weight)
                state["momentum"].lerp_(weight.grad, 1 - _MOMENTUM)
                update = _orthogonalise(weight.grad.lerp(state["momentum"], _MOMENTUM).flatten(1))
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.add_(update.reshape(weight.shape), alpha=-group["lr"] * 0.2 * max(update.shape) ** 0.5)


def optimisers_for(network: nn.Module, learning_rate: float) -> list[torch.optim.Optimizer]:
    """Muon for hidden matrices and kernels, Adam for the thin layers and everything else."""
    hidden: list[Tensor] = []
    rest: list[Tensor] = []
    for name, weight in network.named_parameters():
        is_hidden = weight.ndim > 1 and min(weight.flatten(1).shape) >= 16 and "hyper" not in name
        (hidden if is_hidden else rest).append(weight)
    adam = torch.optim.Adam(rest, lr=learning_rate, betas=(0.9, 0.98))
    return [Muon(hidden, lr=learning_rate, weight_decay=0.05), adam] if hidden else [adam]
