"""The top of the report: how each measure is spread over the study, with its outliers as links."""

from collections.abc import Iterator, Mapping
from html import escape

import numpy as np

from BrainPrepLib.quality.measures import MEASURES

_FEWEST = 5
_FENCE = 1.5  # interquartile ranges beyond a quartile
_MOST_NAMED = 12
_WIDTH = 400


def _plot(title: str, values: Mapping[tuple[int, str], float]) -> str:
    """`values` go by each case's row and name."""
    numbers = np.array(list(values.values()))
    low, first, middle, third, high = np.percentile(numbers, [0, 25, 50, 75, 100])
    beyond = np.maximum(first - numbers, numbers - third) / max(third - first, 0.01 * abs(middle), 1e-12)
    outlying = (beyond > _FENCE) & (len(numbers) >= _FEWEST)

    def x(value: float) -> str:
        return f"{10 + (_WIDTH - 20) * ((value - low) / (high - low) if high > low else 0.5):.1f}"

    marks = [f'<path class="box" d="M{x(first)} 4H{x(third)}V56H{x(first)}ZM{x(middle)} 4V56"/>']
    for number, ((row, name), value) in enumerate(values.items()):
        dot = f'<circle cx="{x(value)}" cy="{9 + 42 * (number * 0.618 % 1):.1f}" r="{4 if outlying[number] else 2.5}"'
        if outlying[number]:
            dot += ' class="outlier"'
        marks.append(
            f'<a href="#case{row}" tabindex="-1">{dot}><title>{escape(name)}: {value:.4g}</title></circle></a>'
        )
    marks += [
        f'<text x="2" y="72">{low:.4g}</text>',
        f'<text x="{_WIDTH - 2}" y="72" text-anchor="end">{high:.4g}</text>',
    ]
    worst = [list(values)[number] for number in np.argsort(-beyond)[: int(outlying.sum())]]
    links = [f'<a href="#case{row}">{escape(name)}</a>' for row, name in worst[:_MOST_NAMED]]
    more = f", and {len(worst) - _MOST_NAMED} more" if len(worst) > _MOST_NAMED else ""
    named = ""
    if len(numbers) >= _FEWEST:
        named = f"Outliers: {', '.join(links)}{more}" if links else "No outliers."
    return (
        f"<figure><figcaption><b>{escape(title)}</b>: median {middle:.4g} of {len(numbers)}</figcaption>"
        f'<svg viewBox="0 0 {_WIDTH} 76" role="img" aria-label="{escape(title)}">{"".join(marks)}</svg>'
        f"<p>{named}</p></figure>"
    )


def section(cases: Mapping[tuple[int, str], tuple[str, Mapping[str, float]]]) -> Iterator[str]:
    """Each case, by its row and name, has its method and its figures. Methods are shown apart."""
    methods = sorted({method for method, _ in cases.values()})
    yield '<h2>The cohort</h2><div id="cohort">'
    for method in methods:
        own = {case: figures for case, (made_by, figures) in cases.items() if made_by == method}
        for measure in (measure for measure in MEASURES if not measure.warning):
            if values := {case: figures[measure.name] for case, figures in own.items() if measure.name in figures}:
                yield _plot(f"{measure.heading} ({method})" if len(methods) > 1 else measure.heading, values)
    yield "</div>"
