"""The one-click views, described once. The scene draws them and the panel makes their buttons from this table."""

from dataclasses import dataclass
from typing import Literal

SERIES = "series"
"""A view's name. With a number after it, it is also an arrangement: so many views of one plane, above the three."""


@dataclass(frozen=True)
class View:
    name: str
    """It is stored with a scene."""
    needs: str
    """The role of the output that it shows."""
    title: str
    tip: str
    on_head: bool = False
    """The output is a mask or a label map, drawn on the corrected head. Such a view needs nothing but its row."""
    button: Literal["always", "if available", "with visits"] = "always"


_ROWS = (
    View("mask", "mask", "Mask", "The mask's outline on the corrected head", on_head=True),
    View("before and after", "brain", "Before / after", "The scan above the result, at matched brightness"),
    View("field", "field", "Correction", "What the correction changed, in percent about the brain's mean"),
    View("agreement", "agreement", "Dice overlay", "Where the mask and the reference differ", on_head=True),
    View("phase", "phase", "Phase", "The phase of the stripped image"),
    View("registered", "registered", "On template", "The aligned brain over the template"),
    View("checkerboard", "registered", "Checkerboard", "The aligned brain and the template in turns"),
    View("edges", "registered", "Edges", "The template's edges on the aligned brain"),
    View(
        SERIES,
        "mask",
        "All series (V)",
        "The visit's series side by side, with one crosshair",
        on_head=True,
        button="with visits",
    ),
    View(
        "earlier and now",
        "brain",
        "Earlier / now",
        "The same series at the earlier visit, above this one",
        button="with visits",
    ),
    View(
        "change",
        "brain",
        "Change",
        "Change subtracts the earlier scan from this one, in percent of the brain's median",
        button="with visits",
    ),
    View(
        "jacobian",
        "jacobian",
        "Jacobian",
        "How much larger each part is in the scan than in the template, beyond the affine",
        button="if available",
    ),
    View(
        "atlas", "atlas", "Atlas", "The template's labels, resampled onto the scan", on_head=True, button="if available"
    ),
    View(
        "tissues",
        "tissues",
        "Tissues",
        "Grey matter, white matter, ventricles and the rest of the intracranial space",
        on_head=True,
        button="if available",
    ),
)
VIEWS = {view.name: view for view in _ROWS}
WITH_HEAD = tuple(view.name for view in _ROWS if view.on_head)
"""The views that draw the corrected head, or in its place the original."""
