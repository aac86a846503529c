"""The mouse paper's judgement of a workflow, as sections of a report. It holds for any species."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from html import escape
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.bids import parse_name, subject_and_session
from BrainPrepLib.formats.series_kinds import DERIVED_MAPS, DIFFUSION, FLAIR, FUNCTIONAL, PD, T1, T2, T2_STAR
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Volume, bounding_box
from BrainPrepLib.methods.core.outputs import REGISTERED
from BrainPrepLib.methods.registration.templates import load_template
from BrainPrepLib.quality import pictures, variance
from BrainPrepLib.quality.contrast import contrast_in_image
from BrainPrepLib.study.report import pages
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.storage.store import read_image

MEASURES = {"vcf": "VCF", "scf": "SCF", "mean_significance": "Mean significance"}
_MEANINGS = {
    "vcf": "VCF, the volume conservation factor, is the brain's volume after registration divided by its volume "
    "before, so 1 means no change. The MNI152 template is larger than most brains, so it often gives well over 1.",
    "scf": "SCF, the smoothness conservation factor, is the image's smoothness after registration divided by its "
    "smoothness before. A value above 1 means that the image has become smoother.",
    "mean_significance": "Mean significance is the mean of −log10 p over the brain, in the scan's statistic map.",
}

_CONTRASTS = ("cbv", "bold", "FLAIR", "dwi", "T2starw", "T1w", "T2w", "PDw")
_BY_KIND = {
    T1: "T1w",
    T2: "T2w",
    FLAIR: "FLAIR",
    PD: "PDw",
    T2_STAR: "T2starw",
    DIFFUSION: "dwi",
    **{kind: kind for kind in DERIVED_MAPS},
}
_COLOURS = ((240, 228, 66), (86, 180, 233), (213, 94, 0), (0, 200, 140), (230, 130, 200), (255, 255, 255))
_MOST_OUTLINED = 50


class ScanKind(NamedTuple):
    """Cases are only ever compared within one."""

    contrast: str
    method: str
    template: str


def contrast_of(item: Item) -> str:
    """As BIDS names it. As in a visit, the image counts for more than a name that says T1, T2 or FLAIR."""
    name = item.case.name if item.case.path is None else item.case.path.name
    entities, suffix = parse_name(name)
    stated = suffix if "sub" in entities else ""
    if stated and stated not in _BY_KIND.values():  # finer than a kind, such as bold and cbv
        return stated
    if known := _BY_KIND.get(item.kind) or stated:
        return known
    words = (each for each in _CONTRASTS if re.search(rf"(?i)(?<![a-z]){each.removesuffix('w')}w?(?![a-z])", name))
    named = next(words, FUNCTIONAL if item.kind == FUNCTIONAL else "")
    if item.record is not None and named in ("", "T1w", "T2w", "FLAIR"):
        named = _BY_KIND.get(contrast_in_image(item.record.measures), named)
    return named or "unknown contrast"


def _template_of(item: Item, out: Path) -> Path:
    assert item.record is not None
    path = item.record.settings(out).template_path
    assert path is not None
    return path


def by_kind(items: Sequence[Item], out: Path) -> dict[ScanKind, list[Item]]:
    """The registered cases. Two templates of one name are told apart by their digests."""
    kinds: dict[ScanKind, list[Item]] = {}
    for item in items:
        if (record := item.record) is not None and record.to_template:
            method = f"{record.method}, non-linear" if record.options.get("nonlinear") else record.method
            template = f"{_template_of(item, out).name} ({record.sha256.get('template', '')[:6]})"
            kinds.setdefault(ScanKind(contrast_of(item), method, template), []).append(item)
    return dict(sorted(kinds.items()))


def _session_of(item: Item) -> tuple[str, str] | None:
    if item.visit is not None:
        return item.visit.patient, item.visit.label
    subject, session = subject_and_session(Path(item.case.label).name)
    return (subject, session) if subject and session else None


def subject_of(item: Item) -> str:
    if item.visit is not None:
        return item.visit.patient
    return subject_and_session(Path(item.case.label).name)[0] or item.case.name


def registered(item: Item, out: Path) -> tuple[Volume, Volume]:
    """Its brain on the template's grid, and that template."""
    template = load_template(_template_of(item, out)).volume
    return resample(read_image(out / item.case.name / REGISTERED.file)[0].whole(), template.grid), template


def summary(values: Sequence[float]) -> str:
    return "{:.4g} ({:.4g} to {:.4g})".format(*np.percentile(values, [50, 0, 100])) if values else ""


def explained(measures: Iterable[str]) -> str:
    return " ".join(_MEANINGS[key] for key in measures if key in _MEANINGS)


def conservation(kinds: Mapping[ScanKind, Sequence[Item]], figures: Mapping[str, Mapping[str, float]]) -> Iterator[str]:
    """`figures` go by the cases' names."""
    shown = {key: title for key, title in MEASURES.items() if any(key in each for each in figures.values())}
    if not kinds or not shown:
        return
    yield f"<p>The table gives the median of each measure, with its range in brackets. {explained(shown)}</p>"
    rows = []
    for kind, items in kinds.items():
        own = [figures.get(item.case.name, {}) for item in items]
        rows.append([*kind, len(items), *(summary([each[key] for each in own if key in each]) for key in shown)])
    yield pages.table("conservation", ["Contrast", "Method", "Template", "Scans", *shown.values()], rows)


def _anova(items: Sequence[Item], sessions: Sequence[tuple[str, str]], out: Path) -> list[list[object]]:
    """A session's runs count as one value, their mean: they are no independent repeats."""
    scores: dict[tuple[str, str], list[dict[str, float]]] = {}
    variance.subject_visit_anova(range(len(set(sessions))), *zip(*set(sessions), strict=True))  # before any is read
    for item, session in zip(items, sessions, strict=True):
        brain, template = registered(item, out)
        box = bounding_box(template.data)
        scores.setdefault(session, []).append(variance.similarities(brain.data[box], template.data[box]))
    rows = []
    for key, title in variance.SIMILARITIES.items():
        means = [float(np.mean([run[key] for run in runs])) for runs in scores.values()]
        effects = variance.subject_visit_anova(means, *zip(*scores, strict=True))
        rows.append([title, *(value for effect in effects.values() for value in (effect.f, effect.p))])
    return rows


def variances(kinds: Mapping[ScanKind, Sequence[Item]], out: Path) -> Iterator[str]:
    rows, left = list[list[object]](), []
    for kind, items in kinds.items():
        if known := [(item, session) for item in items if (session := _session_of(item)) is not None]:
            try:
                rows += [[*kind, *row] for row in _anova([i for i, _ in known], [s for _, s in known], out)]
            except InputError as error:
                scans = f"{kind.contrast} scans of the method {kind.method} on the template {kind.template}"
                left.append(f"<p>Not done for {escape(scans)}: {escape(str(error))}.</p>")
    if rows:
        yield (
            "<p>This analysis asks whether registration keeps the differences between subjects without adding "
            "differences between visits. Each registered scan is compared with the template in three ways, and a "
            "type 3 analysis of variance tests how far that similarity depends on the subject and on the visit. "
            "After a good registration, F is larger for subjects than for visits.</p>"
        )
        effects = (f"{value} for {factor}" for factor in ("subjects", "visits") for value in ("F", "p"))
        yield pages.table("variance", ("Contrast", "Method", "Template", "Measure of similarity", *effects), rows)
    yield from left


def _outlines(items: Sequence[Item], out: Path) -> Image.Image:
    template = load_template(_template_of(items[0], out)).volume
    planes, window = pictures.planes_through(template), pictures.display_range(template.data)
    tiles = [pictures.grey(pictures.cut(template, plane), window) // 2 for plane in planes]
    for item, colour in zip(items, _COLOURS, strict=False):
        brain = registered(item, out)[0]
        levels = pictures.template_levels(brain.data)
        for tile, plane in zip(tiles, planes, strict=True):
            values = pictures.cut(brain, plane)
            tile[np.logical_or.reduce([pictures.rim(values > level) for level in levels])] = colour
    return Image.fromarray(np.hstack(tiles))


def sessions(kinds: Mapping[ScanKind, Sequence[Item]], out: Path) -> Iterator[str]:
    """For each subject, the kind of scan that the most of its sessions have; the anatomy, if there is a choice."""
    found: dict[tuple[str, ScanKind], dict[str, Item]] = {}
    for kind, items in kinds.items():
        for item in sorted(items, key=lambda item: item.case.name):
            if (session := _session_of(item)) is not None:
                found.setdefault((session[0], kind), {}).setdefault(session[1], item)
    best: dict[str, dict[str, Item]] = {}
    for (subject, _), own in sorted(found.items(), key=lambda each: (len(each[1]), each[0][1].contrast[0] == "T")):
        best |= {subject: own} if len(own) > 1 else {}
    if best:
        yield "<p>Each picture shows one subject's registered brains as outlines on the template, with one colour "
        yield "for each visit. The outlines should coincide."
        if len(best) > _MOST_OUTLINED:
            yield f" Only the first {_MOST_OUTLINED} of the {len(best)} subjects are shown."
        if any(len(own) > len(_COLOURS) for own in best.values()):
            yield f" At most {len(_COLOURS)} visits of a subject are shown."
        yield "</p>"
    for subject, own in sorted(best.items())[:_MOST_OUTLINED]:
        names = (
            f'<b style="background: black; color: rgb{c}">{escape(s)}</b>' for s, c in zip(own, _COLOURS, strict=False)
        )
        picture = "An image of this subject is missing or damaged."
        with suppress(InputError):
            picture = pages.embedded(_outlines(list(own.values()), out), f"The visits of {subject}")
        caption = f"<figcaption>{escape(subject)}: {' '.join(names)}</figcaption>"
        yield f'<figure class="sessions">{caption}{picture}</figure>'
