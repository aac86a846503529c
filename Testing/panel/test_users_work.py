"""The user's work and views are theirs: nothing of BrainPrep's replaces or moves them unasked."""

import numpy as np
import pytest
import slicer

from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.quality import pictures
from BrainPrepLib.scene.mrml import nodes
from BrainPrepLib.scene.mrml.outputs import SEGMENT, add_scan_node
from support import clinical, record


@pytest.mark.trivial
def test_reviewing_the_scene_keeps_an_edited_mask(user, tmp_path):
    user.add(clinical(3.0))
    user.apply()
    user.erase_top()
    edited = user.mask.data.sum()
    user.do(user.panel.worklist.open_scene, tmp_path)
    user.wait()
    assert user.mask.data.sum() == edited
    assert record(tmp_path / "head")["edited"]


@pytest.mark.coarse
def test_a_scan_under_its_own_transform_is_only_shown_in_template_space(user):
    shift = np.eye(4)
    shift[:3, 3] = 30, -20, 10
    source = user.add(clinical(3.0).moved(shift))
    user.apply()
    transform, mask = user.output("to template"), user.mask.whole().data
    matrix = slicer.util.arrayFromTransformMatrix(transform)
    source.SetAndObserveTransformNodeID(transform.GetID())
    user.pause(0.1)
    user.press(".")
    user.wait()
    np.testing.assert_array_equal(user.mask.whole().data, mask)
    np.testing.assert_allclose(slicer.util.arrayFromTransformMatrix(transform), matrix, atol=1e-4)
    assert [user.output(role).GetParentTransformNode() for role in ("brain", "mask")] == [transform] * 2
    assert (user.output("registered").GetParentTransformNode(), user.error) == (None, "")


@pytest.mark.trivial
def test_shrinking_leaves_no_ghost_and_keeps_other_segments_and_the_surface(user):
    user.add(clinical(3.0))
    user.apply()
    node, grid = user.output("mask"), clinical(3.0).grid
    node.GetSegmentation().AddEmptySegment("lesion")
    spot = np.zeros(grid.shape, np.uint8)
    spot[:4, :4, :4] = 1
    nodes.write_segment(node, "lesion", Patch.of(clinical(3.0).with_data(spot)))
    node.GetSegmentation().CollapseBinaryLabelmaps(False)
    node.CreateClosedSurfaceRepresentation()
    before = user.mask.data.sum()
    user.panel.edit_mask.grow.setValue(-8)
    user.wait()
    assert user.mask.data.sum() == np.count_nonzero(user.voxels("field")) < 0.9 * before
    assert nodes.read_segments(node, grid, ["lesion"]).data.sum() == spot.sum()
    assert node.GetSegmentation().GetSegment(SEGMENT).GetRepresentation("Closed surface").GetNumberOfPoints() > 100


@pytest.mark.trivial
def test_a_margin_below_a_voxel_works_and_undo_and_reset_go_back(user):
    user.add(clinical(3.0))
    user.apply()
    sizes = [user.mask.data.sum()]
    for change in (
        lambda: user.panel.edit_mask.grow.setValue(2),
        user.panel.edit_mask.reset.click,
        lambda: user.press("u"),
    ):
        change()
        user.wait()
        sizes.append(user.mask.data.sum())
    assert 1.01 * sizes[0] < sizes[1] < 1.1 * sizes[0]
    assert (sizes[2:], user.panel.edit_mask.grown.property("text")) == (sizes[:2], "+1.0 mm")


@pytest.mark.trivial
def test_painting_and_entering_the_module_leave_the_views_alone(user):
    user.add(clinical(3.0))
    user.apply()
    user.click(user.panel.result.views["field"])
    user.layers().SetForegroundVolumeID(user.output("brain").GetID())
    user.output("mask").SetDisplayVisibility(True)
    user.view().SetFieldOfView(*np.multiply(user.view().GetFieldOfView(), (0.5, 0.5, 1)))

    def shown():
        view = user.view()
        return user.layers().GetForegroundVolumeID(), user.output("mask").GetDisplayVisibility(), view.GetFieldOfView()

    before = shown()
    user.panel.exit()
    user.erase_top()
    user.panel.enter()
    user.wait()
    assert shown() == before


@pytest.mark.trivial
def test_a_volume_loaded_while_the_module_is_open_is_chosen(user):
    user.add(clinical(4.0))
    user.until(lambda: not user.panel._arrivals._nodes_came)  # of two that come at once, the one chosen by hand stays
    loaded = add_scan_node(user.scene, "loaded", Patch.filling(clinical(3.0)))
    user.until(lambda: user.panel.process.volume.current() is loaded)
    assert user.screen.node is loaded


@pytest.mark.parametrize(("plane", "axis"), [("axial", 2), ("sagittal", 0)])
@pytest.mark.coarse
def test_the_light_box_covers_the_brain_and_a_click_goes_to_its_slice(user, plane, axis):
    user.add(clinical(3.0))
    user.apply()
    user.press("l")
    user.click(user.panel.result.planes[plane])
    user.pause(0.3)
    tiles, places = [tile for tile in user.panel.light_box.tiles if tile.isVisible()], []
    for tile in (tiles[0], tiles[-1]):
        tile.click()
        places.append(user.position[axis])
    assert abs(places[1] - places[0]) > 120


@pytest.mark.coarse
def test_a_low_lambda_warns_and_every_control_has_a_tooltip(user):
    user.add(clinical(3.0))
    user.apply()
    assert "may fade" not in user.said
    assert user.count(pictures.OUTLINE) > 200
    user.panel.live.slide.setValue(50)
    user.wait()
    assert "may fade" in user.said
    for section in (
        user.panel.status,
        user.panel.live,
        user.panel.result,
        user.panel.rating,
        *user.panel._pages,
        *user.panel._more_pages,
    ):
        for name, control in vars(section).items():
            if isinstance(control, (qt.QAbstractButton, qt.QComboBox, qt.QSlider, qt.QLineEdit)):
                assert control.property("toolTip"), name
