"""What a scan's header says about its patient, its examination and its protocol. None of it is stored as it is."""

import json
import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, BinaryIO, cast

from BrainPrepLib.formats.dicom import Selection, first_file
from BrainPrepLib.formats.dicom_files import DicomFile, opened
from BrainPrepLib.formats.files import holds_dicom, reading, split_extension

_TIMES = ("EchoTime", "RepetitionTime", "InversionTime")
KEYWORDS = (
    *("PatientID", "IssuerOfPatientID", "PatientBirthDate", "PatientName", "StudyInstanceUID", "StudyDate"),
    *("StudyTime", "Modality", "ImageType", "SeriesDescription", "ProtocolName", "SeriesNumber", "BodyPartExamined"),
    *("ScanningSequence", "AcquisitionContrast", "DiffusionBValue", "MagneticFieldStrength"),
    *("Manufacturer", "ManufacturerModelName", "SliceThickness", *_TIMES),
    *("PatientSex", "SeriesDate", "AcquisitionDate", "FlipAngle", "AngioFlag"),
)
_LAST_GROUP = 0x0020
_NO_BIRTH_DATE = re.compile(r"0*|(0001|18\d\d|1900|1901)0101")


@dataclass(frozen=True)
class Tags:
    """What the header does not give is empty, or 0. Times are in milliseconds."""

    patient_id: str = ""
    issuer: str = ""
    birth_date: str = ""
    patient_name: str = ""
    study: str = ""
    when: datetime | None = None
    modality: str = ""
    image_type: tuple[str, ...] = ()
    description: str = ""
    number: int = 0
    body_part: str = ""
    sequence: tuple[str, ...] = ()
    """DICOM's Scanning Sequence: SE, IR, GR or EP."""
    stated_contrast: str = ""
    b_value: float = 0.0
    echo: float = 0.0
    repetition: float = 0.0
    inversion: float = 0.0
    tesla: float = 0.0
    scanner: str = ""
    thickness_mm: float = 0.0
    sex: str = ""
    series_day: datetime | None = None
    flip_degrees: float = 0.0
    is_angiography: bool = False
    is_from_names: bool = False
    """The ID and the study stand for items that a user has made in a scene, and are in no header."""

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Tags":
        """From values by their DICOM keywords, as text, numbers or lists."""

        def text(keyword: str) -> str:
            return str(values.get(keyword) or "").strip()

        def words(keyword: str) -> tuple[str, ...]:
            value = values.get(keyword) or ()
            return tuple(str(word).upper() for word in (value.split("\\") if isinstance(value, str) else value))

        def number(keyword: str) -> float:
            return float(text(keyword)) if re.fullmatch(r"\d*\.?\d+([eE][-+]?\d)?", text(keyword)) else 0.0

        birth_date = re.sub(r"\D", "", text("PatientBirthDate"))
        return cls(
            patient_id=text("PatientID"),
            issuer=text("IssuerOfPatientID"),
            birth_date="" if _NO_BIRTH_DATE.fullmatch(birth_date) else birth_date,
            patient_name=" ".join(text("PatientName").replace("^", " ").split()),
            study=text("StudyInstanceUID"),
            when=_date_and_time(text("StudyDate"), text("StudyTime")),
            modality=text("Modality").upper(),
            image_type=words("ImageType"),
            description=text("SeriesDescription") or text("ProtocolName"),
            number=int(number("SeriesNumber")),
            body_part=text("BodyPartExamined").upper(),
            sequence=tuple(part for word in words("ScanningSequence") for part in word.split("_")),
            stated_contrast=text("AcquisitionContrast").upper(),
            b_value=number("DiffusionBValue"),
            echo=number("EchoTime"),
            repetition=number("RepetitionTime"),
            inversion=number("InversionTime"),
            tesla=number("MagneticFieldStrength"),
            scanner=" ".join(filter(None, [text("Manufacturer"), text("ManufacturerModelName")])),
            thickness_mm=number("SliceThickness"),
            sex=text("PatientSex").upper() if text("PatientSex").upper() in ("M", "F") else "",
            series_day=_date_and_time(text("SeriesDate") or text("AcquisitionDate"), ""),
            flip_degrees=number("FlipAngle"),
            is_angiography=text("AngioFlag") == "Y",
        )

    @property
    def identity(self) -> str:
        """The patient's name and ID, and the date, to show to a reader."""
        if self.is_from_names:
            return ""
        date = "" if self.when is None else self.when.date().isoformat()
        return ", ".join(filter(None, [self.patient_name, self.patient_id and f"ID {self.patient_id}", date]))


def _date_and_time(date: str, time: str) -> datetime | None:
    """Slicer puts dashes and colons into both, and old scanners put dots into dates."""
    clock = re.sub(r"\D", "", time.partition(".")[0]).ljust(6, "0")
    with suppress(ValueError):
        day = datetime.strptime(re.sub(r"\D", "", date), "%Y%m%d")
        return day + timedelta(hours=int(clock[:2]), minutes=int(clock[2:4]), seconds=int(clock[4:6]))
    return None


def read_tags(path: Path, selection: Selection | None = None) -> Tags:
    """From a DICOM scan, or from the JSON file that a converter has put beside another scan."""
    stem, extension = split_extension(path.name)
    if extension in ("", ".img"):
        with reading(path):
            if holds_dicom(path):
                return _dicom_tags(first_file(path, selection or Selection()))
    with suppress(OSError, ValueError, TypeError, AttributeError):
        return _sidecar_tags(json.loads(path.with_name(f"{stem}.json").read_bytes()))
    return Tags()


def _dicom_tags(source: DicomFile) -> Tags:
    from pydicom.filereader import read_partial

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they quote the values of tags
        files = (cast(BinaryIO, file) for _, file in opened([source]))
        (found,) = [read_partial(file, lambda tag, *_: tag.group > _LAST_GROUP, force=True) for file in files]
        values = {}
        for keyword in KEYWORDS:
            with suppress(ValueError, TypeError):  # one malformed value need not cost the others
                values[keyword] = found.get(keyword)
        return Tags.of(values)


def _sidecar_tags(fields: dict[str, Any]) -> Tags:
    """BIDS uses DICOM's keywords, but gives times in seconds."""
    date, _, time = str(fields.get("AcquisitionDateTime", "")).partition("T")
    times = {name: round(1000 * fields[name], 3) for name in _TIMES if isinstance(fields.get(name), int | float)}
    model = fields.get("ManufacturersModelName")
    return Tags.of({"StudyDate": date, "StudyTime": time, "ManufacturerModelName": model, **fields, **times})
