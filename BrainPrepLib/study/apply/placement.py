"""Whether an image lies in the space that it is said to come from."""

from collections.abc import Mapping

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.methods.core.outputs import Space
from BrainPrepLib.study.apply.moving_image import MovingImage

_NAMES = {
    Space.SCAN: "the scan's space",
    Space.ANCHOR: "the anchor's space",
    Space.RIGID: "the rigid space",
    Space.TEMPLATE: "the template's space",
}
_SAME_VIEW = 0.04  # of the diagonal; the usual versions of the MNI template differ by less


def placement_warning(image: MovingImage, points: Array, source: Space, grids: Mapping[Space, Grid]) -> str:
    """Empty if there is no doubt. `points` are where the image holds something, and `grids` are the case's."""
    grid, expected = image.voxels.grid, grids[source]
    if not image.oriented:
        if not grid.matches(expected):
            raise InputError(
                "the image's header gives no orientation, so its place is not known; "
                "give it the header of the scan or template that it was made on"
            )
        return "The image's header gives no orientation, so left and right may be swapped."
    if doubt := _doubt(image, points, source, grids):
        return f"The image was taken to lie in {_NAMES[source]}, but {doubt}. If it does not, the result is misplaced."
    return ""


def _doubt(image: MovingImage, points: Array, source: Space, grids: Mapping[Space, Grid]) -> str:
    grid, expected = image.voxels.grid, grids[source]
    is_standard = source in (Space.TEMPLATE, Space.RIGID)
    if image.space not in (None, source) and (
        (is_standard and image.space in (Space.TEMPLATE, Space.RIGID)) or not grid.matches(expected)
    ):
        return f"it is a result in {_NAMES[image.space]}"
    if image.in_standard_space and source is Space.RIGID:
        return "its header says that it lies in a template's"
    apart = grid.distance_to(expected)
    if apart < expected.spacing.min() / 2:
        return ""
    if image.in_standard_space and not is_standard:
        return "its header says that it lies in a template's"
    if not image.in_standard_space:
        for space, other in grids.items():
            diagonal = float(np.linalg.norm(other.spacing * other.shape))
            if grid.distance_to(other) < min(_SAME_VIEW * diagonal, apart / 2):
                return f"it has the field of view of {_NAMES[space]}"
    if grid.shape == expected.shape:
        return f"it has the same shape and its header puts it up to {apart:.3g} mm away"
    if len(points) and expected.voxels_at(points)[1].mean() < 0.5:
        return "most of it is beyond that space's field of view"
    return ""
