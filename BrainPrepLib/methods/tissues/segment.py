"""Running the tissue network on a scan."""

import numpy as np
import torch
from torch.nn import functional

from BrainPrepLib import resources
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.labels import Tissue
from BrainPrepLib.imaging.resample import blur
from BrainPrepLib.imaging.volume import Patch, Volume, bounding_box
from BrainPrepLib.methods.core import masks
from BrainPrepLib.methods.nn.resampling import enlarge
from BrainPrepLib.methods.nn.weights import read_weights
from BrainPrepLib.methods.npp.mask.surface import FineImage
from BrainPrepLib.methods.tissues.network import CLASSES, NAME, TissueNetwork

WEIGHTS = resources.MODELS / f"{NAME}.safetensors"
AROUND_MM = 14.0
"""How far beyond the brain's box the skull is sought."""
_BRIGHTEST = 8.0  # times white matter
_FORAMEN_MAGNUM_MM = -72.0  # the template's z, where its brainstem ends
_SMOOTHING_CELLS = 0.8


def load_network(device: torch.device) -> TissueNetwork:
    weights = read_weights(WEIGHTS, NAME)
    with torch.random.fork_rng(devices=[]):  # initial values must not use up a caller's random numbers
        network = TissueNetwork(weights.config["widths"])
    weights.load_into(network)
    return network.to(device).eval().requires_grad_(False)


def segment(network: TissueNetwork, fine: FineImage, brain: Patch, world_to_mni: Array) -> Patch:
    """The tissue map on the scan's grid. `fine` has white matter at 1, and `brain` always counts as intracranial."""
    class_logits, skull_logits = network(fine.values.clamp_(0, _BRIGHTEST), fine.places, fine.voxel_mm)
    cells = Volume(fine.turn.undo(skull_logits), fine.grid.coarsened(2).voxel_to_world)
    inside = _intracranial(cells, brain, world_to_mni)
    box = brain.grid.box_around(cells.grid.cropped(bounding_box(inside.data > 0, 1)))
    box = tuple(slice(min(a.start, b.start), max(a.stop, b.stop)) for a, b in zip(box, brain.box, strict=True))
    grid = brain.grid.cropped(box)
    labels, best = np.zeros(grid.shape, np.uint8, order="F"), np.full(grid.shape, -np.inf, np.float32, order="F")
    for tissue, logits in zip(CLASSES, functional.softmax(class_logits, dim=1).split(1, dim=1), strict=True):
        likely = enlarge(Volume(fine.turn.undo(logits), fine.grid.voxel_to_world), grid).data
        labels[likely > best] = tissue
        np.maximum(best, likely, out=best)
    labels[(enlarge(inside, grid).data <= 0) & (brain.whole().data[box] == 0)] = 0
    return Patch(brain.grid, box, labels)


def _intracranial(logits: Volume, brain: Patch, world_to_mni: Array) -> Volume:
    """Positive in one solid piece, which ends at the foramen magnum."""
    in_brain = enlarge(brain.part(), logits.grid).data * brain.part().grid.covers(logits.grid) > 0.5
    values = blur(np.where(in_brain, logits.data.clip(2, 6), logits.data.clip(-6, 6)) + 6, _SMOOTHING_CELLS) - 6
    height = logits.grid.moved(world_to_mni).coordinates()[2] - _FORAMEN_MAGNUM_MM
    return masks.clean(logits.with_data(np.minimum(values, height).astype(np.float32))).logits


def intracranial_mask(tissues: Patch) -> Patch:
    return tissues.with_data((tissues.data >= Tissue.CSF).view(np.uint8))
