"""Opening a worklist's case. Its result is made first if there is none, or if the files lag behind."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.outputs import ATLAS, BY_ROLE, Space
from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.study.inputs.scan_input import ScanInput
from BrainPrepLib.study.review.ledger import Ledger, StaleError
from BrainPrepLib.study.run.executor import Execution
from BrainPrepLib.study.run.plan import Action, Author, Purpose, Reason
from BrainPrepLib.study.scoring import Scores, scored
from BrainPrepLib.study.storage import edits, records, store
from BrainPrepLib.study.storage.records import Record
from BrainPrepLib.study.visits import links
from BrainPrepLib.study.visits.earlier import earlier_of
from BrainPrepLib.worker.context import Context, Task
from BrainPrepLib.worker.memory import narrowest
from BrainPrepLib.worker.stored import Opened, Saved
from BrainPrepLib.worker.tasks import portable

_ATTEMPTS = 3
_NO_SCAN = (
    "The scan is not here, so only the stored brain is shown, and not what the mask left out. "
    "You can rate it, but not change it. If the scan has moved, press Locate the scans."
)
_OTHER_GRID = Flag(
    Code.OTHER_GRID, "This result was made from part of the series, or from a misreading of it. Reprocess it."
)


@dataclass(frozen=True)
class Open(Task[Opened]):
    scan_input: ScanInput
    settings: Settings
    """For a case that has no result yet. Its device is used for all."""
    out: Path
    reader: str
    redo: bool = False
    """Make it again with today's weights. An edited mask is kept."""
    edited: Patch | None = None
    """The mask for a case that has no result yet."""
    anchor: ScanInput | None = None
    """For a series of a visit, whose edit may have to go to its anchor."""

    def run(self, context: Context) -> Opened:
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                with context.in_passing():
                    opened = self._open(context)
                break
            except StaleError:  # a run or another window wrote it meanwhile
                if attempt == _ATTEMPTS:
                    raise
        scan, earlier = replace(opened.scan, frames=None, raw=None, structural=None), None
        if opened.dependencies is not None:
            with suppress(InputError):  # the earlier visit's own row says what is wrong with its files
                earlier = earlier_of(self.out, self.scan_input.case.name, opened.result.images["brain"])
        return replace(opened, scan=scan, result=portable(opened.result), earlier=earlier)

    def _open(self, context: Context) -> Opened:
        ledger, case = Ledger(self.out), self.scan_input.case
        stamp = ledger.stamp(case, records.read_record(self.out / case.name))
        purpose = Purpose.REDO if self.redo else Purpose.OPEN
        execution = Execution(self.out, self.scan_input, purpose, self.settings, reader=self.reader, anchor=self.anchor)
        plan, record = execution.plan, execution.state.record
        if record is not None and plan.reason is Reason.SCAN_INCOMPLETE:
            self.scan_input.load(record.settings(self.out))  # which names the cause, if it can
        if record is None or plan.action is not Action.KEEP:
            return self._recomputed(context, execution.prepare())
        if plan.reason is Reason.SCAN_ABSENT:
            return self._without_scan(execution, record, stamp)
        return self._as_stored(execution, record, stamp)

    def _recomputed(self, context: Context, execution: Execution) -> Opened:
        if execution.state.record is None:
            execution.mask = self.edited
        made, key = execution.compute(context.analysed), str(execution.folder)
        follows_anchor = execution.plan.author is Author.NOBODY
        state = execution.write(made, context.drafts(key) if follows_anchor else ())
        assert state.record is not None
        if follows_anchor:  # one copy is enough while a reader works on the anchor, stroke by stroke
            context.note_drafts(key, execution.state.record, state.record)
        scan = replace(made.scan, volume=context.analysed(execution.scan_input, execution.settings).narrow)
        result = replace(made.result, notes=tuple(state.record.notes))
        saved = Saved(state, Ledger(self.out).stamp(self.scan_input.case, state.record))
        dependencies = links.dependencies_for(self.out, self.scan_input.case.name, lambda: made.sha256["input"])
        return Opened(scan, result, execution.scores, saved, written=True, dependencies=dependencies)

    def _without_scan(self, execution: Execution, record: Record, stamp: str) -> Opened:
        """Open a case whose scan is missing. The stored brain, with its correction undone, stands in for the scan."""
        result = store.read_result(execution.folder, record, self.settings.device)
        mask = edits.stored_mask(self.scan_input.case, execution.folder, record)
        result = replace(result, images=result.images | {"mask": mask})
        brain, field = result.images["brain"].whole(), result.volume("field")
        if field is not None:
            np.divide(brain.data, field.data, out=brain.data, where=field.data > 0)
        scores, saved = Scores(result.metrics, atlas=result.images.get(ATLAS.role)), Saved(execution.state, stamp)
        return Opened(Scan(brain), result, scores, saved, dependencies=execution.dependencies(), read_only=_NO_SCAN)

    def _as_stored(self, execution: Execution, record: Record, stamp: str) -> Opened:
        case, dependencies = self.scan_input.case, execution.dependencies()
        scan = self.scan_input.load(record.settings(self.out, self.settings.device))
        result = _on_grid_of(scan, store.read_result(execution.folder, record, self.settings.device))
        if Ledger(self.out).stamp(case, record) != stamp:
            raise StaleError(f"{case.name} changed while it was being read; try again.")
        result, scores = scored(result, case.companions)
        result = replace(result, flags=result.flags + execution.plan.flags)
        scan = replace(scan, volume=narrowest(scan.volume))
        return Opened(scan, result, scores, Saved(execution.state, stamp), dependencies=dependencies)


def _on_grid_of(scan: Scan, result: Result) -> Result:
    """An earlier release may have read the same files into other voxels."""
    grid, stored = scan.volume.grid, result.images["mask"].grid
    if stored.matches(grid):
        return result
    images = {
        role: patch if BY_ROLE[role].space is not Space.SCAN else Patch.of(resample(patch.part(), grid, order=0))
        for role, patch in result.images.items()
    }
    reordered = sorted(stored.shape) == sorted(grid.shape) and abs(stored.centre - grid.centre).max() < 0.1
    return replace(result, images=images, flags=result.flags + (() if reordered else (_OTHER_GRID,)))
