"""Results at a few values of the live option, between which a preview is blended."""

import bisect
import math
from collections.abc import Callable, Mapping

import numpy as np

from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.result import Result

_MOST_BYTES = 2 << 30


class Knot:
    """A preview's images at one value. The field is kept as its logarithm in 16 bits, which halves its memory."""

    def __init__(self, images: Mapping[str, Patch]) -> None:
        field, self.registered = images["field"], images.get("registered")
        inside = field.data > 0
        logs = np.log(field.data, where=inside, out=np.zeros_like(field.data))
        self.low, high = float(logs.min()), float(logs.max())
        self.step = max(high - self.low, 1e-3) / 65_000
        self.levels = field.with_data((((logs - self.low) / self.step + 1.5) * inside).astype(np.uint16))
        """0 outside the mask."""

    def towards(self, other: "Knot", share: float) -> dict[str, Patch]:
        """The field is blended in its logarithm, in which the bands that λ removes add up."""
        first, second = self.levels.data, other.levels.data
        field = np.empty_like(first, np.float32)
        constant = (1 - share) * (self.low - self.step) + share * (other.low - other.step)
        for k in range(0, field.shape[2], 2):  # a few slices at a time, which stay in cache
            part, a, b = field[:, :, k : k + 2], first[:, :, k : k + 2], second[:, :, k : k + 2]
            np.multiply(a, np.float32((1 - share) * self.step), out=part)
            part += b * np.float32(share * other.step) + np.float32(constant)
            np.exp(part, out=part)
            part *= a > 0
        images = {"field": self.levels.with_data(field)}
        if (low := self.registered) is not None and (high := other.registered) is not None and low.box == high.box:
            start = low.part().data
            images["registered"] = low.with_data(start + np.float32(share) * (high.part().data - start))
        return images


class Knots:
    """The images for one scan, one mask and one choice of the other options, by the live option's value."""

    def __init__(self) -> None:
        self.images: dict[float, Knot] = {}
        self._exact: tuple[Result, Knot | None] | None = None
        self.with_registered = False

    def missing(self, exact: Result) -> list[float]:
        """The values still to fetch, nearest first; none for a result so large that they would fill memory."""
        option, value = exact.settings.spec.live_option, exact.settings.live_value
        if option is None or value is None or not exact.settings.live_value_matters:
            return []
        if sum(patch.data.nbytes for patch in exact.images.values()) * len(option.knots) > _MOST_BYTES:
            return []
        return sorted(set(option.knots) - self.images.keys(), key=lambda knot: abs(math.log(knot / value)))

    def receiver(self, value: float, then: Callable[[], None]) -> Callable[[dict[str, Patch]], None]:
        def receive(images: dict[str, Patch]) -> None:
            self.images[value] = Knot(images)
            then()

        return receive

    def at(self, exact: Result, value: float) -> dict[str, Patch] | None:
        """Blend in the logarithm of `value`. None if the knots on either side have not come yet."""
        assert exact.settings.live_value is not None
        if not self.images:
            return None
        if self._exact is None or self._exact[0] is not exact:
            self._exact = exact, _knot_like(exact, next(iter(self.images.values())))
        own = self._exact[1]
        return None if own is None else blend({exact.settings.live_value: own} | self.images, value)


def _knot_like(result: Result, other: Knot) -> Knot | None:
    """In the other's boxes, since a stored result has tighter ones. None if its mask does not fit into those."""
    images = {}
    for role, like in (("field", other.levels), ("registered", other.registered)):
        if like is not None and (own := result.images.get(role)) is not None and own.grid.shape == like.grid.shape:
            images[role] = own if own.box == like.box else like.with_data(own.whole().data[like.box])
    if "field" not in images or np.count_nonzero(images["field"].data) != np.count_nonzero(result.images["field"].data):
        return None
    return Knot(images)


def blend(knots: Mapping[float, Knot], value: float) -> dict[str, Patch] | None:
    """The images at `value`, from the knots on either side of it. None if there is no such pair."""
    values = sorted(knots)
    if len(values) < 2 or not values[0] <= value <= values[-1]:
        return None
    above = max(bisect.bisect_left(values, value), 1)
    low, high = knots[values[above - 1]], knots[values[above]]
    if low.levels.box != high.levels.box:
        return None
    return low.towards(high, math.log(value / values[above - 1]) / math.log(values[above] / values[above - 1]))
