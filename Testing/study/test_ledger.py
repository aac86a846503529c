"""A rating counts only while the files on disk are the result that its reader saw, whatever happens in between."""

import errno
import functools
import hashlib
import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from BrainPrepLib.errors import BrainPrepError, InputError
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.morphology import grow
from BrainPrepLib.study.inputs import digests
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.review import ledger
from BrainPrepLib.study.review.ledger import Ledger, Made, ProtectedError, StaleError
from BrainPrepLib.study.review.worklist import Worklist, locate, summarise
from BrainPrepLib.study.run.batch import shared_engine
from BrainPrepLib.study.run.jobs import WRITTEN, Job
from BrainPrepLib.study.storage import bids, store
from support import analyse, head, rate, run, save
from trivial import TRIVIAL, Window, erase_in_another_program, region, small_head, values_at


def leave_reviewed(state):
    if state.protected:
        raise ProtectedError


pytestmark = pytest.mark.usefixtures("trivial_method")
READERS = st.sampled_from(["first", "second"])  # each has a window of their own
SCANS = [head(6.0), head(6.0).with_data(2 * head(6.0).data)]


class Killed(BaseException):
    """Nothing catches it, so nothing after it happens."""


@functools.cache
def analysed(scan):
    return analyse(SCANS[scan], "trivial")


@functools.cache
def result_of(scan, lam, edited):
    mask = grow(analysed(scan).result().volume("mask"), -6) if edited else None
    return analysed(scan).result(lam, mask)


class Study(RuleBasedStateMachine):
    """The model knows nothing of identities: it remembers the bytes that each reader had in front of them."""

    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.scan, self.out = 0, self.folder / "out"
        self.case = Worklist(self.out, [Case.of(save(SCANS[0], self.folder / "scan.nii"))]).items[0].case
        self.rated, self.seen, self.count, self.others = {}, {}, 0, 0
        self.write(0.1, False)
        for reader in ("first", "second"):
            self.look(reader)

    def teardown(self):
        shutil.rmtree(self.folder)

    def files(self):
        paths = [self.case.path, *sorted((self.out / "scan").glob("[bfm]*.nii.gz"))]
        return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()

    def write(self, lam, edited, **how):
        result = result_of(self.scan, lam, edited)
        made = Made(analysed(self.scan).finding.scan, result, digests.fingerprint(self.case, result.settings))
        Ledger(self.out).write(self.case, made, **how)

    @rule(reader=READERS)
    def look(self, reader):
        state = Ledger(self.out).state(self.case)
        self.seen[reader] = state.on_disk.identity, self.files()

    @rule(reader=READERS, value=st.sampled_from(["accept", "accept", "reject", ""]), look=st.booleans())
    def rate(self, reader, value, look):
        self.look(reader) if look else None
        identity, files = self.seen[reader]
        try:
            Ledger(self.out).rate(self.case, reader, value, identity)
        except StaleError:
            on_disk = Ledger(self.out).state(self.case).on_disk
            assert files != self.files() or on_disk.scan or on_disk.altered or identity != on_disk.identity
        else:
            assert files == self.files()
            self.rated[reader], self.count = (value, files), self.count + 1

    @rule(reader=READERS, lam=st.sampled_from([0.1, 1.0]), edited=st.booleans())
    def edit_or_tune(self, reader, lam, edited):
        self.write(lam, edited, by=reader)
        self.look(reader)

    @rule(reader=READERS)
    def move_lambda(self, reader):
        with suppress(StaleError):
            Ledger(self.out).choose(self.case, reader, "lam", 3.0, self.seen[reader][0])
            self.rated = {}

    @rule(overwrite=st.booleans())
    def run_again(self, overwrite):
        accepted, before = any(value == "accept" for value, _ in self.rated.values()), self.files()
        with suppress(ProtectedError):
            self.write(10.0, False, check=None if overwrite else leave_reviewed)
        assert overwrite or not accepted or self.files() == before

    @rule()
    def replace_the_scan(self):
        self.scan = 1 - self.scan
        save(SCANS[self.scan], self.case.path)

    @rule()
    def change_the_mask_elsewhere(self):
        save(SCANS[0].with_data((SCANS[0].data > 50).astype("u1")), self.out / "scan/mask.nii.gz")

    @rule(name=st.sampled_from(["", "result.json", "mask.nii.gz", "brain.nii.gz", None]), half=st.booleans())
    def be_away_for_a_while(self, name, half):
        path, away = self.case.path if name is None else self.out / "scan" / name, self.folder / "away"
        path.rename(away)
        if half and away.is_file():
            path.write_bytes(away.read_bytes()[:60])
        summarise(self.out)
        Ledger(self.out).state(self.case)
        away.replace(path)

    @precondition(lambda self: not Ledger(self.out).state(self.case).on_disk.scan)
    @rule()
    def move_the_scan(self):
        moved = self.case.path.rename(Path(tempfile.mkdtemp(dir=self.folder)) / "moved.nii")
        assert locate(self.out, moved.parent) == 1
        self.case = next(item.case for item in Worklist(self.out).items if item.case.name == "scan")
        assert self.case.path == moved

    @rule()
    def add_bids(self):
        bids.start(self.out)

    @rule()
    def run_beside_on_a_scan_of_the_same_name(self):
        """It chose its folder before ours was written."""
        other = Case.of(save(SCANS[1], Path(tempfile.mkdtemp(dir=self.folder)) / "scan.nii"))
        before = self.files()
        job = Job(other, result_of(1, 0.1, False).settings, self.out).read().compute(shared_engine()).write()
        assert job.outcome == WRITTEN, job.error
        self.others += 1
        assert self.files() == before

    @rule(reader=READERS, at=st.sampled_from(["before", "between the renames", "after"]))
    def kill(self, reader, at):
        rename, calls = store._rename, []

        def dying(source, target):
            calls.append(source)
            if len(calls) == {"before": 1, "between the renames": 2}.get(at):
                raise Killed
            rename(source, target)

        with (
            mock.patch.object(store, "_rename", dying),
            mock.patch.object(ledger, "_note_replacement", side_effect=Killed),
            suppress(Killed),
        ):
            self.write(3.0, True, by=reader)
        assert Worklist(self.out).items[0].record is not None  # as the next start does

    @rule(reader=READERS)
    def full_disk(self, reader):
        before = self.files()
        full = OSError(errno.ENOSPC, "No space left on device")
        with mock.patch.object(os, "fsync", side_effect=full), pytest.raises(BrainPrepError, match="no space"):
            self.write(3.0, True, by=reader)
        assert self.files() == before

    @invariant()
    def only_ratings_of_these_files_count_and_none_is_lost(self):
        self.rated = {reader: rated for reader, rated in self.rated.items() if rated[1] == self.files()}
        expected = {reader: value for reader, (value, _) in self.rated.items() if value}
        item, *others = Worklist(self.out).as_on_disk()
        assert [(other.record is not None, other.review.ratings) for other in others] == [(True, {})] * self.others
        assert {reader: rating.value for reader, rating in item.review.ratings.items()} == expected
        with Ledger(self.out).reviews.open() as transaction:
            assert sum(decision.field == "rating" for _, decision in transaction.history()) == self.count


TestStudy = Study.TestCase
TestStudy.settings = settings(max_examples=20, stateful_step_count=18)


SERIES = ("T1", "T2", "FLAIR")
ERASED, LESIONS = [(50, -20, 20), (-50, -20, 20), (0, 40, 20)], [(0, -60, 30), (0, -15, 50)]
SHIFTS = [(0, 0, 0), (0, 0, 10)]  # of a scan, and of its repeat


@functools.cache
def plain_mask(shift):
    return analyse(small_head(shift), "trivial").finding.mask.whole()


class Visit(RuleBasedStateMachine):
    """A visit that grows, whose scans are replaced, and whose masks are edited in the panel and elsewhere.

    The model knows only the places in the head that a reader erased or marked, and the bytes that they rated.
    """

    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.out, self.lying, self.rated = self.folder / "out", {}, {}
        self.work = {}  # by series, file and place: where that was in the scanner, and whether it may be given up
        self.add_a_series(), self.add_a_series()

    def teardown(self):
        shutil.rmtree(self.folder)

    def pick(self, number):
        return list(self.lying)[number % len(self.lying)]

    def scan(self, name, shift):
        self.lying[name] = shift
        save(small_head(shift, SERIES.index(name) + 1), self.folder / f"{name}.nii")

    def files(self, name):
        paths = [self.folder / f"{name}.nii", *sorted((self.out / name).glob("[bfm]*[^0-9].nii.gz"))]
        return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()

    def items(self):
        return {item.case.name: item for item in Worklist(self.out).looked_at()}

    def run(self, names, *more):
        run("run", *(self.folder / f"{name}.nii" for name in names), "-o", self.out, "--visits", *TRIVIAL, *more)

    def cancel_request(self, name):
        """The user has asked for this series afresh. For the anchor, that takes back the edits that it shared."""
        for key, (point, _) in self.work.items():
            if key[0] == name or (name == SERIES[0] and key[1] == "mask"):
                self.work[key] = point, True

    @precondition(lambda self: len(self.lying) < len(SERIES))
    @rule()
    def add_a_series(self):
        self.scan(name := SERIES[len(self.lying)], SHIFTS[0])
        self.run([name])

    @rule(number=st.integers(0, 2))
    def replace_a_scan(self, number):
        name = self.pick(number)
        self.scan(name, SHIFTS[1 - SHIFTS.index(self.lying[name])])

    @rule(number=st.integers(0, 2), place=st.sampled_from(ERASED))
    def erase_elsewhere(self, number, place):
        if not self.items()[name := self.pick(number)].scan:
            point = np.add(place, self.lying[name])
            erase_in_another_program(self.out / name / "mask.nii.gz", point)
            self.work[name, "mask", place] = point, False

    @rule(number=st.integers(0, 2), place=st.sampled_from(ERASED + LESIONS))
    def edit_in_the_panel(self, number, place):
        name, kind = self.pick(number), "mask" if place in ERASED else "lesion"
        with suppress(InputError):  # its scan was replaced
            window, point = Window(self.out, name), np.add(place, self.lying[name])
            was = window.opened.result.images.get(kind)
            if (0 if was is None else values_at(was.whole(), point)[0]) == (kind == "mask"):
                saved = window.erase(point) if kind == "mask" else window.paint_lesion(point)
                self.work[name, kind, place] = point, bool(saved.refusal)

    @rule(number=st.integers(0, 2), redo=st.booleans())
    def open_in_the_panel(self, number, redo):
        if self.items()[name := self.pick(number)].scan and redo:
            self.cancel_request(name)
        with suppress(InputError):
            Window(self.out, name, redo=redo)

    @rule(number=st.integers(0, 2))
    def accept(self, number):
        with suppress(StaleError):
            rate(self.out, name := self.pick(number))
            self.rated[name] = self.files(name)

    @rule(number=st.integers(0, 2))
    def overwrite(self, number):
        self.cancel_request(name := self.pick(number))
        self.run([name], "--overwrite")

    @rule()
    def run_again(self):
        self.items()  # which withdraws the ratings of a visit that has changed
        accepted = {name: self.files(name) for name, item in self.items().items() if item.review.ratings}
        self.run(self.lying)
        items = self.items()
        assert {name: self.files(name) for name in accepted} == accepted
        if all(item.status == "ok" for item in items.values()):
            for (_, kind, place), (_, given_up) in self.work.items():
                for name, shift in () if given_up else self.lying.items():
                    found = values_at(self.out / name / f"{kind}.nii.gz", np.add(place, shift))
                    assert found == [kind == "lesion"], f"all is ok, but {name} lacks the {kind} edit at {place}"

    @invariant()
    def no_work_is_lost(self):
        """It is still in the result, or else it was given up and there is a copy."""
        for (name, kind, place), (point, given_up) in self.work.items():
            paths = (self.out / name).glob(f"*{kind}*.nii.gz" if given_up else f"{kind}.nii.gz")
            found = [values_at(path, point)[0] for path in paths if not path.name.startswith("anchor")]
            assert (kind == "lesion") in found, f"the {kind} edit of {name} at {place} is gone"

    @invariant()
    def a_mask_that_is_up_to_date_fits_its_scan(self):
        for name, item in self.items().items():
            if item.status in ("ok", "check"):
                mask, plain = read_volume(self.out / name / "mask.nii.gz"), plain_mask(self.lying[name])
                wrong = mask.data != plain.data
                for place in ERASED:
                    wrong &= region(mask, np.add(place, self.lying[name]), 35).data == 0
                assert wrong.sum() < 0.03 * plain.data.sum(), name

    @invariant()
    def only_ratings_of_these_files_count(self):
        for name, item in self.items().items():
            assert not item.review.ratings or self.rated[name] == self.files(name), name


TestVisit = Visit.TestCase
TestVisit.settings = settings(max_examples=12, stateful_step_count=14)
RIGHT, LEFT, _ = ERASED


@pytest.mark.parametrize(
    "steps",
    [
        [("edit_in_the_panel", 1, RIGHT), ("replace_a_scan", 0), ("overwrite", 0), ("open_in_the_panel", 1, True)],
        [("erase_elsewhere", 1, RIGHT), ("replace_a_scan", 0), ("run_again",), ("add_a_series",)],
        [("erase_elsewhere", 1, LEFT), ("run_again",), ("add_a_series",), ("erase_elsewhere", 2, RIGHT)],
        [("edit_in_the_panel", 1, LESIONS[0]), ("accept", 1), ("replace_a_scan", 0), ("add_a_series",)],
    ],
)
def test_walks_that_chance_seldom_finds(steps):
    visit = Visit()
    try:
        for name, *arguments in [*steps, ("run_again",)]:
            getattr(visit, name)(*arguments)
            (
                visit.no_work_is_lost(),
                visit.a_mask_that_is_up_to_date_fits_its_scan(),
                visit.only_ratings_of_these_files_count(),
            )
    finally:
        visit.teardown()


def test_a_case_accepted_while_a_run_works_on_it_is_left_alone(tmp_path, monkeypatch):
    scan, out = save(head(4.0), tmp_path / "scan.nii"), tmp_path / "out"
    assert run("run", scan, "-o", out, *TRIVIAL) == 0
    staged, case = store.staged, Worklist(out).items[0].case

    def accepted_meanwhile(*arguments):
        Ledger(out).rate(case, "reader", "accept", Ledger(out).state(case).on_disk.identity)
        return staged(*arguments)

    monkeypatch.setattr(store, "staged", accepted_meanwhile)
    assert run("run", scan, "-o", out, *TRIVIAL, "--lambda", 3) == 0
    (item,) = Worklist(out).items
    assert (item.review.rating, item.lam) == ("accept", 0.1)


def test_the_other_half_of_a_pair_counts_as_the_scan(tmp_path):
    import nibabel as nib

    nib.save(nib.Nifti1Pair(head(4.0).data, head(4.0).voxel_to_world), tmp_path / "scan.hdr")
    assert run("run", tmp_path / "scan.hdr", "-o", tmp_path / "out", *TRIVIAL) == 0
    book, case = Ledger(tmp_path / "out"), Worklist(tmp_path / "out").items[0].case
    book.rate(case, "reader", "accept", book.state(case).on_disk.identity)
    (tmp_path / "scan.img").write_bytes((tmp_path / "scan.img").read_bytes()[::-1])
    assert book.state(case).review.withdrawn["reader"].withdrawn_because == "the scan was replaced"


def test_a_folder_that_is_held_for_a_moment_is_still_written(tmp_path, monkeypatch):
    rename, refusals = Path.rename, [PermissionError()] * 2

    def held(source, target):
        if refusals:
            raise refusals.pop()
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", held)
    assert run("run", save(head(4.0), tmp_path / "scan.nii"), "-o", tmp_path / "out", *TRIVIAL) == 0
    assert refusals == []
    assert (tmp_path / "out/scan/mask.nii.gz").exists()
