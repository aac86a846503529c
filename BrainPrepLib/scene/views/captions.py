"""What should be written on a slice view. It is read from what the view draws, so it holds whoever put that there."""

from dataclasses import dataclass

import numpy as np

from BrainPrepLib.imaging.geometry import transform_points
from BrainPrepLib.scene.mrml import nodes
from BrainPrepLib.scene.mrml.nodes import ROLE, Node
from BrainPrepLib.scene.sync.screen import Screen
from BrainPrepLib.scene.views import slices
from BrainPrepLib.scene.views.slice_views import OUTLINED
from BrainPrepLib.workspace.scan.series import VisitSeries

SCAN, OTHER = "scan", "other"
_SPOT_REACH_MM = 8.0


@dataclass(frozen=True)
class Caption:
    role: str = ""
    """The background's; or `SCAN` for the user's own volume, `OTHER` for one that is not the open scan's."""
    name: str = ""
    """The scan's, or that other volume's."""
    overlay: str = ""
    """The role of what lies over it."""
    outlined: bool = False
    sides: str = ""
    """The letters for the view's left and right edges."""
    spot: tuple[float, float] | None = None
    """The marked place, if it is in or near this slice: shares of the view's width and height, from the top left."""
    series: VisitSeries | None = None
    """In a view of a visit's series, which that is."""


def caption(screen: Screen, view: Node) -> Caption:
    background, foreground, label = slices.layers_of(view)
    series = next((series for each, series in screen.series_views() if each is view), None)
    if background is None:
        return Caption() if series is None else Caption(SCAN, series.name, series=series)
    across = slices.slice_to_world(view)[:3, 0]
    axis = int(np.abs(across).argmax())
    sides = ("LR", "PA", "IS")[axis][:: 1 if across[axis] > 0 else -1]
    if series is not None and not screen.draws(background):
        return Caption(background.GetAttribute(ROLE) or SCAN, series.name, outlined=True, sides=sides, series=series)
    if screen.node is None or not screen.draws(background):
        return Caption(OTHER, background.GetName(), sides=sides)
    overlays = [role for node in (foreground, label) if node and (role := node.GetAttribute(ROLE))]
    mask = None if screen.outputs is None else screen.outputs.get("mask")
    outlined = any(role in OUTLINED for role in overlays) or (mask is not None and bool(mask.GetDisplayVisibility()))
    role = background.GetAttribute(ROLE) or SCAN
    return Caption(
        role, screen.node.GetName(), next(iter(overlays), ""), outlined, sides, _spot(screen, view, background), series
    )


def _spot(screen: Screen, view: Node, background: Node) -> tuple[float, float] | None:
    if (spot := screen.spot) is None or not nodes.has_voxels(background):
        return None
    if abs(transform_points(np.linalg.inv(slices.slice_to_world(view)), spot)[2]) > _SPOT_REACH_MM:
        return None
    x, y, _ = transform_points(np.linalg.inv(slices.pixel_to_world(view)), spot) / view.GetDimensions()
    return round(float(x), 3), round(1 - float(y), 3)
