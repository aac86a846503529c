"""The formats that nibabel reads, and writing NIfTI."""

import gzip
import io
import itertools
import logging
import math
import os
import warnings
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.frames import Frames
from BrainPrepLib.imaging.geometry import Array, affine
from BrainPrepLib.imaging.scan import NO_ORIENTATION, Scan, check_size, make_scan, native_values
from BrainPrepLib.imaging.volume import Grid, Patch, Volume

try:
    from isal import igzip as _gzip  # five times faster, where there is a wheel
    from isal import isal_zlib as _zlib
except ImportError:
    _gzip, _zlib = gzip, zlib  # type: ignore[misc]

_MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # NIfTI's codes for metres and microns
_SECONDS_PER_UNIT = {16: 1e-3, 24: 1e-6}
_MAX_DEFLATE_RATIO = 1032
_BLOCK = 1 << 18
_COARSEST_LABEL_STEP = 0.25
_DIRECTED_INTENTS = (1005, 1006, 1007, 2006)  # a symmetric matrix, a displacement, a vector, and FNIRT's field
_GEOMETRY_FIELDS = (
    *("pixdim", "xyzt_units", "qform_code", "sform_code", "srow_x", "srow_y", "srow_z"),
    *("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
)


@contextmanager
def _quietly() -> Iterator[None]:
    """nibabel reports each header that it mends, which would break the rule of one line a failure."""
    logger = logging.getLogger("nibabel.global")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.disabled = was_disabled


def read_with_nibabel(path: Path, *, exact: bool = False) -> Scan:
    import nibabel as nib  # not at the top: Slicer opens the panel before the user has agreed to install it

    with _quietly():
        image: Any = nib.load(path)
        check_size(image.shape)
        data = np.asarray(image.dataobj) if isinstance(image, nib.Minc1Image) else _read_voxels(image)
        if exact:
            data = without_scaling_error(data, image.dataobj)
        if isinstance(image, nib.Nifti1Pair):
            return placed_by_nifti(data, image.header, exact=exact)
    if isinstance(image, nib.Minc1Image) and data.ndim == 4:
        data = np.moveaxis(data, 0, 3)  # MINC puts time first
    scan = make_scan(data, image.affine, exact=exact)
    if isinstance(image, nib.MGHImage) and scan.frames is not None:
        return replace(scan, frame_seconds=float(image.header["tr"]) / 1000)
    if isinstance(image, nib.AnalyzeImage):
        return scan.noted("Analyze files do not say which side is left; check it before using the registration.")
    return scan


def _read_voxels(image: Any) -> Array:
    from nibabel.arrayproxy import ArrayProxy

    holder = image.file_map["image"]
    compressed = holder.filename.lower().endswith((".gz", ".mgz"))
    declared = math.prod(int(n) for n in image.shape) * image.get_data_dtype().itemsize
    if declared > os.path.getsize(holder.filename) * (_MAX_DEFLATE_RATIO if compressed else 1):
        raise EOFError
    with ExitStack() as stack:
        if compressed:
            holder.fileobj = stack.enter_context(_gzip.open(holder.filename, "rb"))
        proxy = type(image).from_file_map(image.file_map, mmap=False).dataobj
        plain = compressed and type(proxy) is ArrayProxy and (proxy.slope, proxy.inter) == (1, 0)
        data = _read_in_blocks(proxy, holder.fileobj) if plain else np.asarray(proxy)
        while compressed and holder.fileobj.read(_BLOCK):  # the checksum is tested only at the end
            pass
    return data


def _read_in_blocks(proxy: Any, stream: Any) -> Array:
    """`np.asarray(proxy)` in half the time: asked for all at once, a gzip stream makes a second copy of it."""
    raw = np.empty(math.prod(int(n) for n in proxy.shape) * proxy.dtype.itemsize, np.uint8)
    stream.seek(proxy.offset)
    for start in range(0, len(raw), _BLOCK):
        block = raw[start : start + _BLOCK]
        if stream.readinto(block) < len(block):
            raise EOFError
    return raw.view(proxy.dtype).reshape(proxy.shape, order=proxy.order)


def without_scaling_error(data: Array, proxy: Any) -> Array:
    """Labels that a writer has scaled to fill an integer type are read as 16.998 for 17. They are made whole again."""
    step = abs(getattr(proxy, "slope", 1))
    if step > _COARSEST_LABEL_STEP or proxy.dtype.kind not in "iu":
        return data
    whole = np.rint(data)
    frame_is_whole = np.abs(data - whole).max(axis=tuple(range(min(data.ndim, 3)))) <= 0.6 * step
    return np.where(frame_is_whole, whole + 0, data)  # adding 0 turns -0 into 0


def placed_by_nifti(data: Array, header: Any, *, exact: bool = False) -> Scan:
    """The sform if it is set, else the qform, in millimetres."""
    has_sform, has_qform = header["sform_code"] > 0, header["qform_code"] > 0
    stored = header.get_best_affine()
    scale = _MM_PER_UNIT.get(int(header["xyzt_units"]) & 7, 1.0)
    extent = float(np.linalg.norm(stored[:3, :3], axis=0).max()) * max(data.shape[:3])
    mislabelled = scale != 1 and not 3 < extent * scale < 5000
    scan = make_scan(data, affine(1.0 if mislabelled else scale) @ stored, exact=exact)
    scan = replace(scan, nifti_geometry={name: np.array(header[name]) for name in _GEOMETRY_FIELDS})
    if scan.frames is not None:
        unit = _SECONDS_PER_UNIT.get(int(header["xyzt_units"]) & 56, 1.0)
        scan = replace(scan, frame_seconds=float(np.nan_to_num(header["pixdim"][4], posinf=0)) * unit)
    if exact and int(header["intent_code"]) in _DIRECTED_INTENTS:
        scan = scan.noted("The image holds vectors or tensors. Their components are resampled, but not rotated.")
    if mislabelled:
        scan = scan.noted("The header's unit of length gives an impossible size, so millimetres were assumed.")
    if has_sform and has_qform and not np.allclose(_qform(header), stored, atol=0.05 / scale):
        scan = scan.noted("The header's qform and sform disagree; the sform was used, and outputs carry both.")
    if not has_sform and not has_qform:
        scan = scan.flagged(NO_ORIENTATION)
    return scan


def _qform(header: Any) -> Array:
    try:
        return np.asarray(header.get_qform())
    except Exception:  # an impossible quaternion or voxel size
        return np.zeros((4, 4))


def nifti_image(volume: Volume, geometry: Mapping[str, Any] | None = None, frame_seconds: float = 0.0) -> Any:
    """With `geometry` from an input, every reader places the image where it placed that input."""
    import nibabel as nib

    if max(volume.data.shape) > np.iinfo(np.int16).max:
        raise InputError("the image is too long along one axis for NIfTI-1; crop it")
    image = nib.Nifti1Image(volume.data, None, dtype=volume.data.dtype)
    header = image.header
    if geometry:
        for name, value in geometry.items():
            header[name] = value
    else:
        header.set_sform(volume.voxel_to_world, code="scanner")
        header.set_qform(volume.voxel_to_world, code="scanner")
        header.set_xyzt_units("mm")
    if volume.data.ndim == 4 and frame_seconds > 0:
        header["pixdim"][4], header["xyzt_units"] = frame_seconds, int(header["xyzt_units"]) & 7 | 8  # 8 is seconds
    return image


def write_nifti(
    path: Path, image: Volume | Patch | Frames, geometry: Mapping[str, Any] | None = None, frame_seconds: float = 0.0
) -> None:
    """Write a `nifti_image`, slice by slice, so that neither a patch nor a series is ever made whole."""
    frames = (
        image.each()
        if isinstance(image, Frames)
        else iter([Patch.filling(image) if isinstance(image, Volume) else image])
    )
    first, count = next(frames), (image.count,) if isinstance(image, Frames) else ()
    outline = np.broadcast_to(np.zeros((), first.data.dtype), first.grid.shape + count)
    header = nifti_image(Volume(outline, first.grid.voxel_to_world), geometry, frame_seconds).header
    header.set_slope_inter(1, 0)
    header.write_to(start := io.BytesIO())
    with path.open("wb") as file:
        with ExitStack() as stack:
            stream: Any = file
            if path.suffix.lower() == ".gz":
                stream = stack.enter_context(_gzip_stream(file, start.getvalue()))
            else:
                file.write(start.getvalue())
            for frame in itertools.chain([first], frames):
                for plane in frame.planes(header.get_data_dtype()):
                    stream.write(plane.T.data.cast("B"))
        file.flush()
        os.fsync(file.fileno())


def _gzip_stream(file: BinaryIO, start: bytes) -> Any:
    """It begins with `start`. The same image gives the same bytes, since a result is known by its files' digests."""
    stream: Any = _gzip.GzipFile("", "wb", 0, file, mtime=0)
    stream.write(start)
    stream.flush()
    # Without a dictionary, ISA-L's level 1 depends on its address in memory, which changes one file in 600.
    stream.compress = _zlib.compressobj(1, wbits=-zlib.MAX_WBITS, zdict=start)
    return stream


def placed_header(path: Path) -> tuple[Scan, Grid, int]:
    """Without reading the voxels: a stand-in with the header's geometry, the true grid, and the number of frames."""
    import nibabel as nib

    with _quietly():
        image: Any = nib.load(path)
        shape, count = tuple(image.shape[:3]), math.prod(image.shape[3:])
        stand_in = placed_by_nifti(np.zeros((max(shape), 1, 1, min(count, 2)), np.uint8), image.header, exact=True)
    return stand_in, Grid((*shape, 1, 1)[:3], stand_in.volume.voxel_to_world), count


def read_frames(path: Path, *, exact: bool = False) -> Frames:
    """A NIfTI series of any length, which is read when its frames are asked for."""
    import nibabel as nib

    (_, grid, count), written = placed_header(path), path.stat().st_mtime_ns

    def each() -> Iterator[Patch]:
        if path.stat().st_mtime_ns != written:
            raise InputError(f"{path}: it has changed since it was opened; open it again")
        image: Any = nib.load(path, keep_file_open=True, mmap=False)
        if sum(size > 1 for size in image.shape[3:]) > 1:
            raise InputError(f"the image has {len(image.shape)} dimensions; split it into 3D volumes or 4D series")
        for number in range(count):
            data = np.asarray(image.dataobj[(..., *np.unravel_index(number, image.shape[3:]))]).reshape(grid.shape)
            data = native_values(without_scaling_error(data, image.dataobj)) if exact else np.asarray(data, np.float32)
            yield Patch.filling(Volume(data, grid.voxel_to_world))

    return Frames(grid, count, each)


def open_nifti(path: Path) -> Any:
    """The bytes of a `.nii` or `.nii.gz` file."""
    return _gzip.open(path, "rb") if path.suffix.lower() == ".gz" else path.open("rb")


def is_whole(path: Path) -> bool:
    """Whether a gzipped file can be unpacked to its end."""
    try:
        with _gzip.open(path, "rb") as stream:
            while stream.read(_BLOCK):
                pass
            return bool(stream.tell())
    except Exception:  # each implementation has its own
        return False


def aligned(geometry: Mapping[str, Any]) -> dict[str, Any]:
    """The same header, without its claim to be in a standard space."""
    return {name: np.minimum(value, 2) if name.endswith("form_code") else value for name, value in geometry.items()}


def standard_geometry(grid: Grid, code: int) -> dict[str, Any]:
    """The header fields of a grid in millimetres, with NIfTI's code for its space in both forms."""
    header = nifti_image(Volume(np.zeros((1, 1, 1), np.uint8), grid.voxel_to_world)).header
    header["qform_code"] = header["sform_code"] = code
    return {name: np.array(header[name]) for name in _GEOMETRY_FIELDS}
