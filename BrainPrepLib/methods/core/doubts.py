"""Updating the signs of a wrong mask after a reader has edited it."""

from dataclasses import replace

import numpy as np

from BrainPrepLib.imaging.resample import blur, resample, shrink
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.methods.core.compose import Finding

_OF_THE_WHOLE = ("uncertain", "fragments")
_REACH = 0.03  # of the mask's longest side: the Gaussian, 5 mm in a human head, over which a change settles a doubt


def strength(sign: Volume) -> float:
    return float(sign.data.sum()) * sign.grid.voxel_ml


def after_edit(finding: Finding, mask: Patch) -> Finding:
    """A doubt goes where the reader has moved the surface, and stays where they have not: one stroke clears no flag."""
    before = finding.mask.whole()
    part = finding.mask.part().grid
    reach = _REACH * float((part.spacing * part.shape).max())
    changed = shrink(before.with_data((before.data != mask.whole().data).view(np.uint8)), reach / 1.5)
    near = changed.with_data(blur(changed.data, reach / changed.grid.spacing))

    def left(sign: Volume) -> Volume:
        return sign.with_data(sign.data * (resample(near, sign.grid).data < 0.005))

    signs = {name: left(sign) for name, sign in finding.signs.items()}
    doubt = None if finding.doubt is None else left(finding.doubt)
    share = 0.0 if doubt is None or finding.doubt is None else strength(doubt) / max(strength(finding.doubt), 1e-9)
    measures = {name: value * share if name in _OF_THE_WHOLE else value for name, value in finding.measures.items()}
    measures |= {name: strength(sign) for name, sign in signs.items()}
    # The flags' limits are for a brain, so of an intracranial mask only the brain is judged.
    brain = finding.brain_mask
    plain = None if brain is None else brain.with_data(brain.data & mask.whole().data[brain.box])
    return replace(finding, mask=mask, measures=measures, signs=signs, doubt=doubt, plain_mask=plain)
