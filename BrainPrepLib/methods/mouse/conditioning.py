"""The units and the intensity scale on which the network sees a head, in training and in use."""

import numpy as np

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.volume import Grid

RAT_TO_MOUSE = 0.63
_LARGEST_RODENT_FIELD_MM = 70


def true_unit(grid: Grid) -> float:
    """0.1 if the voxel sizes were multiplied by ten to please tools made for humans, else 1."""
    return 0.1 if (grid.spacing * grid.shape).max() > _LARGEST_RODENT_FIELD_MM else 1.0


def normalise(data: Array) -> Array:
    """The paper's: clip from the minimum to the 99th percentile, and scale that to 0..1."""
    low, high = float(data.min()), float(np.percentile(data, 99))
    return np.asarray(((data - low) / (high - low if high > low else 1)).clip(0, 1), np.float32)
