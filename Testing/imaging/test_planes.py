"""A grid's own planes, and the light-box that is cut along them, for any tilt and any order of the voxels."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from BrainPrepLib.imaging.geometry import affine, transform_points
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.quality import lightbox, pictures


@st.composite
def grids(draw, shear=0.0):
    turn = Rotation.from_euler("xyz", draw(st.tuples(*[st.floats(-25, 25)] * 3)), degrees=True).as_matrix()
    order, flips = draw(st.permutations(range(3))), draw(st.tuples(*[st.sampled_from([-1, 1])] * 3))
    steps = np.diag([1.0, 1.2, 5.0]) + np.outer([0, draw(st.floats(0, shear)), 0], [0, 0, 1])
    return Grid((40, 44, 12), affine(turn @ (np.eye(3)[:, order] * flips) @ steps, [9, -30, 4]))


@given(grids(shear=1.0))
def test_its_own_directions_are_an_upright_rotation_that_keeps_the_slices(grid):
    directions = grid.own_directions()
    np.testing.assert_allclose(directions.T @ directions, np.eye(3), atol=1e-9)
    assert np.linalg.det(directions) > 0 and (directions.diagonal() > 0.5).all()
    normal = directions[:, grid.upright_axes.index(grid.acquired_axis)]
    np.testing.assert_allclose(normal @ grid.voxel_to_world[:3, :2], 0, atol=1e-9)


@given(grids(), st.sampled_from(list(pictures.PLANES)))
def test_a_tile_has_the_patients_right_and_front_on_its_left(grid, plane):
    points = transform_points(grid.voxel_to_world, np.indices(grid.shape).reshape(3, -1).T)
    stack = lightbox.Stack(grid, tuple(slice(0, n) for n in grid.shape), plane)
    index = stack.indices[len(stack.indices) // 2]
    for direction, axis in zip(pictures.PLANES[plane][:2], (1, 0), strict=True):
        along = Volume((points @ direction).reshape(grid.shape), grid.voxel_to_world)
        tile = stack.cut(along, index, 60)[20:40, 20:40]
        assert tile.take(-1, axis).mean() > tile.take(0, axis).mean()
    found, pixel = stack.pixel_of(stack.centre(index) + 5 * np.array(pictures.PLANES[plane][0]), 60)
    assert abs(found - index) <= 3 and pixel[0] > 31
