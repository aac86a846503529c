"""Reading any supported file, with one clear error for whatever is wrong with it."""

import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats import dicom, itk
from BrainPrepLib.formats.bruker import is_bruker_scan, read_bruker
from BrainPrepLib.formats.dicom import Selection, series_at
from BrainPrepLib.formats.dicom_files import DicomFile, is_dicom, is_zip
from BrainPrepLib.formats.nifti import read_with_nibabel
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Volume

_NIBABEL = (".nii.gz", ".nii", ".mgz", ".mgh", ".mnc.gz", ".mnc", ".hdr.gz", ".hdr", ".img.gz", ".img")
IMAGE_EXTENSIONS = (*_NIBABEL, *itk.READERS, ".par")
RAW_EXTENSIONS = (".npy", ".mat", ".cfl", ".h5")
_OTHER_HALVES = {
    ".hdr": (".img",),
    ".hdr.gz": (".img.gz",),
    ".img": (".hdr",),
    ".img.gz": (".hdr.gz",),
    ".cfl": (".hdr",),
    ".nhdr": (".raw", ".raw.gz"),
    ".mhd": (".raw", ".zraw"),
    ".par": (".rec",),
}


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
        if not os.path.exists(path) and not _is_placeholder(path):
            with suppress(FileNotFoundError, NotADirectoryError):
                os.stat(path)  # a folder that may not be read says so
            raise InputError("no such file; check the path")
        if _is_placeholder(path):
            raise InputError("its content has not been fetched; run `datalad get`, `git annex get` or `git lfs pull`")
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
        cause = "truncated, corrupt, or not what its name says; copy or export it again"
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            cause = f"the temporary folder {tempfile.gettempdir()} is full; free some space, or set TMPDIR"
        elif isinstance(error, OSError) and error.errno in (errno.EIO, errno.ESTALE, errno.ETIMEDOUT):
            cause = f"its disk or network share failed ({os.strerror(error.errno).lower()}); try again"
        raise InputError(f"{path}: {cause}") from error


def _is_placeholder(path: Path) -> bool:
    """What git-annex, and so DataLad, or Git LFS leaves in place of a file."""
    if not os.path.exists(path):
        return os.path.islink(path) and "annex/objects" in Path(os.readlink(path)).as_posix()
    small = path.is_file() and path.stat().st_size < 1024
    return small and path.read_bytes().startswith((b"/annex/objects/", b"version https://git-lfs"))


def holds_dicom(path: Path) -> bool:
    return path.is_dir() or is_zip(path) or (split_extension(path.name)[1] in ("", ".img") and is_dicom(path))


def read_scan(path: Path, selection: Selection | None = None, *, exact: bool = False) -> Scan:
    """An image file, the one DICOM scan in a folder or a zip, or the DICOM scan that a file belongs to.

    `exact` is as for `make_scan`. A scanner's own formats are always read as float32.
    """
    extension = split_extension(path.name)[1]
    with reading(path):
        if is_bruker_scan(path):
            return read_bruker(path)
        if holds_dicom(path):
            return dicom.read_dicom(path, selection or Selection())
        if extension == ".par":
            return dicom.read_par_rec(path, selection or Selection())
        if extension in _NIBABEL:
            return read_with_nibabel(path, exact=exact)
        if extension in itk.READERS:
            return itk.read_with_itk(path, exact=exact)
        if extension in RAW_EXTENSIONS:
            raise InputError("this may be raw k-space, which only the method kstrip takes; else convert it to NIfTI")
        raise InputError("not a format that BrainPrep reads; use DICOM, NIfTI, MGZ, NRRD, MetaImage, MINC or PAR/REC")


def read_volume(path: Path) -> Volume:
    return read_scan(path).volume


def sources_of(path: Path, selection: Selection | None = None) -> list[DicomFile]:
    """Every file that reading `path` depends on."""
    if is_bruker_scan(path):
        return [DicomFile(file) for file in sorted(path.glob("pdata/*/2dseq")) + sorted(path.glob("pdata/*/visu_pars"))]
    if holds_dicom(path):
        series = series_at(path, selection or Selection())
        return series.sources + (series.phase.sources if series.phase else [])
    stem, extension = split_extension(path.name)
    endings = _OTHER_HALVES.get(extension, ())
    halves = [path.with_name(stem + (ending.upper() if path.suffix.isupper() else ending)) for ending in endings]
    named = itk.data_file(path) if extension in (".nhdr", ".mhd") else []
    return [DicomFile(file) for file in dict.fromkeys([path, *filter(Path.is_file, halves + named)])]
