"""The brain's surface for a 3D view, in the colours of the Dice overlay if there is a reference."""

import numpy as np
import vtk
from scipy import ndimage
from vtkmodules.util import numpy_support

from BrainPrepLib.imaging.geometry import Array, affine, transform_points
from BrainPrepLib.imaging.morphology import signed_distance
from BrainPrepLib.imaging.resample import blur, shrink
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.quality import overlap
from BrainPrepLib.scene.mrml import display, nodes
from BrainPrepLib.scene.mrml.outputs import Outputs
from BrainPrepLib.scene.sync.screen import Screen
from BrainPrepLib.worker.slots import Kind
from BrainPrepLib.workspace.scan.session import Session

_CELLS = 100  # along the brain's longest side
_NEAR = 0.006  # of that side, within which the surface agrees with the reference: 1 mm for a human brain


class SurfaceModel:
    def __init__(self, screen: Screen, session: Session) -> None:
        self._screen, self._session = screen, session
        self._made_for: object = None
        self._aimed_for = -1
        self._shown_in_3d: object = None

    def update(self) -> None:
        """Make it again if the mask or the reference has changed, once the user is not waiting for anything else."""
        session, outputs, mask = self._session, self._screen.outputs, self._session.edit_state.mask
        if (
            outputs is None
            or mask is None
            or not session.edit_state.is_settled
            or not session.in_views
            or session.worker.has(Kind.SCORE)
        ):
            return
        comparison = session.scoring.comparison
        if (key := (outputs, outputs.mask_stamp(), comparison)) != self._made_for:
            self._made_for, grid = key, nodes.node_volume(outputs.source).grid
            _write(outputs, mask.following(grid), comparison.overlay.following(grid) if comparison else None)
            for node in nodes.of_class(outputs.scene, "vtkMRMLModelNode"):
                if node.GetAttribute(nodes.ROLE):
                    node.SetDisplayVisibility(node is outputs.get("surface"))
            if self._aimed_for != session.opening and not _has_volume_rendering(outputs):
                self._aimed_for = session.opening
                _aim_at(outputs.get("surface"))
        surface, wanted = outputs.get("surface"), not _has_volume_rendering(outputs)
        if surface is not None and (surface, wanted) != self._shown_in_3d:
            self._shown_in_3d = surface, wanted
            surface.GetDisplayNode().SetVisibility3D(wanted)


def _has_volume_rendering(outputs: Outputs) -> bool:
    """The opaque surface would hide it."""
    return any(node.GetVisibility() for node in nodes.of_kind(outputs.scene, "vtkMRMLVolumeRenderingDisplayNode"))


def _aim_at(model: nodes.Node) -> None:
    """Turn the 3D views towards the brain, from the side that they look from."""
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
    display.style_surface(node, None if agreement is None or not len(points) else _NEAR * side)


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
    # Next to the surface, a voxel's share says where in it the surface lies.
    signed = (inside - shares.data) * spacing.min() - signed_distance(inside, spacing)
    return np.asarray(ndimage.map_coordinates(signed, transform_points(shares.grid.world_to_voxel, points).T, order=1))
