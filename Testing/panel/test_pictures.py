"""The screen tells the truth. These look at what is drawn, on tilted scans of thick slices."""

import numpy as np
import pytest
from scipy import ndimage

from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import transform_points
from BrainPrepLib.imaging.morphology import grow
from BrainPrepLib.quality import overlap, pictures
from BrainPrepLib.scene.mrml import nodes, parameters
from BrainPrepLib.scene.views import slices
from BrainPrepLib.study.review.worklist import Worklist
from support import VOID, ball, clinical, clinical_result, record, released, save, study, with_void


def tilt_of(user, view="Red"):
    """The log brightness of the brain's right half over its left, as drawn."""
    grey, inside = user.pixels(view)[..., 2], user.under(user.mask.whole(), view) > 0.99
    columns = np.nonzero(inside)[1]
    right = columns < np.median(columns)
    return np.log(np.percentile(grey[inside][right], 75) / np.percentile(grey[inside][~right], 75))


def brain_grey(user):
    return np.median(user.pixels()[..., 2][user.under(user.mask.whole()) > 0.99])


def as_t2(scan):
    """Bright fluid, and white matter darker than grey."""
    inside = clinical_result().volume("mask").data > 0
    even = clinical_result().volume("brain").data / 110
    return scan.with_data(
        np.where(inside, 900 * np.interp(even, [0.3, 0.75, 1], [3, 1.4, 1]), 6 * scan.data).astype("f4")
    )


@pytest.mark.coarse
def test_the_first_view_is_the_corrected_head_and_follows_a_drag(user):
    user.add(clinical())
    user.apply()
    user.wait_for_knots()
    assert user.caption() == "Corrected, λ 0.1 · head"
    assert abs(tilt_of(user)) < 0.07
    scalp = (user.under(grow(user.mask.whole(), 6), order=0) == 0) & (user.under(clinical()) > 40)
    assert np.median(user.pixels()[..., 2][scalp]) > 40

    user.drag_lambda(160, 200, release=False)
    assert not user.session.worker.has()
    assert min(tilt_of(user), tilt_of(user, "Green")) > 0.2
    assert user.caption() == "Corrected, λ 10 · head"
    dragged = user.pixels()
    user.drag_lambda()
    user.wait()
    assert abs(user.pixels() - dragged).mean() < 0.5


@pytest.mark.coarse
def test_the_corrected_head_has_no_step_at_the_mask(user):
    user.add(clinical())
    user.apply()
    inside, bright = user.mask.whole().data > 0, clinical().data > 5
    np.testing.assert_allclose(user.voxels("corrected")[inside], user.voxels("brain")[inside], rtol=1e-5)
    field = np.log(np.where(bright, user.voxels("corrected") / clinical().data.clip(5), 1))
    crossing = np.diff(inside, axis=0) & bright[1:] & bright[:-1]
    assert np.percentile(abs(np.diff(field, axis=0))[crossing], 95) < 0.08


@pytest.mark.coarse
def test_a_key_flickers_to_the_original_at_matched_brightness(user):
    scan = user.add(clinical().with_data(37 * clinical().data))
    user.apply()
    window, corrected = scan.GetDisplayNode().GetWindow(), brain_grey(user)
    user.press("t")
    assert user.caption() == "Original · head"
    assert tilt_of(user) > 0.2
    assert brain_grey(user) == pytest.approx(corrected, rel=0.06)
    user.press(".")  # λ must be seen
    user.wait()
    assert user.caption() == "Corrected, λ 0.316 · head"
    user.click(user.panel.result.views["before and after"])
    assert (user.caption(), user.caption("Red+")) == ("Original · head", "Stripped, corrected, λ 0.316 · head")
    assert scan.GetDisplayNode().GetWindow() == window


@pytest.mark.trivial
def test_lambda_is_typed_stepped_on_one_ladder_and_reset(user):
    user.add(clinical(3.0))
    user.apply()
    seen = []
    for act in (lambda: user.type_into(user.panel.live.box, "0,47"), *(lambda k=k: user.press(k) for k in ".,,,0")):
        act()
        user.wait()
        seen.append(user.result.settings.live_value)
    assert seen == [0.47, 1, 0.316, 0.1, 0.0316, 0.1]
    for text, cause in (("much", "not a number"), ("50", "0.001 to 10"), ("nan", "0.001 to 10")):
        user.type_into(user.panel.live.box, text)
        assert cause in user.error
        assert user.panel.live.box.property("text") == "0.1"


@pytest.mark.parametrize(("axis", "view"), [(2, "Red"), (1, "Green")])
@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.coarse
def test_a_scan_is_shown_in_its_own_slices(user, axis, view, loaded):
    scan = clinical(3.0, axis=axis)
    user.load(scan) if loaded else user.add(scan)
    user.until(lambda: user.screen.node is not None)
    user.apply()

    def slice_shown():
        columns, rows, _ = user.view(view).GetDimensions()
        corners = [(0, 0, 0), (columns, 0, 0), (0, rows, 0)]
        index = transform_points(scan.grid.world_to_voxel @ slices.pixel_to_world(user.view(view)), corners)[:, axis]
        np.testing.assert_allclose(index, round(index[0]), atol=0.01)
        return round(index[0])

    before = slice_shown()
    user.scroll(view)
    assert abs(slice_shown() - before) == 1
    user.click(user.panel.result.views["edges"])
    user.click(user.panel.result.views["mask"])
    slice_shown()


@pytest.mark.trivial
def test_only_the_readers_window_is_carried_and_never_to_another_contrast(user, tmp_path):
    scans = clinical(), clinical().with_data(0.01 * clinical().data), as_t2(clinical()), clinical(3.0)
    for number, scan in enumerate(scans):
        save(scan, tmp_path / f"case{number}.nii")
    user.open(tmp_path).show_case("case0")
    plain = brain_grey(user)
    user.click(user.panel.result.views["before and after"])
    user.show_case("case1")
    user.click(user.panel.result.views["mask"])
    assert 100 < plain < 220 and brain_grey(user) == pytest.approx(plain, rel=0.03)
    assert "your window" not in user.caption()

    user.set_window(0, 2)
    user.show_case("case2")
    assert "your window" not in user.caption()
    user.show_case("case3")
    assert "your window" in user.caption()
    assert brain_grey(user) == pytest.approx(plain / 2, rel=0.08)
    user.press("w")
    user.show_case("case0")
    assert brain_grey(user) == pytest.approx(plain, rel=0.03)


@pytest.mark.parametrize("stop", ["cancel", "kill"])
@pytest.mark.trivial
def test_a_stroke_outlives_the_worker_and_is_what_gets_accepted(user, tmp_path, stop):
    study(tmp_path, 1, clinical(3.0))
    user.open(tmp_path).wait_for_knots()
    user.panel._timer.stop()  # so that the result cannot come first
    user.stroke()
    painted = user.mask.whole().data
    user.do(lambda: None)
    user.panel.process.cancel.click() if stop == "cancel" else user.kill_worker()
    user.panel._timer.start()
    user.until(lambda: not user.session.busy)
    user.pause(0.9)
    user.press("a")
    user.wait()
    if not Worklist(tmp_path / "brainprep").items[0].review.ratings:
        user.rate("a")
        user.wait()
    assert user.column("Rating") == ["accept"]
    np.testing.assert_array_equal(user.mask.whole().data, painted)
    np.testing.assert_array_equal(read_volume(tmp_path / "brainprep/case0/mask.nii.gz").data, painted)


@pytest.mark.trivial
def test_a_case_is_not_rated_while_another_patient_fills_the_views(user, tmp_path):
    study(tmp_path, 2, clinical(3.0))
    user.open(tmp_path).show_case("case0")
    user.stroke()
    other = user.load(clinical(4.0, axis=0), "another patient")
    user.pause(1)
    user.press("x")
    user.wait()
    assert (user.named, user.count(pictures.OUTLINE), user.column("Rating")) == ("another patient", 0, ["", ""])
    assert record(tmp_path / "brainprep/case0")["edited"]

    user.show_case("case0")
    user.put_in_views(other)  # as with the eye in the Data module
    user.pause(1)
    assert (user.count(pictures.OUTLINE), user.caption()) == (0, "Not the chosen scan · another patient")
    user.press("x")
    assert user.column("Rating") == ["", ""]
    assert "Not rated" in user.said
    assert user.count(pictures.OUTLINE) > 100
    user.rate("x")
    assert user.column("Rating")[user.column("Case").index("case0")] == "reject"


@pytest.mark.parametrize("view", ["mask", "field"])
@pytest.mark.parametrize("entered", [True, False])
@pytest.mark.coarse
def test_nothing_of_one_scan_stays_on_the_next(user, view, entered):
    user.add(clinical(3.0))
    user.apply()
    user.click(user.panel.result.views[view])
    user.panel.exit() if not entered else None
    user.load(clinical(4.0))
    user.pause(0.2)
    assert np.ptp(user.pixels(), axis=2).max() < 10  # grey alone
    user.panel.enter()
    assert user.named == "loaded"


@pytest.mark.coarse
def test_a_mask_that_the_reader_has_mended_is_no_longer_in_doubt(user):
    user.add(with_void(clinical(), VOID, radius=44))
    user.apply()
    doubted = user.result.doubtful_point
    assert "probably wrong" in user.said
    far = user.mask.whole()
    far.data[:20, :40] = 0  # a stroke elsewhere mends nothing
    for mask, still_wrong in ((far, True), (clinical_result().volume("mask"), False)):
        before = user.result
        nodes.write_segment(user.output("mask"), "Brain", nodes.Patch.of(mask))
        user.until(lambda before=before: user.result is not before)
        point = user.result.doubtful_point
        assert ("probably wrong" in user.said) == still_wrong
        assert (point is not None and np.linalg.norm(point - doubted) < 5) == still_wrong


@pytest.mark.trivial
def test_a_drawn_lesion_is_shown_kept_and_stays_with_a_reviewed_case(user, tmp_path, monkeypatch):
    scan = clinical(3.0)
    study(tmp_path, 2, scan)
    lesion = ball(scan.data.shape, 20, transform_points(scan.grid.world_to_voxel, [62, -17, 12]), scan.grid.spacing)
    path = save(scan.with_data(lesion), tmp_path.parent / f"{tmp_path.name}-lesion.nii")
    user.open(tmp_path).show_case("case0")
    monkeypatch.setattr(user.panel.process, "ask_file", lambda title: path)
    user.click(user.panel.process.lesion_file)
    user.apply()
    assert user.count(pictures.LESION) > 50
    assert "would have cut" in user.said
    assert (abs(user.picture(user.host.light_box) - pictures.LESION).max(axis=2) < 40).sum() > 50

    user.start_afresh()
    user.open(tmp_path).show_case("case0")
    user.press(".")
    user.panel.edit_mask.grow.setValue(-6)
    user.wait()
    user.apply()
    assert read_volume(tmp_path / "brainprep/case0/mask.nii.gz").data[lesion > 0].all()
    user.do(parameters.set_companion, user.screen.node, "lesion", None)
    user.apply()
    assert user.count(pictures.LESION) == 0
    assert not (tmp_path / "brainprep/case0/lesion.nii.gz").exists()


@pytest.mark.coarse
def test_no_outline_runs_along_the_edge_of_a_view(user):
    user.add(clinical(3.0))
    user.apply()
    user.view().SetFieldOfView(*np.multiply(user.view().GetFieldOfView(), (0.2, 0.2, 1)))
    assert user.under(user.mask.whole(), order=0)[[0, -1]].mean() > 0.9
    picture = user.picture("Red")
    yellow = abs(picture - pictures.OUTLINE).max(axis=2) < 40
    assert not yellow[~ndimage.binary_erosion(np.ones_like(yellow), iterations=4)].any()


@pytest.mark.coarse
def test_the_light_box_names_its_case_follows_lambda_and_leaves_with_the_module(user):
    user.add(clinical())
    user.apply()
    user.wait_for_knots()
    user.press("l")
    before, box = user.picture(user.host.light_box), user.panel.light_box
    spanned = user.mask.whole().data.any(axis=(0, 1)).sum()
    assert box.heading.property("text") == "Corrected, λ 0.1 · head"
    assert spanned <= sum(tile.isVisible() for tile in box.tiles) <= spanned + 4  # every slice, once
    tile = user.picture(box.tiles[0])
    side = len(tile)
    for corner in (tile[: side // 6, : side // 6], tile[: side // 6, -side // 6 :], tile[-side // 6 :, : side // 3]):
        assert (corner.min(axis=2) > 150).any()  # R, L, and the slice's place
    user.drag_lambda(200, release=False)
    user.pause(0.3)
    assert abs(user.picture(user.host.light_box) - before).mean() > 2
    user.drag_lambda()
    user.panel.exit()
    assert not user.host.light_box.isVisible()
    user.panel.enter()
    assert user.host.light_box.isVisible()


@pytest.mark.coarse
def test_the_scan_page_fits_a_laptop_and_the_active_view_is_plain(user):
    user.add(clinical(3.0))
    user.apply()
    for control in (
        user.panel.process.sample,
        user.panel.process.apply,
        user.panel.process.progress,
        user.panel.result.view_button,
    ):
        assert control.visibleRegion().boundingRect().height() == control.property("height")
    assert user.window.property("width") <= 1366 and user.window.property("height") <= 768
    assert user.panel.result.view_button.property("text") == "View: Mask"
    user.click(user.panel.result.views["field"])
    assert user.panel.result.view_button.property("text") == "View: Bias field"


@pytest.mark.parametrize("file_stays", [True, False])
@pytest.mark.trivial
def test_a_comparison_with_a_file_outlasts_the_scene(user, tmp_path, monkeypatch, file_stays):
    user.add(clinical(3.0))
    user.apply()
    path = save(grow(user.mask.whole(), -6), tmp_path / "truth.nii")
    monkeypatch.setattr(user.panel.compare, "ask_file", lambda title: path)
    user.click(user.panel.compare.file)
    user.wait()
    dice = user.session.scoring.metrics["dice"]
    with user.files_in(tmp_path):
        assert user.scene.WriteToMRB(str(tmp_path / "scene.mrb"))
        user.start_afresh()
        path.unlink() if not file_stays else None
        assert user.scene.ReadFromMRB(str(tmp_path / "scene.mrb"), True)
    user.wait()
    user.press(".")
    user.wait()
    assert user.session.scoring.metrics["dice"] == pytest.approx(dice, abs=1e-3)
    assert (user.panel.compare.in_use.property("text") == "truth.nii") == file_stays
    assert user.count(overlap.LEGEND[overlap.EXTRA][1]) > 300


def test_a_scene_saved_during_a_review_by_the_last_release_opens_whole(user, tmp_path):
    with user.files_in(tmp_path):
        assert user.scene.ReadFromMRB(str(released(tmp_path, "0.4") / "scene.mrb"), True)
    user.wait()
    assert user.named == "case1"
    assert user.error == ""
    assert user.session.edit_state.has_edits
    assert 0.8 < user.session.scoring.metrics["dice"] < 0.99
    assert user.count(overlap.LEGEND[overlap.EXTRA][1]) > 300
    assert [node.GetName() for node in nodes.of_class(user.scene, "vtkMRMLSegmentationNode")] == ["case1 mask (NPP)"]


def test_a_study_of_the_last_release_opens_as_it_was_left(user, tmp_path):
    out = released(tmp_path, "0.4") / "study/brainprep"
    user.open(out)
    assert dict(zip(user.column("Case"), user.column("Rating"), strict=True)) == {"case0": "accept", "case1": ""}
    for name, lam, edited in (("case0", 0.316, False), ("case1", 0.1, True)):
        user.show_case(name)
        assert (user.result.settings.live_value, user.session.edit_state.has_edits) == (lam, edited)
        np.testing.assert_array_equal(user.voxels("field"), read_volume(out / name / "field.nii.gz").data)
    assert [item.review.rating for item in Worklist(out).as_on_disk()] == ["accept", ""]
