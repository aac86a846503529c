"""The series of the visit under review, as whoever draws them needs them."""

from dataclasses import dataclass

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.workspace.scan.edit_state import EditState
from BrainPrepLib.workspace.scan.source import ScanSource


@dataclass(frozen=True, eq=False)
class VisitSeries:
    name: str
    is_anchor: bool
    source: ScanSource | None = None
    """None while its result is being made, or if that failed."""
    edit_state: EditState | None = None
    """Its stored result, to look at; the open series has its own in the session."""
    identity: str = ""
    to_anchor: Array | None = None
    failed: bool = False
    shares_mask: bool = False
    """Its mask is the visit's, so an edit of that is an edit of this."""
    is_updating: bool = False
    """What it holds is its last result, which stays on screen until the next has been made."""

    @property
    def is_aligned(self) -> bool:
        return self.is_anchor or self.to_anchor is not None
