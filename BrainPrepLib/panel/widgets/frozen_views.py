"""While a case is loading, the views keep a dimmed picture of what they showed last."""

from typing import Any

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.widgets.captions import overlay_label, put
from BrainPrepLib.panel.widgets.section import PanelContext
from BrainPrepLib.panel.words import _

_DIMMING = 120  # of 255
_BANNER = "color: black; background: #f7e98e; border: 0; font-weight: bold; padding: 2px"


class FrozenViews:
    def __init__(self, context: PanelContext) -> None:
        self._context, self._reviewer = context, context.workspace.reviewer
        self._covers: list[tuple[Any, Any]] = []
        """For each view, the label that holds its picture, and the one that says what is loading."""

    @property
    def is_shown(self) -> bool:
        return bool(self._covers)

    def take(self) -> None:
        """Call it before the scene is drawn, which removes the last case's nodes."""
        if not self._reviewer.loading or self._covers or self._context.screen.node is None:
            return
        host = self._context.host
        for view in (*host.view_widgets().values(), *([host.light_box] if host.light_box.isVisible() else [])):
            picture = view.grab()
            painter = qt.QPainter(picture)
            painter.fillRect(picture.rect(), qt.QColor(0, 0, 0, _DIMMING))
            painter.end()
            cover = overlay_label(view, "background: black; border: 0")
            cover.setAlignment(qt.Qt.AlignCenter)
            cover.setPixmap(picture)
            self._covers.append((cover, overlay_label(cover, _BANNER)))

    def draw(self) -> None:
        item = self._reviewer.item
        # Slicer deletes views with their scene, and PythonQt's wrapper of a deleted widget is false.
        covers = [pair for pair in self._covers if pair[0]]
        if item is None or not self._reviewer.loading:
            self.remove()
            return
        for cover, banner in covers:
            width, height = (cover.parentWidget().property(side) for side in ("width", "height"))
            cover.setGeometry(0, 0, width, height)
            put(banner, _("Loading {name}…").format(name=item.case.name), width - 4, (0.5, 0.5))
            cover.show()
            cover.raise_()

    def remove(self) -> None:
        for cover, _banner in (pair for pair in self._covers if pair[0]):
            cover.hide()
            cover.deleteLater()
        self._covers = []
