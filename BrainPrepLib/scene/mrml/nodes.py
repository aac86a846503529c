"""Between MRML nodes and volumes. Slicer's arrays are KJI; the arrays here are IJK views of them."""

from typing import Any

import numpy as np
import slicer
import vtk
from vtkmodules.util import numpy_support

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import Array, affine
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.scan import Scan, make_scan
from BrainPrepLib.imaging.user_masks import names_the_brain
from BrainPrepLib.imaging.volume import Grid, Patch, Volume
from BrainPrepLib.scene.mrml import voxel_arrays

Node = Any
LABELMAP, SURFACE = "Binary labelmap", "Closed surface"
UNEVEN = "is under a non-linear transform, as a DICOM series with uneven slices is"
ROLE = "BrainPrep.Role"
BORROWED = "BrainPrep.Borrowed"
"""Marks a scan that a review has brought into the scene."""
CARRIED = "BrainPrep.Carried"
TO_TEMPLATE, TO_ANCHOR = "to template", "to anchor"


def of_class(scene: Any, kind: str) -> list[Node]:
    """Nodes of exactly this class."""
    return [node for node in of_kind(scene, kind) if node.GetClassName() == kind]


def of_kind(scene: Any, kind: str) -> list[Node]:
    """Nodes of this class and its subclasses. `GetNodesByClass` would leak its collection, and the nodes in it."""
    return [scene.GetNthNodeByClass(n, kind) for n in range(scene.GetNumberOfNodesByClass(kind))]


def _matrix(getter: Any) -> Array:
    matrix = vtk.vtkMatrix4x4()
    getter(matrix)
    return np.array(slicer.util.arrayFromVTKMatrix(matrix))


def local_to_world(node: Node, *, as_shown: bool = False) -> Array:
    """The node's parent transforms as one affine.

    One of our own transforms to the template or the anchor changes where a scan is shown, not where it was scanned. So
    that one and all above it are left out, unless `as_shown`.
    """
    matrix, parent = np.eye(4), node.GetParentTransformNode()
    while parent is not None and (as_shown or parent.GetAttribute(ROLE) not in (TO_TEMPLATE, TO_ANCHOR)):
        if not parent.IsLinear():
            raise InputError(f"{node.GetName()} {UNEVEN}; even out its slices first, which hardens that transform")
        matrix, parent = _matrix(parent.GetMatrixTransformToParent) @ matrix, parent.GetParentTransformNode()
    return matrix


def is_warped(node: Node) -> bool:
    return (parent := node.GetParentTransformNode()) is not None and not parent.IsTransformToWorldLinear()


def shown_grid(node: Node) -> Grid:
    """A volume's voxels where the views draw them; under a non-linear transform, where they would without it."""
    try:
        to_world = local_to_world(node, as_shown=True)
    except InputError:
        to_world = np.eye(4)
    image = node.GetImageData()
    return Grid(image.GetDimensions(), to_world @ voxel_to_local(node) @ affine(offset=image.GetExtent()[::2]))


def has_voxels(node: Node | None) -> bool:
    return node is not None and node.GetImageData() is not None and 0 not in node.GetImageData().GetDimensions()


def content_stamp(node: Node) -> object:
    """Changes whenever a volume's voxels or a segmentation's segments may have; cheap enough to poll."""
    if not node.IsA("vtkMRMLSegmentationNode"):
        return node.GetImageData() and node.GetImageData().GetMTime()
    images = (node.GetSegmentation().GetSegment(each).GetRepresentation(LABELMAP) for each in segment_ids(node))
    return [image and image.GetMTime() for image in images]


def centre_and_width(node: Node) -> tuple[Array, float]:
    """The middle and the longest side of the box around a node as the views draw it, in RAS mm."""
    bounds = np.zeros(6)
    node.GetRASBounds(bounds)
    return bounds.reshape(3, 2).mean(axis=1), float(np.ptp(bounds.reshape(3, 2), axis=1).max())


def voxel_to_local(node: Node) -> Array:
    return _matrix(node.GetIJKToRASMatrix)


def _view(image: Any) -> Array:
    flat = numpy_support.vtk_to_numpy(image.GetPointData().GetScalars())
    return np.asarray(flat.reshape(image.GetDimensions()[::-1]).T)


def voxels(node: Node) -> Array:
    image = node.GetImageData()
    if image is None or image.GetPointData().GetScalars() is None or 0 in image.GetDimensions():
        raise InputError(f"{node.GetName()} holds no image; choose an MRI scan")
    if image.GetNumberOfScalarComponents() != 1:
        raise InputError(f"{node.GetName()} is a colour or vector image; convert it to a scalar volume")
    return _view(image)


def node_volume(node: Node) -> Volume:
    """The node's voxels, not copied, placed in world coordinates."""
    data = voxels(node)
    start = affine(offset=node.GetImageData().GetExtent()[::2])
    return Volume(data, local_to_world(node) @ _matrix(node.GetIJKToRASMatrix) @ start)


def node_scan(node: Node) -> Scan:
    if node.IsA("vtkMRMLLabelMapVolumeNode"):
        raise InputError(f"{node.GetName()} is a label map, not a scan; choose the MRI that it belongs to")
    volume = node_volume(node)
    return make_scan(volume.data, volume.voxel_to_world)


def _place(node: Node, grid: Grid) -> Any:
    return slicer.util.vtkMatrixFromArray(np.linalg.inv(local_to_world(node)) @ grid.voxel_to_world)


def _image_of(data: Array) -> Any:
    image = vtk.vtkImageData()
    image.SetDimensions(data.shape)
    image.GetPointData().SetScalars(numpy_support.numpy_to_vtk(np.require(data, None, ["F", "W"]).ravel("F")))
    return image


def write_volume(node: Node, patch: Patch, *, only_box: bool = False) -> None:
    """Fill a volume node, reusing its memory if the grid is the same. `only_box` says that the rest is zero already."""
    image, kind = node.GetImageData(), numpy_support.get_vtk_array_type(patch.data.dtype)
    if image is None or image.GetDimensions() != patch.grid.shape or image.GetScalarType() != kind:
        image = _image_of(voxel_arrays.take_image(patch))
    else:
        if not only_box and patch.data.shape != patch.grid.shape:
            _view(image).fill(0)
        _view(image)[patch.box] = patch.data
    was_modifying = node.StartModify()
    node.SetIJKToRASMatrix(_place(node, patch.grid))
    node.SetAndObserveImageData(image)
    slicer.util.arrayFromVolumeModified(node)
    node.EndModify(was_modifying)


def show_volume(node: Node, volume: Volume) -> None:
    """Like `write_volume`, but the node has the very array, and costs no memory of its own."""
    node.SetIJKToRASMatrix(_place(node, volume.grid))
    node.SetAndObserveImageData(_image_of(volume.data))


def overwrite(node: Node, patch: Patch, times: Node | None = None) -> None:
    """Write the patch's box in place, multiplied by the volume `times` if that is given."""
    target, values = voxels(node)[patch.box], patch.part().data
    if times is None:
        target[:] = values
    else:
        np.multiply(voxels(times)[patch.box], values, out=target, casting="unsafe")
    slicer.util.arrayFromVolumeModified(node)


def write_segment(node: Node, segment_id: str, patch: Patch) -> None:
    image = slicer.vtkOrientedImageData()
    image.SetExtent([bound for span in patch.box for bound in (span.start, span.stop - 1)])
    image.AllocateScalars(vtk.VTK_UNSIGNED_CHAR, 1)
    _view(image)[:] = patch.data
    image.SetImageToWorldMatrix(_place(node, patch.grid))
    segmentation = node.GetSegmentation()
    segment, had_surface = segmentation.GetSegment(segment_id), segmentation.ContainsRepresentation(SURFACE)
    segmentation.SeparateSegmentLabelmap(segment_id)  # or its voxels would stay in a layer that other segments share
    # Replacing the representation, not merging into it, keeps the segment on exactly this grid.
    segment.RemoveAllRepresentations()
    segment.SetLabelValue(1)
    segment.AddRepresentation(LABELMAP, image)
    segmentation.Modified()
    segmentation.InvokeEvent(slicer.vtkSegmentation.SourceRepresentationModified)
    if had_surface:
        segmentation.CreateRepresentation(SURFACE, True)


def segment_ids(node: Node) -> list[str]:
    segmentation = node.GetSegmentation()
    return [segmentation.GetNthSegmentID(n) for n in range(segmentation.GetNumberOfSegments())]


def segment_volume(node: Node, segment_id: str) -> Volume | None:
    """A segment's label map as 0 and 1, on its own grid. None if it has none."""
    segment = node.GetSegmentation().GetSegment(segment_id)
    image = segment.GetRepresentation(LABELMAP)
    if image is None or image.IsEmpty():
        return None
    to_world = local_to_world(node) @ _matrix(image.GetImageToWorldMatrix) @ affine(offset=image.GetExtent()[::2])
    return Volume((_view(image) == segment.GetLabelValue()).view(np.uint8), to_world)


def read_segments(node: Node, grid: Grid, ids: list[str]) -> Patch:
    """The union of some segments, on `grid`."""
    node.CreateBinaryLabelmapRepresentation()
    union = np.zeros(grid.shape, np.uint8, order="F")
    for segment_id in ids:
        if (part := segment_volume(node, segment_id)) is not None:
            box = grid.box_around(part.grid)
            union[box] |= resample(part, grid.cropped(box), order=0).data
    return Patch.of(Volume(union, grid.voxel_to_world))


def read_labels(node: Node, grid: Grid) -> Patch:
    """A label map or volume on its own grid; of a segmentation, the brain or else all segments, on `grid`."""
    if node.IsA("vtkMRMLSegmentationNode"):
        ids = segment_ids(node)
        brains = [each for each in ids if names_the_brain(node.GetSegmentation().GetSegment(each).GetName())]
        return read_segments(node, grid, brains or ids)
    return Patch.of(node_volume(node))


def remove(node: Node) -> None:
    """Take a node out of its scene, with its display and storage nodes and its place in the hierarchy."""
    scene = node.GetScene()
    if scene is None:
        return
    helpers = (
        [node.GetNthDisplayNode(n) for n in range(node.GetNumberOfDisplayNodes())]
        if node.IsA("vtkMRMLDisplayableNode")
        else []
    )
    helpers += [node.GetStorageNode()] if node.IsA("vtkMRMLStorableNode") else []
    hierarchy = scene.GetSubjectHierarchyNode()
    if item := hierarchy.GetItemByDataNode(node):
        hierarchy.RemoveItem(item, False, False)
    for each in (node, *helpers):
        if each is not None and each.GetScene() is not None:
            scene.RemoveNode(each)


def free_name(scene: Any, name: str) -> str:
    """Slicer's own `GenerateUniqueName` goes on counting after the node that had the name is gone."""
    return name if scene.GetFirstNodeByName(name) is None else str(scene.GenerateUniqueName(name))


def put_beside(node: Node, sibling: Node) -> None:
    hierarchy = node.GetScene().GetSubjectHierarchyNode()
    # The application makes items by itself; slicer-core does not.
    items = [
        hierarchy.GetItemByDataNode(n) or hierarchy.CreateItem(hierarchy.GetSceneItemID(), n) for n in (sibling, node)
    ]
    hierarchy.SetItemParent(items[1], hierarchy.GetItemParent(items[0]))
