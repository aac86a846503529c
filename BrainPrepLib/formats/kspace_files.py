"""The file formats of raw k-space: NumPy, MATLAB, BART, fastMRI and ISMRMRD."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.formats.arrays import read_array
from BrainPrepLib.imaging.geometry import RAS_TO_LPS, Array, affine
from BrainPrepLib.imaging.scan import TAKEN_AS_EVEN, check_size

_NAMESPACE = "http://www.ismrm.org/ISMRMRD"
# Noise, navigator, phase correction, feedback, dummy and coil-correction readouts, by their bit.
_NOT_IMAGING = sum(1 << (bit - 1) for bit in (19, 23, 24, 26, 27, 28, 29))


_PLACES_ASSUMED = Flag(
    Code.SLICE_PLACES_ASSUMED, "The readouts do not say where each slice lies; their order and distance were assumed."
)


@dataclass(frozen=True)
class StoredKSpace:
    data: Array
    extension: str
    write: Callable[[Path, Array], None]
    """Saves an array like `data` in the same format."""
    axes: str = ""
    """For the axes longer than 1, if the format says what they are."""
    spacing: Array | None = None
    voxel_to_world: Array | None = None
    """Of the image, (x, y, slices), if the format says where it lies."""
    flags: tuple[Flag, ...] = ()


def _letters(letters: str, shape: tuple[int, ...]) -> str:
    return "".join(letter for letter, n in zip(letters, shape, strict=True) if n > 1)


def read_stored(path: Path, variable: str) -> StoredKSpace:
    extension = path.suffix.lower()
    if extension == ".cfl":
        return _read_bart(path)
    if extension == ".h5":
        return _read_hdf5(path)
    data, name = read_array(path, variable)
    axes = "xy" if np.squeeze(data).ndim == 2 else ""
    return StoredKSpace(data, extension, partial(_write_mat, name) if name else np.save, axes)


def _write_mat(name: str, path: Path, data: Array) -> None:
    from scipy import io

    io.savemat(path, {name: data})


def _read_bart(path: Path) -> StoredKSpace:
    lines = path.with_suffix(".HDR" if path.suffix.isupper() else ".hdr").read_text().splitlines()
    shape = tuple(int(n) for n in lines[[line.strip() for line in lines].index("# Dimensions") + 1].split())
    check_size(shape)
    if path.stat().st_size != 8 * math.prod(shape):
        raise EOFError
    # BART's order: readout, two phase encodings, coils; dimension 13 counts slices.
    roles = (("xyk" if min((*shape, 1, 1)[:3]) > 1 else "xxx") + "c" + "?" * 9 + "z" + "?" * len(shape))[: len(shape)]
    axes = _letters(roles, shape)
    data = np.fromfile(path, "<c8").reshape(shape, order="F")
    return StoredKSpace(data, ".cfl", _write_bart, "" if "?" in axes else axes)


def _write_bart(path: Path, data: Array) -> None:
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, data.shape))}\n")
    data.T.astype("<c8").tofile(path)


def _read_hdf5(path: Path) -> StoredKSpace:
    import h5py

    with h5py.File(path) as file:
        if "kspace" in file:
            check_size(file["kspace"].shape)
            data = file["kspace"][()]
            header = _Header(file["ismrmrd_header"][()]) if "ismrmrd_header" in file else None
            axes = _letters({2: "xy", 3: "zxy", 4: "zcxy"}[data.ndim], data.shape)
            spacing = None if header is None else header.spacing
            return StoredKSpace(data, ".h5", partial(_write_fastmri, header), axes, spacing)
        for name, group in file.items():
            if isinstance(group, h5py.Group) and "xml" in group and "data" in group:
                return _from_ismrmrd(name, _Header(group["xml"][0]), group["data"][()])
    raise InputError("this is neither fastMRI's nor ISMRMRD's layout; save the k-space as .npy")


class _Header:
    """An ISMRMRD header without its subject, study and site, which are not ours to pass on."""

    def __init__(self, xml: bytes) -> None:
        root = ElementTree.fromstring(xml)
        root[:] = [child for child in root if child.tag.endswith(("encoding", "experimentalConditions"))]
        ElementTree.register_namespace("", _NAMESPACE)
        self.xml: bytes = ElementTree.tostring(root)
        self.trajectory = root.findtext(".//{*}trajectory", "cartesian")
        field, self.matrix, shown_field, shown_matrix = (
            np.array([float(root.findtext(f".//{{*}}{space}/{{*}}{name}/{{*}}{axis}", "0")) for axis in "xyz"])
            for space in ("encodedSpace", "reconSpace")
            for name in ("fieldOfView_mm", "matrixSize")
        )
        self.spacing = field / self.matrix if field.all() and self.matrix.all() else None
        if self.spacing is not None and self.matrix[2] == 1 and shown_field[2] and shown_matrix[2] == 1:
            self.spacing[2] = shown_field[2]  # fastMRI's encoded thickness is 1.5 times the distance between slices
        self.centre_line = root.findtext(".//{*}kspace_encoding_step_1/{*}center")


def _write_fastmri(header: _Header | None, path: Path, data: Array) -> None:
    import h5py

    with h5py.File(path, "w") as file:
        file["kspace"] = data
        if header is not None:
            file["ismrmrd_header"] = header.xml


def _from_ismrmrd(group: str, header: _Header, readouts: Array) -> StoredKSpace:
    if header.trajectory != "cartesian":
        raise InputError(f"the trajectory is {header.trajectory}; regrid it to Cartesian k-space first")
    readouts = readouts[readouts["head"]["flags"] & _NOT_IMAGING == 0]
    head = readouts["head"]
    index = head["idx"]
    is_3d = index["kspace_encode_step_2"].any()
    if any(np.ptp(index[name]) for name in ("contrast", "phase", "repetition", "set", *(["slice"] if is_3d else []))):
        raise InputError("the file holds several echoes, repetitions or slabs; split it into one file for each")
    lines = index["kspace_encode_step_1"].astype(int)
    if header.centre_line is not None:  # partial Fourier numbers its lines from the first one measured
        lines += max(int(header.matrix[1]) // 2 - int(header.centre_line), 0)
    planes = index["kspace_encode_step_2" if is_3d else "slice"].astype(int)
    # Slices are numbered as they were acquired, which is often interleaved.
    heights = None if is_3d else _heights(head)
    if heights is not None:
        heights, planes = np.unique(heights, return_inverse=True)
    coils, samples = int(head["active_channels"][0]), int(head["number_of_samples"][0])
    shape = (int(planes.max()) + 1, max(int(header.matrix[1]), int(lines.max()) + 1), coils, samples)
    check_size(shape)
    data, counts = np.zeros(shape, np.complex64), np.zeros(shape[:2], np.float32)
    for plane, line, values in zip(planes, lines, readouts["data"], strict=True):
        data[plane, line] += values.view(np.complex64).reshape(coils, samples)
        counts[plane, line] += 1
    data /= np.maximum(counts, 1)[..., None, None]

    def write(path: Path, stripped: Array) -> None:
        import h5py

        result: Any = readouts.copy()
        for row, (plane, line) in enumerate(zip(planes, lines, strict=True)):
            result["data"][row] = np.ascontiguousarray(stripped[plane, :, :, line]).view(np.float32).ravel()
        with h5py.File(path, "w") as file:
            file.create_dataset(f"{group}/xml", data=[header.xml], dtype=h5py.special_dtype(vlen=bytes))
            file.create_dataset(f"{group}/data", data=result, maxshape=(None,))

    data = data.transpose(0, 2, 3, 1)
    stored = StoredKSpace(data, ".h5", write, _letters("kcxy" if is_3d else "zcxy", data.shape), header.spacing)
    return _placed(stored, head, heights)


def _directions(head: Array) -> Array | None:
    """(3, 3): a column each for the readout, the phase encoding and the slice, in LPS. None if the file has none."""
    every = np.stack([head[name] for name in ("read_dir", "phase_dir", "slice_dir")], axis=2).astype(float)
    if abs(np.linalg.det(every[0])) < 0.5:
        return None
    if not np.allclose(every, every[0], atol=1e-3):
        raise InputError("the slices lie in several planes, like a localiser's; split it into one file for each")
    return np.asarray(every[0])


def _heights(head: Array) -> Array | None:
    """Each readout's place along the slices' normal in mm, if the positions tell the slices apart."""
    if (directions := _directions(head)) is None:
        return None
    heights = (head["position"] @ directions[:, 2]).round(2)
    return heights if len(np.unique(heights)) == len(np.unique(head["idx"]["slice"])) else None


def _placed(stored: StoredKSpace, head: Array, heights: Array | None) -> StoredKSpace:
    """A readout's position is the middle of its slice or slab, which is voxel n // 2 of a centred transform."""
    directions, (slices, _, *in_plane) = _directions(head), stored.data.shape
    if directions is None or stored.spacing is None:
        return stored
    steps = directions * stored.spacing
    flags: tuple[Flag, ...] = ()
    positions = head["position"].astype(float)
    first, last = (positions[pick(positions @ directions[:, 2])] for pick in (np.argmin, np.argmax))
    middle = [in_plane[0] // 2, in_plane[1] // 2, slices // 2]
    if heights is not None and slices > 1:
        steps[:, 2], middle[2] = (last - first) / (slices - 1), 0
        if np.ptp(np.diff(heights)) > 0.1 * np.diff(heights).mean():
            flags = (TAKEN_AS_EVEN,)
    elif slices > 1 and "k" not in stored.axes:
        flags = (_PLACES_ASSUMED,)
    voxel_to_world = RAS_TO_LPS @ affine(steps, first - steps @ middle)
    return replace(stored, spacing=np.linalg.norm(steps, axis=0), voxel_to_world=voxel_to_world, flags=flags)
