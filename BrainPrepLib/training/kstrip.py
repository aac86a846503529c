"""How k-strip is trained: on slices, in all three planes, of the heads that NPP trains on."""

from dataclasses import asdict

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from torch import Tensor

from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.imaging.intensity import bright_end
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.methods.kstrip.network import CONFIGS, KStripNetwork
from BrainPrepLib.methods.kstrip.objective import losses, real_image, scale_periphery
from BrainPrepLib.methods.kstrip.slices import image_array, kspace_tensor
from BrainPrepLib.methods.tensors import to_array, to_tensor
from BrainPrepLib.quality.overlap import dice
from BrainPrepLib.training.augment import jittered, smooth_noise
from BrainPrepLib.training.heads import Head, Heads
from BrainPrepLib.training.loop import Run
from BrainPrepLib.training.previews import preview
from BrainPrepLib.training.synthesis import synthesise

_HEAD_CENTRE = (0.0, -11.0, 2.0)  # in the template: about where `head_centre` lands
_PHASE_SHARE = 0.12
_HEADS_PER_STEP = 4
_PIXELS_PER_HEAD = 16 * 48 * 48


def synthetic_phase(shape: tuple[int, ...], rng: Generator) -> Array:
    """A receiver's offset, the ramp of an off-centre echo, and a smooth field that may wrap."""
    axes = np.ogrid[tuple(slice(n) for n in shape)]
    ramp = sum(rng.normal(0, 2) * axis / n for axis, n in zip(axes, shape, strict=True))
    return np.asarray(rng.uniform(-np.pi, np.pi) + ramp + rng.uniform(0, 2) * smooth_noise(shape, 3, rng))


class KStripRecipe:
    method = "kstrip"
    patience: int | None = None

    def __init__(self, run: Run) -> None:
        self.network = KStripNetwork(run.configuration(self.method, CONFIGS))
        self.config = asdict(self.network.config)
        self._heads = Heads(run)

    def _slices(self, head: Head, rng: Generator, count: int) -> tuple[Array, Array]:
        config = self.network.config
        centre = transform_points(np.linalg.inv(head.world_to_template), _HEAD_CENTRE)
        frame = Grid.centred((config.size,) * 3, config.field_mm / config.size, centre)
        frame = jittered(frame, rng, degrees=rng.normal(0, [9, 4, 5]), scale=np.exp(rng.normal(0, 0.04)), shift_mm=4)
        phantom = synthesise(head, frame, rng, spacing=float(frame.spacing.mean()))
        image = (phantom.image / bright_end(phantom.image)).clip(0, 1.5)
        if rng.random() < _PHASE_SHARE:
            image = image * np.exp(1j * synthetic_phase(frame.shape, rng)).astype(np.complex64)
        cuts = list(
            zip(rng.integers(3, size=count), (rng.uniform(0.08, 0.92, count) * config.size).astype(int), strict=True)
        )
        images, masks = (
            np.stack([np.moveaxis(data, axis, 0)[n] for axis, n in cuts]) for data in (image, phantom.mask)
        )
        return images, masks

    def losses(self, rng: Generator, device: torch.device, done: float) -> dict[str, Tensor]:
        size = self.network.config.size
        count = max(_PIXELS_PER_HEAD // size**2, 1)
        drawn = [self._slices(self._heads.draw(rng, label_map_share=0.15), rng, count) for _ in range(_HEADS_PER_STEP)]
        images, masks = (np.concatenate(part) for part in zip(*drawn, strict=True))
        width, factor = round(rng.uniform(5, 40) * size / 256), rng.uniform(0.7, 1.3)
        kspace, stripped = (scale_periphery(kspace_tensor(x, device), width, factor) for x in (images, images * masks))
        return losses(self.network, kspace, stripped, to_tensor(masks, device))

    def validate(self, device: torch.device) -> tuple[dict[str, float], Image.Image]:
        scores, columns = [], []
        for index, head in enumerate(self._heads.validation(16)):
            images, masks = self._slices(head, np.random.default_rng(index), 32)
            stripped, logits = self.network(kspace_tensor(images, device))
            brain = np.abs(image_array(stripped))
            found = brain > 1.7 * brain.mean(axis=(1, 2), keepdims=True)
            found = found if logits is None else to_array(real_image(logits)) > 0
            scores.append(dice(found, masks > 0.5))
            columns.append([np.abs(images[0]), brain[0], found[0] ^ (masks[0] > 0.5)])
        return {"score": float(np.mean(scores))}, preview(columns)
