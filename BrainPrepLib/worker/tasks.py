"""What the panel can ask of the worker. Each task runs there, and is whole in itself: any worker can take it."""

import pickle
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Generic, TypeVar

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.files import read_volume
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.morphology import grow
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.npp.download import download
from BrainPrepLib.methods.result import Result
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.methods.templates import file_stamp
from BrainPrepLib.quality.overlap import Comparison
from BrainPrepLib.study import records, store
from BrainPrepLib.study.batch import shared_engine
from BrainPrepLib.study.cases import Case, load_scan
from BrainPrepLib.study.scoring import References, score

if TYPE_CHECKING:
    from BrainPrepLib.methods.engine import Analysis

T = TypeVar("T")
Scores = tuple[dict[str, float], Comparison | None]
_ANALYSES_KEPT = 4  # the case on screen, the one before it, and two ahead


@dataclass(frozen=True)
class Subject:
    """A scan: in the case's files, or handed over with `Worker.hold`."""

    case: Case
    held: Path | None = None

    def load(self, settings: Settings) -> Scan:
        if self.held is None:
            return load_scan(self.case, settings)
        with self.held.open("rb") as file:
            scan: Scan = pickle.load(file)
        return scan


class Context:
    """What the worker keeps between tasks."""

    def __init__(self, progress: Callable[[float, str], None]) -> None:
        self.progress = progress
        self._analyses: OrderedDict[str, Analysis] = OrderedDict()

    def analysis(self, subject: Subject, settings: Settings) -> "Analysis":
        files = (subject.case.path, settings.weights_path, settings.template, *subject.case.companions.values())
        key = repr(
            (settings.without_live_value(), subject.held, [file_stamp(path) for path in files if path is not None])
        )
        if key not in self._analyses:
            while len(self._analyses) >= _ANALYSES_KEPT:
                self._analyses.popitem(last=False)
            self.progress(0.05, "Reading the scan")
            self._analyses[key] = shared_engine().analyse(subject.load(settings), settings, self.progress)
        self._analyses.move_to_end(key)
        return self._analyses[key]


class Task(Generic[T]):
    def run(self, context: Context) -> T:
        raise NotImplementedError


def _portable(result: Result) -> Result:
    return replace(result, extra_files={}, template=None)


@dataclass(frozen=True)
class WarmUp(Task[str]):
    """Import torch and load the weights ahead of need. Gives the device that would be used."""

    settings: Settings

    def run(self, context: Context) -> str:
        from BrainPrepLib.methods.devices import choose_device

        device = choose_device(self.settings.device)
        shared_engine().logic(self.settings, device)
        return device.type


@dataclass(frozen=True)
class Download(Task[Path]):
    """The NPP authors' checkpoint."""

    url: str
    path: Path

    def run(self, context: Context) -> Path:
        from BrainPrepLib.methods.npp.authors import read_checkpoint

        return download(self.url, self.path, context.progress, read_checkpoint)


@dataclass(frozen=True)
class Process(Task[Result]):
    subject: Subject
    settings: Settings
    edited: Patch | None = None
    grow_mm: float = 0.0
    preview: bool = False

    def whole_result(self, context: Context) -> Result:
        analysis, value = context.analysis(self.subject, self.settings), self.settings.live_value
        mask = None if self.edited is None else self.edited.whole()
        if self.grow_mm:
            mask = grow(
                analysis.preview(value, mask).images["mask"].whole(), self.grow_mm / analysis.finding.millimetres
            )
        context.progress(0.9, "Making the images")
        return analysis.preview(value, mask) if self.preview else analysis.result(value, mask)

    def run(self, context: Context) -> Result:
        return _portable(self.whole_result(context))


@dataclass(frozen=True)
class Suggest(Task[float]):
    subject: Subject
    settings: Settings

    def run(self, context: Context) -> float:
        return context.analysis(self.subject, self.settings).suggest()


@dataclass(frozen=True)
class Score(Task[Scores]):
    mask: Patch
    to_template: Array | None
    references: References

    def run(self, context: Context) -> Scores:
        return score(self.mask, self.to_template, self.references)


@dataclass(frozen=True)
class Opened:
    scan: Scan
    result: Result
    comparison: Comparison | None
    record: records.Record


@dataclass(frozen=True)
class Save(Task[records.Record]):
    """Write a case's folder. With `keep_edits`, a stored mask that was edited stays in place of the network's."""

    process: Process
    out: Path
    keep_edits: bool = True
    references: References = field(default_factory=dict)

    def write(self, context: Context) -> Opened:
        process, case = self.process, self.process.subject.case
        digests, stored = records.fingerprint(case, process.settings), records.read_record(self.out / case.name)
        if self.keep_edits and stored and stored["edited"]:
            process = replace(process, edited=Patch.of(read_volume(self.out / case.name / "mask.nii.gz")))
        result = process.whole_result(context)
        metrics, comparison = score(result.images["mask"], result.to_template, {**case.companions, **self.references})
        result, scan = (
            replace(result, metrics=metrics),
            context.analysis(process.subject, process.settings).finding.scan,
        )
        return Opened(scan, result, comparison, store.write_result(self.out, case, scan, result, digests))

    def run(self, context: Context) -> records.Record:
        return self.write(context).record


@dataclass(frozen=True)
class Open(Task[Opened]):
    """A case's stored result, at the reviewer's live value; it is made first if there is none."""

    subject: Subject
    settings: Settings
    out: Path
    chosen: dict[str, object]
    """The review's values, among which may be the live option's."""

    def run(self, context: Context) -> Opened:
        opened = self._open(context)
        scan = replace(opened.scan, frames=None, raw=None, structural=None)
        return replace(opened, scan=scan, result=_portable(opened.result))

    def _open(self, context: Context) -> Opened:
        case = self.subject.case
        record = records.read_record(self.out / case.name)
        stored = self.settings if record is None else records.settings_of(record, self.out)
        settings = stored.with_chosen(self.chosen)
        if record is None:
            return Save(Process(self.subject, settings), self.out).write(context)
        changed = record["sha256"]["input"] != records.input_digest(case)
        if changed and (record["edited"] or self.chosen.get("rating")):
            raise InputError(
                f"{case.label}: it has changed since it was rated or edited; "
                "put the old file back, or redo it with `brainprep run --overwrite`"
            )
        if changed or settings != stored:
            return Save(Process(self.subject, settings), self.out).write(context)
        result = store.read_result(self.out / case.name, record)
        metrics, comparison = score(result.images["mask"], result.to_template, case.companions)
        return Opened(self.subject.load(settings), replace(result, metrics=metrics), comparison, record)
