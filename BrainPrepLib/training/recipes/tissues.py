"""How the tissue network is trained."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from torch import Tensor
from torch.nn import functional

from BrainPrepLib.methods.nn.tensors import to_array, to_tensor
from BrainPrepLib.methods.npp.bias.bias_fit import halved
from BrainPrepLib.methods.npp.objective import weighted_mean
from BrainPrepLib.methods.tissues.network import NAME, WIDTHS, TissueNetwork
from BrainPrepLib.training.loop import Run
from BrainPrepLib.training.manifest import NothingToTrainError
from BrainPrepLib.training.previews import preview
from BrainPrepLib.training.synthesis.human.edge_patches import shows_the_edge
from BrainPrepLib.training.synthesis.human.heads import Head, Heads
from BrainPrepLib.training.synthesis.human.tissue_heads import aligned_visits, has_tissue_labels, tissue_head
from BrainPrepLib.training.synthesis.human.tissue_patches import TissuePatch, Truth, labelled_patch, visit_patches

_PATCHES_PER_STEP = 3
_COARSE_SCAN_SHARE = 0.17
_LABEL_MAP_SHARE = 0.76  # of the rest
_VISIT_SHARE = 0.12
_VISITS_FROM = 0.3  # of the run; before that the network's answers are not worth agreeing with
_VALIDATED = 48


class TissueRecipe:
    method = NAME
    patience: int | None = None

    def __init__(self, run: Run) -> None:
        self.network = TissueNetwork(WIDTHS)
        self.config: dict[str, Any] = {"widths": WIDTHS}
        wanted = "label maps, or scans with labels, in FreeSurfer's numbering and with voxels of at most 1.5 mm"
        self._fine = Heads(run, make=tissue_head, only=shows_the_edge, wanted=wanted)
        try:
            self._coarse = Heads(run, make=tissue_head, only=lambda e: has_tissue_labels(e) and not shows_the_edge(e))
        except NothingToTrainError:
            self._coarse = self._fine
        self._visits = list(aligned_visits(run.entries()))
        self._validated = min(max(run.steps, 4), _VALIDATED)

    def losses(self, rng: Generator, device: torch.device, done: float) -> dict[str, Tensor]:
        if self._visits and done > _VISITS_FROM and rng.random() < _VISIT_SHARE:
            return self._disagreement(visit_patches(self._visits[rng.integers(len(self._visits))], rng), device)
        patches, truths = zip(*(labelled_patch(self._head(rng), rng) for _ in range(_PATCHES_PER_STEP)), strict=True)
        return _errors(*self._answer(patches, device), patches, truths)

    def _head(self, rng: Generator) -> Head:
        if rng.random() < _COARSE_SCAN_SHARE:
            return self._coarse.draw(rng, label_map_share=0)
        return self._fine.draw(rng, label_map_share=_LABEL_MAP_SHARE)

    def _answer(self, patches: Sequence[TissuePatch], device: torch.device) -> tuple[Tensor, Tensor]:
        image, places, voxel_mm = (_stacked(patches, name, device) for name in ("image", "places", "voxel_mm"))
        return self.network(image[:, None].clamp(min=0), places, voxel_mm)

    def _disagreement(self, patches: Sequence[TissuePatch], device: torch.device) -> dict[str, Tensor]:
        """One head has one skull and one cortex, whatever the contrast. Each series is drawn towards their mean."""
        classes, inside = self._answer(patches, device)
        scanned = _stacked(patches, "scanned", device).prod(dim=0)[None, None]
        usual_classes, usual_inside = (each.detach().mean(dim=0, keepdim=True) for each in (classes, inside))
        wrong_class = -((1.3 * usual_classes).softmax(dim=1) * classes.log_softmax(dim=1)).sum(dim=1, keepdim=True)
        wanted = torch.sigmoid(1.5 * usual_inside).expand_as(inside)
        wrong_side = functional.binary_cross_entropy_with_logits(inside, wanted, reduction="none")
        return {
            "same classes": 0.5 * weighted_mean(wrong_class, scanned.expand_as(wrong_class)),
            "same skull": 2 * weighted_mean(wrong_side, halved(scanned).expand_as(wrong_side)),
        }

    def validate(self, device: torch.device) -> tuple[dict[str, float], Image.Image]:
        """Dice on patches as they were scanned, and the losses on augmented ones."""
        heads, columns, errors = self._fine.validation(24), [], []
        overlaps, sizes = np.zeros(4), np.full(4, 1e-6)
        for index in range(self._validated):
            plain = index % 2 == 0
            patch, truth = labelled_patch(heads[index % len(heads)], np.random.default_rng(index), plain=plain)
            classes, inside = self._answer([patch], device)
            found, wanted = to_array(classes[0].argmax(dim=0)).astype(int), truth.classes.argmax(axis=0)
            if plain:
                overlaps += 2 * np.bincount(found[found == wanted], minlength=4)
                sizes += np.bincount(found.ravel(), minlength=4) + np.bincount(wanted.ravel(), minlength=4)
            errors.append(sum(term.item() for term in _errors(classes, inside, [patch], [truth]).values()))
            columns.append([patch.image / 2, found / 3, to_array(torch.sigmoid(inside))[0, 0]])
        dice = dict(zip(("grey", "white", "ventricles"), (overlaps / sizes)[1:].tolist(), strict=True))
        return dice | {"score": -float(np.mean(errors))}, preview(columns)


def _stacked(items: Sequence[object], name: str, device: torch.device) -> Tensor:
    return to_tensor(np.stack([getattr(item, name) for item in items]), device)


def _errors(
    classes: Tensor, inside: Tensor, patches: Sequence[TissuePatch], truths: Sequence[Truth]
) -> dict[str, Tensor]:
    scanned = _stacked(patches, "scanned", classes.device)[:, None]
    wanted = _stacked(truths, "classes", classes.device) * scanned
    within, known = (_stacked(truths, name, classes.device)[:, None] for name in ("inside", "inside_known"))
    wrong_side = functional.binary_cross_entropy_with_logits(inside, halved(within), reduction="none")
    return {
        "classes": -(wanted * classes.log_softmax(dim=1)).sum() / scanned.sum(),
        "skull": 2 * (wrong_side * halved(known * scanned) * (halved(known) > 0.99)).mean(),
    }
