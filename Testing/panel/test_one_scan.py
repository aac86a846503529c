"""The panel on slicer-core's real scene and slice pipeline."""

import os
import signal

import numpy as np
import psutil
import pytest
import slicer
from PySide6.QtTest import QTest

from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.imaging.morphology import grow
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.quality import overlap, pictures
from BrainPrepLib.scene import nodes
from BrainPrepLib.scene.outputs import SEGMENT
from support import analyse, clean_result, head, mask_dice

BIASED = head().with_data(head().data * np.exp(np.linspace(-0.4, 0.4, 90, dtype=np.float32))[:, None, None])


def erase_top(user):
    """As Segment Editor does it: through the segmentation modifier."""
    eraser = slicer.vtkOrientedImageData()
    user.output("mask").GetBinaryLabelmapRepresentation(SEGMENT, eraser)
    nodes._view(eraser)[:, :, -20:] = 0
    slicer.vtkSlicerSegmentationsModuleLogic.SetBinaryLabelmapToSegment(eraser, user.output("mask"), SEGMENT)
    QTest.qWait(600)
    user.window.wait()


def test_apply_makes_nodes_beside_the_input_and_reuses_them(user):
    source = user.add(head())
    hierarchy = user.scene.GetSubjectHierarchyNode()
    folder = hierarchy.CreateFolderItem(hierarchy.GetSceneItemID(), "visit")
    hierarchy.CreateItem(folder, source)
    user.apply()
    expected = clean_result()
    for role in ("brain", "field", "registered"):
        np.testing.assert_allclose(user.voxels(role), expected.volume(role).data, rtol=0.02, atol=0.5)
        assert nodes.node_volume(user.output(role)).grid.matches(expected.images[role].grid)
        assert hierarchy.GetItemParent(hierarchy.GetItemByDataNode(user.output(role))) == folder
    assert mask_dice(user.controller.outputs.mask().whole(), expected.volume("mask")) > 0.999
    np.testing.assert_allclose(
        slicer.util.arrayFromTransformMatrix(user.output("to template")), expected.to_template, atol=0.1
    )
    assert user.panel.process.device.itemText(0).startswith("auto (")

    count = user.scene.GetNumberOfNodes()
    user.apply("scan:result")
    assert (user.scene.GetNumberOfNodes(), user.questions, user.error) == (count, [], "")
    user.panel.process.options[user.controller.parameters.settings.spec.options[3]].click()
    user.apply("scan:result")
    assert user.output("registered") is None


def test_each_view_draws_what_it_says(user):
    user.add(BIASED)
    user.apply()
    views = user.panel.result.views
    assert user.count(pictures.OUTLINE) > 500
    user.press("o")
    assert user.count(pictures.OUTLINE) == 0
    user.press("o")

    assert user.count(pictures.FIELD_COLOURS[-1]) == 0
    user.click(views["field"])
    pixels = user.pixels()
    row = pixels[len(pixels) // 2]
    warmth = row[:, 0] - row[:, 2]
    # The bias rises to the patient's right, which is on the screen's left; the field undoes it.
    assert warmth[len(row) // 4] < -20 < 20 < warmth[3 * len(row) // 4 - 20]
    assert user.count(pictures.FIELD_COLOURS[-1]) > 20  # the legend; over the scan, the field is never so pure

    user.click(views["before and after"])
    assert (user.pixels("Red+").sum(axis=2) > 30).mean() < 0.8 * (user.pixels("Red").sum(axis=2) > 30).mean()
    top, bottom = (user.window.host.views[name] for name in ("Red", "Red+"))
    start = top.renderer.node.GetSliceOffset()
    bottom.scroll_slices(5)
    assert top.renderer.node.GetSliceOffset() == bottom.renderer.node.GetSliceOffset() != start

    seen = []
    for name in ("registered", "checkerboard", "edges"):
        user.click(views[name])
        seen.append(user.pixels())
    assert abs(seen[0] - seen[1]).mean() > 1
    assert user.count(pictures.OUTLINE) > 500
    user.press("c")
    assert views["mask"].isChecked()
    assert user.panel.charts._titles == ["Histograms", "Field by λ"]
    assert not user.panel.charts.picture.pixmap().isNull()


def test_dragging_needs_no_worker_and_release_is_exact_and_remembered(user):
    first = user.add(BIASED)
    user.apply()
    slider, start = user.panel.result.live, user.voxels("field")
    exact = analyse(BIASED).result(5.01)
    slider.setSliderDown(True)
    slider.setValue(185)
    assert not user.controller.worker.has()
    assert abs(user.voxels("field") - start).max() > 0.05 * start.max()
    for role in ("field", "brain", "registered"):
        np.testing.assert_allclose(user.voxels(role), exact.volume(role).data, rtol=0.04, atol=0.5)
    blended = user.voxels("field")
    slider.setSliderDown(False)
    user.window.wait()
    assert user.controller.current.result.settings.live_value == 5.01
    np.testing.assert_array_equal(user.voxels("field"), user.controller.current.result.volume("field").data)
    assert not np.array_equal(user.voxels("field"), blended)

    user.add(head(), "second")
    assert user.panel.result.live_value.text() == "0.1"
    user.choose(user.panel.process.volume, first)
    assert user.panel.result.live_value.text() == "5.01"
    user.click(user.panel.result.suggest)
    user.window.wait()
    assert user.controller.current.result.settings.live_value < 5


def test_cancel_and_death_of_the_worker_leave_it_able_to_go_on(user):
    user.add(head())
    user.window.wait()
    for stop in (lambda pid: user.click(user.panel.process.cancel), lambda pid: os.kill(pid, signal.SIGKILL)):
        user.click(user.panel.process.apply)
        while not user.controller.worker.progress[1] and not user.controller.worker.pid:
            QTest.qWait(5)
        user.controller.worker.poll()
        pid = user.controller.worker.pid
        stop(pid)
        user.window.wait()
        assert not psutil.pid_exists(pid)
        assert user.output("brain") is None
        assert user.error.startswith(("Cancelled", "The worker process stopped"))
    user.apply("scan:result")
    assert (user.error, user.voxels("brain").any()) == ("", True)


def test_bad_volumes_leave_the_scene_as_it_was(user):
    source = user.add(head())
    user.apply("scan:result")
    before, count = user.voxels("brain"), user.scene.GetNumberOfNodes()
    for value, cause in ((0, "empty"), (5, "constant")):
        nodes.voxels(source)[:] = value
        slicer.util.arrayFromVolumeModified(source)
        user.apply("scan:result")
        assert cause in user.error
    source.SetAndObserveImageData(None)
    user.apply("scan:result")
    assert "holds no image" in user.error
    assert user.scene.GetNumberOfNodes() == count
    np.testing.assert_array_equal(user.voxels("brain"), before)


def test_parent_transforms(user):
    turn = affine([[0, 0, 1], [1, 0, 0], [0, 1, 0]], [40, 0, -9])
    source = user.add(head().moved(np.linalg.inv(turn)))
    parent = user.scene.AddNewNodeByClass("vtkMRMLLinearTransformNode")
    parent.SetMatrixTransformToParent(slicer.util.vtkMatrixFromArray(turn))
    source.SetAndObserveTransformNodeID(parent.GetID())
    user.apply("scan:result")
    assert mask_dice(nodes.node_volume(user.output("field")), clean_result().volume("mask")) > 0.99
    assert mask_dice(user.controller.outputs.mask().whole(), clean_result().volume("mask")) > 0.99
    assert user.output("mask").GetParentTransformNode() is parent
    parent = user.scene.AddNewNodeByClass("vtkMRMLGridTransformNode")
    source.SetAndObserveTransformNodeID(parent.GetID())
    user.apply("scan:result")
    assert "non-linear" in user.error


def test_a_reference_on_another_grid_and_another_methods_mask(user):
    source = user.add(head())
    user.apply("scan:result")
    smaller = grow(analyse(head(3.0)).result().volume("mask"), -6)
    smaller.data[:12] = 0
    reference = user.scene.AddNewNodeByClass("vtkMRMLLabelMapVolumeNode", "truth")
    nodes.write_volume(reference, Patch.of(smaller))
    user.choose(user.panel.compare._companions["reference"], reference)
    user.window.wait("scan:score")
    table = user.output("metrics")
    assert table.GetCellText(0, 0) == "dice"
    assert float(table.GetCellText(0, 1)) == pytest.approx(mask_dice(smaller, clean_result().volume("mask")), abs=0.003)
    assert user.count(overlap.LEGEND[overlap.EXTRA][1]) > 2000
    user.panel.compare.worst.click()
    assert user.controller.views.position()[0] < -60

    npp_mask = user.output("mask")
    user.panel.process.method.setCurrentIndex(1)
    user.choose(user.panel.compare._companions["reference"], npp_mask)
    user.apply("scan:")
    assert user.controller.parameters.source is source
    assert 0.93 < user.controller.current.metrics["dice"] < 0.995


def test_edits_reach_the_outputs_and_are_never_replaced_unasked(user):
    user.add(head())
    user.apply()
    whole = [np.count_nonzero(user.voxels(role)) for role in ("brain", "registered")]
    erase_top(user)
    edited = [np.count_nonzero(user.voxels(role)) for role in ("brain", "registered")]
    assert all(0.5 * before < after < 0.9 * before for before, after in zip(whole, edited, strict=True))
    user.press(".")
    user.window.wait()
    user.apply()
    assert (np.count_nonzero(user.voxels("brain")), len(user.questions)) == (edited[0], 1)

    user.panel.correct.grow.setValue(6)
    user.window.wait()
    assert np.count_nonzero(user.voxels("field")) == user.controller.outputs.mask().data.sum() > 1.05 * edited[0]
    user.panel.correct.grow.setValue(0)
    user.window.wait()
    assert np.count_nonzero(user.voxels("brain")) == edited[0]
    user.answer = True
    user.apply()
    assert np.count_nonzero(user.voxels("brain")) == whole[0]
    assert not user.controller.has_edits()


def test_moving_lambda_does_not_lose_work_that_is_under_way(user):
    user.add(head(3.0))
    user.click(user.panel.process.apply)
    user.press(".")
    user.window.wait("scan:result")
    assert user.controller.current.result.settings.live_value == 0.316
    whole = np.count_nonzero(user.voxels("field"))
    user.panel.correct.grow.setValue(-8)
    user.controller.worker.poll()
    user.press(".")
    user.window.wait("scan:result")
    assert np.count_nonzero(user.voxels("field")) == user.controller.outputs.mask().data.sum() < 0.95 * whole
    assert user.controller.current.result.settings.live_value == 1


def allow_files(user, folder):
    remote = slicer.vtkMRMLRemoteIOLogic()
    remote.SetMRMLScene(user.scene)
    remote.GetCacheManager().SetRemoteCacheDirectory(str(folder / "cache"))
    remote.AddDataIOToScene()
    user.scene.SetURL(str(folder / "scene.mrml"))
    user.scene.SetRootDirectory(str(folder))
    return remote


@pytest.mark.parametrize("edited", [False, True])
def test_everything_survives_saving_and_reopening_the_scene(new_user, tmp_path, edited):
    first, second = new_user(), new_user()
    kept = [allow_files(user, tmp_path) for user in (first, second)]
    first.add(head())
    first.panel.result.live.setValue(150)
    first.apply()
    erase_top(first) if edited else None
    first.click(first.panel.result.views["checkerboard"])
    assert first.scene.WriteToMRB(str(tmp_path / "scene.mrb"))
    assert second.scene.ReadFromMRB(str(tmp_path / "scene.mrb"), True)
    second.window.wait()

    assert second.panel.result.live_value.text() == "1"
    assert second.panel.result.summary.text() == first.panel.result.summary.text()
    for role in ("brain", "field", "registered"):
        np.testing.assert_array_equal(second.voxels(role), first.voxels(role))
    assert second.output("field").GetDisplayNode().GetColorNode().GetNumberOfColors() == 256
    assert second.controller.has_edits() == edited
    second.press(".")
    second.window.wait()
    assert not np.array_equal(second.voxels("field"), first.voxels("field"))
    np.testing.assert_array_equal(second.voxels("field") > 0, first.voxels("field") > 0)
    second.scene.Clear()
    assert (second.panel.process.apply.isEnabled(), second.error, len(kept)) == (False, "", 2)


def test_ernet_plays_its_stages(user):
    user.add(head())
    user.panel.process.method.setCurrentIndex(1)
    user.apply()
    result, lit = user.panel.result, []
    for stage in (1, 0, result.stage.maximum()):
        result.stage.setValue(stage)
        lit.append((user.pixels().sum(axis=2) > 60).mean())
    assert lit[0] < 0.9 * lit[1]
    assert (result.stage_name.text(), user.count(pictures.OUTLINE) > 500) == ("Refined", True)


def test_kstrip_takes_a_phase_volume_and_a_live_threshold(user):
    phase = user.add(head().with_data(np.sin(head().data)), "phase")
    user.add(head())
    user.panel.process.method.setCurrentIndex(2)
    user.choose(user.panel.process._companions["phase"], phase)
    user.apply()
    before = user.controller.outputs.mask().whole().data
    np.testing.assert_array_equal(user.voxels("phase"), np.sin(head().data) * before)
    assert user.panel.charts._titles == ["k-space"]
    user.panel.result.live.setSliderDown(True)
    user.panel.result.live.setValue(190)
    user.window.wait()
    assert user.controller.outputs.mask().data.sum() < 0.97 * before.sum()
    assert not user.controller.has_edits()
