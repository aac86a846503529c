"""What the colours mean, as a row of swatches."""

from BrainPrepLib.methods.core.outputs import BY_ROLE
from BrainPrepLib.panel.words import _
from BrainPrepLib.quality import change, overlap, pictures
from BrainPrepLib.scene.mrml import change_nodes
from BrainPrepLib.scene.mrml.outputs import CHANGED_LESIONS


def legend(overlay: str) -> str:
    """Rich text for the role of an overlay; empty if its colours need no explaining."""
    if overlay in ("field", "change", "jacobian"):
        reach, colours = (
            round(100 * (change.REACH if overlay == "change" else pictures.FIELD_REACH)),
            pictures.FIELD_COLOURS,
        )
        steps = (round(reach * (2 * n / (len(colours) - 1) - 1)) for n in range(len(colours)))
        return _swatches([(f"{step:+d}&nbsp;%" if step else "0", c) for step, c in zip(steps, colours, strict=True)])
    if overlay == "agreement":
        names = {overlap.AGREED: _("agreement"), overlap.MISSED: _("missed"), overlap.EXTRA: _("extra")}
        return _swatches([(names[code], colour) for code, (_name, colour) in overlap.LEGEND.items()])
    legends = {role: output.legend for role, output in BY_ROLE.items()} | {CHANGED_LESIONS: change_nodes.LEGEND}
    if (own := legends.get(overlay)) is not None:
        return _swatches([(_(name), colour) for name, colour in own.labels.values()])
    return ""


def _swatches(entries: list[tuple[str, tuple[int, ...]]]) -> str:
    cells = (
        f'<td align="center" style="background: rgb{colour}; color: {"black" if sum(colour) > 400 else "white"}">'
        f"&nbsp;{text}&nbsp;</td>"
        for text, colour in entries
    )
    return f'<table width="100%" cellspacing="0"><tr>{"".join(cells)}</tr></table>'
