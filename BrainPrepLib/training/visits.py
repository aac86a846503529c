"""Unlabelled scans as teachers of one another: the edge found in a visit's T1 is the target for its other contrasts."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch

from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import Array, affine
from BrainPrepLib.imaging.resample import resample, shrink
from BrainPrepLib.imaging.scan import make_scan
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods.npp.logic import NPPLogic
from BrainPrepLib.methods.npp.surface import room_mm
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.training.edge_synthesis import depth_in
from BrainPrepLib.training.heads import Head
from BrainPrepLib.training.manifest import Entry

_CONTRASTS = ("T1w", "T2w", "FLAIR", "PDw")  # not echo-planar scans, whose shape is another


def visit_heads(entries: Sequence[Entry], weights: Path) -> Iterator[Head]:
    """Model-labelled heads with the channels depth, field of view and scan, from subjects of the training split."""
    usable = [e for e in entries if e.split == "train" and e.reference is None and not e.is_rodent and e.subject]
    usable = [entry for entry in usable if entry.contrast.endswith(_CONTRASTS)]
    for first in (entry for entry in usable if entry.contrast.endswith("T1w")):
        if others := [e for e in usable if e.subject == first.subject and not e.contrast.endswith("T1w")]:
            yield from _heads_of([read_volume(entry.file) for entry in (first, *others)], weights)


def _heads_of(scans: Sequence[Volume], weights: Path) -> Iterator[Head]:
    settings = Settings("npp", weights=weights)
    logic = NPPLogic(settings, torch.device("cpu"))
    fine = [resample(shrink(scan, 1.0), _millimetre_grid(scan.grid)) for scan in scans]
    with torch.no_grad():
        found = logic.run(make_scan(fine[0].data, fine[0].voxel_to_world), settings)
    mask = found.volume("mask")
    assert mask is not None and found.to_template is not None
    depth = mask.with_data(depth_in(mask) - room_mm(mask.grid))
    seen_first = mask.with_data(np.ones(mask.data.shape, np.float32))
    for index, scan in enumerate(fine):
        to_first = _rigid(scan, fine[0]) if index else np.eye(4)
        from_first = np.linalg.inv(to_first)
        here, seen = (resample(volume.moved(from_first), scan.grid).data for volume in (depth, seen_first))
        here[seen < 0.99] = here.min()
        image = scan.data.clip(0) / np.median(scan.data[here > 6])
        yield Head(np.stack([here, seen > 0.99, image]), scan.voxel_to_world, found.to_template @ to_first)


def _millimetre_grid(grid: Grid) -> Grid:
    shape = np.floor((np.array(grid.shape) - 1) * grid.spacing).astype(int) + 1
    return Grid(tuple(shape.tolist()), grid.voxel_to_world @ affine(1 / grid.spacing))


def _rigid(scan: Volume, other: Volume) -> Array:
    """From the world of `scan` to that of `other`, by mutual information: heads move between sequences."""
    import SimpleITK as sitk

    def image(volume: Volume) -> "sitk.Image":
        made = sitk.GetImageFromArray(volume.data.T.astype(np.float32))
        made.SetOrigin(volume.voxel_to_world[:3, 3].tolist())
        made.SetDirection(volume.voxel_to_world[:3, :3].ravel().tolist())
        return made

    motion, method = sitk.Euler3DTransform(), sitk.ImageRegistrationMethod()
    motion.SetCenter(scan.grid.centre.tolist())
    method.SetInitialTransform(motion)
    method.SetInterpolator(sitk.sitkLinear)
    method.SetMetricAsMattesMutualInformation(48)
    method.SetMetricSamplingStrategy(method.RANDOM)
    method.SetMetricSamplingPercentagePerLevel([0.3, 0.1, 0.03], 1)
    method.SetShrinkFactorsPerLevel([4, 2, 1])
    method.SetSmoothingSigmasPerLevel([3, 1.5, 1])
    method.SetOptimizerAsRegularStepGradientDescent(1.0, 0.005, 80, gradientMagnitudeTolerance=1e-8)
    method.SetOptimizerScalesFromPhysicalShift()
    method.Execute(image(scan), image(other))
    return affine(np.reshape(motion.GetMatrix(), (3, 3)), motion.TransformPoint((0, 0, 0)))
