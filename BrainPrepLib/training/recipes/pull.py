"""How the pull's network is trained."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional

from BrainPrepLib.imaging.pull import REACH
from BrainPrepLib.imaging.pull_network import ANSWERED, LAYERS, MM_PER_LOGIT, forward, places
from BrainPrepLib.methods.nn.tensors import to_array, to_tensor
from BrainPrepLib.methods.npp.objective import weighted_mean
from BrainPrepLib.training.loop import Run
from BrainPrepLib.training.manifest import split
from BrainPrepLib.training.previews import preview
from BrainPrepLib.training.synthesis.human import faulty_masks
from BrainPrepLib.training.synthesis.human.pull_examples import Clicks, Example

_EXAMPLES_PER_STEP = 4
_STEPS_PER_FAULTY_MASK = 25
_VALIDATED = 96
_COST_OF_BRAIN = 1.5  # so that in doubt, as in a void, it cuts less


def _module(kind: str, inputs: int, outputs: int) -> nn.Module:
    if kind == "double":
        return nn.ConvTranspose3d(inputs, outputs, 2, 2)
    return nn.Conv3d(inputs, outputs, *{"mix": (1, 1, 0), "halve": (2, 2, 0), "convolve": (3, 1, 1)}[kind])


class PullNetwork(nn.ModuleDict):
    def __init__(self) -> None:
        super().__init__({name: _module(*layer) for name, layer in LAYERS.items()})

    def forward(self, seen: Tensor, marks: Tensor) -> Tensor:
        return forward(seen, marks, lambda name, values: self[name](values.movedim(-1, 1)).movedim(1, -1))[..., 0]


class PullRecipe:
    method = "pull"
    patience: int | None = None

    def __init__(self, run: Run) -> None:
        self.network = PullNetwork()
        self.config: dict[str, Any] = {}
        labelled = [entry for entry in run.entries() if entry.reference and not entry.is_rodent]
        training, validation = split(labelled, run.manifest, "human scans with a mask or labels in 'reference'")
        count, cache = -(-run.steps // _STEPS_PER_FAULTY_MASK), run.folder / "cache"
        self._training, self._validation = (
            [Clicks(faulty_masks.load(path)) for path in faulty_masks.faulty_masks(entries, number, cache)]
            for entries, number in ((training, count), (validation, min(count, 32)))
        )

    def losses(self, rng: Generator, device: torch.device, done: float) -> dict[str, Tensor]:
        examples = [_drawn(self._training, rng).example(rng) for _ in range(_EXAMPLES_PER_STEP)]
        logits, depth, weights = self._answer(examples, device)
        wanted = torch.sigmoid(depth / MM_PER_LOGIT)
        cost = functional.binary_cross_entropy_with_logits(logits, wanted, reduction="none")
        least = functional.binary_cross_entropy_with_logits(depth / MM_PER_LOGIT, wanted, reduction="none")
        return {"surface": 10 * weighted_mean(cost - least, weights * torch.where(depth > 1, _COST_OF_BRAIN, 1))}

    def _answer(self, examples: Sequence[Example], device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
        """The logits, the true depth, and how much each voxel counts: most near the click, and not beyond reach."""
        seen, marks, depth, scanned = (
            to_tensor(np.stack([getattr(each, name) for each in examples]), device).float()
            for name in ("seen", "marks", "depth", "scanned")
        )
        away = to_tensor(np.linalg.norm(places()[ANSWERED], axis=-1), device)
        weights = scanned[:, *ANSWERED] * (away < REACH + 2) * (1 + 8 * torch.exp(-away / 5))
        return self.network(seen, marks), depth[:, *ANSWERED], weights

    def validate(self, device: torch.device) -> tuple[dict[str, float], Image.Image]:
        """The share that is left of what was over 3 mm wrong within reach."""
        before, after, columns = 0, 0, []
        for index in range(min(_VALIDATED, 3 * len(self._validation))):
            rng = np.random.default_rng(index)
            example = _drawn(self._validation, rng).example(rng, plain=True)
            logits, depth, weights = (to_array(each[0]) for each in self._answer([example], device))
            image, mask = np.moveaxis(example.seen[ANSWERED], -1, 0)
            counted = (np.abs(depth) > 3) & (weights > 0)
            before += int(np.count_nonzero(counted & (mask * depth < 0)))
            after += int(np.count_nonzero(counted & (logits * depth < 0)))
            columns.append([0.5 + image / 4, 0.5 + mask / 2, 0.5 + logits / 4, 0.5 + depth / 4])
        left = float(after / max(before, 1))
        return {"left": left, "score": -left}, preview(columns)


def _drawn(choices: Sequence[Clicks], rng: Generator) -> Clicks:
    weights = np.array([each.weight for each in choices])
    return choices[rng.choice(len(choices), p=weights / weights.sum())]
