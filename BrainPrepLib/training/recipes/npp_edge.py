"""How NPP's edge network is trained: on patches, with all the other parts left as they are."""

from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from torch import Tensor

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.methods.nn.tensors import to_array, to_tensor
from BrainPrepLib.methods.nn.weights import read_weights
from BrainPrepLib.methods.npp.compact import CompactNetwork
from BrainPrepLib.methods.npp.config import NPPConfig
from BrainPrepLib.methods.npp.mask import edge
from BrainPrepLib.methods.npp.objective import weighted_mean
from BrainPrepLib.training.loop import Run
from BrainPrepLib.training.manifest import Entry
from BrainPrepLib.training.previews import preview
from BrainPrepLib.training.synthesis.human.edge_patches import (
    EdgePatch,
    edge_patch,
    fine_head,
    shows_the_edge,
    visit_patch,
)
from BrainPrepLib.training.synthesis.human.heads import Head, Heads
from BrainPrepLib.training.synthesis.human.model_labels import Teacher, visit_heads

_PATCHES_PER_STEP = 3
_LABEL_MAP_SHARE = 0.72
_VISIT_SHARE = 0.12
_TAUGHT_SHARE = 0.17
_BAND_MM = 3.0  # further from the surface, the depth counts for little


def _can_be_taught(entry: Entry) -> bool:
    return not entry.is_label_map and entry.contrast.endswith("T1w") and not shows_the_edge(entry)


class EdgeRecipe:
    method = "npp"
    patience: int | None = None

    def __init__(self, run: Run) -> None:
        if run.start_from is None:
            raise InputError("--part edge needs --weights, from which all the other parts are taken")
        weights = read_weights(run.start_from, self.method)
        config = NPPConfig(**weights.config)
        if not config.fitted_field:
            raise InputError(f"{weights.path}: these weights have an earlier design; train --part field first")
        source = CompactNetwork(config)
        weights.load_into(source)
        widths = config.edge_widths or edge.WIDTHS
        self.network = CompactNetwork(replace(config, edge_widths=widths, edge_knows_voxels=True))
        self.network.load_state_dict(source.state_dict(), strict=False)
        self.network.requires_grad_(False)
        assert self.network.edge is not None
        self._edge = self.network.edge.requires_grad_(True)
        self.config = asdict(self.network.config)
        wanted = "label maps, or scans with labels, in FreeSurfer's numbering and with voxels of at most 1.5 mm"
        self._heads = Heads(run, make=fine_head, only=shows_the_edge, wanted=wanted)
        self._validated = min(max(run.steps, 8), 96)  # patches; a trial of a few steps need not wait for all
        self._visits: list[tuple[Head, Array]] = []
        self._taught: Heads | None = None
        if config.edge_widths:  # only an edge network can teach one
            teacher = Teacher(run.start_from)
            self._visits = list(visit_heads(run.entries(), teacher))
            if any(entry.split == "train" and _can_be_taught(entry) for entry in run.entries()):
                self._taught = Heads(run, make=teacher.taught_head, only=_can_be_taught)

    def losses(self, rng: Generator, device: torch.device, done: float) -> dict[str, Tensor]:
        return self._score([self._patch(rng) for _ in range(_PATCHES_PER_STEP)], device)[0]

    def _patch(self, rng: Generator) -> EdgePatch:
        if self._visits and rng.random() < _VISIT_SHARE:
            return visit_patch(*self._visits[rng.integers(len(self._visits))], rng)
        if self._taught and rng.random() < _TAUGHT_SHARE:
            head = self._taught.draw(rng, label_map_share=0)
            return edge_patch(head, rng, own_mm=np.full(3, head.grid.spacing.mean()))
        return edge_patch(self._heads.draw(rng, label_map_share=_LABEL_MAP_SHARE), rng)

    def _score(self, patches: Sequence[EdgePatch], device: torch.device) -> tuple[dict[str, Tensor], Tensor]:
        image, rough, depth, precious, scanned = (
            to_tensor(np.stack([getattr(patch, name) for patch in patches]), device)[:, None]
            for name in ("image", "rough", "depth", "precious", "scanned")
        )
        places, voxel_mm = (
            to_tensor(np.stack([getattr(patch, name) for patch in patches]), device) for name in ("places", "voxel_mm")
        )
        found, expected = self._edge(image, rough, places, voxel_mm)
        miss = found - depth.clamp(-edge.REACH_MM, edge.REACH_MM)
        nearest = torch.where(found * depth > 0, torch.minimum(found.abs(), depth.abs()), 0).detach()
        weights = scanned * (1 - nearest / _BAND_MM).clamp(min=0.02)
        cost = (miss**2 + 0.01).sqrt() * (1 + 4 * precious * (miss < 0))
        terms = {
            "depth": weighted_mean(cost, weights),
            "doubt": 0.2 * weighted_mean((expected - miss.detach().abs()) ** 2, weights),
        }
        return terms, found

    def validate(self, device: torch.device) -> tuple[dict[str, float], Image.Image]:
        """The mean miss in millimetres, on patches as they were scanned and on augmented ones."""
        heads, columns = self._heads.validation(24), []
        misses: dict[bool, list[float]] = {True: [], False: []}
        for index in range(self._validated):
            plain = index % 4 == 0
            patch = edge_patch(heads[index % len(heads)], np.random.default_rng(index), plain=plain)
            terms, found = self._score([patch], device)
            misses[plain].append(terms["depth"].item())
            columns.append(
                [patch.image / 2, 0.5 + (to_array(found)[0, 0] - patch.depth) * (np.abs(patch.depth) < 3) / 6]
            )
        figures = {"plain_mm": float(np.mean(misses[True])), "augmented_mm": float(np.mean(misses[False]))}
        return figures | {"score": -sum(figures.values()) / 2}, preview(columns[:24])
