"""Carrying a node between the open scan, its anchor, the rigid space and the template."""

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import affine, transform_points
from BrainPrepLib.imaging.volume import Grid, Patch, Volume
from BrainPrepLib.methods.core.outputs import LABEL_MAP, SEGMENTATION, VOLUME, Space
from BrainPrepLib.quality import pictures
from BrainPrepLib.scene.mrml import display, nodes
from BrainPrepLib.scene.mrml.nodes import Node
from BrainPrepLib.scene.mrml.sources import NodeSource
from BrainPrepLib.study import spaces
from BrainPrepLib.study.apply.moving_image import MovingImage
from BrainPrepLib.study.apply.transform import transformed
from BrainPrepLib.workspace.scan.edit_state import EditState
from BrainPrepLib.workspace.scan.session import Session
from BrainPrepLib.workspace.scan.source import FileSource

_GEOMETRY = "Reference image geometry"
_OVERLAP = "Where segments overlap, the label map has the later one."


def _moving_image(node: Node, grid: Grid) -> MovingImage:
    """A segmentation's segments are numbered from 1. `grid` is for one that is empty."""
    if not node.IsA(SEGMENTATION):
        return MovingImage(Patch.filling(nodes.node_volume(node)))
    grid = _grid_of_segments(node) or grid
    labels, overlap = np.zeros(grid.shape, np.int16, order="F"), False
    for number, segment in enumerate(nodes.segment_ids(node), 1):
        inside = nodes.read_segments(node, grid, [segment]).whole().data > 0
        overlap |= bool(labels[inside].any())
        labels[inside] = number
    return MovingImage(Patch.filling(Volume(labels, grid.voxel_to_world)), warnings=(_OVERLAP,) if overlap else ())


def _grid_of_segments(node: Node) -> Grid | None:
    """The segments' own voxels, which may be finer than the scan's, over all of them and what they were drawn on."""
    node.CreateBinaryLabelmapRepresentation()
    grids = [
        volume.grid for each in nodes.segment_ids(node) if (volume := nodes.segment_volume(node, each)) is not None
    ]
    if not grids:
        return None
    finest = min(grids, key=lambda grid: grid.voxel_ml)
    if (drawn_on := _drawn_on(node)[1]) is not None:
        grids.append(drawn_on)
    corners = transform_points(finest.world_to_voxel, np.concatenate([grid.corners() for grid in grids]))
    first, end = np.rint(corners.min(axis=0) + 0.5), np.rint(corners.max(axis=0) + 0.5)
    return Grid(tuple(int(size) for size in end - first), finest.voxel_to_world @ affine(offset=first))


def _drawn_on(node: Node) -> tuple[Node | None, Grid | None]:
    """The volume that a node is or was drawn on, and its grid. A segmentation read from a file knows only the grid."""
    volume = node.GetNodeReference(node.GetReferenceImageGeometryReferenceRole()) if node.IsA(SEGMENTATION) else node
    if nodes.has_voxels(volume):
        return volume, nodes.node_volume(volume).grid
    stated = node.GetSegmentation().GetConversionParameter(_GEOMETRY) if node.IsA(SEGMENTATION) else ""
    numbers = np.array(stated.replace(";", " ").split(), float)  # a matrix, and each axis's first and last index
    if len(numbers) != 22:
        return None, None
    first, last = numbers[16::2], numbers[17::2]
    to_world = nodes.local_to_world(node) @ numbers[:16].reshape(4, 4) @ affine(offset=first)
    return None, Grid(tuple(int(size) for size in last - first + 1), to_world)


def refuse_another_series(node: Node, session: Session) -> None:
    """The head may have moved between two series, so one's way to another space is wrong for the other."""
    volume, grid = _drawn_on(node)
    if grid is None or session.source is None:
        return
    for series in session.visit:
        if (source := series.source) is not None and source is not session.source:
            held = source.held if isinstance(source, FileSource) else source
            is_it = isinstance(held, NodeSource) and held.node is volume
            if is_it or (grid.matches(source.grid) and not grid.matches(session.source.grid)):
                raise InputError(f"{node.GetName()} lies on {series.name}; open that series, and carry it from there.")


def transform_node(
    node: Node, scan: Node, edit_state: EditState, space: Space, *, back: bool, interpolation: str = "auto"
) -> Node:
    """Gives a new node, which is the user's. Its description says what was decided, after any warnings."""
    if edit_state.result is None:
        raise InputError("There is no result yet; press Apply.")
    grid = nodes.node_volume(scan).grid
    anchor = (
        None
        if edit_state.dependencies is None or edit_state.dependencies.base is None
        else edit_state.dependencies.base.mask.grid
    )
    result = edit_state.result.following(grid)
    there = spaces.resampler_of_result(result, space, back=False, anchor=anchor)
    resampler = spaces.resampler_of_result(result, space, back=True) if back else there
    if interpolation == "auto" and (node.IsA(SEGMENTATION) or node.IsA(LABEL_MAP)):
        interpolation = "labels"
    labels = interpolation != "linear" and (node.IsA(SEGMENTATION) or node.IsA(LABEL_MAP))
    moving, scene = _moving_image(node, there.grid if back else grid), node.GetScene()
    grids = spaces.grids_of_result(result, anchor)
    outcome = transformed(moving, resampler, space if back else Space.SCAN, grids, interpolation)
    moved = outcome.image
    assert isinstance(moved, Patch)
    name = f"{node.GetName()} on {scan.GetName()}" if back else f"{node.GetName()} in {space} space"
    made = scene.AddNewNodeByClass(LABEL_MAP if labels else VOLUME, scene.GenerateUniqueName(name))
    made.SetAttribute(nodes.CARRIED, "1")
    made.SetDescription(" ".join((*outcome.warnings, *outcome.notes)))
    nodes.write_volume(made, moved)
    if labels:
        made.CreateDefaultDisplayNodes()
    else:
        display.set_window(made, pictures.display_range(np.nan_to_num(moved.data, posinf=0, neginf=0)))
    if back:
        made.SetAndObserveTransformNodeID(scan.GetTransformNodeID())
        nodes.write_volume(made, moved)
    return made
