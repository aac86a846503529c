"""Bruker ParaVision scans, through the `brukerapi` package."""

import re
from pathlib import Path

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import RAS_TO_LPS, affine
from BrainPrepLib.imaging.scan import Scan, make_scan


def is_bruker_scan(folder: Path) -> bool:
    return (folder / "acqp").is_file() and (folder / "pdata").is_dir()


def read_bruker(folder: Path) -> Scan:
    """The first reconstruction of a scan's folder, the one that holds `acqp` and `pdata`."""
    from brukerapi.dataset import Dataset

    found = sorted(folder.glob("pdata/*/2dseq"))
    if not found:
        raise InputError("this Bruker scan has no reconstructed image (pdata/*/2dseq); reconstruct it in ParaVision")
    text = found[0].with_name("visu_pars").read_text(errors="replace")
    if re.search(r"\$VisuCoreDimDesc=[^#]*spectroscopic", text):
        raise InputError("this Bruker scan is spectroscopy, not an image; choose an imaging scan")
    dataset = Dataset(found[0])

    def parameter(name: str, width: int) -> np.ndarray:
        return np.asarray(dataset[name].value, float).reshape(-1, width)

    dimension = int(dataset["VisuCoreDim"].value)
    directions, positions = parameter("VisuCoreOrientation", 9), parameter("VisuCorePosition", 3)
    if not np.allclose(directions, directions[0], atol=1e-3):
        raise InputError("this Bruker scan has slices in several planes, like a localiser; choose another")
    steps = directions[0].reshape(3, 3).T.copy()
    steps[:, :dimension] *= parameter("VisuCoreExtent", dimension)[0] / parameter("VisuCoreSize", dimension)[0]
    data = np.asarray(dataset.data)
    if dimension == 2:
        # brukerapi turns such a stack round, but its positions stay in the order of the file.
        positions = positions[::-1] if "disk_reverse_slice_order" in text else positions
        slices = [n for n, kind in enumerate(dataset.dim_type) if "SLICE" in kind.upper()]
        data = np.moveaxis(data, slices[0], 2) if slices else data[:, :, None]
        if np.ptp(positions, axis=0).any():
            steps[:, 2] = (positions[-1] - positions[0]) / (data.shape[2] - 1)
        else:
            steps[:, 2] *= parameter("VisuCoreFrameThickness", 1)[0]
    # Positions are of a frame's outer corner.
    origin = positions[0] + steps[:, :dimension].sum(axis=1) / 2
    return make_scan(data, RAS_TO_LPS @ affine(steps, origin))
