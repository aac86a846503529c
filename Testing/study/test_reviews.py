import shutil
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from BrainPrepLib.errors import InputError
from BrainPrepLib.study.report.agreement import agreements
from BrainPrepLib.study.review.database import Rating, Review, Reviews
from BrainPrepLib.study.review.ledger import ConflictError
from BrainPrepLib.study.review.worklist import Worklist
from support import ROOT


def rate(worklist, index, rating):
    item, ledger = worklist.items[index], worklist.ledger
    worklist.out.mkdir(exist_ok=True)
    ledger.rate(item.case, "r1", rating, ledger.state(item.case).on_disk.identity, replacing=None)
    worklist.remember_place("r1", item)


def add(out, name):
    with Reviews(out).open(write=True) as transaction:
        transaction.add(name, "rating", "accept", "r", "identity")


def load(out):
    with Reviews(out).open() as transaction:
        return transaction.reviews()


@pytest.fixture
def folder(tmp_path):
    for name in "bcd":
        (tmp_path / "study" / name).mkdir(parents=True)
        (tmp_path / "study" / name / "T1.nii").write_text(name)
    return tmp_path / "study"


def ratings(worklist):
    return {item.case.path.parent.name: item.review.rating for item in worklist.items}


def test_decisions_follow_their_cases_through_moves_additions_and_removals(folder):
    worklist = Worklist.open(folder)
    rate(worklist, 0, rating="reject"), rate(worklist, 1, rating="needs editing")
    folder = folder.rename(folder.with_name("moved"))
    shutil.move(folder / "b", folder.parent / "b")
    shutil.copytree(folder / "d", folder / "a")
    worklist = Worklist.open(folder)
    assert ratings(worklist) == {"a": "", "c": "needs editing", "d": ""}
    assert worklist.resume_at("r1", []).case.path.parent.name == "c"
    shutil.move(folder.parent / "b", folder / "b")
    shutil.rmtree(folder / "c")
    worklist = Worklist.open(folder)
    assert ratings(worklist) == {"a": "", "b": "reject", "d": ""}
    assert worklist.resume_at("r1", []).case.path.parent.name == "a"


def test_a_copy_of_a_study_points_at_its_own_scans(folder):
    rate(Worklist.open(folder), 0, rating="reject")
    copy = shutil.copytree(folder, folder.with_name("copy"))
    assert Worklist.open(copy / "brainprep").items[0].case.path == copy / "b/T1.nii"


def test_two_windows_keep_each_others_decisions(folder):
    first, second = Worklist.open(folder), Worklist.open(folder)
    rate(first, 0, rating="reject"), rate(second, 1, rating="reject")
    second.ledger.remark(second.items[0].case, None, "r1", "seen too")
    with pytest.raises(ConflictError, match=r"r1 has rated.*reject"):
        rate(second, 0, rating="needs editing")
    review = Worklist.open(folder).items[0].review
    assert (review.rating, review.comments) == ("reject", {"r1": "seen too"})
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: add(first.out, f"n{n}"), range(40)))
    assert len(load(first.out)) == 42


def test_a_decision_outlives_a_kill(tmp_path):
    code = f"""
import os, pathlib
from BrainPrepLib.study.review.database import *
reviews = Reviews(pathlib.Path({str(tmp_path)!r}))
with reviews.open(write=True) as transaction:
    transaction.add("a", "rating", "accept", "r", "identity")
with reviews.open(write=True) as transaction:
    transaction.add("a", "rating", "reject", "r", "identity")
    os.kill(os.getpid(), 9)
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == -9
    assert load(tmp_path)["a"].rating == "accept"


def test_a_later_or_damaged_store_is_left_alone(tmp_path):
    sqlite3.connect(tmp_path / "reviews.sqlite").execute("PRAGMA user_version = 4").connection.close()
    with pytest.raises(InputError, match="format 4"):
        load(tmp_path)
    (tmp_path / "reviews.sqlite").write_bytes(b"junk" * 99)
    with pytest.raises(InputError, match="damaged"):
        add(tmp_path, "a")
    assert (tmp_path / "reviews.sqlite").read_bytes() == b"junk" * 99


def test_kappa():
    pairs = ["aa"] * 20 + ["ar"] * 5 + ["ra"] * 10 + ["rr"] * 15 + ["a"]
    reviews = [
        Review({who: Rating(value, who, "", "", 0) for who, value in zip("xy", pair, strict=False)}) for pair in pairs
    ]
    (found,) = agreements(reviews)
    assert (found.cases, found.agreed, found.kappa) == (50, 35, pytest.approx(0.4))  # (0.7 - 0.5) / (1 - 0.5)
