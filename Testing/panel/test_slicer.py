"""What only the Slicer application has. `make test-slicer` runs these."""

import numpy as np
import pytest
import slicer
import vtk
from users import SlicerUser

from BrainPrepLib.imaging.morphology import grow
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.scene import figures, nodes
from support import clinical

LAYOUTS = slicer.vtkMRMLLayoutNode


def with_reference(user):
    user.add(clinical(3.0))
    user.apply()
    reference = user.scene.AddNewNodeByClass("vtkMRMLLabelMapVolumeNode", "truth")
    nodes.write_volume(reference, Patch.of(grow(user.mask.whole(), -6)))
    user.choose(user.panel.compare._companions["reference"], reference)
    user.wait()


def test_the_self_test_and_the_logic(user):
    slicer.selfTests["BrainPrep"]()
    assert slicer.util.getModuleLogic("BrainPrep") is slicer.util.getModuleWidget("BrainPrep").logic is not None


@pytest.mark.parametrize("layout", [LAYOUTS.SlicerLayoutThreeOverThreeView, LAYOUTS.SlicerLayoutOneUpRedSliceView])
def test_the_users_layout_stays_and_comes_back(user, layout):
    manager = slicer.app.layoutManager()
    manager.setLayout(layout)
    user.add(clinical(3.0))
    user.apply()
    assert manager.layout == layout
    for view in ("before and after", "mask"):
        user.click(user.panel.result.views[view])
    assert manager.layout == layout


def test_a_stroke_in_segment_editor_reaches_the_outputs(user):
    user.add(clinical(3.0))
    user.apply()
    before = np.count_nonzero(user.voxels("brain"))
    user.click(user.panel.correct.edit)
    editor = slicer.util.getModuleWidget("SegmentEditor").editor
    editor.setActiveEffectByName("Erase")
    view = slicer.app.layoutManager().sliceWidget("Red")
    x, y = view.sliceView().width // 2, view.sliceView().height // 2
    slicer.util.clickAndDrag(view, start=(x - 30, y), end=(x + 30, y), steps=10)
    user.until(lambda: np.count_nonzero(user.voxels("brain")) < before)
    editor.setActiveEffect(None)
    assert (user.output("mask").GetDisplayVisibility(), user.desk.work.has_edits) == (True, True)


def test_the_3d_view_shows_the_surface_coloured_by_distance(user):
    with_reference(user)
    user.until(
        lambda: user.output("surface") is not None and user.output("surface").GetDisplayNode().GetScalarVisibility()
    )
    distances = slicer.util.arrayFromModelPointData(
        user.output("surface"), user.output("surface").GetDisplayNode().GetActiveScalarName()
    )
    assert 4 < np.median(abs(distances)) < 9


def test_a_click_on_the_dice_plot_goes_to_that_slice(user):
    with_reference(user)
    charts = user.panel.charts
    user.panel.show_page(charts)
    charts.choice.setCurrentIndex(charts.names.index(figures.DICE))
    user.until(lambda: charts.plot.view is not None and charts.plot.view.isVisible())
    user.pause(0.5)
    axis = charts.plot.view.chart().GetAxis(vtk.vtkAxis.BOTTOM)
    place = qt.QPointF(0.25 * axis.GetPoint1()[0] + 0.75 * axis.GetPoint2()[0], 40)
    for kind in (qt.QEvent.MouseButtonPress, qt.QEvent.MouseButtonRelease):
        qt.QApplication.sendEvent(
            charts.plot.view, qt.QMouseEvent(kind, place, qt.Qt.LeftButton, qt.Qt.LeftButton, qt.Qt.NoModifier)
        )
    assert user.position[2] == pytest.approx(0.25 * axis.GetMinimum() + 0.75 * axis.GetMaximum(), abs=4)


def test_a_saved_scene_is_unmodified_and_reopens_on_the_template(user, tmp_path):
    user.add(clinical(3.0))
    user.apply()
    user.click(user.panel.result.views["registered"])
    user.wait_for_knots()
    for number, node in enumerate(slicer.util.getNodesByClass("vtkMRMLStorableNode")):  # as the Save dialog does
        if (
            node.GetSaveWithScene()
            and not node.GetHideFromEditors()
            and node.AddDefaultStorageNode()
            and node.GetStorageNode()
        ):
            assert slicer.util.saveNode(
                node, str(tmp_path / f"{number}.{node.GetStorageNode().GetDefaultWriteFileExtension()}")
            )
    assert slicer.util.saveScene(str(tmp_path / "scene.mrml"))
    user.pause(0.2)
    modified = vtk.vtkCollection()
    user.scene.GetStorableNodesModifiedSinceRead(modified)
    assert [node.GetName() for node in modified] == []
    user.start_afresh()
    slicer.util.loadScene(str(tmp_path / "scene.mrml"))
    assert nodes.voxels(user.scene.GetNodeByID(user.layers().GetBackgroundVolumeID())).shape == (197, 233, 189)


def test_the_context_menu_processes_a_volume(user):
    source = user.add(clinical(3.0))
    slicer.util.selectModule("Data")
    handler = slicer.qSlicerSubjectHierarchyPluginHandler.instance()
    item = user.scene.GetSubjectHierarchyNode().GetItemByDataNode(source)
    handler.setCurrentItem(item)
    plugin = handler.pluginByName("BrainPrep")
    plugin.showContextMenuActionsForItem(item)
    (action,) = plugin.itemContextMenuActions()
    assert action.visible
    action.trigger()
    user.wait()
    assert (slicer.util.selectedModule(), user.voxels("brain").any()) == ("BrainPrep", True)


def test_keys_work_after_a_reload():
    """Last, since it replaces the panel."""
    SlicerUser().start_afresh()
    slicer.util.reloadScriptedModule("BrainPrep")
    user = SlicerUser()
    user.pause(0.3)
    user.activate()
    user.press("o")
    assert not user.screen.views.overlay
