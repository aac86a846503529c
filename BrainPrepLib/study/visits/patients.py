"""Finding the patient of a scan among those that a study has, or giving it a new one."""

import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

from BrainPrepLib.study.visits.labels import fold, loosely
from BrainPrepLib.study.visits.metadata import VisitMetadata
from BrainPrepLib.study.visits.patient_keys import SeriesKeys
from BrainPrepLib.study.visits.visit_index import VisitEntry

_MADE_UP = re.compile(r"patient-\d+")


@dataclass(frozen=True)
class Match:
    patient: str
    guess: str = ""


def _joined(patient: str, doubt: str) -> Match:
    return Match(patient, f"This scan was added to the other scans of {patient}. This is a guess: {doubt}.")


@dataclass(frozen=True)
class _Person:
    patient: str
    issuer: str
    birth_date: str
    name: str
    sex: str

    def differs_from(self, keys: SeriesKeys) -> bool:
        pairs = ((self.issuer, keys.issuer), (self.birth_date, keys.birth_date), (self.sex, keys.sex))
        return any(ours and theirs and ours != theirs for ours, theirs in pairs)

    def doubt_about(self, keys: SeriesKeys) -> str:
        """What leaves it open whether a scan with the same ID is of this person."""
        if self.name and keys.name and self.name != keys.name:
            return "the names differ"
        if self.birth_date and keys.birth_date:
            return ""
        is_alike = (self.issuer, self.birth_date) == (keys.issuer, keys.birth_date) or (self.name and keys.name)
        return "" if is_alike else "there is no birth date or issuer of the ID to confirm it"


class Patients:
    """The patients of a study. `entries` are its visits, and `keys` those of its series by name."""

    def __init__(self, entries: Iterable[VisitEntry], keys: Mapping[str, SeriesKeys]) -> None:
        self._labels: dict[str, str] = {}
        self._loose_labels: dict[str, str] = {}
        self._people: dict[str, dict[_Person, None]] = defaultdict(dict)
        self._similar: dict[str, str] = {}
        self._by_table_label: dict[str, set[str]] = defaultdict(set)
        self._known_by_id: set[str] = set()
        self._named_by_user: set[str] = set()
        self._found: dict[tuple[object, ...], Match] = {}
        self._visits: set[tuple[str, str]] = set()
        with_keys = set()
        for entry in entries:
            self._add_label(entry.patient)
            self._visits.add((entry.patient, fold(entry.visit)))
            if entry.given:
                self._named_by_user.add(entry.patient)
            for name in entry.series.keys() & keys.keys():
                self.note(entry.patient, keys[name])
                with_keys.add(entry.patient)
        self._earlier = set(self._labels.values())
        self._unrecognisable = [
            each for each in self._labels.values() if _MADE_UP.fullmatch(each) and each not in with_keys
        ]

    def _add_label(self, label: str) -> None:
        self._labels.setdefault(fold(label), label)
        self._loose_labels.setdefault(loosely(label), label)

    def note(self, patient: str, keys: SeriesKeys) -> None:
        """A series with these keys is of this patient."""
        for identity in keys.identities:
            self._people[identity][_Person(patient, keys.issuer, keys.birth_date, keys.name, keys.sex)] = None
        for hint in keys.similar:
            self._similar.setdefault(hint, patient)
        if keys.label:
            self._by_table_label[keys.label].add(patient)
        if keys.has_patient_id:
            self._known_by_id.add(patient)

    def _new(self, wanted: str) -> str:
        if not wanted:
            labels = (f"patient-{n}" for n in itertools.count(len(self._labels) + 1))
        else:
            labels = (wanted if n == 1 else f"{wanted}-{n}" for n in itertools.count(1))
        self._add_label(label := next(label for label in labels if fold(label) not in self._labels))
        return label

    def _with_identity(self, keys: SeriesKeys) -> tuple[list[_Person], list[_Person]]:
        """The people who share an identity with a scan: those that it may be of, and those that it cannot be of."""
        own = (identity for identity in keys.identities if identity != keys.label)
        sharing = [person for identity in own for person in self._people.get(identity, ())]
        others = [person for person in sharing if person.differs_from(keys)]
        alike = (person for person in sharing if not person.differs_from(keys))
        same = [each for each in alike if (each.issuer, each.birth_date) == (keys.issuer, keys.birth_date)]
        ruled_out = {person.patient for person in others}
        return same or [person for person in sharing if person.patient not in ruled_out], others

    def by_files(self, metadata: VisitMetadata, keys: SeriesKeys) -> Match:
        """The patient of a scan that the user has not labelled."""
        key = (*keys.identities, keys.visit, keys.issuer, keys.birth_date, keys.name, keys.sex)
        if key not in self._found:
            self._found[key] = self._by_files(metadata, keys)
        return self._found[key]

    def _by_files(self, metadata: VisitMetadata, keys: SeriesKeys) -> Match:
        possible, others = self._with_identity(keys)
        patients = list(dict.fromkeys(person.patient for person in possible))
        namesake = self._labels.get(fold(metadata.patient), "")
        if namesake in patients:  # one of its folder's scans may have been moved to another patient
            return Match(namesake)
        if (
            not patients
            and namesake in self._earlier
            and (namesake, metadata.visit_key) not in self._visits
            and metadata.visit_key
        ):
            return _joined(namesake, "the name of the folder is the same, but it is in another place than before")
        if len(patients) == 1:
            doubt = min(person.doubt_about(keys) for person in possible)
            if metadata.has_patient_id and not (keys.birth_date or re.search(r"\d", metadata.tags.patient_id)):
                doubt = doubt or "the ID is only a word, and there is no birth date to confirm it"
            return _joined(patients[0], f"the patient ID is the same, but {doubt}") if doubt else Match(patients[0])
        similar = next(filter(None, map(self._similar.get, keys.similar)), "")
        similar = similar or (metadata.patient and self._loose_labels.get(loosely(metadata.patient), ""))
        label = self._new(metadata.patient)
        if patients:
            cause = f"it matches {' and '.join(patients[:3])} equally well"
        elif others:
            cause = f"{others[0].patient} has the same ID, but the birth date, the sex or the issuer of the ID differs"
        elif similar:
            cause = f"{similar} has the same or a similar name or ID"
        elif metadata.has_patient_id and self._unrecognisable:
            cause = f"the scans of {self._unrecognisable[0]} are no longer available, so the IDs cannot be compared"
        else:
            return Match(label)
        return Match(label, f"This scan was given to a new patient, {label}. This is a guess: {cause}.")

    def by_label(self, label: str, keys: Sequence[SeriesKeys], were_in: Collection[str], *, has_headers: bool) -> Match:
        """The patient of the scans that the user has given one label. `were_in` are their patients so far."""
        holder, labelled_so = self._labels.get(fold(label), ""), self._by_table_label.get(keys[0].label, set())
        is_made_up = bool(_MADE_UP.fullmatch(fold(label)))
        if holder in were_in:
            return Match(holder)
        # Every list that we write has a patient-1, so for new scans their headers count for more than that label.
        if is_made_up and has_headers and not were_in:
            known = {person.patient for each in keys for person in self._with_identity(each)[0]}
            return Match(known.pop()) if len(known) == 1 else self._apart_from(holder, label)
        if holder in labelled_so:
            return Match(holder)
        if len(labelled_so) == 1:
            return Match(next(iter(labelled_so)))
        if is_made_up and (holder not in self._named_by_user or holder in self._known_by_id):
            return self._apart_from(holder, label)
        if holder:
            return Match(holder)
        similar, label = self._loose_labels.get(loosely(label)), self._new(label)
        guess = f"The labels {label} and {similar} were taken to be two patients. This is a guess: they are very alike."
        return Match(label, guess if similar else "")

    def _apart_from(self, holder: str, label: str) -> Match:
        new = self._new(label)
        guess = (
            f"The study already has a patient called {holder}. These scans were taken to belong to someone else, "
            f"who is now called {new}. This is a guess."
        )
        return Match(new, guess if holder else "")
