"""The worker's tasks that write into a study's folder."""

import re
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.nifti import write_nifti
from BrainPrepLib.imaging.resampler import mask_from, with_change
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.outputs import ANCHOR_MASK, MASK
from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.methods.registration.dependencies import Dependencies
from BrainPrepLib.study.inputs import digests
from BrainPrepLib.study.inputs.scan_input import ScanInput
from BrainPrepLib.study.review.ledger import Ledger, Made, ProtectedError, StaleError, State
from BrainPrepLib.study.review.worklist import Worklist, refresh_summary
from BrainPrepLib.study.run.executor import Execution, with_history
from BrainPrepLib.study.run.plan import Action, Purpose
from BrainPrepLib.study.scoring import Scores, scored
from BrainPrepLib.study.storage import edits, store
from BrainPrepLib.study.storage.locks import locked
from BrainPrepLib.study.storage.records import Record, read_record
from BrainPrepLib.study.visits.earlier import Earlier
from BrainPrepLib.worker.context import Context, Task
from BrainPrepLib.worker.tasks import Process


@dataclass(frozen=True)
class Saved:
    state: State
    stamp: str
    """`Ledger.stamp` of the files that `state` describes."""
    refusal: str = ""
    """Why nothing was written, if another window or program got there first."""


@dataclass(frozen=True)
class Opened:
    scan: Scan
    """In its smallest exact type."""
    result: Result
    scores: Scores
    saved: Saved
    written: bool = False
    dependencies: Dependencies | None = None
    earlier: Earlier | None = None
    read_only: str = ""


def _made(context: Context, process: Process, result: Result) -> Made:
    """Only the case's own references are scored in the stored result, and not those that were chosen in the panel."""
    analysed = context.analysed(process.scan_input, process.settings)
    result = scored(result, process.scan_input.case.companions)[0]
    return Made(analysed.analysis.finding.scan, result, analysed.sha256, analysed.input_stamp)


@dataclass(frozen=True)
class Save(Task[Saved]):
    """Write what a reader has made of a result, unless the folder no longer holds the one that they started from."""

    process: Process
    out: Path
    reader: str
    seen: str
    """The identity of that result."""
    case_token: str
    """The same for all saves while a case stays on screen, so that each may follow the last."""
    anchor: ScanInput | None = None
    first_mask: Patch | None = None
    """The mask as the case was opened. For a series of a visit, what differs from it goes to the anchor too."""

    def run(self, context: Context) -> Saved:
        ledger, case = Ledger(self.out), self.process.scan_input.case

        def check(before: State) -> None:
            expected = before.on_disk.identity in (self.seen, context.written.get(self.case_token))
            same_scan = made.sha256["input"] == digests.input_digest(case) and not before.on_disk.scan
            if not (expected and same_scan):
                raise StaleError(f"{case.name} was changed elsewhere, so your change was not saved over that.")

        try:
            previous = read_record(self.out / case.name)
            result = self._shared(context, ledger, self.process.whole_result(context))
            made = self._following(previous, _made(context, self.process, result))
            state = ledger.write(case, made, by=self.reader, check=check, drafts=context.drafts(self.case_token))
        except (StaleError, InputError) as error:
            return Saved(ledger.state(case), "", f"{error}{self._set_aside(context)}")
        assert state.record is not None
        context.written[self.case_token] = state.on_disk.identity
        context.note_drafts(self.case_token, previous, state.record)
        return Saved(state, ledger.stamp(case, state.record))

    def _has_another_lesion(self, stored: Record | None) -> bool:
        scan_input = self.process.scan_input
        lesion = None if stored is None else edits.stored_lesion(self.out / scan_input.case.name, stored)
        return not edits.same_lesion(scan_input.lesion, lesion)

    def _following(self, previous: Record | None, made: Made) -> Made:
        """With the history of the result that the reader started from."""
        if previous is None:
            return made
        drawn = previous.lesion_drawn or self._has_another_lesion(previous)
        has_or_had_one = self.process.scan_input.lesion is not None or "lesion" in previous.sha256
        return with_history(
            made,
            previous,
            keeps_lesion=True,
            lesion_drawn=drawn and has_or_had_one,
            edit_unshared=previous.edit_unshared,
        )

    def _shared(self, context: Context, ledger: Ledger, result: Result) -> Result:
        """Give the reader's edit to the anchor, from which the other series take it."""
        case, dependencies, link = self.process.scan_input.case, self.process.scan_input.dependencies, result.link
        if not (
            dependencies
            and dependencies.base
            and link
            and link.shares_mask
            and link.to_base
            and self.anchor
            and self.first_mask
        ):
            return result
        was, to_anchor, folder = dependencies.base.mask, np.array(link.to_base), self.out / self.anchor.case.name
        mask = with_change(was, self.first_mask, result.images["mask"], to_anchor) if result.edited else was
        anchor = Execution(self.out, self.anchor, Purpose.SHARE_EDIT, self.process.settings, reader=self.reader)
        own, state, changed = ledger.state(case), anchor.state, not mask.same_as(was)
        now = None if state.record is None or state.on_disk.altered else state.record.files[MASK.file]
        from_here = own.record is not None and own.record.link is not None and now == own.record.link.mask_identity
        if not changed and (now == link.mask_identity or not from_here):
            return result
        expected = own.on_disk.identity in (self.seen, context.written.get(self.case_token))
        if anchor.plan.action is Action.REFUSE or not expected or not (from_here or now == link.mask_identity):
            raise StaleError(f"The visit of {case.name} was changed elsewhere, so your change was not saved over that.")
        record = state.record
        assert record is not None
        if not store.read_mask(folder / MASK.file).same_as(mask):
            anchor.prepare().mask = mask if changed or link.mask_edited else None
            before, record = (
                record,
                anchor.write(anchor.compute(context.analysed), context.drafts(self.case_token)).record,
            )
            assert record is not None
            context.note_drafts(self.case_token, before, record)
        carried = mask_from(store.read_mask(folder / MASK.file), np.linalg.inv(to_anchor), result.images["mask"].grid)
        link = replace(link, mask_identity=record.files[MASK.file], mask_edited=record.edited)
        return replace(result, images=result.images | {ANCHOR_MASK.role: carried}, link=link)

    def _set_aside(self, context: Context) -> str:
        """Keep an edited mask and a lesion that could not be saved, as files of the user's in the case's folder."""
        process, folder = self.process, self.out / self.process.scan_input.case.name
        work: dict[str, Patch] = {}
        if process.edited is not None:
            work["mask"] = process.whole_result(context).images["mask"] if process.grow_mm else process.edited
        if process.scan_input.lesion is not None:
            work["lesion"] = process.scan_input.lesion
        with suppress(InputError):  # the stored lesion is damaged
            if not self._has_another_lesion(read_record(folder)):
                work.pop("lesion", None)
        ending = f"by-{re.sub(r'[^A-Za-z0-9]', '_', self.reader)[:40]}-{time.strftime('%Y%m%d-%H%M%S')}.nii.gz"
        with locked(self.out):  # or a run could replace the folder without these files
            for kind, image in work.items():
                write_nifti(folder / f"{kind}-{ending}", image)
        return "".join(f" Your {kind} is kept in the case's folder as {kind}-{ending}." for kind in work)


@dataclass(frozen=True)
class SaveAs(Task[Path]):
    """Write a single scan's result into an output folder, as a run would."""

    process: Process
    out: Path

    def run(self, context: Context) -> Path:
        worklist = Worklist(self.out, [self.process.scan_input.case])
        scan_input = replace(self.process.scan_input, case=worklist.items[0].case)
        own = context.written.get(str(worklist.out / scan_input.case.name), "")
        execution = Execution(worklist.out, scan_input, Purpose.SAVE, self.process.settings, replacing=own)
        try:
            if execution.plan.action is Action.REFUSE:
                raise execution.refusal()
            process = replace(self.process, scan_input=execution.scan_input)
            made = _made(context, process, process.whole_result(context))
            if scan_input.lesion is not None:  # it may exist nowhere else, so it counts as a reader's work
                digest = digests.voxel_digest(scan_input.lesion.whole().data)
                made = replace(made, sha256={"lesion": digest} | made.sha256, lesion_drawn=True)
            written = execution.write(made)
        except ProtectedError:
            raise InputError(f"{execution.folder} holds a reviewer's work; choose another folder") from None
        context.written[str(execution.folder)] = written.on_disk.identity
        store.tidy(worklist.out)
        refresh_summary(self.out)
        return execution.folder
