"""Templates, read once for each version of their file."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from BrainPrepLib import resources
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_scan, reading
from BrainPrepLib.formats.nifti import standard_geometry
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.morphology import close
from BrainPrepLib.imaging.scan import check_extent
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods.registration.pyramid import Pyramid

_WITH_SKULL = 1.35  # times the brain's volume
_FAINT_RIM, _OUTLINE = 0.15, 0.3  # of the bright tissue's median
MNI_152, _ALIGNED = 4, 2  # NIfTI's codes


class Template:
    def __init__(self, volume: Volume, nifti_geometry: dict[str, Any] | None = None) -> None:
        self.volume = volume
        self.nifti_geometry = nifti_geometry or {}

    def geometry_of(self, grid: Grid) -> dict[str, Any]:
        """The header fields for an image in this space, whatever its voxels' size."""
        if grid.matches(self.volume.grid):
            return self.nifti_geometry
        return standard_geometry(grid, int(self.nifti_geometry.get("sform_code", 0)) or _ALIGNED)

    def stripped(self, mask: Array) -> "Template":
        """Without its skull. One that has little outside `mask` keeps its own outline."""
        has_skull = np.count_nonzero(self.volume.data > 0) > _WITH_SKULL * np.count_nonzero(mask)
        return Template(self.volume.with_data(self.volume.data * mask)) if has_skull else self

    @functools.cached_property
    def pyramid(self) -> Pyramid:
        return Pyramid(self.volume, favour_centre=True)

    @functools.cached_property
    def even_pyramid(self) -> Pyramid:
        """For brains whose outline says more than their inside, as a rodent's does."""
        return Pyramid(self.volume)


def file_stamp(path: Path) -> tuple[Path, int, int]:
    """A cache key that changes when the file does."""
    status = path.stat() if path.exists() else None
    return (path, 0, 0) if status is None else (path, status.st_size, status.st_mtime_ns)


def load_template(path: Path) -> Template:
    return _load(file_stamp(path))


@functools.lru_cache(maxsize=3)
def _load(stamp: tuple[Path, int, int]) -> Template:
    scan = read_scan(stamp[0])
    volume = scan.volume
    if not (volume.data > 0).any() or min(volume.data.shape) < 8:
        raise InputError(f"{stamp[0]}: the template is empty or flat; choose a 3D image of a brain")
    if stamp[0] == resources.TEMPLATE:
        return Template(volume, standard_geometry(volume.grid, MNI_152))
    with reading(stamp[0]):
        check_extent(volume.grid)
    geometry = scan.nifti_geometry or standard_geometry(volume.grid, _ALIGNED)
    if not int(geometry["xyzt_units"]) & 7:
        geometry = geometry | {"xyzt_units": geometry["xyzt_units"] | 2}  # an unknown unit was taken for mm
    return Template(_without_fringe(volume), geometry)


def _without_fringe(volume: Volume) -> Volume:
    """A mean of stripped brains fades out. Its outline is where half of them end."""
    filled = volume.data > 0
    rim = filled & ~ndimage.binary_erosion(filled, border_value=1)
    bright = float(np.median(volume.data[volume.data >= volume.data[filled].mean()]))
    if not rim.any() or filled.mean() > 0.7 or np.median(volume.data[rim]) > _FAINT_RIM * bright:
        return volume
    size = float(np.cbrt(np.count_nonzero(filled) * volume.grid.voxel_ml * 1000))
    outline = close(volume.with_data(volume.data > _OUTLINE * bright), size / 30)
    return volume.with_data(volume.data * outline.data)
