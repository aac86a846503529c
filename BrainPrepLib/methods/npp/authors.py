"""The paper's authors' checkpoint, `npp_v1.pth`: its keys, its input and its standard space."""

import hashlib
import re
from collections.abc import Callable
from dataclasses import asdict, replace
from itertools import accumulate
from pathlib import Path

import numpy as np
import torch
from nibabel.orientations import axcodes2ornt, inv_ornt_aff, io_orientation, ornt_transform
from torch import Tensor

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import affine, transform_points
from BrainPrepLib.imaging.resample import resample, shrink
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods.core.download import download
from BrainPrepLib.methods.nn.weights import Weights
from BrainPrepLib.methods.npp.config import CONFIGS
from BrainPrepLib.methods.registry import METHODS

CONFIG = replace(CONFIGS["paper"], transformer_blocks=2, authors=True)

FREESURFER_GRID = Grid((256,) * 3, np.array([[-1, 0, 0, 128], [0, 0, 1, -128], [0, -1, 0, 128], [0, 0, 0, 1.0]]))
"""Where the checkpoint's affine leads: MNI305, LIA."""

# As FreeSurfer publishes it.
MNI305_TO_MNI152 = affine(
    [[0.9975, -0.0073, 0.0176], [0.0146, 1.0009, -0.0024], [-0.0130, -0.0093, 0.9971]], [-0.0429, 1.5496, 1.1840]
)

_BLOCKS = {r"conv(\d)_0": r"encoder.\1", r"conv(\d)_1": r"field_decoder.levels.\1.convs"}
_LAYERS = {"conv1.weight": "0.conv.weight", "bn1.weight": "0.scale", "bn1.bias": "0.shift"}
_LAYERS |= {theirs.replace("1", "2"): ours.replace("0", "1") for theirs, ours in _LAYERS.items()}
_PREFIXES = {"final": "field_head", "head": "affine_head", "head2": "hypernetwork"}
for _n in (0, 1):
    _PREFIXES |= {
        f"LN{2 * _n + 1}": f"transformer.{_n}.norm",
        f"attention{_n + 1}.to_qkv": f"transformer.{_n}.qkv",
        f"attention{_n + 1}.to_out.0": f"transformer.{_n}.merge",
        f"LN{2 * _n + 2}": f"transformer.{_n}.mlp.0",
        f"mlp{_n + 1}.net.0": f"transformer.{_n}.mlp.1",
        f"mlp{_n + 1}.net.3": f"transformer.{_n}.mlp.3",
    }


def _our_key(key: str) -> str | None:
    """None for a convolution's bias, which the normalisation after it cancels."""
    block, _, layer = key.partition(".")
    for pattern, ours in _BLOCKS.items():
        if found := re.fullmatch(pattern, block):
            return None if re.fullmatch(r"conv\d\.bias", layer) else f"{found.expand(ours)}.{_LAYERS[layer]}"
    return {key.replace(theirs, ours, 1) for theirs, ours in _PREFIXES.items() if key.startswith(theirs + ".")}.pop()


def read_checkpoint(path: Path) -> Weights:
    check_torch(torch.__version__)
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
        tensors: dict[str, Tensor] = {ours: value for key, value in stored.items() if (ours := _our_key(key))}
        # Their head has no biases, and their hypernetwork gives the scale itself where ours gives it less one.
        for layer in ("affine_head.0", "affine_head.2"):
            tensors[f"{layer}.bias"] = torch.zeros(len(tensors[f"{layer}.weight"]))
        for end, width in zip(accumulate(2 * w for w in CONFIG.field_widths), CONFIG.field_widths, strict=True):
            tensors["hypernetwork.4.bias"][end - width : end] -= 1
    except FileNotFoundError as error:
        raise InputError(f"{path}: cannot open the weights; check the path") from error
    except Exception as error:
        raise InputError(f"{path}: damaged, or not the NPP authors' checkpoint; download npp_v1.pth again") from error
    return Weights(path, asdict(CONFIG), tensors, hashlib.sha256(path.read_bytes()).hexdigest())


def check_torch(version: str) -> None:
    if tuple(map(int, version.split(".")[:2])) < (2, 6):
        raise InputError(
            f"the authors' weights need torch 2.6 or later, and this is {version}: it cannot read them safely"
        )


def fetch(progress: Callable[[float, str], None]) -> Path:
    """The checkpoint's path, after downloading it if need be. A torch that could not read it is refused first."""
    check_torch(torch.__version__)
    published = METHODS["npp"].published
    assert published is not None
    return (
        published.path
        if published.path.exists()
        else download(published.url, published.path, progress, read_checkpoint)
    )


def conformed_grid(scan: Grid) -> Grid:
    """256³ voxels of 1 mm around the scan's middle, along those of its own axes that are nearest to LIA."""
    turn = inv_ornt_aff(ornt_transform(io_orientation(scan.voxel_to_world), axcodes2ornt("LIA")), scan.shape)
    steps = (scan.voxel_to_world @ turn)[:3, :3]
    sizes = np.linalg.norm(steps, axis=0)
    lengths = np.abs(turn[:3, :3]).T @ scan.shape * sizes
    margins = np.floor((256 - np.rint(lengths)) / 2)  # whole voxels, so that a 1 mm scan is only padded
    corner = transform_points(scan.voxel_to_world @ turn, [-0.5] * 3)
    return Grid((256,) * 3, affine(steps / sizes, corner + steps / sizes @ (0.5 - margins)))


def condition(scan: Scan) -> tuple[Volume, float]:
    """The 128³ input, and the span of values that became 0..1."""
    data = scan.volume.data
    low, span = 0.0, 255.0
    if not scan.eight_bit:
        # As FreeSurfer conforms: in a histogram of 1000 bins, the bin before the non-zero voxels' 99.9th percentile.
        counts, edges = np.histogram(data, 1000)
        top = int(np.searchsorted(np.cumsum(counts), data.size - int(0.001 * np.count_nonzero(data))))
        low, span = float(edges[0]), float(edges[max(top - 1, 1)] - edges[0])
    levelled = scan.volume.with_data(((data - low) / span).clip(0, 1))
    return shrink(resample(levelled, conformed_grid(levelled.grid), order=0), 2.0), span
