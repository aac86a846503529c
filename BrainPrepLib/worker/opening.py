"""Opening a worklist's case. Its result is made first if there is none, or if the files lag behind."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.outputs import ATLAS, BY_ROLE, Space
from BrainPrepLib.methods.result import Result
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.study import digests, identity, records, store
from BrainPrepLib.study.ledger import NOBODY, RUN, Ledger, Made, StaleError, State
from BrainPrepLib.study.records import Record
from BrainPrepLib.study.scoring import Scores, scored
from BrainPrepLib.study.subject import Subject, edited_mask
from BrainPrepLib.study.visits import resting
from BrainPrepLib.study.visits.earlier import earlier_of
from BrainPrepLib.worker.context import Context, Task
from BrainPrepLib.worker.memory import narrowest
from BrainPrepLib.worker.stored import Opened, Saved, write
from BrainPrepLib.worker.tasks import Process, portable

_ATTEMPTS = 3
_NO_SCAN = (
    "The scan is not here, so only the stored brain is shown, and not what the mask left out. "
    "You can rate it, but not change it. If the scan has moved, press Locate."
)
_OTHER_LESION = "This result was not made with the lesion mask that its case names now. Redo it."
_OTHER_GRID = "This result was made from part of the series, or from a misreading of it. Redo it."


@dataclass(frozen=True)
class Open(Task[Opened]):
    subject: Subject
    settings: Settings
    """For a case that has no result yet. Its device is used for all."""
    out: Path
    reader: str
    redo: bool = False
    """Make it again with today's weights. An edited mask is kept."""
    edited: Patch | None = None
    """The mask for a case that has no result yet."""

    def run(self, context: Context) -> Opened:
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                with context.in_passing():
                    opened = self._open(context, Ledger(self.out))
                break
            except StaleError:  # a run or another window wrote it meanwhile
                if attempt == _ATTEMPTS:
                    raise
        scan, earlier = replace(opened.scan, frames=None, raw=None, structural=None), None
        if opened.ties is not None:
            with suppress(InputError):  # the earlier visit's own row says what is wrong with its files
                earlier = earlier_of(self.out, self.subject.case.name, opened.result.images["brain"])
        return replace(opened, scan=scan, result=portable(opened.result), earlier=earlier)

    def _tied(self, state: State) -> Subject:
        case, record = self.subject.case, state.record
        known = record.sha256["input"] if record is not None and state.on_disk.scan != identity.CHANGED else ""
        return replace(
            self.subject, ties=resting.ties_for(self.out, case.name, lambda: known or digests.input_digest(case))
        )

    def _refuse_what_needs_the_reader(self, state: State) -> None:
        case, scan = self.subject.case, state.on_disk.scan
        if state.protected and state.away:
            raise InputError(f"{case.name}: its result lacks {', '.join(state.away)}; put that back, or press Redo")
        if state.record is not None and scan == identity.MISSING:
            if case.path is not None and not os.path.lexists(case.path):
                raise InputError(f"{case.label}: it is no longer there; press Locate, and choose where it is now")
            self.subject.load(state.record.settings(self.out))  # which names the cause, if it can
            raise InputError(f"{case.label}: some of its files are missing; put them back, or press Redo")
        if scan == identity.CHANGED and (state.edited or state.review.withdrawn):
            raise InputError(
                f"{case.label}: it has changed since it was rated or edited; put the old file back, or press Redo"
            )

    def _without_scan(self, state: State, record: Record, stamp: str) -> Opened:
        """On the stored brain, with the correction taken out again so that it can be shown."""
        case, folder = self.subject.case, self.out / self.subject.case.name
        result = store.read_result(folder, record, self.settings.device)
        mask = store.read_mask(identity.mask_file(case, folder, record))
        result = replace(result, images=result.images | {"mask": mask})
        brain, field = result.images["brain"].whole(), result.volume("field")
        if field is not None:
            np.divide(brain.data, field.data, out=brain.data, where=field.data > 0)
        scores = Scores(result.metrics, atlas=result.images.get(ATLAS.role))
        return Opened(Scan(brain), result, scores, Saved(state, stamp), ties=self._tied(state).ties, read_only=_NO_SCAN)

    def _open(self, context: Context, ledger: Ledger) -> Opened:
        case, folder = self.subject.case, self.out / self.subject.case.name
        stamp = ledger.stamp(case, records.read_record(folder))
        state = ledger.state(case)
        at_hand = self.subject.held is not None or (case.path is not None and os.path.lexists(case.path))
        if state.record is not None and not at_hand and not state.away:
            return self._without_scan(state, state.record, stamp)
        if not self.redo:
            self._refuse_what_needs_the_reader(state)
        record, on_disk, subject = state.record, state.on_disk, self._tied(state)

        def make(process: Process, by: str) -> Opened:
            def check(before: State, made: Made) -> None:
                if before.on_disk.identity != on_disk.identity or (by == NOBODY and before.review.wants_it_kept):
                    raise StaleError(f"{case.name} is being written by something else; try again.")

            opened = write(context, process, ledger, by, check)
            return replace(opened, ties=self._tied(opened.saved.state).ties)

        if record is None:
            return make(Process(subject, self.settings, self.edited), RUN)
        stored = record.settings(self.out, self.settings.device)
        settings = stored.with_chosen(state.review.chosen)
        if self.redo and self.settings.weights is not None and self.settings.method == stored.method:
            settings = replace(settings, weights=self.settings.weights)
        if on_disk.scan:
            return make(Process(subject, settings), RUN)
        named = case.companions.get("lesion")
        other_lesion = named is not None and digests.content_digest(named) != record.sha256.get("lesion")
        takes_lesion = other_lesion and (self.redo or not state.protected)
        behind = not resting.rests_as_wanted(record.link, None if subject.ties is None else subject.ties.link)
        readers = self.redo or on_disk.altered or settings != stored or takes_lesion
        if readers or (behind and not state.review.wants_it_kept):
            source = subject if takes_lesion else subject.with_stored_lesion(folder, record)
            mask = edited_mask(subject, folder, state)
            return make(
                Process(source, settings, mask, record.grown_mm if mask else 0.0), self.reader if readers else NOBODY
            )

        scan = self.subject.load(stored)
        result = _on_grid_of(scan, store.read_result(folder, record, self.settings.device))
        if ledger.stamp(case, record) != stamp:
            raise StaleError(f"{case.name} changed while it was being read; try again.")
        result, scores = scored(result, case.companions)
        result = replace(result, flags=result.flags + (_OTHER_LESION,) * other_lesion + (resting.OUT_OF_DATE,) * behind)
        return Opened(
            replace(scan, volume=narrowest(scan.volume)), result, scores, Saved(state, stamp), ties=subject.ties
        )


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
