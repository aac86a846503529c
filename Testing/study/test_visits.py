"""A patient's series are aligned, share one mask, and are rated together."""

import json
import shutil

import nibabel as nib
import nitransforms
import numpy as np
import pytest
import SimpleITK as sitk

import brainprep
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import affine, transform_points
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.registration.rigid import SAME_HEAD, align_rigidly
from BrainPrepLib.study.inputs.cases import find_cases
from BrainPrepLib.study.review.worklist import Worklist, locate
from BrainPrepLib.study.visits.anchors import choose_anchor
from support import ball, bids_errors, clean_result, head, mask_dice, rate, record, released, rows, run, save
from trivial import TRIVIAL, small_head
from visits import LATER, MOTIONS, SPOT, apart_mm, motion, scanned, series, someone_else, write_visit

NOW = {"T1": "visit1_T1", "T2": "T2", "FLAIR": "visit1_FLAIR"}


@pytest.fixture(scope="module")
def processed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("visits") / "first"
    write_visit(folder / "in/anna/visit1")
    write_visit(folder / "in/anna/visit2", ("T1", "FLAIR"), later=True)
    assert run("run", folder / "in", "-o", folder / "out", "--visits") == 0
    return folder.rename(folder.with_name("moved"))


@pytest.fixture(scope="module")
def template(tmp_path_factory, trivial_method):
    return save(small_head(), tmp_path_factory.mktemp("template") / "template.nii")


@pytest.fixture(scope="module")
def processed_trivially(tmp_path_factory, template):
    folder = tmp_path_factory.mktemp("visits") / "first"
    write_visit(folder / "in/anna/visit1")
    write_visit(folder / "in/anna/visit2", ("T1", "FLAIR"), later=True)
    shutil.copy(template, folder)
    again(folder / "out", "--visits")
    return folder.rename(folder.with_name("moved"))


@pytest.fixture
def out(processed_trivially, tmp_path):
    return shutil.copytree(processed_trivially, tmp_path, dirs_exist_ok=True) / "out"


def again(out, *more, scans="in"):
    assert run("run", out.parent / scans, "-o", out, *TRIVIAL, "--template", out.parent / "template.nii", *more) == 0
    return {row["case"]: row for row in rows(out / "summary.csv")}


def to_template(out, name):
    return np.array(record(out / name)["to_template"])


def value_at(path, point):
    volume = read_volume(path)
    return volume.data[tuple(np.rint(transform_points(volume.grid.world_to_voxel, point)).astype(int))]


def marked(volume, point, radius=9):
    centre = transform_points(volume.grid.world_to_voxel, point)
    return volume.with_data(ball(volume.data.shape, radius, centre, volume.grid.spacing))


@pytest.mark.parametrize("seed", range(4))
def test_known_motions_are_recovered_in_thick_slices_and_slabs(seed):
    rng, mask = np.random.default_rng(seed), clean_result().images["mask"]
    moved = motion(*(30 * each / np.linalg.norm(each) for each in rng.normal(size=(2, 3))))
    shape = {"spacing": np.roll([2, 2, 6], seed)} if seed < 3 else {"spacing": (2, 2, 3), "extent": (200, 240, 54)}
    scan = scanned("T2", moved, **shape)
    own = Patch.of(resample(mask.part().moved(moved), scan.grid, order=0))
    fit = align_rigidly(scan, own, head().with_data(head().data * mask.whole().data), mask, [])
    assert apart_mm(fit.moving_to_fixed @ moved, np.eye(4)) < 0.3
    assert fit.similarity > SAME_HEAD


def test_every_series_reaches_the_template_by_one_chain(processed):
    out = processed / "out"
    table = {row["case"]: (row["patient"], row["visit"], row["anchor"]) for row in rows(out / "summary.csv")}
    assert (table["T2"], table["visit2_FLAIR"]) == (("anna", "visit1", "visit1_T1"), ("anna", "visit2", "visit2_T1"))
    first, anchors_mask = to_template(out, NOW["T1"]), read_volume(out / "visit1_T1/mask.nii.gz")
    for name, moved in {"T2": MOTIONS["T2"], "visit2_T1": LATER, "visit2_FLAIR": LATER @ MOTIONS["FLAIR"]}.items():
        assert apart_mm(to_template(out, name) @ moved, first) < 0.5
    for name in ("T2", "FLAIR"):
        folder = out / NOW[name]
        assert mask_dice(anchors_mask.moved(MOTIONS[name]), read_volume(folder / "mask.nii.gz")) > 0.985
        ours = sitk.ReadImage(folder / "aligned.nii.gz")
        theirs = sitk.Resample(
            sitk.ReadImage(folder / "brain.nii.gz"), ours, sitk.ReadTransform(folder / "to_anchor.tfm")
        )
        assert read_volume(folder / "aligned.nii.gz").grid.matches(anchors_mask.grid)
        assert np.percentile(np.abs(sitk.GetArrayFromImage(ours - theirs)), 99.9) < 0.1


def test_a_run_resumes_and_redoes_what_rests_on_a_change(out, capsys):
    again(out)
    assert "5 up to date" in capsys.readouterr().out
    save(
        series("T1").with_data(series("T1").data[::-1].copy()).moved(affine([-1, 1, 1], [1, 0, 0])),
        out.parent / "in/anna/visit1/T1.nii",
    )
    again(out, scans="in/anna/visit1/T1.nii")
    assert "5 written" in capsys.readouterr().out
    assert (
        apart_mm(to_template(out, "T2") @ MOTIONS["T2"], to_template(out, NOW["T1"]) @ affine(offset=[1, 0, 0])) < 0.5
    )
    assert run("report", out) == 0
    assert "<td>anna</td><td>visit2</td>" in (out / "report.html").read_text("utf-8")


def test_an_edit_of_the_anchor_reaches_all_and_withdraws_the_visits_rating(out):
    for name in (*NOW.values(), "visit2_T1"):
        rate(out, name, "reject" if name == "T2" else "accept")
    assert again(out)["T2"]["visit_rating"] == "accept"
    mask, point = read_volume(out / "visit1_T1/mask.nii.gz"), [55, -20, 30]
    save(mask.with_data(mask.data * (1 - marked(mask, point, 18).data)), out / "visit1_T1/mask.nii.gz")
    table = again(out)
    for contrast, name in NOW.items():
        assert value_at(out / name / "mask.nii.gz", transform_points(MOTIONS[contrast], point)) == 0
        assert table[name]["rating"] == ""
        assert table[name]["edited"] == "True"
        assert table[name]["status"] in ("ok", "check")
    assert "of the same visit" in table[NOW["FLAIR"]]["withdrawn"]
    assert (table["visit2_T1"]["rating"], table["visit2_T1"]["status"]) == ("accept", "ok")


def test_a_lesion_drawn_on_one_series_reaches_all_and_goes_with_it(tmp_path, template):
    options = {"output": tmp_path / "out", "method": "trivial", "template": template}
    scans, point = (
        {name: nib.load(path) for name, path in zip(("T1", "T2"), write_visit(tmp_path, ("T1", "T2")), strict=True)},
        [74, -20, 20],
    )
    lesion = save(marked(series("T2"), transform_points(MOTIONS["T2"], point)), tmp_path / "lesion.nii")
    visit = brainprep.process_visit(scans, lesions={"T2": lesion}, **options)
    assert (list(visit), visit["T2"].aligned.shape) == (["T1", "T2"], scans["T1"].shape)
    assert [value_at(tmp_path / f"out/T1/{name}.nii.gz", point) for name in ("lesion", "mask")] == [1, 1]
    assert value_at(tmp_path / "out/T1/registered_lesion.nii.gz", transform_points(visit["T1"].to_template, point)) == 1
    visit = brainprep.process_visit(scans, **options)
    assert (visit["T1"].lesion, visit["T2"].lesion, value_at(tmp_path / "out/T1/mask.nii.gz", point)) == (None, None, 0)


def test_a_slab_as_anchor_someone_else_and_diffusion(tmp_path):
    scans = {
        "slab": scanned("T1", np.eye(4), extent=(200, 240, 60)),
        "T2": series("T2"),
        "other": scanned("T1", MOTIONS["T2"], anatomy=someone_else()),
        "dwi": series("FLAIR"),
    }
    paths = [save(scan, tmp_path / f"{name}.nii") for name, scan in scans.items()]
    visit = brainprep.process_visit(paths, anchor="slab", register=False)
    assert "not the same head as slab" in visit["other"].flags[0]
    assert (visit["other"].aligned, visit["other"].folder) == (None, None)
    assert "own outline" not in " ".join(visit["T2"].notes)
    assert "own outline" in " ".join(visit["dwi"].notes)
    assert visit["T2"].brain_ml == pytest.approx(clean_result().measures["brain_ml"], rel=0.06)
    assert apart_mm(visit["dwi"].to_anchor @ MOTIONS["FLAIR"], np.eye(4)) < 0.5


@pytest.mark.parametrize("space", ["template", "rigid", "anchor"])
def test_apply_carries_labels_there_and_back(processed, tmp_path, space):
    folder, point = processed / "out/T2", transform_points(MOTIONS["T2"], SPOT)
    drawn = marked(series("T2"), point, 20)
    source = save(drawn.with_data(drawn.data * np.int16(1017)), tmp_path / "labels.nii")
    assert run("apply", folder, source, "--to", space, "-o", tmp_path / "there.nii.gz") == 0
    there = read_volume(tmp_path / "there.nii.gz")
    scale = np.linalg.det(to_template(processed / "out", "T2")) if space == "template" else 1
    assert set(np.unique(there.data)) == {0, 1017}
    assert np.count_nonzero(there.data) * there.grid.voxel_ml == pytest.approx(
        scale * drawn.data.sum() * drawn.grid.voxel_ml, rel=0.03
    )
    back = brainprep.apply(folder, nib.load(tmp_path / "there.nii.gz"), from_=space)
    assert mask_dice(drawn.with_data(back.get_fdata()), drawn) > 0.97

    name = {"template": "registered", "anchor": "aligned"}.get(space, space)
    brain = read_volume(folder / "brain.nii.gz")
    frames = brainprep.apply(
        folder, save(brain.with_data(brain.data[..., None] * [1, 2]), tmp_path / "4d.nii"), to=space
    )
    np.testing.assert_allclose(frames.dataobj[..., 1] / 2, read_volume(folder / f"{name}.nii.gz").data, atol=0.1)


def test_apply_refuses_what_would_go_wrong(processed, tmp_path, capsys):
    folder, far = processed / "out/T2", save(head(6.0).moved(affine(offset=900)), tmp_path / "far.nii")
    assert run("apply", folder, far, "--to", "template", "-o", tmp_path / "a.nii") == 1
    assert "none of the image lands" in capsys.readouterr().err
    assert [run("apply", folder, far, "--to", "rigid", "-o", path) for path in (far, folder / "mask.nii.gz")] == [2, 2]


@pytest.mark.parametrize("flipped", [False, True])
def test_fsl_and_freesurfer_read_the_affine(tmp_path, flipped):
    image = nib.Nifti1Image(series("T2").data, series("T2").voxel_to_world)
    result = brainprep.process(image.as_reoriented([[1, -1], [2, 1], [0, 1]]) if flipped else image, output=tmp_path)
    ends = {"reference": result.folder / "registered.nii.gz", "moving": result.folder / "brain.nii.gz"}
    for ending, kind in (("mat", "fsl"), ("lta", "fs"), ("tfm", "itk")):
        theirs = nitransforms.linear.load(result.folder / f"to_template.{ending}", fmt=kind, **ends)
        np.testing.assert_allclose(np.linalg.inv(theirs.matrix.reshape(4, 4)), result.to_template, atol=2e-3)
    lta = nitransforms.io.lta.FSLinearTransformArray.from_filename(result.folder / "to_template.lta")["xforms"][0]
    np.testing.assert_allclose(
        nitransforms.io.lta.VolumeGeometry(lta["src"]).as_affine(), result.mask.affine, atol=1e-3
    )
    assert (
        mask_dice(
            read_volume(result.folder / "registered_mask.nii.gz"),
            read_volume(result.folder / "mask.nii.gz").moved(result.to_template),
        )
        > 0.99
    )


def test_a_bids_session_is_a_visit_and_the_output_is_valid(tmp_path):
    raw, out = tmp_path / "raw", tmp_path / "out"
    for name, scan in (("anat/{}_T2w", series("T2")), ("anat/{}_T1w", series("T1"))):
        save(scan, raw / f"sub-1/ses-a/{name.format('sub-1_ses-a')}.nii")
    save(
        series("FLAIR").with_data(np.stack([series("FLAIR").data] * 2, 3)),
        raw / "sub-1/ses-a/func/sub-1_ses-a_task-x_bold.nii",
    )
    (raw / "dataset_description.json").write_text("{}")
    assert run("run", raw, "-o", out, "--visits", "--bids", "--voxel-size", 3) == 0
    assert {(row["patient"], row["visit"], row["anchor"]) for row in rows(out / "summary.csv")} == {
        ("sub-1", "ses-a", "sub-1_ses-a_T1w")
    }
    fields = json.loads((out / "sub-1/ses-a/anat/sub-1_ses-a_space-anchor_desc-preproc_T2w.json").read_text())
    assert (out / fields["SpatialReference"].removeprefix("bids::")).exists()
    assert (len(list(out.glob("sub-1/ses-a/func/*_bold.nii.gz"))), bids_errors(out)) == (2, [])


def grouped(folder, source):
    worklist = Worklist(folder / "out", find_cases([source]), visits=True)
    visits = dict.fromkeys(worklist.visits.values())
    return [(visit.patient, visit.label, visit.earlier and visit.earlier.label) for visit in visits]


def test_folders_and_tables_tell_patients_and_the_order_of_visits(tmp_path):
    for folder in ("a/month12", "a/month6", "a/baseline", "site/b", "site/c"):
        save(head(6.0), tmp_path / f"in/{folder}/T1.nii")
    expected = [
        ("a", "baseline", None),
        ("a", "month6", "baseline"),
        ("a", "month12", "month6"),
        ("b", "b", None),
        ("c", "c", None),
    ]
    assert grouped(tmp_path, tmp_path / "in") == expected
    (tmp_path / "list.csv").write_text(
        "file,Patient,Visit\nin/site/c/T1.nii,007,2.1.2020\nin/site/b/T1.nii,007,1.3.2020\n"
    )
    assert grouped(tmp_path, tmp_path / "list.csv") == [
        *expected[:3],
        ("007", "2.1.2020", None),
        ("007", "1.3.2020", "2.1.2020"),
    ]


@pytest.mark.parametrize("version", ["0.2", "0.4"])
def test_a_released_study_is_grouped_without_losing_an_edit(tmp_path, trivial_method, version):
    out = released(tmp_path, version) / "study/brainprep"
    kept = [item.case.name for item in Worklist(out).items if item.edited or item.review.wants_it_kept]
    before = {name: read_volume(out / name / "mask.nii.gz") for name in kept}
    ratings = {item.case.name: item.review.rating for item in Worklist(out).items if item.review.wants_it_kept}
    assert run("run", *sorted(out.parent.glob("case*")), "-o", out, "--visits", *TRIVIAL) == 0
    for name, mask in before.items():
        np.testing.assert_array_equal(read_volume(out / name / "mask.nii.gz").data, mask.data)
    table = {row["case"]: row for row in rows(out / "summary.csv")}
    assert ({name: table[name]["rating"] for name in ratings}, table["case0"]["patient"]) == (ratings, "study")


def test_a_series_folder_names_its_patient_where_the_visits_are_named_alike(tmp_path):
    scan = save(series("T1"), tmp_path / "T1.nii")
    for folder in ("p1/visit1", "p1/visit2", "p2/visit1"):
        (tmp_path / "in" / folder).mkdir(parents=True)
        shutil.copy(scan, tmp_path / "in" / folder)

    def names(out, visits):
        return sorted(Worklist.open(tmp_path / "in", tmp_path / out, visits=visits).by_name)

    assert names("grouped", True) == ["p1_visit1_T1", "p1_visit2_T1", "p2_visit1_T1"] == names("grouped", False)
    assert names("not grouped", False) == ["p1_visit1_T1", "p1_visit2_T1", "p2_visit1_T1"]


def test_an_export_says_what_is_not_finished(out, tmp_path, capsys):
    write_visit(out.parent / "in/anna/visit3", ("T1",))
    Worklist.open(out.parent / "in", out, visits=True)
    choose_anchor(out, "T2")
    assert run("export", out, "-o", tmp_path / "copy") == 0
    out_of_date = sum(row["status"] == "out of date" for row in rows(tmp_path / "copy/summary.csv"))
    said = capsys.readouterr().out
    assert out_of_date > 0
    assert f"Out of date with their visit: {out_of_date}." in said
    assert "No result yet: 1." in said


def test_series_with_no_result_move_with_the_others_and_a_stranger_does_not_take_their_place(out):
    for patient in ("bert", "cleo"):
        write_visit(out.parent / "in" / patient / "visit1", ("T1",))
    before = {
        name: item.visit.patient for name, item in Worklist.open(out.parent / "in", out, visits=True).by_name.items()
    }
    moved = (out.parent / "in").rename(out.parent / "elsewhere")
    (moved / "cleo").rename(moved / "dora")
    assert locate(out, moved) == 6
    after = Worklist(out).by_name
    assert {name: item.visit.patient for name, item in after.items()} == before
    assert [item.visit.patient for item in after.values() if not item.case.path.exists()] == ["cleo"]
