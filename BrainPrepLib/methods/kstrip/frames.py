"""The slices that the network is shown. It was trained on upright, centred heads in all three planes."""

import itertools
from collections.abc import Iterator

import numpy as np

from BrainPrepLib.imaging.geometry import Array, affine, transform_points
from BrainPrepLib.imaging.morphology import moments
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods.kstrip.network import KStripConfig
from BrainPrepLib.methods.nn.conditioning import head_centre

_USUAL_BRAIN_MM = 111.0  # the cube root of its volume
_BRAIN_TO_HEAD_CENTRE = np.array([0.0, 9.0, -7.0])


def cube(config: KStripConfig, levelled: Volume) -> Grid:
    return Grid.centred((config.size,) * 3, config.field_mm / config.size, head_centre(levelled))


def fitted(frame: Grid, mask: Array, *, in_plane: bool) -> Grid:
    """The frame in which a brain, found once in `frame`, has the size and place that training made usual.

    With `in_plane`, the slices along the last axis stay where they are.
    """
    if not mask.any():
        return frame
    centre, size = moments(Volume(mask, frame.voxel_to_world))
    scale = float(np.clip(size / _USUAL_BRAIN_MM, 0.7, 1.25))
    middle = (np.array(frame.shape) - 1) / 2
    wanted, scales = transform_points(frame.world_to_voxel, centre + scale * _BRAIN_TO_HEAD_CENTRE), np.full(3, scale)
    if in_plane:
        wanted[2], scales[2] = middle[2], 1
    return Grid(frame.shape, frame.voxel_to_world @ affine(scales, wanted - scales * middle))


def stack(config: KStripConfig, levelled: Volume, scan: Grid, axis: int) -> Grid:
    """The scan's own slices, each turned upright in its plane and centred on the head."""
    step = scan.voxel_to_world[:3, axis]
    normal = np.cross(*np.delete(scan.voxel_to_world[:3, :3], axis, 1).T)
    normal /= np.linalg.norm(normal)
    first, second = (v - (v @ normal) * normal for v in np.delete(np.eye(3), np.abs(normal).argmax(), 0))
    first /= np.linalg.norm(first)
    second -= (second @ first) * first
    pixels = np.column_stack([first, second / np.linalg.norm(second)]) * config.field_mm / config.size
    centre = transform_points(scan.world_to_voxel, head_centre(levelled))
    centre[axis] = 0
    corner = transform_points(scan.voxel_to_world, centre) - pixels.sum(axis=1) * (config.size - 1) / 2
    return Grid((config.size, config.size, scan.shape[axis]), affine(np.column_stack([pixels, step]), corner))


def possible_orientations() -> Iterator[Array]:
    """World-to-world affines for slices in the xy plane that may be axial or upright, turned or flipped."""
    for plane in ((0, 1, 2), (1, 0, 2), (1, 2, 0), (2, 1, 0)):
        for signs in itertools.product((1, -1), repeat=2):
            yield affine(np.eye(3)[:, plane] * (*signs, 1))
