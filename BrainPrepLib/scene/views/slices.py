"""Where the slice views lie: in a scan's own planes, on its own slices, and linked with the second row."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import slicer
import vtk

from BrainPrepLib.imaging.geometry import Array, affine, transform_points
from BrainPrepLib.imaging.volume import Box, Grid
from BrainPrepLib.scene.mrml import nodes
from BrainPrepLib.scene.mrml.nodes import Node

ORIENTATIONS = {"Red": "Axial", "Yellow": "Sagittal", "Green": "Coronal"}
SECOND_ROW = "+"
"""What Slicer's three-over-three layout adds to the names of its second row."""
_PAIRS = tuple((name, name + SECOND_ROW) for name in ORIENTATIONS)
_EDGE = 0.02  # of a view
MOST_SERIES = 6
SERIES_VIEWS = tuple(f"Series{number + 1}" for number in range(MOST_SERIES))


def series_nodes(scene: Any, count: int = MOST_SERIES) -> list[Node]:
    return [node for name in SERIES_VIEWS[:count] if (node := scene.GetSingletonNode(name, "vtkMRMLSliceNode"))]


def slice_nodes(scene: Any) -> list[Node]:
    names = (name + row for row in ("", SECOND_ROW) for name in ORIENTATIONS)
    return [node for name in names if (node := scene.GetSingletonNode(name, "vtkMRMLSliceNode"))]


def view_of(plane: str) -> str:
    return next(name for name, orientation in ORIENTATIONS.items() if orientation.lower() == plane)


def acquired_view(grid: Grid) -> str:
    """The name of the view whose slices are those that were scanned."""
    return ("Yellow", "Green", "Red")[grid.upright_axes.index(grid.acquired_axis)]


def composite_of(view: Node) -> Node:
    """None while a layout is still making the view."""
    return view.GetScene().GetSingletonNode(view.GetLayoutName(), "vtkMRMLSliceCompositeNode")


def layers_of(view: Node) -> tuple[Node | None, Node | None, Node | None]:
    """The background, foreground and label map that a view draws."""
    if (composite := composite_of(view)) is None:
        return None, None, None
    ids = composite.GetBackgroundVolumeID(), composite.GetForegroundVolumeID(), composite.GetLabelVolumeID()
    background, foreground, label = (view.GetScene().GetNodeByID(each) if each else None for each in ids)
    return background, foreground, label


def slice_to_world(view: Node) -> Array:
    return np.asarray(slicer.util.arrayFromVTKMatrix(view.GetSliceToRAS()))


def pixel_to_world(view: Node) -> Array:
    return np.asarray(slicer.util.arrayFromVTKMatrix(view.GetXYToRAS()))


def meeting_point(scene: Any) -> Array:
    """Where the three slices meet."""
    frames = np.array([slice_to_world(view)[:3, 2:] for view in slice_nodes(scene)[:3]])
    if len(frames) == 0:
        return np.zeros(3)
    normals, points = frames[..., 0], frames[..., 1]
    return np.asarray(np.linalg.lstsq(normals, (normals * points).sum(axis=1), rcond=None)[0])


def turn_to(scene: Any, grid: Grid) -> None:
    """Lay the views along a grid's own axes. Any other plane cuts through its slices, and a brush paints stripes."""
    for view in slice_nodes(scene):
        was_modifying = view.StartModify()
        view.SetOrientation(ORIENTATIONS[view.GetLayoutName().removesuffix(SECOND_ROW)])
        upright = slice_to_world(view)
        turned = affine(grid.own_directions() @ upright[:3, :3], upright[:3, 3])
        view.GetSliceToRAS().DeepCopy(slicer.util.vtkMatrixFromArray(turned))
        _name_the_plane(view)
        view.UpdateMatrices()
        view.EndModify(was_modifying)


def _name_the_plane(view: Node) -> None:
    """Slicer logs an error when it loads a scene with a plane that has no name. Its view's menu offers this one too."""
    if view.GetOrientation() == "Reformat":
        view.AddSliceOrientationPreset("Scan", slicer.util.vtkMatrixFromArray(slice_to_world(view)[:3, :3]))


def frame(scene: Any, grid: Grid, box: Box | None = None) -> None:
    """Turn to a grid, and centre and zoom on a brain's box in it."""
    turn_to(scene, grid)
    part = grid if box is None else grid.cropped(box)
    width = float((part.spacing * part.shape).max()) * (1.0 if box is None else 1.2)
    for view in slice_nodes(scene):
        view.SetXYZOrigin(0, 0, 0)
        _zoom(view, width)
    # Off the midline, which shows little but the fissure.
    off_centre = 0.0 if box is None else 0.02 * width
    point = grid.nearest_centre(part.centre + off_centre * grid.own_directions()[:, 0])
    for view in slice_nodes(scene):
        view.JumpSliceByCentering(*point)


def _on_a_slice(view: Node, point: Array) -> Array:
    """Between two slices a view shows a blend of them, under the outline of one."""
    background = layers_of(view)[0]
    return point if not nodes.has_voxels(background) else nodes.shown_grid(background).nearest_centre(point)


def centre_on(scene: Any, point: Array) -> None:
    for view in slice_nodes(scene):
        view.JumpSliceByCentering(*_on_a_slice(view, point))


def enlarge(view: Node, point: Array, width: float) -> None:
    """Centre one view on a point, with `width` mm across its shorter side."""
    view.SetXYZOrigin(0, 0, 0)
    view.JumpSliceByCentering(*_on_a_slice(view, point))
    _zoom(view, width)


def bring_into_view(scene: Any, point: Array) -> None:
    """Move the slices to a point. A view is panned only if the point would lie outside it."""
    slide_to(scene, point)
    for view in slice_nodes(scene):
        share = transform_points(np.linalg.inv(pixel_to_world(view)), point)[:2] / view.GetDimensions()[:2]
        if share.min() < _EDGE or share.max() > 1 - _EDGE:
            view.JumpSliceByCentering(*_on_a_slice(view, point))


def slide_to(scene: Any, point: Array, name: str = "") -> None:
    """Move the slices to a point without panning: all of them, or the view of that name and the one below it."""
    for view in slice_nodes(scene):
        if view.GetLayoutName().startswith(name):
            view.JumpSliceByOffsetting(*_on_a_slice(view, point))


def cut_box(view: Node, grid: Grid) -> Box:
    """The box of a grid that a view's plane cuts, with the neighbours that it interpolates from."""
    to_voxels = grid.world_to_voxel @ slice_to_world(view)
    normal = np.cross(to_voxels[:3, 0], to_voxels[:3, 1])
    axis = int(np.abs(normal).argmax())
    corners = np.argwhere(np.ones((2, 2, 2))) * grid.shape
    places = corners[:, axis] - (corners - transform_points(to_voxels, np.zeros(3))) @ normal / normal[axis]
    low = int(np.clip(np.floor(places.min() - 0.01), 0, grid.shape[axis] - 1))
    high = int(np.clip(np.ceil(places.max() + 0.01) + 1, low + 1, grid.shape[axis]))
    return tuple(slice(low, high) if each == axis else slice(0, n) for each, n in enumerate(grid.shape))


def _zoom(view: Node, width: float) -> None:
    """Fit `width` mm into the view's shorter side."""
    columns, rows, _ = view.GetDimensions()
    step = width / max(min(columns, rows), 1)
    view.SetFieldOfView(step * columns, step * rows, view.GetFieldOfView()[2])


class LinkedViews:
    """Makes views follow each other: those of the second row the ones above, or a visit's series one of the three."""

    def __init__(self, scene: Any) -> None:
        self._scene = scene
        self._links: list[tuple[Node, int]] = []
        self._sizes: dict[Node, object] = {}
        self._following = False

    def link(self, groups: Iterable[Sequence[str]] = _PAIRS) -> None:
        """The first of each group leads to begin with."""
        self.unlink()
        for names in groups:
            views = [self._scene.GetSingletonNode(name, "vtkMRMLSliceNode") for name in names]
            if None not in views:
                self._follow(views[0], views)
                for view in views:
                    tag = view.AddObserver(vtk.vtkCommand.ModifiedEvent, lambda *_, a=view, b=views: self._follow(a, b))
                    self._links.append((view, tag))

    def unlink(self) -> None:
        for node, tag in self._links:
            node.RemoveObserver(tag)
        self._links, self._sizes = [], {}

    def _follow(self, leader: Node, views: Sequence[Node]) -> None:
        if self._following:
            return
        self._following = True
        try:
            # A view that was only resized takes the others' zoom, and does not give them its own.
            if self._sizes.get(leader, leader.GetDimensions()) != leader.GetDimensions():
                _zoom(leader, min(next(view for view in views if view is not leader).GetFieldOfView()[:2]))
            for follower in (view for view in views if view is not leader):
                follower.GetSliceToRAS().DeepCopy(leader.GetSliceToRAS())
                _name_the_plane(follower)
                follower.SetXYZOrigin(*leader.GetXYZOrigin())
                _zoom(follower, min(leader.GetFieldOfView()[:2]))
                follower.UpdateMatrices()
            self._sizes |= {view: view.GetDimensions() for view in views}
        finally:
            self._following = False
