"""How each measure is spread over the scans of each contrast, with its outliers as links."""

from collections.abc import Iterator, Mapping, Sequence
from html import escape

import numpy as np

from BrainPrepLib.quality.measures import MEASURES, Measure
from BrainPrepLib.study.report.pages import case_links
from BrainPrepLib.study.report.registration_qc import contrast_of
from BrainPrepLib.study.review.items import Item

_FEWEST = 5
_FENCE = 1.5  # interquartile ranges beyond a quartile
_WIDTH = 400
_Values = Mapping[tuple[int, str], float]
"""By each case's row and name."""


def _plot(contrast: str, measure: Measure, values: _Values, low: float, high: float) -> str:
    """On an axis from `low` to `high`."""
    numbers = np.array(list(values.values()))
    first, middle, third = np.percentile(numbers, [25, 50, 75])
    beyond = np.maximum(first - numbers, numbers - third) / max(third - first, 0.01 * abs(middle), 1e-12)
    outlying = (beyond > _FENCE) & (len(numbers) >= _FEWEST)

    def x(value: float) -> str:
        return f"{10 + (_WIDTH - 20) * ((value - low) / (high - low) if high > low else 0.5):.1f}"

    marks = [f'<path class="box" d="M10 30H{_WIDTH - 10}M{x(first)} 2H{x(third)}V28H{x(first)}ZM{x(middle)} 2V28"/>']
    for number, ((row, name), value) in enumerate(values.items()):
        dot = f'<circle cx="{x(value)}" cy="{6 + 18 * (number * 0.618 % 1):.1f}" r="{4 if outlying[number] else 3}"'
        if outlying[number]:
            dot += ' class="outlier"'
        marks.append(
            f'<a href="#case{row}" tabindex="-1">{dot}><title>{escape(name)}: {value:.4g}</title></circle></a>'
        )
    marks += [
        f'<text x="10" y="42">{low:.4g}</text>',
        f'<text x="{_WIDTH - 10}" y="42" text-anchor="end">{high:.4g}</text>',
    ]
    worst = [list(values)[number] for number in np.argsort(-beyond)[: int(outlying.sum())]]
    named = f"<p>{'The outliers are' if len(worst) > 1 else 'The outlier is'} {case_links(worst)}.</p>" if worst else ""
    median = f"{middle:.4g} {measure.unit}".strip()
    said = f"the median of {len(numbers)} scans is {median}" if len(numbers) > 1 else f"the only scan has {median}"
    return (
        f"<figure><figcaption><b>{escape(contrast)}</b>: {said}."
        f'</figcaption><svg viewBox="0 0 {_WIDTH} 46" role="img" aria-label="{escape(f"{measure.title}, {contrast}")}">'
        f"{''.join(marks)}</svg>{named}</figure>"
    )


def _plots(title: str, measure: Measure, by_contrast: Mapping[str, _Values]) -> str:
    """All contrasts share one axis."""
    numbers = [value for values in by_contrast.values() for value in values.values()]
    plots = (_plot(name, measure, by_contrast[name], min(numbers), max(numbers)) for name in sorted(by_contrast))
    return f"<section><h3>{escape(title)}</h3><p>{escape(measure.meaning)}</p>{''.join(plots)}</section>"


def section(items: Sequence[Item], figures: Mapping[str, Mapping[str, float]]) -> Iterator[str]:
    """`items` are in the order of the table of all cases. Only those with `figures`, by name, are plotted."""
    cases = [
        (row, item.case.name, item.record.method, contrast_of(item))
        for row, item in enumerate(items)
        if item.record is not None and figures.get(item.case.name)
    ]
    if not cases:
        return
    yield (
        "<p>Each dot is one scan, and clicking it shows that case. The box holds the middle half of the scans, and "
        f"the line in it is their median. Where a contrast has at least {_FEWEST} scans, those far outside the box are "
        "marked in orange and named as outliers. A scan's contrast is taken from its header, its name or the image "
        'itself.</p><div id="cohort">'
    )
    methods = sorted({method for _, _, method, _ in cases})
    for measure in (measure for measure in MEASURES if not measure.warning):
        for method in methods:
            by_contrast: dict[str, dict[tuple[int, str], float]] = {}
            for row, name, made_by, contrast in cases:
                if made_by == method and measure.name in figures[name]:
                    by_contrast.setdefault(contrast, {})[row, name] = figures[name][measure.name]
            if by_contrast:
                title = f"{measure.title} (method {method})" if len(methods) > 1 else measure.title
                yield _plots(title, measure, by_contrast)
    yield "</div>"
