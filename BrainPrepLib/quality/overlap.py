"""How well two masks agree. Distances are in millimetres."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import ndimage

from BrainPrepLib.flags import Flag
from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.imaging.labels import as_labels, numbering_of
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.resampler import Resampler
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.imaging.warp import Warp

AGREED, MISSED, EXTRA = 1, 2, 3
# From the Okabe-Ito palette, which stays distinct under the common colour blindnesses.
LEGEND = {AGREED: ("agreement", (0, 114, 178)), MISSED: ("missed", (240, 228, 66)), EXTRA: ("extra", (213, 94, 0))}


@dataclass(frozen=True, eq=False)
class Comparison:
    metrics: dict[str, float]
    overlay: Patch
    """`AGREED`, `MISSED` or `EXTRA` on the mask's grid."""
    worst_point: Array | None
    """The place, in RAS mm, where the two surfaces are farthest apart."""
    slice_heights: Array
    slice_dice: Array
    """Dice in each of the grid's most nearly axial slices that either mask reaches."""
    note: str = ""
    """How the reference was read, if there was a choice."""
    flag: Flag | None = None


def _dice_of(shared: ArrayLike, total: ArrayLike) -> Array:
    """From the counts of voxels that both masks have, and that each has, added up."""
    return np.asarray(2 * np.asarray(shared) / np.maximum(total, 1))


def dice(a: Array, b: Array) -> float:
    """The Dice overlap of two masks on one grid, from 0 to 1. Two empty masks score 1."""
    total = np.count_nonzero(a) + np.count_nonzero(b)
    return float(_dice_of(np.count_nonzero(np.logical_and(a, b)), total)) if total else 1.0


def _surface_points(mask: Volume) -> Array:
    return transform_points(mask.voxel_to_world, np.argwhere(mask.data & ~ndimage.binary_erosion(mask.data)))


def compare(mask: Volume, reference: Volume) -> Comparison:
    """Score `mask` against a reference on any grid, where the mask's grid covers it.

    Surface distances run between the centres of boundary voxels, pooled over both directions.
    """
    found, truth = mask.data > 0, resample(reference, mask.grid, order=0).data > 0
    codes = np.array([0, EXTRA, MISSED, AGREED], np.uint8)[found + np.uint8(2) * truth]
    overlay = Patch.of(mask.with_data(codes))
    part = overlay.part()
    agreed, missed, extra = (int(np.count_nonzero(part.data == code)) for code in (AGREED, MISSED, EXTRA))
    neither = codes.size - agreed - missed - extra
    metrics = {
        "dice": float(_dice_of(agreed, 2 * agreed + missed + extra)),
        "sensitivity": agreed / max(agreed + missed, 1),
        "specificity": neither / max(neither + extra, 1),
        "accuracy": (agreed + neither) / codes.size,
    }
    worst = None
    if agreed + missed and agreed + extra:
        ours, theirs = (_surface_points(part.with_data(side[overlay.box])) for side in (found, truth))
        distances = np.concatenate([scipy.spatial.KDTree(a).query(b)[0] for a, b in ((theirs, ours), (ours, theirs))])
        worst = np.concatenate([ours, theirs])[distances.argmax()]
        metrics |= {
            "mean_surface_distance_mm": float(distances.mean()),
            "rms_surface_distance_mm": float(np.sqrt(np.mean(distances**2))),
            "hausdorff_mm": float(distances.max()),
            "hausdorff95_mm": float(np.percentile(distances, 95)),
        }
    return Comparison(metrics, overlay, worst, *_slice_dice(part))


def _slice_dice(codes: Volume) -> tuple[Array, Array]:
    axis = codes.grid.axis_along(2)
    others = tuple(n for n in range(3) if n != axis)
    both, either = np.count_nonzero(codes.data == AGREED, others), np.count_nonzero(codes.data, others)
    index = np.flatnonzero(either)
    heights = codes.grid.centre[2] + (index - (len(either) - 1) / 2) * codes.voxel_to_world[2, axis]
    order = np.argsort(heights)
    return heights[order], _dice_of(both, both + either)[index][order]


def structures(labels: Volume) -> dict[str, Array]:
    """Each structure's mask: the NPP paper's eleven in a known atlas, else one for every label."""
    values = as_labels(labels).data
    numbering = numbering_of(values)
    if numbering is None:
        return {f"label {value}": values == value for value in np.unique(values) if value != 0}
    return {name: np.isin(values, members) for name, members in numbering.structures.items()}


def structure_dice(
    labels: Volume, world_to_template: Array, template_labels: Volume, warp: Warp | None = None
) -> dict[str, float]:
    """Dice of each structure that both label maps have, after carrying the subject's to the template."""
    resampler = Resampler(template_labels.grid, world_to_template, shifts=None if warp is None else warp.to_scan)
    ours = structures(resampler(Patch.of(labels), 0).whole())
    return {name: dice(ours[name], theirs) for name, theirs in structures(template_labels).items() if name in ours}
