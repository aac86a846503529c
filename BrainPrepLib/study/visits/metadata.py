"""Whose a scan is, and of which visit, as its header or its path says. It stays in memory."""

import functools
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.tags import Tags, read_tags
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.visits.labels import Stage, fold, parse_label
from BrainPrepLib.study.visits.layout import BIDS, Layout

HEADER = "the header"
_LONGEST_STUDY_DAYS = 2
_TWO_DATES = "The study date and the series date in the header differ. The study date was used, which is a guess."
_PLACEHOLDER = re.compile(
    r"[\W_0x]*|(\d)\1{3,}|0?12345(6(7(890?)?)?)?|n[\W_]?a|(no|new|test|unknown|anon[a-z]*)?[\W_]?(patient|subject|pat)?[\W_]?(id|name)?"
    r"|none|null|removed|redacted|default|dummy|de[\W_]?identified|emergency|trauma|phantom|volunteer|research|temp"
    r"|patient-(\d+\.){3}[\d.]+"  # what Slicer makes of a missing ID
)


@dataclass(frozen=True)
class VisitMetadata:
    identities: tuple[str, ...]
    """Scans that have any of these in common are of one patient, unless their `tags` tell them apart."""
    visit_key: str
    """Equal for the series of one visit of that patient."""
    evidence: str
    patient: str = ""
    visit: str = ""
    """Their labels. One that is empty must be made up, since the files give only an identifier."""
    when: datetime | None = None
    guess: str = ""
    tags: Tags = Tags()  # noqa: RUF009 (it is frozen)
    has_patient_id: bool = False
    date_guess: str = ""
    visit_folder: str = ""
    """The name of a folder above the scan that says when its visit was, as a check on its date."""

    @property
    def names_its_visit(self) -> bool:
        """By more than the folder that it lies in."""
        return self.evidence in (HEADER, BIDS)


def is_placeholder(text: str) -> bool:
    return bool(_PLACEHOLDER.fullmatch(fold(text)))


def tags_of(case: Case, held: Mapping[str, Tags] | None = None) -> Tags:
    """`held` are those of a host's volumes, by their cases' keys. A file that cannot be read has none."""
    if case.path is None:
        return (held or {}).get(case.key, Tags())
    with suppress(InputError):
        return read_tags(case.path, case.selection)
    return Tags()


def read_metadata(
    cases: Sequence[Case], out: Path, held: Mapping[str, Tags], other_paths: Iterable[Path] = ()
) -> dict[str, VisitMetadata]:
    """By the cases' names. `other_paths` are those of the study's other scans, which help to read a layout."""
    tags = {case.name: tags_of(case, held) for case in cases}
    in_folders = [case.path for case in cases if case.path is not None and not names_a_study(tags[case.name])]
    layout = Layout([*in_folders, *other_paths] if in_folders else ())
    times = functools.cache(_session_times)
    with_header = (case.path for case in cases if case.path is not None and names_a_study(tags[case.name]))
    beside_dicom = {folder for path in with_header for folder in path.parents[:3]} if in_folders else set()
    found = {}
    for case in cases:
        own = tags[case.name]
        if names_a_study(own):
            found[case.name] = replace(from_header(own), visit_folder=_visit_folder(case.path))
        elif case.path is None:
            found[case.name] = VisitMetadata((f"scan:{case.key}",), "", "nothing else", case.name, case.name)
        else:
            place = layout.place(case.path)
            label = parse_label(place.visit)
            when = times(place.owner).get(place.visit) or own.when or (label.date if label else None)
            identities = tuple(f"path:{fold(path)}" for path in _spellings(place.owner, out))
            visit = place.visit or place.patient
            if case.path.parent in beside_dicom:
                guess = (
                    "This scan is stored beside DICOM files, but was taken to belong to a different patient. "
                    "This is a guess: the scan has no patient ID."
                )
                place = replace(place, guess=guess)
            found[case.name] = VisitMetadata(
                identities, fold(place.visit), place.evidence, place.patient, visit, when, place.guess, own
            )
    return found


def names_a_study(tags: Tags) -> bool:
    return bool(tags.study or tags.patient_id)


def _visit_folder(path: Path | None) -> str:
    """An export's folders are often numbered in no order, so only a name such as `baseline` or `visit2` counts."""
    for folder in () if path is None else path.parents[:3]:
        label = parse_label(folder.name)
        if label and label.names_a_visit and (label.stage not in (Stage.NUMBER, Stage.DATE) or label.scale == "visit"):
            return folder.name
    return ""


def from_header(tags: Tags) -> VisitMetadata:
    # Some anonymisers give every study the same UID.
    visit_key = f"{tags.study} {tags.when and tags.when.date()}"
    if not is_placeholder(tags.patient_id):
        identity = f"id:{fold(tags.patient_id)}"
        is_old = tags.when and tags.series_day and abs(tags.when - tags.series_day).days > _LONGEST_STUDY_DAYS
        doubt = _TWO_DATES if is_old else ""
        return VisitMetadata(
            (identity,), visit_key, HEADER, when=tags.when, tags=tags, has_patient_id=True, date_guess=doubt
        )
    guess = (
        "The patient ID is missing or looks like a placeholder, so each DICOM study was taken to be a different "
        "patient. This is a guess."
    )
    identity = f"study:{visit_key} {fold(tags.patient_name)}"
    return VisitMetadata((identity,), visit_key, HEADER, when=tags.when, guess=guess, tags=tags)


def _spellings(owner: str, out: Path) -> list[str]:
    """A study's scans may move together with its results, or the results alone."""
    with suppress(ValueError):  # on another drive
        return [owner, os.path.relpath(owner, out)]
    return [owner]


def _session_times(subject: str) -> dict[str, datetime]:
    """From a BIDS subject's table of sessions."""
    times = {}
    with suppress(OSError, ValueError):
        text = Path(subject, f"{os.path.basename(subject)}_sessions.tsv").read_text("utf-8-sig")
        head, *rows = ([cell.strip() for cell in line.split("\t")] for line in text.splitlines())
        for row in (dict(zip(head, cells, strict=False)) for cells in rows):
            with suppress(KeyError, ValueError):
                times[row["session_id"]] = datetime.fromisoformat(row["acq_time"]).replace(tzinfo=None)
    return times
