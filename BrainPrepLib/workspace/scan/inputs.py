"""The settings and edits that a result is computed from. Comparing two tells whether there is anything to save."""

from dataclasses import dataclass, replace

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.methods.core.settings import Settings


@dataclass(frozen=True, eq=False)
class ResultInputs:
    settings: Settings
    mask: Patch | None = None
    """The reader's; None for the network's."""
    grown_mm: float = 0.0
    """By how much that mask has been grown already."""
    grow_mm: float = 0.0
    """By how much more to grow it."""
    applied: int = 0
    """How often Apply had been pressed. Each press may meet other weights, so it makes another result."""
    as_stored: bool = False
    """The result was read and not computed, so computing it may give another."""
    lesion: Patch | None = None
    held: tuple[Array, ...] = ()
    """The points that the reader has pulled the outline to. They are not stored."""

    @classmethod
    def of(cls, result: Result, *, applied: int = 0, as_stored: bool = False) -> "ResultInputs":
        mask = result.images["mask"] if result.edited else None
        return cls(result.settings, mask, result.grown_mm, 0.0, applied, as_stored, result.images.get("lesion"))

    def at(self, live_value: float | None) -> "ResultInputs":
        return replace(self, settings=self.settings.with_live_value(live_value), as_stored=False)

    def with_mask(self, mask: Patch | None, grown_mm: float = 0.0, grow_mm: float = 0.0) -> "ResultInputs":
        return replace(self, mask=mask, grown_mm=grown_mm, grow_mm=grow_mm, as_stored=False)

    def same_but_for_live_value(self, other: "ResultInputs") -> bool:
        mine, theirs = (
            (each.settings.without_live_value().on_device("auto"), each.grown_mm, each.grow_mm, each.applied)
            for each in (self, other)
        )
        return mine == theirs and same_mask(self.mask, other.mask) and same_mask(self.lesion, other.lesion)

    def same_as(self, other: "ResultInputs") -> bool:
        mine, theirs = ((each.settings.live_value, each.as_stored) for each in (self, other))
        return mine == theirs and self.same_but_for_live_value(other)


def same_mask(one: Patch | None, other: Patch | None) -> bool:
    return one is other or (one is not None and other is not None and one.same_as(other))
