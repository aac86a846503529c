"""What only the Slicer application has. `make test-slicer` runs these."""

import numpy as np
import pytest
import slicer
import vtk
from scipy import ndimage
from users import SlicerUser

from BrainPrepLib import resources
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.imaging.morphology import grow
from BrainPrepLib.imaging.resample import shrink
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.registry import METHODS
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.slicer_app import slicer_host
from BrainPrepLib.quality import overlap, pictures
from BrainPrepLib.scene.mrml import nodes
from BrainPrepLib.scene.views import figures
from support import clinical, save, study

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
    user.click(user.panel.edit_mask.edit)
    editor = slicer.util.getModuleWidget("SegmentEditor").editor
    editor.setActiveEffectByName("Erase")
    view = slicer.app.layoutManager().sliceWidget("Red")
    x, y = view.sliceView().width // 2, view.sliceView().height // 2
    slicer.util.clickAndDrag(view, start=(x - 30, y), end=(x + 30, y), steps=10)
    user.until(lambda: np.count_nonzero(user.voxels("brain")) < before)
    editor.setActiveEffect(None)
    assert user.output("mask").GetDisplayVisibility()
    assert user.session.edit_state.has_edits


def test_segment_editor_from_the_toolbar_opens_the_mask_and_paints_one_whole_slice(user):
    user.add(clinical(3.0))
    user.apply()
    before = user.mask.whole().data
    user.click(user.panel.result.views["edges"])
    slicer.util.selectModule("SegmentEditor")
    user.pause(0.3)
    editor = slicer.util.getModuleWidget("SegmentEditor").editor
    assert (editor.segmentationNode(), editor.sourceVolumeNode()) == (user.output("mask"), user.screen.node)
    assert user.count(pictures.OUTLINE) > 100
    editor.setActiveEffectByName("Erase")
    view = slicer.app.layoutManager().sliceWidget("Red")
    x, y = view.sliceView().width // 2, view.sliceView().height // 2
    slicer.util.clickAndDrag(view, start=(x, y - 60), end=(x, y + 60), steps=20)
    editor.setActiveEffect(None)
    erased = before > user.mask.whole().data
    assert (np.count_nonzero(erased.any(axis=(0, 1))), ndimage.label(erased)[1]) == (1, 1)


def test_a_scene_saved_during_a_review_opens_in_the_users_layout(user, tmp_path):
    manager, own = slicer.app.layoutManager(), LAYOUTS.SlicerLayoutConventionalView
    manager.setLayout(own)
    study(tmp_path / "study", 1, clinical(3.0))
    user.open(tmp_path / "study")
    assert slicer.util.saveScene(str(tmp_path / "scene.mrb"))
    assert user.host.light_box.isVisible()
    slicer.util.selectModule("")  # as Slicer does on quitting, before it notes the layout
    assert manager.layout == own
    slicer.util.selectModule("Data")  # the toolbar still names our module, and would not show it again
    user.start_afresh()
    assert user.panel.widget.isVisible()
    manager.setLayout(own)
    log = slicer.app.errorLogModel()
    log.clear()
    slicer.util.loadScene(str(tmp_path / "scene.mrb"))
    user.wait()
    assert [text for text in map(log.logEntryDescription, range(log.logEntryCount())) if "invalid" in text] == []
    assert manager.layout == own
    assert user.caption() == "Corrected, λ 0.1 · case0"
    assert user.count(pictures.OUTLINE) > 100


def test_the_3d_camera_follows_the_case(user):
    for shift in (0, 400):
        user.add(clinical(3.0).moved(affine(offset=[shift, 0, 0])), f"at {shift}")
        user.apply()
        user.until(lambda: user.output("surface") is not None)
        picture = user.picture("3D 0")
        middle = picture[len(picture) // 2, picture.shape[1] // 2]
        assert middle[0] > middle[2] + 15  # the surface is warm, and the background blue


def test_the_logic_takes_a_template_weights_and_a_device(user, tmp_path):
    template = save(shrink(read_volume(resources.TEMPLATE), 4), tmp_path / "template.nii")
    logic, scan = slicer.util.getModuleLogic("BrainPrep"), user.add(clinical(3.0))
    outputs = logic.process(scan, template=str(template), weights=METHODS["npp"].weights, device="cpu", lam=1)
    assert nodes.voxels(outputs["registered"]).shape == read_volume(template).data.shape
    user.until(lambda: user.result is not None)
    assert user.panel.live.box.property("text") == "1"


def test_the_3d_view_shows_the_surface_coloured_by_distance(user):
    with_reference(user)
    user.until(
        lambda: user.output("surface") is not None and user.output("surface").GetDisplayNode().GetScalarVisibility()
    )
    distances = slicer.util.arrayFromModelPointData(
        user.output("surface"), user.output("surface").GetDisplayNode().GetActiveScalarName()
    )
    assert 4 < np.median(abs(distances)) < 9
    picture, extra = user.picture("3D 0"), np.array(overlap.LEGEND[overlap.EXTRA][1])
    middle = picture[len(picture) // 2, picture.shape[1] // 2]
    assert middle @ extra / np.linalg.norm(middle) / np.linalg.norm(extra) > 0.99
    assert (picture == overlap.LEGEND[overlap.MISSED][1]).all(axis=2).sum() > 50  # the legend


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
    (action,) = (action for action in plugin.itemContextMenuActions() if action.visible)
    action.trigger()
    user.wait()
    assert slicer.util.selectedModule() == "BrainPrep"
    assert user.voxels("brain").any()


@pytest.mark.parametrize("says_yes", [False, True])
def test_a_question_is_answered_no_unless_yes_is_chosen(says_yes):
    def answer():
        box = slicer.app.activeModalWidget()
        (box.button(qt.QMessageBox.Yes) if says_yes else box.defaultButton()).click()

    qt.QTimer.singleShot(200, answer)
    assert slicer_host.confirm("Discard the edit?") is says_yes


@pytest.mark.usefixtures("trivial_method")  # the new panel must offer it to the later files
def test_keys_work_after_a_reload():
    """Last, since it replaces the panel."""
    SlicerUser().start_afresh()
    slicer.util.reloadScriptedModule("BrainPrep")
    user = SlicerUser()
    user.pause(0.3)
    user.activate()
    user.press("o")
    assert not user.screen.views.overlay
