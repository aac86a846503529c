"""A scene for the pull that the tests and the benchmarks share."""

import numpy as np
from scipy import ndimage

from BrainPrepLib.imaging.geometry import transform_points
from BrainPrepLib.imaging.pull import pull
from BrainPrepLib.imaging.volume import Patch


def points_of(grid):
    return transform_points(grid.voxel_to_world, np.moveaxis(np.indices(grid.shape), 0, -1))


def pulls_at_a_tumour(scan, mask, rng):
    """A ball bulges from the brain. The shares of it that a cut 23 mm away takes, and that a click on it wins back."""
    points = points_of(scan.grid)
    surface, centre = points[mask & ~ndimage.binary_erosion(mask)], points[mask].mean(axis=0)
    place = rng.choice(surface[surface[:, 2] > centre[2]])
    beside = surface[np.abs(np.linalg.norm(surface - place, axis=1) - 23).argmin()]
    outward, there = ((each - centre) / np.linalg.norm(each - centre) for each in (place, beside))
    tumour = np.linalg.norm(points - place - 3 * outward, axis=-1) < 11
    ill = scan.with_data(np.where(tumour, rng.uniform(0.6, 1.6) * np.median(scan.data[mask]), scan.data))
    kept, won = (
        pull(Patch.of(scan.with_data(start.astype(np.uint8))), ill, click).whole().data[tumour].mean()
        for start, click in ((mask | tumour, beside - 2 * there), (mask & ~tumour, place + 14 * outward))
    )
    return 1 - kept, won
