import shutil
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from BrainPrepLib.errors import InputError
from BrainPrepLib.study.reviews import ConflictError, Review, Reviews
from BrainPrepLib.study.worklist import Worklist
from support import ROOT


def rate(worklist, index, **values):
    item = worklist.items[index]
    worklist.out.mkdir(exist_ok=True)
    worklist.reviews.save(item.case.name, worklist.claim(item), item.review, values, "r1")
    worklist.reviews.remember_place("r1", item.case.name)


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
    rate(worklist, 0, rating="accept"), rate(worklist, 1, rating="reject")
    folder = folder.rename(folder.with_name("moved"))
    shutil.move(folder / "b", folder.parent / "b")
    shutil.copytree(folder / "d", folder / "a")
    worklist = Worklist.open(folder)
    assert ratings(worklist) == {"a": "", "c": "reject", "d": ""}
    assert worklist.resume_at("r1", []).case.path.parent.name == "c"
    shutil.move(folder.parent / "b", folder / "b")
    shutil.rmtree(folder / "c")
    worklist = Worklist.open(folder)
    assert ratings(worklist) == {"a": "", "b": "accept", "d": ""}
    assert worklist.resume_at("r1", []).case.path.parent.name == "a"


def test_a_copy_of_a_study_points_at_its_own_scans(folder):
    rate(Worklist.open(folder), 0, rating="accept")
    copy = shutil.copytree(folder, folder.with_name("copy"))
    assert Worklist.open(copy / "brainprep").items[0].case.path == copy / "b/T1.nii"


def test_two_windows_keep_each_others_decisions(folder):
    first, second = Worklist.open(folder), Worklist.open(folder)
    rate(first, 0, rating="accept"), rate(second, 1, rating="reject"), rate(second, 0, comment="seen too")
    with pytest.raises(ConflictError, match=r"r1 has set.*accept"):
        rate(second, 0, rating="reject")
    assert Worklist.open(folder).items[0].review.values == {"rating": "accept", "comment": "seen too"}
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: Reviews(first.out).save(f"n{n}", {}, Review(), {"rating": "accept"}, "r"), range(40)))
    assert len(first.reviews.load()) == 42


def test_a_decision_outlives_a_kill(tmp_path):
    code = f"""
import os, pathlib
from BrainPrepLib.study.reviews import *
reviews = Reviews(pathlib.Path({str(tmp_path)!r}))
reviews.save("a", {{}}, Review(), {{"rating": "accept"}}, "r")
with reviews._open(write=True) as database:
    database.execute("DELETE FROM decisions")
    os.kill(os.getpid(), 9)
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == -9
    assert Reviews(tmp_path).load()["a"].rating == "accept"


def test_a_later_or_damaged_store_is_left_alone(tmp_path):
    sqlite3.connect(tmp_path / "reviews.sqlite").execute("PRAGMA user_version = 2").connection.close()
    with pytest.raises(InputError, match="format 2"):
        Reviews(tmp_path).load()
    (tmp_path / "reviews.sqlite").write_bytes(b"junk" * 99)
    with pytest.raises(InputError, match="damaged"):
        Reviews(tmp_path).save("a", {}, Review(), {"rating": "accept"}, "r")
    assert (tmp_path / "reviews.sqlite").read_bytes() == b"junk" * 99
