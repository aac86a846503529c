"""The brain's surface for a 3D view, coloured by its distance from the reference if there is one."""

import numpy as np
import vtk
from scipy import ndimage
from vtkmodules.util import numpy_support

from BrainPrepLib.imaging.geometry import Array, affine, transform_points
from BrainPrepLib.imaging.resample import blur, shrink
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.quality import overlap
from BrainPrepLib.scene import display, nodes
from BrainPrepLib.scene.controller import Controller
from BrainPrepLib.scene.outputs import Outputs

_CELLS = 100  # along the brain's longest side
_REACH = 0.028  # of that side, at which the colours end: 5 mm for a human brain


class Surface:
    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._made_for: object = None

    def update(self) -> None:
        """Make it again if the mask or the reference has changed, once the user is not waiting for anything else."""
        outputs, state = self._controller.outputs, self._controller.state
        if outputs is None or state.result is None or state.wanted or self._controller.worker.has("scan:score"):
            return
        key = outputs.mask_stamp(), state.comparison, outputs.source.GetID()
        if key != self._made_for and not state.edits.touched(outputs):
            self._made_for = key
            was_empty = all(node.GetHideFromEditors() for node in nodes.of_class(outputs.scene, "vtkMRMLModelNode"))
            _write(outputs, state.result.images["mask"], state.comparison.overlay if state.comparison else None)
            if was_empty:
                _aim_at(outputs.get("surface"))


def _aim_at(model: nodes.Node) -> None:
    """Turn the 3D views, which were empty until now, towards the brain."""
    centre, size = nodes.centre_and_width(model)
    for camera in nodes.of_class(model.GetScene(), "vtkMRMLCameraNode") if size > 0 else ():
        back = -np.array(camera.GetCamera().GetDirectionOfProjection())
        camera.SetFocalPoint(*centre)
        camera.SetPosition(*(centre + 2.6 * size * back))
        camera.ResetClippingRange()


def _write(outputs: Outputs, mask: Patch, agreement: Patch | None) -> None:
    part = mask.part()
    side = float((part.grid.spacing * part.grid.shape).max())
    points, triangles = _contour(_padded(shrink(part, side / _CELLS)))
    node = outputs.make("surface")
    surface = vtk.vtkPolyData()
    surface.SetPoints(vtk.vtkPoints())
    local = transform_points(np.linalg.inv(nodes.local_to_world(node)), points)
    surface.GetPoints().SetData(numpy_support.numpy_to_vtk(local, deep=True))
    surface.SetPolys(triangles)
    if agreement is not None:
        distances = numpy_support.numpy_to_vtk(_beyond(agreement, points, side), deep=True)
        distances.SetName("Distance, mm")
        surface.GetPointData().SetScalars(distances)
    normals = vtk.vtkPolyDataNormals()
    normals.SetInputData(surface)
    normals.SplittingOff()
    normals.AutoOrientNormalsOn()
    normals.Update()
    node.SetAndObservePolyData(normals.GetOutput())
    display.style_surface(node, None if agreement is None or not len(points) else float(f"{_REACH * side:.1g}"))


def _padded(volume: Volume) -> Volume:
    return Volume(np.pad(volume.data, 3), volume.voxel_to_world @ affine(offset=-3))


def _contour(shares: Volume) -> tuple[Array, object]:
    """The points, in RAS mm, and the triangles where a blurred mask is one half."""
    image = vtk.vtkImageData()
    image.SetDimensions(shares.grid.shape)
    image.GetPointData().SetScalars(numpy_support.numpy_to_vtk(blur(shares.data, 0.7).ravel("F"), deep=True))
    contour = vtk.vtkFlyingEdges3D()
    contour.SetInputData(image)
    contour.SetValue(0, 0.5)
    contour.Update()
    found = contour.GetOutput()
    indices = numpy_support.vtk_to_numpy(found.GetPoints().GetData()) if found.GetNumberOfPoints() else np.empty((0, 3))
    return transform_points(shares.voxel_to_world, indices), found.GetPolys()


def _beyond(agreement: Patch, points: Array, side: float) -> Array:
    """How far each point lies outside the reference, in mm; negative inside it."""
    codes = agreement.part()
    shares = _padded(shrink(codes.with_data(np.isin(codes.data, (overlap.AGREED, overlap.MISSED))), side / _CELLS))
    inside, spacing = shares.data > 0.5, shares.grid.spacing
    outward, inward = (ndimage.distance_transform_edt(each, spacing) for each in (~inside, inside))
    # Next to the surface, a voxel's share says where in it the surface lies.
    signed = np.where(inside, spacing.min() - inward, outward - spacing.min()) + (0.5 - shares.data) * spacing.min()
    return np.asarray(ndimage.map_coordinates(signed, transform_points(shares.grid.world_to_voxel, points).T, order=1))
