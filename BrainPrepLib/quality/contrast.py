"""Telling T1, T2 and FLAIR apart by the image: by how bright grey matter and fluid are beside white matter."""

from collections.abc import Mapping

from BrainPrepLib.formats.series_kinds import FLAIR, T1, T2

_ANATOMICAL_SCALP = 0.4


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
