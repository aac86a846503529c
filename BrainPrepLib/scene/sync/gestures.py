"""What a click or a stroke in the views does to the open scan's mask."""

from collections.abc import Sequence

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.imaging.pull import pull, stroke, unit_of
from BrainPrepLib.imaging.volume import Volume
from BrainPrepLib.methods.core.threads import one_blas_thread
from BrainPrepLib.scene.mrml import nodes
from BrainPrepLib.scene.mrml.nodes import Node
from BrainPrepLib.scene.sync.screen import Screen
from BrainPrepLib.scene.views import slices
from BrainPrepLib.scene.views.view_table import LESIONS
from BrainPrepLib.workspace.workspace import Workspace

PULL, BRUSH, ERASER, PROTECT, ADD_LESION = "pull", "brush", "eraser", "protect", "add lesion"
SIZES = (2, 3, 5, 8, 12, 20, 30)
"""The brush's diameters, in mm of a human head."""


def point_in(view: Node, across: float, down: float) -> Array:
    """From shares of a view's width and height, counted from its top left."""
    columns, rows, _ = view.GetDimensions()
    return transform_points(slices.pixel_to_world(view), [across * columns - 0.5, (1 - down) * rows - 0.5, 0])


class Gestures:
    def __init__(self, screen: Screen, workspace: Workspace) -> None:
        self._screen, self._session, self._reviewer = screen, workspace.session, workspace.reviewer
        self._lesion_review = workspace.lesion_review
        self.tool = ""
        self._size = SIZES.index(8)

    def choose(self, tool: str) -> None:
        """The same tool again puts it down."""
        self.tool = "" if tool == self.tool or self._session.edit_state.mask is None else tool
        views, node = self._screen.views, self._screen.node
        if self.tool == ADD_LESION and views.chosen(self._screen.drawing) != LESIONS:
            self.tool = ""
            raise InputError("A lesion is added among the changed lesions; press F first.")
        if self.tool not in ("", ADD_LESION) and node is not None:
            views.overlay = True
            self._screen.show_view(views.current if views.current in ("mask", "series") else "mask")
            if views.visit:
                views.face(node)
                self._reviewer.expect_edits()
        self._session.messages.note_change()

    def follow(self) -> None:
        """Call it after each action."""
        if self.tool == ADD_LESION and self._screen.views.chosen(self._screen.drawing) != LESIONS:
            self.choose("")

    def resize(self, by: int) -> None:
        self._size = min(max(self._size + by, 0), len(SIZES) - 1)
        self._session.messages.note_change()

    @property
    def diameter_mm(self) -> float:
        mask = self._session.edit_state.mask
        return SIZES[self._size] * (1.0 if mask is None else unit_of(mask))

    def turn_to(self, view: Node | None) -> None:
        """If the view shows another series of the visit, open that one, so that the tool works on it."""
        for each, series in self._screen.series_views():
            if each is view and (series.source is None or series.source is not self._session.source):
                self._reviewer.open_series(series.name)

    def make(self, path: Sequence[Array], background: Node | None) -> None:
        """`path` is in the world of the views, and `background` is what it was drawn on."""
        edit_state, node, screen = self._session.edit_state, self._screen.node, self._screen
        if edit_state.mask is None or node is None or not self.tool:
            return
        if not screen.draws(background) or screen.views.in_template:
            raise InputError(f"Draw on a picture of {node.GetName()} itself; choose Mask in the View menu to see one.")
        mask, scan = edit_state.mask, nodes.voxels(node)
        if scan.shape != mask.grid.shape:
            raise InputError(f"{node.GetName()} has changed since this mask was made; press Apply.")
        points = transform_points(mask.grid.voxel_to_world @ nodes.shown_grid(node).world_to_voxel, np.array(path))
        if self.tool == ADD_LESION:
            self._lesion_review.add(points[-1])
            self.choose("")
        elif self.tool == PULL:
            with one_blas_thread():
                pulled = pull(mask, Volume(scan, mask.grid.voxel_to_world), points[-1], edit_state.held_points)
            if pulled.same_as(mask):
                self._session.messages.notify("The outline did not move: it is there already, or too far away.")
            edit_state.paint(pulled, held=points[-1])
        elif self.tool == PROTECT:
            edit_state.protect(stroke(mask.grid, points, self.diameter_mm / 2))
        else:
            edit_state.paint(mask.painted(stroke(mask.grid, points, self.diameter_mm / 2), self.tool == BRUSH))
