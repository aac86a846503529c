"""A whole head under a field that is known only inside the brain. This is for looking at, and is never written out."""

import numpy as np

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.resample import along_axis, blur
from BrainPrepLib.imaging.volume import Box, Patch

_CELL_MM = 6.0
_SMALLEST_HUMAN_MM = 50  # a smaller brain is treated as if it were of a human's size
_WIDTHS_MM = (40.0, 15.0, 5.0)


class ExtendedField:
    """`field` itself where it is not zero, and a smooth continuation of it beyond."""

    def __init__(self, field: Patch) -> None:
        self.field = field
        length = float((field.grid.spacing * field.data.shape).max())
        spacing = field.grid.spacing * (1 if length > _SMALLEST_HUMAN_MM else 170 / length)
        self._steps = np.maximum(np.rint(_CELL_MM / spacing), 1).astype(int)
        cells = np.zeros(-(-np.array(field.grid.shape) // self._steps), np.float32, order="F")
        spans = list(zip(field.box, self._steps, strict=True))
        known = field.data[tuple(slice(-span.start % step, None, step) for span, step in spans)]
        starts = (-(-span.start // step) for span, step in spans)
        cells[tuple(slice(start, start + n) for start, n in zip(starts, known.shape, strict=True))] = known
        weights = (cells > 0).astype(np.float32)
        logs = np.log(cells, where=cells > 0, out=np.zeros_like(cells))
        mean = logs.sum() / max(float(weights.sum()), 1.0)
        for mm in _WIDTHS_MM:  # where little is known nearby, each local mean gives way to the wider one
            sigmas = mm / (self._steps * spacing)
            mean = (blur(logs, sigmas) + 0.02 * mean) / (blur(weights, sigmas) + 0.02)
        self._cells = np.asfortranarray(np.exp(mean))

    def within(self, box: Box) -> Array:
        """Its values in a box of the field's grid."""
        values = self._cells
        for axis in np.argsort([span.stop - span.start for span in box], kind="stable").tolist():
            count = values.shape[axis]
            places = (np.arange(box[axis].start, box[axis].stop) / self._steps[axis]).clip(max=count - 1)
            values = along_axis(values, (1 - np.abs(places[:, None] - np.arange(count))).clip(0), axis)
        shared = [(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(box, self.field.box, strict=True)]
        if all(low < high for low, high in shared):
            ours, theirs = (
                tuple(
                    slice(low - span.start, high - span.start) for (low, high), span in zip(shared, each, strict=True)
                )
                for each in (box, self.field.box)
            )
            np.copyto(values[ours], self.field.data[theirs], where=self.field.data[theirs] > 0)
        return values
