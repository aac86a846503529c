"""The fast ways of computing give what the plain ways give."""

import numpy as np
import pytest
import torch
from scipy import ndimage, special
from scipy.spatial.transform import Rotation

from BrainPrepLib.imaging import intensity
from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.imaging.morphology import fill_holes, filled_blocks, grow
from BrainPrepLib.imaging.resample import blur, resample, shrink, values_at
from BrainPrepLib.imaging.resampler import Resampler
from BrainPrepLib.imaging.volume import Grid, Patch, Volume
from BrainPrepLib.imaging.warp import DisplacementField
from BrainPrepLib.methods.measures.field import strongest_spot
from BrainPrepLib.methods.nn import conditioning, resampling, tensors, winograd
from BrainPrepLib.methods.nn.layers import channels_last, convolve
from BrainPrepLib.methods.nn.morphology import dilated
from BrainPrepLib.methods.nn.statistics import percentile
from BrainPrepLib.methods.npp.mask.edge import EdgeNetwork
from BrainPrepLib.methods.registration.jacobian import jacobian_image

TURN = affine(1.1 * Rotation.from_rotvec([0.3, -0.5, 0.2]).as_matrix(), [3, -2, 1])


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


@pytest.mark.parametrize(("depth", "bias"), [(1, True), (6, False), (7, True), (29, True)])
def test_winograd_convolves(depth, bias):
    conv = torch.nn.Conv3d(5, 3, 3, padding=1, bias=bias).requires_grad_(False)
    x = channels_last(tensors.to_tensor(noise(1, 5, depth, 7, 4)))
    torch.testing.assert_close(winograd.convolve(conv, x), conv(x), atol=1e-4, rtol=0)


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last_3d])
@pytest.mark.parametrize("side", [8, 26])
def test_a_convolution_keeps_its_layout_and_its_gradient(layout, side):
    conv = torch.nn.Conv3d(32, 4, 3, padding=1)
    x = tensors.to_tensor(noise(1, 32, *[side] * 3)).contiguous(memory_format=layout)
    assert convolve(conv, x).requires_grad
    found = convolve(conv.requires_grad_(False), x)
    assert found.is_contiguous(memory_format=layout), found.stride()
    torch.testing.assert_close(found, conv(x), atol=1e-4, rtol=0)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("filled", [0, 0.0005, 1])
def test_a_warp_by_planes_leaves_out_no_voxel(monkeypatch, filled, threads):
    monkeypatch.setattr(resampling, "_VOXELS_PER_PASS", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    data = noise(30, 25, 21) * (np.random.default_rng(1).random((30, 25, 21)) < filled)
    volume = Volume(data, TURN @ Grid.centred(data.shape, [1, 1, 2], 0).voxel_to_world)
    grid = Grid.centred((50, 47, 41), 0.9, 0)
    np.testing.assert_allclose(resampling.warp(volume, grid).data, resample(volume, grid).data, atol=1e-3)


@pytest.mark.parametrize("order", "CF")
def test_a_warp_through_displacements_is_scipys(monkeypatch, order):
    monkeypatch.setattr(resampling, "_VOXELS_PER_PASS", 1000)
    image = Patch.filling(Volume(np.asarray(noise(20, 17, 14), order=order), affine([1, 1.2, 1.5], -10)))
    shifts = DisplacementField(Grid.centred((7, 8, 6), 3, 0), 2 * noise(3, 7, 8, 6))  # it ends inside the grid
    found, expected = (
        kind(Grid.centred((25, 22, 23), 1.1, 0), TURN, shifts=shifts)(image, 1).whole().data
        for kind in (resampling.TorchResampler, Resampler)
    )
    assert expected.std() > 0.3
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_the_jacobian_of_a_linear_warp_is_its_determinant_inside_the_templates_brain():
    grid, linear = Grid((12, 13, 11), TURN @ affine([2, 3, 2])), 0.2 * noise(3, 3)
    shifts = DisplacementField(grid, np.tensordot(linear, np.stack(grid.coordinates()), 1).astype(np.float32))
    template = Volume(np.pad(np.ones((6, 7, 5), np.float32), 3), grid.voxel_to_world)
    expected = np.linalg.det(np.eye(3) + linear)
    for target in (grid, grid.respaced(1.3)):
        image, extremes = jacobian_image(shifts, template, target)
        np.testing.assert_allclose(image.whole().data, expected * resample(template, target, order=0).data, atol=1e-4)
        assert [*extremes.values()] == pytest.approx(sorted([1, expected]), abs=1e-4)


@pytest.mark.parametrize("change", [-0.3, 0.3])
def test_a_spot_is_found_where_it_is_in_a_field_that_is_otherwise_smooth(change):
    grid = Grid.centred((30, 34, 28), 6, 0)
    x, y, z = grid.coordinates()
    smooth = np.exp(x / 200 + (y / 150) ** 2 - x * z / 9000) * (x**2 + y**2 + z**2 < 75**2)
    assert abs(strongest_spot(Volume(smooth, grid.voxel_to_world)).percent) < 0.01
    bump = np.exp(-((x - 21) ** 2 + (y + 33) ** 2 + (z - 9) ** 2) / (2 * 8**2))
    spot = strongest_spot(Volume(smooth * np.exp(change * bump), grid.voxel_to_world))
    np.testing.assert_allclose(spot.point, [21, -33, 9])
    assert spot.percent == pytest.approx(100 * np.expm1(change * (64 / 89) ** 1.5), rel=0.1)  # averaged over 5 mm


@pytest.mark.parametrize("spacing", [(0.7, 0.6, 1.3), (2, 0.5, 2), (2, 2, 2)])
def test_enlarging_interpolates_and_holds_the_border(spacing):
    volume = Volume(noise(9, 8, 7), affine(2))
    grid = Grid((9, 40, 7), affine(spacing, [0, -3, 0]))
    expected = values_at(volume, np.stack(grid.coordinates(), -1))
    np.testing.assert_allclose(resampling.enlarge(volume, grid).data, expected, atol=1e-5)


@pytest.mark.parametrize(("spacing", "mm"), [(1, 3), ((0.45, 0.7, 3), 6), (2, 1), (0.1, 9)])
@pytest.mark.parametrize("filled", [0, 0.0005, 0.02])
def test_dilating_gives_what_the_distance_transform_gives(spacing, mm, filled):
    mask = Volume((np.random.default_rng(0).random((31, 26, 12)) < filled).view(np.uint8), affine(spacing))
    np.testing.assert_array_equal(dilated(mask, mm).data, grow(mask, mm).data)


def test_normal_quantiles():
    share, sigmas = (noise(12, 11, 10) > 0).astype(np.float32), np.array([1.0, 0.7, 1.5])
    np.testing.assert_allclose(
        resampling.normal_quantiles(share, sigmas), special.ndtri(blur(share, sigmas)), atol=1e-4
    )


def read_only(data):
    data.flags.writeable = False
    return data


LAYOUTS = {
    "C": lambda data: data,
    "Fortran": np.asfortranarray,
    "backwards": lambda data: data[::-1].copy()[::-1],
    "strided": lambda data: np.repeat(data, 2, axis=1)[:, ::2],
    "read-only": read_only,
    "big-endian": lambda data: data.astype(">f4"),
    "16 bits": lambda data: data.astype(np.uint16),
    "double": lambda data: data.astype(float),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("spacing", [0.5, 2, 3, (1.4, 9, 4)])
def test_a_scan_is_shrunk_and_levelled_alike_on_the_device_however_it_lies_in_memory(layout, spacing):
    plain = Volume(np.rint(100 * np.abs(noise(12, 18, 9))), affine([1, 1, 2]))
    volume = plain.with_data(LAYOUTS[layout](plain.data.copy()))
    pairs = (
        (conditioning.shrink(volume, spacing), shrink(plain, spacing)),
        (conditioning.level(volume, spacing).volume, intensity.level(plain, spacing).volume),
    )
    for found, expected in pairs:
        assert found.grid.matches(expected.grid)
        np.testing.assert_allclose(found.data, expected.data, rtol=1e-5, atol=1e-5)
    np.testing.assert_array_equal(volume.data, plain.data)


def test_the_nearest_voxels_are_scipys():
    volume, grid = Volume(noise(9, 8, 7), TURN), Grid((8, 9, 10), affine(offset=0.013))
    values, within = resampling.nearest_voxels(volume, grid)
    assert 0 < within.sum() < within.numel()
    np.testing.assert_array_equal(tensors.to_array(values * within), resample(volume, grid, order=0).data)


@pytest.mark.parametrize("percent", [0, 1, 50, 99.5, 100])
def test_a_percentile_is_that_of_the_nearest_rank(percent):
    values = noise(7, 43)
    assert percentile(tensors.to_tensor(values), percent) == np.percentile(values, percent, method="nearest")


@pytest.mark.parametrize("shifts", [1, 2])
def test_the_edge_networks_first_level_and_its_gradient_are_those_of_its_layers(shifts):
    network = EdgeNetwork((4, 4, 4))
    seen, rough = tensors.to_tensor(noise(2, 1, 8, 16, 24)), tensors.to_tensor(noise(2, 1, 4, 8, 12))
    shift = tensors.to_tensor(noise(shifts, 4, 1, 1, 1)).requires_grad_()
    prior = network.prior(rough.movedim(1, -1) / 4).movedim(-1, 1)
    levels = network._first_level(seen, rough, shift), torch.relu(network.stem(seen) + prior + shift)
    torch.testing.assert_close(*levels, atol=1e-5, rtol=0)
    weights = [network.stem.weight, network.stem.bias, network.prior.weight, shift]
    torch.testing.assert_close(*(torch.autograd.grad(level.square().mean(), weights) for level in levels))


@pytest.mark.parametrize("seed", range(20))
def test_every_hole_is_filled_and_nothing_else(seed):
    random = np.random.default_rng(seed)
    mask = np.pad(random.random(random.integers(1, 9, 3)) < random.uniform(0.5, 1), random.integers(0, 3, (3, 2)))
    np.testing.assert_array_equal(fill_holes(mask), ndimage.binary_fill_holes(mask))


def test_a_partial_block_counts_as_filled():
    data = noise(9, 8, 7) > 2
    expected = ndimage.maximum_filter(data, 4, mode="constant", origin=-2)[::4, ::4, ::4]
    np.testing.assert_array_equal(filled_blocks(Volume(data, np.eye(4)), 4).data, expected)
