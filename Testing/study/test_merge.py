"""A colleague's decisions and edits come back whole, in whatever order their copies do."""

import itertools
import random
import re
import shutil
from unittest import mock

import numpy as np
import pytest

from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.study.exchange import offers
from BrainPrepLib.study.exchange.merge import merge
from BrainPrepLib.study.review import database
from BrainPrepLib.study.review.database import RATINGS, REASONS, Reviews
from BrainPrepLib.study.review.worklist import Worklist
from sharing import decide, exported, offered, ratings, remark, review_of, sent
from support import rate, record, released, rows, run, save, study
from trivial import TRIVIAL, Window, erase_in_another_program, small_head, values_at

HERE, THERE = [30, -10, 20], [-30, -10, 20]  # both are inside the trivial mask


@pytest.fixture(scope="module")
def processed(tmp_path_factory, trivial_method):
    """Three cases that stand alone in `out`, and one visit of two series in `visit`."""
    folder = tmp_path_factory.mktemp("merging") / "first"
    study(folder / "in", 3, small_head())
    assert run("run", folder / "in", "-o", folder / "out", *TRIVIAL) == 0
    for name, brightness in (("T1", 1), ("FLAIR", 2)):
        save(small_head(brightness=brightness), folder / f"scans/anna/visit1/{name}.nii")
    assert run("run", folder / "scans", "-o", folder / "visit", "--visits", *TRIVIAL) == 0
    return folder.rename(folder.with_name("moved"))


@pytest.fixture
def out(processed, tmp_path):
    return shutil.copytree(processed, tmp_path / "site") / "out"


@pytest.fixture
def visit(out):
    return out.with_name("visit")


def untagged(by_case_and_reader):
    return sorted((case, re.sub(r"#\w{6}", "#", reader), value) for (case, reader), value in by_case_and_reader.items())


def history(out):
    with Reviews(out).open() as transaction:
        return transaction.history()


def outcome(out):
    """All that a user can see of the reviews."""
    reviews = {item.case.name: item.review for item in Worklist(out).items}
    findings = {
        (name, reader, key): each.value
        for name, review in reviews.items()
        for reader, decided in review.findings.items()
        for key, each in decided.items()
    }
    table = [row | {"input": ""} for row in rows(out / "summary.csv")]
    made = [(each.id, each.readers, each.time) for each in offers.list_offers(out)]
    return table, {name: review.reasons for name, review in reviews.items()}, findings, made


def work_at_random(copy, chance):
    name, reader = f"case{chance.randrange(3)}", chance.choice(["admin", "admin", "ben"])
    match chance.randrange(8):
        case 0:
            remark(copy, name, reader, f"draft {chance.random()}", chance.choice(["", f"said {chance.random()}"]))
        case 1:
            remark(copy, name, reader, [chance.choice(REASONS)])
        case 2:
            decide(copy, name, reader, chance.choice(["", "confirmed", "rejected"]))
        case 3:
            Window(copy, name, reader).erase([chance.randint(-40, 40), -10, 20], 10)
        case _:
            rate(copy, name, chance.choice([*RATINGS, ""]), reader)


@pytest.mark.parametrize("seed", [4, 9])
def test_the_outcome_depends_neither_on_the_order_of_merges_nor_on_repeating_one(out, tmp_path, seed):
    """Copies are worked on, duplicated and exported again, by readers who share a login and whose clocks jump."""
    chance = random.Random(seed)
    rate(out, "case0", "accept", "admin")
    copies, returned = [exported(out, tmp_path / "copy", "--with-scans")], []
    assert run("run", out.parent / "in/case2.nii", "-o", out, "--lambda", 1, *TRIVIAL) == 0
    with mock.patch.object(database, "now", lambda: f"{chance.randint(2020, 2022)}-01-01T00:00:00+00:00"):
        for turn in range(4):
            if turn % 2 == seed % 2:
                copies.append(sent(copies[0], f"duplicate{turn}"))
            for _ in range(6):
                work_at_random(copies[-1] if turn == 3 else chance.choice(copies), chance)
            copy = chance.choice(copies)
            returned.append(exported(copy, tmp_path / "again") if turn == 2 else sent(copy, f"returned{turn}"))
    returned += copies[-1:]
    outcomes = []
    for number, order in enumerate([returned, returned[::-1], chance.sample(returned, len(returned))]):
        merged = shutil.copytree(out, out.with_name(f"merged{number}"))
        for copy in order:
            merge(merged, copy)
        outcomes.append(outcome(merged))
    assert outcomes[1] == outcomes[0]
    assert outcomes[2] == outcomes[0]
    assert len(rows_before := history(merged)) > len(history(out)) + 5
    merge(merged, chance.choice(returned))
    assert history(merged) == rows_before
    assert ratings(merged)["case0", "admin"] == "accept"


def test_an_older_copy_does_not_undo_a_newer_whatever_the_clock_says(out, tmp_path):
    copy = exported(out, tmp_path / "copy")
    with mock.patch.object(database, "now", lambda: "2031-01-01T00:00:00+00:00"):
        rate(copy, "case0", "reject", "ben")
        remark(copy, "case0", "ben", "cut")
    older = sent(copy, "older")
    rate(copy, "case0", "accept", "ben")
    remark(copy, "case0", "ben", "fine after all")
    assert "1 new rating was" in merge(out, copy)
    assert "0 new ratings" in merge(out, older)
    assert (ratings(out), review_of(out, "case0").comments) == ({("case0", "ben"): "accept"}, {"ben": "fine after all"})


def test_readers_with_one_login_stay_apart_and_a_renamed_copy_is_one_reader(out, tmp_path):
    rate(out, "case0", "accept", "admin")
    first = exported(out, tmp_path / "first")
    second = sent(first, "second")
    with mock.patch.object(database, "now", lambda: "2031-01-01T00:00:00+00:00"):
        for copy, value in ((first, "reject"), (second, "needs editing")):
            rate(copy, "case1", "accept", "admin")
            rate(copy, "case0", value, "admin")
    said = [merge(out, copy) for copy in (first, second, sent(first, "renamed"))]
    assert "filed as “admin (#" in said[0]
    assert untagged(ratings(out)) == [
        ("case0", "admin", "accept"),
        ("case0", "admin (#)", "needs editing"),
        ("case0", "admin (#)", "reject"),
        ("case1", "admin (#)", "accept"),
        ("case1", "admin (#)", "accept"),
    ]


def test_a_copy_that_was_duplicated_half_way_loses_neither_branch(out, tmp_path):
    rate(out, "case2", "accept", "admin")
    first = sent(out, "by-hand")
    rate(first, "case0", "accept", "admin")
    second = sent(first, "second")
    for copy, value in ((first, "reject"), (second, "needs editing")):
        rate(copy, "case1", value, "admin")
        merge(out, copy)
    assert untagged(ratings(out)) == [
        ("case0", "admin (#)", "accept"),
        ("case1", "admin (#)", "needs editing"),
        ("case1", "admin (#)", "reject"),
        ("case2", "admin", "accept"),
    ]


@pytest.mark.parametrize("side", ["ours", "theirs"])
@pytest.mark.parametrize("file", ["T1/brain.nii.gz", "T1/result.json"])
def test_absence_only_suspends(visit, tmp_path, side, file):
    copy = exported(visit, tmp_path / "copy")
    for name in ("T1", "FLAIR"):
        rate(visit, name, "accept", "ours")
        rate(copy, name, "accept", "theirs")
    path = (visit if side == "ours" else copy) / file
    path.rename(tmp_path / "away")
    assert ("1 more is suspended" in merge(visit, copy)) == (side == "ours")
    (tmp_path / "away").rename(path)
    assert ratings(visit) == dict.fromkeys(itertools.product(["T1", "FLAIR"], ["ours", "theirs"]), "accept")


def test_a_rating_of_another_result_is_kept_as_withdrawn_and_leaves_ours_alone(visit, tmp_path):
    copy = exported(visit, tmp_path / "copy", "--with-scans")
    Window(copy, "T1", "theirs").erase(HERE)
    rate(copy, "T1", "accept", "theirs")
    for name in ("T1", "FLAIR"):
        rate(visit, name, "accept", "ours")
    assert "1 more is kept as withdrawn" in merge(visit, copy)
    assert ratings(visit) == {("T1", "ours"): "accept", ("FLAIR", "ours"): "accept"}
    assert "another result" in review_of(visit, "T1").withdrawn["theirs"].withdrawn_because


def test_a_withdrawal_in_the_copy_holds_for_its_own_reader_alone_also_in_the_next_export(out, tmp_path):
    rate(out, "case0", "accept", "ours")
    copy = exported(out, tmp_path / "copy", "--with-scans")
    rate(copy, "case0", "accept", "theirs")
    Window(copy, "case0", "theirs").erase(HERE)
    merge(out, copy)
    assert ratings(out) == ratings(exported(out, tmp_path / "next")) == {("case0", "ours"): "accept"}
    assert "in the copy" in review_of(out, "case0").withdrawn["theirs"].withdrawn_because


def test_a_decision_on_a_finding_travels_and_protects_the_result(out, tmp_path):
    decide(out, "case0", "ours", "confirmed")
    copy = exported(out, tmp_path / "copy")
    assert list(review_of(copy, "case0").findings) == ["ours"]
    for name, decisions in (("case1", ["confirmed"]), ("case2", ["confirmed", ""])):
        for decision in decisions:
            decide(copy, name, "theirs", decision)
    merge(out, copy)

    def lambdas_after_a_run(*flags):
        assert run("run", out.parent / "in", "-o", out, *flags, *TRIVIAL) == 0
        return [record(out / f"case{n}")["lambda"] for n in range(3)]

    assert lambdas_after_a_run("--lambda", 1) == [0.1, 0.1, 1]
    assert lambdas_after_a_run("--lambda", 2, "--overwrite") == [2, 2, 2]
    assert lambdas_after_a_run("--lambda", 3) == [3, 3, 3]


def test_edits_are_offered_with_their_makers_and_never_applied(out, tmp_path):
    Window(out, "case2", "ours").erase(HERE)
    copy = exported(out, tmp_path / "copy", "--with-scans")
    Window(out, "case2", "ours").erase(THERE)
    (out / "case2/old-mask.nii.gz").unlink()
    Window(copy, "case0", "ben").erase(HERE)
    older = sent(copy, "older")
    Window(copy, "case0", "ben").erase(THERE)
    Window(copy, "case2", "ben").paint_lesion(THERE)
    erase_in_another_program(copy / "case1/mask.nii.gz", HERE)
    before = {path: path.read_bytes() for path in out.glob("case*/*")}
    assert "3 edited masks or lesions are offered" in merge(out, copy)
    assert "offered" not in merge(out, older)
    assert offered(out) == [
        ("case0", "mask", ("ben",), "open"),
        ("case1", "mask", (), "open"),
        ("case2", "lesion", ("ben",), "open"),
    ]
    assert values_at(offers.list_offers(out, "case0")[0].load().whole(), HERE, THERE, [0, -10, 20]) == [0, 0, 1]
    assert {path: path.read_bytes() for path in out.glob("case*/*")} == before


def test_an_offer_is_taken_through_the_ledger_and_reaches_the_visit(visit, tmp_path, capsys):
    copy = exported(visit, tmp_path / "copy", "--with-scans")
    window = Window(copy, "FLAIR", "ben")
    window.erase(HERE)
    Window(copy, "FLAIR", "ben").paint_lesion(THERE)
    for name in ("T1", "FLAIR"):
        rate(visit, name, "accept", "ours")
    ours = (visit / "FLAIR/mask.nii.gz").read_bytes()
    assert run("merge", visit, copy) == 0
    lesion, mask, anchors = offers.list_offers(visit)
    assert f"{mask.id}  open   FLAIR: mask by ben" in capsys.readouterr().out
    assert run("merge", visit, "--take", mask.id, "--take", lesion.id, "--leave", anchors.id, "--reader", "ours") == 0
    np.testing.assert_array_equal(read_volume(visit / "FLAIR/mask.nii.gz").data, window.mask.whole().data)
    assert (visit / "FLAIR/old-mask.nii.gz").read_bytes() == ours
    assert (values_at(visit / "T1/mask.nii.gz", HERE), values_at(visit / "T1/lesion.nii.gz", THERE)) == ([0], [1])
    assert [(row["status"], row["rating"], row["edited"]) for row in rows(visit / "summary.csv")] == [
        ("ok", "", "True")
    ] * 2
    assert "ours changed" in review_of(visit, "FLAIR").withdrawn["ours"].withdrawn_because
    merge(visit, copy)
    assert [each.verdict for each in offers.list_offers(visit)] == ["taken", "taken", "left"]
    assert (run("merge", visit, "--take", "0000"), run("merge", visit)) == (2, 2)


def test_a_lesion_that_a_colleague_has_erased_is_offered_as_empty(out, tmp_path):
    Window(out, "case0", "ours").paint_lesion(HERE)
    window = Window(copy := exported(out, tmp_path / "copy", "--with-scans"), "case0", "ben")
    window.lesion = None
    window.save()
    merge(out, copy)
    (offer,) = offers.list_offers(out)
    assert run("merge", out, "--take", offer.id) == 0
    assert [path.name for path in out.glob("case0/*lesion*")] == ["old-lesion.nii.gz"]


@pytest.mark.parametrize("merged_before", [False, True])
def test_a_copy_that_a_release_exported_and_rated_merges(tmp_path, merged_before):
    out, copy = released(tmp_path, "0.6") / "study/brainprep", released(tmp_path, "0.6-copy") / "copy"
    if merged_before:
        shutil.copy(tmp_path / "merged-before.sqlite", out / "reviews.sqlite")
    before, theirs = ratings(out), (copy / "reviews.sqlite").read_bytes()
    for folder in (copy, sent(copy, "renamed")):
        merge(out, folder)
    second = "second (copy)" if merged_before else "second (#)"
    new = {("visit1_T1", second): "needs editing", ("visit1_T1", "third"): "accept", ("FLAIR", "third"): "accept"}
    assert untagged(ratings(out)) == untagged(before | new)
    assert review_of(out, "FLAIR").comments == {"third": "fine"}
    assert list(review_of(out, "visit2_T1").withdrawn) == ["third"]
    assert offered(out) == [("visit2_T1", "mask", ("third",), "open")]
    assert (copy / "reviews.sqlite").read_bytes() == theirs
