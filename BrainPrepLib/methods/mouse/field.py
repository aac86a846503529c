"""A surface coil's fall-off, read from the brain itself. Nothing here is learnt.

A rodent's brain has little contrast, so all of it stands in for the white matter of NPP's robust fit.
"""

from dataclasses import dataclass

import numpy as np
import torch

from BrainPrepLib.imaging.geometry import Array, affine
from BrainPrepLib.imaging.morphology import grow, moments
from BrainPrepLib.imaging.resample import blur, shrink, spread
from BrainPrepLib.imaging.volume import Grid, Patch, Volume, bounding_box
from BrainPrepLib.methods.nn.resampling import warp
from BrainPrepLib.methods.nn.tensors import to_array, to_tensor
from BrainPrepLib.methods.npp.bias.bias_fit import Cells, bias_spreads, robust_bias
from BrainPrepLib.methods.npp.bias.cosines import Cosines

TISSUE = 110.0
_SHAPE = (48, 64, 48)
_BROAD = 3.1  # the highest frequency of the fall-off's first, plain fit; chosen on four training mice
_FINER = (4.0, 1.5)  # voxels: the Gaussians of what is still left, for λ below the default
# Between two knots of the slider, each band comes in linearly with log λ.
_BANDS = ((8.91, 1.0), (1.0, 0.112), (0.0891, 0.01), (0.01, 0.001))


@dataclass(frozen=True, eq=False)
class FallOff:
    grid: Grid
    bands: tuple[Array, ...]
    """Of the log bias, from broad to fine."""
    log_image: Array
    inside: Array

    def gain(self, lam: float) -> Volume:
        """It takes the brain's median to `TISSUE`."""
        shares = (np.clip(np.log(start / lam) / np.log(start / end), 0, 1) for start, end in _BANDS)
        bias = sum(share * band for share, band in zip(shares, self.bands, strict=True))
        level = np.median((self.log_image - bias)[self.inside])
        return Volume((TISSUE * np.exp(-bias - level)).astype(np.float32), self.grid.voxel_to_world)


def _frame(mask: Patch, long_axis: int) -> Grid:
    """The brain's box along the scan's own axes, with a little to spare."""
    box = mask.part().grid.cropped(bounding_box(mask.data))
    order = [*(n for n in range(3) if n != long_axis)]
    order.insert(1, long_axis)
    sizes = np.array(box.shape)[order]
    steps = 1.1 * sizes / _SHAPE
    corner = (sizes - 1) / 2 - steps * (np.array(_SHAPE) - 1) / 2
    return Grid(_SHAPE, box.voxel_to_world[:, [*order, 3]] @ affine(steps, corner))


def fall_off(scan: Volume, mask: Patch, long_axis: int, lesion: Patch | None) -> FallOff | None:
    """None if the mask holds no signal."""
    grid, size = _frame(mask, long_axis), moments(mask.part())[1]

    def on_grid(volume: Volume, padding: str = "zeros") -> Array:
        return warp(shrink(volume, grid.spacing.min()), grid, padding=padding).data

    brain = on_grid(mask.part())
    image = on_grid(mask.with_data(scan.data[mask.box] * mask.data).part()) / np.maximum(brain, 0.05)
    inside = (brain > 0.5) & (image > 0)
    if lesion is not None:
        drawn = Volume(on_grid(lesion.part()) > 0.1, grid.voxel_to_world)
        inside &= grow(drawn, size / 20).data == 0
    if np.count_nonzero(inside) < 100:
        return None
    log_image = np.log(np.maximum(image, 0.01 * np.median(image[inside])))
    weights = (inside * (2 * blur(brain, 1.0) - 1).clip(0)).astype(np.float32)

    cosines, (values, trust) = Cosines(torch.device("cpu")), (to_tensor(x)[None, None] for x in (log_image, weights))
    level = float(np.median(log_image[inside]))
    broad = cosines.volume(cosines.fit(values - level, trust, 0.3 * (cosines.frequencies < _BROAD)), _SHAPE)
    rest = robust_bias(cosines, Cells.of(values - level - broad, trust), bias_spreads(cosines))
    bands = [to_array(each)[0, 0] for each in (broad, cosines.volume(rest, _SHAPE))]
    for sigma in _FINER:
        bands.append(spread(log_image - level - sum(bands), weights, sigma))
    return FallOff(grid, tuple(bands), log_image, inside)
