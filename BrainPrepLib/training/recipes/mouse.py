"""How the mouse network is trained: on short stacks of slices, first plain, then augmented."""

from dataclasses import asdict

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from scipy.spatial.transform import Rotation
from torch import Tensor

from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import Array, affine, transform_points
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.methods.mouse.conditioning import RAT_TO_MOUSE
from BrainPrepLib.methods.mouse.network import (
    BRAIN,
    CONFIGS,
    CONTEXT_MM,
    PIXEL_MM,
    MouseNetwork,
)
from BrainPrepLib.methods.mouse.objective import MASK_LOSSES, losses
from BrainPrepLib.methods.nn.devices import fast_precision
from BrainPrepLib.methods.nn.resampling import sample
from BrainPrepLib.methods.nn.tensors import to_array, to_tensor
from BrainPrepLib.quality.overlap import dice
from BrainPrepLib.training.loop import Run
from BrainPrepLib.training.manifest import split
from BrainPrepLib.training.previews import preview
from BrainPrepLib.training.synthesis.augment import noise_at_scale
from BrainPrepLib.training.synthesis.rodent.painting import paint_head
from BrainPrepLib.training.synthesis.rodent.rodents import Rodent, read_rodent
from BrainPrepLib.training.synthesis.rodent.scanner import (
    acquire,
    cut_field_of_view,
    echo_planar_distortion,
    recontrast,
)

_PLAIN_SHARE = 0.03
_PAINTED_SHARE = 0.65
_ECHO_PLANAR_SHARE = 0.35
_STACKS_PER_STEP = 6
_SLICES_PER_STACK = 3
# The world axes that become a stack's x, y and slice axis.
_CORONAL, _OTHER_PLANES = [0, 2, 1], ([0, 1, 2], [1, 2, 0])


class MouseRecipe:
    method = "mouse"
    patience: int | None = 4

    def __init__(self, run: Run) -> None:
        self.network = MouseNetwork(run.configuration(self.method, CONFIGS))
        self.config = asdict(self.network.config)
        self._mask_loss = run.choose("loss", run.loss or "dice", MASK_LOSSES)
        self._plain_share = _PLAIN_SHARE if run.start_from is None else 0.0
        template_mask = None if run.template is None else read_volume(run.template)
        entries = run.entries()
        # In a table that names species, the other rows are humans; in one that does not, all are mice.
        mixed = any(entry.is_rodent for entry in entries)
        usable = [e for e in entries if (e.is_rodent or not mixed) and (e.reference or template_mask is not None)]
        training, validation = split(usable, run.manifest, "masks in the column 'reference', or --template")
        self._rodents = [read_rodent(entry, template_mask) for entry in training]
        self._chances = _chances(self._rodents, [entry.contrast for entry in training])
        self._validation = [read_rodent(entry, template_mask) for entry in validation]

    def losses(self, rng: Generator, device: torch.device, done: float) -> dict[str, Tensor]:
        chosen = rng.choice(len(self._rodents), _STACKS_PER_STEP, p=self._chances)
        stacks = [self._stack(self._rodents[n], rng, plain=done < self._plain_share) for n in chosen]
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
        kind = rng.choice(["right", "plane", "size"], p=[0.8, 0.15, 0.05])
        axes = _OTHER_PLANES[rng.integers(2)] if kind == "plane" else _CORONAL
        zoom = np.exp(rng.normal(0, 0.08))
        if kind == "size" or (kind == "plane" and rng.random() < 0.5):  # a mouse taken for a rat, or the reverse
            zoom *= rng.choice([1 / RAT_TO_MOUSE, RAT_TO_MOUSE], p=[0.75, 0.25])
        turn = Rotation.from_euler("xyz", rng.normal([0, 0, 90 * int(rng.integers(4))], [8, 6, 10]), degrees=True)
        shear = np.eye(3) + rng.normal(0, 0.05, (3, 3))
        linear = np.eye(3)[:, axes] @ turn.as_matrix() @ shear * zoom * rng.choice([-1, 1], 3)
        centre = rng.normal(0, 1.3 if rng.random() < 0.85 else 4.5, 3)
        half_length = min((rodent.grid.shape * rodent.grid.spacing)[rodent.grid.axis_along(1)] / 2, 10.5)
        centre[axes[2]] = rng.uniform(-1, 1) * (half_length if axes is _CORONAL else 4)
        return frame.moved(affine(linear, centre)), kind == "right"

    def _stack(self, rodent: Rodent, rng: Generator, *, plain: bool) -> tuple[Array, Array]:
        """Inputs (slices, channels, h, w) and targets (slices, 2, h, w)."""
        frame, coronal = self._frame(rodent, rng, plain=plain)
        places = _places(frame, rng, plain=plain)
        echo_planar = not plain and rng.random() < _ECHO_PLANAR_SHARE
        places, gain = echo_planar_distortion(places, frame, rng) if echo_planar else (places, 1.0)
        to_unit = np.linalg.inv(rodent.grid.unit_to_world)[2::-1].astype(np.float32)
        points = to_tensor(np.moveaxis(places, 0, 3) @ to_unit[:, :3].T + to_unit[:, 3])
        padding = "border" if rodent.is_stripped else "zeros"
        channels = to_array(sample(to_tensor(rodent.channels), points, padding=padding))
        image, mask = channels[:2]
        if rodent.is_stripped:
            image, mask = paint_head(channels, places, frame, rng)
            image = 0.7 * image
        elif not plain and rng.random() < 0.4:
            image = recontrast(image, mask, rng)
        if not plain:
            image = acquire(image * gain, mask, places, frame, rng, painted=rodent.is_stripped, echo_planar=echo_planar)
            image, mask = cut_field_of_view(image, mask, rng)
        targets = np.stack([mask, mask * coronal])
        reach = self.network.config.neighbours
        windows = np.lib.stride_tricks.sliding_window_view(image.clip(0, 1), 2 * reach + 1, axis=2)
        return windows.transpose(2, 3, 0, 1), targets.transpose(3, 0, 1, 2)[reach : reach + _SLICES_PER_STACK]

    def validate(self, device: torch.device) -> tuple[dict[str, float], Image.Image]:
        """On augmented validation scans. Painted heads join them, since real mice are so few."""
        scores, columns = [], []
        for pool in (self._validation, [r for r in self._rodents if r.is_stripped] or self._validation):
            stacks = [self._stack(pool[n % len(pool)], np.random.default_rng(n), plain=False) for n in range(64)]
            images, targets = (np.concatenate(part) for part in zip(*stacks, strict=True))
            found = np.concatenate([to_array(self.network(to_tensor(x, device)))[:, BRAIN] > 0 for x, _ in stacks])
            truth = targets[:, BRAIN] > 0.5
            scores.append(dice(found, truth))
            columns += [[images[n, images.shape[1] // 2], truth[n], found[n]] for n in range(0, 18, 3)]
        return {"dice": scores[0], "painted_dice": scores[1], "score": float(np.mean(scores))}, preview(columns)


def _chances(rodents: list[Rodent], contrasts: list[str]) -> Array:
    """How often to draw each. A contrast with few whole heads is drawn more often than its count would give."""
    stripped = np.array([rodent.is_stripped for rodent in rodents])
    weights = np.array([contrasts.count(contrast) ** -0.6 for contrast in contrasts])
    for kind, share in ((stripped, _PAINTED_SHARE), (~stripped, 1 - _PAINTED_SHARE)):
        weights[kind] = share * weights[kind] / weights[kind].sum()
    return np.asarray(weights / weights.sum())


def _places(frame: Grid, rng: Generator, *, plain: bool) -> Array:
    """Where each voxel of the frame is taken from, (3, ...) in millimetres, bent a little."""
    places = np.moveaxis(transform_points(frame.voxel_to_world, np.moveaxis(np.indices(frame.shape), 0, 3)), 3, 0)
    if not plain:
        places += rng.uniform(0, 0.3) * np.stack([noise_at_scale(frame, rng.uniform(3.5, 6), rng) for _ in range(3)])
    return np.ascontiguousarray(places, np.float32)
