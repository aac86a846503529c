"""The tissue map, its volumes and the intracranial mask."""

import json

import nibabel as nib
import numpy as np
import pytest

import brainprep
from BrainPrepLib.analyses.tissues import finished
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import affine, transform_points
from BrainPrepLib.imaging.labels import FREESURFER, Tissue, as_labels
from BrainPrepLib.imaging.morphology import grow
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.quality.image_quality import joint_variation
from BrainPrepLib.quality.overlap import dice
from support import DATA, analyse, ball, bids_errors, clean_result, head, needs_data, record, rows, run, save
from trivial import erase_in_another_program

VOLUMES = ["grey_ml", "white_ml", "ventricles_ml", "brain_tissue_ml", "intracranial_ml"]
HEAD = head()
CUT = head(3.0).cropped(np.s_[:, :, :46])
LANDMARKS = {  # in the sample's own space, which is MNI's
    Tissue.WHITE: [(26, -10, 36), (-26, -10, 36), (0, -26, -32)],  # each centrum semiovale, and the pons
    Tissue.GREY: [(13, 14, 8), (-13, 14, 8), (34, -72, -46)],  # each caudate, and the cerebellar cortex
    Tissue.VENTRICLES: [(-10, -10, 24), (12, -8, 24)],
    Tissue.CSF: [(0, -10, -22)],  # in front of the brainstem
    0: [(0, 0, 98), (36, 60, -36)],  # the scalp, and an eye
}


def around(centre, radius):
    return ball(HEAD.data.shape, radius, transform_points(HEAD.grid.world_to_voxel, centre), HEAD.grid.spacing)


@pytest.fixture(scope="module")
def analysis():
    return analyse(HEAD, tissues=True, register=False)


@pytest.fixture(scope="module")
def result(analysis):
    return analysis.result()


@pytest.mark.parametrize("tissue", LANDMARKS)
def test_each_label_lies_where_its_anatomy_does(result, tissue):
    voxels = np.rint(transform_points(HEAD.grid.world_to_voxel, LANDMARKS[tissue])).astype(int)
    assert result.volume("tissues").data[tuple(voxels.T)].tolist() == [tissue] * len(voxels)


def test_the_volumes_are_those_of_the_map_and_nothing_else_changes(result):
    labels, ml = result.volume("tissues").data, HEAD.grid.voxel_ml
    counted = {"grey_ml": labels == 2, "white_ml": labels == 3, "ventricles_ml": labels == 4}
    counted |= {"brain_tissue_ml": (labels == 2) | (labels == 3), "intracranial_ml": labels > 0}
    assert {name: result.measures[name] for name in counted} == pytest.approx(
        {name: where.sum() * ml for name, where in counted.items()}
    )
    assert result.measures["brain_tissue_ml"] < result.measures["brain_ml"] < result.measures["intracranial_ml"]
    assert result.images["mask"].same_as(clean_result().images["mask"])
    assert result.flags == ()
    assert "tissues" not in clean_result().images


def test_lambda_changes_the_joint_variation_and_not_the_map():
    ramp = np.exp(np.linspace(-0.4, 0.4, HEAD.data.shape[0], dtype=np.float32))[:, None, None]
    analysis = analyse(HEAD.with_data(HEAD.data * ramp), tissues=True, register=False)
    corrected, left = analysis.result(0.1), analysis.result(10)
    assert corrected.images["tissues"].same_as(left.images["tissues"])
    assert corrected.measures["cjv"] < 0.7 * left.measures["cjv"]


def test_the_joint_variation_is_the_two_spreads_over_the_gap():
    assert joint_variation(np.array([60.0, 80]), np.array([105.0, 115])) == pytest.approx(15 / 40)
    assert np.isnan(joint_variation(np.array([]), np.array([105.0, 115])))


def test_the_map_does_not_depend_on_how_the_scan_is_stored(result):
    ends = np.array(HEAD.data.shape) - 1
    stored = Volume(37 * HEAD.data[::-1, ::-1, ::-1], HEAD.voxel_to_world @ affine(-1, ends))
    labels = analyse(stored, tissues=True, register=False).result().volume("tissues").data[::-1, ::-1, ::-1]
    assert np.mean(labels[labels > 0] == result.volume("tissues").data[labels > 0]) > 0.99


def test_what_a_reader_erases_is_no_longer_brain_tissue(analysis, result):
    erased, mask = around([40, -20, 40], 20) > 0, result.volume("mask")
    edited = analysis.result(None, mask.with_data(mask.data * ~erased))
    assert edited.volume("tissues").data[erased].max() == Tissue.CSF
    assert edited.measures["brain_tissue_ml"] < result.measures["brain_tissue_ml"] - 20
    assert edited.measures["intracranial_ml"] == pytest.approx(result.measures["intracranial_ml"], abs=1)


def test_a_drawn_lesion_has_its_own_label():
    lesion = around([30, -10, 30], 12)
    images = [nib.Nifti1Image(data, HEAD.voxel_to_world) for data in (HEAD.data, lesion)]
    found = brainprep.process(images[0], lesion=images[1], tissues=True, register=False)
    np.testing.assert_array_equal(found.tissues.get_fdata() == Tissue.LESION, lesion > 0)
    assert list(found.volumes) == VOLUMES


def test_volumes_say_if_the_field_of_view_cuts_the_head_or_the_skull_is_gone(result):
    assert result.measures["volumes_incomplete"] == 0
    cut = analyse(HEAD.cropped(np.s_[:, :, :70]), tissues=True, register=False).result()
    assert cut.measures["volumes_incomplete"] == 1
    assert "the volumes are too small" in " ".join(cut.notes)
    stripped = analyse(result.volume("brain"), tissues=True, register=False).result()
    assert "intracranial_ml" not in stripped.measures
    assert "shows no skull" in " ".join(stripped.notes)


def test_the_intracranial_mask_holds_a_cavity_at_the_skull_and_an_edit_raises_no_flag(result):
    brain = result.volume("mask").data > 0
    cavity = (around([-62, -15, 20], 34) > 0) & brain
    fluid = np.median(HEAD.data[result.volume("tissues").data == Tissue.VENTRICLES])
    analysis = analyse(HEAD.with_data(np.where(cavity, fluid, HEAD.data)), intracranial=True, tissues=True)
    found = analysis.result()
    mask = found.volume("mask")
    assert mask.data[cavity].mean() >= 0.99
    assert not mask.data[grow(HEAD.with_data(brain), 16).data == 0].any()
    assert found.measures["brain_ml"] == pytest.approx(found.measures["intracranial_ml"])
    edited = analysis.result(None, mask.with_data(mask.data * (around([0, 70, 20], 10) == 0)))
    assert edited.measures["intracranial_ml"] == pytest.approx(edited.measures["brain_ml"])
    assert edited.measures["brain_ml"] < found.measures["brain_ml"] - 1
    assert set(edited.flags) <= set(found.flags)


def test_a_border_does_not_widen_the_intracranial_space():
    def patch(radius, value=1):
        return Patch.of(Volume(value * ball((30, 30, 30), radius), np.eye(4)))

    labels = finished(patch(10, 2), patch(13), patch(9), None, exact=False)
    np.testing.assert_array_equal(labels.whole().data, patch(10, 2).whole().data)


@pytest.mark.parametrize("options", [{"intracranial": True, "border": 3}, {"border": -3}])
def test_a_border_changes_no_volume(result, options):
    measures = analyse(HEAD, tissues=True, register=False, **options).result().measures
    assert [measures[name] for name in VOLUMES] == pytest.approx([result.measures[name] for name in VOLUMES], rel=0.02)


def test_a_loaded_result_gives_no_volumes_of_a_mask_that_was_edited_since(tmp_path):
    folder = brainprep.process(save(CUT, tmp_path / "a.nii"), output=tmp_path, tissues=True, register=False).folder
    assert list(brainprep.load(folder).volumes) == VOLUMES
    erase_in_another_program(folder / "mask.nii.gz", (50, -20, 20))
    assert brainprep.load(folder).volumes == {}


def test_the_volumes_reach_the_files_the_table_bids_and_the_report(tmp_path):
    scan = save(CUT, tmp_path / "sub-01/anat/sub-01_T1w.nii.gz")
    out = tmp_path / "out"
    assert run("run", scan, "-o", out, "--tissues", "--bids") == run("report", out) == 0
    (folder,) = (path.parent for path in out.glob("sourcedata/brainprep/*/result.json"))
    stored, (row,) = record(folder)["measures"], rows(out / "summary.csv")
    measured = {name: stored[name] for name in VOLUMES}
    assert {name: float(row[name]) for name in measured} == pytest.approx(measured, rel=1e-3)
    assert row["volumes_incomplete"] == "True"
    sidecar = json.loads((out / "sub-01/anat/sub-01_desc-tissues_dseg.json").read_text())
    assert sidecar["Measures"] == measured | {"volumes_incomplete": True}
    assert "4\tVentricles" in (out / "sub-01/anat/sub-01_desc-tissues_dseg.tsv").read_text()
    assert bids_errors(out) == []
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "Intracranial space ml" in page and "too small: part of the head was not scanned" in page
    loaded, labels = brainprep.load(folder), nib.load(folder / "tissues.nii.gz")
    assert loaded.volumes == measured
    assert labels.get_data_dtype() == np.uint8
    np.testing.assert_array_equal(loaded.tissues.get_fdata(), labels.get_fdata())


@needs_data
def test_the_tissues_are_freesurfers_on_a_scan_of_one_millimetre():
    scan, labels = (read_volume(DATA / f"human/mixed/aomic0002_{name}.nii.gz") for name in ("T1w", "labels"))
    found = analyse(scan, tissues=True, register=False).result().volume("tissues").data
    wanted = FREESURFER.tissue_map(as_labels(labels).data)
    for tissue, least in ((Tissue.GREY, 0.86), (Tissue.WHITE, 0.9), (Tissue.VENTRICLES, 0.8)):
        assert dice(found == tissue, wanted == tissue) > least
