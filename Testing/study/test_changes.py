"""`--changes`: a comparison is stored beside its two results, and counts only while they stay."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import brainprep
from BrainPrepLib.analyses.change import clicks, compare
from BrainPrepLib.analyses.change.lesions import Frame, lesion_at
from BrainPrepLib.errors import BrainPrepError, InputError
from BrainPrepLib.imaging.geometry import affine, transform_points
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.study.changes import making, outcomes, stored
from BrainPrepLib.study.changes.decisions import Decisions
from BrainPrepLib.study.changes.pairing import NotComparableError, pairing_of
from BrainPrepLib.study.review.database import Reviews
from BrainPrepLib.study.review.ledger import StaleError
from BrainPrepLib.study.review.worklist import summarise
from BrainPrepLib.study.storage import comparisons, locks
from BrainPrepLib.study.visits import visit_index
from BrainPrepLib.study.visits.earlier import Against
from follow_up import FIRST, SECOND, copy_of_study, decisions, pairs_compared_once, place, process, scan
from support import held_by_another, rate, record, rows, run, save
from trivial import TRIVIAL, erase_in_another_program, region, values_at

LAST, BEFORE = "visit3_FLAIR", "visit2_FLAIR"
HEALTHY = place([-16, 10, 16], "visit3")


@pytest.fixture
def out(trivial_method, tmp_path_factory, tmp_path):
    with pairs_compared_once():
        yield copy_of_study(tmp_path_factory, tmp_path)


def verdicts(reading):
    return [(lesion.number, lesion.verdict, lesion.kind) for lesion in reading.lesions]


def regrouped(out, change):
    entries = visit_index.read_entries(out)
    visit_index.write_entries(out, change(entries) or entries)


def test_each_later_series_is_compared_with_its_own_contrast_before_and_at_baseline(out):
    (row,) = rows(out / LAST / "findings.csv")
    assert (row["number"], row["kind"], row["direction"]) == ("1", "new", "brighter")
    assert [float(row[f"scan_{axis}"]) for axis in "xyz"] == pytest.approx(place(SECOND, "visit3"), abs=2)
    assert float(row["volume_mm3"]) == pytest.approx(4 / 3 * np.pi * 4.5**3, rel=0.25)
    points = place([SECOND, FIRST], "visit3")
    assert values_at(out / LAST / "findings.nii.gz", *points) == [1, 0]
    assert sorted(values_at(out / LAST / "baseline_findings.nii.gz", *points)) == [1, 2]
    new, stable = values_at(out / LAST / "change.nii.gz", *points)
    assert abs(stable) < 5 < 40 < new
    assert stored.current(out, "visit2_T2").record.earlier == "visit1_T2"
    assert not list(out.glob("visit1*/*change*"))
    images = stored.current(out, LAST).images()
    assert images.earlier.grid.matches(images.later.grid)
    assert values_at(images.later, points[0])[0] > 1.4 * values_at(images.earlier, points[0])[0]


def test_a_rated_study_is_compared_without_its_scans_and_stays_as_it_was(out, capsys):
    identity = stored.current(out, LAST).identity
    for path in [*out.glob("*/*change.json"), *out.glob("*/*change.nii.gz")]:
        path.unlink()
    names = [row["case"] for row in rows(out / "summary.csv")]
    for name in names:
        rate(out, name)
    before = [record(out / name) for name in names]
    process(out, "--changes")
    assert "5 up to date, 3 compared;" in capsys.readouterr().out
    shutil.rmtree(out.parent / "in")
    assert run("run", out, "-o", out, "--changes", "--against", "baseline") == 0
    assert "1 compared;" in capsys.readouterr().out.replace("2 compared before, ", "")
    assert [record(out / name) for name in names] == before
    assert {row["rating"] for row in rows(out / "summary.csv")} == {"accept"}
    assert stored.current(out, LAST).identity == identity


def test_a_copy_elsewhere_gives_the_pair_the_same_identity(out, tmp_path_factory):
    copy = tmp_path_factory.mktemp("colleague") / "copy"
    assert run("export", out, "-o", copy) == 0
    assert making.compared(copy, LAST)[0].identity == stored.current(out, LAST).identity
    assert stored.current(out, LAST, Against.BASELINE).identity != stored.current(out, LAST).identity


def with_other_lambda(out, visit):
    assert run("run", out.parent / "in/anna" / visit / "FLAIR.nii", "-o", out, *TRIVIAL, "--lambda", 1) == 0


UPSETS = {
    "later result": lambda out: with_other_lambda(out, "visit3"),
    "earlier result": lambda out: with_other_lambda(out, "visit2"),
    "earlier mask": lambda out: erase_in_another_program(out / BEFORE / "mask.nii.gz", [0, 0, 0], 8),
    "earlier scan": lambda out: save(scan("visit1"), out.parent / "in/anna/visit2/FLAIR.nii"),
    "order": lambda out: regrouped(out, lambda entries: [entries[0], entries[2], entries[1]]),
}


@pytest.mark.parametrize("upset", UPSETS)
def test_an_outdated_comparison_is_not_given_takes_no_decision_and_leaves_no_image(out, upset):
    seen = decisions(out, LAST)
    UPSETS[upset](out)
    assert stored.current(out, LAST) is None or upset == "order"
    assert not seen.comparison.is_current()
    with pytest.raises(StaleError, match="look again"):
        seen.confirm(seen.comparison.candidates[0])
    summarise(out)
    assert not any((out / LAST / name).exists() for name in comparisons.FILES)


def test_a_file_that_is_away_only_suspends_a_comparison(out):
    files = stored.current_files(out, LAST)
    for name in (f"{LAST}/brain.nii.gz", f"{BEFORE}/mask.nii.gz", f"{BEFORE}/result.json", "visit1_FLAIR"):
        (out / name).rename(out.parent / "away")
        summarise(out)
        assert [path for path in files if not path.exists()] == [], name
        (out.parent / "away").rename(out / name)
    assert stored.current_files(out, LAST) == files
    (out / LAST / "baseline_change.nii.gz").unlink()
    with pytest.raises(StaleError, match=r"first visit are gone.*--changes --against baseline"):
        stored.current(out, LAST, Against.BASELINE).images()


def test_a_second_visit_is_one_comparison_against_both(out):
    for path in (out / BEFORE).glob("*change.json"):
        path.unlink()
    assert [each.kind for each in outcomes.compare_against(out, BEFORE, Against)] == [outcomes.COMPARED]
    assert (out / BEFORE / "baseline_change.json").exists()


def test_a_new_result_does_not_carry_the_images_along_but_keeps_what_a_user_changed(out):
    (out / LAST / "findings.csv").write_text("my notes")
    with mock.patch.object(stored, "renew"):
        with_other_lambda(out, "visit3")
    assert not list(out.glob(f"{LAST}/*change.nii.gz"))
    assert brainprep.load(out / LAST).candidates is None
    making.compared(out, LAST)
    assert (out / LAST / "old-findings.csv").read_text() == "my notes"


def test_a_visit_without_a_result_is_passed_over_in_words_until_it_has_one(out):
    for name in (BEFORE, "visit2_T2"):
        shutil.move(out / name, out.parent / name)
    assert stored.current(out, LAST).earlier_visit == "visit1"
    assert "visit2 has no usable series" in stored.current(out, LAST).notes[0]
    for name in (BEFORE, "visit2_T2"):
        shutil.move(out.parent / name, out / name)
    assert (stored.current(out, LAST).earlier_visit, stored.current(out, LAST).notes) == ("visit2", [])


def test_nothing_is_stored_if_a_result_changes_meanwhile_or_a_file_cannot_be_replaced(out):
    def files():
        return {path.name: path.stat().st_mtime_ns for path in (out / LAST).iterdir()}

    before, rename, real = files(), Path.rename, compare.compare

    def held_open(source, target):
        if source.name == "findings.csv":
            raise PermissionError(13, "Permission denied")
        return rename(source, target)

    with mock.patch.object(Path, "rename", held_open), pytest.raises(BrainPrepError, match="close what has it open"):
        making.make(out, LAST, Against.PREVIOUS)

    def overtaken(*arguments):
        UPSETS["earlier mask"](out)
        return real(*arguments)

    with mock.patch.object(compare, "compare", overtaken), pytest.raises(StaleError, match="while they were"):
        making.make(out, LAST, Against.PREVIOUS)
    assert files() == before


def test_a_guessed_order_and_another_protocol_are_said_with_it(out):
    def doubt(entries):
        entries[2].guesses["order"] = "The order is a guess."
        entries[2].details[LAST].protocol["slice_mm"] = 5

    regrouped(out, doubt)
    summarise(out)
    notes = json.loads((out / LAST / "change.json").read_text())["notes"]
    assert notes == stored.current(out, LAST).notes
    assert notes[0] == "The order is a guess."
    assert f"differs from that of {BEFORE} at visit2: this scan has slices of 5 mm" in notes[1]


@pytest.mark.parametrize(("kind", "is_taken"), [("FLAIR", True), ("unknown", False)])
def test_a_series_that_looks_different_is_taken_only_if_it_is_of_the_same_kind(out, kind, is_taken):
    regrouped(out, lambda entries: setattr(entries[0].details["visit1_FLAIR"], "kind", kind))
    known = {record(out / "visit1_FLAIR")["sha256"]["input"]: 0.67}
    with nullcontext() if is_taken else pytest.raises(NotComparableError, match="No earlier visit"):
        assert "looks different" in pairing_of(out, BEFORE, Against.PREVIOUS, known).notes[0]


def test_where_changes_cannot_be_sought_the_run_says_so(out, capsys):
    first, alone = out.parent / "in/anna/visit1/FLAIR.nii", out.parent / "alone"
    refused = {
        "add --visits": (*TRIVIAL, "--changes"),
        "for human scans": ("--method", "mouse", "--visits", "--changes"),
        "needs --changes": (*TRIVIAL, "--visits", "--against", "baseline"),
    }
    for words, options in refused.items():
        assert run("run", first, "-o", alone, *options) == 2
        assert words in capsys.readouterr().err
    assert run("run", first, "-o", alone, *TRIVIAL, "--visits", "--changes") == 0
    assert "Nothing was compared" in capsys.readouterr().out
    regrouped(out, lambda entries: entries[0].remove("visit1_T2"))
    assert run("run", out, "-o", out, "--changes") == 0
    assert "visit2_T2 was not compared. No earlier visit has an aligned series" in capsys.readouterr().out


def test_python_compares_a_visit_with_the_one_before(out):
    study = {"output": out.parent / "python", "patient": "p", "method": "trivial", "changes": True}
    with pytest.warns(UserWarning, match="no earlier visit"):
        (first,) = brainprep.process_visit([out.parent / "in/anna/visit1/FLAIR.nii"], visit="visit1", **study).values()
    (second,) = brainprep.process_visit([out.parent / "in/anna/visit2/FLAIR.nii"], visit="visit2", **study).values()
    assert (first.change, first.candidates) == (None, None)
    assert [row["kind"] for row in second.candidates] == ["new"]
    assert (second.findings.get_fdata().max(), second.change.shape) == (1, second.mask.shape)
    assert len(brainprep.load(out / LAST, against="baseline").candidates) == 2
    with pytest.raises(BrainPrepError, match="choose from previous, baseline"):
        brainprep.load(out / LAST, against="first")


def test_a_comparison_of_a_later_release_is_refused_and_left_alone(out):
    (out / LAST / "change.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match="update BrainPrep"):
        making.compared(out, LAST)
    summarise(out)
    assert (out / LAST / "change.nii.gz").exists()


@pytest.mark.parametrize(
    ("frame", "said"),
    [
        (Frame(affine([-1, 1, 1]), is_mni=True), ("left", "upper front of the brain", (-30, 20, 40))),
        (Frame(np.eye(4), is_mni=True, has_sides=False), ("", "upper front of the brain", (30, 20, 40))),
        (Frame(np.eye(4)), ("", "", (30, 20, 40))),
        (Frame(None, is_mni=True), ("", "", None)),
    ],
)
def test_side_and_place_are_given_only_where_they_are_known(frame, said):
    outline = Volume(np.ones((2, 2, 2)), affine(offset=[30, 20, 40]))
    lesion = lesion_at(np.array([30.0, 20, 40]), outline, frame, sign=1, kind="new", volume_mm3=8)
    assert (lesion.side, lesion.place, lesion.template_mm) == said


def test_decisions_are_kept_by_reader_and_by_comparison_with_their_history(out):
    ours = decisions(out, LAST, against=Against.BASELINE)
    first, second = ours.reading().lesions
    assert not ours.confirm(first, "larger").is_complete
    done = ours.dismiss(second)
    assert (verdicts(done), done.is_complete) == ([(1, "confirmed", "larger"), (2, "dismissed", "new")], True)
    assert verdicts(ours.take_back(done.lesions[0]))[0] == (1, "", "new")
    assert ours.restore(done.lesions) == done
    for other in (decisions(out, LAST), decisions(out, LAST, "colleague", Against.BASELINE)):
        assert not other.reading().is_begun
        assert other.confirm(other.comparison.candidates[0]).offers == ()
    assert ours.reading() == done
    with Reviews(out).open() as transaction:
        assert [row.reviewer for _, row in transaction.history(LAST)] == [*["reader"] * 6, "colleague"]
    with held_by_another(out), locks.without_waiting(), pytest.raises(locks.BusyError):
        ours.dismiss(first)


def test_where_the_baseline_is_the_visit_before_there_is_one_set_of_decisions(out):
    before = decisions(out, BEFORE)
    assert before.confirm(before.comparison.candidates[0]) == decisions(out, BEFORE, against=Against.BASELINE).reading()


def test_a_decision_follows_its_place_when_another_machine_ranks_and_places_candidates_otherwise(out):
    ours = decisions(out, LAST, against=Against.BASELINE)
    first, second = ours.comparison.candidates
    ours.confirm(first)

    def elsewhere(*candidates):
        shifted = (replace(c.moved(affine(offset=1)), number=n, key=f"{n}") for n, c in enumerate(candidates, 1))
        listed = replace(ours.comparison.record, candidates=tuple(shifted))
        return verdicts(Decisions(replace(ours.comparison, record=listed), "reader").reading())

    assert elsewhere(second, first) == [(1, "", "new"), (2, "confirmed", "new")]
    assert elsewhere(second) == [(1, "", "new"), (0, "confirmed", "new")]


def test_a_click_adds_a_missed_lesion_once_with_its_volume_and_kind(out):
    ours = decisions(out, LAST)
    images, centre = ours.comparison.images(), place(SECOND, "visit3")
    missed = replace(images, labels=images.labels.with_data(0 * images.labels.data))
    ours.add(missed, centre + 1)
    (lesion,) = ours.add(missed, centre - 1.5).confirmed
    assert (lesion.number, lesion.kind, lesion.direction, lesion.is_outlined) == (0, "new", "brighter", True)
    assert lesion.volume_mm3 == pytest.approx(4 / 3 * np.pi * 4.5**3, rel=0.25)
    assert values_at(clicks.outline_at(missed, np.array(lesion.world_mm)).whole(), centre, HEALTHY) == [1, 0]
    assert ours.take_back(lesion).confirmed == []
    assert verdicts(ours.add(images, centre)) == [(1, "confirmed", "new")]
    unseen = ours.add(images, HEALTHY, "smaller").lesions[-1]
    assert (unseen.kind, unseen.volume_mm3, unseen.is_outlined) == ("smaller", 33.5, False)
    with pytest.raises(InputError, match="outside"):
        ours.add(images, [70, 70, 70])


def test_a_click_may_miss_the_brain_by_2_mm_but_not_by_5(out):
    images = stored.current(out, LAST).images()
    brain = transform_points(images.later.voxel_to_world, np.argwhere(images.later.data))
    edge, outwards = brain[brain[:, 2].argmax()], np.array([0, 0, 1.0])  # only above it is there background
    assert clicks.clicked_lesion(images, edge + 2 * outwards, Frame(None)).volume_mm3 > 0
    with pytest.raises(InputError, match="outside"):
        clicks.clicked_lesion(images, edge + 5 * outwards, Frame(None))


@pytest.mark.parametrize(("around", "nearby", "is_outlined"), [(30, 30, True), (8, 8, False), (30, 90, False)])
def test_a_click_outlines_a_large_change_but_not_faint_shading_or_a_stronger_neighbour(
    out, around, nearby, is_outlined
):
    images = stored.current(out, LAST).images()
    wide, small = (region(images.difference.whole(), HEALTHY + mm, radius) for mm, radius in ((0, 20), (7, 4)))
    painted = replace(images, difference=Patch.of(wide.with_data(np.where(small.data, nearby, around * wide.data))))
    volume = clicks.clicked_lesion(painted, HEALTHY, Frame(None)).volume_mm3
    assert volume == pytest.approx(4 / 3 * np.pi * (20 if is_outlined else 2) ** 3, rel=0.05)


def test_decisions_on_an_outdated_comparison_do_not_count_but_can_be_taken_over(out):
    old = decisions(out, LAST)
    old.confirm(old.comparison.candidates[0], "larger")
    old.add(old.comparison.images(), HEALTHY)
    assert (
        run("run", out.parent / "in/anna/visit3", "-o", out, *TRIVIAL, "--lambda", 1, "--overwrite", "--changes") == 0
    )
    new = decisions(out, LAST)
    assert (verdicts(new.reading()), len(new.reading().offers)) == ([(1, "", "new")], 2)
    assert decisions(out, LAST, "colleague").reading().offers == ()
    taken = new.take_over()
    assert (verdicts(taken), taken.offers) == ([(1, "confirmed", "larger"), (0, "confirmed", "new")], ())


def test_a_run_with_other_options_keeps_the_earlier_result_of_a_comparison_that_was_read(out, capsys):
    ours = decisions(out, LAST)
    ours.confirm(ours.comparison.candidates[0])
    with_other_lambda(out, "visit2")
    assert ours.comparison.is_current()
    ours.take_back(ours.comparison.candidates[0])
    with_other_lambda(out, "visit2")
    assert "comparisons of 2 series no longer count" in capsys.readouterr().out


def test_reading_and_deciding_need_no_torch(out):
    code = (
        "import sys, pathlib; from BrainPrepLib.methods.registry import METHODS; METHODS['trivial'] = METHODS['npp'];"
        "from BrainPrepLib.study.changes import decisions, making;"
        f"found, images = making.compared(pathlib.Path(sys.argv[1]), {LAST!r});"
        f"print(len(decisions.Decisions(found, 'r').add(images, {HEALTHY.tolist()}).confirmed), 'torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code, out], env=os.environ, text=True).split() == [
        "1",
        "False",
    ]
