"""Patients and visits from the names of files and folders, for scans whose headers name neither."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from BrainPrepLib.formats.bids import subject_and_session
from BrainPrepLib.formats.files import split_extension
from BrainPrepLib.formats.series_kinds import kind_in_name, split_at_kind
from BrainPrepLib.study.visits.labels import fold, loosely, may_name_a_visit, parse_label

BIDS = "BIDS names"
_GENERIC_FOLDERS = ("anat", "func", "dwi", "perf", "fmap", "mri", "mr", "nifti", "nii", "raw", "images", "scans")
_SERIES_NUMBER = re.compile(r"\d{0,4}|(ax(ial)?|sag(ittal)?|cor(onal)?|tra|3d)", re.IGNORECASE)


@dataclass(frozen=True)
class Place:
    """Where a file's path puts it."""

    owner: str
    """A path that stands for its patient. It need not exist."""
    visit: str
    """Empty if the path names none."""
    evidence: str
    guess: str = ""

    @property
    def patient(self) -> str:
        return os.path.basename(self.owner)


def is_series_name(name: str) -> bool:
    """Such as `anat`, `FLAIR` or `005_t2_tse`, but not `anna_T1`."""
    before, rest = split_at_kind(name)
    return name.lower() in _GENERIC_FOLDERS or bool(rest and _SERIES_NUMBER.fullmatch(before))


def _folder_of(path: Path) -> str:
    """The nearest folder that is not named after a series."""
    folder = os.path.dirname(path)
    while is_series_name(os.path.basename(folder)):
        folder = os.path.dirname(folder)
    return folder


def _is_date(name: str) -> bool:
    label = parse_label(name)
    return label is not None and label.date is not None


def _stem(path: Path) -> str:
    return split_extension(path.name)[0]


class Layout:
    """One folder's name is often ambiguous, so each path is read beside all the others of the study."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._folders = {path: _folder_of(path) for path in paths}
        self._files: dict[str, list[Path]] = defaultdict(list)
        for path, folder in self._folders.items():
            self._files[folder].append(path)
        self._children: dict[str, list[str]] = defaultdict(list)
        self._homes: dict[tuple[str, str], list[str]] = defaultdict(list)
        for folder in self._files:
            parent, name = os.path.split(folder)
            self._children[parent].append(name)
            self._homes[os.path.dirname(parent), fold(name)].append(os.path.basename(parent))
        self._splits = {folder: _prefixes(files) if len(files) > 1 else {} for folder, files in self._files.items()}
        self._beside: dict[str, set[str]] = defaultdict(set)
        """The beginnings of names that tell patients apart in any visit's folder, by the folder above those."""
        for folder, split in self._splits.items():
            if may_name_a_visit(os.path.basename(folder)):
                self._beside[os.path.dirname(folder)].update(split.values())
        self._dated = Counter(
            os.path.dirname(parent) for parent, names in self._children.items() if all(map(_is_date, names))
        )
        """How many folders in each folder hold nothing but dates. Several cannot all be lists of patients' IDs."""
        self._clearly_visits: dict[str, bool] = {}

    def place(self, path: Path) -> Place:
        folder = self._folders[path]
        subject, session = subject_and_session(path.name)
        if subject:
            return self._bids_place(path, folder, subject, session)
        own = split_at_kind(_stem(path))[0]
        if prefix := self._splits[folder].get(path) or (own if own in self._beside[os.path.dirname(folder)] else ""):
            return self._place_by_prefix(folder, prefix)
        place = self._place_of_folder(folder)
        if (label := parse_label(place.patient)) and label.names_a_visit and label.scale not in ("study", "scan"):
            guess = f"The folder {place.patient} was taken to be a patient. This is a guess: its name suggests a visit."
            return replace(place, guess=guess)
        return place

    def _bids_place(self, path: Path, folder: str, subject: str, session: str) -> Place:
        parent, name = os.path.split(folder)
        parent_name = os.path.basename(parent)
        if fold(parent_name) == fold(subject):
            return Place(parent, session or name, BIDS)
        if fold(name) == fold(subject):
            return Place(folder, session, BIDS) if session else self._transposed(folder) or Place(folder, "", BIDS)
        named = next((each for each in (name, parent_name) if re.fullmatch(r"sub-\D{0,3}\d+", each)), "")
        guess = named and (
            f"The file {path.name} was given to the patient {subject}, as its name says. "
            f"This is a guess, because it lies in the folder {named}."
        )
        if may_name_a_visit(name):
            return Place(os.path.join(parent, subject), session or name, BIDS, guess)
        return Place(os.path.join(folder, subject), session, BIDS, guess)

    def _transposed(self, folder: str) -> Place | None:
        """For a layout with the visits above the patients, as in `baseline/anna` and `month6/anna`."""
        parent, name = os.path.split(folder)
        top, parent_name = os.path.split(parent)
        homes = self._homes[top, fold(name)]
        if len(homes) < 2 or not all(map(may_name_a_visit, homes[:10])):
            return None
        guess = (
            f"Folders that have the same name inside {_listed(homes)} were taken to belong to one patient. "
            "This is a guess."
        )
        return Place(os.path.join(top, name), parent_name, "folders", guess)

    def _place_by_prefix(self, folder: str, prefix: str) -> Place:
        """Such as `p1_visit2` in `p1_visit2_T1.nii`."""
        parent, name = os.path.split(folder)
        guess = f"The scans in the folder {name} were grouped by how their names begin. This is a guess."
        for found in re.finditer(r"^|[_ ]", prefix):
            patient, visit = prefix[: found.start()], prefix[found.end() :]
            if may_name_a_visit(visit):
                return Place(os.path.join(folder, patient) if patient else folder, visit, "file names", guess)
        if may_name_a_visit(name):
            return Place(os.path.join(parent, prefix), name, "file names", guess)
        return Place(os.path.join(folder, prefix), "", "file names", guess)

    def _place_of_folder(self, folder: str) -> Place:
        parent, name = os.path.split(folder)
        top, parent_name = os.path.split(parent)
        siblings = self._children[parent]
        if self._are_clearly_visits(parent) and may_name_a_visit(name):
            return Place(parent, name, "folders")
        if (place := self._transposed(folder)) is not None:
            return place
        if may_name_a_visit(name) or self._are_clearly_visits(parent):
            guess = (
                f"The folders inside {parent_name} were taken to be visits of one patient. "
                "This is a guess: they could be different patients."
            )
            return Place(parent, name, "folders", guess)
        guess = (
            f"The folders inside {parent_name} were taken to be different patients. "
            "This is a guess: they could be visits of one patient."
        )
        return Place(folder, "", "folders", guess if len(siblings) > 1 or len(self._homes[top, fold(name)]) > 1 else "")

    def _are_clearly_visits(self, parent: str) -> bool:
        """Whether any folder in it has a name that only a visit has."""
        if parent not in self._clearly_visits:
            labels = [(name, parse_label(name)) for name in self._children[parent]]
            clear = (label.names_a_visit if label else may_name_a_visit(name) for name, label in labels)
            self._clearly_visits[parent] = any(clear) or self._dated[os.path.dirname(parent)] > 1
        return self._clearly_visits[parent]


def _prefixes(paths: list[Path]) -> dict[Path, str]:
    """For a folder that holds the same series several times over, as `p1_T1` and `p2_T1`. Else it is empty."""
    parts = {path: split_at_kind(_stem(path)) for path in paths if not subject_and_session(path.name)[0]}
    owners: dict[str, set[str]] = defaultdict(set)
    for prefix, rest in parts.values():
        if prefix and rest and not _is_plane(prefix):
            owners[fold(rest)].add(fold(prefix))
    repeated = {prefix for prefixes in owners.values() if len(prefixes) > 1 for prefix in prefixes}
    known = sorted({prefix for prefix, rest in parts.values() if prefix and rest}, key=len, reverse=True)
    # Converters begin a name with its series' number, and then most numbers have a series that no other has.
    if 2 * len(repeated) <= len({fold(prefix) for prefix in known}):
        return {}
    return {
        path: prefix if rest else next((each for each in known if _stem(path).startswith(each)), prefix)
        for path, (prefix, rest) in parts.items()
    }


def _is_plane(prefix: str) -> bool:
    return bool(_SERIES_NUMBER.fullmatch(prefix)) and not prefix.isdigit()


def doubt_about_one_visit(paths: list[Path], *, is_named: bool) -> str:
    """Why it is a guess that these files, which their paths put into one visit, are of one sitting. Or empty.

    In a folder that `is_named` as a visit, it is no cause for doubt that some names say nothing.
    """
    if len(paths) < 2:
        return ""
    stems = [_stem(path) for path in paths]
    if all(subject_and_session(stem)[0] for stem in stems):
        is_clear = len(set(stems)) == len(stems)
    else:
        names = [
            stem if kind_in_name(stem) else f"{path.parent.name}_{stem}"
            for path, stem in zip(paths, stems, strict=True)
        ]
        parts = [split_at_kind(name) for name in names if kind_in_name(name)]
        prefixes = {loosely(prefix) for prefix, _ in parts if not _SERIES_NUMBER.fullmatch(prefix)}
        rests = [re.sub(r"(?<=\w)[\W_]+[a-z]{0,5}\d+\b", "", fold(rest)) for _, rest in parts]
        is_clear = len(prefixes) <= 1 and len(set(rests)) == len(rests) and (is_named or len(parts) >= len(paths) - 1)
    if is_clear:
        return ""
    return (
        f"The files {_listed([f'{path.parent.name}/{path.name}' for path in paths])} were taken to be one visit of "
        "one patient. This is a guess: the only evidence is that they are stored together."
    )


def _listed(names: list[str]) -> str:
    """Of two or more."""
    *first, last = [*names[:3], "others"] if len(names) > 3 else names
    return f"{', '.join(first)} and {last}"
