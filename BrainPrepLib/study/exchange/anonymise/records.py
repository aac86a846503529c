"""The records of results and visits, made anew. No stored sentence goes along, since any may name a file."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.formats import series_kinds
from BrainPrepLib.methods.options import Value
from BrainPrepLib.methods.registration.dependencies import Link
from BrainPrepLib.methods.registry import DEVICES, METHODS
from BrainPrepLib.study.inputs.digests import file_digest, size_and_time
from BrainPrepLib.study.inputs.input_paths import Described
from BrainPrepLib.study.storage.records import Record
from BrainPrepLib.study.visits.series_info import BY_HEADER, BY_IMAGE, BY_NAME
from BrainPrepLib.study.visits.visit_index import BY_EARLIER_RELEASE, BY_USER, SeriesEntry, VisitEntry, by_patient

_NOTE = "This is an anonymised copy. The result's notes and the details of its flags were left out."
_NOTE_ON_STRIPPING = "The result was not stripped. Its images were stripped for this copy, since they showed the face."
_FLAGGED_FOR = {
    Code.CT: "this is a CT scan",
    Code.CUT_OFF: "the scan cuts off the brain",
    Code.ERASED: "part of the brain is blank",
    Code.OVERFLOW: "the scan's values have overflowed",
    Code.SATURATED: "the scan is saturated",
    Code.MASK_WRONG: "the mask is probably wrong in places",
    Code.MASK_UNSURE: "the network was unsure of the mask",
    Code.FRAGMENTS: "the mask came in several pieces",
    Code.VOID: "there is a void without signal",
    Code.LESION_FADED: "the correction may have faded a lesion",
    Code.POOR_MATCH: "the brain matches the template poorly",
    Code.NOT_ALIGNED: "the series could not be aligned with its patient's others",
    Code.MIRRORED: "left and right may be swapped",
    Code.OTHER: "the reason is not known here",
}
"""Where a code's own words would not be understood."""
_GUESSES = {
    "patient": "Which patient this visit belongs to is a guess.",
    "visit": "These series were taken to be one visit. This is a guess.",
    "order": "This visit was placed after the one before. This is a guess.",
    "next": "This visit was placed before the next one. This is a guess.",
    "anchor": "The choice of this visit's anchor is a guess.",
}
_EVIDENCE = (BY_USER, BY_EARLIER_RELEASE, BY_HEADER, BY_IMAGE, BY_NAME)
_PROTOCOL = ("slice_mm", "tesla", "echo_ms", "repetition_ms")
_PACKAGES = ("brainprep", "python", "torch", "numpy", "scipy", "nibabel")


def digest(text: str) -> str:
    return text if re.fullmatch(r"[0-9a-f]{16}|[0-9a-f]{64}", text) else ""


def versions(stored: Mapping[str, str]) -> dict[str, str]:
    found = {name: re.match(r"\d{1,3}(\.\d{1,3}){1,2}", stored[name]) for name in _PACKAGES if name in stored}
    return {name: version[0] if version else "" for name, version in found.items()}


def _among(text: str, known: Sequence[str], otherwise: str = "") -> str:
    return text if text in known else otherwise


def _numbers(rows: Sequence[Sequence[float]] | None) -> list[list[float]] | None:
    return None if rows is None else [[float(value) for value in row] for row in rows]


def _figures(figures: Mapping[str, float]) -> dict[str, float]:
    return {name: float(value) for name, value in figures.items() if re.fullmatch(r"[a-z0-9_]+", name)}


def _flag(flag: Flag) -> Flag:
    code = Code(_among(flag.code, list(Code), Code.OTHER))
    return Flag(code, f"Flagged: {_FLAGGED_FOR.get(code, code.replace('_', ' '))}.", flag.point)


def _options(record: Record) -> dict[str, Value]:
    """An option that says how to read the scan may be any text, and does not hold for the scan in the copy."""
    fixed = {"strip": True, "deface": False}
    return {
        each.name: fixed.get(each.name, each.default if each.for_reading else each.check(record.options[each.name]))
        for each in METHODS[record.method].options
        if each.name in record.options
    }


def _link(link: Link, names: Mapping[str, str]) -> Link:
    return Link(
        is_anchor=bool(link.is_anchor),
        depends_on=names.get(link.depends_on, ""),
        identity=digest(link.identity),
        mask_identity=digest(link.mask_identity),
        mask_edited=bool(link.mask_edited),
        scans=digest(link.scans),
        to_base=_numbers(link.to_base),
        by_outline=bool(link.by_outline),
        shares_mask=bool(link.shares_mask),
        takes_edits=bool(link.takes_edits),
    )


def placed(path: str) -> dict[str, str]:
    """A file of the copy, as a record names it. Even the copy's own place may tell whose it is."""
    return {"relative": path, "absolute": path}


def anonymous_record(
    record: Record, folder: Path, names: Mapping[str, str], described: Described, scan: str, paths: Mapping[str, str]
) -> Record:
    """For the files that are in `folder`. `scan` is the scan's digest, and `paths` are its template and weights."""
    files = sorted(path.name for path in folder.iterdir() if not path.name.startswith("."))
    return Record(
        method=METHODS[record.method].name,
        options=_options(record),
        paths={role: placed(path) for role, path in paths.items()},
        status="check" if record.flags else "ok",
        flags=list(map(_flag, record.flags)),
        notes=[_NOTE] if record.options.get("strip", True) else [_NOTE, _NOTE_ON_STRIPPING],
        to_template=_numbers(record.to_template),
        metrics=_figures(record.metrics),
        measures=_figures(record.measures),
        edited=bool(record.edited),
        input=described,
        sha256={"input": scan} | {r: digest(record.sha256[r]) for r in ("weights", "template") if r in record.sha256},
        weights_sha256=digest(record.weights_sha256),
        files={name: file_digest(folder / name) for name in files},
        versions=versions(record.versions),
        device=_among(record.device, DEVICES),
        seconds=float(record.seconds),
        doubtful_point=record.doubtful_point and [float(mm) for mm in record.doubtful_point],
        grown_mm=float(record.grown_mm),
        file_stamps={name: size_and_time(folder / name) for name in files},
        frame_seconds=float(record.frame_seconds),
        lesion_drawn=bool(record.lesion_drawn),
        edit_unshared=bool(record.edit_unshared),
        link=record.link and _link(record.link, names),
    )


def visit_labels(entries: Sequence[VisitEntry]) -> dict[str, str]:
    """By each series. A visit has its place among all of its patient's, whichever of those are exported."""
    numbered = (each for own in by_patient(entries).values() for each in enumerate(own, 1))
    return {name: f"visit-{number}" for number, entry in numbered for name in entry.series}


def _series(details: SeriesEntry, scan: str, scanners: dict[str, int]) -> SeriesEntry:
    protocol: dict[str, object] = {
        name: float(details.protocol[name]) for name in _PROTOCOL if name in details.protocol
    }
    if scanner := str(details.protocol.get("scanner", "")).casefold():
        protocol["scanner"] = f"no. {scanners.setdefault(scanner, len(scanners) + 1)}"
    return SeriesEntry(
        kind=_among(details.kind, series_kinds.KINDS, series_kinds.UNKNOWN),
        is_reformat=bool(details.is_reformat),
        evidence=_among(details.evidence, _EVIDENCE),
        guess="The kind of this series is a guess." if details.guess else "",
        merit=None if details.merit is None else float(details.merit),
        is_wanted=bool(details.is_wanted),
        has_own_outline=bool(details.has_own_outline),
        revision=int(details.revision),
        is_slab=bool(details.is_slab),
        grid=digest(details.grid),
        number=int(details.number),
        protocol=protocol,
        trial=details.trial and (int(details.trial[0]), scan),
    )


def anonymous_visits(
    entries: Sequence[VisitEntry], names: Mapping[str, str], patients: Mapping[str, str], records: Mapping[str, Record]
) -> list[VisitEntry]:
    """Of the cases that have `names`, whose new `records` are given. Days are whole, and count from the first visit."""
    labels, scanners, visits = visit_labels(entries), dict[str, int](), []
    exported = by_patient(entry for entry in entries if entry.anchor in names)
    for patient in sorted(exported, key=patients.__getitem__):
        first = min((entry.days for entry in exported[patient] if entry.days is not None), default=0)
        for place, entry in enumerate(exported[patient], 1):
            series = {names[name]: details for name, details in entry.details.items() if name in names}
            visit = VisitEntry(
                patient=patients[patient],
                visit=labels[entry.anchor],
                anchor=names[entry.anchor],
                series={name: records[name].input for name in series},
                details={name: _series(each, records[name].sha256["input"], scanners) for name, each in series.items()},
                given=True,
                anchor_chosen_by=_among(entry.anchor_chosen_by, _EVIDENCE),
                days=None if entry.days is None else round(entry.days - first),
                guesses={topic: guess for topic, guess in _GUESSES.items() if topic in entry.guesses},
            )
            visits.append(visit if entry.order is None else replace(visit, order=place))
    return visits
