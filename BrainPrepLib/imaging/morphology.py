"""Operations on masks, with distances in millimetres."""

import numpy as np
from scipy import ndimage

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.volume import Volume, bounding_box


def _within(mask: Array, spacing: Array, distance: float) -> Array:
    return np.asarray(ndimage.distance_transform_edt(~mask, sampling=spacing) <= distance + 1e-4)


def depth_in(mask: Volume, smoothing: float = 0.6) -> Array:
    """Millimetres from its surface, positive inside, in float64. The staircase is smoothed by that many voxels."""
    inside, half = mask.data > 0, mask.grid.spacing.min() / 2
    inward, outward = (ndimage.distance_transform_edt(side, mask.grid.spacing) for side in (inside, ~inside))
    return np.asarray(
        ndimage.gaussian_filter(np.where(inside, inward - half, half - outward), smoothing, mode="nearest")
    )


def grow(mask: Volume, mm: float) -> Volume:
    """Dilate by a ball, or erode if `mm` is negative. The edge of the grid does not erode."""
    inside, spacing = mask.data > 0, mask.grid.spacing
    if mm != 0 and inside.any() and not inside.all():
        box = bounding_box(inside, np.ceil(max(mm, 0) / spacing) + 1)
        part = inside[box]
        inside[box] = _within(part, spacing, mm) if mm > 0 else ~_within(~part, spacing, -mm)
    return mask.with_data(inside.astype(np.uint8))


def offset(mask: Volume, mm: float) -> Volume:
    """Move the surface outwards by `mm` on average, or inwards if that is negative, even by less than a voxel.

    `grow` moves it in whole voxels or not at all. The edge of the grid does not erode.
    """
    inside, spacing = mask.data > 0, mask.grid.spacing
    if mm != 0 and inside.any() and not inside.all():
        box = bounding_box(inside, np.ceil(max(mm, 0) / spacing) + 3)
        part, half = inside[box], spacing.min() / 2
        outward, inward = (ndimage.distance_transform_edt(side, spacing).astype(np.float32) for side in (~part, part))
        # Smoothing takes out the staircase, and tells the voxels that the surface nearly reaches from the rest.
        distance = ndimage.gaussian_filter(np.where(part, half - inward, outward - half), 1.0, mode="nearest")
        level = np.partition(distance, np.count_nonzero(part), axis=None)[np.count_nonzero(part)]  # of equal volume
        wanted = np.count_nonzero(distance < level + mm) - np.count_nonzero(part)
        # Smoothing alone could fill a groove, or wear away a tip, by more than a voxel beyond `mm`.
        side = (~part if mm > 0 else part) & (outward + inward <= abs(mm) + spacing.max())
        nearest = np.sort(distance[side] * np.sign(mm))[min(abs(wanted), np.count_nonzero(side) - 1)]
        inside[box] = part ^ (side & (distance * np.sign(mm) < nearest))
    return mask.with_data(inside.astype(np.uint8))


def close(mask: Volume, mm: float) -> Volume:
    """Close with a ball and fill the holes."""
    margin = int(np.ceil(mm / mask.grid.spacing.min())) + 1
    box = bounding_box(mask.data)
    padded = mask.with_data(np.pad(mask.data[box] > 0, margin))
    closed = np.zeros_like(mask.data, np.uint8)
    closed[box] = fill_holes(grow(grow(padded, mm), -mm).data > 0)[(slice(margin, -margin),) * 3]
    return mask.with_data(closed)


def fill_holes(mask: Array) -> Array:
    """Add every cavity that is cut off from the edge of the array."""
    regions = ndimage.label(np.pad(~mask, 1, constant_values=True))[0]
    return np.asarray(regions[1:-1, 1:-1, 1:-1] != regions[0, 0, 0])


def largest_component(mask: Array) -> Array:
    regions, count = ndimage.label(mask)
    if count <= 1:
        return mask
    return np.asarray(regions == np.bincount(regions[mask]).argmax())
