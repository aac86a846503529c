"""One HTML file, with nothing outside it, that shows a whole study."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from html import escape
from pathlib import Path

from PIL import Image

from BrainPrepLib import __version__
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.volume import Volume, bounding_box
from BrainPrepLib.methods.core.outputs import BRAIN, MASK, PICTURE
from BrainPrepLib.quality import lightbox, pictures
from BrainPrepLib.quality.image_quality import image_quality
from BrainPrepLib.quality.measures import LISTED
from BrainPrepLib.study.changes.tables import visit_rows
from BrainPrepLib.study.inputs.cases import load_scan
from BrainPrepLib.study.report import attention, cohort, courses, methods_text, registration_qc
from BrainPrepLib.study.report.agreement import agreements
from BrainPrepLib.study.report.pages import case_link, cell, embedded, folded, section, sortable_head, table, write_page
from BrainPrepLib.study.report.significance import significances
from BrainPrepLib.study.report.wording import counted, joined
from BrainPrepLib.study.review import database as decisions
from BrainPrepLib.study.review.database import DISPUTED
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.review.worklist import Worklist, summarise
from BrainPrepLib.study.storage.integrity import mask_file
from BrainPrepLib.study.storage.store import read_image, read_mask

_MOST_LIGHT_BOXES = 100
_COLUMNS = {
    "patient": "Patient",
    "visit": "Visit",
    "days": "Day",
    "case": "Case",
    "kind": "Kind of series",
    "status": "Status",
    "flags": "Flags, problems and guesses",
    "mask": "Mask edits",
    "dice": "Dice",
    "hausdorff95_mm": "Surface distance mm",
    **{measure.name: measure.heading for measure in LISTED if not measure.output},
    "mean_significance": "Mean significance",
    "lambda": "λ",
    "rating": "Rating",
    "comment": "Reasons and comments",
    "reviewer": "Reader",
}
_MEANINGS = {
    "days": "The day is counted from the patient's first dated visit.",
    "dice": "Dice measures the overlap with the reference mask, from 0 for none to 1 for identical masks.",
    "hausdorff95_mm": "The surface distance is the 95th percentile of the distances between the two masks' surfaces.",
    "lambda": "λ sets the strength of the bias correction: 10 corrects nothing, and a lower value corrects more.",
}
_CONTOUR_SLICES = 12


def write_report(out: Path, statistics: Path | None = None) -> Path:
    """`statistics` is a table that names the cases' statistic maps."""
    worklist = Worklist(out)
    if not worklist.items:
        raise InputError(f"{out}: there are no results here; give the output folder of `brainprep run`")
    items = sorted(summarise(out), key=lambda item: item.badness)
    significance = {} if statistics is None else significances(statistics, items, worklist.out)
    return write_page(out / "report.html", _parts(items, worklist.out, significance))


def _parts(items: Sequence[Item], out: Path, significance: Mapping[str, float]) -> Iterator[str]:
    added = {name: {"mean_significance": value} for name, value in significance.items()}
    measured = [item for item in items if not item.left_out]
    figures = {i.case.name: _figures(i, out) | added.get(i.case.name, {}) for i in measured if i.record}
    kinds, visits = registration_qc.by_kind(measured, out), visit_rows(out, items)
    sections = (
        ("attention", "Cases that need a look", attention.section(items, visits)),
        ("courses", "Each patient's course", courses.section(visits)),
        ("by-contrast", "Measures by contrast", cohort.section(items, figures)),
        ("ratings", "Readers' ratings", _ratings_section(items)),
        ("methods", "Methods and citations", methods_text.section(items, visits)),
        ("all-cases", "All cases", _cases_section(items, out, added)),
        ("tissue-volumes", "Tissue volumes", _volumes_section(items)),
        ("registration", "How registration changed the images", registration_qc.conservation(kinds, figures)),
        ("visits", "Alignment between visits", registration_qc.sessions(kinds, out)),
        ("variance-analysis", "Variance analysis", registration_qc.variances(kinds, out)),
    )
    shown = [(name, title, page) for name, title, parts in sections if (page := section(name, title, parts))]
    yield from _introduction(items)
    yield "<nav>" + " ".join(f'<a href="#{name}">{title}</a>' for name, title, _ in shown) + "</nav>"
    yield from (page for _, _, page in shown)


def _introduction(items: Sequence[Item]) -> Iterator[str]:
    edited = sum(bool(_how_edited(item)) for item in items)
    statuses = Counter(item.status for item in items)
    yield f"<p>This study has {counted(len(items), 'case')}"
    yield f", including {edited} with an edited mask. " if edited else ". "
    yield f"A case is one scan. The status is {joined(f'“{name}” for {n}' for name, n in statuses.most_common())}. "
    yield "“Check” means that an automatic check raised a flag, and “ok” that none did. "
    written = datetime.fromisoformat(decisions.now())
    yield f"BrainPrep {__version__} wrote this report on {written:%Y-%m-%d at %H:%M} UTC.</p>"


def _cases_section(items: Sequence[Item], out: Path, added: Mapping[str, Mapping[str, float]]) -> Iterator[str]:
    """`added` holds further figures, by the cases' names."""
    rows = [{**_row(item), **added.get(item.case.name, {})} for item in items]
    columns = {name: title for name, title in _COLUMNS.items() if any(row.get(name) for row in rows)}
    yield "<p>The worst cases come first. Click a heading to sort the table, or a picture to enlarge it."
    if len(items) > _MOST_LIGHT_BOXES:
        yield f" Only the first {_MOST_LIGHT_BOXES} cases have a sheet of slices through the whole brain."
    yield "".join(f" {meaning}" for name, meaning in _MEANINGS.items() if name in columns)
    yield '</p><table id="cases">' + sortable_head(columns, '<th class="picture">Pictures</th>') + "<tbody>"
    for number, (item, row) in enumerate(zip(items, rows, strict=True)):
        cells = "".join(cell(row.get(name), name) for name in columns)
        kind = item.status if item.status in ("ok", "check") else "ok" if item.left_out else "failed"
        shown = _pictures(item, out, whole=number < _MOST_LIGHT_BOXES)
        yield f'<tr class="{kind}" id="case{number}">{cells}<td>{shown}</td></tr>\n'
    yield "</tbody></table>"


def _row(item: Item) -> dict[str, object]:
    """Related texts share a cell, which leaves room for the pictures."""
    row = item.row()
    withdrawn = row["withdrawn"] and f"No longer counted: {row['withdrawn']}"
    texts = {"flags": (row["flags"], row.get("guesses")), "comment": (row["reasons"], row["comment"], withdrawn)}
    shared = {name: "\n".join(str(text) for text in own if text) for name, own in texts.items()}
    return {**row, **shared, "mask": _how_edited(item)}


def _volumes_section(items: Sequence[Item]) -> Iterator[str]:
    """The measures that an analysis adds."""
    derived = [measure for measure in LISTED if measure.output]
    cases = [
        (number, item, {**item.row(), **_warnings(item)})
        for number, item in enumerate(items)
        if not item.left_out and any(measure.name in item.figures for measure in derived)
    ]
    if not cases:
        return
    titles = {name: _COLUMNS[name] for name in ("patient", "visit", "kind")} | {m.name: m.heading for m in derived}
    columns = {name: title for name, title in titles.items() if any(row.get(name) for _, _, row in cases)}
    yield "<p>Compare volumes only between scans of one protocol. Click a heading to sort the table.</p>"
    yield f'<table id="volumes">{sortable_head({"name": "Case"} | columns)}<tbody>'
    for number, item, row in cases:
        cells = "".join(cell(row.get(name)) for name in columns)
        yield f"<tr><td>{case_link(number, item.case.name)}</td>{cells}</tr>"
    yield "</tbody></table>"


def _how_edited(item: Item) -> str:
    record = item.record
    if record is None or not item.row()["edited"]:
        return ""
    if record.grown_mm:
        return f"{'grown' if record.grown_mm > 0 else 'shrunk'} by {abs(record.grown_mm):g} mm"
    return "edited" if item.edited else "edited on another series"


def _warnings(item: Item) -> dict[str, str]:
    return {row.name: row.warning if item.figures.get(row.name) else "" for row in LISTED if row.warning}


def _figures(item: Item, out: Path) -> dict[str, float]:
    """Results of earlier releases lack the measures of the image, which their files still give."""
    figures, folder = item.figures, out / item.case.name
    if "grey_white" not in figures and item.on_disk is not None and not item.on_disk.altered:
        with suppress(InputError):
            return figures | image_quality(read_image(folder / BRAIN.file)[0], read_mask(folder / MASK.file))
    return figures


def _pictures(item: Item, out: Path, *, whole: bool) -> str:
    if item.record is None:
        return ""
    shown = f"<p><b>{escape(item.field_notice)}</b></p>" if item.field_notice else ""
    altered = bool(item.on_disk and item.on_disk.altered)
    try:
        if not altered:  # or it is a picture of other files
            with Image.open(out / item.case.name / PICTURE) as picture:
                shown += embedded(picture if whole else picture.reduce(2), f"Slices of {item.case.name}")
        shown += _light_box(item, out) if whole or altered else ""
        if item.record.settings(out).spec.rodent and item.record.to_template:
            shown += embedded(
                _contours(*registration_qc.registered(item, out)), "The template's contours, slice by slice"
            )
    except (OSError, InputError):
        shown += "A picture or image of this case is missing or damaged."
    lines = [*item.record.notes, *(f"{name}: {value:.4g}" for name, value in item.figures.items())]
    return shown + folded("Notes and all stored measures", "<br>".join(map(escape, lines)))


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
    shown = f"<p>These are {len(tiles)} of its {stack.count} slices. The panel shows all of them.</p>"
    return embedded(picture, f"Slices through the whole of {item.case.name}") + (shown if stack.pages > 1 else "")


def _ratings_section(items: Sequence[Item]) -> Iterator[str]:
    reviews = [item.review for item in items if not item.left_out]
    if not any(review.ratings or review.withdrawn for review in reviews):
        return
    counts = Counter(review.rating or ("withdrawn" if review.withdrawn else "not rated") for review in reviews)
    ratings = (f"“{name}” for {counted(number, 'case')}" for name, number in counts.most_common())
    yield f"<p>The rating is {joined(ratings)}.</p>"
    if reasons := Counter(reason for review in reviews for reason in review.reasons_given()):
        yield table("reasons", ("Reason for not accepting a case", "Times given"), reasons.most_common())
    if pairs := agreements(reviews):
        rows = [
            (" and ".join(p.readers), p.cases, str(p.agreed), "undefined" if p.kappa is None else p.kappa)
            for p in pairs
        ]
        yield "<h3>Agreement between readers</h3><p>Cohen's kappa is 1 if two readers always agree, and 0 if they "
        yield "agree no more often than by chance. It is undefined if both gave all cases one rating.</p>"
        yield table("agreement", ("Readers", "Cases that both rated", "Cases rated alike", "Cohen's kappa"), rows)
    if disputed := [item for item in items if item.review.rating == DISPUTED]:
        views = ["; ".join(f"{r.reader}: {r.value}" for r in item.review.ratings.values()) for item in disputed]
        listed = [(item.case.name, view) for item, view in zip(disputed, views, strict=True)]
        yield "<h3>Cases on which the readers disagree</h3>" + table("disputed", ("Case", "Ratings"), listed)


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
