"""The charts that apply to the chosen scan."""

import io
from collections.abc import Callable
from functools import partial

import numpy as np
from PIL.Image import Image

from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.methods.core.outputs import TISSUES
from BrainPrepLib.quality import charts
from BrainPrepLib.quality.charts import Curves
from BrainPrepLib.scene.sync.screen import Screen
from BrainPrepLib.scene.views import slices
from BrainPrepLib.workspace.scan.knots import Knot, blend
from BrainPrepLib.workspace.scan.session import Session

DICE, HISTOGRAMS, FIELDS, VARIATION, KSPACE = "dice", "histograms", "fields", "variation", "k-space"
_STRIP_VALUES = (0.001, 0.01, 0.1, 1.0, 10.0)
_VARIATION_VALUES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)


def figures(session: Session, screen: Screen) -> dict[str, tuple[object, Callable[[], Curves | Image]]]:
    """For each, by name: what it depends on, and how to make it when that has changed."""
    result, knots, comparison = session.edit_state.result, session.edit_state.knots, session.scoring.comparison
    scan = None if session.source is None else session.source.scan
    found: dict[str, tuple[object, Callable[[], Curves | Image]]] = {}
    if comparison is not None and len(comparison.slice_dice) > 1:
        found[DICE] = (comparison, partial(charts.slice_dice, comparison))
    if result is not None and scan is not None:
        images = result.images
        if "field" in images:
            found[HISTOGRAMS] = (result, partial(charts.histograms, scan.volume, images["brain"], images["mask"]))
        if knots.images and not knots.missing(result):
            found[FIELDS] = (knots, partial(_field_strip, dict(knots.images)))
            if TISSUES.role in images:
                draw_variation = partial(_variation, scan.volume, images[TISSUES.role], dict(knots.images))
                found[VARIATION] = (knots, draw_variation)
        if "phase" in images:
            point = slices.meeting_point(screen.scene)
            draw = partial(charts.complex_views, scan, images["brain"], images["phase"], point)
            found[KSPACE] = ((result, point.round(2).tolist()), draw)
    return found


def _field_strip(knots: dict[float, Knot]) -> Image:
    return charts.field_strip({value: images["field"] for value in _STRIP_VALUES if (images := blend(knots, value))})


def _variation(scan: Volume, tissues: Patch, knots: dict[float, Knot]) -> Curves:
    fields = ((value, images["field"]) for value in _VARIATION_VALUES if (images := blend(knots, value)))
    return charts.variation_by_lambda(scan, tissues, fields)


def as_png(figure: Curves | Image) -> bytes:
    buffer = io.BytesIO()
    (figure.picture() if isinstance(figure, Curves) else figure).save(buffer, "PNG", compress_level=1)
    return buffer.getvalue()


def go_to_height(session: Session, screen: Screen, height: float) -> None:
    """Take the axial view to the slice of the Dice chart that is nearest to `height`."""
    if (comparison := session.scoring.comparison) is not None:
        grid = comparison.overlay.grid
        step = grid.voxel_to_world[:3, grid.axis_along(2)]
        nearest = comparison.slice_heights[np.abs(comparison.slice_heights - height).argmin()]
        point = grid.cropped(comparison.overlay.box).centre
        slices.slide_to(screen.scene, screen.to_shown(point + step * (nearest - point[2]) / step[2]), "Red")
