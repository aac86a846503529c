"""Choosing the series that a visit's others are aligned with: first by the headers, and then by the results."""

from collections.abc import Callable, Collection, Mapping
from enum import IntEnum
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.flags import Code
from BrainPrepLib.formats import series_kinds as kinds
from BrainPrepLib.imaging.scan import LOOKS_LIKE_A_MASK
from BrainPrepLib.study.inputs import input_paths
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.storage.locks import locked
from BrainPrepLib.study.storage.records import Record
from BrainPrepLib.study.visits import visit_index
from BrainPrepLib.study.visits.links import Records
from BrainPrepLib.study.visits.metadata import tags_of
from BrainPrepLib.study.visits.series_info import BY_IMAGE, REASONS, describe_series
from BrainPrepLib.study.visits.visit_index import BY_EARLIER_RELEASE, BY_USER, SeriesEntry, VisitEntry


class Grade(IntEnum):
    """How fit a result is for others to depend on. The numbers are stored."""

    FAILED = 0
    NO_HEAD = 1
    PARTIAL = 2
    DOUBTFUL = 3
    GOOD = 4


_FLAGS = {
    Grade.NO_HEAD: {Code.NO_BRAIN, Code.NOT_A_HEAD, Code.NO_ANATOMY, Code.CT},
    Grade.PARTIAL: {Code.CUT_OFF},
    Grade.DOUBTFUL: {
        *(Code.POOR_MATCH, Code.IMPLAUSIBLE_SCALE, Code.IMPLAUSIBLE_SHAPE, Code.MASK_WRONG, Code.OVERFLOW),
        *(Code.NO_ORIENTATION, Code.WRONG_ORIENTATION, Code.NO_SIGNAL, Code.ERASED),
    },
}
FAULTS = {
    Grade.FAILED: "could not be processed",
    Grade.NO_HEAD: "shows no whole head",
    Grade.PARTIAL: "shows only a part of the brain",
    Grade.DOUBTFUL: "has a doubtful result",
}
_MOST_TRIALS = 3  # if so many are doubtful, the cause is likely to be the head and not the series


def _grade(record: Record) -> Grade:
    codes = {flag.code for flag in record.flags}
    return next((grade for grade, bad in _FLAGS.items() if codes & bad), Grade.GOOD)


def _rank(details: SeriesEntry) -> tuple[bool, bool, bool, bool]:
    """A series is never an anchor in place of a usable one with a higher rank."""
    return not details.kind_is_not_for_us, not details.is_map, not details.is_distorted, not details.is_reformat


def choose_by_headers(entry: VisitEntry, records: Records) -> None:
    """For a visit whose series have changed.

    An anchor that has a result stays, unless one of a higher rank has come. Among the others, an edited series is
    preferred, so that its edit reaches the rest.
    """
    members = entry.members
    if entry.anchor not in members:
        entry.anchor_chosen_by = ""
    elif entry.anchor_chosen_by == BY_USER:
        return

    def fitness(name: str) -> tuple[object, ...]:
        details, record = entry.details[name], records(name)
        grade = Grade.GOOD if details.trial is None else details.trial[0]
        stays = name == entry.anchor and record is not None
        return grade > Grade.NO_HEAD, _rank(details), stays, bool(record and record.edited), grade, details.merit or 0

    entry.anchor = max(members, key=fitness, default="")


def read_missing_details(entry: VisitEntry, out: Path) -> None:
    """An earlier release stored nothing about a visit's series. None of those is left out now, as it may be rated."""
    for name, old in entry.details.items():
        case = input_paths.case_from(name, entry.series[name], out)
        if old.merit is None and case.path is not None and case.path.exists():
            new = entry.details[name] = describe_series(case, tags_of(case))
            new.left_out, new.trial, new.said, new.is_wanted = old.left_out, old.trial, old.said, old.is_wanted
            new.has_own_outline = old.has_own_outline


def _kind_shown_by(details: SeriesEntry, record: Record | None, error: str) -> str:
    """One of the kinds that are not for us, if the result or the failure shows that. Else it is empty."""
    if record is None:
        return kinds.MASK if LOOKS_LIKE_A_MASK in error else ""
    codes = {flag.code for flag in record.flags}
    is_aligned = record.link is not None and record.link.to_base is not None
    # By itself a slab is hard to tell from something that is no head, and a map has the looks of neither.
    has_no_head = codes & {Code.NO_BRAIN, Code.NOT_A_HEAD} and not (is_aligned or details.is_slab or details.is_map)
    return kinds.CT if Code.CT in codes else kinds.NOT_A_HEAD if has_no_head else ""


def _anchors_grade(entry: VisitEntry, record: Record | None, error: str, *, is_reviewed: bool) -> Grade | None:
    """None while the series has not been processed as an anchor."""
    if record is None:
        return Grade.FAILED if error else None
    if record.link is not None and not record.link.is_anchor:
        return None
    is_trusted = is_reviewed or bool(entry.anchor_chosen_by)
    return Grade.GOOD if _grade(record) is Grade.DOUBTFUL and is_trusted else _grade(record)


def _next_anchor(entry: VisitEntry) -> str:
    """The best series that has not been tried; or the best of those that have, if no other is likely to do better."""
    details = entry.details
    by_header = sorted(entry.members, key=lambda name: (_rank(details[name]), details[name].merit or 0), reverse=True)
    grades = {name: trial[0] for name in by_header if (trial := details[name].trial) is not None}
    best = max(grades, key=grades.__getitem__, default="")
    for name in (name for name in by_header if name not in grades):
        if not best or (grades[best] <= Grade.NO_HEAD and not details[name].is_map):
            return name
        if all(_rank(details[name])[:3]) and not details[name].is_slab and len(grades) < _MOST_TRIALS:
            return name
    return best


def _reconsidered(entry: VisitEntry, records: Records, errors: Mapping[str, str], reviewed: Collection[str]) -> bool:
    """Note in the entry what the results show. True if that has changed it."""
    changed = False
    for name in (name for name in entry.members if name not in reviewed):
        details = entry.details[name]
        if details.trial is not None and details.trial[0] == Grade.FAILED and records(name) is not None:
            details.trial, changed = None, True
        is_kept = details.is_wanted or (name == entry.anchor and entry.anchor_chosen_by == BY_USER)
        if not is_kept and (kind := _kind_shown_by(details, records(name), errors.get(name, ""))):
            details.kind, details.evidence, details.left_out, changed = kind, BY_IMAGE, REASONS[kind], True
    if entry.anchor not in entry.members:
        return changed
    details, record = entry.details[entry.anchor], records(entry.anchor)
    is_reviewed = any(name in reviewed for name in entry.members)
    grade = _anchors_grade(entry, record, errors.get(entry.anchor, ""), is_reviewed=is_reviewed)
    scan = record.sha256["input"] if record else ""
    # A poor grade is kept for as long as the scan is, since to align it with a good one hides its faults.
    if grade is None or (details.trial is not None and details.trial[1] == scan):
        return changed
    trial = None if grade is Grade.GOOD else (int(grade), scan)
    changed, details.trial = changed or trial != details.trial, trial
    return changed


def reconsider(
    out: Path, name: str, records: Records, errors: Mapping[str, str], is_reviewed: Callable[[str], bool]
) -> list[str] | None:
    """After a series was processed or has failed: leave out what is not for us, and replace a poor anchor.

    Gives sentences on what has changed, or None if nothing has. A visit that a reader has worked on keeps its anchor.
    """
    known = visit_index.entries_by_series(out).get(name)
    if known is None or not _may_change(known, records, errors):
        return None
    with locked(out):
        entries = visit_index.read_entries(out)
        entry = next((entry for entry in entries if name in entry.series), None)
        if entry is None:
            return None
        reviewed, anchor, members = set(filter(is_reviewed, entry.series)), entry.anchor, entry.members
        changed = _reconsidered(entry, records, errors, reviewed)
        if anchor and (anchor not in entry.members or _should_give_way(entry, reviewed)):
            read_missing_details(entry, out)
            entry.anchor = _next_anchor(entry)
        if not changed and entry.anchor == anchor:
            return None
        said = [f"{each} is left out. {entry.details[each].left_out}" for each in members if each not in entry.members]
        if entry.anchor != anchor:
            entry.anchor_chosen_by = ""
            if anchor in entry.members and (trial := entry.details[anchor].trial):
                said.append(f"{anchor} {FAULTS[Grade(trial[0])]}, so {entry.anchor} is its visit's anchor.")
        visit_index.write_entries(out, entries)
    return said


def _should_give_way(entry: VisitEntry, reviewed: Collection[str]) -> bool:
    trial = entry.details[entry.anchor].trial
    if trial is None or entry.anchor_chosen_by == BY_USER or any(name in reviewed for name in entry.members):
        return False
    return entry.anchor_chosen_by != BY_EARLIER_RELEASE or trial[0] <= Grade.NO_HEAD


def _may_change(entry: VisitEntry, records: Records, errors: Mapping[str, str]) -> bool:
    """A quick look, since to read and write the visits of a large study takes long."""
    poor = (name in errors or ((record := records(name)) and _grade(record) < Grade.GOOD) for name in entry.members)
    return any(poor) or any(entry.details[name].trial for name in entry.members)


def choose_anchor(out: Path, name: str) -> None:
    """The user's own choice, which no result overrules."""
    with locked(out):
        entries = visit_index.read_entries(out)
        entry = next((entry for entry in entries if name in entry.members), None)
        if entry is None:
            raise InputError(f"{name} is in no visit, so it cannot be an anchor")
        entry.anchor, entry.anchor_chosen_by = name, BY_USER
        visit_index.write_entries(out, entries)


def drop_deleted_anchors(
    out: Path, is_deleted: Callable[[str], bool], at_hand: Mapping[str, Case], records: Records
) -> list[str]:
    """Take out each deleted anchor that a scan `at_hand` depends on, and choose another. Gives their names.

    Where nothing that depends on it is at hand either, the scans have probably moved, so the visit stays as it is.
    """
    with locked(out):
        entries, dropped = visit_index.read_entries(out), list[str]()
        for own in visit_index.by_patient(entries).values():
            while (entry := _held_up(own, is_deleted, at_hand)) is not None:
                for name in list(filter(is_deleted, entry.series)):
                    entry.remove(name)
                    dropped.append(name)
                read_missing_details(entry, out)
                choose_by_headers(entry, records)
        if dropped:
            visit_index.write_entries(out, [entry for entry in entries if entry.series])
    return dropped


def _held_up(own: list[VisitEntry], is_deleted: Callable[[str], bool], at_hand: Collection[str]) -> VisitEntry | None:
    """One of a patient's visits whose anchor is deleted, though a scan at hand depends on it."""
    for visit in dict.fromkeys(visit_index.visits_from(own).values()):
        depending = own if visit.base is None else [visit.entry]
        if is_deleted(visit.anchor) and any(name in at_hand for entry in depending for name in entry.members):
            return visit.entry
    return None
