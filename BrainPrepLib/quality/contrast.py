"""Telling T1, T2 and FLAIR apart by the image: by how bright grey matter and fluid are beside white matter."""

from collections.abc import Mapping

import numpy as np

from BrainPrepLib.formats.series_kinds import FLAIR, T1, T2
from BrainPrepLib.imaging.resample import values_of_voxels
from BrainPrepLib.imaging.volume import Volume

_STEP_MM = 4.0
_FEWEST_POINTS = 50
_ANATOMICAL_SCALP = 0.4


def measure_contrast(registered: Volume, template: Volume) -> dict[str, float]:
    """Of a human brain on the stripped T1 template, whose own values say where each tissue is likely to be."""
    coarse = template.thinned(_STEP_MM)
    likely = coarse.data / np.percentile(coarse.data[coarse.data > 0], 90)
    places = {
        "white": likely > 0.96,
        "grey": (likely > 0.66) & (likely < 0.78),
        "fluid": (likely > 0.1) & (likely < 0.45),
    }
    found = {tissue: values_of_voxels(registered, coarse.grid, place) for tissue, place in places.items()}
    found = {tissue: values[values > 0] for tissue, values in found.items()}
    if min(map(len, found.values())) < _FEWEST_POINTS:
        return {}
    white = float(np.median(found["white"]))
    return {f"{tissue}_over_white": float(np.median(found[tissue])) / white for tissue in ("grey", "fluid")}


def contrast_in_image(measures: Mapping[str, float]) -> str:
    """Empty if it is none of the three, or lies between them.

    In training and validation scans, grey matter has 0.62 to 0.84 of white in T1, and 1.05 to 1.14 in FLAIR. Fluid has
    up to 0.68 in both, and from 1.85 in T2. Diffusion can look like FLAIR or T2, but has a fainter scalp.
    """
    if "grey_over_white" not in measures:
        return ""
    grey, fluid = measures["grey_over_white"], measures["fluid_over_white"]
    if grey < 0.92 and fluid < 0.7:
        return T1
    if measures.get("scalp", 0) < _ANATOMICAL_SCALP or grey < 1.02:
        return ""
    return FLAIR if fluid < 0.78 else T2 if fluid > 1.5 else ""
