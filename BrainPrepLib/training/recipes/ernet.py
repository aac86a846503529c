"""How ERNet is trained. The manifest's `reference` column is never opened."""

from dataclasses import asdict, dataclass, replace

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from torch import Tensor
from tqdm import tqdm

from BrainPrepLib import resources
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import Array, affine
from BrainPrepLib.imaging.intensity import bright_end
from BrainPrepLib.imaging.scan import make_scan
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.ernet.frames import ERNetFrames, digest
from BrainPrepLib.methods.ernet.logic import ERNetLogic
from BrainPrepLib.methods.ernet.network import CONFIGS, ERNet
from BrainPrepLib.methods.ernet.objective import losses
from BrainPrepLib.methods.nn.resampling import sample
from BrainPrepLib.methods.nn.tensors import to_array, to_tensor
from BrainPrepLib.methods.nn.weights import read_weights
from BrainPrepLib.methods.registration.templates import load_template
from BrainPrepLib.training.loop import Run
from BrainPrepLib.training.manifest import split
from BrainPrepLib.training.previews import preview
from BrainPrepLib.training.synthesis.augment import (
    acquire,
    coil_bias,
    curve,
    deformed_points,
    jittered,
)
from BrainPrepLib.training.synthesis.human.ernet_edges import Outliner

_RODENT_BRAIN_MM = 30
_MAX_STAGES = 5
_EDGE_SIZE = 80  # voxels of 2.7 mm for a human, in which the dark line of the skull still shows


@dataclass
class _Head:
    scan: Volume
    frame: Grid
    outline: Array | None = None
    """On the scan's grid, as `Outliner` gives it."""


class ERNetRecipe:
    method = "ernet"
    patience: int | None = None

    def __init__(self, run: Run) -> None:
        path = run.template or resources.TEMPLATE
        template = load_template(path).volume
        config = run.configuration(self.method, CONFIGS)
        with_edges = run.part is not None and run.choose("part", run.part, {"edge": True})
        if with_edges:
            config = replace(config, size=max(config.size, _EDGE_SIZE))
        config = replace(config, template_name=path.name, template_digest=digest(template))
        self.network, self.config = ERNet(config), asdict(config)
        self._frames = ERNetFrames(config, template)

        for_rodents = self._frames.brain_mm < _RODENT_BRAIN_MM
        usable = [
            entry
            for entry in run.entries()
            if not entry.is_label_map and (not entry.contrast or entry.is_rodent == for_rodents)
        ]
        self._training, self._validation = (
            [_Head(*self._frames.prepare(read_volume(entry.file))) for entry in tqdm(entries, "reading", unit="head")]
            for entries in split(usable, run.manifest, "raw heads of the template's species")
        )
        if with_edges:
            self._add_outlines(run, template)

    def _add_outlines(self, run: Run, template: Volume) -> None:
        """Start from the run's weights, whose affine says where in each head to seek the edge."""
        if run.start_from is None:
            raise InputError("--part edge needs --weights, which come from a first run without it")
        read_weights(run.start_from, self.method).load_into(self.network)
        settings = Settings(self.method, template=run.template, weights=run.start_from)
        logic, outliner = ERNetLogic(settings, torch.device("cpu")), Outliner(template)
        for head in tqdm([*self._training, *self._validation], "finding edges", unit="head"):
            found = logic.analyse(make_scan(head.scan.data, head.scan.voxel_to_world), settings).registration
            assert found is not None
            head.outline = outliner.outline(head.scan, found.world_to_template).data

    def losses(self, rng: Generator, device: torch.device, done: float) -> dict[str, Tensor]:
        head = self._training[rng.integers(len(self._training))]
        channels = self._augmented(head, rng, min(0.3 + 5 * done, 1) if head.outline is None else 1)
        stages = self.network.config.extraction_stages
        if stages < _MAX_STAGES and rng.random() < 0.3:  # so that other numbers of stages work at inference
            stages = int(rng.choice([1, 1, 3, _MAX_STAGES])) if head.outline is None else stages + 1
        return self._score(channels, stages, device)[0]

    def _score(self, channels: list[Array], stages: int, device: torch.device) -> tuple[dict[str, Tensor], Tensor]:
        template, support, image, *outline = (
            to_tensor(data, device)[None, None] for data in (self._frames.template, self._frames.support, *channels)
        )
        return losses(self.network, image, template, support, to_tensor(self._frames.start, device), stages, *outline)

    def _augmented(self, head: _Head, rng: Generator, strength: float) -> list[Array]:
        """The image in a random frame, and its outline if it has one."""
        scan, frame, unit = head.scan, head.frame, self._frames.brain_mm / 125
        if rng.random() < 0.5:
            frame = frame.moved(affine([-1, 1, 1], [2 * frame.centre[0], 0, 0]))
        degrees = rng.normal(0, [11, 6, 7]) * strength
        frame = jittered(frame, rng, degrees=degrees, scale=np.exp(rng.normal(0, 0.05)), shift_mm=5 * unit * strength)
        channels = to_tensor(np.stack([scan.data] if head.outline is None else [scan.data, head.outline]))
        image, *outline = to_array(sample(channels, deformed_points(scan.grid, frame, rng, mm=2.5 * unit)))
        # One scanner's coil is bright in the middle or at the rim; let either happen.
        i, j, k = np.ogrid[tuple(slice(-1, 1, n * 1j) for n in frame.shape)]
        image *= np.exp(rng.normal(0.15, 0.4) * (i**2 + j**2 + k**2).clip(0, 1)).astype(np.float32)
        knots = [0, 0.25, 0.5, 0.8, 4]
        image = curve(image, knots, np.cumsum([0, *np.diff(knots) * np.exp(rng.normal(0, 0.3, 4))]).tolist())
        image = acquire(image * coil_bias(frame.shape, rng) ** 0.6, rng, thickest=2, noise=0.04)
        return [(image / bright_end(image)).clip(0, 4), *outline]

    def validate(self, device: torch.device) -> tuple[dict[str, float], Image.Image]:
        """The score is the objective itself: no label takes part in choosing the weights."""
        totals, columns = [], []
        for index, head in enumerate((2 * self._validation)[:16]):
            channels = self._augmented(head, np.random.default_rng(index), 1.0)
            terms, warped = self._score(channels, self.network.config.extraction_stages, device)
            totals.append(sum(value.item() for value in terms.values()))
            columns.append([channels[0], to_array(warped)[0, 0]])
        return {"score": -float(np.mean(totals))}, preview(columns)
