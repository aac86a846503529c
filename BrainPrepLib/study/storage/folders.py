"""Giving each case a folder of its own that stays its own."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import reading, sources_of, split_extension
from BrainPrepLib.study.inputs.cases import Case, scan_key
from BrainPrepLib.study.inputs.digests import input_digests, size_and_time
from BrainPrepLib.study.inputs.input_paths import Described, candidates, part_of
from BrainPrepLib.study.visits.labels import may_name_a_visit
from BrainPrepLib.study.visits.layout import is_series_name

_MOST_FOLDERS = 4
_GENERIC_NAMES = ("image", "img", "scan", "volume", "head", "brain")
_RESERVED = {
    "summary.csv",
    "summary_visits.csv",
    "summary_findings.csv",
    "summary_columns.csv",
    "report.html",
    "reviews.sqlite",
    "reviews.csv",
    "reviews.format1.sqlite",
    "failures.json",
    "visits.json",
    "patient_keys.json",
    "sourcedata",
    "dataset_description.json",
}


def _safe(name: str) -> str:
    name = re.sub(r' *[<>:"/\\|?*\x00-\x1f] *', "_", name).lstrip(".").rstrip(". ")
    name = os.fsencode(name)[:180].decode(errors="ignore") or "case"
    return f"{name}_" if re.fullmatch(r"(?i)con|prn|aux|nul|com\d|lpt\d", name) else name


def _fold(name: str) -> str:
    """Equal for names that some file system takes for the same."""
    return unicodedata.normalize("NFC", name).casefold()


def assign_folders(cases: Sequence[Case], out: Path, claims: Mapping[str, Described]) -> list[Case]:
    """Rename cases so that no two share a folder, and each keeps the one it had.

    `claims` gives, by folder, the input that has results or ratings there, as `describe_case`
    puts it, and its `digest` if that is known.
    """
    keys = [case.key for case in cases]
    owners: dict[str, str] = {}
    for rank in (0, 1):  # the relative path first: a copy of a study must not point at the original
        spoken_for = set(owners.values())
        wanted = set(keys) - owners.keys()
        for name in (name for name in claims if name not in spoken_for):
            claim = claims[name]
            key = claim.get("scene") or scan_key(candidates(claim, out)[rank], *part_of(claim))
            if key in wanted:
                owners.setdefault(key, name)
    matched: dict[str, str] = {}
    if len(owners) < len(cases):
        matched = _by_other_files([case for case in cases if case.key not in owners], claims, set(owners.values()), out)
        owners |= matched
        if orphans := _orphans(claims, set(owners.values()), out):
            matched |= _moved([case for case in cases if case.key not in owners], orphans, out)
            owners |= matched
    if not matched and all(owners.get(key) == case.name for case, key in zip(cases, keys, strict=True)):
        return list(cases)

    present = os.listdir(out) if out.is_dir() else []
    occupied = (name for name in present if name in claims or not _is_empty_folder(out / name))
    taken = {_fold(name) for name in (*occupied, *claims, *_RESERVED)}
    counts = Counter(_fold(case.name) for case in cases)
    depth = _telling_depth([case for case in cases if counts[_fold(case.name)] > 1])
    to_patient = _depths_to_patients(cases, claims) if len(owners) < len(cases) else {}
    named = []
    for case, key in zip(cases, keys, strict=True):
        least = max(depth if counts[_fold(case.name)] > 1 else 0, to_patient.get(key, 0))
        name = owners.get(key) or _new_name(case, least, taken)
        taken.add(_fold(name))
        case = replace(case, stored_as=claims[name]["absolute"]) if key in matched else case
        named.append(case if name == case.name else replace(case, name=name))
    return named


def _is_empty_folder(path: Path) -> bool:
    with suppress(OSError):
        return not os.listdir(path)
    return False


def _by_other_files(
    cases: Sequence[Case], claims: Mapping[str, Described], owned: set[str], out: Path
) -> dict[str, str]:
    """Folders that name a DICOM series by another of its files than its case does, by that case's key."""
    free: dict[Path, dict[Path, str]] = {}
    for name, claim in claims.items():
        if name not in owned and "absolute" in claim and part_of(claim) == ("", 0):
            path = Path(next(filter(os.path.exists, candidates(claim, out)), claim["absolute"]))
            free.setdefault(path.parent, {})[path] = name
    owners = {}
    for case in cases:
        if case.path is not None and not case.selection.image and not split_extension(case.path.name)[1]:
            nearby = [free[folder] for folder in (case.path.parent, *case.selection.folders) if folder in free]
            with suppress(InputError), reading(case.path):
                files = [source.path for source in sources_of(case.path, case.selection)] if nearby else []
                names = (paths.pop(file) for paths in nearby for file in files if file in paths)
                if (found := next(names, None)) is not None:
                    owners[case.key] = found
    return owners


def _orphans(claims: Mapping[str, Described], owned: set[str], out: Path) -> dict[str, Described]:
    """The claims whose input is gone: it may have moved."""
    return {
        name: claim
        for name, claim in claims.items()
        if name not in owned and "absolute" in claim and not any(map(os.path.exists, candidates(claim, out)))
    }


def _moved(cases: Sequence[Case], orphans: Mapping[str, Described], out: Path) -> dict[str, str]:
    """By each case's key. A scan with no result has no digest, so it is looked for where the others have gone."""
    owners = moved_here(cases, {name: claim for name, claim in orphans.items() if claim.get("digest")})
    moves = {
        _move(Path(was), case.path)
        for case in cases
        if case.key in owners and case.path is not None
        for was in candidates(orphans[owners[case.key]], out)
    }
    free = {case.key: case.path for case in cases if case.key not in owners and case.path is not None}
    for name, claim in ((name, claim) for name, claim in orphans.items() if not claim.get("digest")):
        earlier = map(Path, candidates(claim, out))
        places = (new / was.relative_to(old) for was in earlier for old, new in moves if was.is_relative_to(old))
        keys = {scan_key(str(place), *part_of(claim)) for place in places} & free.keys()
        if len(keys) == 1 and claim.get("bytes") in (None, size_and_time(free[key := keys.pop()])[0]):
            owners[key] = name
            del free[key]
    return owners


def _move(was: Path, now: Path) -> tuple[Path, Path]:
    """The folder that was moved or renamed, and what it has become."""
    while was.name and was.name == now.name:
        was, now = was.parent, now.parent
    return was, now


def moved_here(cases: Sequence[Case], orphans: Mapping[str, Described]) -> dict[str, str]:
    """The folders of the cases that are those scans by their content, by each case's key. A like name is preferred."""
    waiting: dict[tuple[str, str, int], list[str]] = {}
    for name, claim in orphans.items():
        waiting.setdefault((claim["digest"], *part_of(claim)), []).append(name)
    sizes, owners = {claim.get("bytes") for claim in orphans.values()}, {}
    for case in cases:
        if case.path is None or not (
            None in sizes or size_and_time(case.path)[0] in sizes or not split_extension(case.path.name)[1]
        ):
            continue
        with suppress(InputError):
            for digest in input_digests(case) if any(waiting.values()) else ():
                if names := waiting.get((digest, case.selection.series, case.selection.image)):
                    shared = [len(set(Path(orphans[name]["absolute"]).parts) & set(case.path.parts)) for name in names]
                    owners[case.key] = names.pop(shared.index(max(shared)))
                    break
    return owners


def _folders_of(case: Case) -> list[str]:
    """Those above its input, without generic ones."""
    parts = () if case.path is None else case.path.parts[1:-1]
    return [part for part in parts if part not in (case.name, "anat", "mri")]


def _with_folders(case: Case, count: int) -> str:
    """The input's name, with that many of the folders above it put in front."""
    return _safe("_".join([*(_folders_of(case)[-count:] if count else ()), case.name]))


def _telling_depth(cases: Sequence[Case]) -> int:
    """How many folders cases of equal names need. In patient/visit/T1, the visit would not say whose it is."""
    folders = [(_fold(case.name), *map(_fold, _folders_of(case))) for case in cases]
    told = [len({(each[0], *each[1:][-count:]) for each in folders}) for count in range(1, _MOST_FOLDERS + 1)]
    patients = {each[-2] for each in folders if len(each) > 2 and may_name_a_visit(each[-1])}
    return max(told.index(max(told)) + 1, 2 if len(patients) > 1 else 1)


def _patient_folder(folders: Sequence[str]) -> tuple[tuple[str, ...], bool]:
    """Of the folders above a scan, those down to its patient's; and whether a visit's folder lies in that."""
    own = tuple(folders)
    while own and is_series_name(own[-1]):
        own = own[:-1]
    return (own[:-1], True) if len(own) > 1 and may_name_a_visit(own[-1]) else (own, False)


def _depths_to_patients(cases: Sequence[Case], claims: Mapping[str, Described]) -> dict[str, int]:
    """In a study of several patients, how many folders each name needs in order to say whose it is. By the cases' keys.

    Only a name such as `T1` or `image` needs any. Without visits' folders, patients are the folders that are siblings.
    """
    stored = [Case(name, Path(claim["absolute"])) for name, claim in claims.items() if "absolute" in claim]
    places = [_patient_folder(_folders_of(case)) for case in (*cases, *stored)]
    with_visits = {_fold(patient[-1]) for patient, has_visits in places if has_visits}
    beside = Counter(patient[:-1] for patient in {patient for patient, _ in places})
    depths = {}
    for case, (patient, has_visits) in zip(cases, places, strict=False):
        is_generic = is_series_name(case.name) or _fold(case.name) in _GENERIC_NAMES
        if patient and is_generic and (beside[patient[:-1]] > 1 or (has_visits and len(with_visits) > 1)):
            depths[case.key] = len(_folders_of(case)) - len(patient) + 1
    return depths


def _new_name(case: Case, depth: int, taken: set[str]) -> str:
    """A name that an earlier run has given away gets the folders of its visit and its patient, before any number."""
    name, folders = _with_folders(case, depth), _folders_of(case)
    if _fold(name) in taken and folders and depth < 2:
        name = _with_folders(case, 2 if may_name_a_visit(folders[-1]) else 1)
    return _fresh(name, taken)


def _fresh(name: str, taken: set[str]) -> str:
    unique, number = name, 1
    while _fold(unique) in taken:
        number += 1
        unique = f"{name}_{number}"
    return unique
