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

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from BrainPrepLib.errors import BrainPrepError
from BrainPrepLib.imaging.morphology import grow
from BrainPrepLib.study import bids, digests, ledger, store
from BrainPrepLib.study.batch import shared_engine
from BrainPrepLib.study.cases import Case
from BrainPrepLib.study.ledger import Ledger, Made, ProtectedError, StaleError
from BrainPrepLib.study.steps import WRITTEN, Job
from BrainPrepLib.study.worklist import Worklist, locate, summarise
from support import analyse, head, run, save


def leave_reviewed(state):
    if state.protected:
        raise ProtectedError


READERS = st.sampled_from(["first", "second"])  # each has a window of their own
SCANS = [head(6.0), head(6.0).with_data(2 * head(6.0).data)]


class Killed(BaseException):
    """Nothing catches it, so nothing after it happens."""


@functools.cache
def analysed(scan):
    return analyse(SCANS[scan], register=False)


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


def test_a_case_accepted_while_a_run_works_on_it_is_left_alone(tmp_path, monkeypatch):
    scan, out = save(head(4.0), tmp_path / "scan.nii"), tmp_path / "out"
    assert run("run", scan, "-o", out, "--no-register") == 0
    staged, case = store.staged, Worklist(out).items[0].case

    def accepted_meanwhile(*arguments):
        Ledger(out).rate(case, "reader", "accept", Ledger(out).state(case).on_disk.identity)
        return staged(*arguments)

    monkeypatch.setattr(store, "staged", accepted_meanwhile)
    assert run("run", scan, "-o", out, "--no-register", "--lambda", 3) == 0
    (item,) = Worklist(out).items
    assert (item.review.rating, item.lam) == ("accept", 0.1)


def test_the_other_half_of_a_pair_counts_as_the_scan(tmp_path):
    import nibabel as nib

    nib.save(nib.Nifti1Pair(head(4.0).data, head(4.0).voxel_to_world), tmp_path / "scan.hdr")
    assert run("run", tmp_path / "scan.hdr", "-o", tmp_path / "out", "--no-register") == 0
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
    assert run("run", save(head(4.0), tmp_path / "scan.nii"), "-o", tmp_path / "out", "--no-register") == 0
    assert (refusals, (tmp_path / "out/scan/mask.nii.gz").exists()) == ([], True)
