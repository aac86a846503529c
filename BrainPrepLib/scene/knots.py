"""Results at a few values of the live option, between which a preview is blended."""

import bisect
import math
from collections.abc import Callable

from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.result import Result
from BrainPrepLib.scene.outputs import Outputs

_MOST_BYTES = 2 << 30


class Knots:
    """The images for one scan, one mask and one choice of the other options, by the live option's value."""

    def __init__(self) -> None:
        self.images: dict[float, dict[str, Patch]] = {}
        self.with_registered = False

    def missing(self, exact: Result) -> list[float]:
        """The values still to fetch, nearest first; none for a result so large that they would fill memory."""
        option, value = exact.settings.spec.live_option, exact.settings.live_value
        if option is None or value is None or not exact.settings.options.get("normalise", True):
            return []
        if sum(patch.data.nbytes for patch in exact.images.values()) * len(option.knots) > _MOST_BYTES:
            return []
        return sorted(set(option.knots) - self.images.keys(), key=lambda knot: abs(math.log(knot / value)))

    def receiver(self, value: float, then: Callable[[], None]) -> Callable[[dict[str, Patch]], None]:
        def receive(images: dict[str, Patch]) -> None:
            self.images[value] = images
            then()

        return receive

    def preview(self, outputs: Outputs, exact: Result, value: float) -> bool:
        """Blend in the logarithm of `value`. False if the knots on either side have not come yet."""
        assert exact.settings.live_value is not None
        known = {exact.settings.live_value: exact.images, **self.images}
        values = sorted(known)
        if len(values) < 2 or not values[0] <= value <= values[-1]:
            return False
        above = max(bisect.bisect_left(values, value), 1)
        low, high = known[values[above - 1]], known[values[above]]
        if any(low[role].box != high[role].box for role in low.keys() & high.keys()):
            return False
        outputs.blend(low, high, math.log(value / values[above - 1]) / math.log(values[above] / values[above - 1]))
        return True
