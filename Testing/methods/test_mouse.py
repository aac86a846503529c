"""The mouse method on a painted head: these tests are of the workflow, not of accuracy."""

import io

import nibabel as nib
import numpy as np
import pytest
import torch
from scipy import ndimage

import brainprep
import mice
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_scan, read_volume
from BrainPrepLib.imaging.geometry import affine, transform_points
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods.mouse.objective import MASK_LOSSES
from BrainPrepLib.methods.registry import N162
from BrainPrepLib.quality.overlap import dice
from support import DATA, analyse, ball, head, mask_dice, needs_data, record, run, save


@pytest.fixture(scope="module")
def mouse():
    return mice.head()


def test_the_three_losses():
    logits, mask = torch.tensor([99.0, 99, -99, -99]), torch.tensor([1.0, 0, 0, 0])
    assert MASK_LOSSES["dice"](logits, mask) == pytest.approx(1 - 3 / 4)
    assert MASK_LOSSES["bce"](logits, mask) == pytest.approx(99 / 4)
    assert MASK_LOSSES["both"](logits, mask) == pytest.approx(25)


@pytest.mark.parametrize("size", [1.0, 0.75])
def test_a_human_head_is_told_so(size):
    with pytest.raises(InputError, match="looks like a human head"):
        analyse(head().moved(affine(size)), "mouse")


def test_scaled_voxels_and_a_wrong_header_give_the_same_mask(mouse):
    plain = analyse(mouse, "mouse").result()
    assert plain.notes == ("Nothing was registered, because no template was given.",)
    assert 0.35 < plain.measures["brain_ml"] < 0.55
    assert mask_dice(plain.volume("mask"), mice.labels()) > 0.9
    wrong = Volume(mouse.data.transpose(0, 2, 1), affine([2, 2, 4.5]))
    result = analyse(wrong, "mouse").result()
    assert dice(result.volume("mask").data.transpose(0, 2, 1), plain.volume("mask").data) > 0.98
    assert result.measures["brain_ml"] == pytest.approx(plain.measures["brain_ml"], rel=0.03)
    assert "ten times" in result.notes[0]
    assert "array axis 2" in result.notes[1]
    forced = analyse(wrong, "mouse", coronal_axis="0").result()
    assert not forced.images["mask"].same_as(result.images["mask"])


def test_the_mask_ignores_how_the_scan_is_stored(mouse):
    data = (mouse.data.astype(float) - 5) * 1e40
    data[0, 0, :3] = np.nan, -1e60, 1e60
    image = nib.Nifti1Image(data, mouse.voxel_to_world).as_reoriented([[2, -1], [0, 1], [1, 1]])
    found = analyse(Volume(image.get_fdata(), image.affine), "mouse").result().volume("mask")
    assert mask_dice(found, analyse(mouse, "mouse").result().volume("mask")) >= 0.99


def test_a_scaled_mouse_given_to_a_human_method_is_flagged(mouse):
    assert "matches the template poorly" in " ".join(analyse(mouse.moved(affine(10))).result().flags)


@needs_data
def test_a_real_one_is_said_to_be_of_another_species():
    real = read_volume(DATA / "rodent/sammba/anat.nii.gz")
    assert "species" in " ".join(analyse(real.moved(affine(10))).result().flags)


def test_a_series_is_registered_through_its_structural_scan(tmp_path, mouse):
    coarse = resample(mouse, Grid.centred((40, 20, 24), (0.4, 0.6, 0.4), mouse.grid.centre))
    series = Volume(np.stack([coarse.data, 2 * coarse.data], 3), affine(offset=0.7) @ coarse.voxel_to_world)
    anatomy, common = (
        save(mouse, tmp_path / "anat.nii"),
        ("-o", tmp_path, "--method", "mouse", "--template", mice.template(tmp_path)),
    )
    assert run("run", anatomy, *common) == 0
    assert run("run", save(series, tmp_path / "func.nii"), "--structural", anatomy, *common) == 0
    structural, functional = (read_scan(tmp_path / name / "registered.nii.gz") for name in ("anat", "func"))
    assert mask_dice(structural.volume, mice.labels(mice.STANDARD)) > 0.85
    both = (structural.volume.data > 0) & (functional.volume.data > 0)
    assert np.corrcoef(structural.volume.data[both], functional.volume.data[both])[0, 1] > 0.8
    np.testing.assert_allclose(functional.frames[..., 1], 2 * functional.frames[..., 0], atol=1e-5)
    assert 0.8 < record(tmp_path / "anat")["measures"]["vcf"] < 1.5


def test_the_fall_off_is_corrected_only_when_asked_and_a_lesion_keeps_its_contrast(mouse):
    shaded, cortex = mice.head(fall_off=0.2), mice.labels().data == mice.CORTEX
    cortex = ndimage.binary_erosion(cortex)

    def unevenness(result):
        values = result.volume("brain").data[cortex & (result.volume("mask").data > 0)]
        return values.std() / values.mean()

    plain, analysis = analyse(shaded, "mouse").result(), analyse(shaded, "mouse", normalise=True)
    np.testing.assert_array_equal(plain.volume("brain").data, shaded.data * plain.volume("mask").data)
    assert "field" not in plain.images
    off, broad, usual, finest = (unevenness(analysis.result(lam)) for lam in (10, 1, 0.1, 0.001))
    assert off == pytest.approx(unevenness(plain)) and off > 0.2
    assert finest < usual <= 1.05 * broad and usual < 0.07
    assert analysis.result().flags == ()
    assert "fade" in " ".join(analysis.result(0.01).notes)

    lesion = ball(
        shaded.data.shape, 1.2, transform_points(shaded.grid.world_to_voxel, (-2.8, 1, 0)), shaded.grid.spacing
    )
    ill = analyse(shaded.with_data(shaded.data * (1 + 0.4 * lesion).astype("f4")), "mouse", normalise=True).result()
    fields = [each.volume("field").data for each in (ill, analysis.result())]
    both = (fields[0] > 0) & (fields[1] > 0)
    change = np.log(fields[0][both] / fields[1][both])
    assert 1 + (change[lesion[both] > 0].mean() - np.median(change)) / np.log(1.4) > 0.85


def test_lambda_without_the_correction_is_a_wrong_call(tmp_path, capsys):
    assert run("run", tmp_path / "a.nii", "-o", tmp_path, "--method", "mouse", "--lambda", 1) == 2
    assert "needs --normalise" in capsys.readouterr().err


def test_a_template_with_wrong_axes_works_and_is_named(tmp_path, mouse):
    turn = mice.move((90, 0, 0), 0)
    path = save(mice.head(mice.STANDARD, stripped=True).moved(turn), tmp_path / "turned.nii")
    result = brainprep.process(save(mouse, tmp_path / "anat.nii"), method="mouse", template=path)
    assert result.flags == []
    assert "wrong axes" in " ".join(result.notes)
    np.testing.assert_allclose(result.to_template, turn, atol=0.2)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("BRAINPREP_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_n162_is_never_fetched_unasked_and_another_file_is_refused(tmp_path, cache, capsys, monkeypatch, mouse):
    call = (
        "run",
        save(mouse, tmp_path / "anat.nii"),
        "-o",
        tmp_path / "out",
        "--method",
        "mouse",
        "--template",
        "n162",
    )
    opened = []
    monkeypatch.setattr("urllib.request.urlopen", lambda url, timeout: opened.append(url) or served(b"something else"))
    assert run(*call) == 1
    assert opened == []
    assert str(N162.path) in capsys.readouterr().err
    assert (run(*call, "--download"), opened, list(cache.iterdir())) == (1, [N162.url], [])
    N162.path.write_bytes(b"something else")
    assert run(*call) == 1
    assert "not the published" in capsys.readouterr().err


def served(content):
    response = io.BytesIO(content)
    response.headers = {}
    return response


@needs_data
def test_n162_is_fetched_when_agreed_and_stood_upright_with_its_atlas(tmp_path, cache, monkeypatch):
    published = DATA / "rodent/n162" / N162.path.name
    monkeypatch.setattr("urllib.request.urlopen", lambda url, timeout: served(published.read_bytes()))
    monkeypatch.setattr("sys.stdin.isatty", lambda: True)
    monkeypatch.setattr("builtins.input", lambda question: "y")
    theirs = read_volume(published)
    atlas = save(theirs.with_data((theirs.data > 60).astype("u1")), tmp_path / "atlas.nii")
    scan = DATA / "rodent/fvb/FVB_NCrl_in_vivo_1.nii.gz"
    assert run("run", scan, "-o", tmp_path, "--method", "mouse", "--template", "n162", "--template-labels", atlas) == 0
    result = record(folder := tmp_path / "FVB_NCrl_in_vivo_1")
    assert result["flags"] == ["The input seems to be stripped already."]
    assert np.diagonal(result["to_template"]).min() > 0.7
    assert mask_dice(read_volume(folder / "atlas.nii.gz"), read_volume(folder / "mask.nii.gz")) > 0.85
