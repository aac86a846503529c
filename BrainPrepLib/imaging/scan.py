"""A scan as the methods take it. Files and scene nodes both enter through `make_scan`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.imaging.geometry import Array, principal_scales
from BrainPrepLib.imaging.volume import Grid, Patch, Volume

MAX_VOXELS = 1024**3  # a whole head at 0.25 mm
TAKEN_AS_EVEN = Flag(
    Code.SLICES_MISSING, "Slices are missing or unevenly spaced, and were taken as even: sizes are wrong."
)
NO_ORIENTATION = Flag(Code.NO_ORIENTATION, "The header gives no orientation, so left and right may be swapped.")
MASKED_BY_MEAN = "The mask comes from the mean of {count} frames and is applied to each."
LOOKS_LIKE_A_MASK = "the volume looks like a mask or label map, not a scan; choose the MRI that it belongs to"
_WIDEST_MM = 2500
_FEWEST_GREYS = 8
_SAFE_EXPONENT = 30  # beyond it, a field of 110 / value would leave float32's range


class Raw(Protocol):
    """The k-space that a scan was reconstructed from."""

    @property
    def coils(self) -> Array:
        """Complex images, (x, y, slices, coils)."""

    @property
    def extension(self) -> str: ...

    def write(self, path: Path, images: Array) -> None:
        """Save images shaped like `coils` as k-space, in the layout and format of the input."""


@dataclass(frozen=True, eq=False)
class Scan:
    volume: Volume
    """Finite float32 magnitudes; for a series, the mean frame. `make_scan` says what an exact scan has instead."""
    frames: Array | None = None
    """The series itself, (i, j, k, frames)."""
    phase: Array | None = None
    """Radians, in the shape of `volume`."""
    nifti_geometry: dict[str, Any] = field(default_factory=dict)
    """The header fields that place a NIfTI input, for outputs to repeat."""
    flags: tuple[Flag, ...] = ()
    """What was wrong with the input that could make a result wrong."""
    notes: tuple[str, ...] = ()
    raw: Raw | None = None
    """What the image was reconstructed from."""
    eight_bit: bool = False
    oriented: bool = True
    """False if `voxel_to_world` gives the voxels' sizes but not their directions."""
    structural: "Scan | None" = None
    """The same subject's anatomy, through which a functional scan is registered."""
    frame_seconds: float = 0.0
    """The time from one frame to the next, or 0 if it is not known."""
    lesion: Patch | None = None
    """Disease that the user has drawn: 0 and 1 on the grid of `volume`, and never empty."""
    modality: str = ""
    """As DICOM names it, if the file says."""
    file_count: int = 0
    """Of a DICOM series."""
    derived: str = ""
    """The kind of map, such as "ADC", if its values were computed from other series."""
    file_type: np.dtype[Any] | None = None
    """Of its values before they were made float32."""

    def flagged(self, *flags: Flag) -> "Scan":
        return replace(self, flags=self.flags + flags)

    def noted(self, *notes: str) -> "Scan":
        return replace(self, notes=self.notes + notes)


def check_size(shape: Sequence[int]) -> None:
    """Refuse a declared shape before anything is allocated for it."""
    text = " x ".join(str(int(n)) for n in shape)
    if not shape or min(shape) < 1:
        raise InputError(f"the image is empty (its size is {text or 'nil'}); export it again")
    if math.prod(int(n) for n in shape) > MAX_VOXELS:
        raise InputError(f"the header declares {text} voxels, over the limit of 1024³; crop it, or mend the header")


def check_affine(voxel_to_world: Array) -> None:
    if np.isfinite(voxel_to_world).all():
        scales = principal_scales(voxel_to_world)
        if scales[-1] > 1e-5 * scales[0]:
            return
    raise InputError("the affine is singular or not finite, so the voxels have no size or direction; mend the header")


def check_extent(grid: Grid, most_mm: float = _WIDEST_MM) -> None:
    """Refuse a grid that would fill the memory once it is resampled."""
    if (extent := float((grid.spacing * grid.shape).max())) > most_mm:
        raise InputError(
            f"its header makes it {extent:.0f} mm across, which no head is; mend the voxel size or its unit"
        )


def make_scan(data: Array, voxel_to_world: Array, *, exact: bool = False) -> Scan:
    """Check and clean an array of any numeric type, 2D to 4D. `data` is not changed.

    An `exact` scan is for resampling, and for no method: it keeps its values and their type, with any NaN, and its
    `volume` is its first frame.
    """
    check_size(data.shape)
    check_affine(voxel_to_world)
    if data.dtype.kind not in "buifc":
        raise InputError("this is a colour (RGB) image; export the scan as grey values")
    shape = (*data.shape, 1, 1)[:3] + tuple(n for n in data.shape[3:] if n > 1)
    if len(shape) > 4:
        raise InputError(f"the image has {len(shape)} dimensions; split it into 3D volumes or 4D series")
    data, phase = data.reshape(shape, order="A"), None
    if exact:
        data = native_values(data)
        return (
            Scan(Volume(data[..., 0], voxel_to_world), data) if data.ndim == 4 else Scan(Volume(data, voxel_to_world))
        )
    if data.dtype.kind == "c":
        if data.ndim == 4:
            raise InputError("this is a series of complex volumes; split it into single volumes")
        data, phase = np.abs(data), np.nan_to_num(np.angle(data)).astype(np.float32, order="F")
    eight_bit, file_type = data.dtype == np.uint8, data.dtype.newbyteorder("=")
    data, notes = _as_finite_float32(data)
    if data.ndim == 3:
        return Scan(Volume(data, voxel_to_world), phase=phase, notes=notes, eight_bit=eight_bit, file_type=file_type)
    notes += (MASKED_BY_MEAN.format(count=data.shape[3]),)
    return Scan(Volume(data.mean(axis=3), voxel_to_world), frames=data, notes=notes, file_type=file_type)


def native_values(data: Array) -> Array:
    """The same real numbers, in this machine's byte order and in a type that SciPy, VTK and NIfTI all have."""
    if data.dtype.kind == "c":
        raise InputError("its values are complex; give its real and imaginary parts as images of their own")
    kind = {"b1": "u1", "f2": "f4", "f16": "f8"}.get(data.dtype.str[1:], data.dtype.str[1:])
    return data.astype(kind, copy=False)


def _as_finite_float32(data: Array) -> tuple[Array, tuple[str, ...]]:
    notes: tuple[str, ...] = ()
    if data.dtype.kind == "f":
        extremes = np.array([data.min(), data.max()])
        if not np.isfinite(extremes).all():
            finite = np.isfinite(data)
            notes += (f"{finite.size - np.count_nonzero(finite)} voxels were NaN or infinite, and were set to 0.",)
            data = np.where(finite, data, 0)
            extremes = np.array([data.min(), data.max()])
        largest = np.abs(extremes).max()
        exponent = int(np.log10(largest)) if largest > 0 else 0
        if abs(exponent) > _SAFE_EXPONENT:
            notes += (f"Values were divided by 1e{exponent} to fit single precision.",)
            half = np.float64(10) ** (exponent / 2)  # in two steps, since 10 ** 309 does not exist
            data = data / half / half
    return np.asfortranarray(data, np.float32), notes


def check_is_image(scan: Scan, *, min_slices: int) -> None:
    """Refuse what no method could give a meaningful result for."""
    data = scan.volume.data
    if not any(np.ptp(part) for part in (data[::8, ::8, ::8], data)):
        value = float(data[0, 0, 0])
        kind = "empty (all zeros)" if value == 0 else f"constant (every voxel is {value:g})"
        raise InputError(f"the volume is {kind}; choose an MRI scan")
    shortest, middle, _ = sorted(data.shape)
    if shortest < min_slices or middle < 8:
        extent = " x ".join(map(str, data.shape))
        raise InputError(f"the image is a single slice or a thin strip ({extent}); this method needs a 3D scan")
    if is_label_map(data):
        raise InputError(LOOKS_LIKE_A_MASK)


def is_label_map(data: Array) -> bool:
    return _looks_like_labels(data) or (_has_few_values(data) and data.min() != data.max())


def _has_few_values(data: Array) -> bool:
    """As a lesion's mask has, wherever in the volume it lies."""
    return all(len(np.unique(part)) < _FEWEST_GREYS for part in (data[::9, ::9, ::9], data[::5, ::5, ::2], data))


def _looks_like_labels(data: Array) -> bool:
    axis = int(np.argmin(data.shape))
    plane = np.moveaxis(data, axis, 0)[data.shape[axis] // 2].copy()  # packed together, it is read sooner
    filled = plane[1:, 1:] > plane.min()
    if np.count_nonzero(filled) < 100 or not np.array_equal(plane, np.rint(plane)):
        return False
    flat = min(np.mean((plane[1:, 1:] == other)[filled]) for other in (plane[:-1, 1:], plane[1:, :-1]))
    return bool(flat > 0.6 and len(np.unique(plane)) < 100)


def is_ct(scan: Scan) -> bool:
    """By its header, or by its values: on Hounsfield's scale air is at -1000, brain near 30 and bone far above."""
    if scan.modality:
        return scan.modality == "CT"
    values = scan.volume.thinned(4 * float(scan.volume.grid.spacing.min())).data
    if values.min() >= -900:
        return False
    air, between, soft, bone = (
        float(np.mean((values >= low) & (values < high)))
        for low, high in ((-4e3, -900), (-800, -200), (0, 80), (300, 4e3))
    )
    return air > 0.02 and bone > 0.003 and soft > max(0.03, between)
