"""How NPP is trained: which heads, in which frames, and how it is validated."""

from dataclasses import asdict

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from torch import Tensor

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.methods.npp import frames
from BrainPrepLib.methods.npp.network import CONFIGS, NPPNetwork
from BrainPrepLib.methods.npp.objective import Example, losses
from BrainPrepLib.methods.tensors import to_array, to_tensor
from BrainPrepLib.training import heads
from BrainPrepLib.training.augment import jittered
from BrainPrepLib.training.loop import Run
from BrainPrepLib.training.previews import preview
from BrainPrepLib.training.synthesis import synthesise

_WIDE_SHARE = 0.22
_VALIDATION_EXAMPLES = 24


class NPPRecipe:
    method = "npp"
    patience: int | None = None

    def __init__(self, run: Run) -> None:
        self.network = NPPNetwork(run.configuration(self.method, CONFIGS))
        self.config = asdict(self.network.config)
        self._heads = heads.Heads(run)

    def losses(self, rng: Generator, device: torch.device, done: float) -> dict[str, Tensor]:
        head = self._heads.draw(rng, label_map_share=0.4)
        return losses(self.network, self._example(head, rng, device, wide=rng.random() < _WIDE_SHARE))

    def _frame(self, head: heads.Head, rng: Generator, *, wide: bool) -> Grid:
        """A frame as inference would choose it: blindly if `wide`, else from a slightly wrong pose."""
        config = self.network.config
        template_to_world = np.linalg.inv(head.world_to_template)
        upright = frames.upright_frame(config, template_to_world)
        if wide:
            yaw = rng.uniform(-180, 180) if rng.random() < 0.5 else rng.normal(0, 20)
            angles, shift_mm, size = [rng.normal(0, 20), rng.normal(0, 15), yaw], 13.0, rng.uniform(0.85, 1.3)
            frame = frames.wide_frame(config, upright.centre, upright.voxel_to_world[:3, :3] / upright.spacing)
        else:
            error = rng.choice([1.0, 2.5], p=[0.7, 0.3])
            angles, shift_mm, size = list(rng.normal(0, 4 * error, 3)), 2.5 * error, np.exp(rng.normal(0, 0.03 * error))
            frame = upright
        return jittered(frame, rng, degrees=angles, scale=size, shift_mm=shift_mm)

    def _example(self, head: heads.Head, rng: Generator, device: torch.device, *, wide: bool) -> Example:
        frame = self._frame(head, rng, wide=wide)
        phantom = synthesise(head, frame, rng, spacing=float(frame.spacing.mean()))
        image, scale = frames.condition(phantom.image)
        template_to_unit = np.linalg.inv(frames.template_frame(self.network.config).unit_to_world)
        pose = to_tensor((template_to_unit @ head.world_to_template @ frame.unit_to_world)[:3], device)

        def volume(data: Array) -> Tensor:
            return to_tensor(data, device)[None, None]

        if wide:
            return Example(volume(image), volume(phantom.mask), pose)
        gain = volume(scale / phantom.bias)
        return Example(volume(image), volume(phantom.mask), pose, volume(phantom.white), gain, rng.uniform(-3, 1))

    def validate(self, device: torch.device) -> tuple[dict[str, float], Image.Image]:
        """Score a fixed set of augmented validation heads at λ = 0.1."""
        rows, pictures = [], []
        for index, head in enumerate(self._heads.validation(_VALIDATION_EXAMPLES)):
            example = self._example(head, np.random.default_rng(index), device, wide=False)
            assert example.gain is not None
            encoding = self.network.segment(example.image, self.network.encode(example.image))
            field = self.network.decode(encoding, torch.full((1,), -1.0, device=device))
            field = torch.nn.functional.interpolate(field, size=example.image.shape[2:], mode="trilinear")
            found = to_array(self.network.brain_logits(encoding, field))[0, 0] > 0
            image, truth, gain, field_values = (
                to_array(tensor)[0, 0] for tensor in (example.image, example.mask, example.gain, field)
            )
            brain = truth > 0.5
            dice = 2 * (found & brain).sum() / (found.sum() + brain.sum())
            rows.append((dice, np.log(field_values.clip(1e-3) / gain)[brain].std()))
            pictures.append([image, image * field_values * found / 1.5, found ^ brain])
        dice, field_error = np.mean(rows, axis=0).tolist()
        figures = {"dice": dice, "field_error": field_error, "score": dice - field_error / 5}
        return figures, preview(pictures)
