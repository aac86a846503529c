"""Running dcm2niix, which sorts and decodes every vendor's DICOM, and Philips's PAR/REC."""

import errno
import json
import re
import shutil
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from BrainPrepLib import scratch
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.dicom_codecs import decode
from BrainPrepLib.formats.dicom_files import DicomFile, lay_out
from BrainPrepLib.formats.nifti import read_with_nibabel
from BrainPrepLib.imaging.phase import with_imaginary, with_phase
from BrainPrepLib.imaging.scan import Scan

_PARTS = {"PHASE": "phase", "REAL": "real", "IMAGINARY": "imaginary"}
_LEAST_FREE_BYTES = 1 << 16
_COMPUTED = {"FIELDMAPHZ", "ADC", "FA", "TRACEW"}
# No user's defaults, no cropping or turning, no comment, no compression, and names that hold no tag's text.
_OPTIONS = ("-g", "i", "-x", "i", "-c", "", "-z", "n", "-f", "image")


@dataclass(frozen=True)
class Image:
    """One of the volumes that dcm2niix makes."""

    path: Path
    part: str
    """Magnitude, phase, real, imaginary, or computed (a map that the scanner derived)."""
    echo: int


@dataclass(frozen=True)
class Converted:
    images: list[Image]
    uneven: bool
    """Slices are missing or unevenly spaced."""

    @property
    def is_evened(self) -> bool:
        return any(self.images[0].path.parent.glob("*_Eq_*.nii"))

    @property
    def scans(self) -> list[Image]:
        """The magnitude images. If there is none, the images that are most like one."""
        ranked = ([image for image in self.images if image.part == part] for part in ("magnitude", "real", "computed"))
        return next(filter(None, ranked), self.images)

    def read(self, index: int, *, evened: bool) -> Scan:
        """One of `scans` with its phase. `evened` takes dcm2niix's own resampling of uneven slices, if it made one."""
        if index >= len(self.scans):
            raise InputError("it no longer holds the image that this case was made from; add it again as a new case")
        image = self.scans[index]
        resampled = sorted(image.path.parent.glob(f"{image.path.stem}_Eq_*.nii")) if evened else []
        scan = read_with_nibabel(resampled[0] if resampled else image.path)
        scan = replace(scan, nifti_geometry={}, notes=tuple(note for note in scan.notes if "qform" not in note))
        for other in self.images if scan.frames is None and not resampled else ():
            wanted = {"magnitude": "phase", "real": "imaginary"}.get(image.part)
            if (other.part, other.echo) == (wanted, image.echo):
                half = read_with_nibabel(other.path)
                if half.frames is None and half.volume.grid.matches(scan.volume.grid):
                    return with_phase(scan, half.volume) if wanted == "phase" else with_imaginary(scan, half.volume)
        return scan


@contextmanager
def converted(sources: Sequence[DicomFile], *, only_list: bool = False, merge: bool = False) -> Iterator[Converted]:
    """What these files hold. The images last as long as the context; with `only_list` they are named but not made.

    `merge` makes one study of the files, for when they differ in that: an anonymiser may renumber each on its own.
    """
    import dcm2niix  # not at the top: Slicer opens the panel before the user has agreed to install it

    with scratch.ascii_folder() as folder:
        inputs, outputs = folder / "in", folder / "out"
        inputs.mkdir(), outputs.mkdir()  # type: ignore[func-returns-value]
        if sources[0].path.suffix.lower() == ".par":
            for source in sources:
                scratch.stand_in(source.path, inputs / f"scan{source.path.suffix.upper()}")
            inputs /= "scan.PAR"
        else:
            lay_out(sources, inputs)
            decode(inputs)
            if merge:
                _make_one_study(inputs)
        # What it prints can quote tags, so it is searched and never shown.
        said = subprocess.run(
            [dcm2niix.bin, *_OPTIONS, "-b", "o" if only_list else "y", "-o", outputs, inputs],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=False,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        if shutil.disk_usage(folder).free < _LEAST_FREE_BYTES:
            raise OSError(errno.ENOSPC, "No space left on device")
        text = (said.stdout + said.stderr).decode(errors="replace")
        uneven = "Interslice distance varies" in text
        # It cannot even out unsigned voxels, and then stops between making the image and its sidecar.
        made = list(outputs.glob("*.json")) or (list(outputs.glob("*.nii")) if uneven else [])
        images = sorted(map(_image, made), key=lambda image: (image.echo, image.path.name))
        if re.search(r"Missing images|not divisible", text) and ((said.returncode and not uneven) or not images):
            raise InputError("some slices are there more often than others; remove the copies, or export it again")
        if not images or not (only_list or all(image.path.exists() for image in images)):
            raise InputError("dcm2niix finds no whole image in it; it may be truncated, so copy or export it again")
        yield Converted(images, uneven)


def _make_one_study(folder: Path) -> None:
    import pydicom

    for path in list(folder.iterdir()):
        tags = pydicom.dcmread(path, force=True)
        tags.StudyInstanceUID, tags.StudyDate, tags.StudyTime = "1.2", "20000101", "000000"
        path.unlink()  # it may be a link to the user's own file
        tags.save_as(path)


def _image(made: Path) -> Image:
    sidecar = made.with_suffix(".json")
    fields = json.loads(sidecar.read_text(encoding="utf-8", errors="replace"), strict=False) if sidecar.exists() else {}
    words = set(fields.get("ImageType", ())) | {str(fields.get("ComplexImageComponent")).upper()}
    endings = {"ph": "phase", "real": "real", "imaginary": "imaginary", "fieldmaphz": "computed"}
    part = next((endings[word] for word in sidecar.stem.split("_") if word in endings), "")
    part = part or ("computed" if words & _COMPUTED else next((_PARTS[w] for w in words if w in _PARTS), "magnitude"))
    return Image(sidecar.with_suffix(".nii"), part, int(np.ravel(fields.get("EchoNumber", 1))[0]))
