"""How far the reader has got with each series' changed lesions, for the list of cases."""

from contextlib import suppress
from dataclasses import dataclass

from BrainPrepLib.errors import InputError
from BrainPrepLib.study.changes import decisions, stored
from BrainPrepLib.study.changes.readings import Reading, reading_of
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.workspace.changes.comparer import Comparer
from BrainPrepLib.workspace.review.reviewer import Reviewer


@dataclass(frozen=True)
class Progress:
    reading: Reading | None = None
    """None without a current comparison."""
    is_set_aside: bool = False
    """The reader's decisions are of a comparison that is out of date."""


class LesionProgress:
    """It is read once for each case, and again for the open patient whenever the reviews have grown."""

    def __init__(self, comparer: Comparer, reviewer: Reviewer) -> None:
        self._comparer, self._reviewer = comparer, reviewer
        self._known: dict[str, Progress] = {}
        self._depended_on: bool | None = None
        self._known_for: object = None
        self._state: object = None

    def forget_patient(self) -> None:
        visit = None if self._reviewer.item is None else self._reviewer.item.visit
        while visit is not None and visit.earlier is not None:
            visit = visit.earlier
        while visit is not None:
            for name in visit.series:
                self._known.pop(name, None)
            visit = visit.later
        self._depended_on = None

    def _follow(self) -> Worklist | None:
        reviewer = self._reviewer
        if self._known_for != (known_for := (reviewer.worklist, reviewer.name, self._comparer.against)):
            self._known_for, self._known = known_for, {}
        if self._state != (state := (reviewer.seen, reviewer.saves.has(), self._comparer.compared)):
            self._state = state
            self.forget_patient()
        return reviewer.worklist

    def of(self, item: Item) -> Progress:
        worklist = self._follow()
        if worklist is None or item.visit is None or item.visit.earlier is None:
            return Progress()
        if item.case.name not in self._known:
            self._known[item.case.name] = Progress()
            with suppress(InputError):  # its own row says what is wrong with its files
                self._known[item.case.name] = self._read(worklist, item.case.name)
        return self._known[item.case.name]

    def _read(self, worklist: Worklist, name: str) -> Progress:
        comparison, reader = stored.current(worklist.out, name, self._comparer.against), self._reviewer.name
        if comparison is None and not stored.is_outdated(worklist.out, name):
            return Progress()
        with worklist.ledger.reviews.open() as transaction:
            review = transaction.review(name)
        if comparison is None:
            return Progress(is_set_aside=reader in review.findings)
        reading = reading_of(review, reader, comparison.record)
        return Progress(reading, bool(reading.offers) and not reading.is_begun)

    @property
    def later_visit_depends_on_this(self) -> bool:
        """Whether a change of the open case would set aside any reader's decisions at a later visit."""
        worklist, item = self._follow(), self._reviewer.item
        if worklist is None or item is None or item.visit is None:
            return False
        if self._depended_on is None:
            self._depended_on = False
            with suppress(InputError):
                self._depended_on = any(decisions.depend_on(worklist.out, item.visit, n) for n in item.visit.series)
        return self._depended_on
