"""Aligning two masks of one brain by their outlines, for scans that have little else in common."""

from collections.abc import Sequence

import numpy as np
import scipy
from scipy import ndimage

from BrainPrepLib.imaging.geometry import Array, affine, transform_points
from BrainPrepLib.imaging.morphology import depth_in, moments
from BrainPrepLib.imaging.volume import Patch, Volume, bounding_box

_POINTS = 3000
_TOLERANCES = (0.06, 0.02)  # of the brain's size. Further misses count little: a run loses whole parts to drop-out


def _outline(mask: Volume) -> Array:
    """Between its voxels and their outer neighbours; not across thick slices, nor where the scan ends."""
    spacing, inside = mask.grid.spacing, mask.data > 0
    fine = np.flatnonzero(spacing < 2 * spacing.min())
    places = np.concatenate([np.argwhere(np.diff(inside, axis=axis)) + np.eye(3)[axis] / 2 for axis in fine])
    return transform_points(mask.voxel_to_world, np.random.default_rng(0).permutation(places)[:_POINTS])


def _distances(mask: Volume, reach: float) -> Volume:
    """From the outline, negative inside."""
    part = mask.cropped(bounding_box(mask.data, np.ceil(reach / mask.grid.spacing)))
    return part.with_data(-depth_in(part, 0.5))


def align_outlines(mask: Patch, fixed: Patch, starts: Sequence[Array]) -> Array:
    """The rigid motion of `mask` onto `fixed`: from the best of `starts`, the headers, and their centres."""
    (centre, size), own_centre = moments(fixed.part()), moments(mask.part())[0]
    starts = [*starts, np.eye(4), affine(offset=centre - own_centre)]
    points, distances = _outline(mask.whole()), _distances(fixed.whole(), 0.3 * size)
    if not len(points):
        return starts[0]

    def moved(change: Array, start: Array) -> Array:
        turn = scipy.spatial.transform.Rotation.from_rotvec(change[:3]).as_matrix()
        return affine(turn, centre - turn @ centre + size * change[3:]) @ start

    def misses(change: Array, start: Array) -> Array:
        places = transform_points(distances.grid.world_to_voxel @ moved(change, start), points)
        return np.asarray(ndimage.map_coordinates(distances.data, places.T, order=1, mode="nearest") / size)

    def fit(start: Array) -> tuple[float, Array]:
        for tolerance in _TOLERANCES:
            found = scipy.optimize.least_squares(
                misses, np.zeros(6), loss="cauchy", f_scale=tolerance, max_nfev=30, args=(start,)
            )
            start = moved(found.x, start)
        return found.cost, start

    return min(map(fit, starts), key=lambda pair: pair[0])[1]
