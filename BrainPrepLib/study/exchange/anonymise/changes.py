"""Comparisons with earlier visits, and readers' decisions on them, written anew."""

import json
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from BrainPrepLib.analyses.change.lesions import KINDS, ChangedLesion, Point, Verdict
from BrainPrepLib.formats.tables import write_table
from BrainPrepLib.methods.core.outputs import CHANGE, FINDINGS, MASK, MATCHED_EARLIER, MATCHED_LATER
from BrainPrepLib.quality.faded_lesions import place_in_words
from BrainPrepLib.study.changes import stored
from BrainPrepLib.study.changes.pairing import NotComparableError, pairing_of, possible_identities
from BrainPrepLib.study.changes.rows import LESION_COLUMNS, lesion_cells
from BrainPrepLib.study.exchange.anonymise.files import write_image
from BrainPrepLib.study.exchange.anonymise.records import digest, versions
from BrainPrepLib.study.inputs.digests import file_digest, size_and_time, text_digest
from BrainPrepLib.study.review.ledger import StaleError
from BrainPrepLib.study.storage.comparisons import FILES, RECORD_FILE, TABLE_FILE, ComparisonRecord, images_of, path_of
from BrainPrepLib.study.storage.locks import locked
from BrainPrepLib.study.storage.records import Record, read_record
from BrainPrepLib.study.storage.store import read_mask
from BrainPrepLib.study.visits.earlier import Against, visits_before
from BrainPrepLib.study.visits.visit_index import Visit

_READ = "read"
_NO_DIGEST, _NO_STAMP = "none", [-1, -1]  # of a file that the copy lacks. No file matches them


def _point(point: Point) -> Point:
    return tuple(map(float, point))


def _lesion(lesion: ChangedLesion) -> ChangedLesion:
    if not re.fullmatch(r"(added )?([-+]\d{1,4},){3}[-+]\d{1,4}", lesion.key) or lesion.kind not in KINDS:
        raise ValueError(lesion.key)
    has_place = lesion.place and lesion.template_mm
    return ChangedLesion(
        key=lesion.key,
        number=int(lesion.number),
        sign=int(lesion.sign),
        kind=lesion.kind,
        side=lesion.side if lesion.side in ("left", "right", "midline") else "",
        place=place_in_words(np.array(lesion.template_mm)).partition(", ")[2] if has_place else "",
        world_mm=_point(lesion.world_mm),
        template_mm=lesion.template_mm and _point(lesion.template_mm),
        volume_mm3=float(lesion.volume_mm3),
        points=tuple(map(_point, lesion.points)),
        spacing_mm=float(lesion.spacing_mm),
        score=None if lesion.score is None else float(lesion.score),
        is_outlined=bool(lesion.is_outlined),
        verdict=Verdict(lesion.verdict),
    )


def anonymous_finding(value: str, renewed: Mapping[str, str]) -> str | None:
    """A row's value. It is None for a decision on scans whose comparison is not in the copy."""
    try:
        said = json.loads(value)
        if said["key"] == _READ:
            known = {"key": _READ, "decision": _READ if said["decision"] else ""}
        else:
            known = _lesion(ChangedLesion.from_json(said)).to_json()
        return json.dumps(known | {"scans": renewed[said["scans"]]})
    except (ValueError, KeyError, TypeError):
        return None


def pairs_of_scans(
    visit: Visit, name: str, exported: Mapping[str, Record], renewed: Mapping[str, str]
) -> dict[str, str]:
    """The copy's `ComparisonRecord.scans` by the study's, for every comparison that a colleague may make of a case."""
    later = exported[name].sha256["input"]
    earlier = (exported[n].sha256["input"] for each in visits_before(visit) for n in each.series if n in exported)
    return {text_digest(scan, later): text_digest(renewed[scan], renewed[later]) for scan in earlier}


def pairs_of_results(
    out: Path,
    staging: Path,
    name: str,
    names: Mapping[str, str],
    exported: Mapping[str, Record],
    copied: Mapping[str, Record],
) -> dict[str, str]:
    """The same for their identities. Those differ if a brain was stripped for the copy, or got another header."""
    ours, theirs = possible_identities(out, name, exported.get), possible_identities(staging, names[name], copied.get)
    return {identity: theirs[names[earlier]] for earlier, identity in ours.items() if names[earlier] in theirs}


def write_comparisons(
    out: Path,
    staging: Path,
    name: str,
    names: Mapping[str, str],
    exported: Mapping[str, Record],
    renewed: Mapping[str, str],
) -> dict[str, str]:
    """Those of one case that are current, and whose earlier series is in the copy. One may lack its images.

    `exported` are the study's records as they were when the copy was made of them. `renewed` has the copy's digests of
    the scans, by the study's. Gives the same for the comparisons.
    """
    found, folder = dict[str, str](), staging / names[name]
    for against in Against:
        with locked(out):
            ours = stored.current(out, name, against)
            if ours is None or ours.stored_as is not against:
                continue
            similarities = {renewed[scan]: float(s) for scan, s in ours.record.similarities.items() if scan in renewed}
            try:
                pairing = pairing_of(staging, names[name], against, similarities)
            except NotComparableError:
                continue
            earlier = ours.record.earlier
            if names.get(earlier) != pairing.earlier.name:
                continue
            if any(not (now := read_record(out / n)) or now.files != exported[n].files for n in (name, earlier)):
                raise StaleError(f"{name} or {earlier} was changed during the export; export again.")
            candidates = tuple(map(_lesion, ours.candidates))
            files = _write_files(ours, folder, candidates) if ours.has_files else {}
        record = ComparisonRecord(
            identity=pairing.identity,
            scans=pairing.scans,
            later=images_of(folder, pairing.record),
            earlier=pairing.earlier.name,
            notes=pairing.notes,
            similarities=pairing.similarities,
            candidates=candidates,
            files={file: file_digest(files[file]) if files else _NO_DIGEST for file in FILES},
            file_stamps={file: size_and_time(files[file]) if files else _NO_STAMP for file in FILES},
            versions=versions(ours.record.versions),
            weights_sha256=digest(ours.record.weights_sha256),
        )
        record.write(path_of(folder, against, RECORD_FILE))
        found |= {ours.identity: record.identity, ours.record.scans: record.scans}
    return found


def _write_files(ours: stored.Comparison, folder: Path, candidates: tuple[ChangedLesion, ...]) -> dict[str, Path]:
    images, mask = (CHANGE, FINDINGS, MATCHED_EARLIER, MATCHED_LATER), read_mask(folder / MASK.file)
    paths = {file: path_of(folder, ours.against, file) for file in (*(image.file for image in images), TABLE_FILE)}
    for image in images:
        write_image(ours.path(image.file), paths[image.file], mask if image is CHANGE else None)
    write_table(paths[TABLE_FILE], list(LESION_COLUMNS), map(lesion_cells, candidates))
    return paths
