"""The light-box of the open scan: what the first slice view shows, through the whole brain."""

import math

from PIL.Image import Image

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.volume import Volume, bounding_box
from BrainPrepLib.methods.core.outputs import BY_ROLE
from BrainPrepLib.quality import lightbox, pictures
from BrainPrepLib.scene.mrml import display, nodes
from BrainPrepLib.scene.mrml.nodes import ROLE, Node
from BrainPrepLib.scene.sync.screen import Screen
from BrainPrepLib.scene.views import slices
from BrainPrepLib.scene.views.slice_views import OUTLINED

PLANES = (None, *pictures.PLANES)
"""None is the one in which the scan was acquired."""
_LARGEST_TILE = 200  # pixels that are sampled; a larger tile is stretched


def columns_for(count: int, width: int, height: int) -> tuple[int, int]:
    """The number of columns that gives the largest tiles in this space, and the side of a tile."""
    sides = {columns: min(width // columns, height // math.ceil(count / columns)) for columns in range(1, 13)}
    columns = max(sides, key=lambda n: sides[n])
    return columns, max(sides[columns], 16)


class LightBoxSheet:
    def __init__(self, screen: Screen) -> None:
        self._screen = screen
        self.plane: str | None = None
        self.page = 0
        self._stack: lightbox.Stack | None = None
        self._marks: tuple[object, list[Image]] = (None, [])

    def layers(self) -> tuple[Node | None, Node | None, Node | None]:
        """Background, field and label map. The first is None if there is nothing to draw."""
        screen, views = self._screen, self._screen.views.in_sight()
        background, foreground, label = slices.layers_of(views[0]) if views else (None, None, None)
        has_result = screen.drawing is not None and screen.drawing.edit_state.mask is not None
        if not has_result or not nodes.has_voxels(background) or not screen.draws(background):
            return None, None, None
        foreground, label = (
            node if node is not None and node.GetAttribute(ROLE) else None for node in (foreground, label)
        )
        if foreground is not None and foreground.GetAttribute(ROLE) == "registered":
            return foreground, None, label
        return background, foreground, label

    def _outlined(self) -> list[Node]:
        outputs, label = self._screen.outputs, self.layers()[2]
        mask = None if outputs is None or self._screen.views.in_template else outputs.get("mask")
        found = [label] if label and label.GetAttribute(ROLE) in OUTLINED else []
        return [*found, mask] if mask and mask.GetDisplayVisibility() else found

    def _marks_key(self) -> object:
        drawing, spot = self._screen.drawing, self._screen.spot
        outlined = [(node.GetID(), nodes.content_stamp(node)) for node in self._outlined()]
        return (
            self.plane,
            self.page,
            drawing and drawing.edit_state.mask,
            outlined,
            None if spot is None else spot.tolist(),
        )

    def key(self) -> object:
        """Changes when the tiles would; None if there is nothing to draw."""
        layers = self.layers()
        if layers[0] is None:
            return None
        times = [(node.GetID(), nodes.content_stamp(node)) for node in layers if node is not None]
        return times, display.window_of(layers[0]), self._screen.views.opacity, self._marks_key()

    def choose_slices(self) -> lightbox.Stack:
        background, drawing = self.layers()[0], self._screen.drawing
        assert background is not None and drawing is not None and drawing.edit_state.mask is not None
        grid, mask = nodes.shown_grid(background), drawing.edit_state.mask
        in_scan = grid.shape == mask.grid.shape and not self._screen.views.in_template
        box = mask.box if in_scan else bounding_box(nodes.voxels(background))
        self._stack = lightbox.Stack(grid, box, self.plane, self.page)
        return self._stack

    def tiles(self, side: int) -> list[bytes]:
        """Each of the slices that were last chosen, as a PPM file."""
        (background, field, label), stack, drawing = self.layers(), self._stack, self._screen.drawing
        assert background is not None and stack is not None and drawing is not None
        side = min(side, _LARGEST_TILE)
        if drawing.edit_state.preview is not None and not self._screen.views.in_template:
            drawing.head.refresh(map(stack.box, stack.indices))
        if self._marks[0] != (key := (self._marks_key(), side, stack.indices, stack.grid.voxel_to_world.tolist())):
            self._marks = key, lightbox.marks(stack, side, self._outlines(), self._screen.spot)
        filled = None if label is None or label in self._outlined() else _volume(label)
        output = None if label is None else BY_ROLE.get(label.GetAttribute(ROLE))
        colours = None
        if output is not None and output.legend is not None:
            colours = {value: (rgb, output.legend.opacity) for value, (_, rgb) in output.legend.labels.items()}
        window, opacity = display.window_of(background), self._screen.views.opacity
        layers = lightbox.Layers(_volume(background), window, field and _volume(field), opacity, filled, colours)
        pixels = (tile.tobytes() for tile in lightbox.tiles(layers, stack, side, self._marks[1]))
        return [b"P6 %d %d 255\n" % (side, side) + each for each in pixels]

    def _outlines(self) -> dict[tuple[int, int, int], Volume]:
        drawing, found = self._screen.drawing, {}
        assert drawing is not None and drawing.edit_state.mask is not None
        for node in self._outlined():
            if (role := node.GetAttribute(ROLE)) in OUTLINED:
                found[OUTLINED[role]] = _volume(node)
            else:
                found[pictures.OUTLINE] = drawing.edit_state.mask.following(nodes.shown_grid(self._screen.node)).whole()
        return found

    def point_in(self, tile: int, across: float, down: float) -> Array:
        assert self._stack is not None
        return self._stack.point_in(self._stack.indices[tile], across, down)

    def go_to(self, tile: int) -> None:
        """Take the slice view of this plane to a tile, and leave the other two where they are."""
        if (stack := self._stack) is not None and tile < len(stack.indices):
            slices.slide_to(self._screen.scene, stack.centre(stack.indices[tile]), slices.view_of(stack.plane))


def _volume(node: Node) -> Volume:
    return Volume(nodes.voxels(node), nodes.shown_grid(node).voxel_to_world)
