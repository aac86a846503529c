"""Bringing a comparison of two visits into the views, and taking the views to the current lesion."""

from collections.abc import Callable

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.scene.mrml.change_nodes import Shown
from BrainPrepLib.scene.sync.screen import Screen
from BrainPrepLib.scene.views import slices
from BrainPrepLib.scene.views.view_table import COMPARING, LESIONS, SERIES
from BrainPrepLib.workspace.workspace import Workspace

_NARROWEST_MM = 70.0
_WIDTH_OVER_REACH = 4.0


class ChangeViews:
    """`moved` tells the host that the views have gone to another place."""

    def __init__(self, screen: Screen, workspace: Workspace, moved: Callable[[], None]) -> None:
        self._screen, self._reviewer, self._moved = screen, workspace.reviewer, moved
        self._messages = workspace.session.messages
        self._comparer, self._review = workspace.comparer, workspace.lesion_review
        self._jumps: int | None = None
        self._visit: object = None

    @property
    def shows_lesions(self) -> bool:
        return self._screen.views.chosen(self._screen.drawing) == LESIONS

    def step(self, by: int) -> None:
        """To another lesion. From another view it goes to the current one, and from the anchor to the visit's FLAIR."""
        self._messages.clear()
        if self.shows_lesions:
            self._review.step(by)
            return
        item, views = self._reviewer.item, self._screen.views
        if item is None or item.visit is None or item.visit.earlier is None:
            raise InputError("There is no earlier visit to compare this scan with.")
        flairs = [name for name in item.visit.series if item.visit.entry.details[name].kind == "FLAIR"]
        if flairs and item.case.name == item.visit.anchor != flairs[0] and not self._review.can_undo:
            self._reviewer.open_series(flairs[0])
        elif not self._reviewer.loading and LESIONS not in views.available(self._screen.drawing):
            raise InputError("No earlier visit has a series of this contrast that is aligned with this one.")
        self._screen.show_view(LESIONS)

    def confirm(self) -> None:
        self._check_shown()
        self._review.confirm()

    def dismiss(self) -> None:
        self._check_shown()
        self._review.dismiss()

    def _check_shown(self) -> None:
        if not self.shows_lesions:
            raise InputError("That key decides on a changed lesion. Press F to see them.")

    def leave_with_the_visit(self) -> None:
        """Call it before the scene is drawn. The next visit's masks are to be checked first."""
        item, views = self._reviewer.item, self._screen.views
        visit = None if item is None or item.visit is None else item.visit.series
        if visit != self._visit and views.current == LESIONS:
            views.current = SERIES
        self._visit = visit

    def follow(self) -> None:
        """Call it after the scene has been drawn."""
        screen, drawing = self._screen, self._screen.drawing
        view = screen.views.chosen(drawing)
        self._comparer.want(view in COMPARING)
        if drawing is None:
            return
        compared, reading = self._comparer.compared, self._review.reading
        shown = Shown()
        if compared is not None and reading is not None:
            shown = Shown(compared.images, reading.lesions, self._review.current)
        if shown != drawing.changes.shown:
            drawing.changes.shown = shown
            if view in COMPARING:
                screen.show()
        if view != LESIONS:
            self._jumps = None
        elif self._jumps != self._review.jumps and (lesion := self._review.current) is not None:
            self._jumps, first = self._review.jumps, screen.views.face(screen.node)
            screen.views.earlier_in_place = False
            screen.show()
            point = screen.to_shown(np.array(lesion.world_mm))
            slices.slide_to(screen.scene, point)
            slices.enlarge(first, point, max(_NARROWEST_MM, _WIDTH_OVER_REACH * lesion.reach_mm))
            screen.views.is_enlarged = True
            self._moved()
