"""What is written can be used elsewhere, and a wrong geometry is never passed in silence."""

import itertools
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import brainprep
import mice
from BrainPrepLib.formats.files import read_scan
from BrainPrepLib.formats.nifti import write_nifti
from BrainPrepLib.imaging.geometry import RAS_TO_LPS, affine, transform_points
from BrainPrepLib.imaging.resampler import Resampler
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.study.storage import store
from support import analyse, bids_errors, clean_result, head, record, run, save
from trivial import small_head


@given(
    st.tuples(*[st.floats(-180, 180)] * 3),
    st.sampled_from([0, 0.25]),
    st.sampled_from([1, 1.3]),
    st.sampled_from(["both", "sform", "other qform"]),
    st.sampled_from([1, -1]),
)
def test_the_transform_replays_in_itk_or_a_note_says_why_not(degrees, shear, pixdim, forms, hand):
    matrix = affine(
        Rotation.from_euler("xyz", degrees, degrees=True).as_matrix() @ [[hand, 0, 0], [0, 2, shear], [0, 0, 3]],
        [5, 9, -7],
    )
    image = nib.Nifti1Image(np.arange(512, dtype="f4").reshape(8, 8, 8), matrix)
    image.set_qform(
        None if forms == "sform" else matrix + (forms == "other qform") * affine(0, [9, 0, 0]), update_affine=False
    )
    image.header["pixdim"][1:4] *= pixdim
    to_template = affine(1.1, [1, 2, 3])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        nib.Nifti1Image(image.dataobj, None, image.header).to_filename(folder / "scan.nii")
        scan = read_scan(folder / "scan.nii")
        write_nifti(folder / "brain.nii.gz", scan.volume, scan.nifti_geometry)
        text, notes = store._transform_text("a.tfm", scan, Resampler(Grid((8, 8, 8), np.eye(4)), to_template))
        (folder / "a.tfm").write_text(text)
        if any("cannot" in note for note in notes):
            with pytest.raises(RuntimeError):
                sitk.ReadImage(folder / "brain.nii.gz")
            return
        in_template = transform_points(RAS_TO_LPS @ to_template @ scan.volume.voxel_to_world, [2, 5, 7])
        in_scan = sitk.ReadTransform(folder / "a.tfm").TransformPoint(in_template)
        found = sitk.ReadImage(folder / "brain.nii.gz").TransformPhysicalPointToContinuousIndex(in_scan)
    np.testing.assert_allclose(found, [2, 5, 7], atol=0.01)


@pytest.mark.parametrize("hand", [1, -1])
def test_fsls_matrix_counts_in_the_pixdim_of_each_header(trivial_method, tmp_path, hand):
    def in_fsl(path, voxel):
        image = nib.load(path)
        first = image.shape[0] - 1 - voxel[0] if np.linalg.det(image.affine) > 0 else voxel[0]
        return np.array([first, *voxel[1:]]) * image.header.get_zooms()

    for name, times in (("scan", [1.1, 0.9, 1]), ("template", [1, 1.2, 0.8])):
        header = nib.Nifti1Image(small_head().data, small_head().voxel_to_world @ affine([hand, 1, 1])).header
        header["pixdim"][1:4] *= times
        nib.Nifti1Image(small_head().data, None, header).to_filename(tmp_path / f"{name}.nii")
    scan, template = tmp_path / "scan.nii", tmp_path / "template.nii"
    result = brainprep.process(scan, output=tmp_path / "out", method="trivial", template=template)
    voxel = [10, 30, 25]
    lands = transform_points(np.linalg.inv(result.registered.affine) @ result.to_template @ result.mask.affine, voxel)
    found = transform_points(np.loadtxt(result.folder / "to_template.mat"), in_fsl(scan, voxel))
    np.testing.assert_allclose(found, in_fsl(template, lands), atol=1e-3)


@pytest.fixture(scope="module")
def warped(tmp_path_factory):
    """A bent mouse, registered to a template whose qform is not its sform."""
    folder = tmp_path_factory.mktemp("warped")
    template = nib.Nifti1Image(mice.head(mice.STANDARD, stripped=True).data, mice.STANDARD.voxel_to_world)
    template.set_qform(mice.move((20, 0, -15), (4, -6, 3)) @ template.affine, "scanner", update_affine=False)
    template.to_filename(folder / "template.nii")
    scan = save(mice.head(bent=0.35), folder / "scan.nii")
    return brainprep.process(scan, output=folder, method="mouse", template=folder / "template.nii", nonlinear=True)


@pytest.mark.filterwarnings("ignore:The header's qform and sform disagree")
def test_itk_replays_both_warps_when_the_templates_forms_disagree(warped):
    folder = warped.folder
    to_scan = sitk.ReadTransform(folder / "to_template.tfm")
    there, back = (
        sitk.DisplacementFieldTransform(sitk.ReadImage(folder / name, sitk.sitkVectorFloat64))
        for name in ("warp.nii.gz", "inverse_warp.nii.gz")
    )
    for moving, fixed, transforms, way in (
        ("brain.nii.gz", "registered.nii.gz", [to_scan, there], "to"),
        ("registered.nii.gz", "brain.nii.gz", [back, to_scan.GetInverse()], "from_"),
    ):
        images = (sitk.ReadImage(folder / name) for name in (moving, fixed))
        theirs = sitk.GetArrayFromImage(sitk.Resample(*images, sitk.CompositeTransform(transforms))).T
        stored, made = (
            brainprep.apply(case, folder / moving, **{way: "template"}).get_fdata() for case in (folder, warped)
        )
        assert np.abs(theirs - made).sum() / made.sum() < 0.002
        assert np.abs(stored - made).sum() / made.sum() < 0.002


@pytest.mark.parametrize("way", ["to", "from_"])
def test_tiny_labels_are_kept_where_the_warp_takes_them(warped, way):
    world = Grid.centred((100, 160, 80), 0.05, 0)
    tiny, large = np.zeros((2, *world.shape), "i4")
    for n, voxel in enumerate(itertools.product((20, 80), (25, 135), (20, 60))):
        tiny[voxel] = large[tuple(slice(at - 12, at + 13) for at in voxel)] = 2**24 + 1 + n
    with pytest.warns(UserWarning, match="fell between"):
        moved = brainprep.apply(warped.folder, nib.Nifti1Image(tiny, world.voxel_to_world), **{way: "template"})
    around = brainprep.apply(warped.folder, nib.Nifti1Image(large, world.voxel_to_world), **{way: "template"})
    for label in np.unique(tiny)[1:]:
        found, wanted = (np.argwhere(np.asarray(each.dataobj) == label).mean(axis=0) for each in (moved, around))
        assert np.abs(found - wanted).max() < 0.9


@pytest.mark.parametrize("linear", [np.diag([1, 1, -1]), np.diag([1, -1, 1]), [[0, 0, 1], [-1, 0, 0], [0, 1, 0]]])
def test_a_wrong_orientation_is_flagged(linear):
    flags = analyse(head(3.0).moved(affine(np.array(linear, float)))).result().flags
    assert any("orientation" in flag and "Left and right" in flag for flag in flags)


@pytest.mark.parametrize(("depth", "flagged"), [(-8, False), (18, True)])
def test_defacing_is_flagged_only_if_it_took_brain(depth, flagged):
    points = transform_points(head().voxel_to_world, np.argwhere(np.ones(head().data.shape)))
    forward = (points @ [0, 0.8, -0.6]).reshape(head().data.shape)
    kept = forward < forward[clean_result().volume("mask").data > 0].max() - depth
    assert any("defacing" in flag for flag in analyse(head().with_data(head().data * kept)).result().flags) == flagged


def test_ct_is_named_in_one_flag():
    brain, data = clean_result().volume("mask").data > 0, head().data
    hounsfield = np.where(brain, 30 + data / data.max() * 10, np.where(data > 0.1 * data.max(), 900, -1000))
    (flag,) = analyse(head().with_data(hounsfield.astype("f4"))).result().flags
    assert "CT" in flag


def test_bids_output_passes_the_validator_and_keeps_the_repetition_time(tmp_path):
    for name in ("sub-01/ses-a/anat/sub-01_ses-a_run-1_FLAIR", "sub-03/anat/sub-03_UNIT1"):
        save(head(4.0), tmp_path / f"raw/{name}.nii")
    (tmp_path / "raw/dataset_description.json").write_text('{"Name": "x", "BIDSVersion": "1.9.0"}')
    others = [
        save(head(4.0), tmp_path / f"{name}.nii") for name in ("sub-04_desc-defaced_T1w", "sub-05_dwi", "my scan")
    ]
    series = nib.Nifti1Image(np.stack([head(4.0).data] * 2, 3), head(4.0).voxel_to_world)
    series.header["pixdim"][4] = 2.5
    series.header.set_xyzt_units("mm", "sec")
    series.to_filename(bold := tmp_path / "sub-06_task-rest_bold.nii")
    assert run("run", tmp_path / "raw", *others, bold, "-o", tmp_path / "out", "--bids") == 0
    assert len(list((tmp_path / "out").glob("sub-*"))) == 6
    assert list((tmp_path / "out/sub-05/dwi").glob("*.nii.gz"))
    (registered,) = (tmp_path / "out/sub-06/func").glob("*space-*_bold.nii.gz")
    assert nib.load(registered).header.get_zooms()[3] == 2.5
    assert bids_errors(tmp_path / "out") == []


def test_images_in_memory_give_what_their_file_gives(tmp_path):
    path = save(head(4.0), tmp_path / "scan.nii")
    expected = brainprep.process(path, register=False).mask
    for image in (nib.load(path), sitk.ReadImage(path)):
        result = brainprep.process(image, register=False, reference=expected, output=tmp_path / "out")
        np.testing.assert_allclose(result.mask.affine, expected.affine, atol=1e-4)
        assert record(result.folder)["metrics"]["dice"] == 1
