"""Bringing a drawn lesion onto its scan's grid."""

from dataclasses import replace

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import transform_points
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Patch, Volume

_MOST_LABELS = 64
_EMPTY = "The lesion mask is empty, so it changes nothing."


def with_lesion(scan: Scan, drawn: Volume) -> Scan:
    """`drawn` is on any grid: labels, of which all but 0 count, or probabilities, which are cut at one half."""
    marked, grid = Patch.of(drawn).part(), scan.volume.grid
    values = np.unique(marked.data)
    if not values.any():
        return replace(scan, lesion=None).noted(_EMPTY)
    soft = len(values) > 2 and values[0] >= 0 and values[-1] <= 1.001
    if not soft and len(values) > _MOST_LABELS:
        raise InputError("the lesion file is an image, not a mask; give one of 0 and 1, of labels, or of probabilities")
    marked = marked.with_data((marked.data >= 0.5 * values[-1] if soft else marked.data != 0).view(np.uint8))
    lesion = resample(marked, grid, order=0).data.copy(order="F")
    # On thicker slices a small lesion can fall between two centres, so each of its voxels marks the one that holds it.
    voxels = np.rint(transform_points(grid.world_to_voxel @ marked.voxel_to_world, np.argwhere(marked.data))).astype(
        int
    )
    lesion[tuple(voxels[((voxels >= 0) & (voxels < grid.shape)).all(axis=1)].T)] = 1
    if not lesion.any():
        raise InputError("the lesion mask lies wholly outside the scan; choose this scan's own, or mend its header")
    return replace(scan, lesion=Patch.of(Volume(lesion, grid.voxel_to_world)))
