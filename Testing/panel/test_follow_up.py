"""Going through the changed lesions of a follow-up, and deciding on each."""

import numpy as np
import pytest

from BrainPrepLib.imaging.geometry import transform_points
from BrainPrepLib.scene.mrml.change_nodes import LEGEND
from BrainPrepLib.scene.views import slices
from BrainPrepLib.study.visits.earlier import Against
from follow_up import FIRST, SECOND, copy_of_study, decisions, pairs_compared_once, place
from support import held_by_another

pytestmark = pytest.mark.trivial
LAST = "visit3_FLAIR"
UNDECIDED, CONFIRMED, DISMISSED, CURRENT = (colour for _name, colour in LEGEND.labels.values())
TILES = ("Series1", "Series2", "Series3")


@pytest.fixture
def out(user, tmp_path_factory, tmp_path):
    with pairs_compared_once():
        folder = copy_of_study(tmp_path_factory, tmp_path)
    user.open(folder)
    go_to(user, LAST)
    return folder


def go_to(user, name):
    user.do(user.reviewer.go_to, user.reviewer.worklist.by_name[name])
    user.wait()


def look(user):
    user.until(lambda: user.panel.workspace.lesion_review.reading is not None)
    user.pause(0.5)


def decide(user, key):
    look(user)
    user.press(key)


def title(user):
    return user.panel.lesions.title.property("text")


def stored(out, name=LAST, against=Against.PREVIOUS, reader="reader"):
    return [(each.number, each.verdict) for each in decisions(out, name, reader, against).reading().lesions]


def centre(user, view):
    pixels = user.pixels(view)
    return pixels[pixels.shape[0] // 2, pixels.shape[1] // 2]


def test_one_key_shows_a_lesion_enlarged_as_it_was_as_it_is_and_as_a_difference(user, out):
    whole = min(user.view().GetFieldOfView()[:2])
    user.press("f")
    look(user)
    assert title(user).startswith("Candidate 1 of 1, proposed as new\nBrighter than before")
    assert "does not mean no change" in user.panel.lesions.counts.property("text")
    assert np.abs(user.position - user.screen.to_shown(place(SECOND, "visit3"))).max() < 3
    assert min(user.view("Series2").GetFieldOfView()[:2]) < 0.8 * whole
    earlier, now, difference = (centre(user, tile) for tile in TILES)
    assert now[2] > 1.2 * earlier[2]
    assert difference[0] - difference[2] > 60
    assert [user.caption(tile).split(" · ")[0] for tile in TILES] == [
        "Earlier visit",
        "This visit",
        "Change since visit2",
    ]
    assert min(user.count(CURRENT, tile) for tile in TILES) > 20
    user.press("t")
    assert (user.caption("Series2")[:13], centre(user, "Series2").tolist()) == ("Earlier visit", earlier.tolist())
    user.press("t")
    assert centre(user, "Series2").tolist() == now.tolist()
    user.click(user.panel.result.views["mask"])
    assert min(user.view().GetFieldOfView()[:2]) == pytest.approx(whole, rel=0.01)
    assert not user.panel.lesions.widget.isVisible()


def test_decisions_are_stored_by_reader_shown_in_colour_and_undone(user, out):
    user.press("f")
    user.press("b")
    decide(user, "y")
    user.press("y")
    assert "Nothing was decided" in user.said
    assert stored(out, against=Against.BASELINE) == [(1, "confirmed"), (2, "")]
    decide(user, "q")
    assert stored(out, against=Against.BASELINE) == [(1, "confirmed"), (2, "dismissed")]
    assert stored(out) == [(1, "")]
    assert "visit1" in user.caption("Series3")
    assert user.count(DISMISSED, "Series2") > 20
    assert "Finished: 1 confirmed, 1 dismissed" in user.panel.lesions.counts.property("text")
    user.press("u")
    assert stored(out, against=Against.BASELINE) == [(1, "confirmed"), (2, "")]
    user.press("f")
    assert user.count(CONFIRMED, "Series2") > 20
    assert user.column("Lesions")[user.panel.worklist.table.currentRow()] == "1 to go"
    assert user.panel.worklist.table.horizontalHeaderItem(6).text() == "Since baseline"
    decide(user, "q")
    assert "You had confirmed candidate 1" in user.said
    user.rate("a")
    assert "has undecided candidates" in user.said
    user.do(user.panel.rater.rename, "bob")
    assert "0 confirmed" in user.panel.lesions.counts.property("text")
    assert not user.panel.workspace.lesion_review.can_undo


def test_a_click_adds_a_lesion_where_it_was_made(user, out):
    user.press("f")
    look(user)
    point, view = place(FIRST, "visit3"), user.view("Series2")
    user.do(slices.centre_on, user.scene, user.screen.to_shown(point))
    user.press("i")
    widget = user.host.view_widgets()["Series2"]
    user.drag(widget, (widget.property("width") / 2, widget.property("height") / 2))
    user.wait()
    added = decisions(out, LAST).reading().confirmed
    np.testing.assert_allclose([each.world_mm for each in added], [point], atol=2)
    assert title(user).startswith("Added by you, confirmed")
    rows, columns = np.nonzero((abs(user.pixels("Series2") - CONFIRMED).max(axis=2) < 12)[::-1])
    drawn = transform_points(slices.pixel_to_world(view), [columns.mean(), rows.mean(), 0])
    np.testing.assert_allclose(drawn, user.screen.to_shown(point), atol=3)
    look(user)
    user.click(user.panel.lesions.kinds["larger"])
    assert [each.kind for each in decisions(out, LAST).reading().confirmed] == ["larger"]
    user.press("f")
    assert title(user).startswith("Candidate 1 of 1")
    user.press("u")
    user.press("u")
    assert stored(out) == [(1, "")]


def test_a_new_lambda_sets_the_decisions_aside_and_one_click_takes_them_over(user, out):
    user.press("f")
    decide(user, "y")
    user.press(".")
    assert title(user) == "Comparing the visits…"
    assert "Not matched" in user.caption("Series3")
    user.press("q")
    look(user)
    assert stored(out) == [(1, "")]
    user.click(user.panel.lesions.take_over)
    assert stored(out) == [(1, "confirmed")]


def test_the_earlier_visit_says_that_a_change_sets_decisions_aside_and_the_list_shows_that_it_has(user, out):
    user.press("f")
    decide(user, "y")
    row = user.panel.worklist.table.currentRow()
    assert user.column("Lesions")[row] == "1 confirmed"
    go_to(user, "visit2_FLAIR")
    assert "A new λ or mask sets that aside" in user.said
    user.press(".")
    go_to(user, "visit2_T2")
    assert user.column("Lesions")[row] == "set aside"


def test_a_decision_waits_for_a_busy_folder(user, out):
    user.press("f")
    look(user)
    with held_by_another(out):
        user.panel.guard(user.panel.workspace.lesion_review.confirm)()
        assert stored(out) == [(1, "")]
    user.wait()
    assert stored(out) == [(1, "confirmed")]


def test_a_first_visit_says_why_it_has_no_list_and_the_next_visit_opens_on_its_series(user, out):
    go_to(user, "visit1_FLAIR")
    user.press("f")
    assert "no earlier visit" in user.error
    go_to(user, "visit2_T2")
    user.press("f")
    look(user)
    user.press("p")
    user.wait()
    assert user.caption("Series1").startswith("visit1_")
