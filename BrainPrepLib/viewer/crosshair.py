"""The viewer's crosshair, which is where its three slices meet, and the value under the cursor."""

from collections.abc import Callable
from typing import Any

import numpy as np

from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.scene.mrml import nodes
from BrainPrepLib.scene.views.slices import meeting_point, pixel_to_world, slide_to


class Crosshair:
    def __init__(self, scene: Any) -> None:
        self._scene = scene
        self.followers: list[Callable[[], None]] = []
        self.on_hover: Callable[[str], None] = lambda text: None

    def pixel_in(self, view: Any) -> Array:
        return transform_points(np.linalg.inv(pixel_to_world(view)), meeting_point(self._scene))[:2]

    def place(self, view: Any, pixel: tuple[float, float]) -> None:
        slide_to(self._scene, transform_points(pixel_to_world(view), [*pixel, 0]))
        self.moved()

    def moved(self) -> None:
        for redraw in self.followers:
            redraw()

    def hover(self, logic: Any, pixel: tuple[float, float]) -> None:
        point = transform_points(pixel_to_world(logic.GetSliceNode()), [*pixel, 0])
        parts = ["RAS {:.0f}, {:.0f}, {:.0f} mm".format(*point.round() + 0.0)]
        for node in filter(
            None, (layer.GetVolumeNode() for layer in (logic.GetBackgroundLayer(), logic.GetForegroundLayer()))
        ):
            volume = nodes.node_volume(node)
            voxel = np.rint(transform_points(nodes.shown_grid(node).world_to_voxel, point)).astype(int)
            if ((voxel >= 0) & (voxel < volume.grid.shape)).all():
                parts.append(_reading(node, float(volume.data[tuple(voxel)])))
        self.on_hover(" · ".join(filter(None, parts)))


def _reading(node: Any, value: float) -> str:
    if node.GetAttribute(nodes.ROLE) not in ("field", "change"):
        return f"value {value:.4g}"
    # The field's window is centred on its mean.
    return f"changed by {value / node.GetDisplayNode().GetLevel() - 1:+.0%}" if value else ""
