"""The worker's task that compares a stored series with an earlier one."""

from dataclasses import dataclass
from pathlib import Path

from BrainPrepLib.analyses.change.lesions import ChangeImages
from BrainPrepLib.study.changes import making
from BrainPrepLib.study.changes.pairing import NotComparableError
from BrainPrepLib.study.changes.stored import Comparison
from BrainPrepLib.study.review.ledger import StaleError
from BrainPrepLib.study.visits.earlier import Against
from BrainPrepLib.worker.context import Context, Task


@dataclass(frozen=True, eq=False)
class Compared:
    comparison: Comparison
    images: ChangeImages


@dataclass(frozen=True)
class Compare(Task[Compared | str]):
    """Gives a sentence if the two cannot be compared as the study is now."""

    out: Path
    name: str
    against: Against

    def run(self, context: Context) -> Compared | str:
        context.progress(0.3, "Comparing the visits")
        try:
            return Compared(*making.compared(self.out, self.name, self.against))
        except (NotComparableError, StaleError) as error:
            return str(error)
