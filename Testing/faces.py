"""Ways of making defacing fail, and an exact measure of how close it came to a mask."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from BrainPrepLib.imaging.geometry import affine, transform_points
from BrainPrepLib.imaging.volume import Patch, Volume

EYES = ((-33, 60, -36), (33, 60, -36))  # in MNI space


def turn(*degrees):
    """About the axes that point right, forwards and up."""
    return affine(Rotation.from_euler("xyz", degrees, degrees=True).as_matrix())


def balls(grid, world_to_mni, centres, radius):
    places = grid.moved(world_to_mni).coordinates()
    near = [sum((at - mm) ** 2 for at, mm in zip(places, centre, strict=True)) < radius**2 for centre in centres]
    return Patch.of(Volume(np.logical_or.reduce(near).astype(np.uint8), grid.voxel_to_world))


def spilled(mask, world_to_mni):
    """The mask with both eyeballs."""
    return mask.painted(balls(mask.grid, world_to_mni, EYES, 13), True)


def wrapped(scan, world_to_mni, y=84):
    """The field of view ends in the nose, at this MNI coordinate, and what lies in front of that is at the back."""
    axis = scan.grid.axis_along(1)
    index = round(transform_points(scan.grid.world_to_voxel @ np.linalg.inv(world_to_mni), [0, y, -70])[axis])
    shift = scan.data.shape[axis] - index if scan.voxel_to_world[1, axis] > 0 else -index
    return Volume(np.roll(scan.data, shift, axis), scan.voxel_to_world @ affine(offset=-shift * np.eye(3)[axis]))


def clearance(changed, mask, spacing):
    """The least distance in mm between the edges of the voxels of two masks."""
    widened = ndimage.maximum_filter(mask, 3)
    if (widened & changed).any():
        return 0.0
    ours, theirs = (np.argwhere(m & ~ndimage.minimum_filter(m, 3)) * spacing for m in (changed, widened))
    return float(KDTree(theirs).query(ours, distance_upper_bound=15)[0].min(initial=np.inf))
