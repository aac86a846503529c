"""The mouse paper's measure of a statistical map. It holds for any species."""

import numpy as np
from scipy import special

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import Array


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
