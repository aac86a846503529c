"""Keeping bright signal that spills over the mask's edge. This is a rule, not a network.

On diffusion, distortion and thick slices carry an infarct's signal beyond any smooth outline. Where the scalp is dark,
bright signal that joins the brain is nearly always brain, disease or CSF, and it is safer kept than cut.
"""

import numpy as np
from scipy import ndimage

from BrainPrepLib.imaging.volume import Patch, Volume, bounding_box
from BrainPrepLib.methods.measures.mask import Surroundings
from BrainPrepLib.methods.nn.morphology import dilated
from BrainPrepLib.quality.checks import FAINT_SCALP

_BRIGHT = 1.15  # times the brain's median
_REACH_MM = 6.0  # a slice further
_EYE_MM = 24.0
_LEAST_IN_REACH = 0.25  # of a piece of spilled signal; an eye that touches the mask has 0.1, and true spills over 0.85


def with_spilled_signal(mask: Patch, scan: Volume, around: Surroundings) -> Patch:
    """The mask itself, unless the scan's scalp is faint."""
    if around.scalp() >= FAINT_SCALP:
        return mask
    whole = mask.whole()
    near = dilated(whole, _REACH_MM).data
    box = bounding_box(near, np.ceil(_EYE_MM / scan.grid.spacing))
    inside, near, image = whole.data[box] > 0, near[box], scan.data[box]
    black = image.min()
    bright = image - black > _BRIGHT * (np.median(image[inside]) - black)
    pieces, count = ndimage.label(bright & ~inside)
    whole_size, in_reach = (np.bincount(pieces[part], minlength=count + 1) for part in (bright, bright & near))
    allowed = bright & near & (in_reach >= _LEAST_IN_REACH * whole_size)[pieces]
    whole.data[box] = inside | ndimage.binary_propagation(bright & inside, mask=allowed)
    return Patch.of(whole)
