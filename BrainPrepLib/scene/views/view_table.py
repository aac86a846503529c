"""The one-click views, described once. The scene draws them and the panel makes its menu from this table."""

from dataclasses import dataclass

SERIES = "series"
"""A view's name. With a number after it, it is also an arrangement: so many views of one plane, above the three."""
LESIONS = "changed lesions"
COMPARING = ("earlier and now", "change", LESIONS)
"""The views that need an earlier visit."""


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
    group: str = ""
    """Views of one group are choices in a menu of that title."""
    fades: bool = False
    """It lays one image over another, whose opacity can be set."""


_REGISTRATION = "Alignment with the template"
_ROWS = (
    View("mask", "mask", "Mask", "The mask's outline on the corrected head", on_head=True),
    View("before and after", "brain", "Before and after", "The scan above the result, at matched brightness"),
    View("field", "field", "Bias field", "By how many percent the correction changed each place", fades=True),
    View("agreement", "agreement", "Dice overlay", "Where the mask and the reference differ", on_head=True),
    View("phase", "phase", "Phase", "The phase of the stripped image"),
    View("registered", "registered", "Over the template", "The two, blended", group=_REGISTRATION, fades=True),
    View("checkerboard", "registered", "Checkerboard", "Squares of the two in turns", group=_REGISTRATION),
    View("edges", "registered", "Template's edges", "The template's edges on the aligned brain", group=_REGISTRATION),
    View(SERIES, "mask", "All series", "The visit's series side by side, with one crosshair", on_head=True),
    View("earlier and now", "brain", "Earlier and now", "The same series at the earlier visit, above this one"),
    View(
        "change",
        "brain",
        "Change",
        "Change subtracts the earlier scan from this one, in percent of the brain's median",
        fades=True,
    ),
    View(LESIONS, "brain", "Changed lesions", "Go through the places that seem to have changed, and decide on each"),
    View(
        "jacobian",
        "jacobian",
        "Local size (Jacobian)",
        "How much larger each part is in the scan than in the template, beyond the affine",
        fades=True,
    ),
    View("atlas", "atlas", "Atlas", "The template's labels, resampled onto the scan", on_head=True),
    View("tissues", "tissues", "Tissues", "Grey matter, white matter, ventricles and other CSF", on_head=True),
)
VIEWS = {view.name: view for view in _ROWS}
WITH_HEAD = tuple(view.name for view in _ROWS if view.on_head)
"""The views that draw the corrected head, or in its place the original."""
