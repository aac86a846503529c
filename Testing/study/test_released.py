"""What earlier releases stored opens whole."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
import torch

import brainprep
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.methods.nn.weights import read_weights
from BrainPrepLib.methods.npp.network import NPPConfig, build_network
from BrainPrepLib.study.review.worklist import Worklist
from support import rate, record, released, rows, run
from trivial import Window

RATINGS = {"case0": "accept", "case1": "", "case2": "needs editing", "series": "accept", "study_varied": "reject"}


@pytest.fixture
def out(tmp_path):
    return released(tmp_path) / "study/brainprep"


def test_reviews_are_upgraded_with_a_copy_kept_and_stay_with_their_scans(out):
    items = {item.case.name: item for item in Worklist.open(out.parent).as_on_disk()}
    assert {name: items[name].review.rating for name in RATINGS} == RATINGS
    assert {items[name].scan for name in RATINGS} == {""}
    assert (list(items["case0"].review.ratings), items["case0"].review.comments) == (["second"], {"second": "good"})
    assert "never reached the files" in next(iter(items["case1"].review.withdrawn.values())).withdrawn_because
    assert items["case1"].review.chosen == {"lam": 2.0}
    worklist = Worklist(out)
    assert worklist.resume_at("first", []).case.name == "case1"
    assert (out / "reviews.format1.sqlite").exists()

    (out / "case0/mask.nii.gz").write_bytes((out / "case2/mask.nii.gz").read_bytes())
    assert Worklist(out).items[0].review.rating == ""


def test_results_open_as_stored_and_a_run_leaves_the_reviewed_ones(out):
    before = {name: (out / name / "field.nii.gz").read_bytes() for name in ("case0", "case2", "series")}
    result = brainprep.load(out / "series")
    np.testing.assert_array_equal(result.field.get_fdata(), read_volume(out / "series/field.nii.gz").data)
    assert any("predates" in note for note in result.notes)
    assert run("run", out.parent, "-o", out, "--no-register") == 0
    assert {name: (out / name / "field.nii.gz").read_bytes() for name in before} == before


@pytest.fixture
def visits(tmp_path, trivial_method):
    return released(tmp_path, "0.6") / "study/brainprep"


def files(out):
    return {path: path.read_bytes() for path in out.glob("*/*")}


def test_a_study_of_visits_opens_with_its_edit_its_lesion_and_its_ratings(visits):
    before, worklist = files(visits), Worklist.open(visits.parent, visits=None)
    items = {item.case.name: item for item in worklist.as_on_disk()}
    assert {name: (item.review.rating, item.visit.label, item.visit.anchor) for name, item in items.items()} == {
        "visit1_T1": ("accept", "visit1", "visit1_T1"),
        "FLAIR": ("accept", "visit1", "visit1_T1"),
        "visit2_T1": ("disputed", "visit2", "visit2_T1"),
    }
    assert {name: item.status for name, item in items.items()} == {
        name: record(visits / name)["status"] for name in items
    }
    later = items["visit2_T1"].review
    assert (later.comments, later.reasons) == ({"second": "vertex"}, {"second": ("brain cut off",)})
    assert worklist.resume_at("second", []).case.name == "visit2_T1"

    opened = Window(visits, "FLAIR").opened
    assert opened.result.edited
    assert opened.result.settings.live_value == 1
    assert opened.saved.state.lesion_drawn
    loaded = brainprep.load(visits / "FLAIR")
    for role in ("mask", "lesion"):
        stored = read_volume(visits / f"FLAIR/{role}.nii.gz").data
        np.testing.assert_array_equal(opened.result.volume(role).data, stored)
        np.testing.assert_array_equal(getattr(loaded, role).get_fdata(), stored)
    aligned = brainprep.apply(loaded, loaded.brain, to="anchor")
    np.testing.assert_allclose(aligned.get_fdata(), loaded.aligned.get_fdata(), atol=0.1)
    assert run("run", visits.parent, "-o", visits, "--visits") == 0
    assert [row["visit_rating"] for row in rows(visits / "summary.csv")] == ["accept", "accept", "disputed"]
    assert files(visits) == before


def test_reviews_of_format_2_are_upgraded_with_a_copy_kept(visits):
    def stored(name):
        with closing(sqlite3.connect(visits / name)) as database:
            rows = database.execute("SELECT id, name, field, value, reviewer, time, result FROM decisions").fetchall()
            return database.execute("PRAGMA user_version").fetchone()[0], rows

    version, before = stored("reviews.sqlite")
    rate(visits, "FLAIR", "reject", "third")
    assert stored("reviews.format2.sqlite") == (version, before) == (2, before)
    version, after = stored("reviews.sqlite")
    assert (version, after[:-1], after[-1][1:5]) == (3, before, ("FLAIR", "rating", "reject", "third"))


def test_redo_carries_over_the_edit_and_the_lesion_of_a_released_series(visits):
    paths = [visits / f"FLAIR/{name}.nii.gz" for name in ("mask", "drawn_lesion")]
    before = [read_volume(path).data for path in paths]
    assert Window(visits, "FLAIR", redo=True).opened.written
    for path, stored in zip(paths, before, strict=True):
        np.testing.assert_array_equal(read_volume(path).data, stored)
    assert [record(visits / "FLAIR")[name] for name in ("lambda", "edited", "lesion_drawn")] == [1, True, True]


def test_a_training_run_resumes(tmp_path):
    folder = released(tmp_path) / "run"
    assert run("train", "npp", "--data", tmp_path / "train.csv", "-o", folder, "--steps", 4) == 0
    checkpoint = torch.load(folder / "checkpoint.pt", weights_only=True)
    assert checkpoint["step"] == 4
    assert '"shape": [32, 32, 32]' in checkpoint["identity"]


def test_weights_give_what_they_gave(tmp_path):
    weights = read_weights(released(tmp_path) / "npp.safetensors", "npp")
    network, expected = build_network(NPPConfig(**weights.config)).eval(), np.load(tmp_path / "npp-outputs.npz")
    weights.load_into(network)
    image = torch.linspace(0, 99, 32**3).sin().abs().reshape(1, 1, 32, 32, 32)
    with torch.no_grad():
        encoding = network.segment(image, network.encode(image))
        field = network.decode(encoding, torch.tensor([-0.5]))
    np.testing.assert_allclose(field[..., ::2, ::2, ::2].numpy().ravel(), expected["field"].ravel(), atol=1e-4)
    np.testing.assert_allclose(
        encoding.tissue_logits[..., ::4, ::4, ::4].numpy().ravel(), expected["logits"].ravel(), atol=1e-3
    )


def test_weights_whose_field_is_fitted_to_white_matter_give_what_they_gave(tmp_path):
    weights = read_weights(released(tmp_path, "0.6-weights") / "npp.safetensors", "npp")
    network, stored = build_network(NPPConfig(**weights.config)).eval(), np.load(tmp_path / "field.npz")
    weights.load_into(network)
    image, brain, white, lesion = (torch.tensor(stored[name]) for name in ("image", "brain", "white", "spared"))
    for name, spared in (("plain", None), ("with_lesion", lesion)):
        with torch.no_grad():
            bias = network.field.estimate(image, brain, white, cautious=True, spared=spared).bias
        np.testing.assert_allclose(bias.numpy(), stored[name], atol=1e-3)
