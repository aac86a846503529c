"""Model-made labels: the edge found in a T1 is the target for thicker slices of it, and its visit's other scans."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch

from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import Array, affine
from BrainPrepLib.imaging.labels import as_labels, numbering_of
from BrainPrepLib.imaging.morphology import depth_in
from BrainPrepLib.imaging.resample import resample, shrink, spread
from BrainPrepLib.imaging.scan import make_scan
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.npp.logic import NPPLogic
from BrainPrepLib.methods.registration.refine import AffineRefiner
from BrainPrepLib.training.manifest import Entry
from BrainPrepLib.training.synthesis.human.heads import Head

_CONTRASTS = ("T1w", "T2w", "FLAIR", "PDw")  # not echo-planar scans, whose shape is another
_FAR_MM = 8.0
_LEAN_MM = 0.1  # the teacher leans outwards, and its pupil must not add to that
_WORTH = 0.3


class Teacher:
    """Labels scans with the edge that some weights find in them."""

    def __init__(self, weights: Path) -> None:
        self._settings = Settings("npp", weights=weights)
        self._logic = NPPLogic(self._settings, torch.device("cpu"))

    def depth(self, scan: Volume) -> tuple[Volume, Array]:
        """On the scan's grid, and the affine to the template."""
        with torch.no_grad():
            near, to_template = self._logic.depth(make_scan(scan.data, scan.voxel_to_world), self._settings)
        # The network's depth is true only near the surface; further off, the distance from its mask is used.
        here = resample(near.with_data(near.data + _FAR_MM), scan.grid).data - _FAR_MM
        far = depth_in(scan.with_data(here > 0))
        return scan.with_data(here + (np.abs(far) - 2).clip(0, 2) / 2 * (far - here) - _LEAN_MM), to_template

    def taught_head(self, entry: Entry, refiner: AffineRefiner) -> Head:
        """As `fine_head`, for a T1 whose labels draw the edge elsewhere. They give only its white matter."""
        scan = read_volume(entry.file)
        depth, to_template = self.depth(scan)
        labels = resample(as_labels(read_volume(entry.reference or entry.file)), scan.grid, order=0).data
        numbering = numbering_of(labels)
        white = depth.data > 10 if numbering is None else np.isin(labels, numbering.white)
        even = scan.data.clip(0) / np.maximum(spread(scan.data, white.astype(np.float32), 14 / scan.grid.spacing), 1e-9)
        return Head(np.stack([depth.data, np.full(even.shape, _WORTH), white, even]), scan.voxel_to_world, to_template)


def visit_heads(entries: Sequence[Entry], teacher: Teacher) -> Iterator[tuple[Head, Array]]:
    """Model-labelled heads with the channels depth, field of view and scan, from subjects of the training split.

    Each comes with its scan's voxel size, from left to right, back to front and foot to head.
    """
    for visit in unlabelled_visits(entries):
        yield from _heads_of([read_volume(entry.file) for entry in visit], teacher)


def unlabelled_visits(entries: Sequence[Entry]) -> Iterator[list[Entry]]:
    """Each T1 of the training split that has no labels, followed by its subject's other structural scans."""
    usable = [e for e in entries if e.split == "train" and e.reference is None and not e.is_rodent and e.subject]
    usable = [entry for entry in usable if entry.contrast.endswith(_CONTRASTS)]
    for first in (entry for entry in usable if entry.contrast.endswith("T1w")):
        yield [first, *(e for e in usable if e.subject == first.subject and not e.contrast.endswith("T1w"))]


def _heads_of(scans: Sequence[Volume], teacher: Teacher) -> Iterator[tuple[Head, Array]]:
    fine = [resample(shrink(scan, 1.0), _millimetre_grid(scan.grid)) for scan in scans]
    depth, to_template = teacher.depth(fine[0])
    seen_first = depth.with_data(np.ones(depth.data.shape, np.float32))
    for index, scan in enumerate(fine):
        to_first = rigid_motion(scan, fine[0]) if index else np.eye(4)
        from_first = np.linalg.inv(to_first)
        here, seen = (resample(volume.moved(from_first), scan.grid).data for volume in (depth, seen_first))
        here[seen < 0.99] = here.min()
        image = scan.data.clip(0) / np.median(scan.data[here > 6])
        head = Head(np.stack([here, seen > 0.99, image]), scan.voxel_to_world, to_template @ to_first)
        axes = np.abs(head.world_to_template @ head.voxel_to_world)[:3, :3].argmax(axis=1)
        yield head, scans[index].grid.spacing[axes].clip(1)


def _millimetre_grid(grid: Grid) -> Grid:
    shape = np.floor((np.array(grid.shape) - 1) * grid.spacing).astype(int) + 1
    return Grid(tuple(shape.tolist()), grid.voxel_to_world @ affine(1 / grid.spacing))


def rigid_motion(scan: Volume, other: Volume) -> Array:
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
