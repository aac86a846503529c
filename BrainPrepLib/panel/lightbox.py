"""The light-box: a button for each slice, among the host's views."""

from functools import partial

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.section import PanelContext, pixmap_of
from BrainPrepLib.panel.words import _
from BrainPrepLib.quality.lightbox import SLICES
from BrainPrepLib.scene.sheet import Sheet, columns_for


class LightBox:
    def __init__(self, context: PanelContext) -> None:
        self._controller, self._space = context.controller, context.host.light_box
        self.sheet = Sheet(context.controller)
        self.tiles = [qt.QToolButton(self._space) for _index in range(SLICES)]
        for index, tile in enumerate(self.tiles):
            tile.setStyleSheet("QToolButton { border: 0; padding: 0; background: black }")
            tile.setFocusPolicy(qt.Qt.NoFocus)
            tile.setToolTip(_("Go to this slice"))
            tile.clicked.connect(context.guard(partial(self.sheet.go_to, index)))
        self._drawn: object = ()

    def draw(self) -> None:
        """Called from the timer. A drag is drawn when it ends: the slice views follow it, and this would slow them."""
        if not self._space.isVisible() or self._controller.state.previewing:
            return
        width, height = self._space.property("width"), self._space.property("height")
        content = self.sheet.key()
        if (content, width, height) == self._drawn:
            return
        self._drawn = content, width, height
        columns, side = columns_for(width, height)
        left, top = (width - columns * side) // 2, (height - -(-SLICES // columns) * side) // 2
        pictures = [] if content is None else self.sheet.tiles(side)
        for index, tile in enumerate(self.tiles):
            tile.setVisible(bool(pictures))
            if pictures:
                smooth = qt.Qt.SmoothTransformation
                tile.setIcon(qt.QIcon(pixmap_of(pictures[index]).scaled(side, side, qt.Qt.KeepAspectRatio, smooth)))
                tile.setIconSize(qt.QSize(side, side))
                tile.setGeometry(left + index % columns * side, top + index // columns * side, side, side)
