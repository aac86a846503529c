"""What a reader who has had no training meets: few controls, whole messages, and views that never go blank."""

import re
import shutil

import numpy as np
import pytest
from users import IN_SLICER

from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.imaging.geometry import transform_points
from BrainPrepLib.imaging.volume import Patch, bounding_box
from BrainPrepLib.panel import reader_name
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.quality import pictures
from BrainPrepLib.scene.mrml import nodes, voxel_arrays
from BrainPrepLib.scene.mrml.outputs import scans_in
from BrainPrepLib.scene.views import slices
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.study.storage.records import read_record
from support import clinical, record, run, save
from trivial import TRIVIAL, small_head

pytestmark = pytest.mark.trivial
in_the_viewer = pytest.mark.skipif(IN_SLICER, reason="Slicer has its own ruler")
FIRST = ("visit1_T1", "visit1_T2")


@pytest.fixture(scope="module")
def processed(tmp_path_factory, trivial_method):
    folder = tmp_path_factory.mktemp("reading") / "first"
    for number, name in enumerate(("visit1/T1", "visit1/T2", "visit2/T1", "visit2/T2"), 1):
        save(small_head(brightness=number), folder / f"anna/{name}.nii")
    assert run("run", folder, "-o", folder / "brainprep", "--visits", *TRIVIAL) == 0
    return folder.rename(folder.with_name("moved"))


@pytest.fixture
def out(user, processed, tmp_path):
    shutil.copytree(processed, tmp_path, dirs_exist_ok=True)
    user.open(tmp_path)
    go_to(user, FIRST[0])
    return tmp_path / "brainprep"


def go_to(user, name):
    user.do(user.reviewer.go_to, user.reviewer.worklist.by_name[name])
    user.wait()
    user.until(
        lambda: len(user.session.series_in_views) == len(user.session.visit) - 1 or not user.screen.series_views()
    )


def ratings(out):
    return {item.case.name: item.review.rating for item in Worklist(out).as_on_disk() if item.review.rating}


def controls(user):
    kinds = (qt.QAbstractButton, qt.QComboBox, qt.QSlider, qt.QLineEdit, qt.QTableWidget)
    found = [each for kind in kinds for each in user.panel.widget.findChildren(kind) if each.isVisible()]
    tabs = [bar.property("count") for bar in user.panel.widget.findChildren(qt.QTabBar) if bar.isVisible()]
    return len(found) + sum(tabs)


def test_an_ordinary_review_has_few_controls_and_room_for_ten_cases(user, out):
    user.drag_lambda(120)
    user.wait()
    assert user.panel.status.undo.isVisible()
    assert controls(user) <= 20
    table = user.panel.worklist.table
    assert table.viewport().property("height") // table.rowHeight(0) >= 10
    shown = [title for n, title in enumerate(user.panel.worklist.cases.headings) if not table.isColumnHidden(n)]
    assert shown == ["Case", "Status", "λ", "Rating"]
    assert [name for name in ("phase", "agreement") if user.panel.result.views[name].isVisible()] == []


def test_the_reasons_appear_when_a_case_is_rejected_by_its_button(user, out):
    reasons = user.panel.rating.reasons
    assert not reasons[0].isVisible()
    user.until(lambda: user.panel.rater.has_looked and not user.panel.rater.unseen)
    user.click(user.panel.rating.ratings["reject"])
    assert user.named == FIRST[0]
    assert reasons[0].isVisible()
    user.click(reasons[4])
    assert Worklist(out).by_name[FIRST[0]].review.reasons_given() == ["misaligned"]


def test_the_first_review_points_to_the_help_which_lists_every_key_and_shows_the_manual(user, out):
    user.do(user.panel.rater.rename, "newcomer")
    assert "Press F1" in user.said
    user.click(user.panel.status.help)
    text = user.panel.help.text.toPlainText()
    assert [key for key in user.panel.shortcuts if key not in text and key not in "2345"] == []
    user.click(user.panel.help.manual)
    assert "Tune the bias correction" in user.panel.help.text.toPlainText()
    user.do(user.panel.help.toggle)
    assert "Press F1" not in user.said


def test_an_edit_is_on_every_series_at_once_and_none_goes_black(user, out):
    def outline_height(view):
        return np.flatnonzero((abs(user.pixels(view) - pictures.OUTLINE).max(axis=2) < 12).any(axis=1)).size

    before, mask = outline_height("Series2"), user.session.edit_state.mask
    front_erased = mask.data.copy()
    front_erased[:, front_erased.shape[1] // 2 :] = 0
    user.do(user.session.edit_state.paint, mask.with_data(front_erased))
    assert outline_height("Series2") < 0.7 * before
    assert "updating" in user.caption("Series2")
    user.press("a")
    assert ratings(out) == {}

    def is_done():
        assert user.pixels("Series2").mean() > 10
        assert outline_height("Series2") < 0.7 * before
        return FIRST[1] in user.session.series_in_views

    user.until(is_done)
    assert "updating" not in user.caption("Series2")
    assert read_record(out / FIRST[1]).link.mask_edited
    assert [node.GetName() for node in nodes.of_kind(user.scene, "vtkMRMLNode") if ")_" in (node.GetName() or "")] == []


def test_a_lesions_strokes_are_seen_at_once_and_fitted_together(user, out):
    user.press("k")
    for step in (-20, 20):
        user.do(user.panel.gestures.make, [user.position + np.array([step, 0, 0])], user.background())
    assert user.result.images.get("lesion") is None
    assert min(user.count(pictures.LESION, view) for view in ("Red", "Series2")) > 10
    user.until(lambda: "lesion" in user.result.images)
    user.press("u")
    user.until(lambda: user.reviewer.showing and "lesion" not in user.result.images)


def test_the_last_case_stays_dimmed_until_the_next_is_ready(user, tmp_path):
    for number in range(5):
        save(small_head(brightness=number + 1), tmp_path / f"case{number}.nii")
    user.open(tmp_path)
    before = user.picture("Red").mean()
    user.do(user.reviewer.go_to, user.reviewer.worklist.by_name["case4"])
    cover = user.host.view_widgets()["Red"].findChildren(qt.QLabel)[-2]
    dimmed = cover.grab().toImage().scaled(1, 1, qt.Qt.IgnoreAspectRatio, qt.Qt.SmoothTransformation)
    assert user.reviewer.loading
    assert cover.isVisible()
    assert 0.3 * before < qt.QColor(dimmed.pixel(0, 0)).value() < 0.85 * before
    user.wait()
    assert user.picture("Red").mean() == pytest.approx(before, rel=0.1)


def test_the_slider_is_live_at_its_first_use_on_a_stored_case(user, out):
    def in_a_tighter_box(patch):
        box = bounding_box(patch.whole().data)
        return Patch(patch.grid, box, patch.whole().data[box])

    user.result.images["field"] = in_a_tighter_box(user.result.images["field"])
    user.wait_for_knots()
    before = user.pixels().mean()
    user.drag_lambda(30, release=False)
    assert not user.session.busy
    assert user.pixels().mean() < 0.8 * before
    user.drag_lambda()


def test_a_visit_that_was_filled_ahead_looks_as_it_does_otherwise(user, out):
    def shown():
        user.until(lambda: len(user.session.series_in_views) == 1)
        return [user.pixels("Red"), user.pixels("Series2"), *map(user.voxels, ("brain", "field"))]

    def is_filled():
        return [voxel_arrays.is_ready(each.result.images["brain"]) for each in user.reviewer.next_prepared] == [
            True
        ] * 2

    user.until(is_filled)
    user.press("n")
    ahead = shown()
    user.do(user.reviewer.reload, "")
    user.wait()
    for first, second in zip(ahead, shown(), strict=True):
        np.testing.assert_array_equal(first, second)


def test_one_undo_too_many_asks_first_and_says_what_it_took_back(user, out):
    user.until(lambda: not user.panel.rater.unseen)
    user.rate("a")
    user.wait()
    user.press(".")
    user.wait()
    user.press("u")
    user.wait()
    user.press("u")
    assert "Undo again to take back your rating of visit1_T1" in user.said
    assert ratings(out) == dict.fromkeys(FIRST, "accept")
    user.press("u")
    assert "Your last rating, of anna, visit1, was taken back" in user.said
    assert ratings(out) == {}


def test_undo_takes_back_the_latest_thing_first_and_nothing_of_another_readers(user, out):
    go_to(user, user.reviewer.listing.groups[-1][0].case.name)
    user.press(".")
    user.wait()
    user.until(lambda: not user.panel.rater.unseen)
    user.rate("a")
    user.wait()
    user.press("u")
    assert (ratings(out), user.session.settings.live_value) == ({}, 0.316)
    user.click(user.panel.worklist.rename)
    user.type_into(user.panel.worklist.name, "bo")
    user.press("u")
    assert (user.session.settings.live_value, reader_name.recall()) == (0.316, "bo")
    assert "nothing to undo" in user.said


def test_an_edit_can_be_undone_after_a_look_at_another_series(user, out):
    before = [record(out / name)["brain_ml"] for name in FIRST]
    go_to(user, FIRST[1])
    user.erase_top()
    go_to(user, FIRST[0])
    assert record(out / FIRST[0])["brain_ml"] < before[0] - 50
    user.press("u")
    user.wait()
    assert (user.named, "Undo again" in user.said) == (FIRST[1], True)
    user.press("u")
    user.wait()
    assert [record(out / name)["brain_ml"] for name in FIRST] == pytest.approx(before, abs=1)


def test_another_volume_never_appears_under_a_series_name(user, out):
    before = user.pixels("Series1")
    user.panel.exit()
    other = user.load(clinical(3.0))
    slices.turn_to(user.scene, nodes.shown_grid(other))
    user.pause(0.1)
    user.panel.enter()
    user.pause(0.1)
    assert user.background("Series1") is not other
    user.press("v")
    assert np.abs(user.pixels("Series1") - before).mean() < 2


def test_an_early_key_on_a_rated_case_does_not_call_it_unrated(user, out):
    user.until(lambda: not user.panel.rater.unseen)
    user.rate("a")
    user.press("p")
    user.press("x")
    assert "Your rating is unchanged" in user.said
    assert "Not rated" not in user.said


def test_the_original_gives_change_back_and_no_view_turns_the_light_box_on(user, out):
    go_to(user, "visit2_T1")
    user.click(user.panel.result.views["change"])
    assert not user.host.light_box.isVisible()
    user.press("t")
    assert "Original" in user.caption()
    user.press("t")
    assert "Change since visit1" in user.caption()


def test_a_tool_on_another_series_opens_it(user, out):
    user.press("j")
    widget = user.host.view_widgets()["Series2"]
    height, width, _ = user.picture(widget).shape
    user.drag(widget, (0.5 * width, 0.4 * height), (0.5 * width, 0.6 * height))
    assert (user.named, user.error) == (FIRST[1], "")
    user.until(lambda: read_record(out / FIRST[0]).edited)


def test_the_light_box_pages_through_every_slice(user):
    scan = clinical(3.0, slices=3.0)
    user.add(scan)
    user.apply()
    user.press("l")
    user.pause(0.2)
    box, seen = user.panel.light_box, set()
    assert "page 1 of 2" in box.pager.property("text")
    first = user.picture(box.tiles[10])
    for _ in range(2):
        seen |= set(box.sheet.choose_slices().indices)
        user.press("m")
        user.pause(0.2)
        assert (user.picture(box.tiles[10]) == first).all() == ("page 1" in box.pager.property("text"))
    assert seen >= set(np.flatnonzero(user.mask.whole().data.any(axis=(0, 1))))


def test_a_flag_offers_its_place_without_pushing_the_head_away_and_is_shown_whole(user, out):
    point, strip, result = (55.0, -20.0, 30.0), user.panel.status, user.result
    flags = (Flag(Code.LESION_FADED, "A long sentence about a place. " * 8, point),)
    object.__setattr__(result, "flags", flags)
    user.do(user.session.messages.note_change)
    user.pause(0.1)
    document = qt.QTextDocument()
    document.setDocumentMargin(0)
    document.setPlainText(f"Check: {flags[0]}")
    document.setTextWidth(strip.label.property("width"))
    assert strip.label.visibleRegion().boundingRect().height() >= document.property("size").height()
    centre = transform_points(slices.pixel_to_world(user.view()), [0, 0, 0])[:2]
    assert "Show me" in strip.label.property("text")
    link = re.search(r'href="(\d+)"', strip.label.property("text"))[1]
    strip.label.linkActivated(link) if IN_SLICER else strip.label.linkActivated.emit(link)
    assert np.abs(user.position - point).max() < 3
    np.testing.assert_allclose(transform_points(slices.pixel_to_world(user.view()), [0, 0, 0])[:2], centre, atol=0.01)


def test_one_key_fits_the_head_again(user, out):
    before = user.pixels().mean()
    user.view().SetXYZOrigin(400, 0, 0)
    assert user.pixels().mean() < 0.1 * before
    user.press("r")
    assert user.pixels().mean() == pytest.approx(before, rel=0.05)


def test_a_markup_stays_with_its_visit(user, out):
    line = user.scene.AddNewNodeByClass("vtkMRMLMarkupsLineNode")
    line.AddAndObserveDisplayNodeID(user.scene.AddNewNodeByClass("vtkMRMLMarkupsDisplayNode").GetID())
    visible = []
    for name in (FIRST[1], "visit2_T1", FIRST[0]):
        go_to(user, name)
        visible.append(bool(line.GetDisplayVisibility()))
    assert visible == [True, False, True]


def test_a_scene_saved_in_a_review_has_its_outline_and_leads_back(user, out, tmp_path):
    go_to(user, FIRST[1])
    (folder := tmp_path / "scene").mkdir()
    with user.files_in(folder):
        assert user.scene.WriteToMRB(str(tmp_path / "scene.mrb"))
        user.start_afresh()
        assert user.scene.ReadFromMRB(str(tmp_path / "scene.mrb"))
    user.until(lambda: user.result is not None)
    assert user.count(pictures.OUTLINE) > 100
    assert user.panel.status.resume.isVisible()
    user.click(user.panel.status.resume)
    user.wait()
    assert user.reviewer.showing
    assert (user.reviewer.worklist.out, user.named) == (out, FIRST[1])
    user.until(lambda: user.session.series_in_views)
    assert sorted(node.GetName() for node in scans_in(user.scene)) == list(FIRST)


def test_a_volume_under_a_warp_can_be_evened_out(user):
    import vtk

    scan, warp, corners = (
        user.add(small_head()),
        vtk.vtkThinPlateSplineTransform(),
        np.indices((2, 2, 2)).reshape(3, 8).T,
    )
    for setter, stretch in ((warp.SetSourceLandmarks, 200), (warp.SetTargetLandmarks, 204)):
        setter(points := vtk.vtkPoints())
        for corner in corners:
            points.InsertNextPoint(*(corner - 0.5) * stretch)
    transform = user.scene.AddNewNodeByClass("vtkMRMLTransformNode")
    transform.SetAndObserveTransformFromParent(warp)
    scan.SetAndObserveTransformNodeID(transform.GetID())
    user.apply()
    assert user.panel.status.harden.isVisible()
    user.click(user.panel.status.harden)
    user.apply()
    assert user.error == ""
    assert user.result.measures["brain_ml"] > 1000


def test_series_behind_an_enlarged_view_have_not_been_seen(user, out):
    user.do(user.reviewer.go_to, user.reviewer.worklist.by_name["visit2_T1"])
    user.enlarge("Red")
    user.wait()
    user.pause(1.5)
    assert list(user.host.view_widgets()) == ["Red"]
    user.press("a")
    assert "you have not seen visit2_T2" in user.said
    assert ratings(out) == {}
    user.enlarge("Red")
    user.until(lambda: not user.panel.rater.unseen)
    user.rate("a")
    assert len(ratings(out)) == 2


@in_the_viewer
def test_the_viewers_ruler_measures_and_leaves_with_its_visit(user, out):
    from BrainPrepLib.viewer.ruler import COLOUR

    view = user.host.views["Series1"]
    user.drag(view, (100, 100), (160, 180), modifier=qt.Qt.ShiftModifier)
    mm_per_pixel = user.view("Series1").GetFieldOfView()[0] / view.width()
    assert float(view.ruler.text.split()[0]) == pytest.approx(100 * mm_per_pixel, abs=0.1)
    assert (user.picture(view) == COLOUR).all(axis=2).sum() > 100
    assert user.window.under_cursor.text().startswith("RAS")
    go_to(user, "visit2_T1")
    assert (user.picture(view) == COLOUR).all(axis=2).sum() == 0
    assert user.window.under_cursor.text() == ""
