"""Keeping faces out of a copy: out of its scans, its masks and its template."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from BrainPrepLib.analyses.defacing.region import around_template, find_face, is_face
from BrainPrepLib.analyses.defacing.removal import deface
from BrainPrepLib.errors import InputError
from BrainPrepLib.flags import Code
from BrainPrepLib.formats.files import read_scan
from BrainPrepLib.formats.nifti import write_nifti
from BrainPrepLib.imaging.geometry import transform_points
from BrainPrepLib.imaging.morphology import grow
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.methods.core.outputs import DEFACED, LESION, MASK
from BrainPrepLib.methods.registry import METHODS
from BrainPrepLib.study.exchange.anonymise.files import write_image
from BrainPrepLib.study.review import database
from BrainPrepLib.study.storage.records import Record
from BrainPrepLib.study.storage.store import read_mask

_LARGEST_BRAIN_ML = 3000  # a large brain with the widest border is smaller, and a head is larger
_NEAR_THE_BRAIN_MM, _MOST_FACE_ML = 15.0, 10.0
_AROUND_A_TEMPLATE_MM = 10.0
_SIGN_OFF = "look at the skin in the panel, and sign it off if the face is gone"
_DEFACE = f"run with --deface (for a reviewed case, tick “Defaced scan” in the panel and press Apply), then {_SIGN_OFF}"


class NotCleanError(Exception):
    """A case or its scan must stay behind. The message says why, and what the user can do."""


@dataclass(frozen=True)
class Snapshot:
    """A result's files, where no run or reader can change them."""

    folder: Path
    record: Record
    verdicts: Collection[str]
    """What readers have said of its defaced scan."""
    is_refused: bool
    """Whether a reader has seen a face in that scan, or in an earlier one with no sign-off of this."""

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
    holds_face = np.count_nonzero(mask.data) * mask.grid.voxel_ml > _LARGEST_BRAIN_ML
    if result.is_in_mni:
        mask = mask.moved(np.array(result.record.to_template))
        far = (mask.data > 0) & (resample(around_template(_NEAR_THE_BRAIN_MM), mask.grid).data <= 0)
        _, y, z = transform_points(mask.voxel_to_world, np.argwhere(far)).T
        holds_face |= np.count_nonzero(is_face(y, z)) * mask.grid.voxel_ml > _MOST_FACE_ML
    if holds_face:
        raise NotCleanError("its mask may take in the face; correct the mask")


def write_defaced(result: Snapshot, read: Callable[[], Scan | None], target: Path) -> Volume:
    """The result's own defaced scan, which a reader may have seen, or else a new one. Gives its first frame."""
    if database.FACE_LEFT in result.verdicts:
        raise NotCleanError("a reader has seen a face in its defaced scan")
    if result.is_refused:
        remedy = _SIGN_OFF if DEFACED.file in result.record.files else _DEFACE
        raise NotCleanError(f"a reader has seen a face in an earlier defaced scan of it; {remedy}")
    if not result.verdicts and any(flag.code == Code.FACE_LEFT for flag in result.record.flags):
        raise NotCleanError(f"its defacing is flagged; {_SIGN_OFF}")
    if DEFACED.file in result.record.files:
        write_image(result.folder / DEFACED.file, target)
        return read_scan(target, exact=True).volume
    if not result.is_in_mni:
        raise NotCleanError("a face is found only in a human scan that is registered to the bundled template")
    try:
        if (scan := read()) is None:
            raise NotCleanError("its scan is not at hand, or has changed")
        mask = result.mask()
        if scan.volume.grid.distance_to(mask.grid) > 1:
            raise NotCleanError("its scan no longer lies where its mask does; reprocess it")
        done = deface(scan, find_face(mask, np.array(result.record.to_template), result.lesion()))
    except InputError as error:
        raise NotCleanError(str(error)) from error
    if done.problem:
        raise NotCleanError(f"defacing failed. {done.problem.partition('. ')[0]}. To include it, {_DEFACE}")
    write_nifti(target, done.image, scan.nifti_geometry, scan.frame_seconds)
    return done.volume


def write_template(source: Path, target: Path, result: Snapshot) -> None:
    """A user's own template may be somebody's head. Only what lies near this result's brain is kept of it."""
    scan = read_scan(source)
    template = scan.volume
    if not result.is_rodent:
        brain = resample(result.mask().part().moved(np.array(result.record.to_template)), template.grid, order=0)
        template = template.with_data(template.data * (grow(brain, _AROUND_A_TEMPLATE_MM).data > 0))
    write_nifti(target, template, scan.nifti_geometry)
