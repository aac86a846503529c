"""How the mouse network is trained: on short stacks of slices, first plain, then augmented."""

from dataclasses import asdict

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from scipy.spatial.transform import Rotation
from torch import Tensor

from BrainPrepLib.imaging.files import read_volume
from BrainPrepLib.imaging.geometry import Array, affine
from BrainPrepLib.imaging.resample import blur
from BrainPrepLib.imaging.volume import Grid, bounding_box
from BrainPrepLib.methods.devices import fast_precision
from BrainPrepLib.methods.mouse.network import (
    BRAIN,
    CONFIGS,
    CONTEXT_MM,
    PIXEL_MM,
    MouseNetwork,
)
from BrainPrepLib.methods.mouse.objective import MASK_LOSSES, losses
from BrainPrepLib.methods.tensors import sample, sampling_points, to_array, to_tensor
from BrainPrepLib.quality.overlap import dice
from BrainPrepLib.training.augment import coil_bias, deformed_points, smooth_noise
from BrainPrepLib.training.loop import Run
from BrainPrepLib.training.manifest import read_manifest, split
from BrainPrepLib.training.previews import preview
from BrainPrepLib.training.rodents import Rodent, paint_head, read_rodent

_PLAIN_SHARE = 0.03
_STACKS_PER_STEP = 6
_SLICES_PER_STACK = 3
# The world axes that become a stack's x, y and slice axis.
_CORONAL, _OTHER_PLANES = [0, 2, 1], ([0, 1, 2], [1, 2, 0])


class MouseRecipe:
    method = "mouse"
    patience: int | None = 4

    def __init__(self, run: Run) -> None:
        self.network = MouseNetwork(run.choose("configuration", run.config, CONFIGS))
        self.config = asdict(self.network.config)
        self._mask_loss = run.choose("loss", run.loss or "dice", MASK_LOSSES)
        template_mask = None if run.template is None else read_volume(run.template)
        entries = read_manifest(run.manifest)
        # In a table that names species, the other rows are humans; in one that does not, all are mice.
        mixed = any(entry.is_rodent for entry in entries)
        usable = [e for e in entries if (e.is_rodent or not mixed) and (e.reference or template_mask is not None)]
        training, validation = split(usable, run.manifest, "masks in the column 'reference', or --template")
        rodents = [read_rodent(entry, template_mask) for entry in training]
        self._pools = [pool for kind in (True, False) if (pool := [r for r in rodents if r.is_stripped == kind])]
        self._validation = [read_rodent(entry, template_mask) for entry in validation]

    def losses(self, rng: Generator, device: torch.device, done: float) -> dict[str, Tensor]:
        stacks = []
        for _ in range(_STACKS_PER_STEP):
            pool = self._pools[0 if rng.random() < 0.62 else -1]
            stacks.append(self._stack(pool[rng.integers(len(pool))], rng, plain=done < _PLAIN_SHARE))
        images, targets = (to_tensor(np.concatenate(part), device) for part in zip(*stacks, strict=True))
        with fast_precision(device):
            logits = self.network(images)
        return losses(logits, targets, self._mask_loss)

    def _frame(self, rodent: Rodent, rng: Generator, *, plain: bool) -> tuple[Grid, bool]:
        """Where to cut a stack, and whether it is coronal and of a mouse's size."""
        config = self.network.config
        shape = (config.crop, config.crop, _SLICES_PER_STACK + 2 * config.neighbours)
        frame = Grid.centred(shape, (PIXEL_MM, PIXEL_MM, CONTEXT_MM), 0.0)
        if plain:
            return frame.moved(affine(np.eye(3)[:, _CORONAL], (0, rng.uniform(-6, 6), 0))), True
        kind = rng.choice(["right", "plane", "size"], p=[0.76, 0.18, 0.06])
        axes = _OTHER_PLANES[rng.integers(2)] if kind == "plane" else _CORONAL
        zoom = rng.choice([0.62, 1.6]) if kind == "size" else np.exp(rng.normal(0, 0.08))
        turn = Rotation.from_euler("xyz", rng.normal([0, 0, 90 * int(rng.integers(4))], [8, 6, 10]), degrees=True)
        shear = np.eye(3) + rng.normal(0, 0.05, (3, 3))
        linear = np.eye(3)[:, axes] @ turn.as_matrix() @ shear * zoom * rng.choice([-1, 1], 3)
        centre = rng.normal(0, 1.3 if rng.random() < 0.85 else 4.5, 3)
        centre[axes[2]] = (
            rng.uniform(-1, 1) * (9 if rodent.is_stripped else 6) if axes is _CORONAL else rng.uniform(-4, 4)
        )
        return frame.moved(affine(linear, centre)), kind == "right"

    def _stack(self, rodent: Rodent, rng: Generator, *, plain: bool) -> tuple[Array, Array]:
        """Inputs (slices, channels, h, w) and targets (slices, 2, h, w)."""
        frame, coronal = self._frame(rodent, rng, plain=plain)
        points = sampling_points(rodent.grid, frame) if plain else deformed_points(rodent.grid, frame, rng, mm=0.25)
        padding = "border" if rodent.is_stripped else "zeros"
        channels = to_array(sample(to_tensor(rodent.channels), points, padding=padding))
        image, mask = 0.7 * paint_head(channels, rng) if rodent.is_stripped else channels[0], channels[1]
        if not plain:
            image, mask = _acquire(image, mask, frame, rng, painted=rodent.is_stripped)
        targets = np.stack([mask, mask * coronal])
        reach = self.network.config.neighbours
        windows = np.lib.stride_tricks.sliding_window_view(image.clip(0, 1), 2 * reach + 1, axis=2)
        return windows.transpose(2, 3, 0, 1), targets.transpose(3, 0, 1, 2)[reach : reach + _SLICES_PER_STACK]

    def validate(self, device: torch.device) -> tuple[dict[str, float], Image.Image]:
        """On augmented validation scans. Painted heads join them, since real mice are so few."""
        scores, columns = [], []
        for pool in (self._validation, self._pools[0]):
            stacks = [self._stack(pool[n % len(pool)], np.random.default_rng(n), plain=False) for n in range(32)]
            images, targets = (np.concatenate(part) for part in zip(*stacks, strict=True))
            found = np.concatenate([to_array(self.network(to_tensor(x, device)))[:, BRAIN] > 0 for x, _ in stacks])
            truth = targets[:, BRAIN] > 0.5
            scores.append(dice(found, truth))
            columns += [[images[n, images.shape[1] // 2], truth[n], found[n]] for n in range(0, 18, 3)]
        return {"dice": scores[0], "painted_dice": scores[1], "score": float(np.mean(scores))}, preview(columns)


def _acquire(image: Array, mask: Array, frame: Grid, rng: Generator, *, painted: bool) -> tuple[Array, Array]:
    """A surface coil's fall-off, EPI's blur and lost signal, noise, and the ends of a slab."""
    shape = image.shape
    if rng.random() < 0.65:
        steps = np.ogrid[tuple(slice(n) for n in shape)]
        height = sum(axis * step for axis, step in zip(steps, frame.voxel_to_world[2], strict=False))
        fall = rng.uniform(0, 0.22) if painted else rng.uniform(-0.2, 0.05)  # real scans have their own
        image = image * np.exp(fall * (height + frame.voxel_to_world[2, 3]).clip(-9, 4)).astype(np.float32)
    image = image * coil_bias(shape, rng)
    if painted and rng.random() < 0.2:
        image *= np.clip(1.6 - smooth_noise(shape, 6, rng) * np.clip(2 - 2 * blur(mask, (3, 3, 0)), 0, 1), 0.05, 1)
    image = blur(image, (*rng.uniform(0, 1.1, 2) ** 2 + 0.01, rng.uniform(0.2, 0.5) if painted else 0))
    spread = 0.1 * rng.random() ** 2
    image = np.hypot(*(base + spread * blur(rng.standard_normal(shape), (0.5, 0.5, 0)) for base in (image, 0)))
    if rng.random() < 0.07:  # stripped already
        image *= blur(mask, (0.7, 0.7, 0)) > 0.35
    bright = max(float(np.percentile(image, 99)), 0.4)
    image = (image / bright * np.exp(rng.normal(-0.05, 0.22))).clip(0, 1) ** np.float32(np.exp(rng.normal(0, 0.2)))
    if rng.random() < 0.25:
        kept = np.ones(shape, np.float32)
        axis = int(rng.integers(3))
        np.moveaxis(kept, axis, 0)[:: rng.choice([-1, 1])][: rng.integers(1, max(shape[axis] // 3, 2))] = 0
        image, mask = image * kept, mask * kept
    if rng.random() < 0.2 and (mask > 0.5).any():  # cropped closely, as templates are
        kept = np.zeros(shape, np.float32)
        kept[bounding_box(mask > 0.5, (*rng.integers(0, 12, 2), shape[2]))] = 1
        image = image * kept
    return image, mask
