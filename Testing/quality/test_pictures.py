import numpy as np
from scipy.spatial.transform import Rotation

from BrainPrepLib.imaging.geometry import affine, transform_points
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.quality import pictures
from BrainPrepLib.quality.lightbox import Stack


def test_a_cut_along_the_volumes_axes_is_interpolated_like_any_other():
    rng = np.random.default_rng(0)
    volume = Volume(rng.random((20, 24, 16), np.float32), affine([[0, -3, 0], [2, 0, 0], [0, 0, 4]], [30, -20, -30]))
    for name in pictures.PLANES:
        grid = pictures.plane(name, rng.normal(0, 3, 3), 90)
        np.testing.assert_allclose(pictures.cut(volume, grid), resample(volume, grid).data[:, :, 0].T, atol=1e-4)


def test_a_field_on_tilted_thick_slices_is_drawn_without_a_seam_or_a_dim_rim():
    grid = Grid.centred((120, 120, 24), (1, 1, 5), 0.0).moved(
        affine(Rotation.from_euler("x", 8, degrees=True).as_matrix())
    )
    points = transform_points(grid.voxel_to_world, np.moveaxis(np.indices(grid.shape), 0, 3))
    radius = np.linalg.norm(points, axis=3)
    field = Volume(((1 + points[..., 2] / 100) * (radius < 50)).astype(np.float32), grid.voxel_to_world)
    (drawn,) = pictures.cuts_of_field(field, [pictures.plane("axial", np.zeros(3), 110)])
    np.testing.assert_allclose(drawn[50:170, 50:170], 1, atol=0.002)
    np.testing.assert_allclose(drawn[drawn > 0], 1, atol=0.03)
    assert abs(np.count_nonzero(drawn) * 0.5**2 / (np.pi * 50**2) - 1) < 0.02


def test_a_rodents_slices_have_places_that_tell_them_apart():
    stack = Stack(
        Grid.centred((60, 60, 20), (0.25, 0.25, 0.75), 0.0), (slice(10, 50), slice(10, 50), slice(0, 20)), None
    )
    assert len({stack.place(index) for index in stack.indices}) == 20
