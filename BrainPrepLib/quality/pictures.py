"""Pictures of slices. The patient's left is on the right, as in Slicer."""

import functools
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from BrainPrepLib.imaging.geometry import Array, affine, transform_points
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Grid, Volume, bounding_box

OUTLINE = (240, 228, 66)
LESION = (0, 220, 220)
# Blue for a weak multiplier, through grey, to orange for a strong one.
FIELD_COLOURS = ((33, 74, 160), (120, 175, 225), (225, 225, 225), (250, 175, 95), (185, 70, 5))
FIELD_REACH = 0.5

# The world directions of a picture's x, y and normal.
PLANES = {
    "axial": ((-1, 0, 0), (0, -1, 0), (0, 0, 1)),
    "coronal": ((-1, 0, 0), (0, 0, -1), (0, 1, 0)),
    "sagittal": ((0, -1, 0), (0, 0, -1), (1, 0, 0)),
}
_TILE = 220


def field_colours(count: int) -> Array:
    """The field's colour map as (count, 3) values of 0..255."""
    stops = np.linspace(0, 1, len(FIELD_COLOURS))
    return np.stack([np.interp(np.linspace(0, 1, count), stops, c) for c in zip(*FIELD_COLOURS, strict=True)], axis=1)


def display_range(data: Array) -> tuple[float, float]:
    """A grey window for an image whose background may be zeros."""
    values = (data[::3, ::3, ::3] if min(data.shape) > 8 else data).ravel(order="K")
    values = values[values != 0]
    if values.size == 0:
        return 0.0, 1.0
    low, high = np.percentile(values, [1, 99.5])
    return float(min(low, 0) if low < 0.5 * high else 0), float(high if high != low else abs(high) * 2)


def field_range(field: Array) -> tuple[float, float]:
    """The one window for every field: `FIELD_REACH` either side of its mean, where it is not zero."""
    values = field[::3, ::3, ::3]
    mean = float(values.sum(dtype=float) / np.count_nonzero(values)) if values.any() else 1.0
    return mean * (1 - FIELD_REACH), mean * (1 + FIELD_REACH)


def framing(brain: Volume) -> tuple[Array, float]:
    """The centre of a stripped brain or mask, and a width in mm that shows it with its surroundings."""
    part = brain.grid.cropped(bounding_box(brain.data))
    corners = transform_points(part.voxel_to_world, np.argwhere(np.ones((2, 2, 2))) * part.shape)
    return part.centre, 1.2 * float(np.ptp(corners, axis=0).max())


def plane(name: str, centre: Array, width: float, shift: float = 0.0) -> Grid:
    """One square slice through `centre`, moved along its normal by `shift` widths."""
    directions = np.array(PLANES[name], float).T
    return Grid.centred((_TILE, _TILE, 1), width / _TILE, 0.0).moved(
        affine(directions, centre + shift * width * directions[:, 2])
    )


def planes_through(brain: Volume) -> list[Grid]:
    """Five slices; for a single slice, that one."""
    centre, width = framing(brain)
    if 1 in brain.grid.shape:
        normal = np.abs(brain.voxel_to_world[:3, brain.grid.shape.index(1)])
        return [plane(("sagittal", "coronal", "axial")[int(normal.argmax())], centre, width)]
    cuts = (("axial", -0.17), ("axial", 0.02), ("axial", 0.2), ("coronal", 0.0), ("sagittal", 0.025))
    return [plane(name, centre, width, shift) for name, shift in cuts]


def cut(volume: Volume, grid: Grid) -> Array:
    """The slice as (rows, columns)."""
    matrix = (volume.grid.world_to_voxel @ grid.voxel_to_world)[:3]
    axes = np.abs(matrix[:, :3]).argmax(axis=0)
    if np.count_nonzero(np.abs(matrix[:, :3]) > 1e-6) > 3 or len(set(axes)) < 3:
        return resample(volume, grid).data[:, :, 0].T
    # Along the volume's own axes, as in a template, the same interpolation goes one axis at a time.
    values = volume.data.transpose(axes)
    for n in (2, 1, 0):
        values = _along(values, matrix[axes[n], n] * np.arange(grid.shape[n]) + matrix[axes[n], 3], n)
    return values[:, :, 0].T


def _along(values: Array, places: Array, axis: int) -> Array:
    """Interpolated at those places of one axis, with zeros beyond its ends."""
    lines, below = np.moveaxis(values, axis, -1), np.floor(places).astype(int)
    total = np.float32(0)
    for index in (below, below + 1):
        weights = (1 - np.abs(places - index)) * ((index >= 0) & (index < lines.shape[-1]))
        total = total + lines[..., index.clip(0, lines.shape[-1] - 1)] * weights.astype(np.float32)
    return np.moveaxis(np.asarray(total, np.float32), -1, axis)


def cuts_of_field(field: Volume, grids: Sequence[Grid]) -> list[Array]:
    """Slices of a field that is zero outside the brain: smooth across thick slices, and not dimmed at its edge."""
    brain = field.with_data((field.data > 0).view(np.uint8))
    pairs = [(cut(field, grid), cut(brain, grid)) for grid in grids]
    return [np.where(inside > 0.5, values / np.maximum(inside, 0.5), 0) for values, inside in pairs]


def grey(values: Array, window: tuple[float, float]) -> Array:
    scaled = np.clip((values - window[0]) / (window[1] - window[0]), 0, 1)
    return np.stack([(scaled * 255).astype(np.uint8, order="C")] * 3, axis=-1)


def coloured(field: Array, window: tuple[float, float]) -> Array:
    return np.asarray(field_colours(256).astype(np.uint8)[grey(field, window)[..., 0]] * (field > 0)[..., None])


def field_tiles(field: Volume, grids: Sequence[Grid]) -> list[Array]:
    window = field_range(field.data)
    return [coloured(values, window) for values in cuts_of_field(field, grids)]


def rim(region: Array) -> Array:
    """A region's outermost pixels. The picture's own edge is no edge of the region."""
    wider = np.pad(region, 1, constant_values=True)
    return np.asarray(region & ~(wider[:-2, 1:-1] & wider[2:, 1:-1] & wider[1:-1, :-2] & wider[1:-1, 2:]))


def outlined(picture: Array, region: Array) -> Array:
    picture[rim(region)] = OUTLINE
    return picture


def template_levels(template: Array) -> tuple[float, float]:
    """Two values whose contours trace a stripped template: its surface, and its dark spaces."""
    values = template.ravel(order="K")
    typical = float(np.median(values[values > 0])) if values.any() else 1.0
    return 0.15 * typical, 0.72 * typical


def contoured(picture: Array, template: Array, levels: Sequence[float]) -> Array:
    for value in levels:
        outlined(picture, template > value)
    return picture


def sheet(rows: Sequence[tuple[str, Sequence[Array]]]) -> Image.Image:
    """Rows of tiles, each under its caption."""
    caption = 20
    image = Image.new("RGB", (max(2, *(len(tiles) for _, tiles in rows)) * _TILE, len(rows) * (_TILE + caption)))
    draw = ImageDraw.Draw(image)
    for row, (title, tiles) in enumerate(rows):
        top = row * (_TILE + caption)
        draw.text((4, top + 3), title, fill="white", font=ImageFont.load_default(13))
        for column, tile in enumerate(tiles):
            image.paste(Image.fromarray(tile), (column * _TILE, top + caption))
    return image


@functools.lru_cache(maxsize=2)
def _template_slices(template: Volume) -> tuple[list[tuple[Grid, Array]], tuple[float, float]]:
    """With the levels of their contours."""
    slices = [(grid, cut(template, grid)) for grid in planes_through(template)]
    return slices, template_levels(template.data[::2, ::2, ::2])


def qa_picture(
    scan: Volume,
    mask: Volume,
    field: Volume | None,
    registered: Volume | None,
    template: Volume | None,
    lesion: Volume | None = None,
) -> Image.Image:
    planes, window = planes_through(mask), display_range(scan.data)
    tiles = [outlined(grey(cut(scan, p), window), cut(mask, p) > 0.5) for p in planes]
    if lesion is not None:
        for tile, grid in zip(tiles, planes, strict=True):
            tile[rim(resample(lesion, grid, order=0).data[:, :, 0].T > 0)] = LESION
    rows = [("Mask on the scan", tiles)]
    if field is not None:
        title = f"What the correction changed: from -{FIELD_REACH:.0%} (blue) to +{FIELD_REACH:.0%} (orange)"
        rows.append((title, field_tiles(field, planes)))
    if registered is not None and template is not None:
        window, (slices, levels) = display_range(registered.data), _template_slices(template)
        tiles = [contoured(grey(cut(registered, grid), window), values, levels) for grid, values in slices]
        rows.append(("Registered, with the template's edges", tiles))
    return sheet(rows)
