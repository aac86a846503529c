"""Bare arrays with no geometry: NumPy and MATLAB files."""

from pathlib import Path

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.scan import check_size


def parse_spacing(text: str) -> Array | None:
    """Three sizes in mm from text such as "1,1,3"; None for "auto"."""
    if text == "auto":
        return None
    try:
        spacing = np.array([float(part) for part in text.replace("x", ",").split(",")])
    except ValueError:
        spacing = np.empty(0)
    if len(spacing) != 3 or not (np.isfinite(spacing) & (spacing > 0)).all():
        raise InputError(f"the spacing is {text!r}; give --spacing as three sizes in mm, such as 1,1,3")
    return spacing


def read_array(path: Path, variable: str = "auto") -> tuple[Array, str]:
    """The array in a `.npy` or `.mat` file, and its variable's name. Nothing is ever unpickled."""
    if path.suffix.lower() == ".npy":
        mapped = np.load(path, mmap_mode="r", allow_pickle=False)
        check_size(mapped.shape)
        return np.array(mapped), ""
    from scipy import io

    if io.matlab.matfile_version(path)[0] == 2:
        return _read_hdf5_mat(path, variable)
    name = _choose({name: shape for name, shape, kind in io.whosmat(path) if kind not in ("cell", "struct")}, variable)
    return np.asarray(io.loadmat(path, variable_names=[name])[name]), name


def _read_hdf5_mat(path: Path, variable: str) -> tuple[Array, str]:
    import h5py

    with h5py.File(path) as file:
        name = _choose({key: item.shape for key, item in file.items() if isinstance(item, h5py.Dataset)}, variable)
        data = file[name][()].T
    return (data["real"] + 1j * data["imag"] if data.dtype.names else data), name


def _choose(shapes: dict[str, tuple[int, ...]], variable: str) -> str:
    images = [name for name, shape in shapes.items() if sum(n >= 8 for n in shape) >= 2]
    if variable == "auto" and len(images) == 1:
        variable = images[0]
    if variable not in shapes:
        raise InputError(
            f"which array to use is unclear ({', '.join(images) or 'none is 2D'}); name it with --variable"
        )
    check_size(shapes[variable])
    return variable
