"""The grey window of the open scan. It is one for all its images, in multiples of each one's own brightness."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.quality.brightness import Brightness
from BrainPrepLib.scene.mrml import display, nodes
from BrainPrepLib.scene.mrml.nodes import Node
from BrainPrepLib.scene.mrml.outputs import CORRECTED, EARLIER, LATER, ORIGINAL, Outputs

Window = tuple[float, float]
_DRIFT = 0.2  # λ changes the brain's median by less, and the window should not jump when the slider is let go
_measured = WeakKeyDictionary[Result, tuple[Brightness, float]]()
"""Each result's brain, and its scan's median. Every step through a visit's series asks for them again."""


class Windows:
    """Only a window that the reader has set goes on to later scans, and only to those of its contrast."""

    def __init__(self, carried: Sequence[tuple[Brightness, Window]] = ()) -> None:
        self._carried = list(carried)
        self._outputs: Outputs | None = None
        self._brain: Brightness | None = None
        self._own: Window | None = None
        self._scan_median = 1.0
        self._set: dict[str, Window] = {}
        """What each node was given, by its ID."""

    @property
    def is_readers(self) -> bool:
        return self._own is not None

    def load(self, outputs: Outputs, result: Result) -> None:
        """For each new result."""
        brain, mask = outputs.get("brain"), result.images["mask"]
        scan = nodes.node_volume(outputs.source)
        if brain is None or scan.grid.shape != mask.grid.shape:
            return
        if result not in _measured:
            _measured[result] = Brightness.of(nodes.node_volume(brain), mask), Brightness.of(scan, mask).median
        now, scan_median = _measured[result]
        if outputs is not self._outputs or self._brain is None:
            self._own = next((window for seen, window in self._carried if seen.same_contrast(now)), None)
            self._outputs, self._brain, self._set = outputs, now, {}
        elif abs(now.median / self._brain.median - 1) > _DRIFT:
            self._brain = now
        self._scan_median = scan_median * self._brain.median / now.median
        self.apply()

    def dress(self, outputs: Outputs, result: Result | None) -> None:
        """Give another scan's images the window that they would have if it were open."""
        if result is not None:
            Windows(self._carried).load(outputs, result)

    def let_go(self) -> None:
        self._outputs, self._brain, self._own = None, None, None

    def _units(self) -> list[tuple[Node, float]]:
        outputs, brain = self._outputs, self._brain
        if outputs is None or brain is None:
            return []
        units = dict.fromkeys((CORRECTED, EARLIER, LATER, "brain", "registered"), brain.median) | {
            ORIGINAL: self._scan_median
        }
        return [(node, unit) for role, unit in units.items() if (node := outputs.get(role)) is not None]

    def apply(self) -> None:
        for node, unit in self._units():
            assert self._brain is not None
            low, high = self._own or self._brain.window
            if self._set.get(node.GetID()) != (window := (low * unit, high * unit)) or self._was_changed(node):
                display.set_window(node, window)
                self._set[node.GetID()] = window

    def _was_changed(self, node: Node) -> bool:
        given = self._set.get(node.GetID())
        return given is not None and not np.allclose(display.window_of(node), given, atol=1e-4 * (given[1] - given[0]))

    def watch(self) -> None:
        """Notice a window that the reader has set on any of the images, and give it to the others."""
        for node, unit in self._units():
            if self._was_changed(node):
                low, high = display.window_of(node)
                self._choose((low / unit, high / unit))
                return

    def reset(self) -> None:
        self._choose(None)

    def _choose(self, window: Window | None) -> None:
        if (brain := self._brain) is not None:
            others = [each for each in self._carried if not each[0].same_contrast(brain)]
            self._own, self._carried = window, others if window is None else [(brain, window), *others]
            self.apply()

    def forget(self) -> None:
        self.let_go()
        self._carried = []
