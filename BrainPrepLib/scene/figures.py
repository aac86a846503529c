"""The charts that apply to the chosen scan."""

import io
from collections.abc import Callable
from functools import partial

import numpy as np
from PIL.Image import Image

from BrainPrepLib.quality import charts
from BrainPrepLib.quality.charts import Curves
from BrainPrepLib.scene.controller import Controller
from BrainPrepLib.scene.knots import Knot, blend

DICE, HISTOGRAMS, FIELDS, KSPACE = "dice", "histograms", "fields", "k-space"
_STRIP_VALUES = (0.001, 0.01, 0.1, 1.0, 10.0)


def figures(controller: Controller) -> dict[str, tuple[object, Callable[[], Curves | Image]]]:
    """For each, by name: what it depends on, and how to make it when that has changed."""
    state = controller.state
    result, scan, knots = state.result, state.handover.scan, state.knots.images
    found: dict[str, tuple[object, Callable[[], Curves | Image]]] = {}
    if state.comparison is not None and len(state.comparison.slice_dice) > 1:
        found[DICE] = (state.comparison, partial(charts.slice_dice, state.comparison))
    if result is not None and scan is not None:
        images = result.images
        if "field" in images:
            found[HISTOGRAMS] = (result, partial(charts.histograms, scan.volume, images["brain"], images["mask"]))
        if knots and not state.knots.missing(result):
            found[FIELDS] = (state.knots, partial(_field_strip, dict(knots)))
        if "phase" in images:
            point = controller.views.position()
            draw = partial(charts.complex_views, scan, images["brain"], images["phase"], point)
            found[KSPACE] = ((result, point.round(2).tolist()), draw)
    return found


def _field_strip(knots: dict[float, Knot]) -> Image:
    return charts.field_strip({value: images["field"] for value in _STRIP_VALUES if (images := blend(knots, value))})


def as_png(figure: Curves | Image) -> bytes:
    buffer = io.BytesIO()
    (figure.picture() if isinstance(figure, Curves) else figure).save(buffer, "PNG", compress_level=1)
    return buffer.getvalue()


def go_to_height(controller: Controller, height: float) -> None:
    """Take the axial view to the slice of the Dice chart that is nearest to `height`."""
    comparison, source = controller.state.comparison, controller.parameters.source
    if comparison is not None and source is not None:
        nearest = comparison.slice_heights[np.abs(comparison.slice_heights - height).argmin()]
        controller.views.slide(np.array([False, False, True]), np.array([0, 0, nearest]), source)
