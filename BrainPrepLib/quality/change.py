"""What has changed between two aligned and corrected brains of one contrast."""

import numpy as np

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.resample import blur, resample, shrink
from BrainPrepLib.imaging.resampler import Resampler
from BrainPrepLib.imaging.volume import Patch, Volume

REACH = 0.5
"""The end of the colour scale, as a share of the brain's median."""
SAME_CONTRAST, SAME_KIND = 0.8, 0.5
"""The least `similarity` of a series with its earlier one; and the least if the two are known to be of one kind.

One patient's FLAIR scans of two protocols reach 0.67, and different contrasts of two others' visits up to 0.43.
"""
_SMOOTHING = (
    0.009  # of the brain's size, or 1 mm: a difference has the noise of both scans, and shows every slight shift
)


def similarity(now: Volume, earlier: Volume) -> float:
    """Their correlation inside both brains, at a sixtieth of the brain's length."""
    size = float((now.grid.spacing * now.grid.shape).max()) / 60
    (ours, inside), (theirs, within) = (
        [shrink(each, size) for each in (v, v.with_data(v.data != 0))] for v in (now, earlier)
    )
    both = (inside.data > 0.99) & (resample(within, ours.grid).data > 0.99)
    if np.count_nonzero(both) < 100:
        return 0.0
    return float(np.nan_to_num(np.corrcoef(ours.data[both], resample(theirs, ours.grid).data[both])[0, 1]))


def without_rim(carry: Resampler, brain: Patch, mask: Patch) -> tuple[Patch, Patch]:
    """A brain and its mask on another grid. The zeros around it do not dim its edge, which would look like change."""
    stripped = mask.with_data(brain.whole().data[mask.box] * mask.data)
    moved, share = carry(stripped, 1), carry(mask.with_data(mask.data.astype(np.float32)), 1).data
    inside = (share >= 0.5).view(np.uint8)
    return moved.with_data(moved.data / np.maximum(share, 0.5) * inside), moved.with_data(inside)


def matched(earlier: Patch, now: Patch) -> Patch:
    """`earlier` as bright as `now`, by the median of their ratio, which no lesion moves."""
    a, b = earlier.whole().data[now.box][::2, ::2], now.data[::2, ::2]
    both = (a > 0) & (b > 0)
    return earlier.with_data(earlier.data * np.float32(np.median(b[both] / a[both]) if both.any() else 1))


def difference(earlier: Patch, earlier_mask: Patch, now: Patch, mask: Patch) -> tuple[Patch, Array]:
    """Now less earlier, over the brain's median; and where both masks hold, outside which it says nothing."""
    before, after = (image.whole().data[mask.box] for image in (matched(earlier, now), now))
    both = (mask.data > 0) & (earlier_mask.whole().data[mask.box] > 0)
    level = float(np.median(after[both][::7])) if both.any() else 1.0
    part = mask.part().grid
    sigmas = _SMOOTHING * float(np.cbrt(np.count_nonzero(mask.data) * part.voxel_ml * 1000)) / part.spacing
    smooth = blur((after - before) * both, sigmas) / np.maximum(blur(both, sigmas), 1e-3)
    return mask.with_data(smooth * both / np.float32(level or 1)), both
