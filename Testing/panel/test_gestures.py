"""Correcting a mask in place, and handing the study on."""

import functools
import shutil

import numpy as np
import pytest

from BrainPrepLib.imaging.geometry import transform_points
from BrainPrepLib.quality import pictures
from BrainPrepLib.scene.views import slices
from BrainPrepLib.study.review.worklist import Worklist
from support import clinical, record, run, study


@pytest.fixture(scope="module")
def processed(tmp_path_factory, trivial_method):
    @functools.cache
    def by(method):
        folder = tmp_path_factory.mktemp("gestures") / "first"
        first, *others = study(folder, 4, clinical(2.5, 5.0))
        for path in others if method == "npp" else ():  # only the first is looked at, and the networks need run once
            shutil.copy(first, path)
        assert run("run", folder, "-o", folder / "brainprep", "--no-register", "--method", method) == 0
        return folder.rename(folder.with_name("moved"))

    return by


@pytest.fixture
def out(user, processed, tmp_path):
    shutil.copytree(processed(user.method), tmp_path / "site")
    user.open(tmp_path / "site").show_case("case0")
    yield tmp_path / "site/brainprep"
    user.do(user.panel.gestures.choose, "")


def left_edge(pixels, row):
    return int(np.flatnonzero((abs(pixels[row] - pictures.OUTLINE) < 12).all(axis=1))[0])


@pytest.mark.parametrize("where", ["view", "light-box"])
def test_the_outline_goes_where_it_is_dragged(user, out, where):
    user.press("l") if where == "view" else None
    widget = user.host.view_widgets()["Red"] if where == "view" else user.panel.light_box.tiles[17]
    before = user.picture(widget)
    row, step = len(before) // 2, before.shape[1] // 22
    edge = left_edge(before, row)
    user.press("g")
    user.drag(widget, (edge, row), (edge + step, row))
    assert (
        user.session.edit_state.mask.same_as(user.mask) and not user.session.edit_state.is_settled
    )  # drawn ahead of its result
    assert left_edge(user.picture(widget), row) == pytest.approx(edge + step, abs=0.4 * step)
    user.wait()
    assert record(out / "case0")["edited"]


@pytest.mark.trivial
def test_one_history_for_gestures_lambda_and_segment_editor(user, out):
    user.press("l")
    widget, states = user.host.view_widgets()["Red"], []
    height, width, _ = user.picture(widget).shape

    def state():
        return int(user.mask.data.sum()), user.session.settings.live_value, "lesion" in user.result.images

    for key, place in (("j", 0.5), ("", 0.4), (".", 0), ("h", 0.5), ("k", 0.6)):
        states.append(state())
        user.press(key) if key else None
        user.drag(widget, (place * width, 0.4 * height), (place * width, 0.6 * height)) if place else None
        user.wait() if key != "j" else None  # the second stroke comes before the first one's result
    assert user.count(pictures.LESION) > 50
    assert record(out / "case0")["lesion_drawn"]
    assert states[2][0] < states[1][0] < states[0][0]
    painted = user.mask
    user.erase_top()
    user.screen.outputs.write_mask(painted)  # as Segment Editor's own Undo does
    user.pause(0.6)
    user.wait()
    for expected in reversed(states):
        user.press("u")
        user.wait()
        assert state() == expected
    assert not user.session.edit_state.can_undo


def test_a_protected_lesion_is_left_out_of_the_field_and_outlives_a_run(user, out):
    before, field = record(out / "case0")["file_sha256"], user.voxels("field")
    user.press("k")
    for _ in range(3):
        user.press("]")
    widget = user.host.view_widgets()["Red"]
    height, width, _ = user.picture(widget).shape
    user.drag(widget, (0.4 * width, 0.45 * height), (0.4 * width, 0.55 * height))
    user.wait()
    voxel = transform_points(
        user.mask.grid.world_to_voxel @ slices.pixel_to_world(user.view()), [0.4 * width, 0.5 * height, 0]
    )
    assert user.voxels("lesion")[tuple(np.rint(voxel).astype(int))] == 1
    assert not np.array_equal(field, user.voxels("field"))
    for _ in range(3):
        user.press("[")
    assert run("run", out.parent / "case0.nii", "-o", out, "--lambda", 1) == 0
    assert record(out / "case0")["file_sha256"].keys() - before.keys() == {"lesion.nii.gz"}


@pytest.mark.trivial
def test_a_colleague_rates_without_the_scans_and_the_rating_comes_back(user, out, tmp_path, monkeypatch):
    def background_task(name):
        user.panel.worklist.actions[name].trigger()
        user.until(lambda: user.panel.workspace.background_tasks.progress is None)

    monkeypatch.setattr(user.panel.worklist, "ask_folder", lambda title: tmp_path / "copy")
    background_task("study")
    assert "faces" in user.questions[0]
    user.do(user.reviewer.close)
    user.do(user.panel.rater.rename, "colleague")
    user.open(tmp_path / "copy").show_case("case1")
    assert "scan is not here" in user.said
    assert user.pixels().mean() > 20
    assert user.count(pictures.OUTLINE) > 100
    user.press(".")
    user.stroke()
    user.pause(0.6)
    assert user.session.settings.live_value == 0.1
    assert user.mask.same_as(user.result.images["mask"])
    user.rate("a")
    user.do(user.panel.rater.rename, "reader")
    user.open(out)
    background_task("merge")
    assert Worklist(out).items[1].review.rating_by("colleague") == "accept"
    assert "accept" in user.column("Other readers")


def test_learning_shows_progress_and_can_be_cancelled(user, out):
    worklist = Worklist(out)
    for item in worklist.items:
        worklist.ledger.rate(item.case, "reader", "accept", worklist.ledger.state(item.case).on_disk.identity)
    user.click(user.panel.edit_mask.learn)
    user.until(lambda: user.panel.worklist.progress.isVisible() and user.panel.worklist.progress.property("value") > 0)
    user.click(user.panel.worklist.cancel)
    user.pause(0.2)
    assert not user.panel.worklist.progress.isVisible()
    assert list(out.rglob("*.safetensors")) == []
    assert user.reviewer.showing
