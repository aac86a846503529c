"""Visits made of the sample: one head in several contrasts, slices and poses."""

import functools

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from BrainPrepLib.imaging.geometry import affine, transform_points
from BrainPrepLib.imaging.resample import resample, shrink
from BrainPrepLib.imaging.volume import Grid
from support import ball, clean_result, head, save

CONTRASTS = {
    "T1": ([0, 255], [0, 255]),
    "T2": ([0, 12, 32, 80, 112, 255], [0, 10, 220, 120, 75, 150]),
    "FLAIR": ([0, 35, 80, 112, 255], [0, 15, 130, 90, 190]),
}
SPOT = np.array([26.0, -10, 32])  # in the right hemisphere's white matter


def motion(degrees, mm):
    return affine(Rotation.from_rotvec(degrees, degrees=True).as_matrix(), mm)


MOTIONS = {"T1": np.eye(4), "T2": motion([7, -4, 9], [6, -9, 4]), "FLAIR": motion([-8, 5, -6], [-7, 5, 9])}
LATER = motion([10, 3, -12], [12, 8, -10])


def scanned(contrast, moved, *, spacing=(2.5, 2.5, 2.5), extent=(200, 240, 200), anatomy=None, spot=False):
    """The head has `moved` from where the sample lies."""
    anatomy = anatomy or head()
    data = np.interp(anatomy.data, *CONTRASTS[contrast]).astype("f4")
    if spot:
        data *= 1 + 0.6 * ball(data.shape, 8, transform_points(anatomy.grid.world_to_voxel, SPOT), anatomy.grid.spacing)
    spacing = np.array(spacing)
    fine, shape = np.ceil(spacing / 2.5).astype(int), np.rint(np.divide(extent, spacing)).astype(int)
    grid = Grid.centred(tuple((shape * fine).tolist()), spacing / fine, transform_points(moved, [0, -17, 12]))
    return shrink(resample(anatomy.with_data(data).moved(moved), grid), spacing)


@functools.cache
def series(contrast, later=False):
    spacing = {"T1": (2.5, 2.5, 2.5), "T2": (2.5, 2.5, 5), "FLAIR": (2.5, 5, 2.5)}[contrast]
    moved = (LATER if later else np.eye(4)) @ MOTIONS[contrast]
    return scanned(contrast, moved, spacing=spacing, spot=later and contrast == "FLAIR")


def write_visit(folder, contrasts=("T1", "T2", "FLAIR"), later=False):
    return [save(series(contrast, later), folder / f"{contrast}.nii") for contrast in contrasts]


@functools.cache
def someone_else():
    """The same outline around other folds."""
    shifts = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(3, *head().data.shape)), (0, 4, 4, 4))
    places = np.indices(head().data.shape) + shifts * 2.2 / shifts.std()
    return head().with_data(ndimage.map_coordinates(head().data, places, order=1))


def apart_mm(one, other):
    """The mean distance, over the sample's brain, between where two affines take it."""
    mask = clean_result().images["mask"].part()
    points = transform_points(mask.voxel_to_world, np.argwhere(mask.data)[::50])
    return np.linalg.norm(transform_points(one, points) - transform_points(other, points), axis=1).mean()
