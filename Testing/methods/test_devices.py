"""On the meta device, a tensor that was made on the CPU by mistake cannot be combined with the rest."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
import torch

from BrainPrepLib.errors import BrainPrepError, describe
from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.imaging.scan import make_scan
from BrainPrepLib.methods.core.engine import Engine
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.ernet import network as ernet
from BrainPrepLib.methods.ernet import objective as ernet_objective
from BrainPrepLib.methods.kstrip import network as kstrip
from BrainPrepLib.methods.kstrip import objective as kstrip_objective
from BrainPrepLib.methods.mouse import network as mouse
from BrainPrepLib.methods.mouse import objective as mouse_objective
from BrainPrepLib.methods.nn import devices, tensors
from BrainPrepLib.methods.npp import network as npp
from BrainPrepLib.methods.npp import objective as npp_objective
from BrainPrepLib.methods.npp.bias import field, field_objective
from BrainPrepLib.methods.tissues import network as tissues
from BrainPrepLib.quality.overlap import dice
from BrainPrepLib.study.run.batch import shared_engine
from simulated_device import simulated_device
from support import analyse, clean_result, head, mask_dice

configs = pytest.mark.parametrize("name", ["bundled", "paper"])


def empty(*shape):
    return torch.empty(shape, device="meta")


def assert_trains_on_meta(network, terms):
    sum(terms.values()).backward()
    assert {weight.grad.device.type for weight in network.parameters()} == {"meta"}


@configs
def test_npp(name):
    config = npp.CONFIGS[name]
    network, image = npp.build_network(config).to("meta"), empty(1, 1, *config.shape)
    example = npp_objective.Example(image, image, empty(3, 4), image, image)
    terms = npp_objective.losses(network, example)
    if config.fitted_field:
        terms |= field_objective.losses(network, field_objective.FieldExample(*[image] * 4, mass=image))
    if config.edge_widths:
        terms["edge"] = sum(network.edge(empty(1, 1, 32, 32, 32), empty(1, 1, 16, 16, 16), empty(1, 3, 4, 4, 4))).sum()
    assert_trains_on_meta(network, terms)


def test_tissues():
    network = tissues.TissueNetwork(tissues.WIDTHS).to("meta")
    classes, inside = network(empty(1, 1, 32, 32, 32), empty(1, 3, 4, 4, 4), empty(1, 3))
    assert_trains_on_meta(network, {"classes": classes.sum(), "skull": inside.sum()})


@configs
def test_ernet(name):
    config = ernet.CONFIGS[name]
    network, template = ernet.ERNet(config).to("meta"), empty(1, 1, *[config.registration_size] * 3)
    terms, _ = ernet_objective.losses(network, empty(1, 1, *[config.size] * 3), template, template, empty(4, 4), 2)
    assert_trains_on_meta(network, terms)


@configs
def test_kstrip(name):
    size = kstrip.CONFIGS[name].size
    network, kspace = kstrip.build_network(kstrip.CONFIGS[name]).to("meta"), empty(2, 2, size, size)
    terms = kstrip_objective.losses(
        network, kstrip_objective.scale_periphery(kspace, 3, 1.2), kspace, empty(2, size, size)
    )
    assert_trains_on_meta(network, terms)


@configs
def test_mouse(name):
    config = mouse.CONFIGS[name]
    network = mouse.MouseNetwork(config).to("meta")
    logits = network(empty(2, 1 + 2 * config.neighbours, 63, 48))
    assert_trains_on_meta(network, mouse_objective.losses(logits, empty(2, 2, 63, 48), mouse_objective.dice_loss))


@pytest.mark.parametrize(
    ("cuda", "mps", "expected"), [(True, True, "cuda"), (False, True, "mps"), (False, False, "cpu")]
)
def test_auto_prefers_cuda_then_mps(monkeypatch, cuda, mps, expected):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)
    assert devices.choose_device("auto").type == expected
    if not cuda:
        with pytest.raises(BrainPrepError, match="not available"):
            devices.choose_device("cuda")


@pytest.mark.skipif(torch.backends.mps.is_available(), reason="this machine's MPS works")
def test_a_device_that_is_offered_but_cannot_compute_gives_way_to_the_cpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    result = analyse(head(4.0), register=False).result()
    assert result.device == "cpu"
    assert not any("GPU" in note for note in result.notes)
    assert "GPU (MPS) failed" in devices.working_device("mps")[1]  # whoever asks for it by name is told


@pytest.mark.skipif(not devices.has_fast_bfloat16(torch.device("cpu")), reason="this processor has no bfloat16")
def test_reduced_precision_gives_the_same_mask(monkeypatch):
    fast = clean_result().volume("mask")
    monkeypatch.setattr(devices, "has_fast_bfloat16", lambda device: False)
    exact = analyse(head()).result().volume("mask")
    assert mask_dice(exact, fast) >= 0.997  # a tenth of a millimetre
    assert int(exact.data.sum()) == pytest.approx(int(fast.data.sum()), rel=0.003)


def test_numpy_has_one_thread_during_an_analysis_and_its_own_number_after():
    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if "numpy" in pool["filepath"]}

    during, scan = [], make_scan(head(4.0).data, head(4.0).voxel_to_world)
    with threadpoolctl.threadpool_limits(2, "blas"):
        if threads() != {2}:
            pytest.skip("this NumPy brings no OpenBLAS")
        shared_engine().analyse(scan, Settings("kstrip"), lambda *_: during.append(threads()))
        assert (during[-1], threads()) == ({1}, {2})


@pytest.mark.parametrize(
    ("method", "options"),
    [("npp", {"tissues": True}), ("ernet", {"nonlinear": True}), ("kstrip", {}), ("mouse", {"normalise": True})],
)
def test_a_whole_case_on_another_device_mixes_no_tensors_and_gives_the_same_result(method, options):
    volume = head(3.0).moved(affine(0.1 if method == "mouse" else 1))
    scan, settings = make_scan(volume.data, volume.voxel_to_world), Settings(method, options)
    expected = shared_engine().analyse(scan, settings).result()
    with simulated_device() as device:
        found = Engine().logic(settings, device).run(scan, settings)
    assert dice(found.volume("mask").data, expected.volume("mask").data) > 0.995  # the CPU may use bfloat16
    assert found.measures.keys() == expected.measures.keys()
    assert [flag.code for flag in found.flags] == [flag.code for flag in expected.flags]


VIEWS = (np.s_[:], np.s_[1:5, 2:, :3], np.s_[::2, 1::3, 4], np.s_[::-1], np.s_[5:, 6:, 7:], np.s_[2:2])


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("kind", [np.float32, np.uint8, np.int16])
def test_every_view_of_a_kept_array_has_its_own_values_on_the_device(order, kind):
    whole = np.random.default_rng(0).integers(200, size=(3, 6, 7, 8)).astype(kind)
    kept = np.asarray(whole[1], order=order)  # in C order, it has neighbours in memory
    with simulated_device() as device, tensors.computing_on(device):
        tensors.keep_on_device(kept)
        for view in (*(kept[each] for each in VIEWS), kept.T, whole[:2], whole[1:], kept.copy()):
            np.testing.assert_array_equal(tensors.to_array(tensors.on_device(view)), view)
        assert tensors.to_tensor(kept).device.type == "cpu"


def test_a_kept_array_is_sent_once_and_is_sent_afresh_in_the_next_computation():
    kept = np.zeros((4, 4, 4), np.float32)
    with simulated_device() as device:
        with tensors.computing_on(device):
            tensors.keep_on_device(kept)
            first, second = (tensors.on_device(kept[1:]).held.data_ptr() for _ in range(2))
            assert first == second == tensors.on_device(kept).held[1].data_ptr()
        kept += 1
        with tensors.computing_on(device):
            assert tensors.on_device(kept).sum() == 64


def test_a_field_that_is_not_a_number_is_never_a_result(monkeypatch):
    monkeypatch.setattr(field, "log_field", lambda estimate, conditioning, grid: grid.log_image * torch.nan)
    with pytest.raises(FloatingPointError, match="NaN") as raised:
        analyse(head(4.0), register=False).result()
    assert devices.is_device_failure(torch.device("cuda"), raised.value)


def test_a_callers_reduced_precision_changes_no_result_and_is_left_as_it_was():
    expected = analyse(head(4.0)).result()
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(expected.device, dtype=torch.bfloat16):
            found = analyse(head(4.0)).result()
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    for image in ("field", "registered"):
        np.testing.assert_allclose(found.volume(image).data, expected.volume(image).data, rtol=1e-5, atol=1e-4)


def test_networks_that_are_loaded_in_several_threads_leave_a_callers_random_numbers_alone():
    before = torch.get_rng_state()
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda method: Engine().logic(Settings(method), torch.device("cpu")), ["mouse", "npp"] * 3))
    assert torch.equal(torch.get_rng_state(), before)


def test_torchs_lack_of_memory_is_not_called_a_bug():
    with pytest.raises(RuntimeError) as raised:
        torch.empty(1 << 60, dtype=torch.uint8)
    assert describe(raised.value).startswith("ran out of memory")
    assert describe(RuntimeError("anything else")).endswith("please report this")


def test_a_callers_settings_come_back_only_when_the_last_of_two_overlapping_calls_has_ended():
    first, second = (devices.plain_float32(torch.device("meta")) for _ in range(2))
    torch.set_default_dtype(torch.float64)
    try:
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert torch.get_default_dtype() == torch.float32
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="this torch has no general setting")
def test_a_precision_that_was_inherited_is_inherited_again_afterwards():
    torch.backends.cuda.matmul.fp32_precision = "none"  # torch's default
    with torch.backends.flags(fp32_precision="tf32"):
        with devices.plain_float32(torch.device("cpu")):
            assert torch.backends.cuda.matmul.fp32_precision == "ieee"
        assert torch.backends.cuda.matmul.fp32_precision == "tf32"
    assert torch.backends.cuda.matmul.fp32_precision != "tf32"


def test_a_callers_default_type_is_set_aside():
    scan, settings = make_scan(head(4.0).data, head(4.0).voxel_to_world), Settings("kstrip")
    torch.set_default_dtype(torch.float64)
    try:
        found = Engine().analyse(scan, settings).result()
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    assert found.images["mask"].same_as(shared_engine().analyse(scan, settings).result().images["mask"])


def test_a_gpu_uses_bfloat16_only_in_training(monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (9, 0))
    monkeypatch.setattr(torch, "autocast", lambda kind, dtype: dtype)
    assert devices.fast_precision(torch.device("cuda")) == torch.bfloat16
    with torch.no_grad():
        assert devices.fast_precision(torch.device("cuda")) != torch.bfloat16


def test_the_simulated_device_refuses_a_tensor_that_was_left_on_the_cpu():
    with simulated_device() as device, pytest.raises(RuntimeError, match="two devices"):
        torch.ones(3, device=device) + torch.ones(3)
