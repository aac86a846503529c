"""The worker's tasks on a study as a whole."""

import os
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from BrainPrepLib.device_check.report import Report
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.study.exchange.anonymise.export import export_anonymised
from BrainPrepLib.study.exchange.export import export_study
from BrainPrepLib.study.exchange.finetune import Verdict, learn
from BrainPrepLib.study.exchange.merge import merge
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.inputs.scan_input import ScanInput
from BrainPrepLib.study.review.worklist import locate, summarise
from BrainPrepLib.worker.context import Context, Task

if TYPE_CHECKING:
    from BrainPrepLib.study.exchange.dicom.export import Exported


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
class HeldScans:
    """The scans that have no files, as they were handed to the worker, by their cases' keys."""

    paths: Mapping[str, Path]

    def __call__(self, case: Case) -> Scan | None:
        return ScanInput(case, self.paths[case.key]).load(Settings()) if case.key in self.paths else None


@dataclass(frozen=True)
class Export(Task[str]):
    out: Path
    target: Path
    accepted: bool
    with_scans: bool
    held: HeldScans

    def run(self, context: Context) -> str:
        return export_study(
            self.out, self.target, accepted=self.accepted, with_scans=self.with_scans, scene_scans=self.held
        )


@dataclass(frozen=True)
class ExportAnonymised(Export):
    key: Path
    confirmed: frozenset[str]

    def run(self, context: Context) -> str:
        return export_anonymised(
            self.out,
            self.target,
            self.key,
            accepted=self.accepted,
            with_scans=self.with_scans,
            confirmed=self.confirmed,
            scene_scans=self.held,
        )


@dataclass(frozen=True)
class ExportDicom(Task["Exported"]):
    out: Path
    target: Path
    accepted: bool
    names: Collection[str] | None
    held: HeldScans
    loaded_from: Mapping[str, Sequence[Path]]

    def run(self, context: Context) -> "Exported":
        from BrainPrepLib.study.exchange.dicom.export import export_dicom  # pydicom would slow the panel's start

        return export_dicom(
            self.out,
            self.target,
            accepted=self.accepted,
            names=self.names,
            scene_scans=self.held,
            scene_files=self.loaded_from,
        )


@dataclass(frozen=True)
class Merge(Task[str]):
    out: Path
    other: Path
    key: Path | None

    def run(self, context: Context) -> str:
        return merge(self.out, self.other, self.key)


@dataclass(frozen=True)
class Learn(Task[Verdict]):
    out: Path
    settings: Settings

    def run(self, context: Context) -> Verdict:
        return learn(self.out, self.settings, self.out / "sourcedata" / "weights", progress=context.progress)


@dataclass(frozen=True)
class CheckMachine(Task[Report]):
    def run(self, context: Context) -> Report:
        from BrainPrepLib.device_check.run import check  # it imports torch

        return check(context.progress)
