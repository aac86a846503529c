"""Reviewing a patient's visits."""

import functools
import shutil

import numpy as np
import pytest

from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import transform_points
from BrainPrepLib.imaging.resample import shrink
from BrainPrepLib.quality import pictures
from BrainPrepLib.scene.mrml import nodes
from BrainPrepLib.scene.views import slices
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.workspace.review import watcher
from support import head, record, run, save
from trivial import small_head
from visits import LATER, MOTIONS, SPOT, series, write_visit

FIRST = ("visit1_T1", "visit1_FLAIR", "T2")


def coarsen(paths):
    """For bookkeeping, voxels of 4 mm will do."""
    for path in paths:
        save(shrink(read_volume(path), 4), path)


@pytest.fixture(scope="module")
def processed(tmp_path_factory, trivial_method):
    template = save(small_head(), tmp_path_factory.mktemp("template") / "template.nii")

    @functools.cache
    def by(method):
        folder = tmp_path_factory.mktemp("visits") / "first"
        paths = write_visit(folder / "anna/visit1") + write_visit(folder / "anna/visit2", ("T1", "FLAIR"), later=True)
        if method == "trivial":
            coarsen(paths)
        more = ("--template", template) if method == "trivial" else ("--voxel-size", 3)
        assert run("run", folder, "-o", folder / "brainprep", "--visits", "--method", method, *more) == 0
        return folder.rename(folder.with_name("moved"))

    return by


@pytest.fixture
def out(user, processed, tmp_path):
    shutil.copytree(processed(user.method), tmp_path, dirs_exist_ok=True)
    user.tick(user.panel.worklist.worst_first, False)
    user.open(tmp_path)
    settle(user)
    yield tmp_path / "brainprep"
    user.tick(user.panel.worklist.worst_first, True)


def settle(user):
    user.wait()
    user.until(lambda: len(user.session.series_in_views) == len(user.session.visit) - 1)


def go_to(user, name):
    user.do(user.reviewer.go_to, user.reviewer.worklist.by_name[name])
    user.wait()


def ratings(out):
    return {item.case.name: item.review.rating for item in Worklist(out).as_on_disk() if item.review.rating}


def similarity(user, view, contrast, moved=None):
    """Of what a view draws and that series, lying as the sample does."""
    truth = series(contrast).moved(np.linalg.inv(MOTIONS[contrast] if moved is None else moved))
    drawn, inside = user.pixels(view)[..., 2], user.under(head(), view) > 30
    return np.corrcoef(drawn[inside], user.under(truth, view)[inside])[0, 1]


def test_all_series_are_side_by_side_aligned_and_in_step(user, out):
    assert [text.strip() for text in user.column("Case")[:4]] == ["anna, visit1", "visit1_T1 (anchor)", *FIRST[1:]]
    assert user.title == "anna · visit1_T1"
    user.scroll("Series2")
    assert min(user.count(pictures.OUTLINE, view) for view in slices.SERIES_VIEWS[:3]) > 100
    user.press("o")
    for view, contrast in zip(slices.SERIES_VIEWS, ("T1", "FLAIR", "T2"), strict=False):
        assert similarity(user, view, contrast) > 0.85
        assert contrast in user.caption(view)
        assert user.view(view).GetSliceOffset() == pytest.approx(user.view("Red").GetSliceOffset())
    assert similarity(user, "Series3", "T2", np.eye(4)) < 0.5  # as it would lie if it were not aligned


@pytest.mark.trivial
def test_each_view_has_its_own_series_outline(user, tmp_path):
    write_visit(tmp_path, ("T1",))
    save(series("T2").cropped(np.s_[:45, :, :]), tmp_path / "dwi.nii")
    user.do(user.panel.worklist.open, tmp_path, None, True)
    settle(user)
    ends = [
        np.argwhere((abs(user.pixels(view) - pictures.OUTLINE) < 12).all(axis=2))[:, 1].min()
        for view in slices.SERIES_VIEWS[:2]
    ]
    assert (
        ends[1] > ends[0] + 0.1 * user.pixels("Series1").shape[1]
    )  # the patient's right, which it lacks, is on the left
    user.click(user.panel.result.views["mask"])
    assert user.output("mask").GetDisplayNode().GetNumberOfViewNodeIDs() == 0


@pytest.mark.trivial
def test_one_key_steps_through_the_series_in_place(user, out):
    user.scroll("Red")
    user.press("o")
    in_plane = np.s_[:, [0, 1, 3]]  # the third column is the slice's thickness, which Slicer takes from the volume
    place, count = slices.pixel_to_world(user.view())[in_plane], user.scene.GetNumberOfNodes()
    for name in (*FIRST[1:], FIRST[0]):
        user.press("s")
        assert user.named == name
        assert name in user.caption()
        assert similarity(user, "Red", name.rpartition("_")[2]) > 0.85
        np.testing.assert_allclose(slices.pixel_to_world(user.view())[in_plane], place, atol=1e-4)
    assert user.scene.GetNumberOfNodes() <= count + 2
    user.do(user.reviewer.close)
    user.pause(0.2)
    transforms = nodes.of_class(user.scene, "vtkMRMLLinearTransformNode")
    assert not nodes.of_class(user.scene, "vtkMRMLScalarVolumeNode")
    assert not [node for node in transforms if node.GetAttribute(nodes.ROLE)]


@pytest.mark.trivial
def test_a_series_that_has_only_just_come_on_screen_is_not_called_unseen(user, out):
    user.do(user.screen.show_view, "mask")
    user.press("n")
    user.wait()
    user.until(lambda: user.panel.rater.has_looked)
    user.press("v")
    user.until(lambda: user.session.series_in_views)
    user.press("a")
    assert "that key came before visit2_FLAIR had been on screen for a moment" in user.said
    assert ratings(out) == {}


@pytest.mark.trivial
def test_one_key_rates_a_visit_whose_series_were_all_seen(user, out):
    user.do(user.screen.show_view, "mask")
    user.press("n")
    user.wait()
    user.rate("a")
    assert "you have not seen visit2_FLAIR" in user.said
    assert ratings(out) == {}
    user.press("p")
    user.press("v")
    go_to(user, "T2")
    user.until(lambda: user.panel.rater.has_looked)
    user.click(user.panel.worklist.reject_series)
    user.until(lambda: user.named == FIRST[0] and not user.panel.rater.unseen)
    user.rate("a")
    assert ratings(out) == {"visit1_T1": "accept", "visit1_FLAIR": "accept", "T2": "reject"}
    assert (user.column("Rating")[0], user.named) == ("accept", "visit2_T1")
    user.press("u")
    assert ratings(out) == {"T2": "reject"}
    settle(user)
    user.until(lambda: not user.panel.rater.unseen)
    user.rate("a")
    go_to(user, "visit1_FLAIR")
    user.press(".")
    user.wait()
    assert (ratings(out), user.column("Rating")[:2]) == ({"T2": "reject"}, ["", "withdrawn"])


@pytest.mark.parametrize("edited", ["visit1_T1", "T2"])
@pytest.mark.trivial
def test_an_edit_of_any_series_reaches_all_and_can_be_undone(user, out, edited):
    def volumes():
        return np.array([record(out / name)["brain_ml"] for name in FIRST])

    go_to(user, edited)
    before, anchors = volumes(), (out / "visit1_T1/mask.nii.gz").read_bytes()
    user.erase_top()
    settle(user)
    lost = before - volumes()
    assert lost.min() > 100
    assert np.ptp(lost) < 0.05 * lost.mean()
    np.testing.assert_array_equal(read_volume(out / edited / "mask.nii.gz").data, user.mask.whole().data)
    user.press("u")
    settle(user)
    np.testing.assert_allclose(volumes(), before, atol=0.01)
    assert (out / "visit1_T1/mask.nii.gz").read_bytes() == anchors


@pytest.mark.trivial
def test_edits_of_two_series_add_up_and_outlast_another_anchor(user, out):
    before = record(out / "T2")["brain_ml"]
    go_to(user, "T2")
    user.erase_top()
    go_to(user, "visit1_T1")
    once = record(out / "T2")["brain_ml"]
    user.do(user.session.edit_state.grow, -3.0)
    settle(user)
    twice = record(out / "T2")["brain_ml"]
    assert before - 100 > once > twice + 100
    go_to(user, "visit1_FLAIR")
    user.click(user.panel.worklist.make_anchor)
    settle(user)
    assert [record(out / name)["visit"]["rests_on"] for name in FIRST] == ["visit1_FLAIR", "", "visit1_FLAIR"]
    assert [record(out / name)["brain_ml"] for name in FIRST] == pytest.approx([twice] * 3, rel=0.02)


def test_change_shows_a_new_lesion_and_little_else(user, out):
    go_to(user, "visit2_FLAIR")
    user.click(user.panel.result.views["change"])
    user.do(slices.centre_on, user.scene, transform_points(LATER, SPOT))
    pixels = user.pixels()
    warm, (rows, columns) = pixels[..., 0] - pixels[..., 2] > 60, np.array(pixels.shape[:2]) // 2
    near = np.hypot(*(np.indices(warm.shape) - [[[rows]], [[columns]]])) < 0.06 * min(warm.shape)
    assert warm[rows, columns]
    assert warm[~near].mean() < 0.01
    assert "Change since visit1" in user.caption()
    user.click(user.panel.result.views["earlier and now"])
    earlier, now = (user.pixels(view) for view in ("Red", "Red+"))
    assert "visit1_FLAIR" in user.caption()
    assert "visit2_FLAIR" in user.caption("Red+")
    centres = [each[each.shape[0] // 2, each.shape[1] // 2, 2] for each in (earlier, now)]
    assert centres[1] > 1.3 * centres[0]
    assert earlier.mean() == pytest.approx(now.mean(), rel=0.1)


@pytest.mark.trivial
def test_visits_are_offered_and_a_study_of_the_scene_is_one(user, tmp_path):
    coarsen(write_visit(tmp_path / "in/anna", ("T1", "T2")))
    user.open(tmp_path / "in")
    assert not user.panel.worklist.visits.isChecked()
    assert len(user.column("Case")) == 2
    user.click(user.panel.worklist.visits)
    settle(user)
    assert record(tmp_path / "in/brainprep/T2")["visit"]["shares_mask"]

    user.start_afresh()
    tree = user.scene.GetSubjectHierarchyNode()
    study = tree.CreateStudyItem(tree.CreateSubjectItem(tree.GetSceneItemID(), "IDENTIFIER"), "IDENTIFIER")
    scans = [user.add(series(name), name) for name in ("T2", "T1")]
    for scan in scans:
        tree.SetItemParent(tree.GetItemByDataNode(scan) or tree.CreateItem(study, scan), study)
    user.do(user.panel.worklist.open_scene, tmp_path / "out")
    settle(user)
    assert user.column("Case")[0] == "patient-1, visit-1"
    assert similarity(user, "Series2", "T2") > 0.85
    assert scans[0].GetTransformNodeID() is None
    assert "IDENTIFIER" not in (tmp_path / "out/visits.json").read_text()


@pytest.mark.trivial
def test_a_node_is_carried_to_the_anchor(user, out):
    go_to(user, "T2")
    carry = user.panel.compare.carry
    user.choose(carry.node, user.output("mask"))
    carry.way.setCurrentIndex(2)
    user.click(carry.carry)
    (made,) = (
        node for node in nodes.of_class(user.scene, "vtkMRMLLabelMapVolumeNode") if "anchor space" in node.GetName()
    )
    ours, anchors = nodes.voxels(made) > 0, read_volume(out / "visit1_T1/mask.nii.gz").data > 0
    assert 2 * (ours & anchors).sum() / (ours.sum() + anchors.sum()) > 0.975


@pytest.mark.trivial
def test_a_carried_image_leaves_the_case_open_and_another_series_is_refused(user, out):
    def carried():
        return [
            node for node in nodes.of_class(user.scene, "vtkMRMLScalarVolumeNode") if "rigid space" in node.GetName()
        ]

    go_to(user, "T2")
    settle(user)
    carry = user.panel.compare.carry
    carry.way.setCurrentIndex(1)
    user.choose(carry.node, user.scene.GetFirstNodeByName("visit1_FLAIR"))
    user.click(carry.carry)
    assert "open that series" in user.said
    assert carried() == []
    drawn = user.scene.AddNewNodeByClass("vtkMRMLSegmentationNode", "drawn")
    drawn.SetReferenceImageGeometryParameterFromVolumeNode(user.scene.GetFirstNodeByName("visit1_FLAIR"))
    for _ in ("as drawn", "as read from a file, which names no volume"):
        user.choose(carry.node, drawn)
        user.click(carry.carry)
        assert "drawn lies on visit1_FLAIR" in user.said
        drawn.RemoveNodeReferenceIDs(drawn.GetReferenceImageGeometryReferenceRole())
    user.choose(carry.node, user.screen.node)
    user.click(carry.carry)
    user.pause(0.3)
    assert len(carried()) == 1
    assert user.named == "T2"
    assert user.reviewer.showing


@pytest.mark.parametrize("first", ["panel", "worker"])
@pytest.mark.trivial
def test_a_protected_lesion_can_be_undone_after_it_has_moved_the_anchor(user, out, monkeypatch, first):
    """Either the panel notices first that the anchor has moved, or the worker, as it prepares the next visit."""
    go_to(user, "visit1_FLAIR")
    opening, widget = user.session.opening, user.host.view_widgets()["Red"]
    height, width, _ = user.picture(widget).shape
    to_template = record(out / "visit1_T1")["to_template"]
    monkeypatch.setattr(watcher, "_WATCH_S", 0 if first == "panel" else np.inf)
    user.press("k")
    user.drag(widget, (0.45 * width, 0.4 * height), (0.45 * width, 0.6 * height))
    user.press("k")
    user.wait() if first == "worker" else None
    monkeypatch.setattr(watcher, "_WATCH_S", 0)
    user.until(lambda: user.session.opening > opening and user.reviewer.showing)
    assert (out / "visit1_T1/lesion.nii.gz").exists()
    assert record(out / "visit1_T1")["to_template"] != to_template
    assert user.session.edit_state.can_undo, user.said
    user.press("u")
    user.until(lambda: not list(out.glob("*/lesion.nii.gz")))


@pytest.mark.trivial
def test_a_visit_is_shown_and_rated_without_its_scans(user, out, tmp_path):
    user.do(user.reviewer.close)
    assert run("export", out, "-o", tmp_path / "copy") == 0
    user.open(tmp_path / "copy")
    go_to(user, "visit1_FLAIR")
    user.press("v")
    user.until(lambda: not user.panel.rater.unseen)
    assert "scan is not here" in user.said
    assert user.error == ""
    assert user.pixels().mean() > 10
    user.rate("a")
    assert ratings(tmp_path / "copy") == dict.fromkeys(FIRST, "accept")


@pytest.mark.trivial
def test_an_export_straight_after_an_edit_has_it_in_every_series(user, out, tmp_path):
    background_tasks, before = user.panel.workspace.background_tasks, record(out / "T2")["brain_ml"]
    user.do(user.session.edit_state.grow, 2.0)
    user.do(lambda: background_tasks.export(tmp_path / "copy", accepted=False, with_scans=False))
    user.until(lambda: background_tasks.progress is None)
    assert set(FIRST) <= {item.case.name for item in Worklist(tmp_path / "copy").as_on_disk() if not item.out_of_date}
    assert record(tmp_path / "copy/T2")["brain_ml"] > before + 50
