"""What each series depends on, read from the study's folder, and whether its result is still up to date."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.formats.files import reading
from BrainPrepLib.formats.nifti import placed_header
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.methods.core.outputs import BRAIN, DRAWN_LESION, LESION, MASK, NETWORK_MASK, WARP
from BrainPrepLib.methods.registration.dependencies import OWN_WARP, Base, Dependencies, Link, Source
from BrainPrepLib.study.inputs import digests
from BrainPrepLib.study.storage.records import Record, read_record
from BrainPrepLib.study.storage.store import read_image, read_mask, read_warp
from BrainPrepLib.study.visits.visit_index import BY_USER, Visit, visits_of

Records = Callable[[str], Record | None]
OUT_OF_DATE = Flag(
    Code.OUT_OF_DATE,
    "Another series of this patient has changed since this result was made, so its mask or alignment may differ. "
    "Reprocess it.",
)
BORROWED_WARP = Flag(
    Code.OUT_OF_DATE,
    "An earlier release gave this visit the baseline's warp, so its Jacobian and its atlas's volumes are the "
    "baseline's, and not its own. Reprocess it.",
)


def has_borrowed_warp(record: Record | None) -> bool:
    """Up to release 0.6 a later visit's anchor took the baseline's warp, and with it lost its `template_match`."""
    if record is None or record.link is None or not record.link.is_anchor or record.link.to_base is None:
        return False
    return WARP.file in record.files and not {OWN_WARP, "template_match"} & record.measures.keys()


def why_out_of_date(record: Record | None) -> Flag:
    return BORROWED_WARP if has_borrowed_warp(record) else OUT_OF_DATE


def _warp_to_share(record: Record) -> str | None:
    """The digest of the warp that the other series of an anchor's visit take."""
    return None if has_borrowed_warp(record) else record.files.get(WARP.file)


def records_in(out: Path) -> Records:
    return lambda name: read_record(out / name)


def _scans_digest(record: Record | None, base: Record | None) -> str:
    """`Link.scans` for the scans of these two results. It is empty if either result is missing."""
    return digests.text_digest(record.sha256["input"], base.sha256["input"]) if record and base else ""


def _drawn(visit: Visit, name: str, records: Records) -> list[tuple[str, str, str, list[list[float]] | None]]:
    """For each other series with a lesion of its own: its name, that file and its digest, and the way to the anchor.

    A series that was aligned with an earlier scan of the anchor is left out until it has been aligned again.
    """
    found: list[tuple[str, str, str, list[list[float]] | None]] = []
    for other in (other for other in visit.series if other != name):
        if (record := records(other)) is None or record.own_lesion is None:
            continue
        link, scans = record.link, _scans_digest(record, records(visit.anchor))
        if other == visit.anchor:
            found.append((other, record.own_lesion_file, record.own_lesion, None))
        elif link is not None and link.to_base is not None and (link.depends_on, link.scans) == (visit.anchor, scans):
            found.append((other, record.own_lesion_file, record.own_lesion, link.to_base))
    return found


def wanted_link(visit: Visit | None, name: str, records: Records) -> Link | None:
    """What a result made now would depend on. None for a case that has nothing to do with any other."""
    if visit is None:
        return None
    details, source = visit.entry.details[name], records(visit.source_of(name)) if visit.source_of(name) else None
    is_alone = len(visit.series) == 1 and visit.earlier is None and visit.base is None
    if is_alone and not (details.is_map or details.evidence == BY_USER):
        return None
    depends_on, is_anchor = visit.base_of(name), name == visit.anchor
    base = records(depends_on) if depends_on else None
    taken = [(digest, way) for _, _, digest, way in _drawn(visit, name, records)]
    registered = base and (base.sha256["input"], base.to_template, None if is_anchor else _warp_to_share(base))
    identity = digests.text_digest(registered, taken) if depends_on or taken else ""
    if details.is_map:
        is_distorted = source is not None and visit.entry.details[visit.source_of(name)].is_distorted
        followed = source and (source.link and source.link.to_base, is_distorted and source.files[MASK.file])
        identity = digests.text_digest(identity, "map", followed)
    elif details.revision:
        identity = digests.text_digest(identity, details.revision)
    scans = _scans_digest(records(name), base)
    if base is None or is_anchor:
        return Link(is_anchor, depends_on, identity, scans=scans)
    return Link(is_anchor, depends_on, identity, base.files[MASK.file], base.edited, scans)


def link_is_current(stored: Link | None, wanted: Link | None) -> bool:
    """A result that is in no visit will do for an anchor that takes nothing from others, and the reverse."""
    stored, wanted = stored or Link(True), wanted or Link(True)
    same_mask = stored.mask_identity == wanted.mask_identity or not (stored.shares_mask or stored.takes_edits)
    same_scans = stored.scans == wanted.scans or not (stored.scans and wanted.scans)
    same_base = (stored.is_anchor, stored.depends_on) == (wanted.is_anchor, wanted.depends_on)
    return same_mask and same_scans and same_base and stored.identity == wanted.identity


def is_up_to_date(out: Path, name: str, link: Link | None) -> bool:
    return link_is_current(link, wanted_link(visits_of(out).get(name), name, records_in(out)))


def is_aligned(visit: Visit, name: str, records: Records) -> bool:
    """Whether its stored alignment is with its present base, and between their present scans."""
    record, base = records(name), visit.base_of(name)
    if record is None or record.link is None or record.link.depends_on != base:
        return False
    return record.link.scans == _scans_digest(record, records(base))


def dependencies_for(out: Path, name: str, input_digest: Callable[[], str]) -> Dependencies | None:
    visit, stored = visits_of(out).get(name), read_record(out / name)
    known = {each: read_record(out / each) for each in (*visit.series, visit.baseline.anchor)} if visit else {}
    if visit is not None and stored is not None:  # the result that is made now will be of the scan as it is now
        known[name] = replace(stored, sha256=stored.sha256 | {"input": input_digest()})
    if visit is None or (link := wanted_link(visit, name, known.get)) is None:
        return None
    try:
        lesions = []
        for other, file, _, way in _drawn(visit, name, known.get):
            lesion = read_mask(out / other / file).part()
            lesions.append(lesion if way is None else lesion.moved(np.array(way)))
        details = visit.entry.details[name]
        derived = details.kind if details.is_map else "" if details.evidence == BY_USER else None
        dependencies = Dependencies(
            link, None, tuple(lesions), _borrowed(out / name, stored), details.is_distorted, derived
        )
        if (base := known.get(link.depends_on)) is None:
            return dependencies
        scans = digests.text_digest(input_digest(), base.sha256["input"])
        if (source := _source(out, visit, name, known.get)) is not None:
            link, dependencies = replace(link, to_base=source.to_base), replace(dependencies, source=source)
        elif stored is not None and stored.link is not None and stored.link.scans == scans:
            link = replace(link, to_base=stored.link.to_base, by_outline=stored.link.by_outline)
        return replace(dependencies, link=replace(link, scans=scans), base=_base(out / link.depends_on, base))
    except InputError as error:
        raise InputError(f"{name} depends on the other results of its visit: {error}") from error


def _source(out: Path, visit: Visit, name: str, records: Records) -> Source | None:
    """For a derived map whose source has a result that is aligned with the anchor."""
    other = visit.source_of(name)
    record = records(other) if other else None
    if other == visit.anchor:
        return Source(other, np.eye(4).tolist())
    if record is None or record.link is None or record.link.to_base is None or record.link.depends_on != visit.anchor:
        return None
    is_distorted = visit.entry.details[other].is_distorted
    return Source(other, record.link.to_base, read_mask(out / other / MASK.file) if is_distorted else None)


def _base(folder: Path, record: Record) -> Base | None:
    mask = read_mask(folder / MASK.file)
    if not mask.data.any():
        return None
    with reading(folder / MASK.file):
        geometry = placed_header(folder / MASK.file)[0].nifti_geometry
    to_template = None if record.to_template is None else np.array(record.to_template)
    return Base(
        partial(_brain, folder),
        mask,
        geometry,
        to_template,
        record.settings(folder.parent).template_path,
        partial(read_warp, folder, record) if _warp_to_share(record) is not None else None,
        read_mask(folder / NETWORK_MASK.file) if NETWORK_MASK.file in record.files else None,
    )


def _brain(folder: Path) -> Volume:
    return read_image(folder / BRAIN.file)[0].whole()


def _borrowed(folder: Path, record: Record | None) -> Patch | None:
    if record is None or record.link is None or LESION.file not in record.files or not (folder / LESION.file).exists():
        return None
    whole = read_mask(folder / LESION.file).whole()
    if DRAWN_LESION.file in record.files:
        whole.data[read_mask(folder / DRAWN_LESION.file).whole().data > 0] = 0
    return Patch.of(whole) if whole.data.any() else None
