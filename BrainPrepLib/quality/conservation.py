"""The mouse paper's measures of what registration did to a brain. They hold for any species."""

import numpy as np
from scipy import special

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.volume import Volume


def _brain_ml(brain: Volume) -> float:
    # Interpolation smears a rim of faint voxels around the brain; half the typical value cuts it in the middle.
    some = brain.data[::2, ::2, ::2].ravel(order="K")
    if (some := np.abs(some[some != 0])).size == 0:
        return 0.0
    half = 0.5 * np.median(some)
    return (np.count_nonzero(brain.data > half) + np.count_nonzero(brain.data < -half)) * brain.grid.voxel_ml


def volume_conservation(before: Volume, after: Volume) -> float:
    """VCF: the stripped brain's volume after registration over that before. 1 is unchanged."""
    return _brain_ml(after) / max(_brain_ml(before), 1e-12)


def smoothness_mm(brain: Volume) -> float:
    """The FWHM of the Gaussian that would make white noise as smooth as the non-zero voxels.

    Per axis, FWHM = d sqrt(-2 ln 2 / ln r), with d the spacing and r the correlation of
    neighbours; the result is the geometric mean over the axes.
    """
    widths = []
    for axis in np.flatnonzero(np.array(brain.data.shape) > 2):
        lines = np.moveaxis(brain.data, axis, 0)[:, ::3, ::3].copy()
        # Pairs whose outer neighbours are in the brain too, which leaves out its interpolated rim.
        inside = lines != 0
        usable = inside[:-3] & inside[1:-2] & inside[2:-1] & inside[3:]
        a, b = lines[1:-2][usable].astype(float), lines[2:-1][usable]
        if len(a) > 2 and (variance := a.var()) > 0:
            correlation = np.clip(1 - np.mean((a - b) ** 2) / (2 * variance), 1e-6, 1 - 1e-9)
            widths.append(brain.grid.spacing[axis] * np.sqrt(-2 * np.log(2) / np.log(correlation)))
    return float(np.exp(np.mean(np.log(widths)))) if widths else 0.0


def smoothness_conservation(before: Volume, after: Volume) -> float:
    """SCF: `smoothness_mm` after registration over that before. 1 is unchanged."""
    return smoothness_mm(after) / max(smoothness_mm(before), 1e-12)


def mean_significance(statistic: Array, mask: Array, *, kind: str, dof: float | None = None) -> float:
    """The mean significance of a statistical map: the mean of -log10 p over a mask.

    Parameters
    ----------
    statistic, mask : arrays of one shape
        Voxels count where `mask` is above zero.
    kind : {"p", "z", "t"}
        What `statistic` holds. z and t are taken as two-sided.
    dof : float, optional
        The degrees of freedom, which "t" needs.

    Returns
    -------
    float

    Examples
    --------
    >>> round(mean_significance(np.array([0.01, 0.0001]), np.ones(2), kind="p"), 2)
    3.0
    """
    values = statistic[mask > 0].astype(float)
    if values.size == 0:
        raise InputError("the mask is empty, so it has no mean significance")
    if kind == "z":
        return float(-np.mean(special.log_ndtr(-np.abs(values)) + np.log(2)) / np.log(10))
    if kind == "t" and dof is not None and dof > 0:
        values = 2 * special.stdtr(dof, -np.abs(values))
    elif kind != "p":
        raise InputError(f"the kind of map is {kind!r}; use p, z, or t with its degrees of freedom")
    if values.min() < 0 or values.max() > 1:
        raise InputError("a map of p must lie between 0 and 1; say if it holds z or t")
    return float(-np.log10(values.clip(1e-300)).mean())
