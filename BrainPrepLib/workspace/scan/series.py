"""The series of the visit under review, as whoever draws them needs them."""

from dataclasses import dataclass

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.workspace.scan.edit_state import Work
from BrainPrepLib.workspace.scan.source import Source


@dataclass(frozen=True, eq=False)
class Series:
    name: str
    is_anchor: bool
    source: Source | None = None
    """None while its result is being made, or if that failed."""
    work: Work | None = None
    """Its stored result, to look at; the open series has its own in the desk."""
    identity: str = ""
    to_anchor: Array | None = None
    failed: bool = False
