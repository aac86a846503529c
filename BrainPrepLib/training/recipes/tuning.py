"""Tuning trained weights on a few scans with plain masks, as a review gives them."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Volume
from BrainPrepLib.methods.core import masks
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.mouse.logic import MouseMaskLogic
from BrainPrepLib.methods.mouse.network import BRAIN
from BrainPrepLib.methods.mouse.objective import MASK_LOSSES, losses
from BrainPrepLib.methods.nn.devices import fast_precision
from BrainPrepLib.methods.nn.tensors import to_array, to_tensor
from BrainPrepLib.methods.npp.compact import CompactNetwork
from BrainPrepLib.methods.npp.logic import NPPLogic
from BrainPrepLib.methods.npp.mask import edge
from BrainPrepLib.methods.npp.mask.surface import BORDER_MM
from BrainPrepLib.methods.npp.mask.surface_offset import SurfaceOffset
from BrainPrepLib.training.loop import Recipe, Run, train
from BrainPrepLib.training.previews import preview

Examples = Iterable[tuple[Scan, Volume]]
Progress = Callable[[float], None]
_CPU = torch.device("cpu")
_PATCH = 64  # voxels of 1 mm
_TRUE_WITHIN_MM = 3.0  # of a depth that is read from a mask
_DISPUTED_MM = 2.0


class _Tuning:
    """The cases that are held back judge the result, so the loop's validation only gives the last step's figure."""

    patience: int | None = None
    network: nn.Module

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._last: tuple[float, list[list[Array]]] = 0.0, []

    def validate(self, device: torch.device) -> tuple[dict[str, float], Image.Image]:
        return {"score": -self._last[0]}, preview(self._last[1])


class OffsetTuning(_Tuning):
    """Only a `SurfaceOffset` learns the masks, so all that the readers left alone stays just as it is."""

    method = "npp"

    def __init__(self, examples: Examples, settings: Settings, progress: Progress) -> None:
        super().__init__(progress)
        logic = NPPLogic(settings, _CPU)
        network = logic.network
        if not isinstance(network, CompactNetwork) or network.edge is None:
            raise InputError("these weights have no edge network to tune; start from the bundled ones")
        self._edge = network.edge
        self._cases = [self._case(logic, scan, mask, settings) for scan, mask in examples]
        self._offset = network.habit = (network.habit or SurfaceOffset()).requires_grad_(True)
        self.network, self.config = network, asdict(replace(network.config, has_habit=True))

    def _case(
        self, logic: NPPLogic, scan: Scan, mask: Volume, settings: Settings
    ) -> tuple[list[Tensor], Tensor, Tensor]:
        """The network's inputs and answer, the target and its weights; the voxel size; each cell's chance."""
        given, found, own = logic.edge_inputs(scan, settings)
        fine, cells = given.grid, given.grid.coarsened(2)
        scanned = np.maximum(resample(mask.with_data(np.ones_like(mask.data)), fine).data, 0.05)

        def depth_of(volume: Volume) -> Array:
            read = masks.depth_of(resample(volume, fine).data / scanned, fine.spacing, 1.2)
            return resample(Volume(read, fine.voxel_to_world), cells).data.clip(-_TRUE_WITHIN_MM, _TRUE_WITHIN_MM)

        # A mask's voxels tell its depth only roughly. Where the reader left it alone, the network's own is the target.
        readers, found = depth_of(mask), (found + BORDER_MM).clip(-_TRUE_WITHIN_MM, _TRUE_WITHIN_MM)
        change = readers - depth_of(own.whole())
        share = (np.abs(change) / _DISPUTED_MM).clip(max=1)
        depth = (share * readers + (1 - share) * (found + change)).clip(-_TRUE_WITHIN_MM, _TRUE_WITHIN_MM) - BORDER_MM
        # Beyond the scan there is no mask, and a drawn lesion is kept whatever the network says.
        counts = mask.grid.covers(cells) & (
            True if scan.lesion is None else resample(scan.lesion.part(), cells).data == 0
        )
        off = np.abs(change) * counts
        chances = [each / max(each.sum(), 1) for each in ((np.abs(depth) < 2) & counts, off > _DISPUTED_MM)]
        target, weights, drawn = (given.turn.apply(each, _CPU) for each in (depth, counts, chances[0] + chances[1]))
        answer = self._edge(given.seen, given.rough, given.places, given.voxel_mm)[0]
        return [given.seen, given.rough, given.places, answer, target, weights], given.voxel_mm, drawn[0, 0]

    def losses(self, rng: Generator, device: torch.device, done: float) -> dict[str, Tensor]:
        self._progress(done)
        volumes, voxel_mm, drawn = self._cases[rng.integers(len(self._cases))]
        blocks, side = np.array(volumes[2].shape[2:]), _PATCH // edge.BLOCK
        centres = np.transpose(
            np.unravel_index(to_array(torch.multinomial(drawn.flatten(), 3, True)).astype(int), drawn.shape)
        )
        starts = (centres // 4 - rng.integers(2, side - 1, (3, 3))).clip(0, np.maximum(blocks - side, 0))

        def patches(volume: Tensor) -> Tensor:
            step = volume.shape[2] // blocks[0]
            boxes = ([slice(step * at, step * (at + side)) for at in start] for start in starts)
            return torch.cat([volume[..., i, j, k] for i, j, k in boxes]).to(device)

        seen, rough, places, answer, target, weights = map(patches, volumes)
        answer, terms = self._answer(answer, (seen, rough, places, voxel_mm.to(device).expand(3, -1)), rng)
        depth = answer + self._offset(places)
        far = _TRUE_WITHIN_MM - 0.01  # where the mask says only "at least so deep", deeper is no error
        miss = torch.where((target + BORDER_MM).abs() < far, depth - target, (target.sign() * (target - depth)).relu())
        fit = (functional.smooth_l1_loss(miss, torch.zeros_like(miss), reduction="none", beta=0.1) * weights).mean()

        shown = (seen[..., ::2, ::2], target > 0, depth > 0)
        self._last = fit.item(), [[to_array(x[0, 0, x.shape[2] // 2]) for x in shown]]
        return {"mask": 10 * fit, "habit": 2 * self._offset.size(), **terms}

    def _answer(self, known: Tensor, inputs: Sequence[Tensor], rng: Generator) -> tuple[Tensor, dict[str, Tensor]]:
        """The edge network's, with any further losses."""
        return known, {}


class EdgeTuning(OffsetTuning):
    """The edge network learns too, for errors that depend on the image. On other contrasts it is held as it was."""

    def __init__(self, examples: Examples, settings: Settings, progress: Progress) -> None:
        super().__init__(examples, settings, progress)
        self._before = copy.deepcopy(self._edge)
        self._edge.requires_grad_(True)

    def _answer(self, known: Tensor, inputs: Sequence[Tensor], rng: Generator) -> tuple[Tensor, dict[str, Tensor]]:
        seen, *rest = (each[:1] for each in inputs)
        knots, place = to_tensor(np.concatenate([[0], rng.uniform(0.1, 1, 8)]), seen.device), (seen * 5).clamp(0, 7.999)
        other = torch.lerp(knots[place.long()], knots[place.long() + 1], place.frac()), *rest
        with torch.no_grad():
            before = self._before.to(seen.device)(*other)[0]
        kept = ((self._edge(*other)[0] - before).abs() * (before.abs() < _TRUE_WITHIN_MM)).mean()
        return self._edge(*inputs)[0], {"other contrasts": 2 * kept}


class MouseTuning(_Tuning):
    """On the slices just as the network gets them in use."""

    method = "mouse"

    def __init__(self, examples: Examples, settings: Settings, progress: Progress) -> None:
        super().__init__(progress)
        self._logic = MouseMaskLogic(settings, _CPU)
        self.network, self.config = self._logic.network.requires_grad_(True), asdict(self._logic.network.config)
        self._cases = []
        for scan, mask in examples:
            inputs, grid = self._logic.slice_inputs(scan, settings)
            self._cases.append((inputs, np.moveaxis(resample(mask, grid).data, 2, 0)))

    def losses(self, rng: Generator, device: torch.device, done: float) -> dict[str, Tensor]:
        self._progress(done)
        self.network.eval()  # a few scans would spoil the normalisation's statistics
        inputs, target = self._cases[rng.integers(len(self._cases))]
        chosen = rng.integers(len(inputs), size=8)
        inputs, target = inputs[chosen] ** rng.uniform(0.7, 1.4) * rng.uniform(0.8, 1.2), target[chosen, None]
        if rng.random() < 0.5:  # as the second opinion sees it
            inputs, target = inputs[:, ::-1, ::-1, ::-1], target[:, :, ::-1, ::-1]
        with fast_precision(device):
            logits = self._logic.logits_of(to_tensor(inputs, device))
        terms = losses(logits, to_tensor(target, device).expand(-1, 2, -1, -1), MASK_LOSSES["both"])
        self._last = (
            terms["mask"].item(),
            [[inputs[0, inputs.shape[1] // 2], target[0, 0] > 0.5, to_array(logits[0, BRAIN]) > 0]],
        )
        return terms


def tune(
    make: Callable[[Examples, Settings, Progress], Recipe],
    examples: Callable[[], Examples],
    settings: Settings,
    folder: Path,
    steps: int,
    progress: Progress,
) -> Path:
    """Gives the path of the new weights, in `folder`."""
    run = Run(folder, folder, steps=steps, learning_rate=3e-4, validate_every=steps, device=settings.device)
    return train(lambda _: make(examples(), settings, progress), run)
