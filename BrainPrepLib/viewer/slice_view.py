"""A slice view, and what the mouse and the keys do in it."""

from collections.abc import Callable
from typing import Any

from PySide6 import QtCore, QtGui, QtWidgets

from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.scene.views.slices import pixel_to_world, slice_to_world
from BrainPrepLib.viewer.core import Core
from BrainPrepLib.viewer.crosshair import Crosshair
from BrainPrepLib.viewer.renderer import SliceRenderer
from BrainPrepLib.viewer.ruler import Ruler

GESTURES = {
    "Wheel or arrow keys": "Go through the slices",
    "Click": "Move the crosshair",
    "Drag": "Set the grey window",
    "Shift and drag": "Measure a distance",
    "Right drag": "Zoom",
    "Middle drag": "Pan",
    "Double click": "Enlarge the view, and go back",
}
_Key = QtCore.Qt.Key
_SLICE_KEYS = {
    _Key.Key_Right: 1, _Key.Key_Up: 1, _Key.Key_F: 1, _Key.Key_PageUp: 10,
    _Key.Key_Left: -1, _Key.Key_Down: -1, _Key.Key_B: -1, _Key.Key_PageDown: -10,
}  # fmt: skip
_CLICK_PIXELS = 4
_Button = QtCore.Qt.MouseButton


class SliceView(QtWidgets.QWidget):
    def __init__(self, core: Core, name: str, crosshair: Crosshair, enlarge: Callable[[str], None]) -> None:
        super().__init__()
        self._name, self._crosshair, self._enlarge = name, crosshair, enlarge
        self.ruler: Ruler | None = None
        self._ruler_start: Array | None = None
        self.renderer = SliceRenderer(core, name, self.update)
        self._last = self._pressed_at = QtCore.QPointF()
        self._dragging = False
        self.setMouseTracking(True)
        crosshair.followers.append(self.update)
        self.setMinimumSize(120, 120)
        self.setFocusPolicy(QtCore.Qt.FocusPolicy.ClickFocus)

    def resizeEvent(self, event: Any) -> None:
        ratio = self.devicePixelRatioF()
        self.renderer.resize(round(self.width() * ratio), round(self.height() * ratio))

    def paintEvent(self, event: Any) -> None:
        pixels = self.renderer.render()
        height, width, _ = pixels.shape
        painter = QtGui.QPainter(self)
        painter.drawImage(
            self.rect(), QtGui.QImage(pixels.data, width, height, 3 * width, QtGui.QImage.Format.Format_RGB888)
        )
        painter.setPen(QtGui.QColor("white"))
        corner = QtCore.Qt.AlignmentFlag.AlignBottom | QtCore.Qt.AlignmentFlag.AlignLeft
        painter.drawText(self.rect().adjusted(6, 4, -6, -16), corner, self._place())
        self._draw_crosshair(painter)
        if self.ruler is not None:
            self.ruler.draw(painter, self.renderer.node, self.devicePixelRatioF())
        painter.end()

    def _place(self) -> str:
        """Millimetres from the scanner's origin along the slice's normal, as the light-box gives them."""
        normal, point = slice_to_world(self.renderer.node)[:3, 2:].T
        axis = int(abs(normal).argmax())
        mm = float(normal @ point) * (1 if normal[axis] > 0 else -1)
        return f"{('LR', 'PA', 'IS')[axis][mm >= 0]} {abs(mm):.1f} mm"

    def _draw_crosshair(self, painter: QtGui.QPainter) -> None:
        """Four short arms, which leave the spot itself uncovered."""
        column, row = self._crosshair.pixel_in(self.renderer.node)
        centre = QtCore.QPointF(column, self.renderer.node.GetDimensions()[1] - 1 - row) / self.devicePixelRatioF()
        painter.setPen(QtGui.QColor(86, 180, 233))
        for arm in (QtCore.QPointF(x, y) for x, y in ((1, 0), (-1, 0), (0, 1), (0, -1))):
            painter.drawLine(centre + arm * 6, centre + arm * 18)

    def _pixel(self, event: Any) -> tuple[float, float]:
        """As the slice node counts them, from the bottom left."""
        position = event.position() * self.devicePixelRatioF()
        return position.x(), self.renderer.node.GetDimensions()[1] - 1 - position.y()

    def _point(self, event: Any) -> Array:
        return transform_points(pixel_to_world(self.renderer.node), [*self._pixel(event), 0])

    def _background(self) -> Any:
        return self.renderer.logic.GetBackgroundLayer().GetVolumeNode()

    def scroll_slices(self, steps: int) -> None:
        logic = self.renderer.logic
        logic.SetSliceOffset(logic.GetSliceOffset() + steps * logic.GetLowestVolumeSliceSpacing()[2])
        self._crosshair.moved()

    def _zoom(self, factor: float) -> None:
        width, height, depth = self.renderer.node.GetFieldOfView()
        self.renderer.node.SetFieldOfView(width * factor, height * factor, depth)

    def wheelEvent(self, event: Any) -> None:
        direction = (event.angleDelta().y() > 0) - (event.angleDelta().y() < 0)
        if event.modifiers() & QtCore.Qt.KeyboardModifier.ControlModifier:
            self._zoom(0.9**direction)
        else:
            self.scroll_slices(direction)

    def keyPressEvent(self, event: Any) -> None:
        self.scroll_slices(_SLICE_KEYS.get(event.key(), 0))

    def mousePressEvent(self, event: Any) -> None:
        self._last = self._pressed_at = event.position()
        self._dragging = False
        has_shift = bool(event.modifiers() & QtCore.Qt.KeyboardModifier.ShiftModifier)
        if has_shift and event.button() == _Button.LeftButton:
            self.ruler, self._ruler_start = None, self._point(event)
            self.update()

    def mouseDoubleClickEvent(self, event: Any) -> None:
        self._dragging = True  # so that its release does not move the crosshair again
        self._last = event.position()
        if event.button() == _Button.LeftButton:
            self._enlarge(self._name)

    def mouseReleaseEvent(self, event: Any) -> None:
        was_measuring, self._ruler_start = self._ruler_start is not None, None
        if event.button() == _Button.LeftButton and not (self._dragging or was_measuring):
            self._crosshair.place(self.renderer.node, self._pixel(event))

    def enterEvent(self, event: Any) -> None:
        if not isinstance(QtWidgets.QApplication.focusWidget(), QtWidgets.QLineEdit):
            self.setFocus()  # so that the slice keys go to the view under the cursor

    def mouseMoveEvent(self, event: Any) -> None:
        self._crosshair.hover(self.renderer.logic, self._pixel(event))
        self._dragging |= (event.position() - self._pressed_at).manhattanLength() > _CLICK_PIXELS
        moved, self._last = event.position() - self._last, event.position()
        node, volume = self.renderer.node, self._background()
        if self._ruler_start is not None:
            self.ruler = Ruler(self._ruler_start, self._point(event))
            self.update()
        elif event.buttons() & _Button.RightButton:
            self._zoom(0.99 ** moved.y())
        elif event.buttons() & _Button.MiddleButton:
            step, (x, y, z) = node.GetFieldOfView()[0] / self.width(), node.GetXYZOrigin()
            node.SetXYZOrigin(x - moved.x() * step, y + moved.y() * step, z)
        elif event.buttons() & _Button.LeftButton and volume is not None and self._dragging:
            display = volume.GetDisplayNode()
            window, level = display.GetWindow(), display.GetLevel()
            display.SetAutoWindowLevel(False)
            display.SetWindowLevel(window * 1.005 ** moved.x(), level - window * 0.003 * moved.y())
