"""A methods paragraph for a paper. It says only what the study's stored records and ratings say."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from pathlib import PurePosixPath

import numpy as np

from BrainPrepLib.methods.core.outputs import ATLAS, DEFACED, LESION, TISSUES, WARP
from BrainPrepLib.study.changes import counts
from BrainPrepLib.study.changes.counts import VisitChanges
from BrainPrepLib.study.changes.tables import VisitRow, asked_for
from BrainPrepLib.study.report import citations
from BrainPrepLib.study.report.wording import counted, joined
from BrainPrepLib.study.review.database import ACCEPT, DISPUTED, NEEDS_EDITING, REJECT
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.storage.records import Record
from BrainPrepLib.study.visits.earlier import Against

_RATINGS = {
    ACCEPT: "accepted",
    REJECT: "rejected",
    NEEDS_EDITING: "marked as needing editing",
    DISPUTED: "rated differently by different readers",
}
_BY_OUTPUT = {
    LESION.file: "a lesion mask was used",
    TISSUES.file: "grey matter, white matter, the ventricles and other CSF were labelled by BrainPrep's own network",
    ATLAS.file: "the labels of an atlas were transferred from the template to the scan",
    DEFACED.file: "a defaced copy of the scan was made",
}
_COMPARED_WITH = {Against.PREVIOUS: "the most recent earlier visit", Against.BASELINE: "the subject's first visit"}


def _with_counts(clauses: Iterable[str], total: int) -> Iterator[str]:
    """Each scan gives one clause, which may be empty. One that is not true of all `total` scans gets its count."""
    for clause, number in Counter(filter(None, clauses)).most_common():
        yield f"{clause[0].upper()}{clause[1:]}." if number == total else f"In {counted(number, 'scan')}, {clause}."


def _file(record: Record, role: str) -> str:
    """Two files of one name are told apart by their digests."""
    return f"{PurePosixPath(record.paths[role]['relative']).name} (SHA-256 {record.sha256.get(role, '')[:8]})"


def _method(record: Record) -> str:
    paper = citations.PAPERS.get(record.method)
    name = f"BrainPrep's adaptation of {paper}" if paper else f"the method {record.method}"
    weights = f"in {_file(record, 'weights')}" if "weights" in record.paths else "supplied with BrainPrep"
    return f"the brain was masked with {name}, using the network weights {weights}"


def _border(record: Record) -> str:
    mm, percent = (float(record.options.get(name, 0)) for name in ("border", "margin"))
    if percent:
        return f"the mask was widened by {percent:g} % of the brain's size"
    return f"the mask was {'widened' if mm > 0 else 'narrowed'} by {abs(mm):g} mm" if mm else ""


def _network_options(record: Record) -> str:
    options = record.options
    if "extraction_stages" in options:
        stages = (counted(int(options[f"{name}_stages"]), f"{name} stage") for name in ("extraction", "registration"))
        return f"ERNet ran {joined(stages)}"
    if "threshold" in options:
        own = ", and the output was the network's own k-space" if options.get("kspace_output") == "network" else ""
        return f"the threshold of k-strip was {options['threshold']:g} times the mean{own}"
    return ""


def _is_corrected(record: Record) -> bool:
    """A field's file is also written when nothing is corrected, as for a derived map. Only a real field is measured."""
    return "field_ratio" in record.measures and bool(record.options.get("normalise", True))


def _corrections(records: Sequence[Record]) -> Iterator[str]:
    values = [record.lam for record in records if _is_corrected(record) and record.lam is not None]
    low, high = min(values, default=0), max(values, default=0)
    for record in records:
        if not _is_corrected(record):
            yield "intensity bias was not corrected"
        elif record.lam is None:
            yield "intensity bias was corrected"
        elif low == high:
            yield f"intensity bias was corrected with the smoothness parameter λ = {record.lam:g}"
        else:
            yield f"intensity bias was corrected with a smoothness parameter λ from {low:g} to {high:g}"


def _registration(record: Record) -> str:
    if not record.to_template:
        return "the brain was not registered to a template"
    is_bundled = citations.has_bundled_template(record)
    template = citations.TEMPLATE if is_bundled else f"the template {_file(record, 'template')}"
    warp = " followed by a non-linear warp" if WARP.file in record.files else ""
    if warp and "jacobian_least" not in record.measures:  # BrainPrep's own warp has always had this measure
        warp += " from ANTs (SyN)"
    size = str(record.options.get("voxel_size", "auto"))
    sizes = {"auto": "", "template": "", "own": ", and resampled at the scan's own voxel size"}
    resampled = sizes.get(size, f", and resampled to voxels of {size} mm")
    return f"the brain was registered to {template} by an affine transform{warp}{resampled}"


def _mask_source(record: Record, by_name: Mapping[str, Record]) -> Record:
    """The result whose options shaped this one's mask."""
    link = record.link
    return by_name.get(link.depends_on, record) if link is not None and link.shares_mask else record


def _steps(by_name: Mapping[str, Record]) -> Iterator[Iterable[str]]:
    """For each step of the processing, a clause for each scan that went through it."""
    records = list(by_name.values())
    masks = [_mask_source(record, by_name) for record in records]
    yield map(_method, records)
    yield map(_network_options, records)
    yield ("the mask covered the whole intracranial space" for each in masks if each.options.get("intracranial"))
    yield map(_border, masks)
    yield ("the skull was left in the images" for each in records if not each.options.get("strip", True))
    yield _corrections(records)
    yield map(_registration, records)
    for output, clause in _BY_OUTPUT.items():
        yield [clause for record in records if output in record.files]


def _is_registered_through_another(record: Record, by_name: Mapping[str, Record]) -> bool:
    link = record.link
    if link is None or link.to_base is None or (base := by_name.get(link.depends_on)) is None:
        return False
    if record.to_template is None or base.to_template is None:
        return False
    return np.allclose(record.to_template, np.array(base.to_template) @ link.to_base)


def _visits(items: Sequence[Item], by_name: Mapping[str, Record]) -> Iterator[str]:
    if not (grouped := [item.visit for item in items if item.visit is not None]):
        return
    visits, subjects = {(visit.patient, visit.label) for visit in grouped}, {visit.patient for visit in grouped}
    yield (
        f"BrainPrep grouped {counted(len(grouped), 'scan')} into {counted(len(visits), 'visit')} of "
        f"{counted(len(subjects), 'subject')}, with one series of each visit as its reference."
    )
    links = [record.link for record in by_name.values() if record.link is not None and record.link.depends_on]
    if within := [link for link in links if link.to_base is not None and not link.is_anchor]:
        sharing = sum(link.shares_mask for link in within)
        yield (
            f"It aligned {counted(len(within), 'other series', 'other series')} rigidly with the visit's reference"
            + (f", and gave {sharing} of them the reference's mask." if sharing else ".")
        )
    if between := sum(link.to_base is not None and link.is_anchor for link in links):
        yield f"It aligned {counted(between, 'visit')} rigidly with the same subject's baseline visit."
    if chained := sum(_is_registered_through_another(record, by_name) for record in by_name.values()):
        yield f"It registered {counted(chained, 'scan')} to the template by way of these alignments."
    if alone := sum(link.to_base is None for link in links):
        yield f"It could not align {counted(alone, 'series', 'series')} with the subject's other scans."


def _review(items: Sequence[Item], records: Sequence[Record]) -> Iterator[str]:
    flagged = sum(bool(record.flags) for record in records)
    yield f"Automatic checks flagged {flagged} of {counted(len(items), 'result')}."
    edited = sum(item.edited for item in items)
    taken = sum(not i.edited and bool(r.link and r.link.has_anchors_edit) for i, r in zip(items, records, strict=True))
    sentence = f"{counted(edited, 'mask was', 'masks were')} edited by a reader" if edited else "No mask was edited"
    if taken:
        passed_on = f"{counted(taken, 'series', 'series')} took an edit from the visit's reference"
        sentence = f"{sentence}, and {passed_on}" if edited else passed_on
    yield f"{sentence}."
    ratings = Counter(item.review.rating for item in items)
    if not (readers := {reader for item in items for reader in item.review.ratings}):
        yield "No result has a reader's rating."
        return
    outcomes = (f"{counted(ratings[key], 'was', 'were')} {text}" for key, text in _RATINGS.items() if ratings[key])
    rated = f"{len(items) - ratings['']} of {counted(len(items), 'result')}"
    yield f"{counted(len(readers), 'reader')} rated {rated}: {joined(outcomes)}."


def _comparisons(visits: Sequence[VisitRow]) -> Iterator[str]:
    for against in asked_for(visits):
        every = [row.changes[against] for row in visits]
        if comparisons := [each for changes in every for each in changes.comparisons]:
            candidates = counted(sum(len(each.candidates) for each in comparisons), "candidate")
            yield (
                f"BrainPrep compared {counted(len(comparisons), 'series', 'series')} with "
                f"{_COMPARED_WITH[against]} that had the same contrast. It matched each pair in shading and sharpness, "
                f"subtracted them, and proposed {candidates} for new, larger or smaller lesions with its own network."
            )
            yield from _lesion_reading([changes for changes in every if changes.comparisons])
        if rejected := sum(bool(notes) for changes in every for notes in changes.rejections.values()):
            yield f"{counted(rejected, 'comparison')} used a series that a reader had rejected."
        if outdated := sum(len(changes.outdated) for changes in every):
            yield f"{counted(outdated, 'comparison was', 'comparisons were')} out of date and not counted."
        if set_aside := sum(bool(changes.set_aside) for changes in every):
            yield f"For {counted(set_aside, 'visit')}, decisions on an outdated comparison were set aside."


def _lesion_reading(compared: Sequence[VisitChanges]) -> Iterator[str]:
    statuses = Counter(changes.status for changes in compared)
    if readers := {reader for changes in compared for reader in changes.finished}:
        read = f"{statuses[counts.READ] + statuses[counts.DISPUTED]} of {counted(len(compared), 'compared visit')}"
        yield (
            f"{counted(len(readers), 'reader')} read {read}, confirming or dismissing each candidate of the series "
            "that they read, and could add lesions that had been missed. Only confirmed lesions were counted."
        )
    else:
        yield "No reader has finished reading a visit, so no lesion was counted."
    if unmeasured := sum(any(own.unmeasured for own in changes.finished.values()) for changes in compared):
        yield (
            f"The volumes of {counted(unmeasured, 'visit')} include added lesions that had no outline and were not "
            "measured; each was counted as a ball 4 mm across."
        )
    if disputed := statuses[counts.DISPUTED]:
        yield f"The readers' figures differed for {counted(disputed, 'visit')}."
    if partly := statuses[counts.PARTLY_READ]:
        yield f"{counted(partly, 'visit was', 'visits were')} only partly read and not counted."


def _not_included(items: Sequence[Item]) -> Iterator[str]:
    if left_out := sum(bool(item.left_out) for item in items):
        yield f"{counted(left_out, 'further series was', 'further series were')} left out of the study."
    without = [item for item in items if item.record is None and not item.left_out]
    if failed := sum(item.has_failed for item in without):
        yield f"Processing failed for {counted(failed, 'further scan')}."
    if waiting := len(without) - failed:
        yield f"There was no result for {counted(waiting, 'further scan')}."


def _records(items: Sequence[Item]) -> dict[str, Record]:
    """Of the cases that count, by name. A series that was left out after it was processed does not."""
    return {item.case.name: item.record for item in items if item.record is not None and not item.left_out}


def paragraph(items: Sequence[Item], visits: Sequence[VisitRow] = ()) -> str:
    """Plain text. Empty if no case has a result."""
    if not (by_name := _records(items)):
        return ""
    done, records = [item for item in items if item.case.name in by_name], list(by_name.values())
    versions = Counter(record.versions["brainprep"] for record in records)
    named = [f"{name} ({counted(n, 'scan')})" if len(versions) > 1 else name for name, n in sorted(versions.items())]
    sentences = [f"We processed {counted(len(records), 'scan')} with BrainPrep {joined(named)}."]
    for clauses in _steps(by_name):
        sentences += _with_counts(clauses, len(records))
    sentences += [*_visits(done, by_name), *_review(done, records), *_comparisons(visits), *_not_included(items)]
    return " ".join(sentences)


def section(items: Sequence[Item], visits: Sequence[VisitRow] = ()) -> Iterator[str]:
    if not (text := paragraph(items, visits)):
        return
    yield "<p>This paragraph was written from the records that are stored with the results. "
    yield f'Check it, and adapt it for your paper.</p><blockquote id="methods-paragraph">{escape(text)}</blockquote>'
    by_name = _records(items)
    if stale := sum(item.status not in ("ok", "check") for item in items if item.case.name in by_name):
        yield "<p>The paragraph describes the results as they were made. Since then, "
        yield counted(stale, "case has", "cases have")
        yield ' had a problem that is listed under <a href="#attention">Cases that need a look</a>.</p>'
    if any(item.guesses for item in items if not item.left_out):
        yield '<p>Its subjects and visits depend on <a href="#guesses">guesses about the grouping</a>.</p>'
    yield "<h3>What to cite</h3><p>BrainPrep itself has no publication, so give its name and version."
    cited = citations.cited_by(by_name.values())
    yield " Please cite the following work, which this study used.</p>" if cited else "</p>"
    lines = [f"For {each.subject}: {each.reference}" for each in cited]
    own = {_file(r, "template") for r in by_name.values() if r.to_template and not citations.has_bundled_template(r)}
    lines += [f"For the template {name}: cite its source, which the records do not give." for name in sorted(own)]
    yield f'<ul id="citations">{"".join(f"<li>{escape(line)}</li>" for line in lines)}</ul>'
