"""Reading a reference or a lesion, which may have several frames, or be a Slicer segmentation."""

from pathlib import Path

import numpy as np

from BrainPrepLib.formats import itk
from BrainPrepLib.formats.files import read_scan, reading
from BrainPrepLib.imaging.user_masks import joined, names_the_brain
from BrainPrepLib.imaging.volume import Volume


def read_mask(path: Path, *, of_brain: bool) -> tuple[Volume, str]:
    """With a note on what was joined. A segment called Brain is the reference, and is no part of a lesion."""
    what = "reference" if of_brain else "lesion"
    with reading(path):
        segments = itk.read_segments(path) if path.suffix.lower() in itk.READERS else []
    if len(segments) > 1:
        chosen = [each for each in segments if names_the_brain(each[0]) == of_brain] or segments
        union = chosen[0][1].with_data(np.logical_or.reduce([volume.data for _, volume in chosen]).view(np.uint8))
        return union, f"Of its segmentation, the {what} is: {', '.join(name for name, _ in chosen)}."
    scan = read_scan(path)
    return joined(scan), "" if scan.frames is None else f"The {what} is the union of its frames."
