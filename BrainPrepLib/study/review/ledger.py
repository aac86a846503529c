"""The one place that says whether a rating counts, and who may replace a result.

A rating names the identity of the result that its reader saw, and counts only while the files on disk are that result.
Any change withdraws it, and that enters the history; while files are away it is only suspended. Ratings are added and
results are swapped in under the folder's lock, so neither can slip in between the other's check and its effect.
"""

import json
import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from typing import Any

from BrainPrepLib.errors import BrainPrepError
from BrainPrepLib.formats.search import RESULT_FILE
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.methods.core.outputs import BRAIN, MASK
from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.study.inputs import digests, input_paths
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.review import database
from BrainPrepLib.study.review.database import Decision, Rating, Review, Reviews, Transaction
from BrainPrepLib.study.storage import bids, integrity, store
from BrainPrepLib.study.storage.integrity import OnDisk
from BrainPrepLib.study.storage.locks import locked
from BrainPrepLib.study.storage.records import Record, read_record
from BrainPrepLib.study.visits.notes import with_current_notes
from BrainPrepLib.study.visits.visit_index import visits_of

RUN = "brainprep run"
NOBODY = "BrainPrep"
OF_ANOTHER_RESULT = "it was of another result than the one here"


class StaleError(BrainPrepError):
    """The files are no longer those that the reader saw."""


class ConflictError(BrainPrepError):
    """The same reader has rated this case otherwise in another window."""


class TakenError(BrainPrepError):
    """Another run has given this case's folder to another scan."""


class ProtectedError(BrainPrepError):
    """A reader's work is in this result, so a run leaves it alone."""


@dataclass(frozen=True)
class State:
    """A case's record, files and review, as they were at one moment."""

    record: Record | None
    on_disk: OnDisk
    review: Review

    @property
    def edited(self) -> bool:
        """Whether a reader has changed the mask, in BrainPrep or in another program."""
        return self.record is not None and (self.record.edited or self.on_disk.mask_edited)

    @property
    def lesion_drawn(self) -> bool:
        """Whether a reader has changed the lesion, in BrainPrep or in another program."""
        return self.record is not None and (self.record.lesion_drawn or self.on_disk.lesion_edited)

    @property
    def away(self) -> tuple[str, ...]:
        """The files that are missing or cut short."""
        return (RESULT_FILE,) if self.record is None and self.review.suspended else self.on_disk.away

    @property
    def is_reviewed(self) -> bool:
        """Whether a reader has rated it in any way, or changed it."""
        return self.protected or bool(self.review.ratings)

    @property
    def protected(self) -> bool:
        """An accepted result stays protected when it is the scan that was replaced."""
        lapsed = (r for r in self.review.withdrawn.values() if r.result == self.on_disk.identity)
        wanted = self.review.protects or any(rating.value == database.ACCEPT for rating in lapsed)
        return (self.record is not None or bool(self.away)) and (self.edited or wanted or self.lesion_drawn)


@dataclass(frozen=True)
class Made:
    """A result, with the scan that it was made from and the digests that were taken as that was read."""

    scan: Scan
    result: Result
    sha256: dict[str, str]
    input_stamp: str = ""
    lesion_drawn: bool = False
    edit_unshared: bool = False
    """`Record` describes these two."""


class Ledger:
    def __init__(self, out: Path) -> None:
        self.out, self.reviews = out, Reviews(out)

    def stamp(self, case: Case, record: Record | None) -> str:
        """Cheap, and changes whenever the case's state on disk may have."""
        return digests.stamp(integrity.files_of(case, self.out / case.name, record))

    def _on_disk(self, case: Case, record: Record | None, checks: dict[str, tuple[str, str]]) -> OnDisk:
        """What the case's files are now. `checks` saves reading unchanged files, and is updated."""
        folder = self.out / case.name
        stamp = digests.settled_stamp(integrity.files_of(case, folder, record))
        stamp = stamp and f"whole {stamp}"  # earlier releases also kept what they found of files that were away
        if stamp and case.name in checks and checks[case.name][0] == stamp:
            found, scan, altered = json.loads(checks[case.name][1])
            return OnDisk(found, scan, tuple(altered))
        on_disk = integrity.inspect(case, folder, record)
        lasting = not on_disk.away and on_disk.scan != integrity.MISSING
        checks[case.name] = stamp * lasting, json.dumps(astuple(on_disk)[:3])
        return on_disk

    def _state(self, transaction: Transaction, case: Case, *, write: bool) -> State:
        """The state, with outdated ratings withdrawn. The withdrawals are also stored if `write` is set."""
        record, checks = read_record(self.out / case.name), transaction.checks(case.name)
        if record is not None and not input_paths.describes(record.input, case, self.out):
            raise TakenError(f"another run has put another scan into {self.out / case.name}; open the worklist again")
        state = _judged(record, self._on_disk(case, record, checks), transaction.review(case.name))
        for what, value, result in self._due(state):
            state.review.add(Decision(0, what, value, NOBODY, database.now(), result))
            if write:
                transaction.add(case.name, what, value, NOBODY, result)
                if what == database.WITHDRAWN and value != OF_ANOTHER_RESULT:  # then nothing has changed here
                    self._withdraw_visit(transaction, case.name, state.review, NOBODY)
        state.review.sort_readers()
        if write and state.review.ratings:
            transaction.checked(case.name, *checks[case.name])
        return state

    def _withdraw_visit(self, transaction: Transaction, name: str, lapsed: Review, by: str) -> None:
        """A visit is rated as a whole, so its other series' ratings go too, except a rejection of one alone."""
        visit = visits_of(self.out).get(name)
        rejected = all(rating.value == database.REJECT for rating in (lapsed.withdrawn | lapsed.ratings).values())
        for other in (other for other in (visit.series if visit else ()) if other != name):
            review = transaction.review(other)
            for rated in {
                r.result or "" for r in review.ratings.values() if rejected or review.rating != database.REJECT
            }:
                transaction.add(other, database.WITHDRAWN, f"{name}, of the same visit, changed", by, rated)

    def _due(self, state: State) -> list[tuple[str, str, str]]:
        """The rows that must be added to the database for this state, as (field, value, result's identity)."""
        on_disk, due = state.on_disk, []
        for rated in dict.fromkeys(rating.result for rating in state.review.ratings.values()):
            if on_disk.scan == integrity.CHANGED:
                due.append((database.WITHDRAWN, "the scan was replaced", rated or ""))
            elif rated is None and not self._is_as_chosen(state):
                due.append((database.WITHDRAWN, "the setting that was rated never reached the files", ""))
            elif rated is None:  # format 1 did not say what was rated, so it is what is here now
                due.append((database.SEALED, "", on_disk.identity))
            elif rated != on_disk.identity:
                due.append((database.WITHDRAWN, _why_withdrawn(state, rated), rated))
        return due

    def _is_as_chosen(self, state: State) -> bool:
        stored = None if state.record is None else state.record.settings(self.out)
        return stored is None or stored.with_chosen(state.review.chosen) == stored

    def state(self, case: Case) -> State:
        """The case's state now. Outdated ratings are left out even if the folder is read-only or busy."""
        if self.reviews.path.exists() and os.access(self.out, os.W_OK):
            with suppress(BrainPrepError, OSError), locked(self.out), self.reviews.open(write=True) as transaction:
                return self._state(transaction, case, write=True)
        with self.reviews.open() as transaction:
            return self._state(transaction, case, write=False)

    def all_reviews(self, cases: Iterable[Case], records: Mapping[str, Record]) -> dict[str, Review]:
        """By name, for those of `cases` that have any. Only rated cases whose files were touched are read."""
        with self.reviews.open() as transaction:
            found, checks = transaction.reviews(), transaction.checks()
        known = dict(checks)
        for case in (case for case in cases if case.name in found and found[case.name].ratings):
            record = records.get(case.name)
            state = _judged(record, self._on_disk(case, record, checks), found[case.name])
            if self._due(state) or state.away:
                found[case.name] = self.state(case).review  # again under the lock: a swap may have been under way
                for other in visit.series if (visit := visits_of(self.out).get(case.name)) else ():
                    if other != case.name and other in found and found[other].ratings:
                        with self.reviews.open() as transaction:
                            found[other] = transaction.review(other)
        if fresh := {name: check for name, check in checks.items() if check[0] and check != known.get(name)}:
            with suppress(BrainPrepError), locked(self.out), self.reviews.open(write=True) as transaction:
                for name, check in fresh.items():
                    transaction.checked(name, *check)
        return found

    def claim(self, case: Case, record: Record | None) -> dict[str, Any]:
        """The scan that a folder's name belongs to, even when the folder holds no result."""
        return input_paths.describe_case(case, self.out) | ({"digest": record.sha256["input"]} if record else {})

    def relink(self, case: Case) -> Record | None:
        """Have the folder of a scan that has moved name its new place. No rating depends on that."""
        with (
            locked(self.out),
            suppress(BrainPrepError, OSError),
        ):  # in a read-only folder, the link lasts while it is open
            if (record := read_record(self.out / case.name)) is not None:
                replace(record, input=input_paths.describe_case(case, self.out)).write(self.out / case.name)
            if self.reviews.path.exists():
                with self.reviews.open(write=True) as transaction:
                    if case.name in transaction.claims():
                        transaction.claim(case.name, self.claim(case, record))
        return read_record(self.out / case.name)

    def _decide(self, case: Case, seen: str, add: Callable[[Transaction, State], None]) -> Review:
        """Add rows to the database, if the files still have the identity `seen`."""
        with locked(self.out), self.reviews.open(write=True) as transaction:
            state = self._state(transaction, case, write=True)
            _check_seen(case, state, seen)
            add(transaction, state)
            transaction.claim(case.name, self.claim(case, state.record))
            return _judged(state.record, state.on_disk, transaction.review(case.name)).review

    def rate(
        self,
        case: Case,
        reader: str,
        value: str,
        seen: str,
        *,
        replacing: Rating | str | None = "any",
        others: Sequence[tuple[Case, str]] = (),
    ) -> Review:
        """`value` of "" clears the reader's rating. `replacing` is their rating as this window knew it.

        `others` are the further series of its visit, each with the identity that was seen. All are rated, or none.
        """

        def add(transaction: Transaction, own_state: State) -> None:
            own = own_state.review.ratings.get(reader)
            if replacing != "any" and own is not None and own != replacing and own.value != value:
                raise ConflictError(f"In another window, {reader} has rated this case “{own.value}”.")
            for each, result in ((case, seen), *others):
                state = own_state if each is case else self._state(transaction, each, write=True)
                _check_seen(each, state, result)
                if value == database.ACCEPT and (state.record is None or state.on_disk.altered):
                    raise StaleError(f"{each.name} has no whole result on disk, so it cannot be accepted.")
                transaction.add(each.name, database.RATING, value or None, reader, result)
                transaction.claim(each.name, self.claim(each, state.record))

        return self._decide(case, seen, add)

    def choose(self, case: Case, reader: str, option: str, value: float, seen: str) -> Review:
        """Keep a live option's value until its files are written. The files that were rated will not last."""

        def add(transaction: Transaction, state: State) -> None:
            transaction.add(case.name, option, value, reader, seen)
            if state.review.ratings and state.record and state.record.options.get(option) != value:
                transaction.add(case.name, database.WITHDRAWN, f"{reader} changed the result", reader, seen)
                self._withdraw_visit(transaction, case.name, state.review, reader)

        return self._decide(case, seen, add)

    def remark(self, case: Case, record: Record | None, reader: str, remark: str | Sequence[str]) -> Review:
        """Record a reader's comment, or the reasons for their rating."""
        what, value = (
            (database.COMMENT, remark) if isinstance(remark, str) else (database.WHY, json.dumps(list(remark)))
        )
        return self._note(case, record, what, value, reader, "")

    def judge_defacing(self, case: Case, record: Record | None, reader: str, verdict: str, digest: str) -> Review:
        """Record what a reader has seen in a defaced file. It holds for as long as the file has this digest."""
        return self._note(case, record, database.DEFACING, verdict, reader, digest)

    def _note(self, case: Case, record: Record | None, what: str, value: str, reader: str, about: str) -> Review:
        with locked(self.out), self.reviews.open(write=True) as transaction:
            transaction.add(case.name, what, value, reader, about)
            transaction.claim(case.name, self.claim(case, record))
            return self._state(transaction, case, write=True).review

    def write(
        self,
        case: Case,
        made: Made,
        *,
        by: str = RUN,
        check: Callable[[State], None] | None = None,
        drafts: Collection[str] = (),
    ) -> State:
        """Make `made` the case's result, unless `check` raises for what is there at that very moment.

        A copy is kept of an edited mask or a lesion that this replaces. `drafts` are the digests of files that need
        none while the work goes on, because they are only steps on the way to the new ones.
        """

        def complete(record: Record) -> Record:
            record = replace(record, lesion_drawn=made.lesion_drawn, edit_unshared=made.edit_unshared)
            return with_current_notes(self.out, case.name, record)

        with (
            store.staged(self.out, case, made.scan, made.result, made.sha256, made.input_stamp, complete) as (
                staging,
                record,
            ),
            locked(self.out),
        ):
            new = OnDisk(integrity.identity_of(record, record.files))
            # Where nobody has ever reviewed no file is made for it.
            reviewed = self.reviews.path.exists()
            with self.reviews.open(write=reviewed) as transaction:
                before = self._state(transaction, case, write=reviewed)
                if check is not None:
                    check(before)
                store.swap_in(staging, self.out / case.name, before.record, keep=_worth_keeping(before, record, drafts))
                if reviewed:
                    _note_replacement(transaction, case, before, new, by)
                    if before.review.findings and _as_compared(before.record) != _as_compared(record):
                        transaction.add(case.name, database.OUTDATED, "", by, new.identity)
                    if before.review.ratings and before.on_disk.identity != new.identity:
                        self._withdraw_visit(transaction, case.name, before.review, by)
                    _note_live_value(transaction, case, before, made.result.settings, by)
                review = transaction.review(case.name)
            bids.publish(self.out / case.name, case, record, before.record)
        return State(record, new, review)


def _check_seen(case: Case, state: State, seen: str) -> None:
    if state.on_disk.identity != seen or state.on_disk.scan == integrity.CHANGED:
        raise StaleError(f"{case.name} has changed on disk since it was shown; look at it again.")


def _why_withdrawn(state: State, rated: str) -> str:
    """For the ratings of another result than the one on disk."""
    record, altered = state.record, state.on_disk.altered
    is_merged = all(rating.is_merged for rating in state.review.ratings.values() if rating.result == rated)
    if is_merged and record is not None and rated != integrity.identity_of(record, record.files):
        return OF_ANOTHER_RESULT
    return f"{', '.join(altered)} changed" if altered else "the result changed"


def _judged(record: Record | None, on_disk: OnDisk, review: Review) -> State:
    """The review, with those ratings suspended whose files are missing for now."""
    if record is None or on_disk.away:
        review.suspend(on_disk.identity)
    return State(record, on_disk, review)


def _worth_keeping(before: State, new: Record, drafts: Collection[str]) -> set[str]:
    """The files of the old result that hold someone's work, and that the new result does not have as they are."""
    keep, old = set(before.on_disk.altered), before.record
    if old is None:
        return keep
    mask = old.files[MASK.file]
    leaves_its_anchor = old.link is not None and (new.link is None or new.link.depends_on != old.link.depends_on)
    edited = old.edited or (leaves_its_anchor and old.link is not None and old.link.has_anchors_edit)
    if edited and not (new.edited and (mask == new.files[MASK.file] or mask in drafts)):
        keep.add(MASK.file)
    lesion = old.own_lesion
    if lesion is not None and not (new.own_lesion and (lesion == new.own_lesion or lesion in drafts)):
        keep.add(old.own_lesion_file)
    return keep


def _as_compared(record: Record | None) -> object:
    """What a comparison with another visit takes from a result. Decisions on changed lesions hold while this does."""
    return record and (record.files[BRAIN.file], record.files[MASK.file], record.to_template)


def _note_replacement(transaction: Transaction, case: Case, before: State, new: OnDisk, by: str) -> None:
    old = before.on_disk.identity
    if old != new.identity and before.record is not None:
        transaction.add(case.name, database.REPLACED, old, by, new.identity)
    for rated in {rating.result or "" for rating in (before.review.ratings | before.review.suspended).values()} - {
        new.identity
    }:
        transaction.add(case.name, database.WITHDRAWN, f"{by} changed the result", by, rated)


def _note_live_value(transaction: Transaction, case: Case, before: State, settings: Settings, by: str) -> None:
    """Record the λ that a reader chose along with the files that have it. A batch run's result has no such choice."""
    option, chosen = settings.spec.live_option, before.review.chosen
    stored = before.record.options if before.record else settings.options
    tuned = {} if by == RUN or option is None else {option.name: settings.live_value}
    tuned = {name: value for name, value in tuned.items() if name in chosen or stored.get(name, value) != value}
    for name in chosen.keys() | tuned.keys():
        if chosen.get(name) != tuned.get(name):
            transaction.add(case.name, name, tuned.get(name), by, "")
