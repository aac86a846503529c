"""How the change network is trained."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from torch import Tensor
from torch.nn import functional

from BrainPrepLib.methods.change.network import NAME, WIDTHS, ChangeNetwork
from BrainPrepLib.methods.nn.layers import soft_dice
from BrainPrepLib.methods.nn.tensors import to_array, to_tensor
from BrainPrepLib.training.loop import Run
from BrainPrepLib.training.previews import preview
from BrainPrepLib.training.synthesis.human.changed_pairs import ChangedPair, from_label_map, from_scan, label_head
from BrainPrepLib.training.synthesis.human.heads import Heads
from BrainPrepLib.training.synthesis.human.tissue_heads import aligned_visits

_PAIRS_PER_STEP = 3
_REAL_SHARE = 0.25
_VALIDATED = 64
_VALIDATION_SEED = 1 << 40  # beyond any step's


class ChangeRecipe:
    method = NAME
    patience: int | None = None

    def __init__(self, run: Run) -> None:
        self.network = ChangeNetwork(WIDTHS)
        self.config: dict[str, Any] = {"widths": WIDTHS}
        self._heads = Heads(run, make=label_head, only=lambda e: e.is_label_map, wanted="whole-head label maps")
        self._visits = list(aligned_visits(run.entries()))
        self._validated = min(max(run.steps, 4), _VALIDATED)

    def _pair(self, rng: Generator) -> ChangedPair:
        if not self._visits or rng.random() > _REAL_SHARE:
            return from_label_map(self._heads.draw(rng, label_map_share=1), rng)
        t1, *others = self._visits[rng.integers(len(self._visits))]
        if rng.random() < 0.15:
            return from_scan(t1, rng, lesion_sign=-1)
        return from_scan(others[rng.integers(len(others))], rng, lesion_sign=1)

    def losses(self, rng: Generator, device: torch.device, done: float) -> dict[str, Tensor]:
        pairs = [self._pair(rng) for _ in range(_PAIRS_PER_STEP)]
        return _errors(self._logits(pairs, device), pairs)

    def _logits(self, pairs: Sequence[ChangedPair], device: torch.device) -> Tensor:
        return self.network(*(_stacked(pairs, name, device) for name in ("earlier", "later", "inside")))

    def validate(self, device: torch.device) -> tuple[dict[str, float], Image.Image]:
        """On other patches of the same heads, with other lesions."""
        errors, columns = [], []
        for index in range(self._validated):
            pair = self._pair(np.random.default_rng(_VALIDATION_SEED + index))
            logits = self._logits([pair], device)
            errors.append([term.item() for term in _errors(logits, [pair]).values()])
            signed = [
                (1 + (brighter - darker) * pair.inside) / 2
                for brighter, darker in (pair.changed, to_array(logits[0].sigmoid()))
            ]
            columns.append([pair.earlier * pair.inside / 2, pair.later * pair.inside / 2, *signed])
        entropy, overlap = np.mean(errors, axis=0).tolist()
        return {"entropy": entropy, "overlap": overlap, "score": -entropy - overlap}, preview(columns)


def _stacked(pairs: Sequence[ChangedPair], name: str, device: torch.device) -> Tensor:
    return to_tensor(np.stack([getattr(pair, name) for pair in pairs]), device)


def _errors(logits: Tensor, pairs: Sequence[ChangedPair]) -> dict[str, Tensor]:
    wanted, worth = _stacked(pairs, "changed", logits.device), _stacked(pairs, "worth", logits.device)[:, None]
    wrong = functional.binary_cross_entropy_with_logits(logits, wanted, reduction="none")
    root = worth.sqrt()
    return {
        "entropy": 200 * (wrong * worth).mean(),
        "overlap": 0.5 * (1 - soft_dice(logits.sigmoid() * root, wanted * root)),
    }
