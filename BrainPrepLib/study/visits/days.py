"""The days between a patient's visits. Their dates are never stored."""

from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, timedelta

from BrainPrepLib.study.visits.visit_index import VisitEntry

_DAY = timedelta(days=1)


def count_days(
    entries: Sequence[VisitEntry],
    counted_with: Mapping[int, str],
    known_time: Callable[[VisitEntry], datetime | None],
    time_in_files: Callable[[VisitEntry], datetime | None],
) -> None:
    """Set the `days` of one patient's visits, so that all count from the same moment.

    `counted_with` names, by each entry's `id`, the patient among whose visits its days were counted so far. A visit
    whose own time is not known keeps its distance from those. The files are read only if nothing else will do.
    """
    times = {id(entry): time for entry in entries if (time := known_time(entry)) is not None}
    counted = [entry for entry in entries if entry.days is not None]
    if not times and len({counted_with[id(entry)] for entry in counted}) <= 1:
        return
    origins = {
        counted_with[id(entry)]: times[id(entry)] - entry.days * _DAY
        for entry in counted
        if id(entry) in times and entry.days is not None
    }
    for entry in (entry for entry in entries if id(entry) not in times):
        group = counted_with.get(id(entry), "")
        if entry.days is not None and group in origins:
            times[id(entry)] = origins[group] + entry.days * _DAY
        elif (time := time_in_files(entry)) is not None:
            times[id(entry)] = time
    first = min(times.values(), default=datetime.min)
    for entry in entries:
        entry.days = round((times[id(entry)] - first) / _DAY, 5) if id(entry) in times else None
