"""The regions that go into a segmentation, and are drawn as outlines."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from BrainPrepLib.analyses.change.clicks import outline_at
from BrainPrepLib.analyses.change.lesions import KINDS, ChangedLesion, ChangeImages
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.study.changes import stored
from BrainPrepLib.study.changes.readings import reading_of
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.visits.earlier import Against


@dataclass(frozen=True)
class Style:
    category: tuple[str, str]
    type: tuple[str, str]
    """Each is a SNOMED CT code and its meaning."""
    colour: str
    rgb: tuple[int, int, int]
    lab: tuple[float, float, float]
    """The same colour in CIELab, as DICOM wants it."""


_ANATOMY, _ABNORMAL = ("91723000", "Anatomical Structure"), ("49755003", "Morphologically Abnormal Structure")
_BLUE = "blue", (86, 180, 233), (69.8, -11.4, -35.1)
BRAIN = Style(_ANATOMY, ("12738006", "Brain"), *_BLUE)
INTRACRANIAL = Style(_ANATOMY, ("1101003", "Intracranial"), *_BLUE)
LESION = Style(_ABNORMAL, ("52988006", "Lesion"), "pink", (204, 121, 167), (61.0, 38.4, -11.4))
FINDING = Style(_ABNORMAL, ("52988006", "Lesion"), "orange", (230, 159, 0), (70.6, 15.5, 74.7))


@dataclass(frozen=True, eq=False)
class Segment:
    name: str
    mask: Patch
    """On the scan's grid. All that is not 0 belongs to it."""
    style: Style = FINDING
    made: str = "SEMIAUTOMATIC"
    """DICOM's Segment Algorithm Type: AUTOMATIC, SEMIAUTOMATIC or MANUAL."""


def confirmed_findings(out: Path, item: Item) -> list[Segment]:
    """One for each current comparison, reader and kind of change. A candidate that nobody confirmed is in none."""
    if not item.review.findings:
        return []
    found: dict[str, stored.Comparison] = {}
    for each in filter(None, (stored.current(out, item.case.name, against) for against in Against)):
        if each.identity not in found or each.has_files:  # at a second visit, the files of either will do
            found[each.identity] = each
    segments = []
    for comparison in found.values():
        readings = {who: reading_of(item.review, who, comparison.record) for who in sorted(item.review.findings)}
        if not any(reading.confirmed for reading in readings.values()):
            continue
        images = comparison.images()
        for reader, reading in readings.items():
            for kind in KINDS:
                if masks := [_mask_of(lesion, images) for lesion in reading.confirmed if lesion.kind == kind]:
                    name = f"{kind.capitalize()} since {comparison.earlier_visit}, confirmed by {reader}"
                    union = images.labels.whole().with_data(np.logical_or.reduce(masks).view(np.uint8))
                    segments.append(Segment(name, Patch.of(union)))
    return segments


def _mask_of(lesion: ChangedLesion, images: ChangeImages) -> Array:
    if lesion.number:
        return np.asarray(images.labels.whole().data == lesion.number)
    return outline_at(images, np.array(lesion.world_mm)).whole().data > 0
