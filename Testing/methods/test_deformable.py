"""`--nonlinear`: the warp, and all that must follow it."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import torch

import brainprep
import mice
from BrainPrepLib import resources
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import transform_points
from BrainPrepLib.imaging.resample import shrink
from BrainPrepLib.imaging.volume import Volume
from BrainPrepLib.imaging.warp import DisplacementField, sampled
from BrainPrepLib.methods.registration import deformable
from BrainPrepLib.methods.registration.deformable import Moving, deform
from BrainPrepLib.methods.registration.jacobian import jacobian
from BrainPrepLib.quality.overlap import dice
from support import ball, clinical, record, rows, run, save

CPU = torch.device("cpu")
BENT, MOVED = 0.35, mice.move((6, -4, 5), (0.5, -0.4, 0.3))


@pytest.fixture(scope="module")
def template():
    return shrink(read_volume(resources.TEMPLATE), 4.0)


def bend(grid, mm=4.0):
    points = transform_points(grid.voxel_to_world, np.moveaxis(np.indices(grid.shape), 0, -1))
    return DisplacementField(grid, np.moveaxis(mm * np.sin(points[..., [1, 2, 0]] / 25), 3, 0).astype("f4"))


@pytest.mark.parametrize("contrast", ["the same", "reversed"])
def test_a_known_warp_is_found_without_folds_and_has_an_inverse(template, contrast):
    known = bend(template.grid)
    data = sampled(template, known, 1)
    data = data if contrast == "the same" else (1.3 * data.max() - data) * (data > 0.2 * data.max())
    warp = deform(Moving(template.with_data(data), template.grid), template, CPU)
    points = transform_points(template.voxel_to_world, np.argwhere(template.data > 0.5 * template.data.max()))
    there = warp.to_scan.applied_to(points)
    before, after = (np.linalg.norm(known.applied_to(each) - points, axis=1).mean() for each in (points, there))
    assert after < 0.6 * before
    assert jacobian(warp.to_scan).data.min() > 0
    assert np.linalg.norm(warp.to_template.applied_to(there) - points, axis=1).mean() < 0.2


def test_a_field_that_would_fold_is_smoothed_until_it_does_not(template):
    field = 0.2 * torch.randn((3, *template.grid.shape), generator=torch.Generator().manual_seed(0))
    assert jacobian(deformable._shifts(field, template.grid)).data.min() < 0
    assert jacobian(deformable._unfolded(field, template.grid)).data.min() > 0


def test_what_a_lesion_and_the_unscanned_part_hold_does_not_pull_the_warp(template):
    lesion = template.with_data(
        ball(template.data.shape, 5, transform_points(template.grid.world_to_voxel, (25, 0, 20)))
    )
    ill, slab = template.with_data(template.data * (1 - 0.8 * lesion.data)), template.cropped(np.s_[:, :, :26])

    def pull(*given):
        return np.abs(deform(Moving(*given), template, CPU).to_scan.on(template.grid).vectors).max(axis=0)

    near = lesion.data > 0
    assert pull(ill, template.grid, lesion)[near].mean() < 0.35 * pull(ill, template.grid)[near].mean()
    assert pull(slab, slab.grid)[:, :, 22:26].mean() < 0.5 * pull(slab, template.grid)[:, :, 22:26].mean()


def test_the_steps_stay_on_their_device():
    images, field = torch.ones((3, 12, 14, 12), device="meta"), torch.zeros((3, 2, 2, 2), device="meta")
    assert deformable.fit_level(images, field, 1, 2, deformable._SUPPLE).device.type == "meta"


@pytest.fixture(scope="module")
def mouse(tmp_path_factory):
    """A bent head, registered with the warp (in `out`) and without (in `affine`)."""
    folder = tmp_path_factory.mktemp("bent")
    scan = save(mice.head(moved=MOVED, bent=BENT), folder / "anat.nii")
    save(mice.labels(moved=MOVED, bent=BENT), folder / "labels.nii")
    atlas = save(mice.labels(mice.STANDARD), folder / "atlas.nii")
    common = (scan, "--method", "mouse", "--template", mice.template(folder), "--template-labels", atlas)
    assert run("run", *common, "-o", folder / "out", "--nonlinear") == 0
    assert run("run", *common, "-o", folder / "affine", "--labels", folder / "labels.nii") == 0
    return folder


def assert_itk_gives_the_registered_image(folder):
    warp = sitk.DisplacementFieldTransform(sitk.ReadImage(folder / "warp.nii.gz", sitk.sitkVectorFloat64))
    affine, ours = sitk.ReadTransform(folder / "to_template.tfm"), sitk.ReadImage(folder / "registered.nii.gz")
    brain, wanted = sitk.ReadImage(folder / "brain.nii.gz"), sitk.GetArrayFromImage(ours)
    whole, plain = (
        np.abs(sitk.GetArrayFromImage(sitk.Resample(brain, ours, way)) - wanted).sum() / wanted.sum()
        for way in (sitk.CompositeTransform([affine, warp]), affine)
    )
    assert whole < 0.002 and plain > 0.03


def test_itk_gives_the_registered_mouse_from_the_two_transforms(mouse):
    assert nib.load(mouse / "out/anat/warp.nii.gz").shape == (*mice.STANDARD.shape, 1, 3)
    assert_itk_gives_the_registered_image(mouse / "out/anat")


@pytest.mark.parametrize("method", ["npp", "ernet"])
def test_a_tilted_human_scan_is_warped_by_each_method_that_registers(tmp_path, method):
    options = ("--method", method, "--nonlinear", "--voxel-size", 2)
    assert run("run", save(clinical(2.5, 5.0), tmp_path / "T1.nii"), "-o", tmp_path, *options) == 0
    assert_itk_gives_the_registered_image(tmp_path / "T1")
    stored, jacobian = record(tmp_path / "T1"), read_volume(tmp_path / "T1/jacobian.nii.gz").data
    assert 0 < stored["measures"]["jacobian_least"] == pytest.approx(jacobian[jacobian != 0].min())
    assert "hide disease" in " ".join(stored["notes"])


def overlap(found, wanted):
    return np.mean([dice(found == label, wanted == label) for label in range(1, 8)])


def test_the_warp_counts_in_the_atlas_in_apply_and_in_dice_by_structure(mouse):
    truth, atlas = read_volume(mouse / "labels.nii").data, mice.labels(mice.STANDARD).data
    carried = read_volume(mouse / "out/anat/atlas.nii.gz").data
    back, plain = (
        brainprep.apply(mouse / out / "anat", mouse / "atlas.nii", from_="template") for out in ("out", "affine")
    )
    assert np.mean(back.get_fdata() != carried) < 1e-4
    assert overlap(carried, truth) > overlap(plain.get_fdata(), truth) + 0.05
    there = brainprep.apply(mouse / "out/anat", mouse / "labels.nii", to="template").get_fdata()
    options = {
        "template": mouse / "template.nii",
        "labels": mouse / "labels.nii",
        "template_labels": mouse / "atlas.nii",
    }
    result = brainprep.process(mouse / "anat.nii", method="mouse", nonlinear=True, **options)
    assert result.metrics["structure_dice"] == pytest.approx(overlap(there, atlas), abs=0.005)
    assert result.metrics["structure_dice"] > record(mouse / "affine/anat")["metrics"]["structure_dice"] + 0.05
    in_memory = brainprep.apply(result, mouse / "anat.nii", to="template").get_fdata()
    inside = result.registered.get_fdata() > 60
    assert np.median(np.abs(in_memory - result.registered.get_fdata())[inside]) < 0.01


def test_an_atlas_is_tabled_as_carried_and_one_from_elsewhere_is_flagged(mouse):
    table, carried = rows(mouse / "out/anat/atlas_volumes.csv"), read_volume(mouse / "out/anat/atlas.nii.gz")
    assert {row["source"] for row in table} == {"carried from the template, not segmented"}
    assert float(table[0]["ml"]) == pytest.approx(np.sum(carried.data == 1) * carried.grid.voxel_ml, rel=1e-3)
    assert "not segmented" in " ".join(record(mouse / "out/anat")["notes"])
    elsewhere = mice.labels(mice.STANDARD).cropped(np.s_[1:, :, :]).moved(mice.move((0, 0, 0), (5, 0, 0)))
    options = {"template": mouse / "template.nii", "template_labels": save(elsewhere, mouse / "elsewhere.nii")}
    assert "does not lie on" in " ".join(brainprep.process(mouse / "anat.nii", method="mouse", **options).flags)


def test_a_warp_that_was_stored_without_its_inverse_still_goes_both_ways(mouse, tmp_path):
    folder = shutil.copytree(mouse / "out/anat", tmp_path / "anat")
    stored = record(folder)
    for name in ("inverse_warp.nii.gz", "jacobian.nii.gz"):
        (folder / name).unlink()
        stored["files"].remove(name)
        del stored["file_sha256"][name]
    (folder / "result.json").write_text(json.dumps(stored))
    back = brainprep.apply(folder, mouse / "atlas.nii", from_="template")
    assert overlap(Volume(back.get_fdata(), back.affine).data, read_volume(folder / "atlas.nii.gz").data) > 0.98
