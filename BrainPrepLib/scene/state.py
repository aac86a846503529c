"""What is known of the chosen scan beyond its nodes."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.result import Result
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.quality.overlap import Comparison
from BrainPrepLib.scene.edits import Edits
from BrainPrepLib.scene.handover import Handover
from BrainPrepLib.scene.knots import Knots
from BrainPrepLib.worker.tasks import Process

RESULT = "scan:result"
"""The worker's name for a `Request`, and the start of its names for all else that the user is waiting for."""

Step = tuple[Settings, Patch | None, float]
"""What makes a result again: its settings, its edited mask, and the margin by which that was grown."""


def step_of(result: Result) -> Step:
    return result.settings, result.images["mask"] if result.edited else None, result.margin_mm


@dataclass(frozen=True)
class Request:
    task: Process
    kind: Literal["apply", "mask", "edit", "live value", "undo"]
    """An "edit" takes its mask from the segmentation; "mask" and "undo" put theirs into it."""
    show: bool = False
    """Whether the user asked to see it."""


@dataclass
class ScanState:
    handover: Handover = field(default_factory=Handover)
    wanted: Request | None = None
    """What the user has asked for and not yet got."""
    result: Result | None = None
    edits: Edits = field(default_factory=Edits)
    previewing: bool = False
    knots: Knots = field(default_factory=Knots)
    reference_files: dict[str, Path] = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)
    comparison: Comparison | None = None
    earlier: list[Step] = field(default_factory=list)
    """For Undo: the results before this one."""
