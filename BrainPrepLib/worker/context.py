"""What a task is, and what the worker keeps from one to the next."""

import gc
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, TypeVar

from BrainPrepLib.imaging.volume import Volume
from BrainPrepLib.methods.core.findings import FindingCache
from BrainPrepLib.methods.core.outputs import MASK
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.registration.templates import file_stamp
from BrainPrepLib.study.inputs.scan_input import ScanInput
from BrainPrepLib.study.run.batch import shared_engine
from BrainPrepLib.study.run.executor import Analysed
from BrainPrepLib.study.storage.records import Record
from BrainPrepLib.worker import memory

T = TypeVar("T")
_ANALYSES_KEPT = 3  # the case on screen and two ahead
_SERIES_KEPT = 2  # in a visit: the series on screen, and the anchor that its edits go to
_FINDINGS_KEPT = 6  # as many series as are shown side by side


@dataclass(frozen=True)
class Cached(Analysed):
    narrow: Volume
    """The scan in its smallest exact type, which is all that is kept of it between tasks."""

    def rest(self) -> None:
        self._hold(self.narrow)

    def wake(self) -> None:
        """Convert the cached scan back to floating point, which the methods expect."""
        if self.analysis.finding.scan.volume is self.narrow:
            self._hold(self.narrow.with_data(self.narrow.data.astype("f4", copy=False)))

    def _hold(self, volume: Volume) -> None:
        finding = self.analysis.finding
        self.analysis.finding = replace(finding, scan=replace(finding.scan, volume=volume))


class Context:
    def __init__(self, progress: Callable[[float, str], None]) -> None:
        self.progress = progress
        self._analyses: OrderedDict[str, Cached] = OrderedDict()
        self._findings = FindingCache(_FINDINGS_KEPT)
        self._has_litter = False
        self.written: dict[str, str] = {}
        """By the token of each `OpenCase`, the identity of the result that it last wrote."""
        self._drafts: dict[str, set[str]] = {}

    def drafts(self, key: str) -> set[str]:
        """Hashes of the masks and lesions that were saved while this case was open. `Ledger.write` needs no copies."""
        return self._drafts.setdefault(key, set())

    def note_drafts(self, key: str, before: Record | None, after: Record) -> None:
        """Only files that have just been changed are drafts. The others may hold anyone's work."""
        old = () if before is None else (before.files[MASK.file], before.own_lesion)
        self.drafts(key).update(each for each in (after.files[MASK.file], after.own_lesion) if each and each not in old)

    def analysed(self, scan_input: ScanInput, settings: Settings) -> Cached:
        shared = [file_stamp(path) for path in (settings.weights_path, settings.template) if path]
        key = repr((settings.without_live_value(), scan_input.key, shared))
        if key not in self._analyses:
            while len(self._analyses) >= (_ANALYSES_KEPT if scan_input.dependencies is None else _SERIES_KEPT):
                self._analyses.popitem(last=False)
            self.progress(0.05, "Reading the scan")
            loaded = scan_input.load_with_digests(settings)
            grid = loaded.scan.volume.voxel_to_world.tolist()
            scan_key = repr((settings.without_live_value(), sorted(loaded.sha256.items()), grid))
            cache = partial(self._findings.around, scan_key)
            analysis = shared_engine().analyse(loaded.scan, settings, self.progress, scan_input.dependencies, cache)
            narrow = memory.narrowest(analysis.finding.scan.volume)
            self._analyses[key] = Cached(analysis, loaded.sha256, loaded.input_stamp, narrow)
        self._analyses.move_to_end(key)
        self._analyses[key].wake()
        return self._analyses[key]

    @contextmanager
    def in_passing(self) -> Iterator[None]:
        """Cache no series that is processed in this block. Visits are prepared whole, and would fill the memory."""
        before = set(self._analyses)
        try:
            yield
        finally:
            for key in self._analyses.keys() - before:
                if self._analyses[key].analysis.dependencies is not None:
                    del self._analyses[key]
                    self._has_litter = True

    def rest(self) -> None:
        """Hold as little as possible until the next task comes."""
        for analysed in self._analyses.values():
            analysed.rest()
        if self._has_litter:  # arrays in cycles; to look for them after every task would slow the slider
            self._has_litter = False
            gc.collect()
        memory.give_back()


class Task(Generic[T]):
    """Runs in the worker. It names all that it needs, so a new worker can take it over."""

    def run(self, context: Context) -> T:
        raise NotImplementedError
