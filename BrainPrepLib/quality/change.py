"""What has changed between two aligned and corrected brains of one contrast."""

import numpy as np

from BrainPrepLib.imaging.carry import Carrier
from BrainPrepLib.imaging.resample import resample, shrink
from BrainPrepLib.imaging.volume import Patch, Volume

REACH = 0.5
"""The end of the colour scale, as a share of the brain's median."""
SAME_CONTRAST = 0.8


def likeness(now: Volume, earlier: Volume) -> float:
    """Their correlation inside both brains, at a thirtieth of the brain's length."""
    size = float((now.grid.spacing * now.grid.shape).max()) / 60
    (ours, inside), (theirs, within) = (
        [shrink(each, size) for each in (v, v.with_data(v.data != 0))] for v in (now, earlier)
    )
    both = (inside.data > 0.99) & (resample(within, ours.grid).data > 0.99)
    if np.count_nonzero(both) < 100:
        return 0.0
    return float(np.nan_to_num(np.corrcoef(ours.data[both], resample(theirs, ours.grid).data[both])[0, 1]))


def without_rim(carry: Carrier, brain: Patch) -> Patch:
    """A stripped brain on another grid. Its edge is not dimmed by the zeros around it, which would look like change."""
    moved, share = carry(brain, 1), carry(brain.with_data((brain.data != 0).astype(np.float32)), 1).data
    return moved.with_data(np.where(share >= 0.5, moved.data / np.maximum(share, 0.5), 0))


def matched(earlier: Patch, now: Patch) -> Patch:
    """`earlier` in the box of `now`, and as bright by the median of their ratio, which no lesion moves."""
    before = earlier.whole().data[now.box]
    a, b = before[::2, ::2], now.data[::2, ::2]
    both = (a > 0) & (b > 0)
    return now.with_data(before * np.float32(np.median(b[both] / a[both]) if both.any() else 1))


def difference(earlier: Patch, now: Patch) -> Patch:
    """Now less earlier, over the brain's median, where both have brain. `earlier` is `matched` already."""
    both = (earlier.data != 0) & (now.data != 0)
    level = float(np.median(now.data[both][::7])) if both.any() else 1.0
    return now.with_data((now.data - earlier.data) * both / np.float32(level or 1))
