"""The parts of an HTML report. All text that goes through them stays text."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path

from PIL import Image

from BrainPrepLib import resources
from BrainPrepLib.atomic import replacing

_MOST_LINKS = 12


def write_page(path: Path, parts: Iterable[str]) -> Path:
    """All or nothing."""
    head, tail = (resources.ROOT / "UI" / "report.html").read_text(encoding="utf-8").split("<!-- content -->")
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", errors="replace") as file:
        file.write(head)
        file.writelines(parts)
        file.write(tail)
    return path


def cell(value: object, column: str = "") -> str:
    if isinstance(value, float):
        return f'<td class="number" data-value="{value}">{value:.4g}</td>'
    return f"<td{' class=status' if column == 'status' else ''}>{escape('' if value is None else str(value))}</td>"


def table(name: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    cells = "".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in rows)
    return f'<table id="{name}"><tr>{"".join(f"<th>{escape(title)}</th>" for title in headings)}</tr>{cells}</table>'


def sortable_head(columns: Mapping[str, str], unsorted: str = "") -> str:
    """`columns` gives each one's title by its name. `unsorted` is the HTML of any further heading."""
    headings = (f'<th class="{name}"><button>{escape(title)}</button></th>' for name, title in columns.items())
    return f"<thead><tr>{''.join(headings)}{unsorted}</tr></thead>"


def section(name: str, title: str, parts: Iterable[str]) -> str:
    """Empty if there are no parts."""
    content = "".join(parts)
    return content and f'<h2 id="{name}">{escape(title)}</h2>{content}'


def folded(title: str, content: str) -> str:
    """`content` is HTML, which is shown when the title is clicked."""
    return f"<details><summary>{escape(title)}</summary>{content}</details>"


def case_link(row: int, name: str) -> str:
    """To that row of the table of all cases."""
    return f'<a href="#case{row}">{escape(name)}</a>'


def case_links(cases: Sequence[tuple[int, str]]) -> str:
    more = f", and {len(cases) - _MOST_LINKS} more" if len(cases) > _MOST_LINKS else ""
    return ", ".join(case_link(*case) for case in cases[:_MOST_LINKS]) + more


def embedded(picture: Image.Image, description: str) -> str:
    buffer = io.BytesIO()
    picture.convert("RGB").save(buffer, "JPEG", quality=80)
    data = base64.b64encode(buffer.getvalue()).decode()
    # With its size, so that a link lands on its row before the pictures are decoded.
    size = f'width="{picture.width}" height="{picture.height}"'
    return f'<img loading="lazy" {size} alt="{escape(description)}" src="data:image/jpeg;base64,{data}">'
