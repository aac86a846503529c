"""The tags that all three exported series share."""

import re
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np
from pydicom import Dataset
from pydicom.dataset import FileMetaDataset, validate_file_meta
from pydicom.uid import UID, ExplicitVRLittleEndian, generate_uid

from BrainPrepLib import __version__
from BrainPrepLib.imaging.geometry import RAS_TO_LPS, Array, transform_points
from BrainPrepLib.study.exchange.dicom.source import Reference, Source

NAME = "BrainPrep"
RESEARCH = "For research only, not for diagnosis."

# These must be there, and are empty if the source lacks them.
_ALWAYS = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyInstanceUID", "StudyDate", "StudyTime"),
    *("StudyID", "AccessionNumber", "ReferringPhysicianName", "FrameOfReferenceUID", "PositionReferenceIndicator"),
)
_IF_GIVEN = (
    *("IssuerOfPatientID", "IssuerOfPatientIDQualifiersSequence", "OtherPatientIDsSequence", "PatientAge"),
    *("PatientSize", "PatientWeight", "StudyDescription", "IssuerOfAccessionNumberSequence"),
    *("PatientIdentityRemoved", "DeidentificationMethod", "DeidentificationMethodCodeSequence"),
    *("PatientSpeciesDescription", "PatientSpeciesCodeSequence", "PatientBreedDescription", "PatientBreedCodeSequence"),
    *("BreedRegistrationSequence", "ResponsiblePerson", "ResponsiblePersonRole", "ResponsibleOrganization"),
    *("PatientSexNeutered", "AnatomicalOrientationType"),
    *("LossyImageCompression", "LossyImageCompressionRatio", "LossyImageCompressionMethod"),
)
_FIRST_SERIES_NUMBER = 90_000


def new_uid() -> UID:
    return generate_uid(prefix=None)


def item(**values: Any) -> Dataset:
    dataset = Dataset()
    for keyword, value in values.items():
        setattr(dataset, keyword, value)
    return dataset


def code(value: str, scheme: str, meaning: str) -> Dataset:
    return item(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning)


def text(words: str, most_bytes: int = 64) -> str:
    """As one DICOM value can hold it. A backslash would begin a second value."""
    line = re.sub(r"[\\\x00-\x1f\x7f]", " ", words)
    return line.encode(errors="replace")[:most_bytes].decode(errors="ignore")


def decimals(values: Array) -> list[str]:
    """DICOM allows a decimal string 16 characters."""
    return [f"{value:.8g}" for value in np.round(values, 8).ravel() + 0.0]


def copy_tags(source: Dataset, target: Dataset, *, always: Iterable[str] = (), if_given: Iterable[str] = ()) -> None:
    """As they are, even if they break the standard: an archive must find them equal to the source's."""
    for keyword in always:
        setattr(target, keyword, None)
    for keyword in (*always, *if_given):
        if keyword in source:
            target.add(element := deepcopy(source[keyword]))
            for each in element.value if element.VR == "SQ" else ():
                each.decode()  # or its text would stay in the source's character set


def instance_item(reference: Reference) -> Dataset:
    return item(ReferencedSOPClassUID=reference.sop_class, ReferencedSOPInstanceUID=reference.sop_instance)


def source_item(reference: Reference) -> Dataset:
    dataset = instance_item(reference)
    if reference.frame is not None:
        dataset.ReferencedFrameNumber = reference.frame
    dataset.PurposeOfReferenceCodeSequence = [code("121322", "DCM", "Source image for image processing operation")]
    dataset.SpatialLocationsPreserved = "YES" if reference.is_on_same_pixels else "NO"
    return dataset


@dataclass(frozen=True, eq=False)
class Series:
    """One that is being written."""

    source: Source
    title: str
    place: int
    """Among the series that are made from one source, from 1 to 9."""
    derivation: str
    """How the result was made, in sentences."""
    uid: str = field(default_factory=new_uid)
    made: datetime = field(default_factory=datetime.now)

    @property
    def source_number(self) -> int:
        return int(self.source.tags.get("SeriesNumber") or 0)

    @property
    def number(self) -> int:
        """Far above a scanner's own, and in their order."""
        return _FIRST_SERIES_NUMBER + 10 * (self.source_number % 1000) + self.place

    @property
    def slice_mm(self) -> float:
        """At right angles to the slices."""
        grid = self.source.volume.grid
        return float(grid.voxel_ml * 1000 / grid.spacing[:2].prod())

    def plane(self, k: int) -> Dataset:
        grid = self.source.volume.grid.moved(RAS_TO_LPS)
        return item(
            ImagePositionPatient=decimals(transform_points(grid.voxel_to_world, [0, 0, k])),
            ImageOrientationPatient=decimals((grid.voxel_to_world[:3, :2] / grid.spacing[:2]).T),
            PixelSpacing=decimals(grid.spacing[1::-1]),
            SliceThickness=f"{self.slice_mm:.6g}",
            SpacingBetweenSlices=f"{self.slice_mm:.6g}",
            Columns=grid.shape[0],
            Rows=grid.shape[1],
        )

    def instance(self, sop_class: UID, modality: str, number: int) -> Dataset:
        """With its file's header, so that pydicom 2 and 3 both save it as it is."""
        dataset = item(SOPClassUID=sop_class, SOPInstanceUID=new_uid(), Modality=modality, InstanceNumber=number)
        dataset.SeriesInstanceUID, dataset.SeriesNumber = self.uid, self.number
        dataset.Manufacturer = dataset.ManufacturerModelName = NAME
        dataset.SoftwareVersions, dataset.DeviceSerialNumber = __version__, "none"
        meta = FileMetaDataset(item(FileMetaInformationGroupLength=0, TransferSyntaxUID=ExplicitVRLittleEndian))
        meta.MediaStorageSOPClassUID, meta.MediaStorageSOPInstanceUID = sop_class, dataset.SOPInstanceUID
        validate_file_meta(meta)  # which also names the implementation
        dataset.preamble, dataset.file_meta = bytes(128), meta
        return dataset

    def complete(self, dataset: Dataset, content: str) -> None:
        """Put an instance into the source's study, and say what it is. `content` is a sentence or two."""
        tags = self.source.tags
        name = str(tags.get("SeriesDescription") or "")
        origin = f"Made from series {self.source_number}{name and f' ({name})'}."
        said = f"{RESEARCH} {content} {origin} {self.derivation}"
        dataset.SeriesDescription = text(f"{NAME} {self.title}, research only: {name or self.source_number}")
        dataset.DerivationDescription, dataset.ImageComments = text(said, 1024), text(said, 10240)
        dataset.BodyPartExamined = "BRAIN"
        dataset.SeriesDate = dataset.ContentDate = self.made.strftime("%Y%m%d")
        dataset.SeriesTime = dataset.ContentTime = self.made.strftime("%H%M%S")
        copy_tags(tags, dataset, always=_ALWAYS, if_given=_IF_GIVEN)
        # The source's own character set is kept unless it may lack a letter of ours: not every archive reads UTF-8.
        if f"{content} {self.derivation}".isascii():
            copy_tags(tags, dataset, if_given=["SpecificCharacterSet"])
        else:
            dataset.SpecificCharacterSet = "ISO_IR 192"
