"""Operations on masks, on the device."""

import numpy as np
import torch

from BrainPrepLib.imaging.volume import Volume, bounding_box
from BrainPrepLib.methods.nn.tensors import on_device, to_fortran_array


def dilated(mask: Volume, mm: float) -> Volume:
    """As `imaging.morphology.grow`, and several times faster over a few voxels. The result is boolean."""
    spacing, result = mask.grid.spacing, np.zeros(mask.grid.shape, bool, order="F")
    box = bounding_box(mask.data, np.ceil(mm / spacing))
    squares = torch.where(on_device(mask.data[box]) > 0, 0.0, torch.inf)  # of the distance from the mask
    for axis, step in enumerate(spacing.tolist()):
        before, size = squares.clone(), squares.shape[axis]
        for shift in range(1, min(int((mm + 1e-4) / step) + 1, size)):
            further = before + (shift * step) ** 2
            for start, other in ((0, shift), (shift, 0)):
                squares.narrow(axis, start, size - shift).clamp_(max=further.narrow(axis, other, size - shift))
    result[box] = to_fortran_array(squares <= (mm + 1e-4) ** 2, bool)
    return mask.with_data(result)
