"""Joining the two halves of complex data that came as separate images."""

from dataclasses import replace

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Volume


def to_radians(values: Array, units: str) -> tuple[Array, str]:
    """Phase in radians, and the units that it was taken to be in."""
    low, high = float(values.min()), float(values.max())
    largest = max(abs(low), abs(high))
    if units == "auto" and largest < 50:  # unwrapped radians go beyond π
        units = "radians"
    elif units == "auto":
        units = "degrees" if 350 < high - low <= 360.5 and largest <= 360.5 else "range"
    if units == "radians":
        return values, units
    if units == "degrees":
        return np.radians(values), units
    if low < 0 and 3130 < largest < 3150:
        return values / 1000, "milliradians"
    # Scanners spread one turn over a power of two, signed or not, and a scan need not reach both ends.
    top = 2 ** np.ceil(np.log2(max(largest, 1)))
    if largest < 0.95 * top:
        return (values - low) * (2 * np.pi / max(high - low, 1e-9)) - np.pi, f"one turn from {low:g} to {high:g}"
    bottom = -top if low < 0 else 0
    return (values - bottom) * (2 * np.pi / (top - bottom)) - np.pi, f"one turn from {bottom:g} to {top:g}"


def _on_same_grid(scan: Scan, other: Volume, what: str) -> Array:
    # Another order of the axes is the same grid; anything else would need interpolation, which ruins phase.
    steps = scan.volume.grid.world_to_voxel @ other.voxel_to_world
    same_voxels = np.allclose(steps, np.rint(steps), atol=0.01) and other.data.size == scan.volume.data.size
    if (
        scan.frames is not None
        or not same_voxels
        or not np.allclose(other.grid.centre, scan.volume.grid.centre, atol=0.1)
    ):
        raise InputError(f"the {what} is not on the scan's grid, or the scan is a series; give two matching 3D images")
    return resample(other, scan.volume.grid, order=0).data


def with_phase(scan: Scan, phase: Volume, units: str = "auto") -> Scan:
    radians, found = to_radians(_on_same_grid(scan, phase, "phase image"), units)
    wrapped = np.where(np.abs(radians) > np.pi, (radians + np.pi) % (2 * np.pi) - np.pi, radians)
    return replace(scan, phase=np.asfortranarray(wrapped, np.float32)).noted(f"The phase was read as {found}.")


def with_imaginary(scan: Scan, imaginary: Volume) -> Scan:
    """The complex scan whose real part is `scan`, and whose imaginary part is given."""
    real, other = scan.volume.data, _on_same_grid(scan, imaginary, "imaginary part")
    return replace(scan, volume=scan.volume.with_data(np.hypot(real, other)), phase=np.arctan2(other, real))
