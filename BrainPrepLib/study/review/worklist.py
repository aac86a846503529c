"""The cases of a study, with what is known about each."""

import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from BrainPrepLib.errors import BrainPrepError, InputError
from BrainPrepLib.formats.dicom import is_index
from BrainPrepLib.formats.search import RESULT_FILE, is_bids
from BrainPrepLib.formats.tags import Tags
from BrainPrepLib.garbage import without_collecting
from BrainPrepLib.study.changes import stored, tables
from BrainPrepLib.study.exchange.manifest import Manifest
from BrainPrepLib.study.inputs import input_paths
from BrainPrepLib.study.inputs.cases import Case, find_cases, is_table
from BrainPrepLib.study.review.database import FILE
from BrainPrepLib.study.review.items import Item, export
from BrainPrepLib.study.review.ledger import Ledger
from BrainPrepLib.study.storage import bids, failures
from BrainPrepLib.study.storage.failures import Failure
from BrainPrepLib.study.storage.folders import assign_folders
from BrainPrepLib.study.storage.locks import locked
from BrainPrepLib.study.storage.records import Record, all_records, read_record
from BrainPrepLib.study.visits import anchors, grouping, links, notes, reused_paths, visit_index
from BrainPrepLib.study.visits.patient_keys import PatientKeys
from BrainPrepLib.study.visits.scene_names import named_by_visit
from BrainPrepLib.study.visits.table import SeriesRow, series_rows

SUMMARY = "summary.csv"


class Worklist:
    """The cases under review, with their results. If `cases` is None, all that the output folder knows of.

    Cases that have labels are put into visits, and with `visits` all are. They stay so. `held` are the headers of a
    host's volumes, by their cases' keys.
    """

    def __init__(
        self,
        out: Path,
        cases: Sequence[Case] | None = None,
        *,
        visits: bool = False,
        held: Mapping[str, Tags] | None = None,
    ) -> None:
        self.held, self._identities = held or {}, dict[str, str]()
        self.out = bids.cases_folder(Path(os.path.abspath(out)))
        self.ledger = Ledger(self.out)
        self.remarks: list[str] = []
        """What was passed over when the cases were found."""
        if (top := bids.top_folder(self.out)) != self.out and (top / FILE).exists():
            self.remarks.append(
                f"{top} holds an earlier review too; the manual's page on upgrading says how to open it."
            )
        groups = visits or any(case.labels for case in cases or ())
        if groups:
            self.out.mkdir(parents=True, exist_ok=True)
        self._set_displaced_aside()
        with locked(self.out) if groups else nullcontext():  # a visit names its series' folders before they are there
            every, asked = self._find(cases and named_by_visit(cases, self.out, self.held))
            records = {item.case.name: item.record for item in every}
            if groups or any(item.case.stored_as for item in every):
                wanted = [item.case for item in (every if cases is None else every[:asked])]
                with locked(self.out), suppress(*(() if groups else (OSError,))):
                    grouped = grouping.Grouping(self.out, records.get, held)
                    grouped.add(wanted, by_files=visits)
                    grouped.save()
                    self.remarks += grouped.remarks
        self._was_given_cases = cases is not None
        self.items = every if cases is None else every[:asked]
        self.others = every[len(self.items) :]
        """Cases that the output folder knows of, and that were not asked for: their scans may be gone."""
        self.reload_visits()
        self.reload_reviews()
        if groups:
            self.renew_notes()

    def _set_displaced_aside(self) -> None:
        """A result whose path now holds another study keeps its folder, as if its scan had been archived."""
        for case in reused_paths.displaced(self.out):
            with suppress(OSError), locked(self.out):
                self.ledger.relink(case)
                failures.update(self.out, [replace(case, path=Path(case.stored_as))], {})
                grouped = grouping.Grouping(self.out, links.records_in(self.out))
                grouped.add([case], by_files=False)
                grouped.save()
            self.remarks.append(
                f"Another study now lies where the scan of {case.name} was. It gets a folder of its own."
            )

    def _find(self, cases: Sequence[Case] | None) -> tuple[list[Item], int]:
        """The cases, with those that were asked for first, and the number of those."""
        records, failed = dict(all_records(self.out)), failures.read(self.out)
        with self.ledger.reviews.open() as transaction:
            claims = {
                **grouping.claims(self.out),
                **{name: f.input for name, f in failed.items()},
                **transaction.claims(),
            }
        claims |= {name: {**record.input, "digest": record.sha256["input"]} for name, record in records.items()}
        named = [] if cases is None else assign_folders(cases, self.out, claims)
        for case in named:
            if case.stored_as and not os.path.exists(case.stored_as):
                was = input_paths.case_from(case.name, claims[case.name], self.out)
                if failed.pop(case.name, None) is not None:
                    with suppress(OSError):
                        failures.update(self.out, [case], {})
                if (record := self.ledger.relink(_with_companions_of(was, case))) is not None:
                    records[case.name] = record
        known = [
            input_paths.case_from(name, claims[name], self.out)
            for name in sorted(claims.keys() - {c.name for c in named})
        ]
        errors = {name: failure.error for name, failure in failed.items()}
        return [Item(case, records.get(case.name), error=errors.get(case.name, "")) for case in named + known], len(
            named
        )

    @classmethod
    @without_collecting()
    def open(
        cls, source: Path, out: Path | None = None, *, raw: bool = False, visits: bool | None = False
    ) -> "Worklist":
        """Scans, a table, or the output of a run. Results go to `out`, or else near the source.

        If `visits` is None, a study stays as it is, and a new one is put into visits if its files tell them.
        """
        if is_output(source):
            return cls(source, visits=bool(visits))
        if not source.exists():
            raise InputError(f"{source}: no such file or folder; check the path")
        remarks: list[str] = []
        out = out or default_output(source)
        grouped = bool(visit_index.read_entries(bids.cases_folder(out)))
        is_new = not is_output(out)
        may_group = visits or (visits is None and (grouped or (is_new and not is_table(source))))
        cases = find_cases([source], raw=raw, remark=remarks.append, output=out, visits=may_group)
        if visits is None:
            visits = grouped or (is_new and grouping.files_name_visits(cases))
            if visits and not may_group:
                return cls.open(source, out, raw=raw, visits=True)
        worklist = cls(out, cases, visits=visits)
        worklist.remarks += remarks
        return worklist

    def reload_visits(self) -> None:
        self.visits = visit_index.visits_of(self.out)
        self.by_name = {item.case.name: item for item in self.items + self.others}
        entries = visit_index.entries_by_series(self.out)
        for name, item in self.by_name.items():
            item.visit, item.visit_entry = self.visits.get(name), entries.get(name)
            self.check_dependencies(item)

    @property
    def is_grouped(self) -> bool:
        return any(item.visit_entry for item in self.by_name.values())

    def record_of(self, name: str) -> Record | None:
        return self.by_name[name].record if name in self.by_name else None

    def renew_notes(self) -> None:
        """Have each stored result say what is a guess about its visit now. No rating depends on that."""
        for name, item in self.by_name.items():
            if item.record is None:
                continue
            wanted = notes.visit_notes(item.visit, name, item.record, self.record_of)
            if wanted != item.record.visit_notes:
                with suppress(OSError), locked(self.out):  # a folder that cannot be written stays as it is
                    if (record := read_record(self.out / name)) is not None:
                        item.record = notes.with_notes(record, wanted)
                        item.record.write(self.out / name)

    @cached_property
    def _keys(self) -> PatientKeys:
        return PatientKeys.read(self.out)

    def tags_of(self, case: Case) -> Tags:
        return reused_paths.own_tags(case, self._keys, self.held)

    def identity_of(self, case: Case) -> str:
        """The patient's name and ID and the date, while the scan is at hand to say them. They are never stored."""
        if case.key not in self._identities:
            self._identities[case.key] = self.tags_of(case).identity
        return self._identities[case.key]

    def rows(self) -> list[SeriesRow]:
        """The grouping, as the table that a user can correct."""
        cases = {name: item.case for name, item in self.by_name.items()}
        return list(series_rows(visit_index.read_entries(self.out), cases, self.record_of))

    def drop_deleted_anchors(self) -> None:
        """An anchor that has neither a scan nor a result would hold up its visit for ever, so another is chosen."""
        asked = {item.case.name for item in self.items}

        def has_scan(case: Case) -> bool:
            if case.path is None:
                return case.name in asked and case.grid is not None
            return os.path.lexists(case.path)

        def is_deleted(name: str) -> bool:
            item = self.by_name.get(name)
            return item is not None and not (item.record or has_scan(item.case) or (self.out / name).exists())

        if not any(map(is_deleted, {visit.anchor for visit in self.visits.values()})):
            return
        at_hand = {name: item.case for name, item in self.by_name.items() if has_scan(item.case)}
        with suppress(OSError):  # a folder that cannot be written stays as it is
            dropped = anchors.drop_deleted_anchors(self.out, is_deleted, at_hand, links.records_in(self.out))
            self.remarks += [f"{name} has neither a scan nor a result, and has left its visit." for name in dropped]
            self.others = [item for item in self.others if item.case.name not in dropped]
            if not self._was_given_cases:  # one that was asked for stays, so that it fails and says why
                self.items = [item for item in self.items if item.case.name not in dropped]
            self.reload_visits()

    def check_dependencies(self, item: Item) -> None:
        if item.record is not None and (item.visit or item.record.link):
            wanted = links.wanted_link(item.visit, item.case.name, self.record_of)
            item.out_of_date = not links.link_is_current(item.record.link, wanted)

    def series_of(self, item: Item) -> list[Item]:
        """Those of its visit, the anchor first; or itself alone."""
        return [self.by_name[name] for name in item.visit.series if name in self.by_name] if item.visit else [item]

    def reload_reviews(self) -> None:
        items = self.items + self.others
        records = {item.case.name: item.record for item in items if item.record}
        reviewed = self.ledger.all_reviews((item.case for item in items), records)
        for item in items:
            item.review = reviewed.get(item.case.name, item.review)

    def looked_at(self) -> list[Item]:
        """Every case, by name, after comparing its files with its record."""
        items = sorted(self.items + self.others, key=lambda item: item.case.name)
        for item in items:
            item.check_files(self.out)
        return items

    @without_collecting()
    def as_on_disk(self) -> list[Item]:
        """Every case that has a result, a rating or a failure, or was asked for, as it is at this moment."""
        return Worklist(self.out, [item.case for item in self.items]).looked_at()

    def remember_place(self, reader: str, item: Item) -> None:
        with locked(self.out), self.ledger.reviews.open(write=True) as transaction:
            transaction.remember_place(reader, item.case.name)

    def place_of(self, reader: str) -> str | None:
        with self.ledger.reviews.open() as transaction:
            return transaction.place(reader)

    def resume_at(self, reader: str, order: Sequence[Item]) -> Item | None:
        """Where the reader stopped; if that case is gone, the first that they have not rated, or else the first."""
        name = self.place_of(reader)
        for wanted in (
            lambda item: item.case.name == name,
            lambda item: not (item.review.rating_by(reader) or item.left_out),
            lambda item: True,
        ):
            if (found := next(filter(wanted, [*order, *self.items]), None)) is not None:
                return found
        return None

    def save_failures(self) -> None:
        failed = {
            i.case.name: Failure(i.error, self.ledger.claim(i.case, i.record)) for i in self.items if i.has_failed
        }
        failures.update(self.out, (item.case for item in self.items), failed)


def _with_companions_of(was: Case, case: Case) -> Case:
    """A moved scan keeps the files that went with it, which may have moved along."""
    assert was.path is not None and case.path is not None
    companions = {}
    for role, path in was.companions.items():
        with suppress(ValueError):  # on another drive
            along = Path(os.path.normpath(case.path.parent / os.path.relpath(path, was.path.parent)))
            path = along if along.exists() and not path.exists() else path
        companions[role] = path
    return replace(case, companions=companions | case.companions)


def summarise(out: Path) -> list[Item]:
    """Write the tables of all that an output folder holds, whoever put it there."""
    with locked(bids.cases_folder(out)):
        worklist = Worklist(out)
        worklist.renew_notes()
        items = worklist.looked_at()
        for item in (item for item in items if item.visit_entry is not None):
            stored.renew(worklist.out, item.case.name)
        top = bids.top_folder(worklist.out)
        try:
            export(top / SUMMARY, items, relative=Manifest.read(worklist.out).is_anonymised)
            if worklist.is_grouped or (top / tables.VISITS).exists():
                tables.write_tables(top, tables.visit_rows(worklist.out, items))
                bids.ignore_tables(top, tables.FILES)
        except PermissionError as error:
            path = error.filename2 or top / SUMMARY  # the second name of a rename is the table that is in use
            raise BrainPrepError(
                f"cannot write {path}; close it in any other program, and check its permissions"
            ) from error
    return items


def refresh_summary(out: Path) -> None:
    """For a single scan that is added to a folder: only a table that is there already is written again."""
    if (out / SUMMARY).exists():
        with suppress(BrainPrepError):
            summarise(out)


def locate(out: Path, folder: Path, *, raw: bool = False) -> int:
    """Look in a folder for the scans that have moved. Returns how many were found."""
    return sum(bool(item.case.stored_as) for item in Worklist(out, find_cases([folder], raw=raw, output=out)).items)


def is_output(folder: Path) -> bool:
    folder = bids.cases_folder(folder)
    if not folder.is_dir():
        return False
    if any((folder / name).exists() for name in (FILE, failures.FILE, visit_index.FILE)):
        return True
    with os.scandir(folder) as entries:
        return any(os.access(f"{entry.path}/{RESULT_FILE}", os.F_OK) and read_record(entry.path) for entry in entries)


def default_output(source: Path) -> Path:
    """Where results go unless the user says: in or beside the study, so that the two move together."""
    if not source.is_dir() and not is_index(source):
        return source.with_name(f"{source.stem}_brainprep")
    source = source if source.is_dir() else source.parent
    return source / "derivatives" / "brainprep" if is_bids(source) else source / "brainprep"
