"""The nodes that compare the open series with an earlier visit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from BrainPrepLib.analyses.change import clicks
from BrainPrepLib.analyses.change.lesions import ChangedLesion, ChangeImages, Verdict
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.outputs import Legend
from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.quality import change
from BrainPrepLib.scene.mrml import display, nodes
from BrainPrepLib.scene.mrml.nodes import Node
from BrainPrepLib.scene.mrml.outputs import CHANGE, CHANGED_LESIONS, EARLIER, LATER, Outputs
from BrainPrepLib.study.visits.earlier import Earlier

_LABELS = {Verdict.UNDECIDED: 1, Verdict.CONFIRMED: 2, Verdict.DISMISSED: 3}
_CURRENT = 4
_COLOURS = {
    "undecided": (255, 90, 255),
    "confirmed": (0, 230, 90),
    "dismissed": (130, 130, 200),
    "this one": (255, 230, 0),
}
LEGEND = Legend(dict(enumerate(_COLOURS.items(), 1)), opacity=1)
_MATCHED_MEDIAN = 100


@dataclass(frozen=True)
class Shown:
    images: ChangeImages | None = None
    lesions: Sequence[ChangedLesion] = ()
    current: ChangedLesion | None = None

    def label_of(self, lesion: ChangedLesion) -> int:
        return _CURRENT if lesion == self.current and not lesion.verdict else _LABELS[lesion.verdict]


@dataclass(frozen=True)
class Pictures:
    earlier: Node
    later: Node
    change: Node
    """1 plus the change, which leaves 0 for where nothing is drawn."""


class ChangeNodes:
    """They hold the comparison. Until there is one, they hold a plain subtraction of the visit before."""

    def __init__(self, outputs: Outputs) -> None:
        self._outputs = outputs
        self.shown = Shown()
        self._written: object = None
        self._outlined: object = None

    def pictures(self, result: Result, earlier: Earlier) -> Pictures:
        made, images = Pictures(*map(self._outputs.make, (EARLIER, LATER, CHANGE))), self.shown.images
        if self._written != (written := (images or result, made)):
            self._written, now, mask = written, result.images["brain"], result.images["mask"]
            before, after, share, compared = _plain(earlier, now, mask) if images is None else _matched(images, now)
            display.set_window(made.change, (1 - change.REACH, 1 + change.REACH))
            display.style_field(made.change)
            nodes.write_volume(made.change, share.with_data(np.maximum(1 + share.data, 1e-3) * compared))
            for node, image in ((made.earlier, before), (made.later, after)):
                display.set_window(node, display.window_of(self._outputs.get("brain")))
                nodes.write_volume(node, image)
        return made

    def outlines(self) -> Node | None:
        """A label map, in which each lesion's value tells what the reader has decided."""
        if (images := self.shown.images) is None:
            self._outputs.discard(CHANGED_LESIONS)
            return None
        node = self._outputs.make(CHANGED_LESIONS)
        if self._outlined != (outlined := (self.shown, node)):
            self._outlined = outlined
            values = np.array([0, *(self.shown.label_of(each) for each in self.shown.lesions if each.number)], np.uint8)
            labels = images.labels.with_data(values[images.labels.data]).whole()
            for added in (each for each in self.shown.lesions if not each.number):
                outline = clicks.outline_at(images, np.array(added.world_mm))
                labels.data[outline.box][outline.data > 0] = self.shown.label_of(added)
            nodes.write_volume(node, Patch.of(labels))
            display.style_labels(node, CHANGED_LESIONS, LEGEND)
            node.GetDisplayNode().SetSliceIntersectionThickness(1)
        return node


_Images = tuple[Patch, Patch, Patch, np.ndarray]
"""Earlier and later; their difference as a share of the brain's median, and where that is known."""


def _plain(earlier: Earlier, now: Patch, mask: Patch) -> _Images:
    return change.matched(earlier.brain, now), now, *change.difference(earlier.brain, earlier.mask, now, mask)


def _matched(images: ChangeImages, now: Patch) -> _Images:
    """In the units of the open series' brain, so that one grey window serves all."""
    values = now.data[::2, ::2, ::2]
    unit = np.float32(np.median(values[values > 0]) / _MATCHED_MEDIAN)
    before, after = (Patch.filling(each.with_data(each.data * unit)) for each in (images.earlier, images.later))
    share = images.difference.with_data(images.difference.data / np.float32(100))
    return before, after, share, resample(images.later, share.part().grid, order=0).data != 0
