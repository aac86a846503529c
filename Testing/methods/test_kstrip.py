import nibabel as nib
import numpy as np
import pytest
import torch
from scipy import linalg, signal

from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.fourier import to_image, to_kspace
from BrainPrepLib.methods.kstrip import layers, objective
from BrainPrepLib.methods.kstrip.network import CONFIGS, build_network
from BrainPrepLib.quality.overlap import dice
from support import DATA, analyse, clean_result, head, needs_data, record, run, save

PHASE = np.angle(np.exp(1j * np.indices(head().data.shape).sum(axis=0) / 9)).astype(np.float32)


def as_complex(tensor):
    real, imaginary = tensor.detach().chunk(2, dim=1)
    return real.numpy() + 1j * imaginary.numpy()


@pytest.fixture
def x():
    torch.manual_seed(0)
    return torch.randn(3, 4, 8, 8)


def test_convolution_is_complex_arithmetic(x):
    conv = layers.ComplexConv(2, 3)
    kernels, data = as_complex(conv.weight)[:, 0], as_complex(x)
    expected = [
        [sum(signal.correlate2d(item[c], kernel[c].conj(), "same") for c in range(2)) for kernel in kernels]
        for item in data
    ]
    np.testing.assert_allclose(as_complex(conv(x)), expected, atol=1e-5)


def test_the_wide_layer_is_a_complex_matrix(x):
    linear, flat = layers.ComplexLinear(128, 5), x.flatten(1)
    np.testing.assert_allclose(
        as_complex(linear(flat)), as_complex(flat) @ as_complex(linear.weight)[:, 0].T, atol=1e-5
    )


def test_a_slices_own_kernel_multiplies_its_image(x):
    kspace, kernels = x[:, :2], x[:, 2:, :5, :5]
    window = to_image(np.pad(as_complex(kernels)[:, 0], [(0, 0), (2, 1), (2, 1)]), (1, 2)) * 8
    expected = to_kspace(to_image(as_complex(kspace)[:, 0], (1, 2)) * window, (1, 2))
    np.testing.assert_allclose(as_complex(layers.convolve(kspace, kernels))[:, 0], expected, atol=1e-4)


def test_batch_norm_whitens_with_the_inverse_root_of_the_covariance(x):
    x[:, 2:] += 0.8 * x[:, :2] + 3
    norm = layers.ComplexBatchNorm(2)
    found = norm(x).detach()
    for channel in range(2):
        parts = x[:, channel::2].transpose(0, 1).flatten(1).numpy()
        expected = np.linalg.solve(linalg.sqrtm(np.cov(parts, bias=True)), parts - parts.mean(axis=1, keepdims=True))
        np.testing.assert_allclose(found[:, channel::2].transpose(0, 1).flatten(1) * 2**0.5, expected, atol=0.02)
    for _ in range(300):
        norm(x)
    np.testing.assert_allclose(norm.eval()(x).detach(), found, atol=0.01)


def test_spectral_pooling_halves_the_image():
    wave = np.exp(2j * np.pi * (np.arange(16)[:, None] * 2 - np.arange(16)) / 16)
    pooled = layers.resize_spectrum(torch.tensor(to_kspace(wave)), 8).numpy()
    np.testing.assert_allclose(to_image(pooled), 2 * wave[::2, ::2], atol=1e-9)


def test_the_losses_and_the_periphery_augmentation(x):
    a, b = x[:, :2], x[:, 2:]
    assert objective.complex_loss(a, b, "l1") == pytest.approx(np.abs(as_complex(a) - as_complex(b)).mean())
    np.testing.assert_allclose(objective.real_image(a), to_image(as_complex(a)[:, 0], (1, 2)).real, atol=1e-5)
    ratio = objective.scale_periphery(a, 2, 1.3) / a
    assert (ratio[0, 0, 1, 4], ratio[0, 0, 4, 6], ratio[0, 0, 2, 5]) == pytest.approx((1.3, 1.3, 1))


def test_the_network_holds_no_fourier_transform():
    with torch.profiler.profile() as profile:
        build_network(CONFIGS["bundled"])(torch.zeros(1, 2, *[CONFIGS["bundled"].size] * 2))
    names = {event.name for event in profile.events()}
    assert "aten::matmul" in names
    assert not [name for name in names if "fft" in name or name in ("aten::cos", "aten::sin")]


@pytest.mark.parametrize("form", ["phase", "imaginary", "complex"])
def test_the_phase_inside_the_brain_is_kept(tmp_path, form):
    data = head().data * np.exp(1j * PHASE).astype(np.complex64)
    first, second = {
        "phase": (head().data, PHASE * (4096 / np.pi)),
        "imaginary": (data.real, data.imag),
        "complex": (data, None),
    }[form]
    extra = [] if second is None else [f"--{form}", save(head().with_data(second), tmp_path / "second.nii")]
    assert (
        run("run", save(head().with_data(first), tmp_path / "a.nii"), "-o", tmp_path, "--method", "kstrip", *extra) == 0
    )
    mask, brain, phase = (read_volume(tmp_path / f"a/{name}.nii.gz").data for name in ("mask", "brain", "phase"))
    assert 0.97 < dice(mask, clean_result("kstrip").volume("mask").data) < 1  # the network saw the phase
    np.testing.assert_allclose(brain * np.exp(1j * phase), data * mask, atol=0.02)
    np.testing.assert_allclose(
        to_image(np.asarray(nib.load(tmp_path / "a/kspace.nii.gz").dataobj)), data * mask, atol=0.02
    )


def test_a_higher_threshold_tightens_the_mask():
    analysis = analyse(head(), "kstrip")
    assert analysis.result(1.0).measures["brain_ml"] > 1.05 * analysis.result(2.6).measures["brain_ml"]


@pytest.fixture(scope="module")
def own_output():
    return analyse(head().with_data(head().data * np.exp(1j * PHASE)), "kstrip", kspace_output="network")


def test_the_networks_own_output_has_the_scans_detail_and_phase(own_output):
    brain, phase, mask = (own_output.result().volume(name).data for name in ("brain", "phase", "mask"))
    masked = head().data * mask
    assert 0.005 < np.linalg.norm(brain - masked) / np.linalg.norm(masked) < 0.15
    assert 0 < np.abs(np.angle(np.exp(1j * (phase - PHASE))))[masked > 0].mean() < 0.05


def test_the_networks_own_kspace_follows_the_threshold_and_edits(own_output, tmp_path):
    def written(result):
        result.extra_files["kspace.nii.gz"](tmp_path / "k.nii.gz")
        return np.abs(to_image(np.asarray(nib.load(tmp_path / "k.nii.gz").dataobj)))

    usual, edited = written(own_output.result()), own_output.result().volume("mask").data.copy()
    assert (written(own_output.result(2.6)) > 1).sum() < 0.99 * (usual > 1).sum()
    removed, added = np.s_[:, :, 60:], np.zeros(edited.shape, bool)
    added[:12, 40:60, 30:40] = edited[:12, 40:60, 30:40] == 0
    edited[removed], edited[added] = 0, 1
    image = written(own_output.result(edited_mask=head().with_data(edited)))
    assert image[removed].max() < 0.01 < usual[removed].max()
    assert usual[added].max() < 0.01 < head().data[added].mean()
    np.testing.assert_allclose(image[added], head().data[added], rtol=0.01, atol=0.01)


def test_a_phase_too_fast_for_the_network_is_left_out_with_a_note():
    fast = head().with_data(head().data * np.exp(1.5j * np.indices(head().data.shape)[0]))
    result = analyse(fast, "kstrip").result()
    assert any("found from the magnitude" in note for note in result.notes)
    assert dice(result.volume("mask").data, clean_result("kstrip").volume("mask").data) > 0.999


@pytest.mark.parametrize(("axes", "turn"), [("RA", 0), ("AL", 3), ("auto", 0), ("auto", 1)])
def test_one_raw_slice(tmp_path, axes, turn):
    image, truth = (
        np.rot90(np.pad(v.data[:, :, 48], [(15, 15), (6, 6)]), turn) for v in (head(), clean_result().volume("mask"))
    )
    np.save(tmp_path / "k.npy", to_kspace(image))
    assert run("run", tmp_path / "k.npy", "-o", tmp_path, "--method", "kstrip", "--axes", axes) == 0
    mask = read_volume(tmp_path / "k/mask.nii.gz").data[:, :, 0]
    assert dice(mask, truth) > 0.92
    np.testing.assert_allclose(to_image(np.load(tmp_path / "k/kspace.npy")), image * mask, atol=1e-2)
    assert any("guessed" in flag for flag in record(tmp_path / "k")["flags"]) == (axes == "auto")


@needs_data
def test_real_undersampled_coils_are_refused(tmp_path, capsys):
    assert run("run", DATA / "complex/multicoil_undersampled", "-o", tmp_path, "--method", "kstrip") == 1
    assert "undersampled" in capsys.readouterr().err
