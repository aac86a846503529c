"""The same series at the patient's visit before, brought onto this one's grid."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.resampler import Resampler
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.outputs import BRAIN, MASK
from BrainPrepLib.quality import change
from BrainPrepLib.study.storage.records import read_record
from BrainPrepLib.study.storage.store import read_image, read_mask
from BrainPrepLib.study.visits.links import is_up_to_date
from BrainPrepLib.study.visits.visit_index import Visit, visits_of


@dataclass(frozen=True, eq=False)
class Earlier:
    name: str
    visit: str
    brain: Patch
    mask: Patch
    lam: float | None
    later_visit: str = ""
    order_is_a_guess: bool = False


def _to_first(out: Path, visit: Visit, name: str) -> Array | None:
    """From a series' world to that of the anchor of the patient's baseline. None if the chain is broken."""
    if not (base := visit.base_of(name)):
        return np.eye(4)
    record = read_record(out / name)
    if record is None or record.link is None or record.link.depends_on != base or (step := record.link.matrix) is None:
        return None
    rest = (
        _to_first(out, visit if base == visit.anchor else visit.baseline, base)
        if is_up_to_date(out, name, record.link)
        else None
    )
    return None if rest is None else rest @ step


def earlier_of(out: Path, name: str, brain: Patch) -> Earlier | None:
    """Of the latest visit that has one, the series with the most similar contrast."""
    visit = visits_of(out).get(name)
    if visit is None or visit.earlier is None or (ours := _to_first(out, visit, name)) is None:
        return None
    later, is_a_guess = visit, False
    while visit.earlier is not None:
        is_a_guess = is_a_guess or "order" in visit.entry.guesses
        visit, found = visit.earlier, []
        for other in (n for n in visit.series if visit.entry.details[n].is_map == later.entry.details[name].is_map):
            with suppress(InputError):
                if (theirs := _to_first(out, visit, other)) is not None and (record := read_record(out / other)):
                    image, move = read_image(out / other / BRAIN.file)[0], np.linalg.inv(ours) @ theirs
                    found.append(
                        (change.similarity(brain.part(), image.part().moved(move)), other, image, move, record.lam)
                    )
        if found and (best := max(found, key=lambda each: each[0]))[0] >= change.SAME_CONTRAST:
            _, other, image, move, lam = best
            carried = change.without_rim(Resampler(brain.grid, move), image, read_mask(out / other / MASK.file))
            return Earlier(other, visit.label, *carried, lam, later.label, is_a_guess)
    return None
