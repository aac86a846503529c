"""The small figures that the panel shows."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from BrainPrepLib.imaging.fourier import to_kspace
from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.quality import pictures
from BrainPrepLib.quality.image_quality import grey_and_white, joint_variation
from BrainPrepLib.quality.overlap import Comparison

WIDTH = 420
COLOURS = ((0, 114, 178), (213, 94, 0))
_LEFT, _RIGHT, _HIGH, _LOW = 30, WIDTH - 14, 24, 130


@dataclass(frozen=True)
class Curves:
    """A line chart, for a host to draw in its own way or with `picture`."""

    title: str
    x_title: str
    x: Array
    series: Mapping[str, Array]
    top: float
    """Of the vertical axis, which starts at 0."""

    def x_at(self, pixel: float) -> float:
        """The value under a column of `picture`."""
        return float(np.interp(pixel, (_LEFT, _RIGHT), (self.x[0], self.x[-1])))

    def picture(self) -> Image.Image:
        image, x = Image.new("RGB", (WIDTH, 150), "white"), self.x
        draw, font = ImageDraw.Draw(image), ImageFont.load_default(12)
        draw.text((_LEFT, 4), f"{self.title}, by {self.x_title}", "black", font)
        draw.rectangle((_LEFT, _HIGH, _RIGHT, _LOW), outline="grey")
        span = max(float(x[-1] - x[0]), 1e-9)
        for share in (0, 0.25, 0.5, 0.75, 1):
            label = f"{round(x[0] + share * span, 3):.3g}"
            draw.text((_LEFT + share * (_RIGHT - _LEFT), _LOW + 3), label, "black", font, anchor="ma")
        for share in (0, 0.5, 1):
            draw.text((_LEFT - 4, _LOW + share * (_HIGH - _LOW)), f"{share * self.top:.2g}", "black", font, anchor="rm")
        for number, (name, y) in enumerate(self.series.items()):
            points = np.column_stack(
                [_LEFT + (x - x[0]) / span * (_RIGHT - _LEFT), _LOW + y / self.top * (_HIGH - _LOW)]
            )
            draw.line(points.ravel().tolist(), COLOURS[number], 2)
            draw.text((_LEFT + 6, _HIGH + 4 + 14 * number), name if len(self.series) > 1 else "", COLOURS[number], font)
        return image


def slice_dice(comparison: Comparison) -> Curves:
    return Curves(
        "Dice overlap of each axial slice",
        "slice position (mm)",
        comparison.slice_heights,
        {"Dice": comparison.slice_dice},
        1,
    )


def histograms(scan: Volume, brain: Patch, mask: Patch) -> Curves:
    """The brain's histogram before and after correction. Narrower peaks mean less bias."""
    inside = mask.data[::2, ::2, ::2] > 0
    edges, curves = np.linspace(-0.0125, 2.0125, 82), {}
    after = brain.part().data if brain.box == mask.box else brain.whole().data[mask.box]
    before, after = (data[::2, ::2, ::2][inside] for data in (scan.data[mask.box], after))
    # A scan's values come in steps, whole or scaled, which would fall unevenly into the bins and make a comb.
    steps = np.diff(np.unique(before))
    spread = before + np.random.default_rng(0).uniform(-0.5, 0.5, before.size) * (np.median(steps) if steps.size else 0)
    gain = np.divide(after, before, out=np.zeros_like(after), where=before != 0)
    for name, values in (("before", spread), ("after", spread * gain)):
        counts = np.histogram(values / (float(values.mean()) or 1) if values.size else values, edges)[0]
        curves[name] = 100 * counts / max(values.size, 1)
    top = 1.05 * max(0.1, *(curve.max() for curve in curves.values()))
    return Curves(
        "Percent of brain voxels", "intensity (1 is the mean)", (edges[1:] + edges[:-1]) / 2, curves, float(top)
    )


def variation_by_lambda(scan: Volume, tissues: Patch, fields: Iterable[tuple[float, Patch]]) -> Curves:
    """The coefficient of joint variation of grey and white matter, under the field of each λ."""
    found = {}
    for value, field in fields:
        corrected = field.with_data(scan.data[field.box] * field.data)
        found[value] = joint_variation(*grey_and_white(tissues, corrected))
    values = np.nan_to_num(list(found.values()))
    title, top = "Grey-white overlap (CJV)", max(1.1 * float(values.max()), 0.1)
    return Curves(title, "log10 of lambda (-1 is 0.1)", np.log10(list(found)), {"CJV": values}, top)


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
    """One coronal slice of the field at each λ, on the one colour scale."""
    parts = {value: patch.part() for value, patch in sorted(fields.items())}
    roughest = next(iter(parts.values()))
    plane = pictures.plane("coronal", *pictures.framing(roughest))
    return _tiles([[(f"{value:g}", pictures.field_tiles(part, [plane])[0]) for value, part in parts.items()]])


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
