"""Unpacking the DICOM encodings that dcm2niix cannot."""

import warnings
from pathlib import Path

from BrainPrepLib.errors import InputError

_DEFLATED = "1.2.840.10008.1.2.1.99"
# Plain; RLE; JPEG baseline and lossless; JPEG-LS; JPEG 2000.
_ENDINGS = ("", ".1", ".2", ".5", ".4.50", ".4.57", ".4.70", ".4.80", ".4.81", ".4.90", ".4.91")
_READ_BY_DCM2NIIX = {f"1.2.840.10008.1.2{ending}" for ending in _ENDINGS}
_CHANGE_THE_VALUES = ("RescaleSlope", "RescaleIntercept", "SharedFunctionalGroupsSequence")


def decode(folder: Path) -> None:
    """Replace each such file of a temporary folder by a plain one."""
    import pydicom
    from pydicom.errors import InvalidDicomError

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they quote the values of tags
        for path in sorted(folder.iterdir()):
            try:
                syntax = pydicom.filereader.read_file_meta_info(path).get("TransferSyntaxUID")
            except InvalidDicomError:  # an old file with no preamble, which is plain
                continue
            if syntax and syntax not in _READ_BY_DCM2NIIX:
                tags = pydicom.dcmread(path)
                if syntax != _DEFLATED:
                    tags.add_new("PixelData", "OW", _pixels(path, syntax.name))
                tags.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
                path.unlink()  # it may be a link to the user's own file
                tags.save_as(path)


def _pixels(path: Path, encoding: str) -> bytes:
    """As they are stored. ITK would rescale or invert them, so it gets a copy that asks for neither."""
    import pydicom
    import SimpleITK as sitk

    tags, bare = pydicom.dcmread(path), path.with_suffix(".bare")
    for name in (*_CHANGE_THE_VALUES, "PerFrameFunctionalGroupsSequence"):
        tags.pop(name, None)
    tags.remove_private_tags()
    tags.PhotometricInterpretation = "MONOCHROME2"
    tags.save_as(bare)
    try:
        values = sitk.GetArrayFromImage(sitk.ReadImage(str(bare), imageIO="GDCMImageIO"))
    except RuntimeError:
        raise InputError(f"its compression, {encoding}, cannot be decoded here; export it uncompressed") from None
    finally:
        bare.unlink()
    return bytes(values.astype(f"<{'ui'[tags.PixelRepresentation]}{tags.BitsAllocated // 8}").tobytes())
