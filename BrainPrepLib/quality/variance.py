"""The mouse paper's variance analysis: good registration varies more between animals than between visits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.intensity import local_correlation

SIMILARITIES = {"cc": "neighbourhood correlation", "gc": "global correlation", "mi": "mutual information"}


def similarities(image: Array, template: Array) -> dict[str, float]:
    """`SIMILARITIES` over the template's non-zero voxels.

    `cc` is the mean squared correlation in 5³ windows, `gc` Pearson's r, and `mi` in nats from 32 x 32 bins.
    """
    inside = template != 0
    a, b = (data.astype(float) / max(float(np.abs(data[inside]).mean()), 1e-30) for data in (image, template))
    local = local_correlation(a, b, lambda x: ndimage.uniform_filter(x, 5)[inside], 1e-12)
    a, b = a[inside], b[inside]
    joint = np.histogram2d(a, b, 32)[0] / len(a)
    return {
        "cc": float(local.mean()),
        "gc": float(np.mean((a - a.mean()) * (b - b.mean())) / max(a.std() * b.std(), 1e-12)),
        "mi": float(special.rel_entr(joint, np.outer(joint.sum(axis=1), joint.sum(axis=0))).sum()),
    }


@dataclass(frozen=True)
class Effect:
    f: float
    p: float


def subject_visit_anova(values: Sequence[float], subjects: Sequence[str], visits: Sequence[str]) -> dict[str, Effect]:
    """Type 3 ANOVA of `value ~ subject + visit`: each factor is tested by what dropping it alone costs."""
    y = np.asarray(values, float)
    factors = {
        name: (np.array(levels)[:, None] == np.unique(levels)).astype(float)
        for name, levels in (("subject", subjects), ("visit", visits))
    }

    def fit(*columns: Array) -> tuple[float, int]:
        design = np.hstack(columns)
        solution, _, rank, _ = np.linalg.lstsq(design, y, rcond=None)
        return float(np.sum((y - design @ solution) ** 2)), int(rank)

    residual, rank = fit(*factors.values())
    effects = {}
    for name, other in (("subject", "visit"), ("visit", "subject")):
        without, lower_rank = fit(factors[other])
        dof, left = rank - lower_rank, len(y) - rank
        if dof < 1 or left < 1:
            raise InputError("the variance analysis needs at least two subjects who share at least two visits")
        f = max(without - residual, 0) / dof / max(residual / left, 1e-300)
        effects[name] = Effect(f, float(special.fdtrc(dof, left, f)))
    return effects
