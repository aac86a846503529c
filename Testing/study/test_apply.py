"""`apply` keeps an image's values, or says what it has changed, or refuses."""

import shutil
import warnings

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage

import brainprep
from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.imaging.volume import Grid, Volume
from support import record, rows, run, save
from trivial import TRIVIAL, Window, region, small_head

pytestmark = pytest.mark.usefixtures("trivial_method")
SCAN = small_head().grid
TEMPLATE = Grid.centred((52, 60, 50), 4.0, (31, -42, 28))
FINE = Grid.centred((60, 60, 130), 1.0, TEMPLATE.centre)
ALLEN = [997, 182305689, 182305693, 182305697, 312782546, 312782550, 484682470, 614454277]
LABELS = {
    "uint32": [*ALLEN, 2**32 - 1],
    "int32": [-(2**31), -(2**24) - 1, -3, 7, 2**24 + 1],
    "int64": [-(2**62) - 1, 5, 2**53 + 1, 2**62 + 1, 2**62 + 2],
    "uint64": [5, 2**63 + 1, 2**64 - 1],
    "float64": [-2, *ALLEN],
    "float32": [-1, 2, 300, 2035],
}


def image(data, grid=SCAN):
    return nib.Nifti1Image(data, grid.voxel_to_world, dtype=data.dtype)


def ball(grid=SCAN, radius=32):
    return region(Volume(np.zeros(grid.shape), grid.voxel_to_world), grid.centre, radius).data > 0


def stripes(labels, kind, grid=SCAN):
    return np.array(labels, kind)[np.indices(grid.shape)[1] // 2 % len(labels)] * ball(grid, 60)


def values(moved):
    return np.asarray(moved.dataobj)


def labels_in(moved):
    return set(np.unique(values(moved)).tolist()) - {0}


def count_regions(moved):
    return ndimage.label(values(moved), np.ones((3, 3, 3)))[1]


@pytest.fixture(scope="module")
def folder(trivial_method, tmp_path_factory):
    """A study of one visit in `out`, and its inputs."""
    folder = tmp_path_factory.mktemp("apply")
    template = small_head().moved(affine(offset=TEMPLATE.centre - SCAN.centre))
    on_grid = ndimage.affine_transform(
        template.data, template.grid.world_to_voxel @ TEMPLATE.voxel_to_world, 0, TEMPLATE.shape, order=1
    )
    image(on_grid, TEMPLATE).to_filename(folder / "template.nii")
    save(small_head(), folder / "T1.nii")
    save(small_head((4, -6, 3)).cropped(np.s_[:, 4:, :]), folder / "T2.nii")
    image(ball(radius=12).astype("u1")).to_filename(folder / "lesion.nii")
    brainprep.process_visit(
        [folder / "T1.nii", folder / "T2.nii"],
        anchor="T1",
        lesions={"T1": folder / "lesion.nii"},
        output=folder / "out",
        method="trivial",
        template=folder / "template.nii",
    )
    return folder


@pytest.fixture(params=["command", "python"])
def apply(request, folder, tmp_path, capsys):
    """Gives the new image and all that was said. Python gets a NIfTI image in memory, and the command its file."""

    def command(moving, case="T1", **options):
        if isinstance(moving, nib.Nifti1Image):
            moving.to_filename(tmp_path / "moving.nii.gz")
            moving = tmp_path / "moving.nii.gz"
        flags = [
            word for name, value in (options or {"to": "rigid"}).items() for word in (f"--{name.strip('_')}", value)
        ]
        status = run("apply", folder / "out" / case, moving, *flags, "-o", tmp_path / "moved.nii")
        said = capsys.readouterr().err
        if status:
            raise brainprep.BrainPrepError(said)
        return nib.load(tmp_path / "moved.nii", mmap=False), said

    def python(moving, case="T1", **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            moved = brainprep.apply(brainprep.load(folder / "out" / case), moving, **(options or {"to": "rigid"}))
        return moved, " ".join([*moved.extra.get("notes", ()), *(f"warning: {each.message}" for each in caught)])

    return command if request.param == "command" else python


@pytest.mark.parametrize("kind", LABELS)
def test_labels_keep_their_numbers(apply, kind):
    moved, said = apply(image(stripes(LABELS[kind], kind)))
    assert labels_in(moved) == set(LABELS[kind])
    assert "taken for labels" in said and "warning" not in said


@pytest.mark.parametrize("name", ["labels.nrrd", "labels.mgz"])
def test_large_labels_survive_other_formats_on_the_way_to_the_anchor(apply, tmp_path, name):
    grid = SCAN.cropped(np.s_[:, 4:, :])
    image(stripes(ALLEN, "i4", grid), grid).to_filename(tmp_path / "labels.nii")
    if name.endswith("mgz"):
        nib.MGHImage(stripes(ALLEN, "i4", grid), grid.voxel_to_world).to_filename(tmp_path / name)
    else:
        sitk.WriteImage(sitk.ReadImage(tmp_path / "labels.nii"), tmp_path / name)
    moved, said = apply(tmp_path / name, "T2", to="anchor")
    assert labels_in(moved) == set(ALLEN) and "warning" not in said


@pytest.mark.parametrize("frames", [(), (2,)])
def test_labels_that_were_scaled_into_16_bits_are_whole_again(apply, tmp_path, frames):
    labels = stripes([2, 17, 41, 1003, 2035], "f4")
    scaled = image(np.stack([labels, labels], 3) if frames else labels)
    scaled.to_filename(tmp_path / "scaled.nii", dtype=np.int16)
    assert 17 not in labels_in(nib.load(tmp_path / "scaled.nii"))
    assert labels_in(apply(tmp_path / "scaled.nii")[0]) == {2, 17, 41, 1003, 2035}


def test_labels_that_are_not_whole_are_not_blended(apply):
    assert labels_in(apply(image(stripes([0.5, 1.5, 7.5], "f4")))[0]) == {0.5, 1.5, 7.5}


def points_of_42_labels():
    labels = np.zeros(SCAN.shape, "i2")
    labels[9:33:4, 11:39:4, 20] = np.arange(1, 43).reshape(6, 7) * 3
    return labels


def parcels_of_700_labels():
    inside, seeds = ball(radius=65), np.zeros(SCAN.shape, "i2")
    seeds.flat[np.random.default_rng(0).choice(np.flatnonzero(inside), 700, replace=False)] = np.arange(1, 701) * 3
    return seeds[tuple(ndimage.distance_transform_edt(seeds == 0, return_indices=True)[1])] * inside


@pytest.mark.parametrize("make", [points_of_42_labels, parcels_of_700_labels])
def test_maps_of_small_labels_are_not_interpolated(apply, make):
    assert labels_in(apply(image(make()))[0]) == labels_in(image(make()))


@pytest.mark.parametrize(("top", "background"), [(255, 0), (4000, 0), (2000, -1024)])
def test_a_scan_of_whole_numbers_is_interpolated_and_that_can_be_overruled(apply, top, background):
    data = small_head().data / small_head().data.max()
    scan = image(np.where(data > 0.1, data * top, background).astype("i2"))
    moved, said = apply(scan)
    assert np.mean(values(moved) % 1 != 0) > 0.1
    assert "warning: The image was taken for intensities" in said
    moved, said = apply(scan, to="rigid", interpolation="nearest")
    assert labels_in(moved) <= labels_in(scan) and "taken for" not in said


def test_a_mask_can_be_interpolated_on_request(apply):
    moved, _ = apply(image(ball().astype("u1")), to="rigid", interpolation="linear")
    assert len(labels_in(moved)) > 10


def thin_lesions():
    """Twelve plates of 1 mm, of which voxels of 5 mm meet every fifth."""
    plates = np.zeros(FINE.shape, "u1")
    for n in range(12):
        plates[5 + n % 2 * 30 : 20 + n % 2 * 30, 20:35, 4 + 11 * n] = 1
    return plates


def test_thin_lesions_are_kept_on_a_coarser_grid_and_their_growth_is_named(apply):
    plain, said = apply(image(thin_lesions(), FINE), from_="template", interpolation="nearest")
    missed = 12 - count_regions(plain)
    assert missed > 5 and f"warning: {missed} of 12 regions are too thin" in said
    moved, said = apply(image(thin_lesions(), FINE), from_="template")
    assert count_regions(moved) == 12 and f"warning: {missed} of 12 regions fell between" in said


def test_thin_lesions_inside_another_label_are_reported_as_lost(apply):
    labels = np.where(thin_lesions(), np.arange(130) + 2, 1).astype("i2")
    moved, said = apply(image(labels, FINE), from_="template")
    gone = sorted(labels_in(image(labels)) - labels_in(moved))
    assert f"{len(gone)} of 13 regions are too thin" in said and f"these labels: {gone[0]}, {gone[1]}" in said


def test_thin_probabilities_on_a_coarser_grid_get_a_warning(apply):
    _, said = apply(image(thin_lesions() * np.float32(0.8), FINE), from_="template")
    assert "warning: The new grid is coarser" in said


def test_a_lesion_beyond_the_new_grid_is_reported(apply):
    padded = Grid((62, 50, 42), SCAN.voxel_to_world)
    mask = np.pad(ball().astype("u1"), ((0, 20), (0, 0), (0, 0)))
    mask[60, 20, 20] = 1
    assert "beyond the new grid and were lost, with all of 1 of 2 regions" in apply(image(mask, padded))[1]


def test_fractions_after_a_mask_keep_their_values(apply):
    moved, said = apply(image(ball()[..., None] * np.float32([0, 1, 0.4, 0.7])))
    np.testing.assert_allclose(values(moved).max(axis=(0, 1, 2)), [0, 1, 0.4, 0.7])
    assert set(np.unique(values(moved)[..., 1])) == {0, 1}
    assert "Frame 2 was taken for labels" in said and "Frames 3, 4 were taken for intensities" in said


@pytest.mark.parametrize("kind", ["int32", "uint64"])
def test_a_stack_of_label_maps_keeps_the_labels_of_each_frame(apply, kind):
    frames = [stripes(labels, kind) for labels in ([1], [300], LABELS[kind])]
    assert labels_in(apply(image(np.stack(frames, 3)))[0]) == {1, 300, *LABELS[kind]}


@pytest.mark.parametrize("frames", [(), (2,)])
@pytest.mark.parametrize("p", [0.5, 1e-60])
def test_a_map_of_p_values_gets_no_smaller_ones_from_nan(apply, p, frames):
    tested = np.where(ball(), p, np.nan)
    moved, said = apply(image(np.stack([tested, tested], 3) if frames else tested))
    known = values(moved)[~np.isnan(values(moved))]
    np.testing.assert_allclose(known, p, rtol=1e-6)
    assert known.size * TEMPLATE.voxel_ml == pytest.approx(np.prod(frames) * ball().sum() * SCAN.voxel_ml, rel=0.05)
    assert "NaN" in said


def test_infinities_neither_vanish_nor_spread(apply):
    data = small_head().data.copy()
    data[18:22, 20:24, 18:22], data[24:28, 20:24, 18:22] = np.inf, -np.inf
    moved = values(apply(image(data))[0])
    assert not np.isnan(moved).any()
    assert [np.sum(moved == np.inf), np.sum(moved == -np.inf)] == [125, 125]


def test_labels_on_a_background_of_nan_keep_both(apply):
    moved = values(apply(image(np.where(ball(), stripes([2, 9], "f4"), np.nan)))[0])
    np.testing.assert_array_equal(np.unique(moved), [2, 9, np.nan])


def test_an_image_does_not_fade_at_its_border(apply):
    slab = SCAN.cropped(np.s_[10:30, 10:40, 15:22])
    assert labels_in(apply(image(np.full(slab.shape, 0.5, "f4"), slab))[0]) == {0.5}


def test_what_has_no_place_or_no_real_values_is_refused(apply, tmp_path):
    nib.Nifti1Image(ball().astype("u1"), None).to_filename(tmp_path / "bare.nii")
    with pytest.raises(brainprep.BrainPrepError, match="no orientation"):
        apply(tmp_path / "bare.nii")
    with pytest.raises(brainprep.BrainPrepError, match="complex"):
        apply(image(ball() * np.complex64(1j)))


def test_vectors_are_said_not_to_be_rotated(apply):
    vectors = image(ball()[..., None, None] * np.float32([0.6, 0, 0.8]))
    vectors.header.set_intent("vector")
    moved, said = apply(vectors)
    assert moved.shape[3] == 3 and "not rotated" in said


@pytest.mark.parametrize(
    ("grid", "way", "doubt"),
    [
        (TEMPLATE, {"to": "template"}, "field of view of the template's space"),
        (TEMPLATE.respaced(8), {"to": "rigid"}, "field of view of the template's space"),
        (TEMPLATE, {"from_": "anchor"}, "field of view of the template's space"),
        (SCAN, {"from_": "template"}, "field of view of the scan's space"),
        (SCAN.moved(affine(offset=[9, 0, 0])), {"to": "template"}, "up to 9 mm away"),
        (SCAN.respaced(4), {"to": "template"}, ""),
        (TEMPLATE.respaced(5), {"from_": "template"}, ""),
    ],
)
def test_an_image_of_another_space_gets_a_warning(apply, grid, way, doubt):
    _, said = apply(image(ball(grid).astype("u1"), grid), **way)
    assert doubt in said and ("misplaced" in said) == bool(doubt)


def test_a_header_or_a_result_that_names_another_space_gets_a_warning(apply, folder):
    in_mni = image(ball(FINE, 20).astype("u1"), FINE)
    in_mni.set_sform(FINE.voxel_to_world, "mni")
    assert "lies in a template's" in apply(in_mni, to="template")[1]
    assert "a result in the rigid space" in apply(folder / "out/T1/rigid.nii.gz", from_="template")[1]


@pytest.mark.parametrize(
    "name",
    [
        *("T1.nii", "T2.nii", "lesion.nii", "template.nii", "mine.nii", "link/T1.nii", "out/../T2.nii"),
        *("out/T2/mask.nii.gz", "out/T1/atlas.nii.gz", "out/T1/kept.nii"),
    ],
)
def test_no_file_of_the_study_is_overwritten(folder, tmp_path, capsys, name):
    copy = shutil.copytree(folder, tmp_path / "copy")
    (copy / "link").symlink_to(copy)
    for mine in ("mine.nii", "out/T1/kept.nii"):
        shutil.copy(copy / "lesion.nii", copy / mine)
    before = (copy / name).exists() and (copy / name).read_bytes()
    assert run("apply", copy / "out/T1", copy / "mine.nii", "--to", "rigid", "-o", copy / name) == 2
    assert "choose another name" in capsys.readouterr().err
    assert ((copy / name).exists() and (copy / name).read_bytes()) == before


def test_its_own_output_may_be_written_again(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy")
    for space in ("rigid", "anchor"):
        assert run("apply", copy / "out/T1", copy / "lesion.nii", "--to", space, "-o", copy / "out/T1/moved.nii") == 0
    np.testing.assert_array_equal(values(nib.load(copy / "out/T1/moved.nii")), ball(radius=12))


@pytest.mark.parametrize("in_memory", [False, True])
@pytest.mark.parametrize("kind", ["uint32", "int64"])
def test_an_atlas_keeps_its_numbers_in_its_image_and_its_table(folder, tmp_path, kind, in_memory):
    labels = stripes(LABELS[kind], kind, TEMPLATE)
    image(labels, TEMPLATE).to_filename(path := tmp_path / "atlas.nii")
    options = {"template": folder / "template.nii", "template_labels": nib.load(path) if in_memory else path}
    result = brainprep.process(folder / "T1.nii", output=tmp_path, method="trivial", **options)
    assert result.flags == []
    for atlas in (result.atlas, brainprep.load(result.folder).atlas, nib.load(result.folder / "atlas.nii.gz")):
        assert labels_in(atlas) == set(LABELS[kind])
    assert [int(row["label"]) for row in rows(result.folder / "atlas_volumes.csv")] == LABELS[kind]


def test_labels_of_an_atlas_that_get_no_voxel_are_named(folder):
    atlas = image(thin_lesions() * np.arange(130, dtype="i2"), FINE)
    result = brainprep.process(
        folder / "T1.nii", method="trivial", template=folder / "template.nii", template_labels=atlas
    )
    gone = sorted(labels_in(atlas) - labels_in(result.atlas))
    assert f"have no volume: {gone[0]}, {gone[1]}" in " ".join(result.notes)


def test_a_lesion_that_itk_placed_by_the_qform_is_flagged_and_stays_so_after_an_edit(tmp_path):
    scan = image(small_head().data)
    scan.set_qform(SCAN.voxel_to_world, "scanner")
    scan.set_sform(affine(offset=[7, -9, 6]) @ SCAN.voxel_to_world, "aligned")
    scan.to_filename(tmp_path / "T1.nii")
    drawn = sitk.GetImageFromArray(ball(radius=14).T.astype("u1"))
    drawn.CopyInformation(sitk.ReadImage(tmp_path / "T1.nii"))
    sitk.WriteImage(drawn, tmp_path / "drawn.nii")
    assert run("run", tmp_path / "T1.nii", "--lesion", tmp_path / "drawn.nii", "-o", tmp_path / "out", *TRIVIAL) == 0
    (flag,) = record(tmp_path / "out/T1")["flags"]
    assert "placed elsewhere by its header, by up to 12.9 mm" in flag
    Window(tmp_path / "out", "T1").erase([60, 0, 20])
    stored = record(tmp_path / "out/T1")
    assert stored["edited"] and stored["flags"] == [flag]


def test_a_lesion_that_is_stored_in_another_order_is_placed_and_not_flagged():
    drawn = region(small_head(), [25, 0, 20], 14).data.astype("u1")
    flipped = image(drawn).as_reoriented([[0, -1], [1, 1], [2, 1]])
    result = brainprep.process(image(small_head().data), method="trivial", lesion=flipped)
    np.testing.assert_array_equal(values(result.lesion), drawn)
    assert result.flags == [] and "check its side" in " ".join(result.notes)
