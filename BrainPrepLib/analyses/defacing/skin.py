"""Finding the skin in a scan of any contrast."""

from dataclasses import dataclass

import numpy as np

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.intensity import level
from BrainPrepLib.imaging.resample import shrink
from BrainPrepLib.imaging.volume import Volume

_DIM, _OVER_NOISE = 0.2, 2.5
_THRESHOLDS = (0.12, 0.25)  # of the head's bright end


@dataclass(frozen=True)
class Head:
    """A scan before and after defacing, in coarser voxels, and scaled so that the skin lies at 1."""

    before: Volume
    after: Volume

    @classmethod
    def of(cls, before: Volume, after: Volume, spacing: float) -> "Head":
        before, after = finite(before), finite(after)
        levelled = level(before, spacing)
        values = levelled.volume.thinned(4).data
        air = values[(values > 0) & (values < _DIM)]
        threshold = float(np.clip(_OVER_NOISE * np.median(air) if air.size else 0, *_THRESHOLDS))
        small = shrink(after, spacing)
        return cls(
            levelled.volume.with_data(levelled.volume.data / threshold),
            small.with_data(((small.data - levelled.offset) / (levelled.scale * threshold)).clip(0)),
        )


def finite(volume: Volume) -> Volume:
    has_others = volume.data.dtype.kind == "f" and not np.isfinite([volume.data.min(), volume.data.max()]).all()
    return volume.with_data(np.nan_to_num(volume.data, posinf=0, neginf=0)) if has_others else volume


def depth_of_skin(values: Array) -> Array:
    """How many voxels along the first axis the values first stay at 1 or more for two voxels. NaN if they never do."""
    solid = (values[:-1] >= 1) & (values[1:] >= 1)
    first = solid.argmax(axis=0)[None]
    inside, outside = (np.take_along_axis(values, at, axis=0)[0] for at in (first, np.maximum(first - 1, 0)))
    depth = first[0] - ((inside - 1) / np.maximum(inside - outside, 1e-6)).clip(0, 1)
    return np.where(solid.any(axis=0), depth, np.nan)
