"""Opening a study for review, and opening it again after its visits or its scans' places have changed."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.study.storage.records import read_record
from BrainPrepLib.study.visits import anchors, grouping, table
from BrainPrepLib.worker.client import Priority
from BrainPrepLib.worker.slots import Kind, Slot
from BrainPrepLib.worker.studies import Locate
from BrainPrepLib.workspace.review.corrections import GroupingDraft
from BrainPrepLib.workspace.review.reviewer import OPENING, Reviewer
from BrainPrepLib.workspace.scan.session import Session
from BrainPrepLib.workspace.scan.source import ScanSource

Then = Callable[[], None] | None
"""What to do once a study is open, which may have to wait for its folder."""


class StudyOpener:
    """`confirm` asks the user a yes-or-no question."""

    def __init__(self, session: Session, reviewer: Reviewer, confirm: Callable[[str], bool]) -> None:
        self._session, self._messages, self._reviewer, self._confirm = session, session.messages, reviewer, confirm
        self._reopen: Callable[[bool | None, Then], None] | None = None
        """Opens the same scans again, with or without visits."""
        self._draft: GroupingDraft | None = None

    @property
    def draft(self) -> GroupingDraft | None:
        """The grouping, while the reader is checking it."""
        return self._draft if self._draft is not None and self._draft.worklist is self._reviewer.worklist else None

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
        held = {key: source for key, (_, source) in found.items()}
        tags = {key: source.tags() for key, source in held.items()}
        visits = grouping.files_name_visits(cases, tags) if visits is None else visits
        self._open(
            out,
            partial(Worklist, out, cases, visits=visits, held=tags),
            held,
            partial(self.open_volumes, sources, out),
            then,
        )

    def resume(self, out: Path, name: str, sources: Sequence[ScanSource], then: Then = None) -> None:
        """Open a study at one case. If that case was a volume of the host's, it is looked for among `sources`."""

        def go_to_case() -> None:
            if then is not None:
                then()
            if (worklist := self._reviewer.worklist) is not None:
                self._reviewer.go_to(worklist.by_name.get(name))

        if (record := read_record(out / name)) is None:
            raise InputError(f"The study of this scene is no longer in {out}; open it where it is now.")
        if "scene" in record.input:
            self.open_volumes(sources, out, then=go_to_case)
        else:
            self.open(out, then=go_to_case)

    def _open(
        self,
        place: Path,
        find: Callable[[], Worklist],
        held: dict[str, ScanSource],
        reopen: Callable[[bool | None, Then], None] | None,
        then: Then = None,
    ) -> None:
        def start() -> None:
            self._reviewer.start(worklist := find(), held)
            self._reopen = reopen
            if any(item.guesses for item in worklist.items):
                self.show_grouping()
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

    def show_grouping(self) -> None:
        worklist = self._reviewer.worklist
        if worklist is None or not worklist.is_grouped:
            raise InputError("This study is not grouped into visits.")
        self._draft = GroupingDraft(worklist)
        self._messages.note_change()

    def close_grouping(self) -> None:
        self._draft = None
        self._messages.note_change()

    def apply_grouping(self) -> None:
        """Regroup the study as the draft says, which also confirms its guesses. Edits are kept."""
        draft, reopen = self.draft, self._reopen
        self.close_grouping()
        if draft is None or reopen is None or not (cases := draft.labelled_cases()):
            return

        def regroup() -> None:
            Worklist(draft.worklist.out, cases, held=draft.worklist.held)
            reopen(None, None)

        self._reviewer.close()
        self._reviewer.writes.submit(
            draft.worklist.out, "Regrouping the study", regroup, key=OPENING, after=self._reviewer.has_saved
        )

    def write_key(self, path: Path) -> None:
        if (worklist := self._reviewer.worklist) is not None:
            table.write_key(path, worklist.rows(), worklist.tags_of, worklist.out)
            self._messages.notify(f"{path} names the patients; keep it apart from the study.")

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
            anchors.choose_anchor(worklist.out, item.case.name)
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
