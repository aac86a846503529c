"""The scans, and how masks, fields and alignments are scored."""

import functools
import itertools
import time
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from BrainPrepLib import resources
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.labels import as_labels, brain_mask, numbering_of
from BrainPrepLib.imaging.morphology import grow
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.scan import make_scan
from BrainPrepLib.imaging.user_masks import with_lesion
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.quality.overlap import dice, structures
from BrainPrepLib.study.run.batch import shared_engine
from BrainPrepLib.training.manifest import read_manifest

ROOT = Path(__file__).parents[2]
OUTPUT = ROOT / "runs/benchmark"


@dataclass
class Subject:
    entry: object

    @functools.cached_property
    def scan(self):
        return read_volume(self.entry.file)

    @functools.cached_property
    def labels(self):
        return resample(as_labels(read_volume(self.entry.reference)), self.scan.grid, order=0)

    @functools.cached_property
    def numbering(self):
        return numbering_of(self.labels.data)

    @functools.cached_property
    def reference(self):
        return brain_mask(self.labels)

    @functools.cached_property
    def surroundings(self):
        return grow(self.reference, 5).data > 0

    @functools.cached_property
    def surface_mm(self):
        """Each voxel's distance from the nearest one on the other side of the reference's surface."""
        inside = self.reference.data > 0
        return sum(ndimage.distance_transform_edt(side, self.scan.grid.spacing) for side in (inside, ~inside))

    @functools.cached_property
    def white(self):
        return ndimage.binary_erosion(np.isin(self.labels.data, self.numbering.structures["cerebral white matter"]))

    @functools.cached_property
    def cortex(self):
        return np.isin(self.labels.data, self.numbering.cortex)

    @functools.cached_property
    def structures(self):
        numbered = sum(
            number * mask.astype(np.uint8) for number, mask in enumerate(structures(self.labels).values(), 1)
        )
        return self.labels.with_data(numbered)

    def mask_scores(self, mask):
        """Dice, percent of tissue lost, and ml more than 5 mm outside the reference."""
        tissue, mask = self.numbering.tissue(self.labels.data), mask > 0
        stray = np.count_nonzero(mask & ~self.surroundings) * self.scan.grid.voxel_ml
        return dice(mask, self.reference.data), 100 * np.mean(~mask[tissue]), stray


class Bench:
    def __init__(self, data, split):
        self.data, self.split, self.entries = data, split, read_manifest(data / "manifest.csv")
        self.sets = {name: found for name in ("IXI", "OMEGA") if (found := self.subjects(name.lower(), split))}
        self.ixi = self.sets["IXI"]
        OUTPUT.mkdir(parents=True, exist_ok=True)

    def good_scans(self):
        """Every human MR image of the split, of any contrast. For tuning, those of both `train` and `val` but IXI's."""
        entries = self.entries + read_manifest(self.data / "mixed.csv")
        folders = {"ixi", "omega", "clinical", "mixed", "gre"}
        return [
            entry
            for entry in entries
            if entry.file.parent.name in folders
            and "CT" not in entry.contrast
            and (entry.split == self.split or (self.split, entry.split) == ("val", "train"))
            and (entry.split, entry.file.parent.name) != ("train", "ixi")
        ]

    def subjects(self, folder, split):
        return [Subject(entry) for entry in self.entries if entry.split == split and entry.file.parent.name == folder]


def analyse(volume, method="npp", lesion=None, **options):
    scan = make_scan(volume.data, volume.voxel_to_world)
    return shared_engine().analyse(scan if lesion is None else with_lesion(scan, lesion), Settings(method, options))


def mask_of(volume, method="npp", **options):
    return analyse(volume, method, **options).preview(None).volume("mask").data


def as_nifti(volume):
    return nib.Nifti1Image(volume.data, volume.voxel_to_world)


@functools.cache
def template():
    return read_volume(resources.TEMPLATE)


def alignment(subjects, affines):
    """Mean Dice of the eleven structures over all pairs of subjects, carried to the template's grid."""
    grid = template().thinned(subjects[0].scan.grid.spacing.min()).grid
    carried = [
        resample(s.structures.moved(a), grid, order=0).data.ravel() for s, a in zip(subjects, affines, strict=True)
    ]
    sizes = [np.bincount(labels, minlength=12)[1:] for labels in carried]
    return np.mean(
        [
            2 * np.bincount(carried[a][carried[a] == carried[b]], minlength=12)[1:] / (sizes[a] + sizes[b])
            for a, b in itertools.combinations(range(len(carried)), 2)
        ]
    )


def added_log_bias(shape, seed):
    """A cubic spline through 4x4x4 knots of SD 0.25."""
    knots = np.random.default_rng(seed).normal(0, 0.25, (4, 4, 4))
    return ndimage.zoom(knots, np.array(shape) / 4, order=3).astype(np.float32)


def percent_cv(values):
    return 100 * values.std() / values.mean()


def seconds(work, repeats=1):
    """The median."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return float(np.median(times))
