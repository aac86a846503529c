"""Noticing that a path now holds another DICOM study than the one whose result names it, as an inbox folder does."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from BrainPrepLib.formats.files import split_extension
from BrainPrepLib.formats.tags import Tags
from BrainPrepLib.study.inputs import input_paths
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.visits import visit_index
from BrainPrepLib.study.visits.metadata import tags_of
from BrainPrepLib.study.visits.patient_keys import PatientKeys
from BrainPrepLib.study.visits.series_info import file_stamp


def own_tags(case: Case, keys: PatientKeys, held: Mapping[str, Tags] | None = None) -> Tags:
    """Those of a case's scan; or none, if another study has taken its place."""
    tags = tags_of(case, held)
    return Tags() if keys.is_of_another_study(case.name, tags) else tags


def displaced(out: Path) -> list[Case]:
    """The cases whose paths now hold another study. Each is given a path that does not exist, as if it had moved."""
    entries = visit_index.entries_by_series(out)
    keys, found = functools.cache(PatientKeys.read), []
    for name, entry in entries.items():
        described = entry.series[name]
        if "absolute" not in described or split_extension(described["absolute"])[1]:  # only DICOM has no extension
            continue
        case = input_paths.case_from(name, described, out)
        assert case.path is not None
        has_changed = case.path.exists() and file_stamp(case) != entry.details[name].file_stamp
        if has_changed and keys(out).is_of_another_study(name, tags_of(case)):
            away = case.path.parent.with_name(f"{case.path.parent.name} (earlier, {name})") / case.path.name
            found.append(replace(case, path=away, stored_as=str(case.path)))
    return found
