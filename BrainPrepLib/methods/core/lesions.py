"""Disease that the user has drawn. It stays inside the mask, and nothing is fitted to it."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.morphology import grow
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Grid, Patch
from BrainPrepLib.methods.core.compose import Finding

_AROUND_MM = 9.0  # disease goes on beyond where anyone would draw its edge
_SMALL_ML, _AROUND_SMALL_MM = 0.5, 3.0  # a wide margin around each of a hundred plaques would take half the brain
_MOSTLY = 0.5
_ELSEWHERE = Flag(
    Code.LESION_ELSEWHERE,
    "Most of the drawn lesion lies outside the brain that was found; check that it belongs to this scan.",
)


def surroundings(scan: Scan, grid: Grid) -> Array | None:
    """Where on `grid` the lesion lies, with the tissue next to it. None if there is no lesion."""
    if scan.lesion is None:
        return None
    drawn = scan.lesion.part()
    pieces, _ = ndimage.label(drawn.data, np.ones((3, 3, 3)))
    is_large = np.bincount(pieces.ravel()) * drawn.grid.voxel_ml > _SMALL_ML
    around = np.zeros(grid.shape, bool)
    for part, mm in ((drawn, _AROUND_SMALL_MM), (drawn.with_data(drawn.data * is_large[pieces]), _AROUND_MM)):
        if (on_grid := resample(part, grid, order=0)).data.any():
            around |= grow(on_grid, mm).data > 0
    return around


def kept_inside(finding: Finding, *, edited: bool) -> Finding:
    lesion = finding.scan.lesion
    if lesion is None:
        return finding
    mask, drawn = finding.mask.whole(), lesion.data > 0
    size, cut = np.count_nonzero(drawn), np.count_nonzero(drawn & (mask.data[lesion.box] == 0))
    mask.data[lesion.box] |= drawn
    voxel_ml = lesion.grid.voxel_ml * finding.millimetres**3
    ml = np.format_float_positional(size * voxel_ml, 3, fractional=False, trim="-")
    note = (
        f"The drawn lesion ({ml} ml) is kept inside the mask; "
        f"{'the edited mask' if edited else 'the network'} would have cut {100 * cut / size:.1f} % of it."
    )
    return replace(
        finding,
        mask=Patch.of(mask),
        # The flags' limits are for the network's mask, and a lesion that bulges is no error of it.
        plain_mask=finding.plain_mask or finding.mask,
        measures=finding.measures | {"lesion_ml": size * voxel_ml, "lesion_cut_percent": 100 * cut / size},
        notes=(*finding.notes, note),
        flags=(*finding.flags, _ELSEWHERE) if cut > _MOSTLY * size and not edited else finding.flags,
    )
