"""NPP on thick slices and large tumours, and every method with a lesion that the user has drawn."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import brainprep
from BrainPrepLib import resources
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import affine, transform_points
from BrainPrepLib.imaging.resample import blur, shrink
from BrainPrepLib.imaging.volume import Volume
from BrainPrepLib.quality.overlap import dice
from support import analyse, ball, clean_result, head, record, run, save

HEAD = head()


def around(centre, radius, volume=HEAD):
    return ball(volume.data.shape, radius, transform_points(volume.grid.world_to_voxel, centre), volume.grid.spacing)


def process(volume, lesion=None, **options):
    images = [None if each is None else nib.Nifti1Image(each.data, each.voxel_to_world) for each in (volume, lesion)]
    return brainprep.process(images[0], lesion=images[1], **options)


def with_tumour(factor, side=-1, flattening=0.7):
    """About 300 ml of one hemisphere, with little anatomy left and a gradual edge; and its share of each voxel."""
    inside = clean_result().volume("mask").data
    share = blur(around([42 * side, -22, 8], 45), 1.8) * inside
    flat = blur(HEAD.data * inside, 3) / blur(inside, 3).clip(1e-3)
    return HEAD.with_data((HEAD.data + flattening * share * (flat - HEAD.data)) * factor**share), share


def contrast_kept(result, share, factor):
    plain, field = clean_result().volume("field").data, result.field.get_fdata()
    both = (plain > 0) & (field > 0)
    change = np.log(field[both] / plain[both])
    return 1 + (change[share[both] > 0.5].mean() - np.median(change[share[both] < 0.01])) / np.log(factor)


@pytest.fixture(scope="module")
def fine():
    scan = read_volume(resources.SAMPLE)
    return scan, analyse(scan, register=False).result().measures["brain_ml"]


@pytest.mark.parametrize("axis", range(3))
def test_thick_slices_of_flat_contrast_give_the_same_volume_and_no_flag(fine, axis):
    scan, volume = fine
    data = ndimage.uniform_filter1d(scan.data, 5, axis).take(range(0, scan.data.shape[axis], 6), axis)
    to_fine = affine(np.where(np.arange(3) == axis, 6, 1))
    thick = Volume(0.4 * data + 0.6 * np.sqrt(data.clip(0) * data.max()), scan.voxel_to_world @ to_fine)
    result = analyse(thick, register=False).result()
    assert (result.measures["brain_ml"], result.flags) == (pytest.approx(volume, rel=0.03), ())


def test_the_mask_does_not_depend_on_how_the_scan_is_stored():
    mask, ends = clean_result().volume("mask").data, np.array(HEAD.data.shape) - 1
    backwards = Volume(37 * HEAD.data[::-1, ::-1, ::-1], HEAD.voxel_to_world @ affine(-1, ends))
    assert dice(analyse(backwards).result().volume("mask").data[::-1, ::-1, ::-1], mask) >= 0.999


@pytest.mark.parametrize(("factor", "side", "word"), [(0.82, -1, "left"), (1.25, 1, "right")])
def test_a_large_faint_tumour_is_kept_whether_or_not_it_is_drawn_and_a_note_names_its_side(factor, side, word):
    scan, share = with_tumour(factor, side)
    drawn = scan.with_data((share > 0.5).astype(np.uint8))
    for lesion, words in ((None, f"may be disease ({word},"), (drawn, "in and around the drawn lesion")):
        result = process(scan, lesion)
        assert contrast_kept(result, share, factor) == pytest.approx(1, abs=0.1)
        assert result.flags == []
        assert words in " ".join(result.notes)


def test_a_large_drawn_lesion_across_the_midline_is_flagged_and_moves_the_field_little():
    share = around([0, 35, 15], 40) * clean_result().volume("mask").data
    result = process(HEAD, HEAD.with_data(share), register=False)
    assert "both hemispheres" in " ".join(result.flags)
    assert contrast_kept(result, share, 1.25) == pytest.approx(1, abs=0.25)


def test_many_small_drawn_lesions_leave_most_of_the_brain_in_the_fit():
    places = np.argwhere(ndimage.binary_erosion(clean_result().volume("mask").data, iterations=6))
    dots = np.zeros(HEAD.data.shape, np.uint8)
    dots[tuple(np.random.default_rng(0).choice(places, 100).T)] = 1
    result = process(HEAD, HEAD.with_data(dots), register=False)
    assert result.flags == []
    assert "not fitted" not in " ".join(result.notes)


@pytest.mark.parametrize(("factor", "side", "word"), [(0.87, -1, "left"), (1.17, 1, "right")])
def test_a_tumour_so_faint_that_it_is_faded_is_flagged_on_its_side(factor, side, word):
    scan, share = with_tumour(factor, side, flattening=0)
    result = process(scan)
    assert contrast_kept(result, share, factor) < 0.8
    (flag,) = result.flags
    assert "may have faded a lesion" in flag and f"({word}," in flag


def test_a_drawn_lesion_is_flagged_if_it_is_large_and_the_bias_is_lopsided():
    assert process(HEAD, HEAD.with_data(around([-30, -20, 20], 18))).flags == []
    scan, share = with_tumour(0.82)
    x, y, _ = transform_points(HEAD.voxel_to_world, np.moveaxis(np.indices(HEAD.data.shape), 0, -1)).transpose(
        3, 0, 1, 2
    )
    lopsided = scan.with_data(scan.data * np.exp(0.3 * np.sin(x / 35) * np.sin(y / 45)))
    assert "bias is lopsided" in " ".join(process(lopsided, scan.with_data((share > 0.5).astype(np.uint8))).flags)


@pytest.fixture(scope="module")
def coil_left():
    """What stays of a coil's gain over a drawn lesion, as a share: in the whole head, and in the stripped brain."""
    scan, share = with_tumour(0.82)
    points = transform_points(HEAD.voxel_to_world, np.moveaxis(np.indices(HEAD.data.shape), 0, -1))
    coil = np.exp(0.5 * np.exp(-0.5 * (np.linalg.norm(points - [-95, -22, 8], axis=-1) / 38) ** 2))
    drawn, inside = scan.with_data((share > 0.5).astype(np.uint8)), clean_result().volume("mask").data

    def corrected(shown):
        plain, lit = (process(scan.with_data(scan.data * shown * each), drawn).field.get_fdata() for each in (1, coil))
        both = (plain > 0) & (lit > 0)
        taken, gain, hole = np.log(plain[both] / lit[both]), np.log(coil[both]), share[both] > 0.5
        return (taken[hole].mean() - np.median(taken[~hole])) / (gain[hole].mean() - np.median(gain[~hole]))

    return abs(1 - corrected(1)), abs(1 - corrected(inside))


def test_the_scalp_tells_of_a_bias_that_lies_over_a_drawn_lesion(coil_left):
    assert coil_left[0] < coil_left[1] - 0.1


@pytest.mark.xfail(strict=True, reason="a third is gained; to trust the scalp more would also follow a surgical flap")
def test_the_scalp_nearly_halves_what_is_left_of_such_a_bias(coil_left):
    assert coil_left[0] < 0.6 * coil_left[1]


def test_a_flag_names_the_patients_side_whatever_the_template(tmp_path):
    elsewhere = shrink(read_volume(resources.TEMPLATE), 2).moved(affine(offset=[150, 0, 0]))
    template = save(elsewhere, tmp_path / "template.nii")
    spot = HEAD.with_data(HEAD.data * (1 + 0.8 * around([-28, -12, 30], 13)))
    for scan, lam, words in ((spot, 0.001, "one spot"), (with_tumour(0.87, flattening=0)[0], 0.1, "A large region")):
        assert "(left," in next(flag for flag in process(scan, template=template, lam=lam).flags if words in flag)


@pytest.mark.parametrize("method", ["npp", "ernet", "kstrip"])
def test_a_drawn_lesion_stays_inside_the_mask_and_a_note_says_what_would_have_been_cut(method):
    lesion = around([62, -20, 20], 16)
    cut = 100 * np.mean(clean_result(method).volume("mask").data[lesion > 0] == 0)
    result = process(HEAD, HEAD.with_data(lesion), method=method)
    assert cut > 5 and result.mask.get_fdata()[lesion > 0].all()
    said = next(note for note in result.notes if "would have cut" in note)
    assert float(said.split("cut ")[1].split()[0]) == pytest.approx(cut, abs=3)


def test_a_drawn_lesion_does_not_pull_the_alignment():
    lesion = around([-22, -10, 10], 32)
    shifted = HEAD.with_data(np.where(lesion, np.roll(HEAD.data, 4, axis=0), HEAD.data))
    points = np.array([[0, -17, 5], [40, 0, 20], [-40, -40, 20]])
    plain, drawn = (
        abs(transform_points(each.to_template, points) - transform_points(clean_result().to_template, points)).mean()
        for each in (process(shifted), process(shifted, HEAD.with_data(lesion)))
    )
    assert drawn < 0.6 * plain


def test_a_lesion_comes_by_flag_or_column_on_any_grid_and_is_stored(tmp_path):
    scan, fine = save(head(3.0), tmp_path / "scan.nii"), read_volume(resources.SAMPLE)
    speck = np.zeros(fine.data.shape, np.uint8)
    speck[3, 3, 3] = 7  # between the centres of the scan's voxels
    save(fine.with_data(2 * around([30, 0, 20], 12, fine) + speck), tmp_path / "drawn.nii")
    (tmp_path / "cases.csv").write_text("File;Lesion\nscan.nii;drawn.nii\n")
    assert run("run", scan, "--lesion", tmp_path / "drawn.nii", "-o", tmp_path / "a") == 0
    assert run("run", tmp_path / "cases.csv", "-o", tmp_path / "b") == 0
    assert record(tmp_path / "a/scan")["file_sha256"] == record(tmp_path / "b/scan")["file_sha256"]
    assert read_volume(tmp_path / "a/scan/lesion.nii.gz").data[1, 1, 1] == 1


def test_a_lesion_that_cannot_be_this_scans_is_refused_or_flagged():
    scan, lesion = head(4.0), around([0, 0, 0], 20, head(4.0))
    for wrong, cause in ((scan, "not a mask"), (scan.with_data(lesion).moved(affine(offset=500)), "wholly outside")):
        with pytest.raises(brainprep.BrainPrepError, match=cause):
            process(scan, wrong)
    assert "belongs to this scan" in " ".join(process(scan, scan.with_data(around([75, 75, -50], 20, scan))).flags)
    assert "is empty" in " ".join(process(scan, scan.with_data(0 * lesion)).notes)
