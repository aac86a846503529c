"""A reader's way through the changed lesions of the open series, and their decisions on each."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from BrainPrepLib.analyses.change.candidates import Kind
from BrainPrepLib.analyses.change.lesions import ChangedLesion, Verdict
from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.study.changes.decisions import Decisions
from BrainPrepLib.study.changes.readings import Reading
from BrainPrepLib.study.review.ledger import StaleError
from BrainPrepLib.worker.comparing import Compared
from BrainPrepLib.workspace.changes.comparer import Comparer
from BrainPrepLib.workspace.changes.progress import LesionProgress
from BrainPrepLib.workspace.messages import Messages
from BrainPrepLib.workspace.review.reviewer import Reviewer

LOOK_S = 0.3
"""So that a key which is pressed twice does not decide on a lesion that nobody has seen."""
_LONGEST_TICK_S = 0.06
_Write = Callable[[Decisions], Reading]


def _name(lesion: ChangedLesion) -> str:
    return f"candidate {lesion.number}" if lesion.number else "an added lesion"


class LesionReview:
    def __init__(self, comparer: Comparer, progress: LesionProgress, reviewer: Reviewer, messages: Messages) -> None:
        self._progress = progress
        self._comparer, self._reviewer, self._messages = comparer, reviewer, messages
        self._of: tuple[Compared | None, str] = None, ""
        """The comparison and the reader whose reading this is."""
        self._reading: Reading | None = None
        self._key, self._looked_s, self._jumps = "", 0.0, 0
        self._undo: list[tuple[str, str, _Write]] = []
        """For each decision: the lesion's key, what it is called, and what takes it back."""
        self._identity: object = None

    @property
    def reading(self) -> Reading | None:
        return self._reading if self._of == (self._comparer.compared, self._reviewer.name) else None

    @property
    def current(self) -> ChangedLesion | None:
        lesions = () if self.reading is None else self.reading.lesions
        return next((lesion for lesion in lesions if lesion.key == self._key), None)

    @property
    def jumps(self) -> int:
        """Another number each time that the views should go to the current lesion."""
        return self._jumps

    @property
    def can_undo(self) -> bool:
        return self.reading is not None and bool(self._undo)

    def follow(self) -> None:
        """Call it after each action."""
        compared, reader = self._comparer.compared, self._reviewer.name
        if (compared, reader) == self._of:
            return
        self._of, self._reading = (compared, reader), None
        self._messages.note_change()
        if compared is not None:
            self._reading = Decisions(compared.comparison, reader).reading()
            if self._identity != (identity := (self._reviewer.worklist, compared.comparison.identity, reader)):
                self._identity, self._undo = identity, []
                self._go_to(next(iter(self._reading.undecided or self._reading.lesions), None))
            else:
                self._go_to(self.current)

    def count_time(self, seconds: float, *, visible: bool) -> None:
        self._looked_s = self._looked_s + min(seconds, _LONGEST_TICK_S) if visible and self.reading else 0.0

    def _go_to(self, lesion: ChangedLesion | None) -> None:
        self._key, self._looked_s, self._jumps = "" if lesion is None else lesion.key, 0.0, self._jumps + 1
        self._messages.note_change()

    def step(self, by: int) -> None:
        """From an added lesion, which comes last in the list, the way goes on at the first undecided candidate."""
        reading, current = self.reading, self.current
        if reading is None or not reading.lesions:
            return
        if current is None or (by > 0 and not current.number and reading.undecided):
            self._go_to((reading.undecided or reading.lesions)[0])
        else:
            self._go_to(reading.lesions[(reading.lesions.index(current) + by) % len(reading.lesions)])

    def confirm(self) -> None:
        """With an empty list, this says that the reader has looked and found nothing."""
        if self.reading is None or self.reading.lesions:
            self._decide(Verdict.CONFIRMED)
        elif self._has_looked() and not self.reading.is_marked_read:
            self._write("", "“no change”", Decisions.mark_read, partial(Decisions.mark_read, is_read=False))

    def dismiss(self) -> None:
        self._decide(Verdict.DISMISSED)

    def _has_looked(self) -> bool:
        if has_looked := self._looked_s >= LOOK_S:
            self._messages.notify("")
        else:
            self._messages.notify("Nothing was decided: that key came before the lesion had been on screen.")
        self._looked_s = 0.0
        return has_looked

    def _decide(self, verdict: Verdict) -> None:
        reading, lesion = self.reading, self.current
        if self._has_looked() and reading is not None and lesion is not None:
            place = reading.lesions.index(lesion)
            self._store(lesion, replace(lesion, verdict=verdict))
            if lesion.verdict and lesion.verdict is not verdict:
                self._messages.notify(
                    f"You had {lesion.verdict} {_name(lesion)}. It is now {verdict}; Undo takes that back."
                )
            others = (*reading.lesions[place + 1 :], *reading.lesions[:place])
            following = next((each for each in others if not each.verdict), None)
            if following is not None or self.current is None:  # an added lesion leaves the list when it is dismissed
                self._go_to(following or next(iter(others), None))

    def correct_kind(self, kind: Kind) -> None:
        """That confirms the lesion too."""
        if (lesion := self.current) is not None and self._has_looked():
            self._store(lesion, replace(lesion, verdict=Verdict.CONFIRMED, kind=kind))

    def add(self, point: Array) -> None:
        """Confirm the lesion at a point of the open scan. If the list has it already, only go to it."""
        compared, reading = self._comparer.compared, self.reading
        if compared is None or reading is None:
            raise InputError("The visits have not been compared yet; click again when the list is there.")
        lesion = Decisions(compared.comparison, self._reviewer.name).lesion_at(compared.images, point, reading)
        self._go_to(lesion)
        if lesion in reading.lesions:
            self._messages.notify("That lesion is in the list already. Y confirms it.")
        else:
            self._messages.notify("")
            self._store(lesion, replace(lesion, verdict=Verdict.CONFIRMED))

    def take_over(self) -> None:
        """Decide as the reader did before the comparison was made again."""
        if self.reading is not None and (offers := self.reading.offers):
            undecided = [replace(each, verdict=Verdict.UNDECIDED) for each in offers]
            self._write("", "the earlier decisions", Decisions.take_over, lambda each: each.restore(undecided))
            self._go_to(next(iter(self.reading.undecided), self.current))

    def _store(self, before: ChangedLesion, after: ChangedLesion) -> None:
        self._write(before.key, _name(before), lambda each: each.restore([after]), lambda each: each.restore([before]))

    def _write(self, key: str, name: str, write: _Write, take_back: _Write | None) -> None:
        of = compared, reader = self._of
        assert compared is not None

        def store() -> None:
            try:
                reading = write(Decisions(compared.comparison, reader))
            except StaleError:
                self._comparer.forget()
                raise
            if of == self._of:
                self._reading = reading
            self._progress.forget_patient()
            self._messages.note_change()

        self._reviewer.writes.submit(compared.comparison.out, f"The decision on {name}", store)
        if take_back is not None:
            self._undo.append((key, name, take_back))

    def undo(self) -> None:
        key, name, take_back = self._undo.pop()
        self._write(key, name, take_back, None)
        self._key = key or self._key
        self._go_to(self.current or next(iter(self.reading.lesions if self.reading else ()), None))
        self._messages.notify(f"Your last decision, on {name}, was taken back.")
