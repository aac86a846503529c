"""Filling the next case's arrays while the reader looks at this one."""

import time
from collections.abc import Iterator, Sequence
from contextlib import nullcontext

from BrainPrepLib.methods.core.outputs import IMAGES, VOLUME
from BrainPrepLib.methods.core.threads import one_blas_thread
from BrainPrepLib.scene.mrml import voxel_arrays
from BrainPrepLib.worker.stored import Opened

_TURN_S = 0.015  # short enough not to be felt while scrolling
_OTHERS = tuple(output.role for output in IMAGES if output.node == VOLUME and output.role != "brain")


class NextCase:
    def __init__(self) -> None:
        self._opened: Opened | None = None
        self._steps: Iterator[None] = iter(())

    def prepare(self, series: Sequence[Opened]) -> None:
        """For a timer: do a little of what is left."""
        opened = next((each for each in series if not voxel_arrays.is_ready(each.result.images["brain"])), None)
        if opened is not self._opened:
            self._opened, self._steps = opened, iter(()) if opened is None else _steps(opened)
        end = time.perf_counter() + _TURN_S
        with nullcontext() if opened is None else one_blas_thread():
            for _step in self._steps:
                if time.perf_counter() > end:
                    return


def _steps(opened: Opened) -> Iterator[None]:
    images = opened.result.images
    field = images.get("field") if opened.result.settings.live_value_matters else None
    others = [images[role] for role in _OTHERS if role in images]
    return voxel_arrays.fill_ahead(opened.scan.volume, images["brain"], others, field)
