"""Reading any supported file, with one clear error for whatever is wrong with it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging import dicom, itk
from BrainPrepLib.imaging.bruker import is_bruker_scan, read_bruker
from BrainPrepLib.imaging.nifti import read_with_nibabel
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Volume

_NIBABEL = (".nii.gz", ".nii", ".mgz", ".mgh", ".mnc.gz", ".mnc", ".hdr.gz", ".hdr", ".img.gz", ".img")
IMAGE_EXTENSIONS = (*_NIBABEL, *itk.READERS)
RAW_EXTENSIONS = (".npy", ".mat", ".cfl", ".h5")


def split_extension(name: str) -> tuple[str, str]:
    """A name without its known extension, and that extension in lower case ("" if there is none)."""
    lower = name.lower()
    for extension in (*IMAGE_EXTENSIONS, *RAW_EXTENSIONS):
        if lower.endswith(extension):
            return name[: -len(extension)], extension
    return name, ""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library raises for a bad file into an `InputError` that names the file."""
    try:
        if not path.exists():
            raise InputError("no such file; check the path")
        yield
    except MemoryError:
        raise
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except PermissionError as error:
        raise InputError(f"{path}: no permission to read it; change its permissions") from error
    except FileNotFoundError as error:
        raise InputError(f"{path}: a file that belongs with it is missing; keep header and data together") from error
    except ImportError as error:
        raise InputError(f"{path}: reading it needs the package {error.name}; install that") from error
    except Exception as error:  # each library has its own, and their text may quote patient data
        raise InputError(f"{path}: truncated, corrupt, or not what its name says; copy or export it again") from error


def read_scan(path: Path) -> Scan:
    """An image file, a DICOM folder, or the DICOM series that a file belongs to."""
    extension = split_extension(path.name)[1]
    with reading(path):
        if is_bruker_scan(path):
            return read_bruker(path)
        if path.is_dir() or (extension in ("", ".img") and dicom.is_dicom(path)):
            return dicom.read_dicom(path)
        if extension in _NIBABEL:
            return read_with_nibabel(path)
        if extension in itk.READERS:
            return itk.read_with_itk(path)
        if extension in RAW_EXTENSIONS:
            raise InputError("this may be raw k-space, which only the method kstrip takes; else convert it to NIfTI")
        raise InputError("not a format that BrainPrep reads; use NIfTI, MGZ, NRRD, MetaImage, MINC, Analyze or DICOM")


def read_volume(path: Path) -> Volume:
    return read_scan(path).volume
