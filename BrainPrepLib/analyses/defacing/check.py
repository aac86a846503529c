"""Measuring what is left of the face in a defaced scan.

The skin is compared before and after, in a window that is placed by the same affine as the region. A wrong affine
would mislead both, so it is tested apart: the mask must fit the template, and no tissue may lie where a head has none.
"""

from dataclasses import dataclass

import numpy as np

from BrainPrepLib.analyses.defacing.region import Face, around_template, is_face, template_brain
from BrainPrepLib.analyses.defacing.skin import Head, depth_of_skin
from BrainPrepLib.imaging.geometry import Array, affine, transform_points
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Grid, Volume, bounding_box
from BrainPrepLib.quality.overlap import dice

_VOXEL_MM = 2.0
# In MNI space: from the eyebrows to below the mouth, between the outer corners of the eyes, and in front of the orbits.
_WINDOW = Grid.centred((51, 46, 58), _VOXEL_MM, (0, 90, -77))
_MOVED_MM = 2.0
_NEAREST_SKIN_MM = 15.0  # to the template's brain
_MOST_LEFT_PERCENT, _LEAST_LEFT_CM2, _MOST_LEFT_CM2 = 5.0, 1.5, 4.0
_LEAST_FIT, _MOST_SHRINKING = 0.91, 0.85
_HEAD_CENTRE, _HEAD_RADII = np.array([0, -18, 5]), np.array([112, 128, 115])
_NECK_Z = -55.0
_MOST_STRAY_ML = 20.0
_LEAST_WRAPPED_CM2, _LEAST_WRAPPED_VIEW_MM = 1.0, 140.0
# The Dice of the sections at a scan's two ends. An axial stack often cuts both crown and neck, and has not wrapped.
_SAME_SECTION, _SAME_AXIAL_SECTION = 0.4, 0.85

_LEFT = (
    "{percent:.0f} % of the skin around the eyes, nose and mouth is left after defacing, as happens if the scan was "
    "defaced before, or if the mask or a lesion reaches into the face. Look at the skin before you share the defaced "
    "scan, and correct the mask or the lesion if a face is left."
)
_MISALIGNED = (
    "The brain does not fit the template, so defacing may have missed the face. "
    "Look at the skin before you share the defaced scan."
)
_STRAY = (
    "After defacing, {ml:.0f} ml of tissue or bright noise lie where a head has none, so the face may have been "
    "missed. Look at the skin before you share the defaced scan."
)
_WRAPPED = (
    "Part of the face has wrapped around to the other side of the scan, where defacing does not remove it. "
    "Look at the skin before you share the defaced scan."
)


@dataclass(frozen=True)
class Check:
    skin_left_percent: float
    """Of the skin around the eyes, nose and mouth that the scan shows. NaN if it shows none."""
    problem: str
    """Why the face may still be there, as a flag says it. Empty if nothing was noticed."""


def check_defacing(before: Volume, after: Volume, face: Face) -> Check:
    head = Head.of(before, after, _VOXEL_MM)
    shown, left = _skin_cm2(head, face.world_to_mni)
    percent = 100 * left / shown if shown else float("nan")
    problem = ""
    if _fit_with_template(face) < _LEAST_FIT:
        problem = _MISALIGNED
    elif left > _MOST_LEFT_CM2 or (left > _LEAST_LEFT_CM2 and percent > _MOST_LEFT_PERCENT):
        problem = _LEFT.format(percent=percent)
    elif (stray := _stray_ml(head.after, face.world_to_mni)) > _MOST_STRAY_ML:
        problem = _STRAY.format(ml=stray)
    elif _wrapped_cm2(head, face.world_to_mni) > _LEAST_WRAPPED_CM2:
        problem = _WRAPPED
    return Check(percent, problem)


def _skin_cm2(head: Head, world_to_mni: Array) -> tuple[float, float]:
    """As seen from the front: the skin that the scan showed in the window, and that which has not moved since."""

    def from_the_front(values: Array) -> Array:
        return np.moveaxis(values, 1, 0)[::-1]

    before, after = (
        depth_of_skin(from_the_front(resample(volume.moved(world_to_mni), _WINDOW).data))
        for volume in (head.before, head.after)
    )
    # The first tissue is not skin where the field of view cuts the head, nor close to the brain, as in a stripped scan.
    scanned = from_the_front(head.before.grid.moved(world_to_mni).covers(_WINDOW))
    outer = from_the_front(resample(around_template(_NEAREST_SKIN_MM), _WINDOW).data <= 0)
    at = np.rint(np.nan_to_num(before)).astype(int)[None]
    shown = np.isfinite(before) & np.take_along_axis(scanned, (at - 1).clip(0), axis=0)[0]
    shown &= np.take_along_axis(outer, at, axis=0)[0]
    left = shown & (np.abs(after - before) * _VOXEL_MM < _MOVED_MM)
    return float(shown.sum()) * _VOXEL_MM**2 / 100, float(left.sum()) * _VOXEL_MM**2 / 100


def _fit_with_template(face: Face) -> float:
    """Dice of the mask and the template's brain, within the field of view. A mask with a border is shrunk first."""
    template, mask = template_brain().whole().thinned(4), face.brain.part().moved(face.world_to_mni)
    wanted = (template.data > 0) & face.brain.grid.moved(face.world_to_mni).covers(template.grid)
    ratio = np.count_nonzero(wanted) * template.grid.voxel_ml / (np.count_nonzero(mask.data) * mask.grid.voxel_ml)
    scale = np.clip(np.cbrt(ratio), _MOST_SHRINKING, 1)
    shrunk = mask.moved(affine(scale, (1 - scale) * _HEAD_CENTRE))
    return dice(resample(shrunk, template.grid, order=0).data > 0, wanted)


def _stray_ml(after: Volume, world_to_mni: Array) -> float:
    """Tissue above the neck, and outside an ellipsoid that holds any head without its face."""
    coarse = after.thinned(4)
    points = transform_points(world_to_mni @ coarse.voxel_to_world, np.argwhere(coarse.data >= 1))
    outside = np.linalg.norm((points - _HEAD_CENTRE) / _HEAD_RADII, axis=1) > 1
    return float(np.count_nonzero(outside & (points[:, 2] > _NECK_Z)) * coarse.grid.voxel_ml)


def _wrapped_cm2(head: Head, world_to_mni: Array) -> float:
    """The largest section in which the face leaves the scan at one end, and is still there at the other."""
    box = bounding_box(head.before.data)  # a converter may have padded the scan
    before, after, largest = head.before.cropped(box), head.after.cropped(box), 0.0
    grid = before.grid
    for axis in np.flatnonzero(grid.spacing * grid.shape > _LEAST_WRAPPED_VIEW_MM):
        sections, remaining = (np.moveaxis(volume.data, axis, 0)[[0, -1]] >= 1 for volume in (before, after))
        least = _SAME_AXIAL_SECTION if axis == grid.moved(world_to_mni).axis_along(2) else _SAME_SECTION
        if not sections.any(axis=(1, 2)).all() or dice(*sections) < least:
            continue
        for end, index in enumerate((0, grid.shape[axis] - 1)):
            voxels = np.insert(np.argwhere(sections[end] & remaining[1 - end]), axis, index, axis=1)
            _, y, z = transform_points(world_to_mni @ grid.voxel_to_world, voxels).T
            largest = max(largest, np.count_nonzero(is_face(y, z)) * grid.voxel_ml * 10 / grid.spacing[axis])
    return largest
