"""The whole brain as a sheet of slices, with the mask's outline, the field or the Dice overlay."""

from dataclasses import dataclass

import numpy as np

from BrainPrepLib.imaging.geometry import Array, affine, transform_points
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.quality import overlap, pictures

SLICES = 24
_MARGIN = 0.07  # of the brain's size, at each side: enough to see the skull, and what the mask left out


@dataclass(frozen=True)
class Layers:
    """The volumes that a light-box draws on top of each other. Their grids may differ."""

    background: Volume
    window: tuple[float, float]
    outline: Volume | None = None
    field: Volume | None = None
    agreement: Volume | None = None
    opacity: float = 0.7


def stack(plane: str, brain: Volume, count: int, side: int) -> Grid:
    """`count` square slices of `side` pixels, evenly through a mask or a stripped brain and a little beyond."""
    directions = np.array(pictures.PLANES[plane], float).T
    thinned = brain.thinned(3 * float(brain.grid.spacing.min()))
    voxels = (
        np.argwhere(thinned.data != 0) if thinned.data.any() else np.argwhere(np.ones((2, 2, 2))) * thinned.grid.shape
    )
    points = transform_points(thinned.voxel_to_world, voxels) @ directions
    low, high = points.min(axis=0), points.max(axis=0)
    size = np.maximum(high - low, brain.grid.spacing.min()) * (1 + 2 * _MARGIN)
    spacing = [size[:2].max() / side] * 2 + [size[2] / count]
    return Grid.centred((side, side, count), spacing, (low + high) / 2).moved(affine(directions))


def tiles(layers: Layers, grid: Grid) -> list[Array]:
    """An RGB picture, (rows, columns, 3), of each slice of a `stack`."""

    def cuts(volume: Volume, order: int) -> Array:
        return resample(volume, grid, order=order).data.T

    sheet = pictures.grey(cuts(layers.background, 1), layers.window)
    if layers.field is not None:
        values = cuts(layers.field, 0)
        _lay(sheet, pictures.coloured(values, pictures.field_range(layers.field.data)), values > 0, layers.opacity)
    if layers.agreement is not None:
        codes = cuts(layers.agreement, 0)
        for code, (_, colour) in overlap.LEGEND.items():
            _lay(sheet, np.broadcast_to(colour, sheet.shape), codes == code, 0.35 if code == overlap.AGREED else 1.0)
    if layers.outline is not None:
        for tile, inside in zip(sheet, cuts(layers.outline, 0) > 0, strict=True):
            pictures.outlined(tile, inside)
    return list(sheet)


def _lay(sheet: Array, colours: Array, where: Array, opacity: float) -> None:
    sheet[where] = (1 - opacity) * sheet[where] + opacity * colours[where]


def centre_of(grid: Grid, index: int) -> Array:
    """The middle of one slice of a `stack`, in RAS mm."""
    return grid.cropped(np.s_[:, :, index : index + 1]).centre
