"""What a scan looks like in and around its mask."""

import functools

import numpy as np
import torch
from torch import Tensor

from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.methods.nn.layers import blur, spread
from BrainPrepLib.methods.nn.statistics import count, percentile
from BrainPrepLib.methods.nn.tensors import on_device, to_array, to_fortran_array
from BrainPrepLib.quality.checks import FAINT_SCALP, percentile_ratio

_BLACK = 0.1  # of the brain's median


class Surroundings:
    """A thinned scan in and around a mask that is not empty."""

    def __init__(self, scan: Volume, mask: Patch) -> None:
        self.size = float(np.cbrt(np.count_nonzero(mask.data) * mask.grid.voxel_ml * 1000))
        self.part = mask.part().thinned(self.size / 40)
        self.inside = on_device(self.part.data).contiguous() > 0
        self.image = on_device(scan.cropped(mask.box).thinned(self.size / 40).data).float().contiguous()
        self.signal = self.image - self.image.min()
        self.nearness = self.blurred(self.inside, self.size / 20)
        self.shell = ~self.inside & (self.nearness > 0.02) & (self.nearness < 0.2)

    def blurred(self, values: Tensor, mm: float) -> Tensor:
        return blur(values.float(), (mm / self.part.grid.spacing).tolist())

    @functools.cached_property
    def median(self) -> float:
        """Of the brain. It is 0 if the mask is so thin that the thinned one is empty."""
        return percentile(self.signal[self.inside], 50) if self.inside.any() else 0.0

    def scalp(self) -> float:
        """Its bright end, over the brain's median."""
        if not self.shell.any():
            return 0.0
        return percentile(self.signal[self.shell], 90) / max(self.median, 1e-38)

    def shading(self) -> Tensor:
        """The local mean of the brain."""
        return spread(self.signal, self.inside.float(), 0.1 * self.size / self.part.grid.spacing)

    def void(self) -> Volume:
        """Where the mask's outer part is thickly black. Fluid is dark only in sulci, or deep inside."""
        black = self.inside & (self.signal < _BLACK * self.median)
        thick = self.blurred(black, self.size / 35) > 0.7
        return self.part.with_data(to_fortran_array(thick & (self.nearness < 0.99), bool))


def has_faint_scalp(scan: Volume, mask: Patch) -> bool:
    return bool(mask.data.any()) and Surroundings(scan, mask).scalp() < FAINT_SCALP


def measure_mask(scan: Volume, mask: Patch) -> dict[str, float]:
    """The mask's volume, how much of it the field of view cuts, and what the scan looks like in and around it."""
    measures = {"brain_ml": int(np.count_nonzero(mask.data)) * mask.grid.voxel_ml}
    if measures["brain_ml"] == 0:
        return measures
    around = Surroundings(scan, mask)
    inside, shell, shading = around.inside, around.shell, around.shading()
    background = around.signal <= 1e-6 * around.image[inside].abs().mean()
    image, brain = on_device(scan.data[mask.box]), on_device(mask.data)
    jump, zigzag = np.max([_unevenness(image, brain, axis) for axis in range(3)], axis=0)
    if (deep := around.nearness > 0.95).any():
        relative = (blur(around.signal, 0.7) / shading.clamp(min=1e-38))[deep]
        measures["detail"] = percentile(relative, 90) - percentile(relative, 10)
    return measures | {
        "slice_jump": float(jump),
        "slice_zigzag": float(zigzag),
        "shading": percentile_ratio(to_array(shading[inside])),
        "voxel_mm": float(np.cbrt(1000 * mask.grid.voxel_ml)),
        "slice_mm": float(mask.grid.spacing.max()),
        "scalp": around.scalp(),
        "cut": mask.area_on_faces() / around.size**2,
        "blank_inside": count(background & inside) / max(count(inside), 1),
        "blank_around": count(background & shell) / max(count(shell), 1),
    }


def _unevenness(image: Tensor, mask: Tensor, axis: int) -> tuple[float, float]:
    """The largest change between two slices over the changes beside it, and the mean over that between alternate ones.

    For a still head the second is at most 1, and the first at most 2, which nearest-neighbour resampling can give.
    """
    step = max(min(np.delete(mask.shape, axis)) // 40, 1)
    values, inside = (data.movedim(axis, 0)[:, ::step, ::step].float() for data in (image, mask))
    areas = to_array(inside.sum(dim=(1, 2)))
    first, last = np.flatnonzero(areas >= 0.4 * areas.max())[[0, -1]]
    kept = slice(first, last + 1)
    values, inside, areas = values[kept], inside[kept], areas[kept].clip(1)
    if len(values) < 8:
        return 1.0, 1.0
    near, far = (
        to_array(torch.sum((values[n:] - values[:-n]).abs_() * inside[n:], dim=(1, 2))) / areas[n:] for n in (1, 2)
    )
    changes = near[near > 0]  # nearest-neighbour resampling repeats slices
    if len(changes) < 3 or not far.any():
        return 1.0, 1.0
    return float((changes[1:-1] / np.maximum(changes[:-2], changes[2:])).max()), float(near.mean() / far.mean())
