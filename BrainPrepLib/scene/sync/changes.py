"""Bringing a comparison of two visits into the views, and taking the views to the current lesion."""

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.scene.sync.screen import Screen
from BrainPrepLib.scene.views import slices
from BrainPrepLib.scene.views.view_table import COMPARING, LESIONS, SERIES
from BrainPrepLib.workspace.workspace import Workspace

_NARROWEST_MM = 70.0
_WIDTH_OVER_REACH = 4.0


class ChangeViews:
    def __init__(self, screen: Screen, workspace: Workspace) -> None:
        self._screen, self._reviewer = screen, workspace.reviewer
        self._comparer, self._review = workspace.comparer, workspace.lesion_review
        self._jumps: int | None = None
        self._visit: object = None

    @property
    def shows_lesions(self) -> bool:
        return self._screen.views.chosen(self._screen.drawing) == LESIONS

    def step(self, by: int) -> None:
        """To another lesion. From another view it goes to the current one, and from the anchor to the visit's FLAIR."""
        if self.shows_lesions:
            self._review.step(by)
            return
        item, views = self._reviewer.item, self._screen.views
        if item is None or item.visit is None or item.visit.earlier is None:
            raise InputError("There is no earlier visit to compare this scan with.")
        flairs = [name for name in item.visit.series if item.visit.entry.details[name].kind == "FLAIR"]
        if flairs and item.case.name == item.visit.anchor != flairs[0] and not self._review.can_undo:
            self._reviewer.open_series(flairs[0])
        elif LESIONS not in views.available(self._screen.drawing):
            raise InputError("No earlier visit has a series of this contrast that is aligned with this one.")
        self._screen.show_view(LESIONS)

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
        shown = (None, ()) if compared is None or reading is None else (compared.images, reading.lesions)
        if shown != (drawing.changes.images, drawing.changes.lesions):
            drawing.changes.images, drawing.changes.lesions = shown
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
