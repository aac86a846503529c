"""The worker's tasks that read and write a case's folder."""

import os
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.nifti import write_nifti
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.outputs import BY_ROLE, LESION, MASK, Space
from BrainPrepLib.methods.result import Result
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.quality.overlap import Comparison
from BrainPrepLib.study import digests, identity, records, store
from BrainPrepLib.study.ledger import RUN, Ledger, Made, StaleError, State
from BrainPrepLib.study.scoring import scored
from BrainPrepLib.study.worklist import Worklist, locate, refresh_summary, summarise
from BrainPrepLib.worker.context import Context, Subject, Task
from BrainPrepLib.worker.memory import narrowest
from BrainPrepLib.worker.tasks import Process, portable

_ATTEMPTS = 3
_OTHER_LESION = "This result was not made with the lesion mask that its case names now. Redo it."
_OTHER_GRID = "This result was made from part of the series, or from a misreading of it. Redo it."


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
    comparison: Comparison | None
    saved: Saved
    written: bool = False


def _write(context: Context, process: Process, ledger: Ledger, by: str, check: Callable[[State, Made], None]) -> Opened:
    """Only the case's own references are scored: those chosen in the panel are for looking."""
    case, result = process.subject.case, process.whole_result(context)
    analysed = context.analysed(process.subject, process.settings)
    result, comparison = scored(result, case.companions)
    made = Made(analysed.analysis.finding.scan, result, analysed.sha256, analysed.input_stamp)
    state = ledger.write(case, made, by=by, check=lambda before: check(before, made))
    assert state.record is not None
    shown = replace(made.result, notes=tuple(state.record.notes))
    scan = replace(made.scan, volume=analysed.narrow)
    return Opened(scan, shown, comparison, Saved(state, ledger.stamp(case, state.record)), written=True)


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

    def run(self, context: Context) -> Saved:
        ledger, case = Ledger(self.out), self.process.subject.case

        def check(before: State, made: Made) -> None:
            expected = before.on_disk.identity in (self.seen, context.written.get(self.stay))
            same_scan = made.sha256["input"] == digests.input_digest(case) and not before.on_disk.scan
            if not (expected and same_scan):
                raise StaleError(f"{case.name} was changed elsewhere, so your change was not saved over that.")

        try:
            saved = _write(context, self.process, ledger, self.reader, check).saved
        except (StaleError, InputError) as error:
            return Saved(ledger.state(case), "", f"{error}{self._set_aside(context)}")
        context.written[self.stay] = saved.state.on_disk.identity
        return saved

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
        written = _write(context, process, worklist.ledger, RUN, check).saved.state
        context.written[str(worklist.out / case.name)] = written.on_disk.identity
        store.tidy(worklist.out)
        refresh_summary(self.out)
        return worklist.out / case.name


@dataclass(frozen=True)
class Summarise(Task[float]):
    """Gives the seconds that it took."""

    out: Path

    def run(self, context: Context) -> float:
        started = time.monotonic()
        if os.access(self.out, os.W_OK):
            summarise(self.out)
        return time.monotonic() - started


@dataclass(frozen=True)
class Locate(Task[int]):
    out: Path
    folder: Path
    raw: bool

    def run(self, context: Context) -> int:
        return locate(self.out, self.folder, raw=self.raw)


@dataclass(frozen=True)
class Open(Task[Opened]):
    """A case's stored result. It is made first if there is none, or if the files lag behind a reader's work."""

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
                opened = self._open(context, Ledger(self.out))
                break
            except StaleError:  # a run or another window wrote it meanwhile
                if attempt == _ATTEMPTS:
                    raise
        scan = replace(opened.scan, frames=None, raw=None, structural=None)
        return replace(opened, scan=scan, result=portable(opened.result))

    def _open(self, context: Context, ledger: Ledger) -> Opened:
        case, folder = self.subject.case, self.out / self.subject.case.name
        stamp = ledger.stamp(case, records.read_record(folder))
        state = ledger.state(case)
        record, on_disk = state.record, state.on_disk

        def check(before: State, made: Made) -> None:
            if before.on_disk.identity != on_disk.identity:
                raise StaleError(f"{case.name} is being written by something else; try again.")

        if state.protected and state.away and not self.redo:
            raise InputError(f"{case.name}: its result lacks {', '.join(state.away)}; put that back, or press Redo")
        if record is None:
            return _write(context, Process(self.subject, self.settings, self.edited), ledger, RUN, check)
        stored = record.settings(self.out, self.settings.device)
        process = Process(self._with_stored_lesion(folder), stored.with_chosen(state.review.chosen))
        named = case.companions.get("lesion")
        other_lesion = named is not None and digests.content_digest(named) != record.sha256.get("lesion")
        if on_disk.scan == identity.MISSING and not self.redo:
            if case.path is not None and not os.path.lexists(case.path):
                raise InputError(f"{case.label}: it is no longer there; press Locate, and choose where it is now")
            self.subject.load(stored)  # which names the cause, if it can
            raise InputError(f"{case.label}: some of its files are missing; put them back, or press Redo")
        if on_disk.scan:
            if (state.edited or state.review.withdrawn) and not self.redo:
                raise InputError(
                    f"{case.label}: it has changed since it was rated or edited; put the old file back, or press Redo"
                )
            return _write(context, replace(process, subject=self.subject), ledger, RUN, check)
        if other_lesion and (self.redo or not state.protected):
            process = replace(process, subject=self.subject)
        if self.redo or on_disk.altered or process.settings != stored or (other_lesion and not state.protected):
            if state.edited and MASK.file not in on_disk.away:
                mask = store.read_mask(identity.mask_file(case, folder, record))
                process = replace(process, edited=mask, grown_mm=record.grown_mm)
            return _write(context, process, ledger, self.reader, check)
        scan = self.subject.load(stored)
        result = _on_grid_of(scan, store.read_result(folder, record, self.settings.device))
        if ledger.stamp(case, record) != stamp:
            raise StaleError(f"{case.name} changed while it was being read; try again.")
        result, comparison = scored(result, case.companions)
        scan = replace(scan, volume=narrowest(scan.volume))
        result = replace(result, flags=result.flags + (_OTHER_LESION,) * other_lesion)
        return Opened(scan, result, comparison, Saved(state, stamp))

    def _with_stored_lesion(self, folder: Path) -> Subject:
        """A result keeps the lesion that it was made with, wherever that came from."""
        record = records.read_record(folder)
        if record is None or LESION.file not in record.files or not (folder / LESION.file).exists():
            return self.subject
        return self.subject.with_lesion(store.read_mask(folder / LESION.file))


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
