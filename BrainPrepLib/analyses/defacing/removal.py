"""A scan with its own values, and without the face."""

from dataclasses import dataclass

import numpy as np

from BrainPrepLib.analyses.defacing.check import check_defacing
from BrainPrepLib.analyses.defacing.region import Face
from BrainPrepLib.analyses.defacing.skin import finite
from BrainPrepLib.imaging.frames import Frames
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.intensity import level
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Patch, Volume


@dataclass(frozen=True, eq=False)
class Defaced:
    volume: Volume
    """The scan's `volume` without the face."""
    frames: Frames | None
    skin_left_percent: float
    problem: str
    """These two are those of `Check`."""

    @property
    def image(self) -> Patch | Frames:
        """What is to be written."""
        return self.frames or Patch.filling(self.volume)


def deface(scan: Scan, face: Face) -> Defaced:
    """The region becomes 0; or the value of air, if that is far from 0. All other voxels keep their value and type."""
    grid, series = scan.volume.grid, scan.frames
    region, air = face.region_on(grid), level(finite(scan.volume.thinned(4)), 4).offset

    def without_face(data: Array) -> Volume:
        data = np.array(data, order="F")
        np.copyto(data, air, casting="unsafe", where=region)
        return Volume(data, grid.voxel_to_world)

    volume, frames = without_face(scan.volume.data), None
    if series is not None:
        count = series.shape[3]
        frames = Frames(grid, count, lambda: (Patch.filling(without_face(series[..., t])) for t in range(count)))
    check = check_defacing(scan.volume, volume, face)
    return Defaced(volume, frames, check.skin_left_percent, check.problem)
