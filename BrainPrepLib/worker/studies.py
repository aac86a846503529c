"""The worker's tasks on a study as a whole."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.study.exchange.export import export_study
from BrainPrepLib.study.exchange.finetune import Verdict, learn
from BrainPrepLib.study.exchange.merge import merge
from BrainPrepLib.study.review.worklist import locate, summarise
from BrainPrepLib.worker.context import Context, Task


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
class Export(Task[str]):
    out: Path
    target: Path
    accepted: bool
    with_scans: bool

    def run(self, context: Context) -> str:
        return export_study(self.out, self.target, accepted=self.accepted, with_scans=self.with_scans)


@dataclass(frozen=True)
class Merge(Task[str]):
    out: Path
    other: Path

    def run(self, context: Context) -> str:
        return merge(self.out, self.other)


@dataclass(frozen=True)
class Learn(Task[Verdict]):
    out: Path
    settings: Settings

    def run(self, context: Context) -> Verdict:
        return learn(self.out, self.settings, self.out / "sourcedata" / "weights", progress=context.progress)
