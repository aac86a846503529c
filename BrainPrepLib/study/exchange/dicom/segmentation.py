"""A binary DICOM Segmentation. Segments may overlap in it, and archives that refuse a label map accept it.

It is written with pydicom alone. The last highdicom for Slicer 5.10's pydicom 2.4 fails with that Slicer's NumPy 2.
"""

from collections.abc import Sequence

import numpy as np
from pydicom import Dataset, uid
from pydicom.tag import Tag

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.study.exchange.dicom import headers
from BrainPrepLib.study.exchange.dicom.headers import Series, code, instance_item, item, source_item, text
from BrainPrepLib.study.exchange.dicom.segments import Segment

_DIMENSIONS = {
    "ReferencedSegmentNumber": "SegmentIdentificationSequence",
    "ImagePositionPatient": "PlanePositionSequence",
}


def segmentation(series: Series, segments: Sequence[Segment], masks: Sequence[Array]) -> Dataset:
    """Each mask is indexed by slice, row and column."""
    source, plane = series.source, series.plane(0)
    # Empty frames are left out, unless the stack is sheared: a reader that sets it straight must start at its end.
    frames = [
        (number, k)
        for number, mask in enumerate(masks, 1)
        for k in range(len(mask))
        if source.is_sheared or mask[k].any()
    ]
    places = {k: place for place, k in enumerate(sorted({k for _, k in frames}), 1)}
    dataset = series.instance(uid.SegmentationStorage, "SEG", 1)
    dataset.ImageType, dataset.SegmentationType = ["DERIVED", "PRIMARY"], "BINARY"
    dataset.ContentLabel, dataset.ContentDescription, dataset.ContentCreatorName = "BRAINPREP", headers.RESEARCH, None
    dataset.SegmentSequence = [_description(number, segment) for number, segment in enumerate(segments, 1)]
    overlap = np.count_nonzero(np.logical_or.reduce(masks)) < sum(map(np.count_nonzero, masks))
    dataset.SegmentsOverlap = "YES" if overlap else "NO"
    instances = list(map(instance_item, source.files))
    dataset.ReferencedSeriesSequence = [
        item(SeriesInstanceUID=source.tags.SeriesInstanceUID, ReferencedInstanceSequence=instances)
    ]
    _add_dimensions(dataset)
    measures = {keyword: plane[keyword].value for keyword in ("PixelSpacing", "SliceThickness", "SpacingBetweenSlices")}
    dataset.SharedFunctionalGroupsSequence = [
        item(
            PlaneOrientationSequence=[item(ImageOrientationPatient=plane.ImageOrientationPatient)],
            PixelMeasuresSequence=[item(**measures)],
        )
    ]
    dataset.PerFrameFunctionalGroupsSequence = [_frame(series, number, k, places[k]) for number, k in frames]
    dataset.NumberOfFrames, dataset.Rows, dataset.Columns = len(frames), plane.Rows, plane.Columns
    dataset.SamplesPerPixel, dataset.PhotometricInterpretation, dataset.PixelRepresentation = 1, "MONOCHROME2", 0
    dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit, dataset.LossyImageCompression = 1, 1, 0, "00"
    bits = np.packbits([masks[number - 1][k] for number, k in frames], bitorder="little")  # with no gap between frames
    dataset.add_new("PixelData", "OB", bits.tobytes())
    series.complete(dataset, f"Segments: {'; '.join(segment.name for segment in segments)}.")
    return dataset


def _add_dimensions(dataset: Dataset) -> None:
    organization = headers.new_uid()
    dataset.DimensionOrganizationSequence = [item(DimensionOrganizationUID=organization)]
    dataset.DimensionIndexSequence = [
        item(DimensionOrganizationUID=organization, DimensionIndexPointer=Tag(index), FunctionalGroupPointer=Tag(group))
        for index, group in _DIMENSIONS.items()
    ]


def _description(number: int, segment: Segment) -> Dataset:
    style = segment.style
    lightness, a, b = style.lab
    description = item(
        SegmentNumber=number,
        SegmentLabel=text(segment.name),
        SegmentDescription=text(segment.name, 1024),
        SegmentAlgorithmType=segment.made,
        SegmentedPropertyCategoryCodeSequence=[code(style.category[0], "SCT", style.category[1])],
        SegmentedPropertyTypeCodeSequence=[code(style.type[0], "SCT", style.type[1])],
        RecommendedDisplayCIELabValue=[round(0xFFFF * x) for x in (lightness / 100, (a + 128) / 255, (b + 128) / 255)],
    )
    if segment.made != "MANUAL":
        description.SegmentAlgorithmName = headers.NAME
    return description


def _frame(series: Series, number: int, k: int, place: int) -> Dataset:
    derivation = item(
        DerivationCodeSequence=[code("113076", "DCM", "Segmentation")],
        SourceImageSequence=[source_item(series.source.slices[k])],
    )
    return item(
        DerivationImageSequence=[derivation],
        FrameContentSequence=[item(DimensionIndexValues=[number, place])],
        PlanePositionSequence=[item(ImagePositionPatient=series.plane(k).ImagePositionPatient)],
        SegmentIdentificationSequence=[item(ReferencedSegmentNumber=number)],
    )
