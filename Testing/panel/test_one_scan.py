"""One scan in the panel, on the real scene and slice pipeline."""

import numpy as np
import pytest
import slicer

from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.imaging.morphology import grow
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.quality import overlap, pictures
from BrainPrepLib.quality.lightbox import SPOT_COLOUR
from BrainPrepLib.scene.mrml import nodes
from BrainPrepLib.scene.views import figures
from support import VOID, analyse, clinical, clinical_result, gone, mask_dice, released, with_void


def test_apply_makes_nodes_beside_the_input_and_reuses_them(user):
    source = user.add(clinical())
    hierarchy = user.scene.GetSubjectHierarchyNode()
    folder = hierarchy.CreateFolderItem(hierarchy.GetSceneItemID(), "visit")
    hierarchy.CreateItem(folder, source)
    user.apply()
    expected = clinical_result()
    for role in ("brain", "field", "registered"):
        np.testing.assert_allclose(user.voxels(role), expected.volume(role).data, rtol=0.02, atol=0.5)
        assert nodes.node_volume(user.output(role)).grid.matches(expected.images[role].grid)
        assert hierarchy.GetItemParent(hierarchy.GetItemByDataNode(user.output(role))) == folder
    assert mask_dice(user.mask.whole(), expected.volume("mask")) > 0.999
    np.testing.assert_allclose(
        slicer.util.arrayFromTransformMatrix(user.output("to template")), expected.to_template, atol=0.1
    )
    user.wait_for_knots()
    assert user.panel.settings.device.itemText(0).startswith("auto (")

    count = user.scene.GetNumberOfNodes()
    user.apply()
    assert (user.scene.GetNumberOfNodes(), user.questions, user.error) == (count, [], "")
    next(box for option, box in user.panel.settings.options.items() if option.name == "register").click()
    user.apply()
    assert user.output("registered") is None


@pytest.mark.parametrize("mm", [2.5, -1.5])
@pytest.mark.trivial
def test_a_border_that_is_typed_moves_the_mask(user, mm):
    user.add(clinical(3.0))
    user.apply()
    plain = user.mask.data.sum()
    border = next(box for option, box in user.panel.settings.options.items() if option.name == "border")
    user.panel.show_page(user.panel.settings)
    border.setFocus()
    border.selectAll()
    for key in f"{mm}\r":
        user.press(key)
        user.pause(0.1)
    user.apply()
    assert user.result.settings.options["border"] == mm
    assert 0.02 < (user.mask.data.sum() / plain - 1) / mm < 0.08


def test_each_view_draws_what_it_says(user):
    user.add(clinical())
    user.apply()
    views = user.panel.result.views
    assert user.count(pictures.OUTLINE) > 200
    user.press("o")
    assert user.count(pictures.OUTLINE) == 0
    user.press("o")

    user.click(views["field"])
    pixels = user.pixels()
    warmth = pixels[..., 0] - pixels[..., 2]
    # The bias rises to the patient's right, which is on the screen's left; the field undoes it.
    assert np.nonzero(warmth < -20)[1].mean() + 40 < np.nonzero(warmth > 20)[1].mean()
    assert (abs(user.picture("Red") - pictures.FIELD_COLOURS[0]).max(axis=2) == 0).sum() > 100  # its legend

    place = user.position
    user.click(views["before and after"])
    assert (user.pixels("Red+").sum(axis=2) > 30).mean() < 0.8 * (user.pixels("Red").sum(axis=2) > 30).mean()
    np.testing.assert_allclose(user.position, place, atol=1.1)
    user.panel.exit(), user.panel.enter()
    offset = user.view().GetSliceOffset() + 12
    user.view("Red+").SetSliceOffset(offset)
    assert user.view().GetSliceOffset() == pytest.approx(offset, abs=1.1)

    seen = []
    for name in ("registered", "checkerboard", "edges"):
        user.click(views[name])
        seen.append(user.pixels())
    assert abs(seen[0] - seen[1]).mean() > 1
    assert user.count(pictures.OUTLINE) > 200
    user.press("c")
    assert views["mask"].isChecked()
    user.wait_for_knots()
    assert user.panel.charts.names == [figures.HISTOGRAMS, figures.FIELDS]


def test_dragging_needs_no_worker_and_release_is_exact_and_remembered(user):
    first = user.add(clinical())
    user.apply()
    user.click(user.panel.result.views["registered"])
    user.wait_for_knots()
    slider, start = user.panel.live.slide, user.voxels("field")
    exact = analyse(clinical()).result(5.01)
    slider.setSliderDown(True)
    slider.setValue(185)
    assert not user.session.worker.has()
    assert abs(user.voxels("field") - start).max() > 0.05 * start.max()
    for role in ("field", "brain", "registered"):
        np.testing.assert_allclose(user.voxels(role), exact.volume(role).data, rtol=0.01, atol=0.5)
    blended = user.voxels("field")
    slider.setSliderDown(False)
    user.wait()
    assert user.result.settings.live_value == 5.01
    np.testing.assert_array_equal(user.voxels("field"), user.result.volume("field").data)
    assert not np.array_equal(user.voxels("field"), blended)

    user.add(clinical(), "second")
    assert user.panel.live.box.property("text") == "0.1"
    user.choose(user.panel.process.volume, first)
    assert user.panel.live.box.property("text") == "5.01"
    user.click(user.panel.live.suggest)
    user.wait()
    assert user.result.settings.live_value < 5


@pytest.mark.coarse
def test_cancel_and_death_of_the_worker_leave_it_able_to_go_on(user):
    user.add(clinical())
    for stop in (lambda pid: user.click(user.panel.process.cancel), lambda pid: user.kill_worker()):
        user.panel.process.warm_up()
        user.wait_for_knots()
        user.click(user.panel.process.apply)
        pid = user.session.worker.pid
        stop(pid)
        user.wait()
        assert gone(pid)
        assert user.output("brain") is None
        assert user.error.startswith(("Cancelled", "The worker process stopped"))
    user.apply()
    assert user.error == ""
    assert user.voxels("brain").any()


@pytest.mark.coarse
def test_bad_volumes_leave_the_scene_as_it_was(user):
    source = user.add(clinical())
    user.apply()
    user.until(lambda: not user.host.shows_3d() or user.output("surface") is not None)  # it follows the result
    before, count = user.voxels("brain"), user.scene.GetNumberOfNodes()
    for value, cause in ((0, "empty"), (5, "constant")):
        nodes.voxels(source)[:] = value
        slicer.util.arrayFromVolumeModified(source)
        user.apply()
        assert cause in user.error
    source.SetAndObserveImageData(None)
    user.apply()
    assert "holds no image" in user.error
    assert user.scene.GetNumberOfNodes() == count
    np.testing.assert_array_equal(user.voxels("brain"), before)


@pytest.mark.coarse
def test_parent_transforms(user):
    turn = affine([[0, 0, 1], [1, 0, 0], [0, 1, 0]], [40, 0, -9])
    source = user.add(clinical().moved(np.linalg.inv(turn)))
    parent = user.scene.AddNewNodeByClass("vtkMRMLLinearTransformNode")
    parent.SetMatrixTransformToParent(slicer.util.vtkMatrixFromArray(turn))
    source.SetAndObserveTransformNodeID(parent.GetID())
    user.apply()
    assert mask_dice(nodes.node_volume(user.output("field")), clinical_result().volume("mask")) > 0.99
    assert mask_dice(user.mask.whole(), clinical_result().volume("mask")) > 0.99
    assert user.output("mask").GetParentTransformNode() is parent
    parent = user.scene.AddNewNodeByClass("vtkMRMLGridTransformNode")
    source.SetAndObserveTransformNodeID(parent.GetID())
    user.apply()
    assert "non-linear" in user.error


@pytest.mark.coarse
def test_a_reference_on_another_grid_and_another_methods_mask(user):
    source = user.add(clinical())
    user.apply()
    smaller = grow(analyse(clinical(3.0)).result().volume("mask"), -6)
    smaller.data[:12] = 0
    reference = user.scene.AddNewNodeByClass("vtkMRMLLabelMapVolumeNode", "truth")
    nodes.write_volume(reference, Patch.of(smaller))
    user.choose(user.panel.compare._companions["reference"], reference)
    user.wait()
    table = user.output("metrics")
    assert table.GetCellText(0, 0) == "dice"
    assert float(table.GetCellText(0, 1)) == pytest.approx(
        mask_dice(smaller, clinical_result().volume("mask")), abs=0.003
    )
    assert user.count(overlap.LEGEND[overlap.EXTRA][1]) > 500
    user.panel.compare.worst.click()
    assert user.position[0] < -60

    npp_mask = user.output("mask")
    user.panel.process.method.setCurrentIndex(1)
    user.choose(user.panel.compare._companions["reference"], npp_mask)
    user.apply()
    assert user.screen.node is source
    assert 0.93 < user.session.scoring.metrics["dice"] < 0.995


@pytest.mark.coarse
def test_edits_reach_the_outputs_and_are_never_replaced_unasked(user):
    user.add(clinical())
    user.apply()
    whole = [np.count_nonzero(user.voxels(role)) for role in ("brain", "registered")]
    user.erase_top()
    edited = [np.count_nonzero(user.voxels(role)) for role in ("brain", "registered")]
    assert all(0.5 * before < after < 0.9 * before for before, after in zip(whole, edited, strict=True))
    user.press(".")
    user.wait()
    user.apply()
    assert (np.count_nonzero(user.voxels("brain")), len(user.questions)) == (edited[0], 1)

    user.panel.edit_mask.grow.setValue(6)
    user.wait()
    assert np.count_nonzero(user.voxels("field")) == user.mask.data.sum() > 1.05 * edited[0]
    user.panel.edit_mask.grow.setValue(0)
    user.wait()
    assert np.count_nonzero(user.voxels("brain")) == edited[0]
    user.answer = True
    user.apply()
    assert np.count_nonzero(user.voxels("brain")) == whole[0]
    assert not user.session.edit_state.has_edits


@pytest.mark.coarse
def test_one_key_goes_to_the_doubtful_place(user):
    user.add(clinical(3.0))
    user.press("d")
    assert "No doubtful place" in user.said
    user.add(with_void(clinical(3.0), VOID), "with a void")
    user.apply()
    user.press("d")
    assert np.linalg.norm(user.position - VOID) < 40
    np.testing.assert_allclose(user.position, clinical(3.0).grid.nearest_centre(user.result.doubtful_point), atol=0.01)
    for picture in (user.picture("Red"), user.press("l") or user.picture(user.host.light_box)):
        assert (abs(picture - SPOT_COLOUR).max(axis=2) < 30).sum() > 20


@pytest.mark.trivial
def test_moving_lambda_does_not_lose_work_that_is_under_way(user):
    user.add(clinical(3.0))
    user.click(user.panel.process.apply)
    user.press(".")
    user.wait()
    assert user.result.settings.live_value == 0.316
    whole = np.count_nonzero(user.voxels("field"))
    user.panel.edit_mask.grow.setValue(-8)
    user.session.worker.poll()
    user.press(".")
    user.wait()
    assert np.count_nonzero(user.voxels("field")) == user.mask.data.sum() < 0.95 * whole
    assert user.result.settings.live_value == 1


@pytest.mark.parametrize("edited", [False, True])
def test_everything_survives_saving_and_reopening_the_scene(user, tmp_path, edited):
    user.add(clinical())
    user.panel.live.slide.setValue(150)
    user.apply()
    user.erase_top() if edited else None
    user.click(user.panel.result.views["checkerboard"])
    said, before = user.said, {role: user.voxels(role) for role in ("brain", "field", "registered")}
    with user.files_in(tmp_path):
        assert user.scene.WriteToMRB(str(tmp_path / "scene.mrb"))
        user.start_afresh()
        assert not user.panel.process.apply.isEnabled()
        assert user.scene.ReadFromMRB(str(tmp_path / "scene.mrb"), True)
    user.wait()

    assert (user.panel.live.box.property("text"), user.said) == ("1", said)
    for role, voxels in before.items():
        np.testing.assert_array_equal(user.voxels(role), voxels)
    assert user.scene.GetNodeByID(user.layers().GetBackgroundVolumeID()).GetImageData() is not None
    assert user.output("field").GetDisplayNode().GetColorNode().GetNumberOfColors() == 256
    assert user.session.edit_state.has_edits == edited
    user.press(".")
    user.wait()
    assert not np.array_equal(user.voxels("field"), before["field"])
    np.testing.assert_array_equal(user.voxels("field") > 0, before["field"] > 0)


def test_a_scene_of_the_last_release_opens_whole_and_offers_to_redo_its_field(user, tmp_path):
    with user.files_in(tmp_path):
        assert user.scene.ReadFromMRB(str(released(tmp_path) / "scene.mrb"), True)
    user.wait()
    assert "predates" in user.said
    assert user.voxels("brain").any()
    assert not user.session.edit_state.has_edits
    user.click(user.panel.status.reprocess)
    user.wait()
    assert "predates" not in user.said
    assert user.error == ""


def test_ernet_plays_its_stages(user):
    user.add(clinical())
    user.panel.process.method.setCurrentIndex(1)
    user.apply()
    result, lit = user.panel.live, []
    for stage in (1, 0, result.stage.property("maximum")):
        result.stage.setValue(stage)
        lit.append((user.pixels().sum(axis=2) > 60).mean())
    assert lit[0] < 0.9 * lit[1]
    assert result.low_end.property("text") == "Refined"
    assert user.count(pictures.OUTLINE) > 200


def test_kstrip_takes_a_phase_volume_and_a_live_threshold(user):
    phase = user.add(clinical().with_data(np.sin(clinical().data)), "phase")
    user.add(clinical())
    user.panel.process.method.setCurrentIndex(2)
    user.choose(user.panel.process._companions["phase"], phase)
    user.apply()
    before = user.mask.whole().data
    np.testing.assert_array_equal(user.voxels("phase"), np.sin(clinical().data) * before)
    assert user.panel.charts.names == [figures.KSPACE]
    user.panel.live.slide.setSliderDown(True)
    user.panel.live.slide.setValue(190)
    user.wait()
    assert user.mask.data.sum() < 0.97 * before.sum()
    user.panel.live.slide.setSliderDown(False)
    assert not user.session.edit_state.has_edits
