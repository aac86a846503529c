"""The small figures that the panel shows."""

from collections.abc import Mapping, Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from BrainPrepLib.imaging.fourier import to_kspace
from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.quality import pictures
from BrainPrepLib.quality.overlap import Comparison

WIDTH = 420
_COLOURS = ((0, 114, 178), (213, 94, 0))


def _lines(title: str, x: Array, series: Mapping[str, Array], top: float, *, y_labels: bool) -> Image.Image:
    image = Image.new("RGB", (WIDTH, 150), "white")
    draw, font = ImageDraw.Draw(image), ImageFont.load_default(12)
    left, right, high, low = 30, WIDTH - 14, 24, 130
    draw.text((left, 4), title, "black", font)
    draw.rectangle((left, high, right, low), outline="grey")
    span = max(float(x[-1] - x[0]), 1e-9)
    for share in (0, 0.25, 0.5, 0.75, 1):
        draw.text(
            (left + share * (right - left), low + 3), f"{round(x[0] + share * span, 3):.3g}", "black", font, anchor="ma"
        )
    for share in (0, 0.5, 1) if y_labels else ():
        draw.text((left - 4, low + share * (high - low)), f"{share * top:g}", "black", font, anchor="rm")
    for number, (name, y) in enumerate(series.items()):
        points = np.column_stack([left + (x - x[0]) / span * (right - left), low + y / top * (high - low)])
        draw.line(points.ravel().tolist(), _COLOURS[number], 2)
        draw.text((left + 6, high + 4 + 14 * number), name, _COLOURS[number], font)
    return image


def slice_dice(comparison: Comparison) -> Image.Image:
    title = "Dice in each axial slice, by height in mm"
    return _lines(title, comparison.slice_heights, {"": comparison.slice_dice}, 1, y_labels=True)


def histograms(scan: Volume, brain: Patch, mask: Patch) -> Image.Image:
    """Narrower peaks after correction mean less bias."""
    inside = mask.data[::2, ::2, ::2] > 0
    edges, curves = np.linspace(-0.0125, 2.0125, 82), {}
    after = brain.part().data if brain.box == mask.box else brain.whole().data[mask.box]
    for name, data in (("before", scan.data[mask.box]), ("after", after)):
        values = data[::2, ::2, ::2][inside]
        if np.array_equal(values, np.rint(values)):  # whole numbers would fall unevenly into the bins
            values = values + np.random.default_rng(0).uniform(-0.5, 0.5, values.size)
        curves[name] = np.histogram(values / (float(values.mean()) or 1) if values.size else values, edges)[0]
    top = 1.05 * max(1, *(curve.max() for curve in curves.values()))
    return _lines("Brain intensities, over their mean", (edges[1:] + edges[:-1]) / 2, curves, top, y_labels=False)


def _tiles(rows: Sequence[Sequence[tuple[str, Array]]]) -> Image.Image:
    side = WIDTH // len(rows[0])
    image = Image.new("RGB", (WIDTH, len(rows) * (side + 16)))
    draw = ImageDraw.Draw(image)
    for row, tiles in enumerate(rows):
        for column, (caption, tile) in enumerate(tiles):
            image.paste(Image.fromarray(tile).resize((side, side)), (column * side, row * (side + 16) + 16))
            position = ((column + 0.5) * side, row * (side + 16) + 2)
            draw.text(position, caption, "white", ImageFont.load_default(12), anchor="ma")
    return image


def field_strip(fields: Mapping[float, Patch]) -> Image.Image:
    """One coronal slice of the field at each λ, on one colour scale."""
    parts = {value: patch.part() for value, patch in sorted(fields.items())}
    roughest = next(iter(parts.values()))
    plane, window = pictures.plane("coronal", *pictures.framing(roughest)), pictures.field_range(roughest.data)
    cuts = {value: pictures.cuts_of_field(part, [plane])[0] for value, part in parts.items()}
    return _tiles([[(f"{value:g}", pictures.coloured(field, window)) for value, field in cuts.items()]])


def complex_views(scan: Scan, brain: Patch, phase: Patch, point: Array) -> Image.Image:
    """Magnitude, phase and log k-space of the slice nearest `point`: before, after, and their difference."""
    grid = scan.volume.grid
    axis = 2 if scan.raw is not None else grid.slice_axis
    index = int(np.clip(np.rint(transform_points(grid.world_to_voxel, point)[axis]), 0, grid.shape[axis] - 1))

    def plane(data: Array) -> Array:
        return np.rot90(np.moveaxis(data, axis, 0)[index])

    before = plane(scan.volume.data) * np.exp(1j * (0 if scan.phase is None else plane(scan.phase)))
    magnitude = brain.with_data(brain.part().data).whole().data
    after = plane(magnitude) * np.exp(1j * plane(phase.whole().data))
    images = {"before": before, "after": after, "difference": before - after}
    spectra = {name: np.log10(np.abs(to_kspace(image)) + 1e-30) for name, image in images.items()}
    bright, peak = float(np.percentile(np.abs(before), 99.5)) or 1.0, float(spectra["before"].max())

    def angle(image: Array) -> Array:
        return np.where(np.abs(image) > 1e-5 * bright, np.angle(image), 0)

    return _tiles(
        [
            [(f"magnitude {name}", pictures.grey(np.abs(image), (0, bright))) for name, image in images.items()],
            [(f"phase {name}", pictures.grey(angle(image), (-np.pi, np.pi))) for name, image in images.items()],
            [(f"log k-space {name}", pictures.grey(values, (peak - 4.5, peak))) for name, values in spectra.items()],
        ]
    )
