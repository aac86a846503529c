"""The three series: the brain as MR images, the segmentation, and the scan with outlines in colour."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydicom import Dataset, uid

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.quality.pictures import display_range, grey, rim
from BrainPrepLib.study.exchange.dicom.headers import Series, copy_tags, source_item
from BrainPrepLib.study.exchange.dicom.segmentation import segmentation
from BrainPrepLib.study.exchange.dicom.segments import Segment
from BrainPrepLib.study.exchange.dicom.source import Source

_ALWAYS_IN_MR = ("ScanOptions", "MRAcquisitionType", "RepetitionTime", "EchoTime", "EchoTrainLength", "PatientPosition")
_IF_GIVEN_IN_MR = (
    *("ScanningSequence", "SequenceVariant", "FlipAngle", "MagneticFieldStrength", "ContrastBolusAgent"),
    "SliceThickness",
)
_HEADROOM = 1.2  # of the grey window, so that what is brighter than nearly all of the brain still shows its structure


@dataclass(frozen=True, eq=False)
class Content:
    brain: Patch
    brain_said: str
    """What that image is, in a sentence."""
    segments: Sequence[Segment]
    """The brain's mask is the first."""
    derivation: str


def write_case(source: Source, content: Content, folder: Path) -> None:
    def slices(image: Patch) -> Array:
        """Indexed by slice, row and column."""
        return resample(image.whole(), source.volume.grid, order=0).data.T

    brain, seg, outline = (
        Series(source, title, place, content.derivation) for place, title in enumerate(("brain", "SEG", "outline"), 1)
    )
    segments, masks = content.segments, [slices(segment.mask) != 0 for segment in content.segments]
    _save(_brain_images(brain, slices(content.brain), content.brain_said), folder / "brain")
    _save(_outline_images(outline, segments, masks), folder / "outline")
    segmentation(seg, segments, masks).save_as(folder / "segmentation.dcm")


def _save(images: Iterator[Dataset], folder: Path) -> None:
    folder.mkdir(parents=True)
    for number, image in enumerate(images, 1):
        image.save_as(folder / f"{number:04d}.dcm")


def _image(series: Series, sop_class: uid.UID, k: int, pixels: Array) -> Dataset:
    """`pixels` are grey values of 16 bits, or red, green and blue of 8."""
    image = series.instance(sop_class, "MR", k + 1)
    image.update(series.plane(k))
    image.ImageType = ["DERIVED", "SECONDARY", "OTHER"]
    image.SourceImageSequence = [source_item(series.source.slices[k])]
    image.SamplesPerPixel, image.PhotometricInterpretation = (3, "RGB") if pixels.ndim == 3 else (1, "MONOCHROME2")
    image.BitsAllocated = image.BitsStored = 8 * pixels.itemsize
    image.HighBit, image.PixelRepresentation = image.BitsStored - 1, int(pixels.dtype.kind == "i")
    image.add_new("PixelData", "OB" if pixels.itemsize == 1 else "OW", pixels.tobytes())
    return image


def _brain_images(series: Series, values: Array, said: str) -> Iterator[Dataset]:
    """Whole numbers that fit into 16 bits are stored as they are. Others keep at least four digits of the largest."""
    kind = np.dtype("<i2" if values.min() < 0 else "<u2")
    share = max(float(np.abs(values).max()), 1e-30) / np.iinfo(kind).max
    slope = 1.0 if share <= 1 and np.array_equal(values, np.rint(values)) else 10.0 ** math.ceil(math.log10(share))
    low, high = display_range(values)
    for k, plane in enumerate(values):
        image = _image(series, uid.MRImageStorage, k, np.rint(plane / slope).astype(kind))
        image.RescaleSlope, image.RescaleIntercept, image.RescaleType = f"{slope:g}", "0", "US"
        width = _HEADROOM * (high - low)
        image.WindowCenter, image.WindowWidth = f"{low + width / 2:.6g}", f"{max(width, 1):.6g}"
        image.ScanningSequence, image.SequenceVariant = "RM", "NONE"  # for an enhanced source, which has neither
        copy_tags(series.source.tags, image, always=_ALWAYS_IN_MR, if_given=_IF_GIVEN_IN_MR)
        # These two must be there for such sequences, and must not be there for others.
        if "IR" in image.ScanningSequence:
            copy_tags(series.source.tags, image, always=["InversionTime"])
        if any(gating in (image.ScanOptions or ()) for gating in ("CG", "PPG")):
            copy_tags(series.source.tags, image, always=["TriggerTime"])
        series.complete(image, said)
        yield image


def _outline_images(series: Series, segments: Sequence[Segment], masks: Sequence[Array]) -> Iterator[Dataset]:
    """In colour, so that no line can be taken for tissue. Each runs just outside its region, and hides none of it."""
    scan = series.source.volume.data.T
    low, high = display_range(scan * masks[0])
    legend = " ".join(f"In {segment.style.colour}: {segment.name}." for segment in segments)
    for k, plane in enumerate(scan):
        picture = grey(plane, (low, low + _HEADROOM * (high - low)))
        for segment, mask in zip(segments, masks, strict=True):
            picture[rim(~mask[k])] = segment.style.rgb
        image = _image(series, uid.SecondaryCaptureImageStorage, k, picture)
        image.PlanarConfiguration, image.ConversionType, image.BurnedInAnnotation = 0, "WSD", "NO"
        directions = np.reshape(image.ImageOrientationPatient, (2, 3))
        image.PatientOrientation = [("RL", "AP", "FH")[n := abs(d).argmax()][int(d[n] > 0)] for d in directions]
        series.complete(image, f"The scan with outlines. {legend}")
        yield image
