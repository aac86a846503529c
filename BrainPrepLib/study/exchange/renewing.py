"""Keeping a copy's results up to date with each other, when an export has given their scans or files new digests."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.study.storage.records import Record
from BrainPrepLib.study.visits import visit_index
from BrainPrepLib.study.visits.links import wanted_link


def renew_links(worklist: Worklist, staging: Path, names: Mapping[str, str], records: dict[str, Record]) -> None:
    """A result that is out of date in the study stays so in the copy, and no other becomes so.

    `names` gives each case's name in the copy, and `records` are the copy's. Its visits must have been written.
    """
    visits = visit_index.visits_from(visit_index.read_entries(staging))
    for parts in (("scans",), ("identity", "mask_identity")):  # the identities depend on the other series' `scans`
        for name, new_name in names.items():
            record = records.get(new_name)
            if record is None or record.link is None:
                continue
            was = wanted_link(worklist.visits.get(name), name, worklist.record_of)
            now = wanted_link(visits.get(new_name), new_name, records.get)
            held = {part: getattr(now, part) for part in parts if now and was and _same(record, was, part)}
            if (link := replace(record.link, **held)) != record.link:
                records[new_name] = replace(record, link=link)
                records[new_name].write(staging / new_name)


def _same(record: Record, wanted: object, part: str) -> bool:
    return bool(getattr(record.link, part) == getattr(wanted, part))
