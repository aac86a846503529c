"""Noticing that a person has changed a mask."""

import time
from dataclasses import dataclass

from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.scene.outputs import Outputs

_SETTLES_S = 0.4


@dataclass
class Edits:
    mask: Patch | None = None
    """The edited mask as last read; None while it is the network's."""
    margin_mm: float = 0.0
    """By how much it has been grown in all."""
    grown_from: tuple[Patch | None, float] | None = None
    """What those two were before the margin slider first moved; each of its values is reached from there."""
    _stamp: int | None = None
    _touched_at: float | None = None

    def note_written(self, outputs: Outputs) -> None:
        """Record that BrainPrep set the segmentation, so that the change is not taken for a reader's edit."""
        self._stamp, self._touched_at = outputs.mask_stamp(), None

    def touched(self, outputs: Outputs) -> bool:
        """Whether the segmentation has been changed since it was last read or written."""
        stamp = outputs.mask_stamp()
        if self._stamp is None:  # a scan that already had outputs when it was chosen
            self._stamp, summary = stamp, outputs.summary()
            if summary is not None and summary["edited"]:
                self.mask, self.margin_mm = outputs.edited_mask(), summary.get("margin_mm", 0.0)
            elif stamp:
                self._touched_at = 0.0
        elif stamp != self._stamp:
            self._stamp, self._touched_at = stamp, time.monotonic()
        return self._touched_at is not None

    def brush_rests(self, outputs: Outputs) -> bool:
        return self.touched(outputs) and time.monotonic() - (self._touched_at or 0) > _SETTLES_S

    def take(self, outputs: Outputs) -> bool:
        """Read the segmentation if it was touched. True if the mask is now another."""
        if not self.touched(outputs):
            return False
        before, self.mask, self._touched_at = self.mask, outputs.edited_mask(), None
        if before is self.mask or (before is not None and self.mask is not None and before.same_as(self.mask)):
            return False
        self.grown_from, self.margin_mm = None, 0.0 if self.mask is None else self.margin_mm
        return True
