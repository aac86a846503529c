"""The picture that each validation leaves in the run's folder."""

from collections.abc import Sequence

import numpy as np
from PIL import Image

from BrainPrepLib.imaging.geometry import Array

_TILE = 112


def preview(examples: Sequence[Sequence[Array]]) -> Image.Image:
    """A column for each of up to 12 examples. Images are 0..1; a volume shows a sagittal and an axial slice."""
    columns = []
    for images in examples[:12]:
        planes = [p for x in images for p in ([x] if x.ndim == 2 else [x[len(x) // 2 + 2], x[:, :, x.shape[2] // 2]])]
        tiles = [
            Image.fromarray((np.rot90(p).clip(0, 1) * 255).astype(np.uint8)).resize((_TILE, _TILE)) for p in planes
        ]
        columns.append(np.vstack([np.asarray(tile) for tile in tiles]))
    return Image.fromarray(np.hstack(columns))
