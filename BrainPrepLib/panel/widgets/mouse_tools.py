"""Taking the left mouse button in the views and the light-box while a tool is in hand."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.widgets.captions import overlay_label
from BrainPrepLib.panel.widgets.events import EventWatcher
from BrainPrepLib.panel.widgets.lightbox import LightBox
from BrainPrepLib.panel.widgets.section import PanelContext
from BrainPrepLib.panel.words import _
from BrainPrepLib.quality import pictures
from BrainPrepLib.scene.mrml.nodes import Node
from BrainPrepLib.scene.sync.gestures import ADD_LESION, BRUSH, ERASER, PROTECT, PULL, point_in
from BrainPrepLib.scene.views import slices

_COLOURS = {PULL: pictures.OUTLINE, BRUSH: pictures.OUTLINE, ERASER: (255, 80, 80), PROTECT: pictures.LESION}


@dataclass(frozen=True)
class _Surface:
    widget: Any
    point_at: Callable[[float, float], Array]
    """From shares of its width and height."""
    shown_volume: Callable[[], Node | None]
    view: Callable[[], Node | None] = lambda: None


class MouseTools:
    def __init__(self, context: PanelContext, light_box: LightBox) -> None:
        self._context, self._gestures = context, context.gestures
        self._watched: dict[object, tuple[_Surface, list[EventWatcher]]] = {}
        self._path: list[tuple[int, int]] = []
        self._trace: Any = None
        self._opening = 0
        self._cursor_for: object = None
        for index, tile in enumerate(light_box.tiles):
            self._watch(
                index, _Surface(tile, partial(light_box.sheet.point_in, index), lambda: light_box.sheet.layers()[0])
            )

    def _watch(self, key: object, surface: _Surface) -> None:
        kinds = qt.QEvent
        calls = {
            kinds.MouseButtonPress: self._press,
            kinds.MouseButtonDblClick: self._press,
            kinds.MouseMove: self._move,
            kinds.MouseButtonRelease: self._release,
        }
        self._watched[key] = surface, [EventWatcher(kind, partial(call, surface)) for kind, call in calls.items()]
        for widget in (surface.widget, *surface.widget.findChildren(qt.QWidget)):
            for watcher in self._watched[key][1]:
                widget.installEventFilter(watcher)
        self._cursor_for = None

    def follow(self) -> None:
        """Views come and go with the host's layouts."""
        scene, tool = self._context.screen.scene, self._gestures.tool
        for name, widget in self._context.host.view_widgets().items() if tool else ():
            if (name not in self._watched or not self._watched[name][0].widget) and scene.GetSingletonNode(
                name, "vtkMRMLSliceNode"
            ):
                view = partial(scene.GetSingletonNode, name, "vtkMRMLSliceNode")
                self._watch(name, _Surface(widget, partial(_point, view), partial(_background, view), view))
        if self._cursor_for != tool:
            self._cursor_for = tool
            for surface, _watchers in (each for each in self._watched.values() if each[0].widget):
                surface.widget.setCursor(qt.QCursor(qt.Qt.CrossCursor)) if tool else surface.widget.unsetCursor()

    def _press(self, surface: _Surface, event: Any) -> bool:
        if not self._gestures.tool or event.button() != qt.Qt.LeftButton:
            return False
        self._end_trace()
        self._context.guard(lambda: self._gestures.turn_to(surface.view()))()
        self._trace, self._opening = (
            overlay_label(surface.widget, "background: transparent"),
            self._context.workspace.session.opening,
        )
        return self._move(surface, event)

    def _move(self, surface: _Surface, event: Any) -> bool:
        if self._trace is None:
            return False
        self._path.append(_pixel(event))
        width, height, tool = surface.widget.property("width"), surface.widget.property("height"), self._gestures.tool
        across_mm = sum((surface.point_at(1, 0) - surface.point_at(0, 0)) ** 2) ** 0.5
        pen = qt.QPen(qt.QColor(*_COLOURS.get(tool, pictures.OUTLINE)))
        pen.setWidthF(3 if tool in (PULL, ADD_LESION) else self._gestures.diameter_mm * width / across_mm)
        pen.setCapStyle(qt.Qt.RoundCap)
        picture = qt.QPixmap(width, height)
        picture.fill(qt.QColor(0, 0, 0, 0))
        painter, path = qt.QPainter(picture), [self._path[0], self._path[-1]] if tool == PULL else self._path
        painter.setPen(pen)
        painter.drawPoint(*path[0])
        for start, end in pairwise(path):
            painter.drawLine(*start, *end)
        painter.setCompositionMode(qt.QPainter.CompositionMode_DestinationIn)
        painter.fillRect(0, 0, width, height, qt.QColor(0, 0, 0, 140))
        painter.end()
        self._trace.setPixmap(picture)
        self._trace.setGeometry(0, 0, width, height)
        self._trace.show()
        return True

    def _release(self, surface: _Surface, event: Any) -> bool:
        if self._trace is None or event.button() != qt.Qt.LeftButton:
            return False
        width, height = surface.widget.property("width"), surface.widget.property("height")
        path = [surface.point_at((x + 0.5) / width, (y + 0.5) / height) for x, y in (*self._path, _pixel(event))]
        self._end_trace()
        session = self._context.workspace.session
        if self._opening == session.opening and session.edit_state.mask is not None:
            self._context.guard(lambda: self._gestures.make(path, surface.shown_volume()))()
        else:  # the series was still loading, or a key has gone on to another case
            self._context.workspace.reviewer.warn(_("That stroke was not used, since its scan was not open yet."))
        return True

    def _end_trace(self) -> None:
        if self._trace:
            self._trace.hide()
            self._trace.deleteLater()
        self._trace, self._path = None, []


def _pixel(event: Any) -> tuple[int, int]:
    if hasattr(event, "position"):  # Qt 6
        return int(event.position().x()), int(event.position().y())
    return event.pos().x(), event.pos().y()


def _point(view: Callable[[], Node], across: float, down: float) -> Array:
    return point_in(view(), across, down)


def _background(view: Callable[[], Node]) -> Node | None:
    return slices.layers_of(view())[0]
