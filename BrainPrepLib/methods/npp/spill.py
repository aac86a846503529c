"""Keeping bright signal that spills over the mask's edge. This is a rule, not a network.

On diffusion, distortion and thick slices carry an infarct's signal beyond any smooth outline. Where the scalp is dark,
bright signal that joins the brain is nearly always brain, disease or CSF, and it is safer kept than cut.
"""

import numpy as np
from scipy import ndimage

from BrainPrepLib.imaging.morphology import grow
from BrainPrepLib.imaging.volume import Patch, Volume, bounding_box
from BrainPrepLib.quality.flags import has_faint_scalp

_BRIGHT = 1.15  # times the brain's median
_REACH_MM = 6.0  # a slice further, and short of the eyes


def with_spilled_signal(mask: Patch, scan: Volume) -> Patch:
    """The mask itself, unless the scan's scalp is faint."""
    if not has_faint_scalp(scan, mask):
        return mask
    whole = mask.whole()
    near = grow(whole, _REACH_MM).data > 0
    box = bounding_box(near)
    inside, image = whole.data[box] > 0, scan.data[box]
    black = image.min()
    bright = near[box] & (image - black > _BRIGHT * (np.median(image[inside]) - black))
    whole.data[box] = inside | ndimage.binary_propagation(bright & inside, mask=bright)
    return Patch.of(whole)
