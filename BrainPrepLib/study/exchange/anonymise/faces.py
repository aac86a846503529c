"""Keeping faces out of a copy: out of its scans, its masks and its template."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from BrainPrepLib.formats.files import read_scan
from BrainPrepLib.formats.nifti import write_nifti
from BrainPrepLib.imaging.morphology import grow
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.outputs import LESION, MASK
from BrainPrepLib.methods.registry import METHODS
from BrainPrepLib.study.storage.records import Record
from BrainPrepLib.study.storage.store import read_mask

DEFACED_FILE = "defaced.nii.gz"
_LARGEST_BRAIN_ML = 3000  # a large brain with the widest border is smaller, and a head is larger
_AROUND_A_TEMPLATE_MM = 10.0


class NotCleanError(Exception):
    """A case or its scan must stay behind. The message says why, and what the user can do."""


@dataclass(frozen=True)
class Snapshot:
    """A result's files, where no run or reader can change them."""

    folder: Path
    record: Record

    @property
    def is_in_mni(self) -> bool:
        return self.record.to_template is not None and "template" not in self.record.paths and not self.is_rodent

    @property
    def is_rodent(self) -> bool:
        return METHODS[self.record.method].rodent

    def mask(self) -> Patch:
        return read_mask(self.folder / MASK.file)

    def lesion(self) -> Patch | None:
        return read_mask(self.folder / LESION.file) if LESION.file in self.record.files else None


def check_mask(result: Snapshot) -> None:
    """The images are kept inside the mask, so one that has gone wrong lets the face through."""
    if result.is_rodent:
        return
    mask = result.mask().part().thinned(3)
    if np.count_nonzero(mask.data) * mask.grid.voxel_ml > _LARGEST_BRAIN_ML:
        raise NotCleanError("its mask may take in the face; correct the mask")


def write_template(source: Path, target: Path, result: Snapshot) -> None:
    """A user's own template may be somebody's head. Only what lies near this result's brain is kept of it."""
    scan = read_scan(source)
    template = scan.volume
    if not result.is_rodent:
        brain = resample(result.mask().part().moved(np.array(result.record.to_template)), template.grid, order=0)
        template = template.with_data(template.data * (grow(brain, _AROUND_A_TEMPLATE_MM).data > 0))
    write_nifti(target, template, scan.nifti_geometry)
