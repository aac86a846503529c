"""Opening a study for review, and opening it again after its visits or its scans' places have changed."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.study.visits import grouping
from BrainPrepLib.worker.client import Priority
from BrainPrepLib.worker.slots import Kind, Slot
from BrainPrepLib.worker.studies import Locate
from BrainPrepLib.workspace.review.reviewer import OPENING, Reviewer
from BrainPrepLib.workspace.scan.session import Session
from BrainPrepLib.workspace.scan.source import ScanSource

Then = Callable[[], None] | None
"""What to do once a study is open, which may have to wait for its folder."""


class StudyOpener:
    """`confirm` asks the user a yes-or-no question."""

    def __init__(self, session: Session, reviewer: Reviewer, confirm: Callable[[str], bool]) -> None:
        self._session, self._messages, self._reviewer, self._confirm = session, session.messages, reviewer, confirm
        self._reopen: Callable[[bool, Then], None] | None = None
        """Opens the same scans again, with or without visits."""

    def open(self, source: Path, out: Path | None = None, visits: bool | None = None, then: Then = None) -> None:
        find = partial(Worklist.open, source, out, raw=self._session.settings.spec.reads_arrays, visits=visits)
        self._open(out or source, find, {}, partial(self.open, source, out), then)

    def open_volumes(
        self, sources: Sequence[ScanSource], out: Path, visits: bool | None = None, then: Then = None
    ) -> None:
        """Review scans that the host holds."""
        if not sources:
            raise InputError("The scene has no volumes; load some first.")
        found = {case.key: (case, source) for source in sources for case in [source.case()]}
        cases = [case for case, _ in found.values()]
        visits = grouping.files_name_visits(cases) if visits is None else visits
        held = {key: source for key, (_, source) in found.items()}
        self._open(
            out, partial(Worklist, out, cases, visits=visits), held, partial(self.open_volumes, sources, out), then
        )

    def _open(
        self,
        place: Path,
        find: Callable[[], Worklist],
        held: dict[str, ScanSource],
        reopen: Callable[[bool, Then], None] | None,
        then: Then = None,
    ) -> None:
        def start() -> None:
            self._reviewer.start(find(), held)
            self._reopen = reopen
            if then is not None:
                then()

        self._reviewer.writes.submit(place, "Opening the study", start, key=OPENING)

    def group(self, visits: bool, then: Then = None) -> None:
        """Put the worklist's cases into visits, or take them out. Edits are kept, and accepted results left alone."""
        worklist, reopen = self._reviewer.worklist, self._reopen
        question = "Take this study out of its visits? Each series that is not accepted is then made again by itself."
        if worklist is not None and reopen is not None and (visits or self._confirm(question)):

            def regroup() -> None:
                if not visits:
                    grouping.ungroup(worklist.out)
                reopen(visits, then)

            self._reviewer.close()
            self._reviewer.writes.submit(
                worklist.out, "Regrouping the study", regroup, key=OPENING, after=self._reviewer.has_saved
            )
        self._messages.note_change()

    def make_anchor(self) -> None:
        """Have the current series be the one that the others are aligned with."""
        worklist, item = self._reviewer.worklist, self._reviewer.item
        rated = any(each.review.ratings for each in self._reviewer.series)
        if (
            worklist is None
            or item is None
            or (rated and not self._confirm("Another anchor withdraws this visit's ratings. Go on?"))
        ):
            return

        def choose() -> None:
            grouping.choose_anchor(worklist.out, item.case.name)
            if worklist is self._reviewer.worklist:
                self._reviewer.reload_visits(item)

        self._reviewer.writes.submit(worklist.out, "Choosing the anchor", choose)

    def locate(self, folder: Path) -> None:
        """Look in a folder for scans that have moved, and go on with the study as it is then."""
        worklist = self._reviewer.worklist
        assert worklist is not None

        def located(count: int) -> None:
            if count:
                self._open(worklist.out, partial(Worklist, worklist.out), {}, self._reopen)
            self._reviewer.warn("" if count else f"None of the missing scans is in {folder}.")

        task = Locate(worklist.out, folder, self._session.settings.spec.reads_arrays)
        self._session.worker.submit(Slot(Kind.LOCATE), task, located, self._messages.fail, Priority.NOW)
        self._messages.notify(f"Looking in {folder}…")
