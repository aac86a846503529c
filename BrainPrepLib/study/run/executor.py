"""Carrying out the plan for one case. Batch runs, the panel's worker and the Python interface all go through here."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from BrainPrepLib.errors import BrainPrepError, InputError
from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.resampler import with_change
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.registration.dependencies import Dependencies
from BrainPrepLib.study.changes import decisions
from BrainPrepLib.study.inputs import digests
from BrainPrepLib.study.inputs.scan_input import ScanInput
from BrainPrepLib.study.review.ledger import NOBODY, RUN, Ledger, Made, ProtectedError, StaleError, State, TakenError
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.study.run.plan import (
    Action,
    Author,
    LesionFrom,
    MaskFrom,
    Purpose,
    Reason,
    Request,
    Stored,
    plan,
    still_holds,
)
from BrainPrepLib.study.scoring import Scores, scored
from BrainPrepLib.study.storage import edits
from BrainPrepLib.study.storage.integrity import CHANGED
from BrainPrepLib.study.storage.records import Record
from BrainPrepLib.study.visits import links
from BrainPrepLib.study.visits.visit_index import visits_of

if TYPE_CHECKING:
    from BrainPrepLib.methods.core.engine import ProcessedScan

_REVIEWED = "it was accepted, tuned or edited by a reviewer"
_UNSHARED = Flag(
    Code.EDIT_NOT_SHARED,
    "The edit of this mask has not reached {anchor} or the visit's other series. Reprocess to share it.",
)
_LESION_OF_EARLIER_SCAN = Flag(
    Code.LESION_ELSEWHERE, "The scan was replaced, but its lesion mask was not; check that it still lies on the lesion."
)
_JOINED = "The lesion that a reader drew is joined with the one that the case names."


@dataclass(frozen=True)
class Analysed:
    analysis: "ProcessedScan"
    sha256: dict[str, str]
    """Of the very files that were read for it."""
    input_stamp: str


Analyser = Callable[[ScanInput, Settings], Analysed]


def _stored_facts(out: Path, scan_input: ScanInput, state: State, purpose: Purpose) -> Stored:
    name, visits, record = scan_input.case.name, visits_of(out), state.record
    visit = visits.get(name)
    may_be_needed = purpose is Purpose.UPDATE and record is None  # to find out means going through the whole study
    is_in_a_run = purpose in (Purpose.RUN, Purpose.UPDATE) and record is not None
    return Stored(
        state,
        scan_at_hand=scan_input.is_at_hand,
        wanted=links.wanted_link(visit, name, links.records_in(out)),
        in_visit=visit is not None,
        complete=record is not None and all((out / name / file).exists() for file in record.names),
        needed=may_be_needed and any(each.base_of(other) == name for other, each in visits.items()),
        was_read_against=is_in_a_run and visit is not None and decisions.depend_on(out, visit, name),
    )


def _only_the_scan_is_new(before: Mapping[str, str], now: Mapping[str, str]) -> bool:
    return "lesion" in now and now["lesion"] == before.get("lesion") and now["input"] != before["input"]


def with_history(
    made: Made, previous: Record | None, *, keeps_lesion: bool, lesion_drawn: bool, edit_unshared: bool
) -> Made:
    """Say truly where a new result's lesion came from, and whether its anchor lacks its edit.

    With `keeps_lesion`, the lesion stems from the previous result, and not from any that the case names now.
    """
    sha256, result, link = dict(made.sha256), made.result, made.result.link
    if keeps_lesion and previous is not None:
        sha256.pop("lesion", None)
        if "lesion" in previous.sha256:
            sha256["lesion"] = previous.sha256["lesion"]
    unshared = edit_unshared and result.edited and link is not None and link.shares_mask
    if unshared and link is not None:
        result = replace(result, flags=(_UNSHARED.format(anchor=link.depends_on), *result.flags))
    return replace(made, result=result, sha256=sha256, lesion_drawn=lesion_drawn, edit_unshared=unshared)


class Execution:
    """The plan for one case, and its steps: `prepare`, `compute` and `write`.

    `reader` is whom the history names for a reader's request. `anchor` is the scan of the series' anchor, which is
    needed only to share an edit. `Request` describes `replacing`.
    """

    def __init__(
        self,
        out: Path,
        scan_input: ScanInput,
        purpose: Purpose,
        settings: Settings,
        *,
        reader: str = NOBODY,
        anchor: ScanInput | None = None,
        replacing: str = "",
    ) -> None:
        self.out, self.scan_input, self.settings = out, scan_input, settings
        self._purpose, self._reader, self._anchor = purpose, reader, anchor
        self.state = self._in_own_folder(lambda: Ledger(out).state(self.scan_input.case))
        self._request = Request(purpose, settings, self._digests(), replacing)
        self.plan = plan(_stored_facts(out, self.scan_input, self.state, purpose), self._request)
        self.mask: Patch | None = None
        """The mask to use in place of the method's. `prepare` sets it, and a caller may then set another."""
        self.scores = Scores()
        self.changed_anchor = False

    @property
    def folder(self) -> Path:
        return self.out / self.scan_input.case.name

    def _digests(self) -> dict[str, str]:
        """Those that the plan needs, since to read a scan takes time."""
        if self.state.record is None or self._purpose in (Purpose.SAVE, Purpose.OVERWRITE):
            return {}
        if self._purpose is Purpose.RUN:
            return self.scan_input.fingerprint(self.settings)
        return self.scan_input.lesion_digest() if self.scan_input.is_at_hand else {}

    def _in_own_folder(self, work: Callable[[], State]) -> State:
        """Runs that start together choose their folders before either has written. The later one takes another."""
        while True:
            try:
                return work()
            except TakenError:
                if self._purpose not in (Purpose.RUN, Purpose.SAVE, Purpose.OVERWRITE):
                    raise
                renamed = Worklist(self.out, [self.scan_input.case]).items[0].case
                if renamed.name == self.scan_input.case.name:
                    raise
                self.scan_input = replace(self.scan_input, case=renamed)

    def refusal(self) -> BrainPrepError:
        """The error that says why the plan refuses, and what the user can do."""
        case, in_panel = self.scan_input.case, self._purpose is Purpose.OPEN
        remedy = "press Reprocess" if in_panel else "use --overwrite"
        if self.plan.reason is Reason.REVIEWED:
            return ProtectedError(_REVIEWED)
        lacking = ", ".join(self.state.away)
        causes = {
            Reason.NO_RESULT: "it has no result; process it first",
            Reason.SCAN_CHANGED: f"it has changed since it was rated or edited; put the old file back, or {remedy}",
            Reason.FILES_MISSING: f"its reviewed result lacks {lacking}; put that back, or {remedy}",
            Reason.SCAN_ABSENT: "it is no longer there; press Locate, and choose where it is now",
            Reason.SCAN_INCOMPLETE: f"some of its files are missing; put them back, or {remedy}",
        }
        assert self.plan.reason is not None
        return InputError(f"{case.label}: {causes[self.plan.reason]}")

    @cached_property
    def _input_digest(self) -> str:
        record = self.state.record
        if record is not None and self.state.on_disk.scan != CHANGED:
            return record.sha256["input"]
        return digests.input_digest(self.scan_input.case)

    def dependencies(self) -> Dependencies | None:
        """What the case takes from its visit, as the folder is now."""
        return links.dependencies_for(self.out, self.scan_input.case.name, lambda: self._input_digest)

    def prepare(self) -> "Execution":
        """Give `scan_input`, `settings` and `mask` all that the plan carries over. Raises if the plan refuses."""
        if self.plan.action is Action.REFUSE:
            raise self.refusal()
        self.scan_input, record = replace(self.scan_input, dependencies=self.dependencies()), self.state.record
        if record is not None and self.plan.stored_settings:
            self.settings = self._stored_settings(record)
            self.mask = self._carried_mask(record)
            self.scan_input = self._with_carried_lesion()
        return self

    def _stored_settings(self, record: Record) -> Settings:
        asked = self.settings
        settings = record.settings(self.out, asked.device).with_chosen(self.state.review.chosen)
        if self._purpose is Purpose.REDO and asked.weights is not None and asked.method == settings.method:
            return replace(settings, weights=asked.weights)
        return settings

    def _carried_mask(self, record: Record) -> Patch | None:
        dependencies = self.scan_input.dependencies
        if self.plan.mask is MaskFrom.METHOD:
            return None
        if self.plan.mask is MaskFrom.STORED or dependencies is None or dependencies.base is None:
            return edits.stored_mask(self.scan_input.case, self.folder, record)
        return edits.with_anchors_changes(self.scan_input.case, self.folder, record, dependencies.base.mask)

    def _with_carried_lesion(self) -> ScanInput:
        if self.plan.lesion is LesionFrom.REQUEST:
            return self.scan_input
        lesion = edits.own_lesion(self.folder, self.state, self.scan_input.dependencies)
        if self.plan.lesion is LesionFrom.BOTH:
            lesion = edits.joined(self.scan_input.load(self.settings).lesion, lesion)
        return self.scan_input.with_own_lesion(lesion)

    def compute(self, analyse: Analyser) -> Made:
        """If the plan shares an edit, the anchor's new result is written first, since this one depends on it."""
        shared = self.plan.share_edit and self._share_edit(analyse)
        analysed, record = analyse(self.scan_input, self.settings), self.state.record
        scan, mask = analysed.analysis.finding.scan, None
        if self.mask is not None:
            mask = resample(self.mask.whole(), scan.volume.grid, order=0)
        result = analysed.analysis.result(self.settings.live_value, mask)
        if record is not None and self.plan.mask is not MaskFrom.METHOD and mask is not None:
            result = replace(result, grown_mm=record.grown_mm)
        if self.plan.lesion is LesionFrom.BOTH:
            result = replace(result, notes=(*result.notes, _JOINED))
        if record is not None and _only_the_scan_is_new(record.sha256, analysed.sha256):
            result = replace(result, flags=(_LESION_OF_EARLIER_SCAN, *result.flags))
        result, self.scores = scored(result, self.scan_input.references)
        return with_history(
            Made(scan, result, analysed.sha256, analysed.input_stamp),
            record,
            keeps_lesion=self.plan.lesion is LesionFrom.STORED,
            lesion_drawn=self.plan.lesion is not LesionFrom.REQUEST and self.state.lesion_drawn,
            edit_unshared=self.plan.edit_unshared and not shared,
        )

    def _share_edit(self, analyse: Analyser) -> bool:
        """Change the anchor's mask wherever this one differs from what it took. False if the anchor must stay."""
        record = self.state.record
        assert record is not None and record.link is not None and record.link.matrix is not None
        if self._anchor is None or self._anchor.case.name != record.link.depends_on:
            return False
        purpose = Purpose.SHARE_EDIT if self._purpose is Purpose.REDO else Purpose.SHARE_OUTSIDE_EDIT
        anchor = Execution(self.out, self._anchor, purpose, self.settings, reader=self._reader)
        if anchor.plan.action is Action.REFUSE or anchor.state.record is None:
            return False
        before = anchor.prepare().mask or edits.stored_mask(anchor.scan_input.case, anchor.folder, anchor.state.record)
        taken, edited = edits.taken_and_edited(self.scan_input.case, self.folder, record)
        anchor.mask = with_change(before, taken, edited, record.link.matrix)
        if not anchor.mask.same_as(before):
            anchor.write(anchor.compute(analyse))
            self.scan_input, self.changed_anchor = replace(self.scan_input, dependencies=self.dependencies()), True
        return True

    def write(self, made: Made, drafts: Collection[str] = ()) -> State:
        """Raises if a reader, or another run, has got there since the plan was made. `Ledger.write` has `drafts`."""

        def check(now: State) -> None:
            if still_holds(self.plan, self._request, self.state, now):
                return
            if now.protected and self._purpose in (Purpose.RUN, Purpose.SAVE, Purpose.UPDATE):
                raise ProtectedError(_REVIEWED)
            raise StaleError(f"{self.folder.name} is being written by something else; try again.")

        by = {Author.RUN: RUN, Author.READER: self._reader, Author.NOBODY: NOBODY}[self.plan.author]
        return self._in_own_folder(
            lambda: Ledger(self.out).write(self.scan_input.case, made, by=by, check=check, drafts=drafts)
        )
