"""Yale's N162 mouse template. It is not bundled, and its published header has the wrong axes."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.formats.nifti import standard_geometry, write_nifti
from BrainPrepLib.imaging.volume import Volume
from BrainPrepLib.methods.core.download import download
from BrainPrepLib.methods.registry import N162

_SHA256 = "738970dc7f451dadc98c3fe2122168043c01f4d76d56950307e921224b786068"
# Its second axis runs down, and its third towards the nose. The voxels keep their order, and so match Yale's atlases.
_VOXEL_TO_WORLD = np.array([[0.1, 0, 0, -5.85], [0, 0, 0.1, -7.95], [0, -0.1, 0, 4.45], [0, 0, 0, 1]])


def _check(path: Path) -> None:
    if hashlib.sha256(path.read_bytes()).hexdigest() != _SHA256:
        raise InputError(f"{path}: this is not the published N162 template; replace it with {N162.url}")


def at_hand() -> Path:
    """The mended template, which is made from the published file if need be. It downloads nothing."""
    mended = N162.path.with_name("N162.nii.gz")
    if not mended.exists():
        if not N162.path.exists():
            raise InputError(f"the N162 template is not on this machine; get {N162.url} and copy it to {N162.path}")
        _check(N162.path)
        volume = Volume(read_volume(N162.path).data, _VOXEL_TO_WORLD)
        partial = mended.with_name(f".{os.getpid()}-{mended.name}")
        write_nifti(partial, volume, standard_geometry(volume.grid, 2))
        partial.replace(mended)
    return mended


def fetch(progress: Callable[[float, str], None]) -> Path:
    if not N162.path.exists():
        download(N162.url, N162.path, progress, _check)
    return at_hand()
