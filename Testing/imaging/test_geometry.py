from unittest import mock

import nibabel as nib
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

from BrainPrepLib import resources
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import affine, fit_affine, nearest_similarity, transform_points
from BrainPrepLib.imaging.intensity import level
from BrainPrepLib.imaging.morphology import close, grow
from BrainPrepLib.imaging.resample import blur, resample, shrink
from BrainPrepLib.imaging.volume import Grid, Patch, Volume
from BrainPrepLib.methods.nn.resampling import upsample, warp
from BrainPrepLib.methods.registration.pyramid import Pyramid
from BrainPrepLib.methods.registration.refine import AffineRefiner
from support import ball, head

generators = st.integers(0, 2**31).map(np.random.default_rng)


def any_affine(rng):
    linear = Rotation.from_rotvec(rng.normal(size=3)).as_matrix() * rng.uniform(0.6, 2, 3) * rng.choice([-1, 1], 3)
    return affine(linear @ (np.eye(3) + rng.normal(0, 0.05, (3, 3))), rng.normal(0, 3, 3))


def centroid(volume):
    return transform_points(volume.voxel_to_world, ndimage.center_of_mass(volume.data))


@given(generators, st.sampled_from("CF"))
def test_warp_equals_scipy_for_any_affine_and_layout(rng, order):
    volume = Volume(np.array(rng.random((9, 11, 7)), np.float32, order=order), any_affine(rng))
    grid = Grid.centred((12, 9, 10), 1.3, volume.grid.centre)
    np.testing.assert_allclose(warp(volume, grid).data, resample(volume, grid).data, atol=1e-4)


@settings(max_examples=4)
@given(generators)
def test_warp_onto_a_large_grid_takes_a_quicker_way_to_the_same_values(rng):
    volume = Volume(rng.random((50, 61, 47), np.float32), any_affine(rng))
    grid = Grid.centred((103, 101, 105), 1.0, volume.grid.centre)
    with mock.patch.object(torch, "get_num_threads", lambda: 2):  # it takes a plane for each thread
        np.testing.assert_allclose(warp(volume, grid).data, resample(volume, grid).data, atol=2e-3)


@given(generators)
def test_upsampling_a_ramp_is_exact(rng):
    coarse, fine = Grid.centred((30,) * 3, 6, 0), Grid((31, 20, int(rng.integers(1, 30))), any_affine(rng))
    slope = rng.normal(size=3)
    source, expected = (
        transform_points(g.voxel_to_world, np.moveaxis(np.indices(g.shape), 0, -1)) @ slope for g in (coarse, fine)
    )
    np.testing.assert_allclose(upsample(Volume(source, coarse.voxel_to_world), fine, 3).data, expected, atol=1e-3)


@given(generators)
def test_shrinking_keeps_place_and_mass(rng):
    volume = Volume(blur(ball((31, 28, 35), 5, rng.uniform(12, 16, 3)), 1.5), any_affine(rng))
    small = shrink(volume, 2.5)
    np.testing.assert_allclose(centroid(small), centroid(volume), atol=0.1)
    assert small.data.sum() * small.grid.voxel_ml == pytest.approx(volume.data.sum() * volume.grid.voxel_ml, rel=1e-4)


@given(generators)
def test_levelling_ignores_axis_order_scale_and_offset(rng):
    volume = head(4.0)
    image = nib.Nifti1Image(volume.data, volume.voxel_to_world)
    image = image.as_reoriented(np.column_stack([rng.permutation(3), rng.choice([-1, 1], 3)]))
    scale, offset = 10 ** rng.uniform(-20, 20), rng.choice([0, -500, 900])
    changed = Volume(((image.get_fdata() + offset) * scale).astype(np.float32), image.affine)
    expected = level(volume, 6).volume
    np.testing.assert_allclose(resample(level(changed, 6).volume, expected.grid).data, expected.data, atol=0.03)


@given(generators)
def test_a_patch_is_its_volume(rng):
    volume = Volume(ball((20, 18, 16), 4, rng.uniform(0, 15, 3)), any_affine(rng))
    patch = Patch.of(volume)
    assert patch.data.size < volume.data.size
    np.testing.assert_array_equal(patch.whole().data, volume.data)
    np.testing.assert_allclose(centroid(patch.part()), centroid(volume), atol=1e-6)


@given(generators)
def test_affines_are_recovered_from_points_and_similarities_never_mirror(rng):
    matrix, points = any_affine(rng), rng.normal(size=(20, 3))
    np.testing.assert_allclose(fit_affine(points, transform_points(matrix, points), rng.random(20)), matrix, atol=1e-8)
    similar = nearest_similarity(matrix, points[0])
    assert np.linalg.det(similar) > 0
    np.testing.assert_allclose(transform_points(similar, points[0]), transform_points(matrix, points[0]), atol=1e-8)


def test_growing_is_in_millimetres_and_closing_fills():
    spacing = (0.5, 1, 2)
    mask = Volume(ball((80, 40, 20), 10, spacing=spacing), affine(spacing))
    for mm in (4, -4):
        radius = np.cbrt(grow(mask, mm).data.sum() * 3 / (4 * np.pi))
        assert radius == pytest.approx(10 + mm, abs=0.6)
    hollow = mask.with_data(mask.data - ball((80, 40, 20), 6, spacing=spacing))
    np.testing.assert_array_equal(close(hollow, 2).data, close(mask, 2).data)


@pytest.mark.parametrize("inverted", [False, True])
def test_refinement_recovers_a_known_affine_in_either_contrast(inverted):
    template = shrink(read_volume(resources.TEMPLATE), 2)
    truth = affine(Rotation.from_euler("xyz", [9, -5, 6], degrees=True).as_matrix() * [1.1, 1.05, 1.15], [6, -9, 4])
    brain, mask = template.moved(np.linalg.inv(truth)), template.data > 0
    brain = brain.with_data((300 - brain.data) * mask) if inverted else brain
    refiner = AffineRefiner(Pyramid(template))
    found = refiner.refine(brain, mask, refiner.by_moments(brain.with_data(mask)))
    corners = np.argwhere(np.ones((2, 2, 2))) * 100 - 50
    np.testing.assert_allclose(
        transform_points(found.world_to_template, corners), transform_points(truth, corners), atol=0.7
    )
    assert found.match > 0.9
