"""The whole brain as a sheet of the scan's own slices, with the mask's outline, the field or the Dice overlay."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Box, Grid, Volume
from BrainPrepLib.quality import overlap, pictures

_AGREEMENT = {code: (colour, 0.35 if code == overlap.AGREED else 1.0) for code, (_, colour) in overlap.LEGEND.items()}
MOST_SLICES = 36
"""On one page. A brain that spans more gets several pages, each of which goes through all of it."""
SPOT_COLOUR = (255, 90, 255)
_MARGIN = 0.07  # of the brain's size, at each side: enough to see the skull, and what the mask left out
_SMALL_MM = 50  # in a rodent, neighbouring slices would have the same whole number
_Sampling = Image.Resampling


@dataclass(frozen=True)
class Layers:
    """The volumes that a light-box draws on top of each other."""

    background: Volume
    window: tuple[float, float]
    field: Volume | None = None
    opacity: float = 0.7
    """Of the field."""
    labels: Volume | None = None
    label_colours: Mapping[int, tuple[tuple[int, int, int], float]] | None = None
    """Each label's colour and opacity. By default the labels are those of the Dice overlay."""


class Stack:
    """Slices of `grid`, evenly through a box of it and a little beyond. Without a plane, they are the acquired ones."""

    def __init__(self, grid: Grid, brain: Box, plane: str | None, page: int = 0) -> None:
        self.grid, upright = grid, grid.upright_axes
        self.plane = plane or ("sagittal", "coronal", "axial")[upright.index(grid.acquired_axis)]
        directions = np.array(pictures.PLANES[self.plane])
        self._axes = [upright[n] for n in np.abs(directions).argmax(axis=1)]
        """Those of the array that run across a picture, down it, and through the sheet."""
        self._signs = np.sign(np.diag(directions @ grid.voxel_to_world[:3, self._axes]))
        low, high = np.array([(brain[axis].start, brain[axis].stop) for axis in self._axes]).T
        self._middle = (low + high - 1) / 2
        self._width_mm = float(((high - low) * grid.spacing[self._axes])[:2].max()) * (1 + 2 * _MARGIN)
        beyond = round(_MARGIN / 2 * (high[2] - low[2]))
        indices = np.arange(max(low[2] - beyond, 0), min(high[2] + beyond, grid.shape[self._axes[2]]))
        self.count, self.pages = len(indices), max(-(-len(indices) // MOST_SLICES), 1)
        self.page = page % self.pages
        self.indices: list[int] = indices[:: int(self._signs[2])][self.page :: self.pages].tolist()
        self._world_axis = upright.index(self._axes[2])
        self._is_on_grid = WeakKeyDictionary[Volume, bool]()
        self._normal = grid.own_directions()[:, self._world_axis]

    def box(self, index: int) -> Box:
        return tuple(
            slice(index, index + 1) if a == self._axes[2] else slice(0, n) for a, n in enumerate(self.grid.shape)
        )

    def centre(self, index: int) -> Array:
        """The middle of a slice's picture, in RAS mm."""
        voxel = np.empty(3)
        voxel[self._axes] = *self._middle[:2], index
        return transform_points(self.grid.voxel_to_world, voxel)

    def place(self, index: int) -> str:
        """As a slice view in the same plane gives it: millimetres from the scanner's origin, along the normal."""
        digits = int(self._width_mm < _SMALL_MM)
        mm = round(float(self._normal @ self.centre(index)), digits)
        return f"{('LR', 'PA', 'IS')[self._world_axis][mm >= 0]} {abs(mm):.{digits}f}"

    def pixel_of(self, point: Array, side: int) -> tuple[int, Array]:
        """The slice that is nearest to a world point, and the column and row of the point in its picture."""
        voxel = transform_points(self.grid.world_to_voxel, point)[self._axes]
        shift = ((voxel - self._middle) * self._signs * self.grid.spacing[self._axes])[:2] / self._width_mm
        return min(self.indices, key=lambda index: abs(index - voxel[2])), side * (0.5 + shift)

    def point_in(self, index: int, across: float, down: float) -> Array:
        """The world point at these shares of a picture's width and height."""
        voxel, shift = np.empty(3), (np.array([across, down]) - 0.5) * self._width_mm
        voxel[self._axes] = *(self._middle[:2] + shift * self._signs[:2] / self.grid.spacing[self._axes[:2]]), index
        return transform_points(self.grid.voxel_to_world, voxel)

    def cut(self, volume: Volume, index: int, side: int, sampling: _Sampling = _Sampling.NEAREST) -> Array:
        """One slice of a volume on any grid, as (side, side) rows and columns."""
        box = self.box(index)
        if volume not in self._is_on_grid:
            self._is_on_grid[volume] = volume.grid.matches(self.grid)
        own = self._is_on_grid[volume]
        part = volume.data[box] if own else resample(volume, self.grid.cropped(box), order=0).data
        rows = np.ascontiguousarray(part.transpose(self._axes[::-1])[0], np.float32)
        reach = self._signs[:2] * self._width_mm / 2 / self.grid.spacing[self._axes[:2]]
        extent = (*(self._middle[:2] + 0.5 - reach), *(self._middle[:2] + 0.5 + reach))
        return np.asarray(Image.fromarray(rows).transform((side, side), Image.Transform.EXTENT, extent, sampling))


@functools.lru_cache(maxsize=256)
def _glyph(character: str, size: int) -> tuple[Image.Image, int]:
    """With its advance. Kept, since text is slow to draw."""
    font, image = ImageFont.load_default(size), Image.new("RGBA", (size + 3, size + 5))
    ImageDraw.Draw(image).text((1, 1), character, "white", font, stroke_width=1, stroke_fill="black")
    return image, round(font.getlength(character))


def _label(image: Image.Image, left: str, right: str, place: str) -> None:
    side, size = image.width, max(min(image.width // 12, 14), 9)
    ImageDraw.Draw(image).rectangle((0, 0, side, side), outline=(60, 60, 60))  # or an L would seem the next tile's
    for x, y, text in ((2, 0, left), (side - 4 - _glyph(right, size)[1], 0, right), (2, side - size - 4, place)):
        for glyph, advance in (_glyph(character, size) for character in text):
            image.paste(glyph, (x, y), glyph)
            x += advance


def marks(
    stack: Stack, side: int, outlines: Mapping[tuple[int, int, int], Volume], spot: Array | None
) -> list[Image.Image]:
    """For each slice, what does not change with λ, on a clear ground: outlines, the sides, its place, a spot."""
    made, marked = [], None if spot is None else stack.pixel_of(spot, side)
    left, right = "AP" if stack.plane == "sagittal" else "RL"
    for index in stack.indices:
        pixels = np.zeros((side, side, 4), np.uint8)
        for colour, region in outlines.items():
            pixels[pictures.rim(stack.cut(region, index, side) > 0)] = (*colour, 255)
        image = Image.fromarray(pixels).copy()
        _label(image, left, right, stack.place(index))
        if marked is not None and marked[0] == index:
            ring = [*(marked[1] - side / 12), *(marked[1] + side / 12)]
            ImageDraw.Draw(image).ellipse(ring, outline=SPOT_COLOUR, width=2)
        made.append(image)
    return made


def tiles(layers: Layers, stack: Stack, side: int, over: list[Image.Image]) -> list[Image.Image]:
    """A picture of each slice, under its `marks`."""
    made, scale = [], None if layers.field is None else pictures.field_range(layers.field.data)
    for index, marked in zip(stack.indices, over, strict=True):
        tile = pictures.grey(stack.cut(layers.background, index, side, _Sampling.BILINEAR), layers.window)
        if layers.field is not None and scale is not None:
            values = stack.cut(layers.field, index, side)
            _lay(tile, pictures.coloured(values, scale), values > 0, layers.opacity)
        if layers.labels is not None:
            labels = stack.cut(layers.labels, index, side)
            for label, (colour, opacity) in (layers.label_colours or _AGREEMENT).items():
                _lay(tile, np.broadcast_to(colour, tile.shape), labels == label, opacity)
        made.append(Image.fromarray(tile))
        made[-1].paste(marked, mask=marked)
    return made


def _lay(tile: Array, colours: Array, where: Array, opacity: float) -> None:
    tile[where] = (1 - opacity) * tile[where] + opacity * colours[where]
