"""One HTML file, with nothing outside it, that shows a whole study."""

import base64
import io
import re
from collections.abc import Iterator
from html import escape
from pathlib import Path

from PIL import Image

from BrainPrepLib import resources
from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.files import read_volume
from BrainPrepLib.imaging.volume import Volume, bounding_box
from BrainPrepLib.methods.templates import load_template
from BrainPrepLib.quality import pictures, variance
from BrainPrepLib.study.records import settings_of
from BrainPrepLib.study.worklist import Item, Worklist

_COLUMNS = {
    "case": "Case",
    "status": "Status",
    "flags": "Flags",
    "dice": "Dice",
    "hausdorff95_mm": "HD95 mm",
    "brain_ml": "Brain ml",
    "vcf": "VCF",
    "scf": "SCF",
    "lambda": "λ",
    "rating": "Rating",
    "comment": "Comment",
    "reviewer": "Reviewer",
}
_CONTOUR_SLICES = 12


def write_report(out: Path) -> Path:
    worklist = Worklist(out)
    if not worklist.items:
        raise InputError(f"{out}: there are no results here; give the output folder of `brainprep run`")
    items = sorted(worklist.items, key=lambda item: item.badness)
    head, tail = (resources.ROOT / "UI" / "report.html").read_text(encoding="utf-8").split("<!-- content -->")
    counts = {status: sum(item.status == status for item in items) for status in ("ok", "check", "failed")}
    path, partial = out / "report.html", out / ".report.html.part"
    try:
        with partial.open("w", encoding="utf-8", errors="replace") as file:
            file.write(head)
            file.write(f"<p>{len(items)} cases: {', '.join(f'{n} {name}' for name, n in counts.items())}. ")
            file.write("Worst first; click a heading to sort, a picture to enlarge it.</p>")
            file.writelines(_variance_section(worklist))
            headings = "".join(f"<th><button>{title}</button></th>" for title in _COLUMNS.values())
            file.write(f'<table id="cases"><thead><tr>{headings}<th>Picture</th></tr></thead><tbody>')
            file.writelines(_row(item, worklist.out) for item in items)
            file.write(f"</tbody></table>{tail}")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    return path


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f'<td class="number" data-value="{value}">{value:.4g}</td>'
    return f"<td>{escape(str(value or ''))}</td>"


def _embedded(picture: Image.Image, description: str) -> str:
    buffer = io.BytesIO()
    picture.convert("RGB").save(buffer, "JPEG", quality=80)
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img loading="lazy" alt="{escape(description)}" src="data:image/jpeg;base64,{data}">'


def _row(item: Item, out: Path) -> str:
    values, shown = item.row(), ""
    if item.record:
        try:
            with Image.open(out / item.case.name / "qa.png") as picture:
                shown = _embedded(picture, f"Slices of {item.case.name}")
            if settings_of(item.record, out).spec.rodent and item.record["to_template"]:
                shown += _embedded(_contours(*_registered(item, out)), "The template's contours, slice by slice")
        except (OSError, InputError):
            shown += "A picture or image of this case is missing or damaged."
        figures = {**item.record["metrics"], **item.record["measures"]}
        lines = [*item.record["notes"], *(f"{name}: {value:.4g}" for name, value in figures.items())]
        shown += f"<details><summary>All figures</summary>{'<br>'.join(map(escape, lines))}</details>"
    cells = "".join(_cell(values.get(name)) for name in _COLUMNS)
    return f'<tr class="{escape(item.status)}">{cells}<td>{shown}</td></tr>\n'


def _registered(item: Item, out: Path) -> tuple[Volume, Volume]:
    assert item.record is not None
    template = settings_of(item.record, out).template_path
    assert template is not None
    return read_volume(out / item.case.name / "registered.nii.gz"), load_template(template).volume


def _contours(registered: Volume, template: Volume) -> Image.Image:
    centre, width = pictures.framing(template)
    window, levels = pictures.display_range(registered.data), pictures.template_levels(template.data)
    planes = [
        pictures.plane("coronal", centre, width, 0.38 - 0.76 * n / (_CONTOUR_SLICES - 1))
        for n in range(_CONTOUR_SLICES)
    ]
    tiles = [
        pictures.contoured(pictures.grey(pictures.cut(registered, p), window), pictures.cut(template, p), levels)
        for p in planes
    ]
    return pictures.sheet([("The template's contours, front to back", tiles[:6]), ("", tiles[6:])])


def _variance_section(worklist: Worklist) -> Iterator[str]:
    """For registered cases that are named sub-X and ses-Y, as in BIDS."""
    visits = []
    for item in worklist.items:
        subject, visit = (re.findall(rf"{key}-([a-zA-Z0-9]+)", item.case.label) for key in ("sub", "ses"))
        if subject and visit and item.record and item.record["to_template"]:
            visits.append((item, subject[-1], visit[-1]))
    if not visits:
        return
    yield "<h2>Variance analysis</h2>"
    items, subjects, sessions = zip(*visits, strict=True)
    try:
        scores = []
        for item in items:
            registered, template = _registered(item, worklist.out)
            box = bounding_box(template.data)
            scores.append(variance.similarities(registered.data[box], template.data[box]))
        tables = {key: variance.subject_visit_anova([s[key] for s in scores], subjects, sessions) for key in scores[0]}
    except InputError as error:
        yield f"<p>Not done: {escape(str(error))}.</p>"
        return
    yield "<p>Type 3 ANOVA of each scan's similarity to the template. Subjects should differ more than visits.</p>"
    yield '<table id="variance"><tr><th>Similarity<th>Subject F<th>p<th>Visit F<th>p</tr>'
    for key, effects in tables.items():
        cells = "".join(_cell(effect.f) + _cell(effect.p) for effect in effects.values())
        yield f"<tr><td>{variance.SIMILARITIES[key]}</td>{cells}</tr>"
    yield "</table><h2>Cases</h2>"
