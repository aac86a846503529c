"""Raw Cartesian k-space: sorting out its axes, making an image of it, and masking it."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy import fft

from BrainPrepLib.errors import InputError
from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.formats.arrays import parse_spacing
from BrainPrepLib.formats.kspace_files import StoredKSpace, read_stored
from BrainPrepLib.imaging.fourier import to_image, to_kspace
from BrainPrepLib.imaging.geometry import Array, affine
from BrainPrepLib.imaging.scan import Scan, make_scan

_ASSUMED_FIELD_MM = 240.0
_ASSUMED_SLICE_MM = 4.0
_FULLY_SAMPLED = 0.9
_DIRECTIONS = {"R": (1, 0, 0), "L": (-1, 0, 0), "A": (0, 1, 0), "P": (0, -1, 0), "S": (0, 0, 1), "I": (0, 0, -1)}


@dataclass(frozen=True)
class RawKSpace:
    stored: StoredKSpace
    axes: str
    """A letter for each of the stored array's axes that is longer than 1."""
    centred: bool
    coils: Array
    """Complex images, (x, y, slices, coils)."""

    @property
    def extension(self) -> str:
        return self.stored.extension

    def write(self, path: Path, images: Array) -> None:
        """Save images shaped like `coils` as k-space, in the layout and format of the input."""
        encoded = _encoded_axes(self.axes)
        kspace = to_kspace(images, encoded)
        kspace = kspace if self.centred else fft.ifftshift(kspace, encoded)
        order = _order(self.axes)
        present = kspace.reshape([n for slot, n in enumerate(kspace.shape) if slot in order])
        restored = present.transpose(np.argsort(np.argsort(order))).reshape(self.stored.data.shape)
        self.stored.write(path, restored.astype(self.stored.data.dtype))


def _order(axes: str) -> list[int]:
    """For each axis, its place among x, y, slice and coil."""
    in_plane = iter((0, 1))
    return [{"z": 2, "k": 2, "c": 3}.get(letter) or next(in_plane) for letter in axes]


def _encoded_axes(axes: str) -> tuple[int, ...]:
    return (0, 1, 2) if "k" in axes else (0, 1)


def _check_axes(axes: str, shape: tuple[int, ...]) -> None:
    in_plane = [letter for letter in axes if letter in "xyRLAPSI"]
    known = len(in_plane) + (("z" in axes) or ("k" in axes)) + ("c" in axes)
    named = [np.abs(_DIRECTIONS[letter]) for letter in in_plane if letter in _DIRECTIONS]
    parallel = len(named) == 2 and named[0] @ named[1] != 0
    if len(axes) != len(shape) or len(in_plane) != 2 or known != len(axes) or parallel:
        raise InputError(
            f"--axes {axes} does not fit an array of {' x '.join(map(str, shape))}; give one letter an axis: "
            "x and y, and at most one each of z or k, and c"
        )


def _sampled_share(plane: Array) -> float:
    """The share of samples that were measured, leaving out a zero-padded or partial-Fourier border."""
    rows, columns = (np.flatnonzero(plane.any(axis=axis)) for axis in (1, 0))
    return float(plane[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1].mean())


def _energy_in_middle(power: Array) -> float:
    middle = tuple(slice(n // 2 - n // 16 - 1, n // 2 + n // 16 + 2) for n in power.shape)
    return float(power[middle].sum() / power.sum())


def read_kspace(
    path: Path, *, axes: str, spacing: str, variable: str, centred: str, undersampled: bool = False
) -> Scan:
    stored = read_stored(path, variable)
    data = np.squeeze(stored.data)
    if data.dtype.kind != "c" or not 2 <= data.ndim <= 4:
        raise InputError("k-space must be a complex array of 2 to 4 axes; save an image as NIfTI instead")
    data = np.nan_to_num(data, posinf=0, neginf=0)
    if not data.any():
        raise InputError("the k-space is all zeros; export it again")
    axes = stored.axes if axes == "auto" else axes
    if axes:
        _check_axes(axes, data.shape)

    plane = [n for n, slot in enumerate(_order(axes)) if slot < 2] if axes else np.argsort(data.shape)[-2:]
    power = np.square(np.abs(data) / np.abs(data).max()).sum(axis=tuple(n for n in range(data.ndim) if n not in plane))
    in_middle, in_corners = _energy_in_middle(power), _energy_in_middle(fft.fftshift(power))
    is_centred = in_middle >= in_corners if centred == "auto" else centred == "yes"
    if centred == "auto" and max(in_middle, in_corners) < 0.15:
        raise InputError(
            "this has no bright centre, so it may be an image, not k-space; save an image as NIfTI, "
            "or for k-space set --centred yes or no"
        )
    share = _sampled_share((power if is_centred else fft.fftshift(power)) > 0)
    if share < _FULLY_SAMPLED and not undersampled:
        raise InputError(
            f"the k-space is undersampled ({share:.0%} was measured), and the model knows only unaliased images; "
            "reconstruct it first, or set --undersampled to try it zero-filled"
        )
    if not axes:
        raise InputError(
            f"the axes of this array ({' x '.join(map(str, data.shape))}) are ambiguous, as coils and slices look "
            "alike; set --axes, such as cxy for coils first or xyz for slices last"
        )

    order = _order(axes)
    shape = [data.shape[order.index(slot)] if slot in order else 1 for slot in range(4)]
    kspace = data.transpose(np.argsort(order)).reshape(shape)
    coils = to_image(kspace if is_centred else fft.fftshift(kspace, _encoded_axes(axes)), _encoded_axes(axes))
    scan = _place(_combine(coils), axes, parse_spacing(spacing), stored).flagged(*stored.flags)
    if share < _FULLY_SAMPLED:
        scan = scan.flagged(
            Flag(Code.UNDERSAMPLED, f"Only {share:.0%} of k-space was measured; aliasing may have spoiled the mask.")
        )
    return replace(scan, raw=RawKSpace(stored, axes, is_centred, coils))


def _combine(coils: Array) -> Array:
    """The root sum of squares, with the phase of the strongest combination of coils."""
    if coils.shape[3] == 1:
        return coils[..., 0]
    flat = coils.reshape(-1, coils.shape[3])
    strongest = np.linalg.eigh(flat.conj().T @ flat)[1][:, -1]
    return np.asarray(np.linalg.norm(coils, axis=3) * np.exp(1j * np.angle(coils @ strongest)))


def _place(image: Array, axes: str, spacing: Array | None, stored: StoredKSpace) -> Scan:
    """Position the image in the world. The user's axes and spacing override the file's."""
    named = [np.array(_DIRECTIONS[letter]) for letter in axes if letter in _DIRECTIONS]
    if stored.voxel_to_world is not None and len(named) < 2:
        scales = 1.0 if spacing is None else spacing / np.linalg.norm(stored.voxel_to_world[:3, :3], axis=0)
        return make_scan(image, stored.voxel_to_world @ affine(scales))
    notes, spacing = [], stored.spacing if spacing is None else spacing
    if spacing is None:
        spacing = np.array([_ASSUMED_FIELD_MM / max(image.shape[:2])] * 2 + [_ASSUMED_SLICE_MM])
        notes.append(f"A field of view of {_ASSUMED_FIELD_MM:g} mm was assumed; --spacing gives the true voxel size.")
    directions = np.column_stack([*named, np.cross(named[0], named[1])]) if len(named) == 2 else np.eye(3)
    return replace(make_scan(image, affine(directions * spacing)), oriented=len(named) == 2).noted(*notes)
