"""From a network's coarse opinion to a clean mask on the scan's grid."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.imaging.morphology import fill_holes, largest_component, offset
from BrainPrepLib.imaging.volume import Grid, Patch, Volume
from BrainPrepLib.methods.nn.layers import blur
from BrainPrepLib.methods.nn.resampling import normal_quantiles, upsample
from BrainPrepLib.methods.nn.tensors import on_device, to_array

_CERTAIN = 8.0


@dataclass(frozen=True)
class Cleaned:
    logits: Volume
    """Positive in one solid piece."""
    measures: dict[str, float]
    doubt: Volume
    """1 where the network was unsure or the cleaning overruled it, else 0."""


def clean(logits: Volume, *, by_slice: bool = False) -> Cleaned:
    """Keep the largest piece and fill its holes, noting how much that changed and how unsure the network was.

    `by_slice` also fills what is a hole only within a slice of the last axis.
    """
    values = logits.data.clip(-_CERTAIN, _CERTAIN)
    found = values > 0
    piece = largest_component(found)
    in_plane = ndimage.generate_binary_structure(2, 1)[..., None]
    solid = ndimage.binary_fill_holes(piece, in_plane) if by_slice else fill_holes(piece)
    size = max(int(np.count_nonzero(solid)), 1)
    unsure = np.abs(values) < special.logit(0.8)
    measures = {
        "fragments": int(np.count_nonzero(found & ~piece)) / size,
        "uncertain": int(np.count_nonzero(unsure)) / size,
    }
    values[solid & ~piece] = _CERTAIN
    values[found & ~solid] = -_CERTAIN
    return Cleaned(logits.with_data(values), measures, logits.with_data(unsure | (found != solid)))


def vague(logits: Volume) -> Volume:
    """Where the network is unsure in a layer at least three voxels thick. A clear surface has a thinner one."""
    unsure = np.abs(logits.data) < 2
    thick = unsure.copy()
    for axis in range(3):
        thick &= np.roll(unsure, 1, axis) & np.roll(unsure, -1, axis)
    return logits.with_data(thick)


def densest(doubt: Volume) -> Array | None:
    """The doubtful place, in RAS mm, with the most doubt around it. None if there is no doubt at all."""
    if not doubt.data.any():
        return None
    reach = 0.03 * float((doubt.grid.spacing * doubt.grid.shape).max())  # about 6 mm in a human head
    values = on_device(doubt.data).float()
    density = blur(values, (reach / doubt.grid.spacing).tolist()) * (values > 0)
    return transform_points(doubt.voxel_to_world, np.unravel_index(int(density.argmax()), density.shape))


def widened(logits: Volume, mm: float) -> Volume:
    """Move the surface outwards by any distance, and smooth it. The logits may be as abrupt as a step."""
    if mm == 0:
        return logits
    sigma = max(0.8 * float(logits.grid.spacing.mean()), mm / 2)
    return logits.with_data((depth_of(covered_share(logits), logits.grid.spacing, sigma) + mm) / sigma)


def covered_share(logits: Volume) -> Array:
    """How much of each voxel the mask covers."""
    return to_array((3 * on_device(logits.data)).sigmoid_())


def depth_of(share: Array, spacing: Array, sigma: float) -> Array:
    """Millimetres from the smoothed surface of a mask, positive inside. It is true up to about three `sigma` mm."""
    # Across a blurred step, the normal quantile of the value is the distance from it, in sigmas.
    return normal_quantiles(share, sigma / spacing) * np.float32(sigma)


def mask_on(grid: Grid, logits: Volume) -> Patch:
    """Interpolate the logits, then threshold: the surface is smooth at any resolution."""
    inside = logits.data > 0
    surface = np.argwhere(ndimage.binary_dilation(inside) & ~ndimage.binary_erosion(inside))
    if len(surface) == 0:
        return Patch(grid, (slice(0, 1),) * 3, np.zeros((1, 1, 1), np.uint8))
    corners = np.concatenate([surface - 0.5, surface + 0.5])
    box = grid.box_around_points(transform_points(logits.voxel_to_world, corners))
    # Shifted, so that what lies beyond the logits' grid counts as certainly outside.
    fine = upsample(logits.with_data(logits.data + _CERTAIN), grid.cropped(box), 0.8 * logits.grid.spacing.min())
    return Patch(grid, box, (fine.data > _CERTAIN).view(np.uint8))


def with_border(mask: Patch, mm: float) -> Patch:
    """Wider by `mm` all round, or narrower if that is negative."""
    return Patch.of(offset(mask.whole(), mm)) if mm else mask
