"""The charts that apply to the chosen scan, as PNG files in memory."""

import io
from collections.abc import Callable
from functools import partial

from PIL.Image import Image

from BrainPrepLib.quality import charts
from BrainPrepLib.scene.controller import Controller

_STRIP_VALUES = (0.001, 0.1, 1.0, 3.0, 10.0)


def figures(controller: Controller) -> dict[str, tuple[object, Callable[[], bytes]]]:
    """For each, by title: what it depends on, and how to draw it when that has changed."""
    current = controller.current
    result, scan, knots = current.result, current.handover.scan, current.knots.results
    found: dict[str, tuple[object, Callable[[], Image]]] = {}
    if current.comparison is not None and len(current.comparison.slice_dice) > 1:
        found["Dice by slice"] = (current.comparison, partial(charts.slice_dice, current.comparison))
    if result is not None and scan is not None:
        images = result.images
        if "field" in images:
            found["Histograms"] = (result, partial(charts.histograms, scan.volume, images["brain"], images["mask"]))
        if knots.keys() >= set(_STRIP_VALUES):
            fields = {value: knots[value].images["field"] for value in _STRIP_VALUES}
            found["Field by λ"] = (current.knots, partial(charts.field_strip, fields))
        if "phase" in images:
            point = controller.views.position()
            draw = partial(charts.complex_views, scan, images["brain"], images["phase"], point)
            found["k-space"] = ((result, point.round(2).tolist()), draw)
    return {title: (key, partial(_png, draw)) for title, (key, draw) in found.items()}


def _png(draw: Callable[[], Image]) -> bytes:
    buffer = io.BytesIO()
    draw().save(buffer, "PNG", compress_level=1)
    return buffer.getvalue()
