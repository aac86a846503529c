"""The key: the one file that says who the cases of an anonymised copy are."""

import re
import secrets
from collections.abc import Container, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats import series_kinds
from BrainPrepLib.formats.tables import Row, read_table, write_table
from BrainPrepLib.study.inputs.digests import text_digest

_CASE, _PATIENT, _VISIT, _SCAN = "anonymous case", "anonymous patient", "anonymous visit", "scan digest"
_COLUMNS = (_CASE, _PATIENT, _VISIT, "case", "patient", "visit", "file", _SCAN)
_ENDINGS = {
    kind: "-" + kind.replace("*", "star")
    for kind in series_kinds.KINDS
    if kind not in (*series_kinds.NOT_FOR_US, series_kinds.UNKNOWN)
}
_PATTERNS = {
    _CASE: rf"case-[0-9a-f]{{6}}({'|'.join(_ENDINGS.values())})?",
    _PATIENT: r"(patient-[0-9a-f]{6})?",
    _SCAN: r"[0-9a-f]{64}",
}
_RESTORE = "restore the key from a backup, or choose a new file and send a new copy"


@dataclass(frozen=True)
class Source:
    """A case of the study, as the key describes it."""

    case: str
    scan: str
    """Its scan's digest."""
    file: str
    kind: str = ""
    patient: str = ""
    visit: str = ""
    anonymous_visit: str = ""


@dataclass
class Key:
    """Its names are random, so they tell nothing about an order, and those of another study's key fit no case."""

    path: Path
    rows: dict[str, dict[str, str]] = field(default_factory=dict)
    """By the anonymous case. Columns that a user has added are kept."""

    @classmethod
    def read(cls, path: Path) -> "Key":
        try:
            rows = read_table(path)
        except InputError as error:
            if "no header row" in str(error):
                raise InputError(f"{path}: this is not the key of an anonymised export; {_RESTORE}") from error
            raise
        key = cls(path)
        for row in rows:
            cells = _checked(row)
            if key.rows.setdefault(cells[_CASE], cells) != cells:
                raise row.error(f"{cells[_CASE]} is there twice, and its rows differ; {_RESTORE}")
        return key

    def write(self) -> None:
        columns = dict.fromkeys([*_COLUMNS, *(name for row in self.rows.values() for name in row if name)])
        self.path.parent.mkdir(parents=True, exist_ok=True)
        write_table(self.path, list(columns), self.rows.values())

    def give_names(self, sources: Sequence[Source]) -> tuple[dict[str, str], dict[str, str]]:
        """The anonymous names of these cases and of their patients, by their own. Those in the key are kept."""
        by_scan: dict[str, list[str]] = {}
        for name, row in self.rows.items():
            by_scan.setdefault(row[_SCAN], []).append(name)
        cases: dict[str, str] = {}
        for by_name in (True, False):  # a case may have been renamed, or a spreadsheet may have changed 007 to 7
            for source in (source for source in sources if source.case not in cases):
                known = by_scan.get(source.scan, [])
                if name := next((n for n in known if not by_name or self.rows[n].get("case") == source.case), ""):
                    cases[source.case] = name
                    known.remove(name)
        patients = self._patients(sources, cases)
        for source in sources:
            if source.case not in cases:
                cases[source.case] = _fresh("case-{}" + _ENDINGS.get(source.kind, ""), self.rows)
            own = (cases[source.case], patients.get(source.patient, ""), source.anonymous_visit)
            cells = (*own, source.case, source.patient, source.visit, source.file, source.scan)
            self.rows.setdefault(own[0], {}).update(zip(_COLUMNS, cells, strict=True))
        return cases, patients

    def _patients(self, sources: Sequence[Source], cases: dict[str, str]) -> dict[str, str]:
        """A patient keeps the name that one of their scans had, or else the one that their label had."""
        labelled = {row.get("patient", ""): row[_PATIENT] for row in self.rows.values()}
        earlier = [(each.patient, self.rows[cases[each.case]][_PATIENT]) for each in sources if each.case in cases]
        patients: dict[str, str] = {}
        given, used = {""}, {row[_PATIENT] for row in self.rows.values()}
        for patient, name in [*earlier, *((each.patient, labelled.get(each.patient, "")) for each in sources)]:
            if patient and patient not in patients and name not in given:
                patients[patient] = name
                given.add(name)
        for patient in (each.patient for each in sources if each.patient and each.patient not in patients):
            patients[patient] = _fresh("patient-{}", used)
            used.add(patients[patient])
        return patients

    def sources_of(self, scans: dict[str, str]) -> dict[str, tuple[str, str]]:
        """For each case of a copy, given with its `anonymous_digest`: its own name and its scan's digest."""
        found = {}
        for name, scan in scans.items():
            if (row := self.rows.get(name)) is None:
                raise InputError(f"{self.path}: it has no row for {name}; give the key that this copy was made with")
            if anonymous_digest(name, row[_SCAN]) != scan:
                raise InputError(f"{self.path}: the row of {name} names another scan than it did; restore the key")
            found[name] = row.get("case", ""), row[_SCAN]
        return found


def anonymous_digest(name: str, scan: str) -> str:
    """It stands for a scan's digest, which a search of an archive would find."""
    return text_digest("anonymous", name, scan)


def _checked(row: Row) -> dict[str, str]:
    """Only names of BrainPrep's own making may go into a copy."""
    for column, pattern in _PATTERNS.items():
        if column not in row.cells:
            raise row.error(f"it has no '{column}', so this is not a whole key of an anonymised export; {_RESTORE}")
        if not re.fullmatch(pattern, row.cells[column]):
            raise row.error(f"'{column}' is {row.cells[column]!r}, which BrainPrep did not write; {_RESTORE}")
    return dict(row.cells)


def _fresh(pattern: str, taken: Container[str]) -> str:
    while (name := pattern.format(secrets.token_hex(3))) in taken:
        pass
    return name
