"""Pulling a surface through a point."""

import numpy as np
import pytest
from pulling import points_of, pulls_at_a_tumour
from scipy import ndimage
from scipy.spatial.transform import Rotation

from BrainPrepLib.imaging.geometry import affine, transform_points
from BrainPrepLib.imaging.pull import pull, stroke
from BrainPrepLib.imaging.volume import Grid, Patch, Volume
from support import clean_result, head


@pytest.mark.parametrize("seed", range(6))
def test_a_bulge_or_a_dent_goes_with_one_pull_and_nothing_else_moves(seed):
    rng, scale = np.random.default_rng(seed), (1, 0.08)[seed // 4]  # the last are of a mouse's size
    grid = Grid.centred((90, 90, 60), scale * np.array([2, 2, 3]), 0).moved(
        affine(Rotation.random(None, rng).as_matrix())
    )
    points, way = points_of(grid) / scale, Rotation.random(None, rng).apply([0, 0, 1])
    radius, bump = (
        np.linalg.norm(points, axis=-1),
        np.exp(
            -0.5 * (np.linalg.norm(points / np.linalg.norm(points, axis=-1, keepdims=True) - way, axis=-1) / 0.17) ** 2
        ),
    )
    truth, wrong = radius < 70, radius < 70 + (11, -11)[seed % 2] * bump
    image = Volume(ndimage.gaussian_filter(truth.astype("f4"), 0.5), grid.voxel_to_world)
    pulled = pull(Patch.of(image.with_data(wrong.astype("u1"))), image, scale * 70 * way).whole().data > 0
    far = np.abs(radius - 70) > 2
    assert np.count_nonzero((pulled != truth) & far) < 0.05 * np.count_nonzero((wrong != truth) & far)
    assert np.linalg.norm(points[pulled != wrong] - 70 * way, axis=1).max() < 30


def test_an_earlier_point_holds_and_the_surface_settles_on_the_edge():
    grid = Grid.centred((110,) * 3, 1.5, 0)
    radius = np.linalg.norm(points_of(grid), axis=-1)
    image, first, second = (
        Volume((radius < 70).astype("f4"), grid.voxel_to_world),
        np.array([0, 0, 62.0]),
        np.array([0, 14, 68.6]),
    )
    once = pull(Patch.of(image.with_data(image.data.astype("u1"))), image, first)

    def height(mask, way):
        along = np.arange(50, 80, 0.25)
        voxels = transform_points(grid.world_to_voxel, along[:, None] * way / np.linalg.norm(way))
        return along[ndimage.map_coordinates(mask.whole().data.astype(float), voxels.T, order=1) >= 0.5].max()

    twice = pull(once, image, second, [first])
    assert [height(once, first), height(twice, first), height(twice, second)] == pytest.approx([62, 62, 70], abs=1.2)
    assert height(pull(once, image, second), first) > 64


@pytest.mark.parametrize("seed", range(4))
def test_a_cut_spares_a_tumour_that_bulges_nearby_and_one_click_wins_it_back(seed):
    cut, won = pulls_at_a_tumour(head(), clean_result().volume("mask").data > 0, np.random.default_rng(seed))
    assert cut < 0.03 and won > 0.85


@pytest.fixture(scope="module")
def ball():
    grid = Grid.centred((90,) * 3, 3, 0)
    return Volume((np.linalg.norm(points_of(grid), axis=-1) < 70).astype("u1"), grid.voxel_to_world)


@pytest.mark.parametrize("value", [0, np.nan, -5])
def test_a_pull_needs_no_edge_in_the_image(ball, value):
    pulled = pull(Patch.of(ball), ball.with_data(np.full(ball.data.shape, value, "f4")), np.array([0, 0, 77.0]))
    assert 0 < pulled.data.sum() / ball.data.sum() - 1 < 0.02


@pytest.mark.parametrize("height", [0.0, 118.0, 400.0])
def test_a_click_far_from_the_outline_makes_no_hole_and_no_island(ball, height):
    assert pull(Patch.of(ball), ball, np.array([0, 0, height])).same_as(Patch.of(ball))


def test_a_stroke_is_round_and_marks_a_thick_slice():
    fine, thick = Grid.centred((60,) * 3, 1, 0), Grid.centred((60, 60, 10), (1, 1, 6), 0)
    assert stroke(fine, np.array([[-10.0, 0, 0], [10, 0, 0]]), 5).data.sum() == pytest.approx(
        np.pi * 25 * (20 + 20 / 3), rel=0.06
    )
    assert stroke(thick, np.array([[0.0, 0, 0.4]]), 2).data.any(axis=(0, 1)).sum() == 1


def test_a_cut_takes_a_second_lobe_behind_a_gap_and_leaves_no_crumb():
    grid = Grid.centred((110,) * 3, 2, 0)
    points = points_of(grid)
    truth, top = np.linalg.norm(points, axis=-1) < 70, np.array([0, 0, 70.0])
    bulge, crumb = (np.linalg.norm(points - at, axis=-1) < mm for at, mm in (([0, 0, 64], 14), ([20, 0, 76], 3)))
    lobe = (np.abs(points - [0, 20, 88]) < [4, 26, 4]).all(axis=-1)  # runs on beyond the pull's reach
    image = Volume(truth.astype("f4"), grid.voxel_to_world)
    pulled = pull(Patch.of(image.with_data((truth | bulge | crumb | lobe).astype("u1"))), image, top).whole().data > 0
    assert not pulled[crumb | lobe & (points[..., 1] < 6)].any()
    assert pulled[lobe & (np.linalg.norm(points - top, axis=-1) > 30)].all()
    assert pulled[np.linalg.norm(points, axis=-1) < 68].all()
