"""The warp, the atlas and the mouse's correction, in the panel."""

import numpy as np
import slicer
import vtk

import mice
from BrainPrepLib.imaging.geometry import transform_points
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.outputs import LABEL_MAP, Space
from BrainPrepLib.methods.registry import METHODS, N162
from BrainPrepLib.quality import pictures
from BrainPrepLib.quality.overlap import dice
from BrainPrepLib.scene.mrml import nodes, parameters
from BrainPrepLib.scene.mrml.transforms import transform_node

MOVED = mice.move((8, -5, 6), (0.5, -0.4, 0.3))


def choose_mouse(user, scan):
    user.add(scan)
    user.panel.process.method.setCurrentIndex(list(METHODS).index("mouse"))


def test_the_panel_corrects_a_mouse_and_lambda_undoes_it(user):
    choose_mouse(user, mice.head(fall_off=0.2))
    user.apply()

    def top_over_bottom():
        heights = np.flatnonzero((inside := user.under(mice.labels(), "Green", 0) > 0).any(axis=1))
        grey, third = user.pixels("Green")[..., 2], len(heights) // 3
        return np.divide(*(np.median(grey[rows][inside[rows]]) for rows in (heights[:third], heights[-third:])))

    assert 0.85 < top_over_bottom() < 1.25
    user.type_into(user.panel.live.box, "10")
    user.wait()
    assert top_over_bottom() > 1.7


def test_n162_is_fetched_only_if_the_user_agrees(user, tmp_path, monkeypatch):
    monkeypatch.setenv("BRAINPREP_CACHE", str(tmp_path))
    choose_mouse(user, mice.head())
    user.click(user.panel.settings.offered)
    assert N162.url in user.questions[0]
    assert not user.session.busy
    assert user.session.settings.template is None


def test_the_warp_is_a_transform_with_a_view_and_carries_an_atlas(user, tmp_path, monkeypatch):
    choose_mouse(user, mice.head(moved=MOVED, bent=0.35))
    monkeypatch.setattr(user.panel.settings, "ask_file", lambda title: mice.template(tmp_path))
    user.click(user.panel.settings.files["template"])
    next(box for option, box in user.panel.settings.options.items() if option.name == "nonlinear").click()
    user.apply()

    def in_scan(point):
        """As Slicer resamples what is put under the affine."""
        way = vtk.vtkGeneralTransform()
        slicer.vtkMRMLTransformNode.GetTransformBetweenNodes(None, user.output("to template"), way)
        return way.TransformPoint(point)

    points, result = np.array([[3.0, 2, 1], [-2, -3, 0], [0, 4, -1]]), user.result
    wanted = transform_points(np.linalg.inv(result.to_template), result.warp.to_scan.applied_to(points))
    np.testing.assert_allclose([in_scan(point) for point in points], wanted, atol=1e-3)
    assert np.abs(result.warp.to_scan.applied_to(points) - points).max() > 0.1

    user.click(user.panel.result.views["jacobian"])
    jacobian, pixels = user.under(result.volume("jacobian"), order=0), user.pixels()
    warmth = pixels[..., 0] - pixels[..., 2]
    assert warmth[jacobian > 1.1].mean() > 15 and warmth[(jacobian > 0) & (jacobian < 0.9)].mean() < -15

    atlas = user.scene.AddNewNodeByClass(LABEL_MAP, "atlas")
    nodes.write_volume(atlas, Patch.filling(mice.labels(mice.STANDARD)))
    user.do(parameters.set_companion, user.screen.node, "template_labels", atlas)
    user.until(lambda: user.output("atlas"))
    user.click(user.panel.result.views["atlas"])
    truth = mice.labels(moved=MOVED, bent=0.35).data
    assert dice(user.voxels("atlas") == mice.HIPPOCAMPUS, truth == mice.HIPPOCAMPUS) > 0.85
    assert "not segmented" in user.said and (np.ptp(user.pixels(), axis=2) > 60).sum() > 300
    assert user.count(pictures.OUTLINE) == 0

    before = user.voxels("atlas")
    with user.files_in(tmp_path):
        assert user.scene.WriteToMRB(str(tmp_path / "scene.mrb"))
        user.start_afresh()
        assert user.scene.ReadFromMRB(str(tmp_path / "scene.mrb"), True)
    user.wait()
    atlas = user.scene.GetFirstNodeByName("atlas")
    carried = transform_node(atlas, user.screen.node, user.session.edit_state, Space.TEMPLATE, back=True)
    assert np.mean(nodes.voxels(carried) != before) < 1e-3
