"""Carrying a node between the open scan, its anchor, the rigid space and the template."""

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.imaging.volume import Grid, Patch, Volume
from BrainPrepLib.methods.core.outputs import LABEL_MAP, SEGMENTATION, VOLUME, Space
from BrainPrepLib.quality import pictures
from BrainPrepLib.scene.mrml import display, nodes
from BrainPrepLib.scene.mrml.nodes import Node
from BrainPrepLib.scene.mrml.sources import NodeSource
from BrainPrepLib.study import spaces
from BrainPrepLib.workspace.scan.edit_state import EditState
from BrainPrepLib.workspace.scan.session import Session
from BrainPrepLib.workspace.scan.source import FileSource

_GEOMETRY = "Reference image geometry"


def _volume(node: Node, grid: Grid) -> Volume:
    """A segmentation's segments are numbered from 1."""
    if not node.IsA(SEGMENTATION):
        return nodes.node_volume(node)
    labels = np.zeros(grid.shape, np.int16, order="F")
    for number, segment in enumerate(nodes.segment_ids(node), 1):
        labels[nodes.read_segments(node, grid, [segment]).whole().data > 0] = number
    return Volume(labels, grid.voxel_to_world)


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


def transform_node(node: Node, scan: Node, edit_state: EditState, space: Space, *, back: bool) -> Node:
    """Gives a new node, which is the user's."""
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
    labels, scene = node.IsA(SEGMENTATION) or node.IsA(LABEL_MAP), node.GetScene()
    moved = spaces.carried(
        Patch.filling(_volume(node, there.grid if back else grid)), resampler, "nearest" if labels else "auto"
    )
    assert isinstance(moved, Patch)
    name = f"{node.GetName()} on {scan.GetName()}" if back else f"{node.GetName()} in {space} space"
    made = scene.AddNewNodeByClass(LABEL_MAP if labels else VOLUME, scene.GenerateUniqueName(name))
    made.SetAttribute(nodes.CARRIED, "1")
    nodes.write_volume(made, moved)
    made.CreateDefaultDisplayNodes() if labels else display.set_window(made, pictures.display_range(moved.data))
    if back:
        made.SetAndObserveTransformNodeID(scan.GetTransformNodeID())
        nodes.write_volume(made, moved)
    return made
