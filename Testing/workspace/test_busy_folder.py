"""While something else writes to a study, the window never waits, and nothing that the reader does is lost."""

import time

import pytest

from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.study.review.database import REASONS
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.study.storage.locks import without_waiting
from BrainPrepLib.worker.slots import Kind
from BrainPrepLib.workspace import workspace
from BrainPrepLib.workspace.review import watcher
from BrainPrepLib.workspace.workspace import Workspace
from support import held_by_another, record, rows, run, study
from trivial import TRIVIAL, ThreadWorker, erase_in_another_program, small_head


class Reader:
    """Works a workspace as the panel does. The time that a result has been on screen is given, and not measured."""

    def __init__(self):
        self.workspace = Workspace(ThreadWorker(), lambda question: True)
        self.session, self.reviewer, self.rater = self.workspace.session, self.workspace.reviewer, self.workspace.rater
        self.session.configure(Settings("trivial"))
        self.reviewer.rename("reader")

    def do(self, action, *arguments, **more):
        with without_waiting():
            action(*arguments, **more)
            self.workspace.follow()

    def tick(self, count=1):
        for _ in range(count):
            self.do(self.workspace.poll)
            self.session.note_views(True)
            self.rater.count_time(0.05, visible=True)

    def until(self, done):
        while not done():
            self.tick()
            time.sleep(0.002)

    def settle(self):
        kinds, background_tasks = set(Kind) - {Kind.KNOT}, self.workspace.background_tasks
        self.until(
            lambda: not (self.session.worker.has(*kinds) or self.reviewer.writes.has() or background_tasks.progress)
        )

    def rate(self, rating):
        self.until(lambda: self.rater.has_looked)
        self.do(self.rater.rate, rating)


@pytest.fixture
def out(tmp_path, trivial_method):
    assert run("run", *study(tmp_path / "in", 3, small_head()), "-o", tmp_path / "out", *TRIVIAL) == 0
    return tmp_path / "out"


@pytest.fixture
def reader(out):
    reader = Reader()
    reader.do(reader.reviewer.arrange, "all", worst_first=False)
    reader.do(reader.workspace.opener.open, out)
    reader.settle()
    yield reader
    reader.session.worker.close()


def reviews(out):
    return [item.review for item in Worklist(out).as_on_disk()]


def test_ratings_comments_and_undo_are_written_later_in_their_order(reader, out):
    with held_by_another(out):
        for text in ("g", "good"):
            reader.do(reader.rater.comment, text)
        reader.do(reader.rater.toggle_reason, 0), reader.do(reader.rater.toggle_reason, 2)
        assert reader.reviewer.item.review.comments == {"reader": "good"}
        reader.rate("reject"), reader.rate("accept")
        reader.do(reader.workspace.undo)
        reader.tick(30)
        assert reader.rater.waiting == {"case0": "reject", "case1": "accept"}
        assert "The rating of case0 is waiting" in " ".join(reader.reviewer.unsaved)
    reader.settle()
    first, second, _ = reviews(out)
    assert (first.rating, first.comments, second.rating) == ("reject", {"reader": "good"}, "")
    assert first.reasons == {"reader": (REASONS[0], REASONS[2])}
    assert (reader.reviewer.unsaved, reader.rater.waiting) == ([], {})
    assert Worklist(out).resume_at("reader", []).case.name == "case1"


def test_a_waiting_rating_is_refused_if_its_result_has_changed_by_then(reader, out):
    with held_by_another(out):
        reader.rate("accept")
        erase_in_another_program(out / "case0/mask.nii.gz", (50, -20, 20))
    reader.settle()
    assert reviews(out)[0].rating == ""
    assert "Not rated: case0 has changed" in reader.reviewer.warning


def test_a_choice_of_lambda_and_a_change_on_disk_are_taken_up_later(reader, out, monkeypatch):
    monkeypatch.setattr(watcher, "_WATCH_S", 0)
    with held_by_another(out):
        reader.do(reader.session.edit_state.release, 1.0)
        reader.until(lambda: reader.session.edit_state.is_settled)
        (out / "case0").rename(out / ".aside")  # as between the two renames of a swap
        reader.tick(3)
        (out / ".aside").rename(out / "case0")
    reader.tick(3)
    assert (reviews(out)[0].chosen, reader.reviewer.warning) == ({"lam": 1.0}, "")


def test_exports_wait_for_an_edit_and_its_rating(reader, out, tmp_path):
    reader.do(reader.session.edit_state.grow, 5.0)
    with held_by_another(out):
        reader.rate("accept")
        reader.do(reader.workspace.background_tasks.export_table, tmp_path / "table.csv", lambda: None)
        reader.do(reader.workspace.background_tasks.export, tmp_path / "copy", accepted=True, with_scans=False)
        reader.tick(3)
    reader.settle()
    for table in (tmp_path / "table.csv", tmp_path / "copy/summary.csv"):
        assert [rows(table)[0][name] for name in ("rating", "edited")] == ["accept", "True"]


def test_a_study_is_grouped_and_gets_another_anchor_once_its_folder_is_free(reader, out):
    with held_by_another(out):
        reader.do(reader.workspace.opener.group, True)
        reader.tick(3)
        assert reader.reviewer.worklist is None
    reader.settle()
    assert record(out / "case1")["visit"]["rests_on"] == "case0"
    reader.do(reader.reviewer.step_series)
    with held_by_another(out):
        reader.do(reader.workspace.opener.make_anchor)
        reader.tick(3)
    reader.settle()
    assert record(out / "case0")["visit"]["rests_on"] == "case1"


def test_closing_says_what_could_not_be_written(reader, out, monkeypatch):
    monkeypatch.setattr(workspace, "_CLOSING_PATIENCE_S", 0)
    with held_by_another(out):
        reader.rate("accept")
        reader.tick(30)
        reader.do(reader.workspace.finish_saving)
        assert len(reader.reviewer.unsaved) == 1
    monkeypatch.undo()
    reader.do(reader.workspace.finish_saving)
    assert (reader.reviewer.unsaved, rows(out / "summary.csv")[0]["rating"]) == ([], "accept")


def test_the_panel_gives_an_edit_from_another_program_to_the_anchor(reader, out):
    reader.do(reader.workspace.opener.group, True)
    reader.settle()
    before = record(out / "case0")["brain_ml"]
    erase_in_another_program(out / "case1/mask.nii.gz", (50, -20, 20))
    reader.do(reader.reviewer.step_series)
    reader.settle()
    assert max(record(out / f"case{n}")["brain_ml"] for n in range(3)) < before - 30
    assert [item.status for item in reader.reviewer.series] == ["ok"] * 3
