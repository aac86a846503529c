"""What holds for every human method, with its bundled weights."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from BrainPrepLib import resources
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import affine, transform_points
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.scan import make_scan
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods.core.engine import Engine
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.nn import devices
from BrainPrepLib.methods.registry import METHODS
from BrainPrepLib.study.run.batch import shared_engine
from support import analyse, clean_result, head, mask_dice

human = pytest.mark.parametrize("method", ["npp", "ernet", "kstrip"])


@pytest.mark.parametrize("method", METHODS)
def test_weights_are_bundled_and_small(method):
    assert METHODS[method].weights.stat().st_size < 15e6


@human
def test_the_sample_is_masked_like_the_template_that_it_is_aligned_with(method):
    result = clean_result(method)
    assert mask_dice(read_volume(resources.TEMPLATE), result.volume("mask")) > 0.93
    if result.to_template is not None:
        points = np.array([[50, 0, 0], [-50, -60, 0], [0, 30, 40]])
        assert np.abs(transform_points(result.to_template, points) - points).max() < 4


@human
@settings(max_examples=4)
@given(st.integers(0, 2**31).map(np.random.default_rng))
def test_the_mask_ignores_axis_order_position_and_the_scale_of_values(method, rng):
    data = (head().data.astype(float) + rng.choice([0, -300, 300])) * 10.0 ** rng.choice([-200, -25, 0, 25, 200])
    data.flat[rng.integers(data.size, size=30)] = [np.nan, np.inf, -np.inf] * 10
    shift = affine(offset=rng.normal(0, 300, 3))
    image = nib.Nifti1Image(data, shift @ head().voxel_to_world)
    image = image.as_reoriented(np.column_stack([rng.permutation(3), rng.choice([-1, 1], 3)]))
    mask = analyse(Volume(image.get_fdata(), image.affine), method).result().volume("mask")
    assert mask.data.shape == image.shape
    assert mask_dice(mask.moved(np.linalg.inv(shift)), clean_result(method).volume("mask")) >= 0.99


@human
def test_the_mask_ignores_an_oblique_sheared_grid_and_hot_voxels(method):
    linear = Rotation.from_euler("xyz", [20, -10, 15], degrees=True).as_matrix() @ [[1, 0.15, 0], [0, 1, 0], [0, 0, 1]]
    oblique = resample(head(1.0), Grid.centred((150, 170, 150), 1.5, 0).moved(affine(linear, head().grid.centre)))
    oblique.data[3:6, 3, 3] = 1e12, -1e12, 1e9
    mask = analyse(oblique, method).result().volume("mask")
    straight = head(1.0)
    if method == "npp":  # its edge network is told the voxels' size
        straight = resample(straight, Grid.centred((150, 170, 150), 1.5, head().grid.centre))
    assert mask_dice(mask, analyse(straight, method).result().volume("mask")) >= 0.99


@human
def test_a_long_neck_and_shoulders_change_nothing(method):
    neck = np.repeat(head().data[:, :, :1], 70, axis=2)
    longer = Volume(np.concatenate([neck, head().data], axis=2), head().voxel_to_world @ affine(offset=[0, 0, -70]))
    assert mask_dice(analyse(longer, method).result().volume("mask"), clean_result(method).volume("mask")) > 0.985


@human
def test_a_series_is_masked_by_its_mean(method):
    frames = np.stack([head().data, 2 * head().data], axis=3)
    brain = analyse(head().with_data(frames), method).result().volume("brain").data
    assert np.count_nonzero(brain[..., 0]) > 1e5
    np.testing.assert_allclose(brain[..., 1], 2 * brain[..., 0], rtol=1e-5)


@human
def test_a_mouse_sized_scan_is_pointed_to_the_mouse_method(method):
    with pytest.raises(InputError, match="use the method mouse"):
        analyse(head().moved(affine(0.1)), method)


class Explosive:
    def __reduce__(self):
        return pytest.fail, ("the file was unpickled",)


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("w.safetensors", lambda path: path.write_bytes(METHODS["npp"].weights.read_bytes()[:99999]), "damaged"),
        ("w.safetensors", lambda path: path.write_bytes(METHODS["ernet"].weights.read_bytes()), "for the method ernet"),
        ("w.safetensors", lambda path: safetensors.torch.save_file({"a": torch.ones(1)}, path), "not BrainPrep"),
        (
            "w.safetensors",
            lambda path: path.write_bytes(
                METHODS["npp"].weights.read_bytes().replace(b'format\\": 1', b'format\\": 9')
            ),
            "update BrainPrep",
        ),
        ("w.pt", lambda path: torch.save(Explosive(), path), "not BrainPrep"),
        ("w.pth", lambda path: torch.save(Explosive(), path), "not the NPP authors'"),
        ("w.safetensors", lambda path: None, "check the path"),
    ],
)
def test_bad_weights_are_refused(tmp_path, name, write, cause):
    write(tmp_path / name)
    with pytest.raises(InputError, match=cause):
        Engine().logic(replace(Settings(), weights=tmp_path / name), torch.device("cpu"))


def test_a_full_gpu_falls_back_to_the_cpu_with_a_notice(monkeypatch):
    def full(self, device):
        if device.type == "cuda":
            raise torch.cuda.OutOfMemoryError("CUDA out of memory.")
        return self

    scan = make_scan(head().data, head().voxel_to_world)
    on_cpu = shared_engine().analyse(scan, Settings(device="cpu")).result()
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(devices, "_trial", lambda kind: "")  # it passes the trial, and fails on the real thing
    monkeypatch.setattr(torch.nn.Module, "to", full)
    result = Engine().analyse(scan, Settings()).result()
    assert (result.device, result.notes) == ("cpu", ("The GPU (CUDA) ran out of memory, so the CPU was used.",))
    assert result.images["mask"].same_as(on_cpu.images["mask"])
