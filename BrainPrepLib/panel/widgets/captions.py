"""What is written on the views: which scan and which image of it, left and right, a legend, and the marked spot."""

from typing import Any

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.widgets.legends import legend
from BrainPrepLib.panel.widgets.section import PanelContext
from BrainPrepLib.panel.words import _
from BrainPrepLib.quality.lightbox import SPOT_COLOUR
from BrainPrepLib.scene.mrml.outputs import CHANGE, CORRECTED, EARLIER, LATER, ORIGINAL
from BrainPrepLib.scene.views.captions import OTHER, SCAN, Caption, caption
from BrainPrepLib.study.visits.earlier import Earlier
from BrainPrepLib.workspace.scan.series import VisitSeries

_TEXT = "color: white; background: rgba(0, 0, 0, 160); border: 0"
_AS_SCANNED = "color: black; background: #f7e98e; border: 0"
_OPEN = "color: white; background: #1565c0; border: 0"
_RING = 44  # pixels


def title(shown: Caption, context: PanelContext) -> tuple[str, str]:
    """A picture's heading, and its style. The original stands out, so that a flicker is never in doubt."""
    edit_state, drawing = context.workspace.session.edit_state, context.screen.drawing
    if shown.series is not None:
        return _series_title(shown, shown.series, context)
    inputs, option = edit_state.inputs, edit_state.settings.spec.live_option
    corrected = drawing is not None and drawing.head.is_corrected
    if shown.role in (EARLIER, LATER) and (earlier := edit_state.earlier_visit) is not None:
        return _comparison_title(shown, earlier, context)
    how = ""
    if corrected and inputs is not None and option is not None and edit_state.result is not None:
        value = edit_state.result.settings.live_value if edit_state.preview is None else inputs.settings.live_value
        how = _("corrected, {option} {value}").format(option=option.label, value=f"{value:g}")
    words = {
        CORRECTED: [how],
        "brain": [_("stripped"), how],
        "registered": [_("registered"), how],
        "template": [_("on the template")],
        "checkerboard": [_("checkerboard")],
        "phase": [_("phase")],
        "stage": [_("a stage")],
        OTHER: [_("not the chosen scan")],
    }.get(shown.role, [_("original")] if corrected else [])
    own = [_("your window")] if context.screen.windows.is_readers and shown.role not in (SCAN, OTHER) else []
    words = {
        "jacobian": [_("size in the scan, against the template")],
        "atlas": [_("atlas, carried and not segmented")],
    }.get(shown.overlay, words)
    text = " · ".join(filter(None, [", ".join(filter(None, words)), shown.name, *own]))
    stands_out = shown.role == OTHER or (corrected and shown.role in (ORIGINAL, SCAN))
    return text[:1].upper() + text[1:] if any(words) else text, _AS_SCANNED if stands_out else _TEXT


def _comparison_title(shown: Caption, earlier: Earlier, context: PanelContext) -> tuple[str, str]:
    compared = context.workspace.comparer.compared
    name, before, after = earlier.name, earlier.visit, earlier.later_visit
    if compared is not None:
        name, before = compared.comparison.record.earlier, compared.comparison.earlier_visit
    if shown.overlay == CHANGE:
        heading = _("Change since {visit}").format(visit=before)
    else:
        heading = _("Earlier visit") if shown.role == EARLIER else _("This visit")
    lines = [f"{heading} · {name if shown.role == EARLIER else shown.name}"]
    if shown.overlay == CHANGE or shown.role == EARLIER:
        lines += [f"{before} → {after}", _("Their order is a guess") if earlier.order_is_a_guess else ""]
    if compared is None:
        lines.append(_("Not matched in shading or sharpness"))
    stands_out = compared is None or (earlier.order_is_a_guess and len(lines) > 1)
    return "\n".join(filter(None, lines)), _AS_SCANNED if stands_out else _TEXT


def _series_title(shown: Caption, series: VisitSeries, context: PanelContext) -> tuple[str, str]:
    """The open series is the one that the slider and the three views are about."""
    alone = series.source is not None and not series.is_aligned
    state = _("failed") if series.failed else _("working…") if not shown.sides else _("NOT ALIGNED") if alone else ""
    parts = [
        series.name,
        _("anchor") if series.is_anchor else "",
        _("original") if shown.role == ORIGINAL else "",
        state,
        _("updating…") if shown.sides and context.workspace.session.is_updating(series) else "",
    ]
    is_open = series.source is not None and series.source is context.workspace.session.source
    return " · ".join(filter(None, parts)), _AS_SCANNED if alone or series.failed else _OPEN if is_open else _TEXT


def overlay_label(parent: Any, style: str = _TEXT) -> Any:
    label = qt.QLabel(parent)
    label.setTextFormat(qt.Qt.PlainText)
    label.setAttribute(qt.Qt.WA_TransparentForMouseEvents)
    label.setStyleSheet(style)
    return label


def put(label: Any, text: str, widest: int, place: tuple[float, float]) -> None:
    """`place` is where it lies in its parent: 0 is left or top, 1 is right or bottom."""
    plain = label.property("textFormat") == qt.Qt.PlainText
    metrics = qt.QFontMetrics(label.property("font"))
    lines = (metrics.elidedText(line, qt.Qt.ElideMiddle, widest) for line in text.split("\n"))
    label.setText("\n".join(lines) if plain else text)
    label.adjustSize()
    label.resize(min(label.property("width"), widest), label.property("height"))
    room = [label.parentWidget().property(side) - label.property(side) - 4 for side in ("width", "height")]
    label.move(*(2 + round(share * free) for share, free in zip(place, room, strict=True)))
    label.setVisible(bool(text))


class _Overlay:
    def __init__(self, view: Any) -> None:
        # Slicer outlines a mask along the view's edge wherever it goes on beyond it. This covers that line.
        self.frame = overlay_label(view, "background: transparent; border: 2px solid black")
        ring = f"background: transparent; border: 2px solid rgb{SPOT_COLOUR}; border-radius: {_RING // 2}px"
        self.ring = overlay_label(view, ring)
        self.title, self.left, self.right, self.legend = (overlay_label(view) for _label in range(4))
        self.legend.setTextFormat(qt.Qt.RichText)
        self.legend.setStyleSheet("font-size: 10px; background: transparent")
        self.view = view
        self._drawn: object = None

    def draw(self, shown: Caption, heading: tuple[str, str]) -> None:
        width, height = self.view.property("width"), self.view.property("height")
        if (shown, heading, width, height) == self._drawn:
            return
        self._drawn = shown, heading, width, height
        self.frame.setGeometry(0, 0, width, height)
        self.frame.setVisible(shown.outlined)
        if self.title.property("styleSheet") != heading[1]:
            self.title.setStyleSheet(heading[1])
        put(self.title, heading[0], width - 4, (0.5, 0))
        put(self.left, shown.sides[:1], width, (0, 0.5))
        put(self.right, shown.sides[1:], width, (1, 0.5))
        put(self.legend, legend(shown.overlay), width - 4, (1, 1))
        self.ring.setVisible(shown.spot is not None)
        if shown.spot is not None:
            x, y = round(shown.spot[0] * width), round(shown.spot[1] * height)
            self.ring.setGeometry(x - _RING // 2, y - _RING // 2, _RING, _RING)

    def remove(self) -> None:
        for label in (self.frame, self.ring, self.title, self.left, self.right, self.legend):
            label.hide()
            label.deleteLater()


class Captions:
    def __init__(self, context: PanelContext) -> None:
        self._context = context
        self.overlays: dict[str, _Overlay] = {}

    def draw(self, *, entered: bool) -> None:
        """In another module, only BrainPrep's own images are captioned."""
        screen = self._context.screen
        for name, widget in self._context.host.view_widgets().items():
            # Slicer deletes views with their scene, and PythonQt's wrapper of a deleted widget is false.
            if name not in self.overlays or not self.overlays[name].title:
                self.overlays[name] = _Overlay(widget)
            view = screen.scene.GetSingletonNode(name, "vtkMRMLSliceNode")
            shown = self._in_3d() if view is None else caption(screen, view)
            if (screen.node is None and shown.series is None) or not (
                entered or shown.role not in (SCAN, OTHER) or shown.outlined
            ):
                shown = Caption()
            self.overlays[name].draw(shown, title(shown, self._context) if shown.role else ("", _TEXT))

    def _in_3d(self) -> Caption:
        outputs = self._context.screen.outputs
        surface = None if outputs is None else outputs.get("surface")
        coloured = (
            surface is not None and surface.GetDisplayVisibility() and surface.GetDisplayNode().GetScalarVisibility()
        )
        return Caption(overlay="agreement" if coloured else "")

    def remove(self) -> None:
        while self.overlays:
            if (overlay := self.overlays.popitem()[1]).title:
                overlay.remove()
