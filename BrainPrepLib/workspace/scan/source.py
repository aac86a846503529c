"""Where the open scan comes from."""

from dataclasses import dataclass
from typing import Protocol

from BrainPrepLib.formats.tags import Tags
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Grid, Patch
from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.inputs.scan_input import ScanInput
from BrainPrepLib.study.visits.metadata import tags_of
from BrainPrepLib.worker.client import Worker


class ScanSource(Protocol):
    """A scan in files, or one that a host holds."""

    @property
    def name(self) -> str: ...

    @property
    def scan(self) -> Scan | None:
        """As the worker has it; None until it has been handed over."""

    @property
    def grid(self) -> Grid:
        """Where the worker will find its voxels."""

    def case(self) -> Case: ...

    def tags(self) -> Tags:
        """What its header says of its patient, its study and its protocol."""

    def scan_input(self, settings: Settings, worker: Worker) -> ScanInput:
        """The scan as a worker's task names it."""

    def release(self, worker: Worker) -> None:
        """Give up what `scan_input` handed over, once the tasks that name it have ended."""

    def result(self, method: str) -> Result | None:
        """What the host still holds of an earlier run."""

    def edited_mask(self, method: str) -> Patch | None:
        """The mask of that run, if a person has changed it."""


@dataclass(frozen=True, eq=False)
class FileSource:
    """The worker reads it by itself, with the phase and the frames that a host does not hold."""

    stored: Case
    scan: Scan
    held: ScanSource | None = None
    """The host's own volume that this is a copy of, if it has no file."""

    @property
    def name(self) -> str:
        return self.stored.name

    @property
    def grid(self) -> Grid:
        return self.scan.volume.grid

    def case(self) -> Case:
        return self.stored

    def tags(self) -> Tags:
        return tags_of(self.stored) if self.held is None else self.held.tags()

    def scan_input(self, settings: Settings, worker: Worker) -> ScanInput:
        return ScanInput(self.stored, None if self.held is None else self.held.scan_input(settings, worker).held)

    def release(self, worker: Worker) -> None:
        if self.held is not None:
            self.held.release(worker)

    def result(self, method: str) -> None:
        """A study's results come through the worker."""

    def edited_mask(self, method: str) -> None:
        """So do its edits."""
