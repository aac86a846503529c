"""One HTML file, with nothing outside it, that shows a whole study."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from html import escape
from pathlib import Path

from PIL import Image

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.volume import Volume, bounding_box
from BrainPrepLib.methods.core.outputs import BRAIN, MASK, PICTURE
from BrainPrepLib.quality import lightbox, pictures
from BrainPrepLib.quality.image_quality import image_quality
from BrainPrepLib.quality.measures import LISTED
from BrainPrepLib.study.inputs.cases import load_scan
from BrainPrepLib.study.report import cohort, registration_qc
from BrainPrepLib.study.report.agreement import agreements
from BrainPrepLib.study.report.pages import cell, embedded, table, write_page
from BrainPrepLib.study.report.significance import significances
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
    "kind": "Kind",
    "status": "Status",
    "flags": "Flags",
    "guesses": "Guesses",
    "mask": "Mask",
    "dice": "Dice",
    "hausdorff95_mm": "HD95 mm",
    **{measure.name: measure.heading for measure in LISTED},
    "mean_significance": "MS",
    "lambda": "λ",
    "rating": "Rating",
    "reasons": "Reasons",
    "withdrawn": "Withdrawn",
    "comment": "Comment",
    "reviewer": "Reviewer",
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
    counts = dict.fromkeys(("ok", "check", "failed"), 0) | Counter(item.status for item in items)
    added = {name: {"mean_significance": value} for name, value in significance.items()}
    rows = [
        item.row() | {"mask": _how_edited(item)} | _warnings(item) | added.get(item.case.name, {}) for item in items
    ]
    columns = {name: title for name, title in _COLUMNS.items() if any(row.get(name) for row in rows)}
    measured = [item for item in items if not item.left_out]
    figures = {i.case.name: _figures(i, out) | added.get(i.case.name, {}) for i in measured if i.record}
    yield f"<p>{len(items)} cases: {', '.join(f'{n} {name}' for name, n in counts.items())}; "
    yield f"{sum(bool(row['mask']) for row in rows)} with an edited mask. As they were at {decisions.now()}.</p>"
    yield from cohort.section(
        {
            (n, i.case.name): (i.record.method, figures[i.case.name])
            for n, i in enumerate(items)
            if i.record and not i.left_out
        }
    )
    yield from _ratings_section(items)
    kinds = registration_qc.by_kind(measured, out)
    yield from registration_qc.conservation(kinds, figures)
    yield from registration_qc.variances(kinds, out)
    yield from registration_qc.sessions(kinds, out)
    yield "<h2>Cases</h2><p>Worst first. Click a heading to sort, and a picture to enlarge it."
    if len(items) > _MOST_LIGHT_BOXES:
        yield f" The worst {_MOST_LIGHT_BOXES} are shown slice by slice."
    headings = "".join(f'<th class="{name}"><button>{title}</button></th>' for name, title in columns.items())
    yield f'</p><table id="cases"><thead><tr>{headings}<th class="picture">Picture</th></tr></thead><tbody>'
    for number, (item, row) in enumerate(zip(items, rows, strict=True)):
        cells = "".join(cell(row.get(name), name) for name in columns)
        kind = item.status if item.status in ("ok", "check") else "ok" if item.left_out else "failed"
        shown = _pictures(item, out, whole=number < _MOST_LIGHT_BOXES)
        yield f'<tr class="{kind}" id="case{number}">{cells}<td>{shown}</td></tr>\n'
    yield "</tbody></table>"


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
    return embedded(picture, f"The whole of {item.case.name}, slice by slice")


def _ratings_section(items: Sequence[Item]) -> Iterator[str]:
    reviews = [item.review for item in items if not item.left_out]
    if not any(review.ratings or review.withdrawn for review in reviews):
        return
    counts = Counter(review.rating or ("withdrawn" if review.withdrawn else "unrated") for review in reviews)
    yield f"<h2>Ratings</h2><p>{', '.join(f'{count} {name}' for name, count in counts.most_common())}.</p>"
    if reasons := Counter(reason for review in reviews for reason in review.reasons_given()):
        yield table("reasons", ("Reason", "Times given"), reasons.most_common())
    if pairs := agreements(reviews):
        rows = [
            (" and ".join(p.readers), p.cases, str(p.agreed), "undefined" if p.kappa is None else p.kappa)
            for p in pairs
        ]
        yield "<h3>Agreement</h3>" + table("agreement", ("Readers", "Cases", "Agreed", "Cohen's kappa"), rows)
    if disputed := [item for item in items if item.review.rating == DISPUTED]:
        views = ["; ".join(f"{r.reader}: {r.value}" for r in item.review.ratings.values()) for item in disputed]
        listed = [(item.case.name, view) for item, view in zip(disputed, views, strict=True)]
        yield "<h3>Disputed cases</h3>" + table("disputed", ("Case", "Ratings"), listed)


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
