"""The mouse paper's measures of what registration did to a brain. They hold for any species."""

import numpy as np

from BrainPrepLib.imaging.volume import Volume
from BrainPrepLib.methods.nn.statistics import percentile
from BrainPrepLib.methods.nn.tensors import on_device


def _brain_ml(brain: Volume) -> float:
    # Interpolation smears a rim of faint voxels around the brain; half the typical value cuts it in the middle.
    values = on_device(brain.data.T).float().abs()
    step = 4 if min(values.shape) > 100 else 2
    some = values[::step, ::step, ::step]
    if len(some := some[some > 0]) == 0:
        return 0.0
    return float(values.gt_(0.5 * percentile(some, 50)).sum()) * brain.grid.voxel_ml


def _ratio(after: float, before: float) -> float:
    """Not a number if there was too little brain to measure. A result leaves such a measure out."""
    return after / before if before > 0 else float("nan")


def volume_conservation(before: Volume, after: Volume) -> float:
    """VCF: the stripped brain's volume after registration over that before. 1 is unchanged."""
    return _ratio(_brain_ml(after), _brain_ml(before))


def smoothness_mm(brain: Volume) -> float:
    """The FWHM of the Gaussian that would make white noise as smooth as the non-zero voxels.

    Per axis, FWHM = d sqrt(-2 ln 2 / ln r), with d the spacing and r the correlation of
    neighbours; the result is the geometric mean over the axes.
    """
    values, widths = on_device(brain.data).float(), []
    for axis in np.flatnonzero(np.array(values.shape) > 3).tolist():
        lines = values.movedim(axis, 0)[:, ::3, ::3].clone()  # packed together, they are read sooner
        # Pairs whose outer neighbours are in the brain too, which leaves out its interpolated rim.
        inside = lines.sign().abs_()
        usable = inside[:-3] * inside[1:-2] * inside[2:-1] * inside[3:]
        if (pairs := float(usable.sum())) <= 2:
            continue
        first, second = lines[1:-2], lines[2:-1]
        departures = (first - (first * usable).sum() / pairs).mul_(usable)
        scale = departures.abs().amax()  # or the squares of a scan's own values could overflow
        if scale > 0:
            steps = (first - second).mul_(usable).div_(scale).square_().sum()
            correlation = np.clip(1 - float(steps / departures.div_(scale).square_().sum()) / 2, 1e-6, 1 - 1e-9)
            widths.append(brain.grid.spacing[axis] * np.sqrt(-2 * np.log(2) / np.log(correlation)))
    return float(np.exp(np.mean(np.log(widths)))) if widths else 0.0


def smoothness_conservation(before: Volume, after: Volume) -> float:
    """SCF: `smoothness_mm` after registration over that before. 1 is unchanged."""
    return _ratio(smoothness_mm(after), smoothness_mm(before))
