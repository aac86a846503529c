"""How k-strip is trained: on slices, in all three planes, of the heads that NPP trains on."""

import functools
from dataclasses import asdict

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from torch import Tensor

from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.imaging.intensity import bright_end
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.methods.kstrip.network import CONFIGS, build_network
from BrainPrepLib.methods.kstrip.objective import losses, scale_periphery
from BrainPrepLib.methods.kstrip.slices import kspace_tensor, predict
from BrainPrepLib.methods.nn.tensors import to_tensor
from BrainPrepLib.quality.overlap import dice
from BrainPrepLib.training.loop import Run
from BrainPrepLib.training.previews import preview
from BrainPrepLib.training.synthesis.augment import jittered
from BrainPrepLib.training.synthesis.human.heads import Head, Heads
from BrainPrepLib.training.synthesis.human.phantoms import synthesise
from BrainPrepLib.training.synthesis.phases import with_phase

_HEAD_CENTRE = (0.0, -11.0, 2.0)  # in the template: about where `head_centre` lands
_PIXELS_PER_STEP = 192 * 48 * 48
_VOXELS_IN_POOL = 256 * 48**3


class KStripRecipe:
    """A head is dear to synthesise, so each step adds one to a pool, and takes its slices from the latest ones."""

    method = "kstrip"
    patience: int | None = None

    def __init__(self, run: Run) -> None:
        self._config = run.configuration(self.method, CONFIGS)
        self.network, self.config = build_network(self._config), asdict(self._config)
        self._run, self._heads = run, Heads(run)
        self._pool_size = max(_VOXELS_IN_POOL // self._config.size**3, 2)
        self._pooled = functools.lru_cache(2 * self._pool_size)(self._numbered)

    def _numbered(self, number: int) -> tuple[Array, Array]:
        rng = np.random.default_rng([self._run.seed, number, 1 << 20])  # apart from the seeds of the steps
        return self._synthesised(self._heads.draw(rng, label_map_share=0.3), rng)

    def _synthesised(self, head: Head, rng: Generator) -> tuple[Array, Array]:
        """A cube of magnitudes, and its mask."""
        config = self._config
        centre = transform_points(np.linalg.inv(head.world_to_template), _HEAD_CENTRE)
        frame = Grid.centred((config.size,) * 3, config.field_mm / config.size, centre)
        frame = jittered(frame, rng, degrees=rng.normal(0, [9, 4, 5]), scale=np.exp(rng.normal(0, 0.04)), shift_mm=4)
        phantom = synthesise(head, frame, rng, spacing=float(frame.spacing.mean()))
        return (phantom.image / bright_end(phantom.image)).clip(0, config.brightest), phantom.mask

    def _slices(self, cubes: list[tuple[Array, Array]], rng: Generator) -> tuple[Array, Array]:
        """One of each cube. Half are axial, as most raw data is."""
        axes, places = rng.choice(3, len(cubes), p=[0.25, 0.25, 0.5]), rng.integers(self._config.size, size=len(cubes))
        images, masks = (
            np.stack([cube[part].take(n, axis) for cube, axis, n in zip(cubes, axes, places, strict=True)])
            for part in (0, 1)
        )
        images *= np.exp(rng.normal(0, 0.12, (len(cubes), 1, 1))).astype(np.float32)
        return with_phase(images, masks, rng) if self._config.complex_input else images, masks

    def losses(self, rng: Generator, device: torch.device, done: float) -> dict[str, Tensor]:
        size, step = self._config.size, round(done * self._run.steps)
        numbers = rng.integers(max(step - self._pool_size + 1, 0), step + 1, max(_PIXELS_PER_STEP // size**2, 1))
        images, masks = self._slices([self._pooled(int(number)) for number in numbers], rng)
        width, factor = round(rng.uniform(5, 40) * size / 256), rng.uniform(0.7, 1.3)
        kspace, stripped = (scale_periphery(kspace_tensor(x, device), width, factor) for x in (images, images * masks))
        return losses(self.network, kspace, stripped, to_tensor(masks, device))

    def validate(self, device: torch.device) -> tuple[dict[str, float], Image.Image]:
        scores, columns = [], []
        for index, head in enumerate(self._heads.validation(24)):
            rng = np.random.default_rng(index)
            images, masks = self._slices([self._synthesised(head, rng)] * 48, rng)
            strength, window = predict(self.network, images, device)
            found = strength > (0.5 if self._config.wide_width else 1.7 * strength.mean(axis=(1, 2), keepdims=True))
            scores.append(dice(found, masks > 0.5))
            columns.append([np.abs(images[0]), np.abs(images * window)[0], found[0] ^ (masks[0] > 0.5)])
        return {"score": float(np.mean(scores))}, preview(columns)
