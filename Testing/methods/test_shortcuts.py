"""The fast ways of computing give what the plain ways give."""

import numpy as np
import pytest
import torch
from scipy import ndimage, special
from scipy.spatial.transform import Rotation

from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.imaging.morphology import filled_blocks
from BrainPrepLib.imaging.resample import blur, resample, values_at, values_of_voxels
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods.nn import tensors, winograd
from BrainPrepLib.methods.nn.layers import channels_last, convolve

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
    monkeypatch.setattr(tensors, "_VOXELS_PER_PASS", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    data = noise(30, 25, 21) * (np.random.default_rng(1).random((30, 25, 21)) < filled)
    volume = Volume(data, TURN @ Grid.centred(data.shape, [1, 1, 2], 0).voxel_to_world)
    grid = Grid.centred((50, 47, 41), 0.9, 0)
    np.testing.assert_allclose(tensors.warp(volume, grid).data, resample(volume, grid).data, atol=1e-3)


@pytest.mark.parametrize("spacing", [(0.7, 0.6, 1.3), (2, 0.5, 2), (2, 2, 2)])
def test_enlarging_interpolates_and_holds_the_border(spacing):
    volume = Volume(noise(9, 8, 7), affine(2))
    grid = Grid((9, 40, 7), affine(spacing, [0, -3, 0]))
    expected = values_at(volume, np.stack(grid.coordinates(), -1))
    np.testing.assert_allclose(tensors.enlarge(volume, grid).data, expected, atol=1e-5)


def test_normal_quantiles():
    share, sigmas = (noise(12, 11, 10) > 0).astype(np.float32), np.array([1.0, 0.7, 1.5])
    np.testing.assert_allclose(tensors.normal_quantiles(share, sigmas), special.ndtri(blur(share, sigmas)), atol=1e-4)


def test_chosen_voxels_have_the_values_of_the_whole():
    volume, grid, chosen = Volume(noise(9, 8, 7), TURN), Grid((8, 9, 10), np.eye(4)), noise(8, 9, 10) > 0
    np.testing.assert_allclose(values_of_voxels(volume, grid, chosen), resample(volume, grid).data[chosen], atol=1e-6)


def test_a_partial_block_counts_as_filled():
    data = noise(9, 8, 7) > 2
    expected = ndimage.maximum_filter(data, 4, mode="constant", origin=-2)[::4, ::4, ::4]
    np.testing.assert_array_equal(filled_blocks(Volume(data, np.eye(4)), 4).data, expected)
