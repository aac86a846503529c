"""Templates, read once for each version of their file."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_scan
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.refine import AffineRefiner
from BrainPrepLib.imaging.volume import Volume

_WITH_SKULL = 1.35  # times the brain's volume


class Template:
    def __init__(self, volume: Volume, nifti_geometry: dict[str, Any] | None = None) -> None:
        self.volume = volume
        self.nifti_geometry = nifti_geometry or {}

    def stripped(self, mask: Array) -> "Template":
        """Without its skull. One that has little outside `mask` keeps its own outline."""
        has_skull = np.count_nonzero(self.volume.data > 0) > _WITH_SKULL * np.count_nonzero(mask)
        return Template(self.volume.with_data(self.volume.data * mask)) if has_skull else self

    @functools.cached_property
    def refiner(self) -> AffineRefiner:
        return self._refiner(favour_centre=True)

    @functools.cached_property
    def even_refiner(self) -> AffineRefiner:
        """For brains whose outline says more than their inside, as a rodent's does."""
        return self._refiner(favour_centre=False)

    def _refiner(self, *, favour_centre: bool) -> AffineRefiner:
        from BrainPrepLib.methods.tensors import device_sampler  # the panel reads templates too, and has no torch

        return AffineRefiner(self.volume, favour_centre=favour_centre, sampler=device_sampler)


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
    return Template(volume, scan.nifti_geometry)
