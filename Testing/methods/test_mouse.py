"""Real mice come from the training split: these tests are of the workflow, not of accuracy."""

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import torch

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_scan, read_volume
from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods.mouse.objective import MASK_LOSSES
from BrainPrepLib.quality.overlap import dice
from support import DATA, analyse, head, mask_dice, needs_data, record, run, save

TEMPLATE = DATA / "rodent/dsurqe/DSURQE_CCFv3_average_200um.mnc"
TEMPLATE_MASK = DATA / "rodent/dsurqe/DSURQE_CCFv3_mask_200um.mnc"


@pytest.fixture(scope="module")
def mouse():
    return read_volume(DATA / "rodent/sammba/anat.nii.gz")


def test_the_three_losses():
    logits, mask = torch.tensor([99.0, 99, -99, -99]), torch.tensor([1.0, 0, 0, 0])
    assert MASK_LOSSES["dice"](logits, mask) == pytest.approx(1 - 3 / 4)
    assert MASK_LOSSES["bce"](logits, mask) == pytest.approx(99 / 4)
    assert MASK_LOSSES["both"](logits, mask) == pytest.approx(25)


@pytest.mark.parametrize("size", [1.0, 0.75])
def test_a_human_head_is_told_so(size):
    with pytest.raises(InputError, match="looks like a human head"):
        analyse(head().moved(affine(size)), "mouse")


@needs_data
def test_scaled_voxels_and_a_wrong_header_give_the_same_mask(mouse):
    plain = analyse(mouse, "mouse").result()
    assert plain.notes == ("Nothing was registered, because no template was given.",)
    assert 0.35 < plain.measures["brain_ml"] < 0.55
    wrong = Volume(mouse.data.transpose(0, 2, 1), affine(3.0))
    result = analyse(wrong, "mouse").result()
    assert dice(result.volume("mask").data.transpose(0, 2, 1), plain.volume("mask").data) > 0.98
    assert result.measures["brain_ml"] == pytest.approx(plain.measures["brain_ml"], rel=0.03)
    assert "ten times" in result.notes[0]
    assert "array axis 2" in result.notes[1]
    forced = analyse(wrong, "mouse", coronal_axis="0").result()
    assert not forced.images["mask"].same_as(result.images["mask"])


@needs_data
def test_the_mask_ignores_how_the_scan_is_stored(mouse):
    data = (mouse.data.astype(float) - 5) * 1e40
    data[0, 0, :3] = np.nan, -1e60, 1e60
    image = nib.Nifti1Image(data, mouse.voxel_to_world).as_reoriented([[2, -1], [0, 1], [1, 1]])
    found = analyse(Volume(image.get_fdata(), image.affine), "mouse").result().volume("mask")
    assert mask_dice(found, analyse(mouse, "mouse").result().volume("mask")) >= 0.99


@needs_data
def test_a_scaled_mouse_given_to_a_human_method_is_flagged(mouse):
    assert "species" in " ".join(analyse(mouse.moved(affine(10))).result().flags)


@needs_data
def test_a_series_is_registered_through_its_structural_scan(tmp_path, mouse):
    coarse = resample(mouse, Grid.centred((40, 20, 24), (0.4, 0.6, 0.4), mouse.grid.centre))
    series = Volume(np.stack([coarse.data, 2 * coarse.data], 3), affine(offset=0.7) @ coarse.voxel_to_world)
    anatomy, common = save(mouse, tmp_path / "anat.nii"), ("-o", tmp_path, "--method", "mouse", "--template", TEMPLATE)
    assert run("run", anatomy, *common) == 0
    assert run("run", save(series, tmp_path / "func.nii"), "--structural", anatomy, *common) == 0
    structural, functional = (read_scan(tmp_path / name / "registered.nii.gz") for name in ("anat", "func"))
    assert mask_dice(structural.volume, read_volume(TEMPLATE_MASK)) > 0.85
    both = (structural.volume.data > 0) & (functional.volume.data > 0)
    assert np.corrcoef(structural.volume.data[both], functional.volume.data[both])[0, 1] > 0.8
    np.testing.assert_allclose(functional.frames[..., 1], 2 * functional.frames[..., 0], atol=1e-5)
    assert 0.8 < record(tmp_path / "anat")["measures"]["vcf"] < 1.5


@needs_data
def test_the_nonlinear_result_is_reproduced_by_itk_from_its_two_transforms(tmp_path, mouse):
    options = ("--method", "mouse", "--template", TEMPLATE, "--nonlinear")
    assert run("run", save(mouse, tmp_path / "anat.nii"), "-o", tmp_path, *options) == 0
    folder = tmp_path / "anat"
    assert np.abs(nib.load(folder / "warp.nii.gz").get_fdata()).max() > 0.1
    warp = sitk.DisplacementFieldTransform(sitk.ReadImage(folder / "warp.nii.gz", sitk.sitkVectorFloat64))
    both = sitk.CompositeTransform([sitk.ReadTransform(folder / "to_template.tfm"), warp])
    ours = sitk.ReadImage(folder / "registered.nii.gz")
    theirs = sitk.Resample(sitk.ReadImage(folder / "brain.nii.gz"), ours, both)
    assert np.corrcoef(sitk.GetArrayFromImage(ours).ravel(), sitk.GetArrayFromImage(theirs).ravel())[0, 1] > 0.999
