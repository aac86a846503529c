"""Real scans with no labels, in any contrast. They show the field's network what healthy T2 and FLAIR look like."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator

from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.intensity import level
from BrainPrepLib.imaging.resample import blur, spread
from BrainPrepLib.imaging.scan import make_scan
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods.nn.devices import fast_precision
from BrainPrepLib.methods.nn.resampling import sample, warp
from BrainPrepLib.methods.nn.tensors import to_array, to_tensor
from BrainPrepLib.methods.npp.compact import CompactNetwork
from BrainPrepLib.methods.npp.passes import BrainFinder
from BrainPrepLib.training.manifest import Entry
from BrainPrepLib.training.synthesis.augment import deformed_points
from BrainPrepLib.training.synthesis.human.heads import Head
from BrainPrepLib.training.synthesis.human.phantoms import Phantom

_STRUCTURAL = {"T1w": 0.35, "T2w": 2.8, "FLAIR": 0.3}  # with the brightness of CSF, over white matter's
_OTHER_CSF = 2.5
_OUTLIER = 0.22


@dataclass(frozen=True)
class Patient:
    """`head` has the channels of a `coarse_head` of a scan, all model-labelled, and then where it is surely healthy."""

    head: Head
    csf: float
    grey: float
    is_structural: bool

    def in_frame(self, frame: Grid, rng: Generator) -> tuple[Phantom, Array]:
        """The scan without its bias, and where it is surely healthy."""
        points = deformed_points(self.head.grid, frame, rng, mm=2.5)
        mask, white, image, log_bias, healthy = to_array(
            sample(to_tensor(self.head.channels), points, padding="border")
        )
        power = float(np.exp(rng.uniform(-0.25, 0.45)))
        bias = np.exp(log_bias * rng.uniform(0, 1.5))
        return Phantom(image**power, mask, white, bias, self.csf**power, self.grey**power), healthy


def patients(entries: Sequence[Entry], network: CompactNetwork) -> Iterator[Patient]:
    """The human scans of the training split that have no reference. `network` finds the brain and white matter."""
    for entry in entries:
        if entry.split == "train" and not (entry.reference or entry.is_rodent or entry.is_label_map):
            yield _patient(entry.file, entry.contrast.split()[-1] if entry.contrast else "", network)


def _patient(path: Path, contrast: str, network: CompactNetwork) -> Patient:
    given = read_volume(path)
    small = level(make_scan(given.data, given.voxel_to_world).volume, 2.0).volume
    with torch.no_grad():
        encoder_pass, encoding = BrainFinder(network, torch.device("cpu"), fast_precision).find_brain(small)
    assert encoding.tissue_logits is not None
    mask, white = (
        warp(Volume(each, encoder_pass.frame.voxel_to_world), small.grid).data * (small.data > 0)
        for each in to_array(torch.sigmoid(encoding.tissue_logits[0]))
    )
    log_image, inside, spacing = np.log(small.data.clip(1e-3)), mask > 0.9, small.grid.spacing
    grey, log_bias = 0.0, spread(log_image, white, 24 / spacing)
    for _ in range(6):
        misses = log_image - log_bias
        kept = inside & (np.abs(misses - grey * (1 - white)) < _OUTLIER)
        grey = float(np.median(misses[kept & (white < 0.2)]) - np.median(misses[kept & (white > 0.8)]))
        log_bias += spread(misses - grey * (1 - white), kept.astype(np.float32), 18 / spacing)
    image = small.data / np.exp(log_bias)
    image /= np.median(image[white > 0.8])
    plaques = (np.abs(np.log(image.clip(1e-3))) > _OUTLIER) & (blur(white, 4 / spacing) > 0.45)
    healthy = blur(plaques, 3 / spacing) < 0.15
    channels = np.stack([mask, white, image, log_bias - log_bias[inside].mean(), healthy]).astype(np.float32)
    head = Head(channels, small.voxel_to_world, encoder_pass.world_to_mni)
    return Patient(head, _STRUCTURAL.get(contrast, _OTHER_CSF), float(np.exp(grey)), contrast in _STRUCTURAL)
