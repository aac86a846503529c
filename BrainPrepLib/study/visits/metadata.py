"""A scan's patient and visit, as its files or its table give them. Keys stay in memory; only labels are stored."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.bids import subject_and_session
from BrainPrepLib.formats.dicom import header_at
from BrainPrepLib.formats.dicom_files import Header
from BrainPrepLib.formats.files import holds_dicom, reading
from BrainPrepLib.study.inputs.cases import Case

_EARLY = r"base(line)?|screen(ing)?|pre(\W?op)?|initial|first"
_VISIT_NAME = re.compile(
    rf"(?i)((ses(sion)?|visit|study|exam|scan|time(point)?|tp|fu|v|t|day|week|month|year)[\W_]?\d+|{_EARLY}"
    r"|follow[\W_]?up[\W_]?\d*|post(\W?op)?|\d+[\W_]?(day|week|month|year)s?|(19|20)\d\d[\W_]?[01]\d[\W_]?[0-3]\d)"
)
_KINDS_OF_SERIES = ("anat", "func", "dwi", "mri", "nifti", "t1", "t2")


@dataclass(frozen=True)
class VisitMetadata:
    patient_key: str
    visit_key: str
    patient: str = ""
    """Its label; empty if it must be made up, since the files know the patient only by an identifier."""
    visit: str = ""
    when: str = ""
    """Sorts by time, if that is known."""
    by_folder: bool = False


def dicom_header(case: Case) -> Header | None:
    with suppress(InputError):
        if case.path is not None:
            with reading(case.path):
                return header_at(case.path, case.selection) if holds_dicom(case.path) else None
    return None


def labelled(patient: str, visit: str) -> VisitMetadata:
    patient, visit = patient or visit, visit or patient
    return VisitMetadata(patient, visit, patient, visit)


def read_metadata(case: Case) -> VisitMetadata:
    if case.patient or case.visit:
        return labelled(case.patient, case.visit)
    if case.visit_keys is not None:
        return VisitMetadata(case.visit_keys[0], case.visit_keys[1], when=case.visit_keys[2])
    if case.path is None:
        return VisitMetadata(case.key, case.key, case.name, case.name, by_folder=True)
    if (header := dicom_header(case)) is not None:
        return VisitMetadata(header.patient or header.study, header.study, when=header.when)
    subject, session = subject_and_session(case.path.as_posix())
    if subject:
        top = next((str(folder.parent) for folder in case.path.parents if folder.name == subject), "")
        label = session or subject
        return VisitMetadata(f"{top}/{subject}", label, subject, label, _acquired(Path(top, subject), label))
    folder = next((each for each in case.path.parents if each.name.lower() not in _KINDS_OF_SERIES), case.path.parent)
    # Side by side, folders are as likely to be patients as visits, so only a name such as `visit2` makes one a visit.
    owner = folder.parent if _VISIT_NAME.fullmatch(folder.name) else folder
    return VisitMetadata(str(owner), folder.name, owner.name, folder.name, by_folder=True)


def _acquired(subject: Path, session: str) -> str:
    """From a BIDS subject's table of sessions."""
    with suppress(OSError, ValueError, IndexError, StopIteration):
        text = (subject / f"{subject.name}_sessions.tsv").read_text("utf-8-sig")
        head, *rows = ([cell.strip() for cell in line.split("\t")] for line in text.splitlines())
        time = next(row[head.index("acq_time")] for row in rows if row[head.index("session_id")] == session)
        return time if time[:4].isdigit() else ""
    return ""


def in_order_of_time(metadata: Sequence[VisitMetadata]) -> list[int]:
    """One patient's visits: by their times; else by the numbers in their labels, a baseline first; else as given."""
    places = range(len(metadata))
    if all(each.when for each in metadata):
        return sorted(places, key=lambda n: metadata[n].when)
    early = [bool(re.fullmatch(rf"(?i)(ses-)?({_EARLY})", each.visit)) for each in metadata]
    later = [each.visit for each, first in zip(metadata, early, strict=True) if not first]
    # A date that does not begin with its year could be read in two ways.
    plain = all(re.fullmatch(r"\D*(\d+|\d{4}\D.*)\D*", label) for label in later)
    counted = plain and len({re.sub(r"\d+", "0", label) for label in later}) == 1
    numbers = [[int(digits) for digits in re.findall(r"\d+", each.visit)] if counted else [] for each in metadata]
    return sorted(places, key=lambda n: (not early[n], numbers[n]))
