"""The light-box: a button for each slice under the case's name, among the host's views."""

import math
import time
from dataclasses import replace
from functools import partial
from typing import Any

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.widgets.captions import overlay_label, put, title
from BrainPrepLib.panel.widgets.events import EventWatcher
from BrainPrepLib.panel.widgets.section import PanelContext, line_height, pixmap_of
from BrainPrepLib.panel.words import _
from BrainPrepLib.quality.lightbox import MOST_SLICES, Stack
from BrainPrepLib.scene.mrml.nodes import ROLE
from BrainPrepLib.scene.views.captions import caption
from BrainPrepLib.scene.views.light_box import LightBoxSheet, columns_for

_PAUSE_S = 0.12  # between two drawings during a drag, in which the slider has the window to itself


class LightBox:
    def __init__(self, context: PanelContext) -> None:
        self._context, self._space = context, context.host.light_box
        self.sheet = LightBoxSheet(context.screen)
        self.heading = overlay_label(self._space)
        self.tiles = [qt.QToolButton(self._space) for _index in range(MOST_SLICES)]
        for index, tile in enumerate(self.tiles):
            tile.setStyleSheet("QToolButton { border: 0; padding: 0; background: black }")
            tile.setFocusPolicy(qt.Qt.NoFocus)
            tile.setToolTip(_("Go to this slice"))
            tile.clicked.connect(context.guard(partial(self.sheet.go_to, index)))
        self.pager = qt.QToolButton(self._space)
        self.pager.setStyleSheet("QToolButton { border: 0; color: black; background: #f7e98e }")
        self.pager.setFocusPolicy(qt.Qt.NoFocus)
        self.pager.setToolTip(_("Show the slices that lie between these. The mouse wheel does so too."))
        self.pager.clicked.connect(context.guard(partial(self.turn_page, 1)))
        self.pager.setVisible(False)
        self._wheel = EventWatcher(qt.QEvent.Wheel, self._wheel_turned)
        self._space.installEventFilter(self._wheel)
        self._drawn: object = ()
        self._drawn_at = 0.0

    def turn_page(self, by: int) -> None:
        self.sheet.page += by

    def _wheel_turned(self, event: Any) -> bool:
        if turn := event.angleDelta().y():
            self.turn_page(-1 if turn > 0 else 1)
        return True

    def _draw_pager(self, stack: Stack | None, width: int, height: int) -> None:
        self.pager.setVisible(stack is not None and stack.pages > 1)
        if stack is not None:
            text = _("{shown} of {count} slices, page {page} of {pages}. Show the others (M)")
            self.pager.setText(
                text.format(shown=len(stack.indices), count=stack.count, page=stack.page + 1, pages=stack.pages)
            )
            self.pager.adjustSize()
            self.pager.move((width - self.pager.property("width")) // 2, height - self.pager.property("height"))

    def draw(self) -> None:
        session = self._context.workspace.session
        dragging = session.edit_state.preview is not None
        if not self._space.isVisible() or (dragging and time.monotonic() - self._drawn_at < _PAUSE_S):
            return
        if dragging and session.busy:  # the slider has been let go, and the worker needs the cores
            return
        width, height = self._space.property("width"), self._space.property("height")
        content, (text, style) = self.sheet.key(), self._title()
        if (content, text, width, height) == self._drawn:
            return
        self.heading.setStyleSheet(f"{style}; font-weight: bold")
        put(self.heading, text, width - 4, (0.5, 0))
        stack = None if content is None else self.sheet.choose_slices()
        self._draw_pager(stack, width, height)
        count, margin = 0 if stack is None else len(stack.indices), line_height() + 8
        columns, side = columns_for(max(count, 1), width, height - 2 * margin)
        left, top = (width - columns * side) // 2, (height - math.ceil(count / columns) * side) // 2
        pictures = self.sheet.tiles(side) if count else []
        for index, tile in enumerate(self.tiles):
            tile.setVisible(index < count)
            if index < count:
                smooth = qt.Qt.SmoothTransformation
                tile.setIcon(qt.QIcon(pixmap_of(pictures[index]).scaled(side, side, qt.Qt.KeepAspectRatio, smooth)))
                tile.setIconSize(qt.QSize(side, side))
                tile.setGeometry(left + index % columns * side, top + index // columns * side, side, side)
        # Asked again, since drawing during a drag brings these slices of the head up to date.
        self._drawn, self._drawn_at = (self.sheet.key(), text, width, height), time.monotonic()

    def _title(self) -> tuple[str, str]:
        screen, background = self._context.screen, self.sheet.layers()[0]
        if background is None:
            return "", "color: white"
        shown = caption(screen, screen.views.in_sight()[0])
        return title(replace(shown, role=background.GetAttribute(ROLE) or shown.role), self._context)
