"""Bringing one series' comparison up to date in a run, and saying what came of it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from BrainPrepLib.errors import describe
from BrainPrepLib.study.changes import making, stored
from BrainPrepLib.study.changes.pairing import NotComparableError
from BrainPrepLib.study.visits.earlier import Against

COMPARED, KEPT, NOT_COMPARABLE, FAILED = "compared", "compared before", "not comparable", "failed to compare"


@dataclass(frozen=True)
class Outcome:
    kind: str
    sentences: str
    identity: str = ""


def compare_if_needed(out: Path, name: str, against: Against) -> Outcome:
    """A failure ends this comparison alone, and leaves both results as they are."""
    try:
        found, kind = stored.current(out, name, against), KEPT
        if found is None or not found.has_files:
            found, kind = making.make(out, name, against)[0], COMPARED
        elif found.stored_as is not against:
            found = making.copy_to_own_files(found)
    except NotComparableError as error:
        return Outcome(NOT_COMPARABLE, f"{name} was not compared. {error}")
    except Exception as error:
        return Outcome(FAILED, f"{name}: its comparison failed: {describe(error)}")
    count = len(found.candidates)
    said = f"{name} against {found.record.earlier}: {count} {'candidate' if count == 1 else 'candidates'}."
    return Outcome(kind, " ".join([said, *found.notes]), found.identity)


def compare_against(out: Path, name: str, wanted: Iterable[Against]) -> list[Outcome]:
    """Where the baseline is also the visit before, the two are one comparison and have one outcome."""
    outcomes: dict[str, Outcome] = {}
    for against in wanted:
        new = compare_if_needed(out, name, against)
        old = outcomes.get(key := new.identity or new.sentences, new)
        fuller = max(old, new, key=lambda each: len(each.sentences))
        outcomes[key] = replace(fuller, kind=COMPARED if COMPARED in (old.kind, new.kind) else new.kind)
    return list(outcomes.values())
