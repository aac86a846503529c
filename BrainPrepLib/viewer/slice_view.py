"""A slice view: wheel to scroll, drag for window/level, right-drag or Ctrl+wheel to zoom, middle-drag to pan."""

from typing import Any

from PySide6 import QtCore, QtGui, QtWidgets

from BrainPrepLib.viewer.core import Core
from BrainPrepLib.viewer.renderer import SliceRenderer

_Button = QtCore.Qt.MouseButton


class SliceView(QtWidgets.QWidget):
    def __init__(self, core: Core, name: str) -> None:
        super().__init__()
        self.renderer = SliceRenderer(core, name, self.update)
        self._last = QtCore.QPointF()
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
        volume, node = self._background(), self.renderer.node
        caption = (
            f"{node.GetOrientation()} {node.GetSliceOffset():.1f} mm\n{'' if volume is None else volume.GetName()}"
        )
        painter.drawText(self.rect().adjusted(6, 4, -6, -4), caption)
        left = "A" if node.GetOrientation() == "Sagittal" else "R"
        painter.drawText(6, self.height() // 2, left)
        painter.end()

    def _background(self) -> Any:
        return self.renderer.logic.GetBackgroundLayer().GetVolumeNode()

    def scroll_slices(self, steps: int) -> None:
        logic = self.renderer.logic
        logic.SetSliceOffset(logic.GetSliceOffset() + steps * logic.GetLowestVolumeSliceSpacing()[2])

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
        steps = {QtCore.Qt.Key.Key_Right: 1, QtCore.Qt.Key.Key_Left: -1}
        self.scroll_slices(steps.get(event.key(), 0))

    def mousePressEvent(self, event: Any) -> None:
        self._last = event.position()

    def mouseMoveEvent(self, event: Any) -> None:
        moved, self._last = event.position() - self._last, event.position()
        node, volume = self.renderer.node, self._background()
        if event.buttons() & _Button.RightButton:
            self._zoom(0.99 ** moved.y())
        elif event.buttons() & _Button.MiddleButton:
            step, (x, y, z) = node.GetFieldOfView()[0] / self.width(), node.GetXYZOrigin()
            node.SetXYZOrigin(x - moved.x() * step, y + moved.y() * step, z)
        elif event.buttons() & _Button.LeftButton and volume is not None:
            display = volume.GetDisplayNode()
            window, level = display.GetWindow(), display.GetLevel()
            display.SetAutoWindowLevel(False)
            display.SetWindowLevel(window * 1.005 ** moved.x(), level - window * 0.003 * moved.y())
