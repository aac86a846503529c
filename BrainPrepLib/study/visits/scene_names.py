"""Names for DICOM series in a host's scene, which have no folders to say whose they are, or of which visit."""

import itertools
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from string import ascii_uppercase

from BrainPrepLib.formats.tags import Tags
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.visits import visit_index
from BrainPrepLib.study.visits.grouping import Grouping
from BrainPrepLib.study.visits.links import records_in
from BrainPrepLib.study.visits.metadata import names_a_study


def _series_name(case: Case, tags: Tags) -> str:
    """Slicer calls a series `3: FLAIR`, and the next one like it `3: FLAIR_1`. Empty if a user has named the volume."""
    if case.path is not None or tags.is_from_names or not names_a_study(tags):
        return ""
    name, is_numbered = re.subn(r"^\d+: ", "", case.name)
    is_described = tags.description and re.fullmatch(rf"{re.escape(tags.description)}(_\d+)?", name)
    return "_".join((tags.description if is_described else name if is_numbered else "").split())


def _letters() -> Iterator[str]:
    return ("".join(each) for n in itertools.count(1) for each in itertools.product(ascii_uppercase, repeat=n))


def _first_unused(prefixes: Iterator[str], names: Collection[str]) -> str:
    return next(prefix for prefix in prefixes if not any(name.startswith(prefix) for name in names))


def named_by_visit(cases: Sequence[Case], out: Path, held: Mapping[str, Tags]) -> list[Case]:
    """Propose names such as `patient-1_visit-B_FLAIR` to `assign_folders`. Nothing is stored.

    A visit gets a letter, since its number changes when an earlier visit arrives, and a folder's name does not.
    """
    series = {case.key: name for case in cases if case.key in held and (name := _series_name(case, held[case.key]))}
    if not series:
        return list(cases)
    grouping = Grouping(out, records_in(out), held)
    stored = {name: each.get("scene") for entry in grouping.entries for name, each in entry.series.items()}
    known_patients = {entry.patient for entry in grouping.entries}
    grouping.add([replace(case, name=case.key) for case in cases if case.key not in stored.values()], by_files=True)
    used, prefixes = {*stored, *(os.listdir(out) if out.is_dir() else ())}, dict[str, str]()
    for label, visits in visit_index.by_patient(grouping.entries).items():
        # A study without visits does not know its patients again, so a newcomer must not take an earlier one's label.
        labels = itertools.chain([f"{label}_"], (f"patient-{n}_" for n in itertools.count(1)))
        patient = f"{label}_" if label in known_patients else _first_unused(labels, used)
        for place, entry in enumerate(visits):
            if new := entry.series.keys() & series.keys():
                given = (re.match(rf"{re.escape(patient)}visit-[A-Z]+_", name) for name in entry.series)
                free = (f"{patient}visit-{letter}_" for letter in itertools.islice(_letters(), place, None))
                prefix = next((found[0] for found in given if found), "") or _first_unused(free, used)
                used.add(prefix)
                prefixes |= dict.fromkeys(new, prefix)
    names = {key: prefix + series[key] for key, prefix in prefixes.items()}
    return [replace(case, name=names.get(case.key, case.name)) for case in cases]
