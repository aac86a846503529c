"""Sentences on what a visit's counts leave out: a disagreement, and work that is unfinished or set aside."""

from collections.abc import Iterator

from BrainPrepLib.analyses.change.lesions import KINDS
from BrainPrepLib.study.changes.counts import DISPUTED, ReadersVisit, VisitChanges
from BrainPrepLib.study.report.wording import counted


def _confirmed(own: ReadersVisit) -> str:
    """Such as "2 new lesions (310 mm³) and 1 smaller lesion (42.5 mm³)"."""
    totals = ((kind, own.totals[f"{kind}_count"], own.totals[f"{kind}_mm3"]) for kind in KINDS)
    kinds = (f"{n} {kind} {'lesion' if n == 1 else 'lesions'} ({mm3:g} mm³)" for kind, n, mm3 in totals if n)
    return " and ".join(kinds) or "no lesion"


def reading_notes(changes: VisitChanges) -> Iterator[tuple[str, list[str]]]:
    """Each note with the series that it is about."""
    if changes.status == DISPUTED:
        views = "; ".join(f"{reader} confirmed {_confirmed(own)}" for reader, own in changes.finished.items())
        series = (name for own in changes.finished.values() for name in own.series_read)
        yield f"The readers disagree about the lesions: {views}.", list(dict.fromkeys(series))
    for reader, own in changes.readers.items():
        is_all_set_aside = not own.lesions and set(own.unfinished) <= set(changes.set_aside.get(reader, ()))
        if own.unfinished and not is_all_set_aside:
            said = f"The reading of {' and '.join(own.unfinished)} by {reader} is not finished."
            yield f"{said} So far they have confirmed {_confirmed(own)}, which the counts leave out.", own.unfinished
    for reader, names in changes.set_aside.items():
        said = f"Decisions by {reader} on {' and '.join(names)} have been set aside and are not counted"
        yield f"{said}, because the comparison on which they were made is out of date or missing.", names


def volume_notes(changes: VisitChanges) -> Iterator[str]:
    """Which of the volumes that are given were not wholly measured."""
    for reader, own in changes.finished.items():
        for kind in KINDS:
            if volumes := [lesion.volume_mm3 for lesion in own.unmeasured if lesion.kind == kind]:
                yield (
                    f"The volume of the {kind} lesions includes {sum(volumes):.1f} mm³ that were not measured: "
                    f"{reader} added {counted(len(volumes), 'lesion')} with no outline, and such a lesion counts as a "
                    "ball 4 mm across."
                )
