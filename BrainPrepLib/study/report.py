"""One HTML file, with nothing outside it, that shows a whole study."""

import base64
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from html import escape
from pathlib import Path

from PIL import Image

from BrainPrepLib import resources
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Volume, bounding_box
from BrainPrepLib.methods.outputs import BRAIN, MASK, PICTURE, REGISTERED
from BrainPrepLib.methods.templates import load_template
from BrainPrepLib.quality import focal, lightbox, pictures, variance
from BrainPrepLib.quality.tissue import image_quality
from BrainPrepLib.study import cohort
from BrainPrepLib.study import reviews as decisions
from BrainPrepLib.study.agreement import agreements
from BrainPrepLib.study.cases import load_scan
from BrainPrepLib.study.identity import mask_file
from BrainPrepLib.study.items import Item
from BrainPrepLib.study.reviews import DISPUTED
from BrainPrepLib.study.store import read_image, read_mask
from BrainPrepLib.study.worklist import Worklist, summarise

_MOST_LIGHT_BOXES = 100
_COLUMNS = {
    "patient": "Patient",
    "visit": "Visit",
    "case": "Case",
    "status": "Status",
    "flags": "Flags",
    "mask": "Mask",
    "dice": "Dice",
    "hausdorff95_mm": "HD95 mm",
    "brain_ml": "Brain ml",
    "lambda": "λ",
    "rating": "Rating",
    "reasons": "Reasons",
    "withdrawn": "Withdrawn",
    "comment": "Comment",
    "reviewer": "Reviewer",
}
_CONTOUR_SLICES = 12


def write_report(out: Path) -> Path:
    worklist = Worklist(out)
    if not worklist.items:
        raise InputError(f"{out}: there are no results here; give the output folder of `brainprep run`")
    items = sorted(summarise(out), key=lambda item: item.badness)
    head, tail = (resources.ROOT / "UI" / "report.html").read_text(encoding="utf-8").split("<!-- content -->")
    counts = dict.fromkeys(("ok", "check", "failed"), 0) | Counter(item.status for item in items)
    rows = [item.row() | {"mask": _how_edited(item)} for item in items]
    columns = {name: title for name, title in _COLUMNS.items() if any(row.get(name) for row in rows)}
    path, partial = out / "report.html", out / ".report.html.part"
    try:
        with partial.open("w", encoding="utf-8", errors="replace") as file:
            file.write(head)
            file.write(f"<p>{len(items)} cases: {', '.join(f'{n} {name}' for name, n in counts.items())}; ")
            file.write(
                f"{sum(bool(row['mask']) for row in rows)} with an edited mask. As they were at {decisions.now()}.</p>"
            )
            figures = {
                (n, i.case.name): (i.record.method, _figures(i, worklist.out)) for n, i in enumerate(items) if i.record
            }
            file.writelines(cohort.section(figures))
            file.writelines(_ratings_section(items))
            file.writelines(_variance_section(worklist))
            file.write("<h2>Cases</h2><p>Worst first. Click a heading to sort, and a picture to enlarge it.")
            file.write(f" The worst {_MOST_LIGHT_BOXES} are shown slice by slice." * (len(items) > _MOST_LIGHT_BOXES))
            headings = "".join(f'<th class="{name}"><button>{title}</button></th>' for name, title in columns.items())
            file.write(
                f'</p><table id="cases"><thead><tr>{headings}<th class="picture">Picture</th></tr></thead><tbody>'
            )
            for number, (item, row) in enumerate(zip(items, rows, strict=True)):
                cells = "".join(_cell(row.get(name), name) for name in columns)
                kind = item.status if item.status in ("ok", "check") else "failed"
                shown = _pictures(item, worklist.out, whole=number < _MOST_LIGHT_BOXES)
                file.write(f'<tr class="{kind}" id="case{number}">{cells}<td>{shown}</td></tr>\n')
            file.write(f"</tbody></table>{tail}")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    return path


def _how_edited(item: Item) -> str:
    record = item.record
    if record is None or not item.row()["edited"]:
        return ""
    return (
        f"edited, {record.grown_mm:+g} mm"
        if record.grown_mm
        else "edited"
        if item.edited
        else "edited on another series"
    )


def _figures(item: Item, out: Path) -> dict[str, float]:
    """Results of earlier releases lack the measures of the image, which their files still give."""
    figures, folder = item.figures, out / item.case.name
    if "grey_white" not in figures and item.on_disk is not None and not item.on_disk.altered:
        with suppress(InputError):
            return figures | image_quality(read_image(folder / BRAIN.file)[0], read_mask(folder / MASK.file))
    return figures


def _cell(value: object, column: str = "") -> str:
    if isinstance(value, float):
        return f'<td class="number" data-value="{value}">{value:.4g}</td>'
    return f"<td{' class=status' * (column == 'status')}>{escape(str(value or ''))}</td>"


def _embedded(picture: Image.Image, description: str) -> str:
    buffer = io.BytesIO()
    picture.convert("RGB").save(buffer, "JPEG", quality=80)
    data = base64.b64encode(buffer.getvalue()).decode()
    size = (
        f'width="{picture.width}" height="{picture.height}"'  # so that a link lands on its row before they are decoded
    )
    return f'<img loading="lazy" {size} alt="{escape(description)}" src="data:image/jpeg;base64,{data}">'


def _pictures(item: Item, out: Path, *, whole: bool) -> str:
    if item.record is None:
        return ""
    shown = f"<p><b>{escape(focal.PREDATES)}</b></p>" * item.predates
    altered = bool(item.on_disk and item.on_disk.altered)
    try:
        if not altered:  # or it is a picture of other files
            with Image.open(out / item.case.name / PICTURE) as picture:
                shown += _embedded(picture if whole else picture.reduce(2), f"Slices of {item.case.name}")
        shown += _light_box(item, out) if whole or altered else ""
        if item.record.settings(out).spec.rodent and item.record.to_template:
            shown += _embedded(_contours(*_registered(item, out)), "The template's contours, slice by slice")
    except (OSError, InputError):
        shown += "A picture or image of this case is missing or damaged."
    lines = [*item.record.notes, *(f"{name}: {value:.4g}" for name, value in item.figures.items())]
    return f"{shown}<details><summary>All figures</summary>{'<br>'.join(map(escape, lines))}</details>"


def _light_box(item: Item, out: Path) -> str:
    """The outline on the scan; on the stripped brain, if the scan is not at hand."""
    assert item.record is not None
    folder = out / item.case.name
    mask = read_volume(mask_file(item.case, folder, item.record))
    at_hand = item.case.path is not None and not item.scan
    scan = (
        load_scan(item.case, item.record.settings(out)).volume
        if at_hand
        else read_image(folder / BRAIN.file)[0].whole()
    )
    stack, side, columns = lightbox.Stack(mask.grid, bounding_box(mask.data), None), 170, 6
    layers = lightbox.Layers(scan, pictures.display_range(scan.data))
    tiles = lightbox.tiles(layers, stack, side, lightbox.marks(stack, side, {pictures.OUTLINE: mask}, None))
    picture = Image.new("RGB", (columns * side, -(-len(tiles) // columns) * side))
    for index, tile in enumerate(tiles):
        picture.paste(tile, (index % columns * side, index // columns * side))
    return _embedded(picture, f"The whole of {item.case.name}, slice by slice")


def _table(name: str, headings: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    cells = "".join(f"<tr>{''.join(map(_cell, row))}</tr>" for row in rows)
    return f'<table id="{name}"><tr>{"".join(f"<th>{title}</th>" for title in headings)}</tr>{cells}</table>'


def _ratings_section(items: Sequence[Item]) -> Iterator[str]:
    reviews = [item.review for item in items]
    if not any(review.ratings or review.withdrawn for review in reviews):
        return
    counts = Counter(review.rating or ("withdrawn" if review.withdrawn else "unrated") for review in reviews)
    yield f"<h2>Ratings</h2><p>{', '.join(f'{count} {name}' for name, count in counts.most_common())}.</p>"
    if reasons := Counter(reason for review in reviews for reason in review.reasons_given()):
        yield _table("reasons", ("Reason", "Times given"), reasons.most_common())
    if pairs := agreements(reviews):
        rows = [
            (" and ".join(p.readers), p.cases, str(p.agreed), "undefined" if p.kappa is None else p.kappa)
            for p in pairs
        ]
        yield "<h3>Agreement</h3>" + _table("agreement", ("Readers", "Cases", "Agreed", "Cohen's kappa"), rows)
    if disputed := [item for item in items if item.review.rating == DISPUTED]:
        views = ["; ".join(f"{r.reader}: {r.value}" for r in item.review.ratings.values()) for item in disputed]
        listed = [(item.case.name, view) for item, view in zip(disputed, views, strict=True)]
        yield "<h3>Disputed cases</h3>" + _table("disputed", ("Case", "Ratings"), listed)


def _registered(item: Item, out: Path) -> tuple[Volume, Volume]:
    assert item.record is not None
    template = item.record.settings(out).template_path
    assert template is not None
    standard = load_template(template).volume
    return resample(read_image(out / item.case.name / REGISTERED.file)[0].part(), standard.grid), standard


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
        if subject and visit and item.record and item.record.to_template:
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
    yield "</table>"
