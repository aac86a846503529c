"""Finding the scans in a folder."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging import dicom
from BrainPrepLib.imaging.bruker import is_bruker_scan
from BrainPrepLib.imaging.files import IMAGE_EXTENSIONS, RAW_EXTENSIONS, split_extension

RESULT_FILE = "result.json"
_MASK_NAME = re.compile(r"(^|[_.+-])(mask|brainmask|labels?|seg|dseg|aseg|probseg)$", re.IGNORECASE)
_BIDS_SCANS = re.compile(r"_(T1w|T2w|FLAIR|PDw|T2starw)$")
_NEVER_DICOM = (".json", ".csv", ".tsv", ".txt", ".png", ".html", ".bval", ".bvec", ".tfm", ".sqlite")


def is_bids(folder: Path) -> bool:
    return (folder / "dataset_description.json").is_file()


def find_images(folder: Path, *, raw: bool = False) -> list[Path]:
    """Every scan below a folder, sorted; a DICOM series by its first file, a Bruker scan by its folder.

    Masks (by their names), hidden files and BrainPrep's results are passed over. Of a BIDS data
    set, the subjects' anatomical scans are taken. `raw` adds k-space files.
    """
    extensions = (*IMAGE_EXTENSIONS, *RAW_EXTENSIONS) if raw else IMAGE_EXTENSIONS
    found = list(_walk(folder, extensions, bids=is_bids(folder)))
    if not found:
        raise InputError(f"{folder}: no scans were found in it; choose a folder of NIfTI, DICOM or similar files")
    return found


def _walk(root: Path, extensions: tuple[str, ...], *, bids: bool) -> Iterator[Path]:
    visited = set()
    for folder, children, names in os.walk(root, followlinks=True):
        status = os.stat(folder)
        skip = (RESULT_FILE in names and "qa.png" in names) or (
            status.st_ino and (status.st_dev, status.st_ino) in visited
        )
        visited.add((status.st_dev, status.st_ino))
        here = Path(folder)
        bruker = "acqp" in names and is_bruker_scan(here)
        top = bids and here == root
        children[:] = sorted(c for c in children if c.startswith("sub-") or not (top or c.startswith(".")))
        if skip or bruker:
            children.clear()
            yield from [here] if bruker and not skip else []
            continue
        lower = {name.lower() for name in names}
        others = []
        for name in sorted(names):
            stem, extension = split_extension(name)
            if name.startswith(".") or _is_half_of_pair(stem.lower(), extension, lower):
                continue
            if extension not in extensions or (extension == ".img" and dicom.is_dicom(here / name)):
                others.append(name)
            elif (_BIDS_SCANS.search(stem) and "_part-phase" not in stem) if bids else not _MASK_NAME.search(stem):
                yield here / name
        if not bids and any(not n.lower().endswith(_NEVER_DICOM) and dicom.is_dicom(here / n) for n in others):
            yield from (series.files[0] for series in dicom.find_series(here))


def _is_half_of_pair(stem: str, extension: str, names: set[str]) -> bool:
    if extension.startswith(".img"):
        return bool({f"{stem}.hdr", f"{stem}.hdr.gz"} & names)
    return extension == ".hdr" and f"{stem}.cfl" in names
