"""How ERNet is trained. The manifest's `reference` column is never opened."""

from dataclasses import asdict, replace

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from torch import Tensor
from tqdm import tqdm

from BrainPrepLib import resources
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import Array, affine
from BrainPrepLib.imaging.intensity import bright_end
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods.ernet.frames import Frames, digest
from BrainPrepLib.methods.ernet.network import CONFIGS, ERNet
from BrainPrepLib.methods.ernet.objective import losses
from BrainPrepLib.methods.templates import load_template
from BrainPrepLib.methods.tensors import sample, to_array, to_tensor
from BrainPrepLib.training.augment import (
    acquire,
    coil_bias,
    curve,
    deformed_points,
    jittered,
)
from BrainPrepLib.training.loop import Run
from BrainPrepLib.training.manifest import read_manifest, split
from BrainPrepLib.training.previews import preview

_RODENT_BRAIN_MM = 30
_MAX_STAGES = 5


class ERNetRecipe:
    method = "ernet"
    patience: int | None = None

    def __init__(self, run: Run) -> None:
        path = run.template or resources.TEMPLATE
        template = load_template(path).volume
        config = run.configuration(self.method, CONFIGS)
        config = replace(config, template_name=path.name, template_digest=digest(template))
        self.network, self.config = ERNet(config), asdict(config)
        self._frames = Frames(config, template)

        for_rodents = self._frames.brain_mm < _RODENT_BRAIN_MM
        usable = [
            entry
            for entry in read_manifest(run.manifest)
            if not entry.is_label_map and (not entry.contrast or entry.is_rodent == for_rodents)
        ]
        self._training, self._validation = (
            [self._frames.prepare(read_volume(entry.file)) for entry in tqdm(entries, "reading", unit="head")]
            for entries in split(usable, run.manifest, "raw heads of the template's species")
        )

    def losses(self, rng: Generator, device: torch.device, done: float) -> dict[str, Tensor]:
        head = self._augmented(*self._training[rng.integers(len(self._training))], rng, min(0.3 + 5 * done, 1))
        stages = self.network.config.extraction_stages
        if stages < _MAX_STAGES and rng.random() < 0.3:  # so that other numbers of stages work at inference
            stages = int(rng.choice([1, 1, 3, _MAX_STAGES]))
        return self._score(head, stages, device)[0]

    def _score(self, head: Array, stages: int, device: torch.device) -> tuple[dict[str, Tensor], Tensor]:
        image, template, support = (
            to_tensor(data, device)[None, None] for data in (head, self._frames.template, self._frames.support)
        )
        return losses(self.network, image, template, support, to_tensor(self._frames.start, device), stages)

    def _augmented(self, scan: Volume, frame: Grid, rng: Generator, strength: float) -> Array:
        unit = self._frames.brain_mm / 125
        if rng.random() < 0.5:
            frame = frame.moved(affine([-1, 1, 1], [2 * frame.centre[0], 0, 0]))
        degrees = rng.normal(0, [11, 6, 7]) * strength
        frame = jittered(frame, rng, degrees=degrees, scale=np.exp(rng.normal(0, 0.05)), shift_mm=5 * unit * strength)
        image = to_array(sample(to_tensor(scan.data)[None], deformed_points(scan.grid, frame, rng, mm=2.5 * unit)))[0]
        # One scanner's coil is bright in the middle or at the rim; let either happen.
        i, j, k = np.ogrid[tuple(slice(-1, 1, n * 1j) for n in frame.shape)]
        image *= np.exp(rng.normal(0.15, 0.4) * (i**2 + j**2 + k**2).clip(0, 1)).astype(np.float32)
        knots = [0, 0.25, 0.5, 0.8, 4]
        image = curve(image, knots, np.cumsum([0, *np.diff(knots) * np.exp(rng.normal(0, 0.3, 4))]).tolist())
        image = acquire(image * coil_bias(frame.shape, rng) ** 0.6, rng, thickest=2, noise=0.04)
        return np.asarray((image / bright_end(image)).clip(0, 4))

    def validate(self, device: torch.device) -> tuple[dict[str, float], Image.Image]:
        """The score is the objective itself: no label takes part in choosing the weights."""
        totals, columns = [], []
        self.network.train()  # the soft masks that the objective is defined on
        for index, (scan, frame) in enumerate((2 * self._validation)[:16]):
            head = self._augmented(scan, frame, np.random.default_rng(index), 1.0)
            terms, warped = self._score(head, self.network.config.extraction_stages, device)
            totals.append(sum(value.item() for value in terms.values()))
            columns.append([head, to_array(warped)[0, 0]])
        return {"score": -float(np.mean(totals))}, preview(columns)
