"""Writing a study that stands alone, to hand to a colleague."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from BrainPrepLib import scratch
from BrainPrepLib.errors import InputError
from BrainPrepLib.study.changes import stored
from BrainPrepLib.study.changes.counts import readers_set_aside
from BrainPrepLib.study.exchange import offers
from BrainPrepLib.study.exchange.copying import INPUTS, PlainCopy, SceneScans
from BrainPrepLib.study.exchange.manifest import Manifest
from BrainPrepLib.study.report.wording import counted, listed
from BrainPrepLib.study.review.database import ACCEPT, Review, visit_rating
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.review.ledger import State
from BrainPrepLib.study.review.worklist import Worklist, summarise
from BrainPrepLib.study.visits.earlier import Against

FACES = "The scans show faces, and DICOM files hold their patients' names."
IDENTITY = (
    "These files hold each patient's name, ID, dates and face by design, so that they join the patient's own study. "
    "They are for research only."
)


def chosen(worklist: Worklist, *, accepted: bool) -> list[Item]:
    """A visit goes whole, with the patient's baseline, on which it depends, and with any that it was compared with."""
    items = worklist.looked_at()
    if accepted:
        due = [i for i in items if visit_rating(each.review.rating for each in worklist.series_of(i)) == ACCEPT]
        names = set[str]()
        while due:
            if (item := due.pop()).case.name in names:
                continue
            names.add(item.case.name)
            if item.visit is not None:
                compared = filter(None, (stored.current(worklist.out, item.case.name, against) for against in Against))
                needed = (*item.visit.series, *item.visit.baseline.series, *(each.record.earlier for each in compared))
                due += [worklist.by_name[name] for name in needed if name in worklist.by_name]
        items = [item for item in items if item.case.name in names]
    if not items:
        raise InputError(f"{worklist.out}: there are no {'accepted cases' if accepted else 'results'} here to export")
    return items


def check_is_free(target: Path) -> None:
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise InputError(f"{target} is not empty; choose a new folder")


@contextmanager
def staged(target: Path) -> Iterator[Path]:
    """A folder that becomes `target` unless the block raises."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with scratch.folder(target.parent) as temporary:
        (staging := temporary / "study").mkdir()
        yield staging
        if target.exists():
            target.rmdir()
        staging.rename(target)


def manifest_for(worklist: Worklist, items: Sequence[Item]) -> Manifest:
    """A study that is a copy itself keeps its list of edits, so that those made in it still come back as offers."""
    manifest = Manifest.read(worklist.out)
    for item in items:
        if item.record and item.on_disk and not item.record.input.get("relative", "").startswith(f"{INPUTS}/"):
            found = offers.edits_in(worklist.out, item.case, State(item.record, item.on_disk, item.review))
            if edited := [offers.digest_of(image) for image in found.values() if image is not None]:
                manifest.edits[item.case.name] = edited
    manifest.edits = {i.case.name: manifest.edits[i.case.name] for i in items if i.case.name in manifest.edits}
    return manifest


def export_study(
    out: Path,
    target: Path,
    *,
    accepted: bool = False,
    with_scans: bool = False,
    scene_scans: SceneScans = lambda case: None,
) -> str:
    """All or nothing, into a new or empty folder. Gives a few sentences on what it holds."""
    worklist, target = Worklist(out), Path(os.path.abspath(target))
    check_is_free(target)
    items = chosen(worklist, accepted=accepted)
    with staged(target) as staging:
        manifest = manifest_for(worklist, items)
        copy = PlainCopy(worklist, staging, target, manifest)
        copy.write(items, with_scans=with_scans, scene_scans=scene_scans)
        manifest.write(staging)
    summarise(target)
    lacking = [item for item in items if "left_out" in copy.inputs[item.case.name]] if with_scans else []
    from_scene = sum(item.case.path is None for item in lacking)
    said = [f"{counted(len(items), 'case is', 'cases are')} in {target}.", *about_comparisons(worklist.out, items)]
    said += about_the_choice(items, accepted=accepted, with_scans=with_scans)
    if from_scene:
        said.append(f"{from_scene} of the scans came from Slicer's scene; load them there, and export from the panel.")
    if len(lacking) > from_scene:
        said.append(f"{len(lacking) - from_scene} of the scans were not to be found.")
    return " ".join([*said, *_what_it_holds(items, with_scans=with_scans)])


def about_the_choice(items: Sequence[Item], *, accepted: bool, with_scans: bool) -> list[str]:
    counts = {
        "No result yet": sum(item.record is None and not item.left_out for item in items),
        "Out of date with their visit": sum(item.record is not None and item.out_of_date for item in items),
    }
    said = [f"{what}: {count}." for what, count in counts.items() if count]
    if said and not with_scans:
        said += ["Nobody can make those without the scans, so run the study first if they are wanted."]
    if not with_scans:
        said += ["Without the scans, the cases open on their stripped brains."]
    if accepted and any(item.review.rating != ACCEPT for item in items):
        said += ["Series that accepted visits depend on are among them."]
    return said


def about_set_aside(out: Path, items: Sequence[Item]) -> list[str]:
    if not (names := [item.case.name for item in items if readers_set_aside(out, item)]):
        return []
    return [
        f"Some decisions on the changed lesions of {listed(names)} do not count in this export, because their "
        "comparison is out of date or missing, or a file of its results is away. summary_visits.csv in your study "
        "names their readers."
    ]


def about_comparisons(out: Path, items: Sequence[Item]) -> list[str]:
    current = filter(None, (stored.current(out, item.case.name, against) for item in items for against in Against))
    said = about_set_aside(out, items)
    if lacking := [each for each in current if not each.has_files]:
        said.append(
            f"A comparison of {listed(each.name for each in lacking)} lacks its images, so the copy has only its "
            "candidates and the decisions on them. To make the images again, run "
            f"{stored.command_to_compare(out, [each.stored_as for each in lacking])}."
        )
    return said


def is_reviewed(review: Review) -> bool:
    return any((review.ratings, review.suspended, review.withdrawn, review.comments, review.findings, review.defacing))


def _what_it_holds(items: Sequence[Item], *, with_scans: bool) -> list[str]:
    said = [
        "This copy is not anonymised. It holds the names of the scans' files and of their folders, with any patient's "
        "name, number or date in them, and paths on this computer."
    ]
    if any(is_reviewed(item.review) for item in items):
        said.append("It holds the readers' names, the dates of their decisions and the final text of their comments.")
    said.append(FACES if with_scans else "Each qa.png shows slices of the head, with the eyes and the face's profile.")
    if unstripped := sum(item.record is not None and not item.record.options.get("strip", True) for item in items):
        said.append(f"{unstripped} of the results were not stripped, so their images show faces.")
    return said
