"""The light-box of the chosen scan: the current view, through the whole brain."""

import math
from dataclasses import replace

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.quality import lightbox, pictures
from BrainPrepLib.scene import nodes
from BrainPrepLib.scene.controller import Controller
from BrainPrepLib.scene.outputs import SEGMENT

PLANES = tuple(pictures.PLANES)
_LARGEST_TILE = 140  # pixels that are sampled; a larger tile is stretched


def columns_for(width: int, height: int) -> tuple[int, int]:
    """The number of columns that gives the largest tiles in this space, and the side of a tile."""
    sides = {
        columns: min(width // columns, height // math.ceil(lightbox.SLICES / columns))
        for columns in (3, 4, 5, 6, 8, 12)
    }
    columns = max(sides, key=lambda n: sides[n])
    return columns, max(sides[columns], 16)


class Sheet:
    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self.plane = "axial"
        self._grid: Grid | None = None

    def key(self) -> object:
        """Changes when the tiles would; None if there is nothing to draw."""
        controller, views = self._controller, self._controller.views
        layers, outputs = views.layers, controller.outputs
        if (
            outputs is None
            or outputs.get("mask") is None
            or layers.background is None
            or not layers.background.GetScene()
        ):
            return None
        shown = [node for node in (layers.background, layers.foreground, layers.label) if node and node.GetImageData()]
        times = [(node.GetID(), node.GetImageData().GetMTime(), self._window(node)) for node in shown]
        return self.plane, views.overlay, views.opacity, times, len(layers.outlines), outputs.mask_stamp()

    @staticmethod
    def _window(node: nodes.Node) -> tuple[float, float]:
        shown = node.GetDisplayNode()
        return (shown.GetWindowLevelMin(), shown.GetWindowLevelMax()) if hasattr(shown, "GetWindow") else (0.0, 1.0)

    def tiles(self, side: int) -> list[bytes]:
        """Each slice as a PPM file."""
        controller, views = self._controller, self._controller.views
        shown, outputs, result = views.layers, controller.outputs, controller.state.result
        assert outputs is not None and shown.background is not None
        background = shown.foreground if shown.in_template and shown.foreground else shown.background
        layers = lightbox.Layers(nodes.node_volume(background), self._window(background), opacity=views.opacity)
        if shown.in_template:
            brain = layers.background
            outlines = [nodes.read_segments(n, brain.grid, nodes.segment_ids(n)).part() for n in shown.outlines]
        else:
            fresh = result is not None and not controller.state.edits.touched(outputs)
            mask = result.images["mask"] if result is not None and fresh else outputs.mask()
            brain = layers.background if mask is None else mask.part()
            outlines = [brain] if shown.outlines and SEGMENT in nodes.segment_ids(shown.outlines[0]) else []
        if views.overlay:
            layers = replace(
                layers,
                outline=next(iter(outlines), None),
                field=None if shown.in_template else _volume(shown.foreground),
                agreement=_volume(shown.label),
            )
        self._grid = lightbox.stack(self.plane, brain, lightbox.SLICES, min(side, _LARGEST_TILE))
        return [b"P6 %d %d 255\n" % tile.shape[:2] + tile.tobytes() for tile in lightbox.tiles(layers, self._grid)]

    def go_to(self, index: int) -> None:
        """Take the slice view of this plane to a tile, and leave the other two where they are."""
        views = self._controller.views
        if self._grid is not None and views.layers.background is not None:
            normal: Array = abs(self._grid.voxel_to_world[:3, 2]) > 0
            views.slide(normal, lightbox.centre_of(self._grid, index), views.layers.background)


def _volume(node: nodes.Node | None) -> Volume | None:
    return None if node is None or node.GetScene() is None else nodes.node_volume(node)
