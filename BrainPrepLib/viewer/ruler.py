"""The viewer's ruler: one straight line in one slice."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from PySide6 import QtCore, QtGui

from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.scene.views.slices import pixel_to_world, slice_to_world

COLOUR = (0, 255, 120)
_IN_SLICE_MM = 0.01


@dataclass
class Ruler:
    start: Array
    end: Array
    """RAS mm, so that it stays on the anatomy through a zoom or a pan."""

    def draw(self, painter: QtGui.QPainter, view: Any, pixel_ratio: float) -> None:
        """Only in the slice in which it was drawn."""
        ends = np.array([self.start, self.end])
        if np.abs(transform_points(np.linalg.inv(slice_to_world(view)), ends)[:, 2]).max() > _IN_SLICE_MM:
            return
        pixels = transform_points(np.linalg.inv(pixel_to_world(view)), ends)
        first, last = (QtCore.QPointF(x, view.GetDimensions()[1] - 1 - y) / pixel_ratio for x, y, _ in pixels)
        painter.setPen(QtGui.QPen(QtGui.QColor(*COLOUR), 2))
        painter.drawLine(first, last)
        box = QtCore.QRectF(last + QtCore.QPointF(6, -20), QtCore.QSizeF(70, 18))
        painter.fillRect(box, QtGui.QColor(0, 0, 0, 180))
        painter.drawText(box, QtCore.Qt.AlignmentFlag.AlignCenter, self.text)

    @property
    def text(self) -> str:
        return f"{np.linalg.norm(self.end - self.start):.1f} mm"
