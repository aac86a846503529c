"""Masks that users bring: what their values mean, and bringing a lesion onto its scan's grid."""

from dataclasses import replace

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.imaging.labels import as_labels, brain_mask, numbering_of
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Grid, Patch, Volume

_MOST_LABELS = 64
_EMPTY = "The lesion mask is empty, so it changes nothing."
_MISPLACED = Flag(
    Code.LESION_ELSEWHERE,
    "The lesion mask has the scan's shape but is placed elsewhere by its header, by up to {mm:.3g} mm; "
    "if it was drawn on this scan, give it the scan's header.",
)
_REORDERED = "The lesion mask's header orders or flips its axes unlike the scan's, and was followed; check its side."
_LEAST_SHIFT = 0.25  # of a voxel
_BRAIN_NAMES = ("brain", "brainmask", "wholebrain")


def names_the_brain(segment: str) -> bool:
    return "".join(filter(str.isalpha, segment.lower())) in _BRAIN_NAMES


def _is_soft(values: Array) -> bool:
    """Whether non-zero values are probabilities, on any scale: they level off at their top, as no image's do."""
    top, kinds = values.max(), np.unique(values)
    if len(kinds) < 2 or kinds[0] < -0.2 * top or (len(kinds) <= _MOST_LABELS and (kinds == np.rint(kinds)).all()):
        return False
    ramp = np.histogram(values, 4, (0.1 * top, 0.9 * top))[0]  # an edge passes through all values, and labels do not
    return bool(np.mean(values[values > top / 2] > 0.9 * top) > 0.5 and (ramp.all() or len(kinds) > _MOST_LABELS))


def reference_mask(reference: Volume) -> tuple[Volume, str]:
    """The brain that a reference describes, and a note if there was more than one way to read it."""
    data = reference.data
    values = data[data != 0]
    if not values.size:
        raise InputError("the reference mask is empty; choose another")
    whole = np.array_equal(values, np.rint(values))
    if whole and numbering_of(as_labels(reference).data) is not None and _is_flat(data):
        return brain_mask(reference), ""
    if _is_soft(values):
        note = f"The reference was read as probabilities, and cut at half of its highest, {values.max():.3g}."
        return reference.with_data((data >= values.max() / 2).view(np.uint8)), note
    note = "" if _is_flat(data) else "The reference was read as a stripped image: all but its zeros is brain."
    return reference.with_data((data != 0).view(np.uint8)), note


def _is_flat(data: Array) -> bool:
    """Whether neighbours are mostly equal, as in a label map."""
    filled = data[1:] != 0
    return bool(np.count_nonzero((data[1:] == data[:-1]) & filled) >= 0.4 * np.count_nonzero(filled))


def joined(scan: Scan) -> Volume:
    """One volume of a mask that has a frame for each class. A frame of the background is left out."""
    if scan.frames is None:
        return scan.volume
    corners = scan.frames[tuple(slice(None, None, max(n - 1, 1)) for n in scan.frames.shape[:3])]
    classes = scan.frames[..., np.median(corners, axis=(0, 1, 2)) <= scan.frames.max() / 2]
    return scan.volume.with_data(classes.sum(axis=3).clip(None, scan.frames.max()))


def touched(marked: Volume, grid: Grid) -> Volume:
    """A mask on another grid. On thicker slices a small one can fall between two centres, so each voxel marks one."""
    data, box = np.zeros(grid.shape, np.uint8, order="F"), grid.box_around(marked.grid)
    data[box] = resample(marked, grid.cropped(box), order=0).data
    voxels = np.rint(transform_points(grid.world_to_voxel @ marked.voxel_to_world, np.argwhere(marked.data)))
    data[tuple(voxels[((voxels >= 0) & (voxels < grid.shape)).all(axis=1)].astype(int).T)] = 1
    return Volume(data, grid.voxel_to_world)


def _is_reordered(drawn: Grid, scan: Grid) -> bool:
    return not np.allclose(drawn.corners(), scan.corners(), atol=scan.spacing.min())


def misplacement(drawn: Grid, scan: Grid) -> Flag | None:
    """A mask with the scan's shape was most likely drawn on it, voxel for voxel, whatever its header says now."""
    if drawn.shape != scan.shape or drawn.distance_to(scan) < _LEAST_SHIFT * scan.spacing.min():
        return None
    return _MISPLACED.format(mm=drawn.distance_to(scan))


def with_lesion(scan: Scan, drawn: Volume) -> Scan:
    """`drawn` is on any grid: labels, of which all but 0 count, or probabilities, which are cut at one half."""
    marked = Patch.of(drawn).part()
    values = np.unique(marked.data)
    if not values.any():
        return replace(scan, lesion=None).noted(_EMPTY)
    soft = (len(values) > 2 and values[0] >= 0 and values[-1] <= 1.001) or _is_soft(marked.data[marked.data != 0])
    if not soft and len(values) > _MOST_LABELS:
        raise InputError("the lesion file is an image, not a mask; give one of 0 and 1, of labels, or of probabilities")
    marked = marked.with_data((marked.data >= 0.5 * values[-1] if soft else marked.data != 0).view(np.uint8))
    lesion = touched(marked, scan.volume.grid)
    if not lesion.data.any():
        raise InputError("the lesion mask lies wholly outside the scan; choose this scan's own, or mend its header")
    if (flag := misplacement(drawn.grid, lesion.grid)) is not None:
        scan = scan.flagged(flag)
    elif drawn.grid.shape == lesion.grid.shape and _is_reordered(drawn.grid, lesion.grid):
        scan = scan.noted(_REORDERED)
    return replace(scan, lesion=Patch.of(lesion))
