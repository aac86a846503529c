"""The worker's tasks that write into a study's folder."""

import re
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.nifti import write_nifti
from BrainPrepLib.imaging.carry import mask_from, with_change
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.outputs import ANCHOR_MASK, MASK
from BrainPrepLib.methods.result import Result
from BrainPrepLib.methods.ties import Ties
from BrainPrepLib.study import digests, store
from BrainPrepLib.study.ledger import RUN, Ledger, Made, StaleError, State
from BrainPrepLib.study.records import Record
from BrainPrepLib.study.scoring import Scores, scored
from BrainPrepLib.study.subject import Subject
from BrainPrepLib.study.visits.earlier import Earlier
from BrainPrepLib.study.visits.resting import ties_for
from BrainPrepLib.study.worklist import Worklist, refresh_summary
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
    ties: Ties | None = None
    earlier: Earlier | None = None
    read_only: str = ""


def write(
    context: Context,
    process: Process,
    ledger: Ledger,
    by: str,
    check: Callable[[State, Made], None],
    result: Result | None = None,
) -> Opened:
    """Only the case's own references are scored: those chosen in the panel are for looking."""
    case, result = process.subject.case, result or process.whole_result(context)
    analysed = context.analysed(process.subject, process.settings)
    result, scores = scored(result, case.companions)
    made = Made(analysed.analysis.finding.scan, result, analysed.sha256, analysed.input_stamp)
    state = ledger.write(case, made, by=by, check=lambda before: check(before, made))
    assert state.record is not None
    shown = replace(made.result, notes=tuple(state.record.notes))
    scan = replace(made.scan, volume=analysed.narrow)
    return Opened(scan, shown, scores, Saved(state, ledger.stamp(case, state.record)), written=True)


@dataclass(frozen=True)
class Save(Task[Saved]):
    """Write what a reader has made of a result, unless the folder no longer holds the one that they started from."""

    process: Process
    out: Path
    reader: str
    seen: str
    """The identity of that result."""
    stay: str
    """The same for all saves while a case stays on screen, so that each may follow the last."""
    anchor: Subject | None = None
    first_mask: Patch | None = None
    """The mask as the case was opened. For a series of a visit, what differs from it goes to the anchor too."""

    def run(self, context: Context) -> Saved:
        ledger, case = Ledger(self.out), self.process.subject.case

        def check(before: State, made: Made) -> None:
            expected = before.on_disk.identity in (self.seen, context.written.get(self.stay))
            same_scan = made.sha256["input"] == digests.input_digest(case) and not before.on_disk.scan
            if not (expected and same_scan):
                raise StaleError(f"{case.name} was changed elsewhere, so your change was not saved over that.")

        try:
            result = self._shared(context, ledger, self.process.whole_result(context))
            saved = write(context, self.process, ledger, self.reader, check, result).saved
        except (StaleError, InputError) as error:
            return Saved(ledger.state(case), "", f"{error}{self._set_aside(context)}")
        context.written[self.stay] = saved.state.on_disk.identity
        return saved

    def _shared(self, context: Context, ledger: Ledger, result: Result) -> Result:
        """Give the reader's edit to the anchor, from which the other series take it."""
        case, ties, link = self.process.subject.case, self.process.subject.ties, result.link
        if not (ties and ties.base and link and link.shares_mask and link.to_base and self.anchor and self.first_mask):
            return result
        was, to_anchor, folder = ties.base.mask, np.array(link.to_base), self.out / self.anchor.case.name
        mask = with_change(was, self.first_mask, result.images["mask"], to_anchor) if result.edited else was
        own, state, changed = ledger.state(case), ledger.state(self.anchor.case), not mask.same_as(was)
        now = None if state.record is None or state.on_disk.altered else state.record.files[MASK.file]
        from_here = own.record is not None and own.record.link is not None and now == own.record.link.mask_identity
        if not changed and (now == link.mask_identity or not from_here):
            return result
        expected = own.on_disk.identity in (self.seen, context.written.get(self.stay))
        if state.record is None or state.on_disk.scan or not expected or not (from_here or now == link.mask_identity):
            raise StaleError(f"The visit of {case.name} was changed elsewhere, so your change was not saved over that.")

        def check(before: State, made: Made) -> None:
            if before.on_disk.identity != state.on_disk.identity:
                raise StaleError(f"{folder.name} is being written by something else, so your change was not saved.")

        record: Record | None = state.record
        if not store.read_mask(folder / MASK.file).same_as(mask):
            digest = state.record.sha256["input"]
            anchor = replace(self.anchor, ties=ties_for(self.out, folder.name, lambda: digest))
            settings = state.record.settings(self.out, self.process.settings.device).with_chosen(state.review.chosen)
            edit = mask if changed or link.mask_edited else None
            process = Process(anchor.with_stored_lesion(folder, state.record), settings, edit, state.record.grown_mm)
            record = write(context, process, ledger, self.reader, check).saved.state.record
        assert record is not None
        carried = mask_from(store.read_mask(folder / MASK.file), np.linalg.inv(to_anchor), result.images["mask"].grid)
        link = replace(link, mask_identity=record.files[MASK.file], mask_edited=record.edited)
        return replace(result, images=result.images | {ANCHOR_MASK.role: carried}, link=link)

    def _set_aside(self, context: Context) -> str:
        """Keep an edited mask that could not be saved, as a file of the user's in the case's folder."""
        process = self.process
        if process.edited is None:
            return ""
        mask = process.whole_result(context).images["mask"] if process.grow_mm else process.edited
        name = f"mask-by-{re.sub(r'[^A-Za-z0-9]', '_', self.reader)[:40]}-{time.strftime('%Y%m%d-%H%M%S')}.nii.gz"
        write_nifti(self.out / process.subject.case.name / name, mask)
        return f" Your mask is kept in the case's folder as {name}."


@dataclass(frozen=True)
class SaveAs(Task[Path]):
    """Write a single scan's result into an output folder, as a run would."""

    process: Process
    out: Path

    def run(self, context: Context) -> Path:
        subject = self.process.subject
        worklist = Worklist(self.out, [subject.case])
        case = worklist.items[0].case

        def check(before: State, made: Made) -> None:
            if before.protected and before.on_disk.identity != context.written.get(str(worklist.out / case.name)):
                raise InputError(f"{worklist.out / case.name} holds a reviewer's work; choose another folder")

        process = replace(self.process, subject=replace(subject, case=case))
        written = write(context, process, worklist.ledger, RUN, check).saved.state
        context.written[str(worklist.out / case.name)] = written.on_disk.identity
        store.tidy(worklist.out)
        refresh_summary(self.out)
        return worklist.out / case.name
