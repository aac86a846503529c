"""A series that is made, or read, one frame at a time. Whole, at 1 mm, a hundred frames would take 3.5 GB."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from BrainPrepLib.imaging.volume import Grid, Patch, Volume


@dataclass(frozen=True, eq=False)
class Frames:
    grid: Grid
    count: int
    each: Callable[[], Iterator[Patch]]
    """Starts again at every call."""

    def mapped(self, change: Callable[[Patch], Patch], grid: Grid) -> "Frames":
        return Frames(grid, self.count, lambda: map(change, self.each()))

    def mean(self) -> Patch:
        total = np.zeros(self.grid.shape, order="F")
        for frame in self.each():
            total[frame.box] += frame.data
        return Patch.of(Volume((total / self.count).astype(np.float32), self.grid.voxel_to_world))

    def whole(self) -> Volume:
        data = np.zeros((*self.grid.shape, self.count), next(self.each()).data.dtype, order="F")
        for number, frame in enumerate(self.each()):
            data[..., number][frame.box] = frame.data
        return Volume(data, self.grid.voxel_to_world)
