"""What a series takes from the others of its patient. `coregistration.py` applies it; this needs no torch."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.imaging.warp import Warp

_STORED_NAME = "rests_on"  # of `depends_on`, in `result.json`
OWN_WARP = "own_warp"
"""A measure that is 1 if the warp was fitted to this very scan. Results up to release 0.6 lack it."""


@dataclass(frozen=True)
class Link:
    """How a result depends on another: a series on its anchor, or an anchor on that of the patient's baseline."""

    is_anchor: bool
    depends_on: str = ""
    """That case's name. The baseline's anchor depends on none."""
    identity: str = ""
    """Hash of what was taken from the other series, except the mask. The result is recomputed when it changes."""
    mask_identity: str = ""
    """Hash of the anchor's mask. A series that uses that mask is recomputed when it changes."""
    mask_edited: bool = False
    """Whether a reader has changed that mask."""
    scans: str = ""
    """Hash of both input scans. `to_base` is reused while this is unchanged."""
    to_base: list[list[float]] | None = None
    """Rigid, from this scan's RAS mm to the other's. None if it could not be aligned, and stands alone."""
    by_outline: bool = False
    """Whether that was found from the two masks alone."""
    shares_mask: bool = False
    takes_edits: bool = False
    """It keeps its own outline, but for what a reader changes in the anchor's."""

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Link":
        return cls(**{"depends_on" if name == _STORED_NAME else name: value for name, value in stored.items()})

    def to_json(self) -> dict[str, Any]:
        return {_STORED_NAME if name == "depends_on" else name: value for name, value in asdict(self).items()}

    @property
    def key(self) -> tuple[object, ...]:
        """Equal for links that depend on the same."""
        return self.is_anchor, self.depends_on, self.identity, self.mask_identity

    @property
    def has_anchors_edit(self) -> bool:
        return self.mask_edited and (self.shares_mask or self.takes_edits)

    @property
    def matrix(self) -> Array | None:
        return None if self.to_base is None else np.array(self.to_base)

    @property
    def to_anchor(self) -> Array | None:
        return np.eye(4) if self.is_anchor else self.matrix


@dataclass(frozen=True, eq=False)
class Base:
    """The result that another depends on."""

    brain: Callable[[], Volume]
    """It is read only if the two have yet to be aligned."""
    mask: Patch
    geometry: Mapping[str, Any]
    to_template: Array | None
    template: Path | None
    warp: Callable[[], Warp] | None = None
    unedited: Patch | None = None
    """The network's mask, if a reader has changed it and it was kept."""


@dataclass(frozen=True, eq=False)
class Source:
    """The series that a derived map was computed from. The two have the same grid."""

    name: str
    to_base: list[list[float]]
    mask: Patch | None = None
    """Its own outline, if it does not take the anchor's."""


@dataclass(frozen=True, eq=False)
class Dependencies:
    link: Link
    """With `to_base` only if an earlier result has found it."""
    base: Base | None = None
    lesions: tuple[Volume, ...] = ()
    """Those that were drawn on the visit's other series, in the anchor's world."""
    borrowed: Patch | None = None
    """The part of the stored result's lesion that came from them."""
    own_outline: bool = False
    """Its name or header says diffusion or BOLD, whose distortion no rigid move undoes."""
    derived: str | None = None
    """In place of `Scan.derived`, if the visit knows better."""
    source: Source | None = None
