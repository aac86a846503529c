"""The mouse paper's judgement of a workflow, as sections of a report. It holds for any species."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from html import escape
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.bids import parse_name, subject_and_session
from BrainPrepLib.formats.series_kinds import DERIVED_MAPS, FLAIR, PD, T1, T2, T2_STAR
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Volume, bounding_box
from BrainPrepLib.methods.core.outputs import REGISTERED
from BrainPrepLib.methods.registration.templates import load_template
from BrainPrepLib.quality import pictures, variance
from BrainPrepLib.study.report import pages
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.storage.store import read_image

MEASURES = {"vcf": "VCF", "scf": "SCF", "mean_significance": "MS"}
_CONTRASTS = ("cbv", "bold", "FLAIR", "dwi", "T2starw", "T1w", "T2w", "PDw")
_BY_KIND = {
    T1: "T1w",
    T2: "T2w",
    FLAIR: "FLAIR",
    PD: "PDw",
    T2_STAR: "T2starw",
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
    """By its BIDS suffix, or its kind in a visit, or a word in its name."""
    name = item.case.name if item.case.path is None else item.case.path.name
    entities, suffix = parse_name(name)
    if "sub" in entities:
        return suffix
    named = (each for each in _CONTRASTS if re.search(rf"(?i)(?<![a-z]){each.removesuffix('w')}w?(?![a-z])", name))
    return _BY_KIND.get(item.kind) or next(named, "not named")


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
    return "{:.3g} ({:.3g} to {:.3g})".format(*np.percentile(values, [50, 0, 100])) if values else ""


def conservation(kinds: Mapping[ScanKind, Sequence[Item]], figures: Mapping[str, Mapping[str, float]]) -> Iterator[str]:
    """`figures` go by the cases' names."""
    shown = {key: title for key, title in MEASURES.items() if any(key in each for each in figures.values())}
    if not kinds or not shown:
        return
    yield "<h2>What registration did</h2><p>Medians, with their ranges. VCF and SCF are the brain's volume and its "
    yield (
        "smoothness after over before, so 1 is unchanged."
        + (" MS is the mean of −log10 p." if len(shown) > 2 else "")
        + "</p>"
    )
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


def variances(kinds: Mapping[ScanKind, Sequence[Item]], out: Path, title: str = "Variance analysis") -> Iterator[str]:
    rows, left = list[list[object]](), []
    for kind, items in kinds.items():
        if known := [(item, session) for item in items if (session := _session_of(item)) is not None]:
            try:
                rows += [[*kind, *row] for row in _anova([i for i, _ in known], [s for _, s in known], out)]
            except InputError as error:
                left.append(f"<p>Not done for {escape(', '.join(kind))}: {escape(str(error))}.</p>")
    if rows or left:
        yield f"<h2>{escape(title)}</h2>"
    if rows:
        yield "<p>Type 3 ANOVA of each scan's similarity to the template. Subjects should differ more than visits.</p>"
        headings = ("Contrast", "Method", "Template", "Similarity", "Subject F", "p", "Visit F", "p")
        yield pages.table("variance", headings, rows)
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
        yield "<h2>Sessions over one another</h2><p>Each subject's registered brains, as outlines on the template. "
        yield f"They should coincide. The first {_MOST_OUTLINED} subjects are shown, {len(_COLOURS)} sessions each.</p>"
    for subject, own in sorted(best.items())[:_MOST_OUTLINED]:
        names = (
            f'<b style="background: black; color: rgb{c}">{escape(s)}</b>' for s, c in zip(own, _COLOURS, strict=False)
        )
        picture = "An image of this subject is missing or damaged."
        with suppress(InputError):
            picture = pages.embedded(_outlines(list(own.values()), out), f"The sessions of {subject}")
        caption = f"<figcaption>{escape(subject)}: {' '.join(names)}</figcaption>"
        yield f'<figure class="sessions">{caption}{picture}</figure>'
