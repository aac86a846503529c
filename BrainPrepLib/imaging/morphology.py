"""Operations on masks, with distances in millimetres."""

import numpy as np
from scipy import ndimage

from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.imaging.volume import Volume, bounding_box


def _within(mask: Array, spacing: Array, distance: float) -> Array:
    return np.asarray(ndimage.distance_transform_edt(~mask, sampling=spacing) <= distance + 1e-4)


def signed_distance(inside: Array, spacing: Array) -> Array:
    """Millimetres from a mask's surface, which lies half a voxel beyond its last voxels. It is positive inside."""
    half = spacing.min() / 2
    inward, outward = (ndimage.distance_transform_edt(side, spacing) for side in (inside, ~inside))
    return np.asarray(np.where(inside, inward - half, half - outward))


def depth_in(mask: Volume, smoothing: float = 0.6) -> Array:
    """The signed distance, with the staircase of the voxels smoothed by a Gaussian of that many voxels."""
    distance = signed_distance(mask.data > 0, mask.grid.spacing)
    return np.asarray(ndimage.gaussian_filter(distance, smoothing, mode="nearest"))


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
        part = inside[box]
        depth = signed_distance(part, spacing).astype(np.float32)
        # Smoothing takes out the staircase, and tells the voxels that the surface nearly reaches from the rest.
        distance = ndimage.gaussian_filter(-depth, 1.0, mode="nearest")
        level = np.partition(distance, np.count_nonzero(part), axis=None)[np.count_nonzero(part)]  # of equal volume
        wanted = np.count_nonzero(distance < level + mm) - np.count_nonzero(part)
        # Smoothing alone could fill a groove, or wear away a tip, by more than a voxel beyond `mm`.
        side = (~part if mm > 0 else part) & (np.abs(depth) + spacing.min() / 2 <= abs(mm) + spacing.max() + 1e-5)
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


def filled_blocks(volume: Volume, step: int) -> Volume:
    """Which blocks of `step` voxels a side hold anything but zeros. A last, partial block counts."""
    blocks = volume.data != 0
    for axis in np.argsort(blocks.strides)[::-1]:
        lines = np.moveaxis(blocks, axis, 0)
        merged = lines[::step].copy(order="K")
        for part in (lines[n::step] for n in range(1, step)):
            merged[: len(part)] |= part
        blocks = np.moveaxis(merged, 0, axis)
    return Volume(blocks, volume.grid.coarsened(step).voxel_to_world)


def fill_holes(mask: Array) -> Array:
    """Add every cavity that is cut off from the edge of the array."""
    filled, possible = mask.copy(order="K"), ~mask
    for axis in range(3):  # a line through a cavity enters the mask twice, and few lines through a brain do
        lines = np.moveaxis(mask, axis, 0)
        entries = np.add.reduce(lines[1:] > lines[:-1], dtype=np.uint16) + lines[0]
        possible &= np.expand_dims(entries > 1, axis)
    if possible.any():
        box = bounding_box(possible, 1)
        regions = ndimage.label(np.pad(~mask[box], 1, constant_values=True))[0]
        filled[box] = regions[1:-1, 1:-1, 1:-1] != regions[0, 0, 0]
    return filled


def largest_component(mask: Array) -> Array:
    part = mask[box := bounding_box(mask)]
    regions, count = ndimage.label(part)
    if count <= 1:
        return mask
    largest = np.zeros_like(mask)
    largest[box] = regions == np.bincount(regions[part]).argmax()
    return largest


def moments(mask: Volume) -> tuple[Array, float]:
    """The centre of a mask and the cube root of its volume, in mm."""
    inside = mask.data > 0.5
    plane = np.add.reduce(inside, axis=1, dtype=np.uint16)  # narrow sums are several times quicker
    profiles = plane.sum(axis=1), np.add.reduce(inside, axis=2, dtype=np.uint16).sum(axis=0), plane.sum(axis=0)
    indices = [np.average(np.arange(len(profile)), weights=profile + 1e-9) for profile in profiles]
    size = np.cbrt(max(int(plane.sum()), 1) * mask.grid.voxel_ml * 1000)
    return transform_points(mask.voxel_to_world, indices), float(size)
