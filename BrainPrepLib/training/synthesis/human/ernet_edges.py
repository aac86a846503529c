"""Where a raw head's own brightness puts the brain's edge, near where the template has it. No label is used."""

import numpy as np
from scipy import ndimage

from BrainPrepLib.imaging.geometry import Array, affine
from BrainPrepLib.imaging.morphology import fill_holes, moments
from BrainPrepLib.imaging.resample import shrink, spread
from BrainPrepLib.imaging.volume import Grid, Volume, bounding_box
from BrainPrepLib.methods.nn.resampling import warp

# Lengths are in 1/125 of the template's size, which is a millimetre for a human.
_INWARD, _OUTWARD = 4.0, 6.0  # the band about the template's surface in which the image decides
_BRIDGE = 4.0  # what hangs on the brain by a neck of less than twice this is not brain
_CLOSING = 5.0
_DARK, _BRIGHT = 0.47, 1.6  # CSF and bone lie below, and fat above, these multiples of the brain's local mean
_LEAST_SHARE = 0.25  # of brain in a voxel, for it to be kept; cortex is thin, and the voxels at its edge hold some


class Outliner:
    def __init__(self, template: Volume) -> None:
        support = template.with_data(template.data > 0)
        self._unit = moments(support)[1] / 125
        small, margin = shrink(support.cropped(bounding_box(support.data)), self._unit), round(2 * _OUTWARD)
        inside = Volume(np.pad(small.data > 0.5, margin), small.voxel_to_world @ affine(offset=-margin))
        self._depth = inside.with_data(self._inside(inside.data, inside.grid) - self._inside(~inside.data, inside.grid))

    def outline(self, head: Volume, world_to_template: Array) -> Volume:
        """The share of each of the head's voxels that is brain."""
        carried = self._depth.moved(np.linalg.inv(world_to_template))
        depth = warp(carried, head.grid, padding="border").data
        mean = spread(head.data, (depth > _INWARD).astype(np.float32), 14 * self._unit / head.grid.spacing)
        grid = head.grid.cropped(bounding_box(depth > -_OUTWARD - _CLOSING))
        steps = np.minimum(1.3 * self._unit / grid.spacing, 1)  # finer, so that the edge may fall within a voxel
        grid = Grid(tuple(np.ceil(grid.shape / steps).astype(int).tolist()), grid.voxel_to_world @ affine(steps))
        values = warp(head.with_data(head.data / np.maximum(mean, 1e-6)), grid).data
        depth = warp(carried, grid, padding="border").data

        core = depth > _INWARD
        tissue = core | ((values > _DARK) & (values < _BRIGHT) & (depth > -_OUTWARD))
        pieces = ndimage.label(self._inside(tissue, grid) > _BRIDGE)[0]
        body = np.isin(pieces, np.unique(pieces[core & (pieces > 0)]))
        brain = tissue & (self._inside(~body, grid) <= _BRIDGE + 1)
        brain = self._inside(fill_holes(self._inside(~brain, grid) <= _CLOSING), grid) > _CLOSING
        soft = ndimage.gaussian_filter(brain.astype(np.float32), 0.7)
        share = warp(Volume(soft, grid.voxel_to_world), head.grid).data
        return head.with_data(np.interp(share, [0, _LEAST_SHARE, 3 * _LEAST_SHARE], [0, 0.5, 1]).astype(np.float32))

    def _inside(self, mask: Array, grid: Grid) -> Array:
        """How far each voxel is inside the mask."""
        return np.asarray(ndimage.distance_transform_edt(mask, grid.spacing / self._unit), np.float32)
