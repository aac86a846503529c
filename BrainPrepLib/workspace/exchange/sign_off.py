"""Showing the skin before and after defacing, and keeping what the reader says of it."""

from functools import partial
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.methods.core.outputs import DEFACED
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.worker.client import Priority
from BrainPrepLib.worker.handing_on import DrawSkin
from BrainPrepLib.worker.slots import Kind, Slot
from BrainPrepLib.workspace.review.reviewer import Reviewer
from BrainPrepLib.workspace.scan.session import Session

_SLOT = Slot(Kind.BACKGROUND, "skin")


def _digest_of(item: Item | None) -> str:
    return "" if item is None or item.record is None else item.record.files.get(DEFACED.file, "")


class SignOff:
    """The picture shows the face. It is held only while it is on show."""

    def __init__(self, session: Session, reviewer: Reviewer) -> None:
        self._session, self._reviewer = session, reviewer
        self._is_open = False
        self._subject: tuple[object, str] | None = None
        """The showing of the case, and the digest of the defaced file, that the picture is of."""
        self._picture, self._problem = b"", ""

    @property
    def applies(self) -> bool:
        return self._reviewer.showing and (self.has_file or bool(self.earlier_refusals))

    @property
    def has_file(self) -> bool:
        return bool(_digest_of(self._reviewer.item))

    @property
    def earlier_refusals(self) -> list[str]:
        """Who saw a face in an earlier defaced file of the open case, while that still holds its scan back."""
        item = self._reviewer.item
        return [] if item is None or self.verdicts else item.review.refusals_of_defacing(_digest_of(item))

    @property
    def verdicts(self) -> dict[str, str]:
        """On the open case's defaced file, by reader."""
        item = self._reviewer.item
        return {} if item is None else item.review.verdicts_on_defacing(_digest_of(item))

    @property
    def is_open(self) -> bool:
        return self._is_open

    @property
    def picture(self) -> bytes:
        """A PNG. It is empty until it has come."""
        return self._picture

    @property
    def problem(self) -> str:
        return self._problem

    @property
    def following(self) -> Item | None:
        """The next case whose defaced scan this reader has not judged."""
        items, current = self._reviewer.listing.items, self._reviewer.item
        start = next((n + 1 for n, item in enumerate(items) if item is current), 0)
        for item in (*items[start:], *items[:start]):
            digest = _digest_of(item)
            if digest and item is not current and self._reviewer.name not in item.review.verdicts_on_defacing(digest):
                return item
        return None

    def show(self, is_open: bool) -> None:
        self._is_open = is_open
        self._session.messages.note_change()

    def go_on(self) -> None:
        self._reviewer.go_to(self.following)

    def decide(self, verdict: str) -> None:
        """It is about the file in the picture, whatever has become of the case since."""
        reviewer, item, worklist = self._reviewer, self._reviewer.item, self._reviewer.worklist
        if not (self._picture and self._subject and item and worklist):
            return
        reader, digest = reviewer.name, self._subject[1]

        def write() -> None:
            item.review = worklist.ledger.judge_defacing(item.case, item.record, reader, verdict, digest)
            self._session.messages.note_change()

        reviewer.writes.submit(worklist.out, f"The sign-off of {item.case.name}", write)

    def follow(self) -> None:
        reviewer, worker = self._reviewer, self._session.worker
        item, worklist = reviewer.item, reviewer.worklist
        self._is_open &= worklist is not None
        is_due = self._is_open and reviewer.seen is not None and not reviewer.is_saving_visit
        subject = (self._session.opening, _digest_of(item)) if is_due else None
        if subject != self._subject:
            worker.drop(_SLOT)
            self._subject = subject
            self._arrived(b"")
        if subject is None or item is None or worklist is None or self._picture or self._problem or worker.has(_SLOT):
            return
        try:
            task = self._task(item, worklist.out)
        except InputError as error:
            self._arrived(b"", str(error))
        else:
            worker.submit(_SLOT, task, self._arrived, partial(self._arrived, b""), Priority.NOW)

    def _task(self, item: Item, out: Path) -> DrawSkin:
        edit_state, digest = self._session.edit_state, _digest_of(item)
        if not digest or item.record is None:
            raise InputError("This case has no defaced scan.")
        if (inputs := edit_state.inputs) is None or inputs.settings.method != item.record.method:
            raise InputError("The stored result is not on screen. Go back to it to see its defaced scan.")
        return DrawSkin(edit_state.task(inputs), out / item.case.name / DEFACED.file, digest)

    def _arrived(self, picture: bytes, problem: str = "") -> None:
        self._picture, self._problem = picture, problem
        self._session.messages.note_change()
