"""A reader who does anything at any time in a study of visits. No series goes black, and none is rated unseen."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest

from BrainPrepLib.study.review.worklist import Worklist
from support import run, save
from trivial import TRIVIAL, small_head

STEPS = 40


@pytest.fixture(scope="module")
def processed(tmp_path_factory, trivial_method):
    folder = tmp_path_factory.mktemp("visit-walk")
    for number, name in enumerate(("visit1/T1", "visit1/T2", "visit2/T1", "visit2/T2"), 1):
        save(small_head(brightness=number), folder / f"anna/{name}.nii")
    assert run("run", folder, "-o", folder / "brainprep", "--visits", *TRIVIAL) == 0
    return folder


class Walk:
    def __init__(self, user, folder, seed):
        self.user, self.folder, self.rng = user, folder, np.random.default_rng(seed)
        self.shown = set()  # the series that have been drawn in a view in sight
        self.ratings, self.ever_rated, self.shown_in_this_visit = {}, False, set()

    def key(self):
        self.user.press(self.rng.choice(list("npsvvctlmrd")))

    def enlarge(self):
        self.user.enlarge(self.rng.choice(list(self.user.host.view_widgets())))

    def erase_on_a_series(self):
        user = self.user
        if tiles := [widget for name, widget in user.host.view_widgets().items() if name.startswith("Series")]:
            tile = tiles[self.rng.integers(len(tiles))]
            width, height = tile.property("width"), tile.property("height")
            user.press("j")
            user.drag(tile, *(self.rng.uniform(0.35, 0.65, (2, 2)) * [width, height]))
            user.press("j")
            assert user.error == ""

    def rate(self):
        self.user.pause(0.9)
        self.user.press("a")

    def undo(self):
        self.user.press("u")
        self.user.wait()
        if self.on_disk().keys() < self.ratings.keys():
            assert "taken back" in self.user.said or "withdrawn" in self.user.said, "a rating went without a word"

    def save_and_load_the_scene(self):
        user, named = self.user, self.user.named
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        with user.files_in(folder):
            assert user.scene.WriteToMRB(str(folder.with_suffix(".mrb")))
            user.start_afresh()
            assert user.scene.ReadFromMRB(str(folder.with_suffix(".mrb")))
        user.until(user.panel.status.resume.isVisible)
        user.click(user.panel.status.resume)
        user.wait()
        assert user.named == named

    def on_disk(self):
        items = Worklist(self.folder / "brainprep").as_on_disk()
        return {item.case.name: item.review.rating for item in items if item.review.rating}

    def look(self):
        user = self.user
        for view in user.host.view_widgets() if not user.reviewer.loading else ():
            if user.view(view) is not None and (background := user.background(view)) is not None:
                self.shown.add(background.GetName().split()[0])
            elif view.startswith("Series"):
                assert user.caption(view).split()[0] not in self.shown_in_this_visit, f"{view} has gone black"
        visit = {series.name for series in user.session.visit}
        self.shown_in_this_visit = (self.shown_in_this_visit & visit) | set(user.session.series_in_views)

    def go(self):
        steps = {self.key: 8, self.enlarge: 3, self.erase_on_a_series: 3, self.rate: 6, self.undo: 3}
        steps[self.save_and_load_the_scene] = 0.7
        self.user.open(self.folder)
        self.look()
        chances = np.array(list(steps.values()))
        for index in self.rng.choice(len(steps), STEPS, p=chances / chances.sum()):
            step = list(steps)[index]
            print(step.__name__)
            step()
            self.look()  # also while the worker is still at it
            self.user.wait()
            self.look()
            self.ratings = self.on_disk()
            self.ever_rated = self.ever_rated or bool(self.ratings)
            assert self.ratings.keys() <= self.shown, "a series was rated that was never in sight"
            if self.user.named in self.ratings:
                assert "Not rated" not in self.user.said


@pytest.mark.trivial
@pytest.mark.parametrize("seed", [0])
def test_no_series_goes_black_or_is_rated_unseen(user, processed, tmp_path, seed):
    shutil.copytree(processed, tmp_path, dirs_exist_ok=True)
    walk = Walk(user, tmp_path, seed)
    walk.go()
    assert walk.ever_rated
