"""A changed lesion as a reader judges it, and the images in which it is seen. Nothing here needs torch."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from enum import StrEnum
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
import scipy

from BrainPrepLib.analyses.change.candidates import Kind
from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.quality.faded_lesions import place_in_words

KINDS: tuple[Kind, ...] = get_args(Kind)
Side = Literal["left", "right", "midline"]
Point = tuple[float, ...]

_MIDLINE_MM = 2.0
_FINEST_MM = 3.0
_MOST_POINTS = 32


class Verdict(StrEnum):
    UNDECIDED = ""
    CONFIRMED = "confirmed"
    DISMISSED = "dismissed"


@dataclass(frozen=True, eq=False)
class ChangeImages:
    """All lie in the later scan's world."""

    difference: Patch
    """Later less earlier, in percent of the brain's median, on the later scan's grid."""
    labels: Patch
    """Each candidate's number, on the same grid."""
    earlier: Volume
    later: Volume
    """The two brains as they were compared: on one grid of their own, equally sharp, and with a median of about 100.

    Both are 0 wherever either mask is.
    """


@dataclass(frozen=True)
class Frame:
    """What is known of how a scan lies."""

    to_template: Array | None
    is_mni: bool = False
    """Whether the template is the bundled one. A user's own may lie any way."""
    has_sides: bool = True
    """False if the header may have left and right swapped, which no registration can tell."""


@dataclass(frozen=True)
class ChangedLesion:
    """A candidate, or a lesion that a reader has added. It says all about itself, so it outlasts its comparison."""

    key: str
    """Names it among a reader's decisions."""
    number: int
    """A candidate's value among the labels, and its rank from 1. It is 0 for any other."""
    sign: int
    """1 if it has become brighter, -1 if darker, and 0 if the difference shows neither."""
    kind: Kind
    side: str
    place: str
    """In plain words. Both are empty where they cannot be told."""
    world_mm: Point
    """A point well inside it, in the later scan's RAS."""
    template_mm: Point | None
    volume_mm3: float
    """Of the part that has changed."""
    points: tuple[Point, ...]
    spacing_mm: float
    """A few points that fill it, about this far apart. They tell whether two lesions touch."""
    score: float | None = None
    is_outlined: bool = True
    """False if the difference gave no outline, so that its volume is that of a small ball."""
    verdict: Verdict = Verdict.UNDECIDED

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "ChangedLesion":
        tuples: dict[str, Any] = {
            "world_mm": tuple(stored["world_mm"]),
            "template_mm": stored["template_mm"] and tuple(stored["template_mm"]),
            "points": tuple(map(tuple, stored["points"])),
            "verdict": Verdict(stored["decision"]),
        }
        return cls(**{f.name: stored[f.name] for f in fields(cls) if f.name not in tuples} | tuples)

    def to_json(self) -> dict[str, Any]:
        """The reviews take a row whose `decision` is not empty for a reader's work, which a run must keep."""
        return {"decision" if name == "verdict" else name: value for name, value in asdict(self).items()}

    @property
    def direction(self) -> str:
        return {1: "brighter", -1: "darker", 0: ""}[self.sign]

    @cached_property
    def reach_mm(self) -> float:
        return self.spacing_mm + max(math.dist(self.world_mm, point) for point in self.points)

    def touches(self, other: "ChangedLesion") -> bool:
        if math.dist(self.world_mm, other.world_mm) > self.reach_mm + other.reach_mm:
            return False
        return bool(
            scipy.spatial.distance.cdist(self.points, other.points).min() <= max(self.spacing_mm, other.spacing_mm)
        )

    def moved(self, to_world: Array) -> "ChangedLesion":
        """In the world of another series."""
        point, *points = map(_rounded, transform_points(to_world, [self.world_mm, *self.points]))
        return replace(self, world_mm=point, points=tuple(points))


def side_of(x_mm: float) -> Side:
    if abs(x_mm) < _MIDLINE_MM:
        return "midline"
    return "right" if x_mm > 0 else "left"


def lesion_at(
    point: Array, outline: Volume, frame: Frame, *, sign: int, kind: Kind, volume_mm3: float
) -> ChangedLesion:
    """An unnumbered lesion around `point`. `outline` is its mask."""
    upright = None if frame.to_template is None else transform_points(frame.to_template, point)
    in_mni = upright if frame.is_mni else None
    points, spacing = _filling(outline, point)
    return ChangedLesion(
        key=",".join(f"{value:+d}" for value in (sign, *np.rint(point).astype(int).tolist())),
        number=0,
        sign=sign,
        kind=kind,
        side=side_of(in_mni[0]) if in_mni is not None and frame.has_sides else "",
        place="" if in_mni is None else place_in_words(in_mni).partition(", ")[2],  # without its rougher side
        world_mm=_rounded(point),
        template_mm=None if upright is None else _rounded(upright),
        volume_mm3=round(float(volume_mm3), 1),
        points=tuple(map(_rounded, points)),
        spacing_mm=round(spacing, 1),
    )


def _rounded(point: Array) -> Point:
    return tuple(round(float(mm), 1) for mm in point)


def _filling(outline: Volume, point: Array) -> tuple[Array, float]:
    """The mean of its voxels in each cell of a lattice that is coarse enough to give few; and the cells' size."""
    voxels = np.vstack([point, transform_points(outline.voxel_to_world, np.argwhere(outline.data))])
    voxels = voxels[:: len(voxels) // 5000 + 1]
    spacing = max(_FINEST_MM, float(outline.grid.spacing.max()))
    while (
        cells := np.unique(np.rint((voxels - point) / spacing), axis=0, return_inverse=True)[1]
    ).max() >= _MOST_POINTS:
        spacing *= 1.25
    return np.array([voxels[cells.ravel() == cell].mean(axis=0) for cell in range(cells.max() + 1)]), spacing
