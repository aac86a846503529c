"""Tuning weights on the masks that a study's readers have accepted or corrected."""

import pkgutil
import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from BrainPrepLib import scratch
from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.morphology import grow, offset
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.methods.core.outputs import LESION
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.study.inputs.scan_input import ScanInput
from BrainPrepLib.study.review.database import ACCEPT
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.study.run.batch import shared_engine
from BrainPrepLib.study.storage import integrity, store
from BrainPrepLib.study.storage.records import Record

_FEWEST, _MOST, _MOST_HELD_BACK = 4, 40, 8
_LEAST_GAIN = 0.05
_BORDER = "border"


@dataclass(frozen=True)
class Verdict:
    learnt_from: int
    errors: dict[str, tuple[float, float]]
    """For each case that was held back: the ml by which the mask differs from the reader's, before and after."""
    weights: Path | None
    """None unless they are better."""

    def __str__(self) -> str:
        lines = [f"Learnt from {self.learnt_from} masks. The error on the cases that were held back, before and after:"]
        lines += [f"{name}: {before:.3g} ml, then {after:.3g} ml." for name, (before, after) in self.errors.items()]
        return "\n".join(
            [
                *lines,
                f"The new weights are in {self.weights}."
                if self.weights
                else "The new weights are no better, and were not kept.",
            ]
        )


def _teaches(item: Item, method: str) -> bool:
    """A corrected mask is used for training unless someone has rejected it, or wants it edited further."""
    if item.record is not None and item.record.options.get("intracranial"):  # it is not the outline that is tuned
        return False
    record, ratings = item.record, {rating.value for rating in item.review.ratings.values()}
    usable = record is not None and record.method == method and item.case.path is not None and not item.scan
    return usable and not (item.on_disk and item.on_disk.away) and ratings <= {ACCEPT} and bool(ratings or item.edited)


def _lesion(folder: Path, record: Record) -> Patch | None:
    """All of it, including what was drawn on the visit's other series."""
    return store.read_mask(folder / LESION.file) if LESION.file in record.files else None


def _border_mm(record: Record, worklist: Worklist) -> float:
    """The border that is in a result's mask. A series that shares its anchor's mask has the anchor's border."""
    anchor = worklist.by_name.get(record.link.depends_on) if record.link and record.link.shares_mask else None
    source = record if anchor is None or anchor.record is None else anchor.record
    return float(source.options.get(_BORDER, 0.0))


def _without_border(mask: Volume, scan: Scan, settings: Settings) -> Volume:
    """What the network would have to find for its border to make this mask.

    Narrowing does not quite undo widening, so the network's own mask is taken wherever the reader left it alone.
    """
    if not (border := settings.options.get(_BORDER)):
        return mask
    finding = shared_engine().analyse(scan, settings).finding
    changed = mask.with_data((finding.mask.whole().data != mask.data).view(np.uint8))
    near = grow(changed, abs(border) + float(mask.grid.spacing.max())).data > 0
    plain = (finding.plain_mask or finding.mask).whole().data
    return mask.with_data(np.where(near, offset(mask, -border).data, plain))


def _split(items: Sequence[Item]) -> tuple[list[Item], list[Item]]:
    """A fifth of the patients are held back, and at least two; of the corrected ones, if there are enough."""
    patients: dict[str, list[Item]] = {}
    for item in sorted(items, key=lambda item: (not item.edited, item.record and item.record.sha256["input"])):
        patients.setdefault(item.visit.patient if item.visit else item.case.name, []).append(item)
    if len(patients) < _FEWEST:
        raise InputError(
            f"learning needs {_FEWEST} patients with a scan and an accepted or corrected mask of the brain, "
            f"not {len(patients)}; intracranial masks do not count"
        )
    groups = list(patients.values())[:_MOST]
    held = groups[1::2][: min(max(len(groups) // 5, 2), _MOST_HELD_BACK)]
    return [item for group in groups if not any(group is each for each in held) for item in group][:_MOST], [
        group[0] for group in held
    ]


def learn(
    out: Path,
    settings: Settings,
    folder: Path,
    *,
    steps: int | None = None,
    progress: Callable[[float, str], None] = lambda share, text: None,
) -> Verdict:
    """Starts from the weights of `settings`. Nothing in the study is changed, and no earlier weights are replaced."""
    if not settings.spec.tuning:
        raise InputError(f"the method {settings.method} cannot learn from a review; npp and mouse can")
    worklist = Worklist(out)
    teaching, held = _split([item for item in worklist.looked_at() if _teaches(item, settings.method)])

    def example(item: Item) -> tuple[Scan, Volume, Settings]:
        assert item.record is not None
        stored, place = item.record.settings(worklist.out), worklist.out / item.case.name
        scan = ScanInput(item.case).with_own_lesion(_lesion(place, item.record)).load(stored)
        mask = resample(
            store.read_mask(integrity.mask_file(item.case, place, item.record)).whole(), scan.volume.grid, order=0
        )
        options = {name: value for name, value in stored.options.items() if name in ("coronal_axis", "spacing")}
        if border := _border_mm(item.record, worklist):
            options[_BORDER] = border
        return scan, mask, replace(settings, options=options)

    def examples() -> Iterator[tuple[Scan, Volume]]:
        """A border is added to whatever the weights find, so they must not learn it."""
        return ((scan, _without_border(mask, scan, own)) for scan, mask, own in map(example, teaching))

    def error(item: Item, weights: Path | None) -> float:
        scan, mask, own = example(item)
        analysis = shared_engine().analyse(scan, replace(own, weights=weights))
        found = analysis.preview(None).images["mask"].whole().data
        return float(np.count_nonzero(found != mask.data) * mask.grid.voxel_ml * analysis.finding.millimetres**3)

    from BrainPrepLib.training.recipes.tuning import tune  # torch takes seconds to import

    folder.mkdir(parents=True, exist_ok=True)
    with scratch.folder() as run:
        progress(0.02, "Reading the masks")
        before, rounds, tried = (
            [error(item, settings.weights) for item in held],
            settings.spec.tuning,
            list[tuple[list[float], Path]](),
        )
        for number, (name, usual) in enumerate(rounds):  # each starts from the one before, and the best is taken

            def report(done: float, number: int = number) -> None:
                progress(0.05 + 0.9 * (number + done) / len(rounds), "Learning")

            start = replace(settings, weights=tried[-1][1]) if tried else settings
            made = tune(pkgutil.resolve_name(name), examples, start, run / str(number), steps or usual, report)
            tried.append(([error(item, made) for item in held], made))
        after, made = min(tried, key=lambda each: sum(each[0]))
        errors, path = dict(zip((item.case.name for item in held), zip(before, after, strict=True), strict=True)), None
        if sum(after) < (1 - _LEAST_GAIN) * sum(before):
            names = (folder / f"{settings.method}{f'-{n}' if n > 1 else ''}.safetensors" for n in range(1, 1 << 30))
            path = Path(shutil.copyfile(made, next(name for name in names if not name.exists())))
    return Verdict(len(teaching), errors, path)
