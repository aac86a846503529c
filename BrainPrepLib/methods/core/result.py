"""What every method returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.imaging.frames import Frames
from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.imaging.resampler import Resampler
from BrainPrepLib.imaging.volume import Grid, Patch, Volume
from BrainPrepLib.imaging.warp import Warp
from BrainPrepLib.methods.core.outputs import BY_ROLE, GRID_TRANSFORM, Output, Space
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.registration.dependencies import Link
from BrainPrepLib.quality import ranking


@dataclass(frozen=True)
class Stage:
    """One step of a method that works in stages, at the network's resolution."""

    title: str
    image: Volume
    in_template: bool


@dataclass(frozen=True)
class Derived:
    """What an analysis adds to a result."""

    images: Mapping[str, Patch] = field(default_factory=dict)
    """By their roles in `outputs`."""
    measures: Mapping[str, float] = field(default_factory=dict)
    notes: Sequence[str] = ()
    flags: Sequence[Flag] = ()
    frames: Mapping[str, Frames] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Result:
    settings: Settings
    images: dict[str, Patch]
    """By their roles in `outputs`. Of a series, the mean frame."""
    to_template: Array | None = None
    """4x4, scanner RAS mm to template RAS mm."""
    flags: tuple[Flag, ...] = ()
    notes: tuple[str, ...] = ()
    measures: dict[str, float] = field(default_factory=dict)
    """Figures that need no reference, among them `brain_ml`."""
    metrics: dict[str, float] = field(default_factory=dict)
    """Agreement with a reference mask."""
    stages: tuple[Stage, ...] = ()
    extra_files: Mapping[str, Callable[[Path], None]] = field(default_factory=dict)
    """Further outputs by file name, each a function that writes it to a path."""
    template: Volume | None = None
    """The stripped template that `registered` was aligned with."""
    edited: bool = False
    grown_mm: float = 0.0
    """By how much a reader has grown the mask; negative if shrunk."""
    weights_sha256: str = ""
    device: str = ""
    seconds: float = 0.0
    doubtful_point: Array | None = None
    """Where the network's mask is most likely to be wrong, in scanner RAS mm."""
    frames: Mapping[str, Frames] = field(default_factory=dict)
    """For a series, those of `images` that have frames."""
    resamplers: Mapping[Space, Resampler] = field(default_factory=dict)
    """The way into each space that it has outputs in."""
    link: Link | None = None
    warp: Warp | None = None

    @property
    def status(self) -> str:
        return "check" if self.flags else "ok"

    def place_of(self, flag: Flag) -> Array | None:
        """Where to look for what a flag is about. Results of earlier releases know only the most doubtful place."""
        if flag.point is not None:
            return np.array(flag.point)
        return self.doubtful_point if flag.code in (*ranking.OF_THE_MASK, Code.VOID) else None

    def adding(self, derived: Derived) -> "Result":
        measures = {name: float(value) for name, value in derived.measures.items() if np.isfinite(value)}
        return replace(
            self,
            images={**self.images, **derived.images},
            frames={**self.frames, **derived.frames},
            measures=self.measures | measures,
            notes=(*self.notes, *derived.notes),
            flags=tuple(ranking.worst_first((*self.flags, *derived.flags))),
        )

    def following(self, grid: Grid) -> "Result":
        """For its scan after a move, which `grid` now describes. What is in the template's space stays there."""
        was = self.images["mask"].grid
        if grid.shape != was.shape or grid.matches(was):
            return self
        move, point = grid.voxel_to_world @ was.world_to_voxel, self.doubtful_point
        return replace(
            self,
            images={
                role: each.following(grid) if BY_ROLE[role].space is Space.SCAN else each
                for role, each in self.images.items()
            },
            to_template=None if self.to_template is None else self.to_template @ np.linalg.inv(move),
            doubtful_point=None if point is None else transform_points(move, point),
            flags=tuple(Flag(f.code, f, f.point and transform_points(move, f.point)) for f in self.flags),
        )

    def output(self, output: Output) -> Patch | Frames | None:
        """None if it does not apply. A series is carried to a further space by its mean, which `apply` does not do."""
        if not output.resampled_from:
            return self.frames.get(output.role) or self.images.get(output.role)
        source, resampler = self.images.get(output.resampled_from), self.resamplers.get(output.space)
        if source is None or resampler is None or output.order is None:
            return None
        moved = resampler(source, output.order)
        return moved.with_data((moved.data >= 0.5).view(np.uint8)) if output.is_mask else moved

    def has(self, output: Output) -> bool:
        if output.node == GRID_TRANSFORM:
            return self.warp is not None
        if output.order is None or output.resampled_from:
            return output.space in self.resamplers and output.resampled_from in ("", *self.images)
        return output.role in self.images

    def volume(self, name: str) -> Volume | None:
        """An output on its whole grid, with all its frames; or None if the method did not make it."""
        image = self.output(BY_ROLE[name])
        return None if image is None else image.whole()
