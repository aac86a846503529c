"""Single DICOM files, wherever they lie: on their own, gzipped, or in a zip. And the few tags that tell them apart."""

import functools
import gzip
import hashlib
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, cast

from BrainPrepLib import scratch
from BrainPrepLib.errors import InputError

MOST_UNPACKED_BYTES = 8 << 30
_TOO_LARGE = f"it unpacks to over {MOST_UNPACKED_BYTES >> 30} GB; unpack it yourself, and give the folder"
_GE_IMAGE_TYPE = 0x0043102F
_PARTS = ("magnitude", "phase", "real", "imaginary")
_PART_WORDS = {"P": 1, "PHASE": 1, "R": 2, "REAL": 2, "I": 3, "IMAGINARY": 3}
_TAGS = (
    *("StudyInstanceUID", "PatientID", "SeriesInstanceUID", "SeriesNumber", "EchoNumbers", "ImageType", "Modality"),
    *("InstanceNumber", "ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing", "Columns", "Rows"),
    *("NumberOfFrames", "SamplesPerPixel", "AcquisitionTime", "AcquisitionDateTime", "ProtocolName", "Manufacturer"),
    *("SeriesDescription", "ComplexImageComponent", _GE_IMAGE_TYPE),
)
_LAST_TAG = _GE_IMAGE_TYPE  # what follows, such as an enhanced file's tags for each frame, can take minutes to parse


@dataclass(frozen=True, order=True)
class DicomFile:
    path: Path
    member: str = ""
    """Its name inside the zip at `path`."""


@dataclass(frozen=True)
class Header:
    """What says which image a file belongs to. Identifiers are kept only as digests."""

    source: DicomFile
    study: str
    series: str
    number: int
    echo: str
    image_type: tuple[str, ...]
    part: str
    """Magnitude, phase, real or imaginary."""
    instance: int | None
    position: tuple[float, ...] | None
    orientation: tuple[float, ...] | None
    pixel_spacing: tuple[float, ...] | None
    shape: tuple[int, int]
    frames: int
    is_colour: bool
    modality: str
    acquired: str
    description: str


def _starts_like_dicom(file: IO[bytes]) -> bool:
    start = file.read(132)
    return start[128:] == b"DICM" or start[:3] == b"\x08\x00\x05"  # old files have no preamble


def is_dicom(path: Path) -> bool:
    try:
        return all(_starts_like_dicom(file) for _, file in opened([DicomFile(path)]))
    except (OSError, EOFError, zlib.error):
        return False


def is_zip(path: Path) -> bool:
    return path.suffix.lower() == ".zip" and not path.is_dir()


@contextmanager
def _archive(path: Path) -> Iterator[zipfile.ZipFile]:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MOST_UNPACKED_BYTES:
            raise InputError(_TOO_LARGE)
        if any(member.flag_bits & 1 for member in archive.infolist()):
            raise InputError("this zip needs a password; unpack it yourself, and give the folder")
        yield archive


def opened(sources: Sequence[DicomFile], *, gunzip: bool = True) -> Iterator[tuple[DicomFile, IO[bytes]]]:
    """Each file in turn, unpacked as it is read."""
    with ExitStack() as stack:
        archives: dict[Path, zipfile.ZipFile] = {}
        for source in sources:
            if source.member and source.path not in archives:
                archives[source.path] = stack.enter_context(_archive(source.path))
            with archives[source.path].open(source.member) if source.member else source.path.open("rb") as file:
                packed = gunzip and (source.member or source.path.name).lower().endswith(".gz")
                yield source, cast(IO[bytes], gzip.GzipFile(fileobj=file)) if packed else file


def lay_out(sources: Sequence[DicomFile], folder: Path) -> None:
    """Put the files into `folder`, unpacked. They get numbers for names, so nothing can land anywhere else."""
    room = MOST_UNPACKED_BYTES
    for number, (source, file) in enumerate(opened(sources)):
        target = folder / f"{number:06d}.dcm"
        if not source.member and source.path.suffix.lower() != ".gz":
            scratch.stand_in(source.path, target)
            continue
        with target.open("wb") as copy:
            while block := file.read(1 << 20):
                room -= copy.write(block)
                if room < 0:
                    raise InputError(_TOO_LARGE)


def headers_in(place: Path) -> list[Header]:
    """Those of the images among a folder's own files, or anywhere in a zip."""
    files = [place] if is_zip(place) else sorted(place.iterdir())
    stamps = [(s.st_size, s.st_mtime_ns, s.st_ctime_ns) for file in files if file.is_file() for s in [file.stat()]]
    return _headers_in(place, _digest(files, stamps))


@functools.lru_cache(maxsize=8)
def _headers_in(place: Path, stamp: str) -> list[Header]:
    """Kept, since each of a folder's many series would otherwise read the headers of all."""
    sources = [source for source in _files_in(place) if source.member or is_dicom(source.path)]
    found = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they quote the values of tags
        for source, file in opened(sources):
            try:
                if _starts_like_dicom(file):
                    file.seek(0)
                    found.append(_header(source, file))
            except ImportError:
                raise
            except Exception:  # a report, an index or a damaged file; a lost slice is noticed later
                continue
    return found


def damaged_beside(sources: Sequence[DicomFile]) -> int:
    """How many files that are named like these, in the same place, are empty or cut off before their pixels."""

    def pattern(source: DicomFile) -> tuple[Path, str]:
        path = source.path / source.member
        return path.parent, re.sub(r"\d+", "0", path.name)

    patterns, count = set(map(pattern, sources)), 0
    for place in {source.path if source.member else source.path.parent for source in sources}:
        whole = {header.source for header in headers_in(place)}
        others = [each for each in _files_in(place) if each not in whole and pattern(each) in patterns]
        count += sum(not _is_other_dicom(file) for _, file in opened(others))
    return count


def _is_other_dicom(file: IO[bytes]) -> bool:
    """A report, say, which has no pixels."""
    import pydicom

    with suppress(Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return not re.search(
            r"Image Storage$", pydicom.dcmread(file, specific_tags=[]).file_meta.MediaStorageSOPClassUID.name
        )
    return False


def _files_in(place: Path) -> list[DicomFile]:
    if not is_zip(place):
        return [DicomFile(path) for path in sorted(place.iterdir()) if not path.name.startswith(".") and path.is_file()]
    with _archive(place) as archive:
        names = [name for name in sorted(archive.namelist()) if not name.endswith("/")]
    return [DicomFile(place, name) for name in names if not Path(name).name.startswith(".")]


def frame_headers(header: Header) -> list[Header]:
    """One for each frame of an enhanced file, with that frame's own place. None if the file does not give them."""
    import pydicom

    def given(frame: Any, group: str, name: str) -> tuple[float, ...]:
        holder = frame if group in frame else tags.SharedFunctionalGroupsSequence[0]
        return tuple(map(float, holder[group][0][name].value))

    with suppress(AttributeError, LookupError, TypeError, ValueError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (tags,) = [pydicom.dcmread(file, stop_before_pixels=True, force=True) for _, file in opened([header.source])]
        return [
            replace(
                header,
                frames=1,
                position=given(frame, "PlanePositionSequence", "ImagePositionPatient"),
                orientation=given(frame, "PlaneOrientationSequence", "ImageOrientationPatient"),
                pixel_spacing=given(frame, "PixelMeasuresSequence", "PixelSpacing"),
            )
            for frame in tags.PerFrameFunctionalGroupsSequence
        ]
    return []


def _digest(*values: object) -> str:
    return hashlib.sha256(repr([str(value) for value in values]).encode()).hexdigest()[:16]


def _header(source: DicomFile, file: IO[bytes]) -> Header:
    from pydicom.filereader import read_partial
    from pydicom.tag import Tag

    wanted = [Tag(name) for name in _TAGS]
    tags = read_partial(file, lambda tag, *_: tag > _LAST_TAG, force=True, specific_tags=wanted)  # type: ignore[arg-type]

    def numbers(name: str, count: int) -> tuple[float, ...] | None:
        values = tags.get(name)
        return tuple(map(float, values)) if values and len(values) == count else None

    kind = tags.get("ImageType") or ()
    image_type = (kind,) if isinstance(kind, str) else tuple(map(str, kind))
    study, series = tags.get("StudyInstanceUID"), tags.get("SeriesInstanceUID")
    return Header(
        source,
        study=_digest(study, tags.get("PatientID")),
        series=_digest(series or study, tags.get("SeriesNumber"), tags.get("PatientID")),
        number=int(tags.get("SeriesNumber") or 0),
        echo=str(tags.get("EchoNumbers") or ""),
        image_type=image_type,
        part=_part(tags, image_type),
        instance=None if tags.get("InstanceNumber") in (None, "") else int(tags.InstanceNumber),
        position=numbers("ImagePositionPatient", 3),
        orientation=numbers("ImageOrientationPatient", 6),
        pixel_spacing=numbers("PixelSpacing", 2),
        shape=(int(tags.Columns), int(tags.Rows)),
        frames=int(tags.get("NumberOfFrames") or 1),
        is_colour=tags.get("SamplesPerPixel", 1) != 1,
        modality=str(tags.get("Modality") or ""),
        acquired=_digest(tags.get("AcquisitionTime") or tags.get("AcquisitionDateTime"), tags.get("ProtocolName")),
        description=str(tags.get("SeriesDescription") or ""),
    )


def _part(tags: Any, image_type: tuple[str, ...]) -> str:
    if str(tags.get("Manufacturer")).startswith("GE") and _GE_IMAGE_TYPE in tags:
        value = tags[_GE_IMAGE_TYPE].value
        code = value[0] if isinstance(value, bytes) else value  # bytes, if the file does not give its tags' types
        return _PARTS[code if code in (1, 2, 3) else 0]
    words = (*image_type[2:], str(tags.get("ComplexImageComponent")))
    return _PARTS[next((_PART_WORDS[word] for word in words if word in _PART_WORDS), 0)]
