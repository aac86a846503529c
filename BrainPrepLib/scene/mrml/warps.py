"""Between displacement fields and Slicer's grid transforms."""

import numpy as np
import slicer
import vtk
from vtkmodules.util import numpy_support

from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.imaging.warp import DisplacementField
from BrainPrepLib.scene.mrml.nodes import Node


def write_displacements(node: Node, shifts: DisplacementField) -> None:
    """Fill a grid transform with a displacement field."""
    grid, image = shifts.grid, vtk.vtkImageData()
    image.SetDimensions(grid.shape)
    image.SetSpacing(grid.spacing.tolist())
    image.SetOrigin(grid.voxel_to_world[:3, 3].tolist())
    vectors = np.ascontiguousarray(shifts.vectors.T, float).reshape(-1, 3)  # Slicer saves only doubles
    image.GetPointData().SetScalars(numpy_support.numpy_to_vtk(vectors, deep=True))
    transform = slicer.vtkOrientedGridTransform()
    transform.SetGridDirectionMatrix(slicer.util.vtkMatrixFromArray(affine(grid.voxel_to_world[:3, :3] / grid.spacing)))
    transform.SetDisplacementGridData(image)
    transform.SetInterpolationModeToLinear()
    node.SetAndObserveTransformFromParent(transform)


def read_displacements(node: Node | None) -> DisplacementField | None:
    """None if it is gone, or the user has inverted it."""
    transform = node and node.GetTransformFromParentAs("vtkOrientedGridTransform", False, True)
    if not transform or transform.GetInverseFlag() or (image := transform.GetDisplacementGrid()) is None:
        return None
    directions = slicer.util.arrayFromVTKMatrix(transform.GetGridDirectionMatrix())[:3, :3]
    grid = Grid(image.GetDimensions(), affine(directions * image.GetSpacing(), image.GetOrigin()))
    vectors = numpy_support.vtk_to_numpy(image.GetPointData().GetScalars()).reshape(*grid.shape[::-1], 3)
    return DisplacementField(grid, np.ascontiguousarray(vectors.T, np.float32))
