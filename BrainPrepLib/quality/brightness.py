"""How bright a brain is, and in what contrast, so that a window can go from one scan to the next."""

from dataclasses import dataclass

import numpy as np

from BrainPrepLib.imaging.resample import blur
from BrainPrepLib.imaging.volume import Patch, Volume

_CELLS = 45  # along the brain's longest side
_HEADROOM = 1.15  # so that a bright lesion keeps its texture
_ALIKE = (0.4, 0.18, 0.07)  # in each of `Brightness.contrast`; T2 is brighter than FLAIR at its bright end by 0.25
_T1_DEPTH = 0.02  # white matter makes the depth brighter by 0.05 to 0.2 on T1, and darker on T2 and FLAIR


@dataclass(frozen=True)
class Brightness:
    """Of the voxels inside a mask."""

    median: float
    window: tuple[float, float]
    """A good one, in multiples of the median."""
    contrast: tuple[float, float, float]
    """As log ratios to the median: the dark end, the bright end, and the depth of the hemispheres."""

    @classmethod
    def of(cls, image: Volume, mask: Patch) -> "Brightness":
        """`image` is on the mask's whole grid."""
        part = mask.part()
        cell = float((part.grid.spacing * part.grid.shape).max()) / _CELLS
        thinned, values = part.thinned(cell), image.cropped(mask.box).thinned(cell).data
        inside = (thinned.data > 0) & np.isfinite(values)
        if not inside.any() or not (median := abs(float(np.median(values[inside])))):
            return cls(max(float(np.abs(np.nan_to_num(values)).max()), 1e-30) / 2, (0.0, 2.0), (0.0, 0.0, 0.0))
        lowest, dark, bright, highest = np.percentile(values[inside], [1, 10, 90, 99.5]) / median
        nearness = blur(inside, 3 * cell / thinned.grid.spacing)
        deep = (
            inside
            & (nearness >= np.percentile(nearness[inside], 55))
            & (nearness <= np.percentile(nearness[inside], 80))
        )
        ratios = np.log(np.maximum([dark, bright, np.median(values[deep if deep.any() else inside]) / median], 0.05))
        low = min(float(lowest), 0.0)
        return cls(median, (low, low + _HEADROOM * max(float(highest) - low, 0.1)), tuple(ratios.tolist()))

    def same_contrast(self, other: "Brightness") -> bool:
        same_kind = (self.contrast[2] > _T1_DEPTH) == (other.contrast[2] > _T1_DEPTH)
        return same_kind and bool((np.abs(np.subtract(self.contrast, other.contrast)) < _ALIKE).all())
