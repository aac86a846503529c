"""The image that is to be taken to another space, with its values as they are stored."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from BrainPrepLib.flags import Code
from BrainPrepLib.formats.files import read_scan, reading, split_extension
from BrainPrepLib.formats.memory import scan_of_image
from BrainPrepLib.formats.nifti import placed_header, read_frames
from BrainPrepLib.imaging.frames import Frames
from BrainPrepLib.imaging.scan import MASKED_BY_MEAN, Scan
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.outputs import GRID_TRANSFORM, OUTPUTS, Space
from BrainPrepLib.study.storage.records import read_record

_STANDARD_SPACES = (3, 4, 5)  # NIfTI's codes for Talairach's, MNI's and any other template's


@dataclass(frozen=True, eq=False)
class MovingImage:
    voxels: Patch | Frames
    frame_seconds: float = 0.0
    oriented: bool = True
    in_standard_space: bool = False
    """Its header says so."""
    space: Space | None = None
    """Known if it is one of a result's own files."""
    warnings: tuple[str, ...] = ()
    """About its file."""

    @classmethod
    def read(cls, path: Path) -> "MovingImage":
        """A NIfTI series is not read whole."""
        with reading(path):
            header = placed_header(path) if split_extension(path.name)[1] in (".nii", ".nii.gz") else None
            frames = read_frames(path, exact=True) if header is not None and header[2] > 1 else None
        if header is None or frames is None:
            image = cls._of_scan(read_scan(path, exact=True))
        else:
            image = replace(cls._of_scan(header[0]), voxels=replace(frames, each=lambda: _checked(frames, path)))
        spaces = {output.file: output.space for output in OUTPUTS if output.node != GRID_TRANSFORM}
        is_ours = path.name in spaces and (record := read_record(path.parent)) is not None and path.name in record.files
        return replace(image, space=spaces[path.name]) if is_ours else image

    @classmethod
    def in_memory(cls, image: Any) -> "MovingImage":
        return cls._of_scan(scan_of_image(image, exact=True))

    @classmethod
    def _of_scan(cls, scan: Scan) -> "MovingImage":
        voxels: Patch | Frames = Patch.filling(scan.volume)
        remarks = [*(flag for flag in scan.flags if flag.code != Code.NO_ORIENTATION), *scan.notes]
        if scan.frames is not None:
            each = [Patch.filling(scan.volume.with_data(frame)) for frame in np.moveaxis(scan.frames, 3, 0)]
            voxels = Frames(scan.volume.grid, len(each), lambda: iter(each))
            remarks = [remark for remark in remarks if remark != MASKED_BY_MEAN.format(count=len(each))]
        codes = [int(scan.nifti_geometry.get(name, 0)) for name in ("sform_code", "qform_code")]
        return cls(
            voxels,
            scan.frame_seconds,
            oriented=all(flag.code != Code.NO_ORIENTATION for flag in scan.flags),
            in_standard_space=(codes[0] or codes[1]) in _STANDARD_SPACES,
            warnings=tuple(str(remark).replace(", and outputs carry both", "") for remark in remarks),
        )

    def frames(self) -> Iterator[Patch]:
        return iter([self.voxels]) if isinstance(self.voxels, Patch) else self.voxels.each()


def _checked(frames: Frames, path: Path) -> Iterator[Patch]:
    with reading(path):
        yield from frames.each()
