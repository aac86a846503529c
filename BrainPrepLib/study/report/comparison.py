"""A report that compares two workflows on the same scans."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from html import escape
from pathlib import Path

import numpy as np

from BrainPrepLib import __version__
from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.quality.overlap import dice
from BrainPrepLib.study.report import pages, registration_qc
from BrainPrepLib.study.report.significance import significances
from BrainPrepLib.study.report.wording import counted
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.study.storage.integrity import mask_file
from BrainPrepLib.study.storage.store import read_mask

_MEASURES = {
    **registration_qc.MEASURES,
    "brain_ml": "Mask ml",
    "dice": "Dice with the reference mask",
    "structure_dice": "Dice of the labelled structures",
}
_Pair = tuple[Item, Item]


@dataclass(frozen=True)
class _Side:
    out: Path
    items: list[Item]
    figures: Mapping[str, Mapping[str, float]]

    @classmethod
    def of(cls, out: Path, table: Path | None) -> "_Side":
        worklist = Worklist(out)
        items = [item for item in worklist.looked_at() if item.record is not None and not item.left_out]
        if not items:
            raise InputError(f"{out}: there are no results here; give the output folder of `brainprep run`")
        figures = {item.case.name: item.figures for item in items}
        for name, value in ({} if table is None else significances(table, items, worklist.out)).items():
            figures[name] = figures[name] | {"mean_significance": value}
        return cls(worklist.out, items, figures)

    def choices(self, items: Sequence[Item]) -> dict[str, str]:
        values: dict[str, set[str]] = {}
        for record in (item.record for item in items if item.record is not None):
            template = record.settings(self.out).template_path
            own = {"method": record.method, "template": template and template.name, **record.options}
            for name, value in (
                own | {"weights": record.weights_sha256[:8], "version": record.versions["brainprep"]}
            ).items():
                values.setdefault(name, set()).add(str(value))
        return {name: ", ".join(sorted(each)) for name, each in values.items()}


def _pairs(first: _Side, second: _Side) -> list[_Pair]:
    """By the scans' content, whatever they are called."""
    waiting: dict[str, list[Item]] = {}
    for item in second.items:
        waiting.setdefault(item.record.sha256["input"] if item.record else "", []).append(item)
    return [
        (item, same.pop(0))
        for item in first.items
        if item.record and (same := waiting.get(item.record.sha256["input"]))
    ]


def paired_p(first: Sequence[float], second: Sequence[float], subjects: Sequence[str]) -> float | None:
    """Wilcoxon's signed ranks, of each subject's mean difference. None if fewer than two differ."""
    from scipy import stats

    differences = np.subtract(first, second)
    means = np.array([differences[np.equal(subjects, subject)].mean() for subject in set(subjects)])
    return float(stats.wilcoxon(means[means != 0]).pvalue) if np.count_nonzero(means) > 1 else None


def _measures(pairs: Sequence[_Pair], sides: Sequence[_Side]) -> Iterator[list[object]]:
    for contrast in sorted({registration_qc.contrast_of(item) for item, _ in pairs}):
        for key, title in _MEASURES.items():
            found = [
                (registration_qc.subject_of(a), *values)
                for a, b in pairs
                if registration_qc.contrast_of(a) == contrast
                and len(
                    values := [
                        s.figures[i.case.name][key]
                        for s, i in zip(sides, (a, b), strict=True)
                        if key in s.figures[i.case.name]
                    ]
                )
                == 2
            ]
            if found:
                subjects, first, second = zip(*found, strict=True)
                p = paired_p(first, second, subjects)
                yield [
                    contrast,
                    title,
                    len(found),
                    registration_qc.summary(first),
                    registration_qc.summary(second),
                    "" if p is None else p,
                ]


def _overlap(pair: _Pair, sides: Sequence[_Side]) -> float | str:
    with suppress(InputError):
        first, second = (
            read_mask(mask_file(item.case, side.out / item.case.name, item.record)).whole()
            for item, side in zip(pair, sides, strict=True)
            if item.record is not None
        )
        return dice(first.data, resample(second, first.grid, order=0).data)
    return "a mask is missing"


def _parts(sides: Sequence[_Side], pairs: Sequence[_Pair]) -> Iterator[str]:
    paired = [list(each) for each in zip(*pairs, strict=True)]
    yield f"<p>This page compares two workflows, A and B, on the {counted(len(pairs), 'scan')} that they share. "
    yield f"It was written by BrainPrep {__version__}.</p>"
    for letter, side, own in zip("AB", sides, paired, strict=True):
        alone = sorted({item.case.name for item in side.items} - {item.case.name for item in own})
        left = f" These cases have no counterpart, and are not compared: {escape(', '.join(alone))}." if alone else ""
        yield f"<p><b>{letter}</b> is the folder {escape(str(side.out))}.{left}</p>"
    first, second = (side.choices(own) for side, own in zip(sides, paired, strict=True))
    differing = [
        (name, first.get(name), second.get(name)) for name in first | second if first.get(name) != second.get(name)
    ]
    yield "<h2>Settings that differ</h2>" + (
        pages.table("choices", ("Setting", "A", "B"), differing) if differing else "<p>All settings are the same.</p>"
    )
    measures = list(_measures(pairs, sides))
    shown = (key for key, title in _MEASURES.items() if any(title == row[1] for row in measures))
    yield "<h2>Measures by contrast</h2><p>The table gives the median of each measure, with its range in brackets. "
    yield "The p value is from Wilcoxon's signed-rank test, with one difference for each subject. "
    yield f"It is not corrected for multiple comparisons. {registration_qc.explained(shown)}</p>"
    yield pages.table("measures", ("Contrast", "Measure", "Scans", "A", "B", "p"), measures)
    rows = [(_overlap(pair, sides), pair[0].case.name, pair[0].status, pair[1].status) for pair in pairs]
    rows.sort(key=lambda row: row[0] if isinstance(row[0], float) else -1)
    yield "<h2>Agreement of the masks</h2><p>The scans whose two masks agree least come first. "
    yield "Dice measures their overlap, from 0 for none to 1 for identical masks.</p>"
    yield pages.table("pairs", ("Dice of the two masks", "Case", "Status in A", "Status in B"), rows)
    for letter, side, own in zip("AB", sides, paired, strict=True):
        analysis = registration_qc.variances(registration_qc.by_kind(own, side.out), side.out)
        yield pages.section(f"variance-{letter}", f"Variance analysis of workflow {letter}", analysis)


def write_comparison(first: Path, second: Path, tables: Sequence[Path | None] = (None, None)) -> Path:
    """`tables` name each workflow's statistic maps. The page goes into the first folder."""
    sides = [_Side.of(out, table) for out, table in zip((first, second), tables, strict=True)]
    if not (pairs := _pairs(*sides)):
        raise InputError(f"{first} and {second} have no scan in common; run both workflows on the same scans")
    return pages.write_page(first / "comparison.html", _parts(sides, pairs))
