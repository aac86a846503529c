"""The interface that all methods share."""

import pkgutil
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np
import torch

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.scan import Scan, check_extent, check_is_image
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.methods.core import doubts, lesions
from BrainPrepLib.methods.core.compose import Finding, compose, judge
from BrainPrepLib.methods.core.findings import Analyse
from BrainPrepLib.methods.core.outputs import NETWORK_MASK
from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.core.threads import one_blas_thread
from BrainPrepLib.methods.nn.devices import plain_float32
from BrainPrepLib.methods.nn.tensors import computing_on, keep_on_device
from BrainPrepLib.methods.nn.weights import Weights, read_weights
from BrainPrepLib.methods.registration import warping
from BrainPrepLib.methods.registration.coregistration import analyse_in_visit
from BrainPrepLib.methods.registration.dependencies import Dependencies
from BrainPrepLib.methods.registry import ANALYSES

Progress = Callable[[float, str], None]
_SMALLEST_HUMAN_MM = 70
_BUILDING = threading.Lock()  # all threads share the generator that is saved and restored


def no_progress(fraction: float, message: str) -> None:
    """A `Progress` that ignores what it is told."""


class Logic(ABC):
    """A method with its weights loaded. `analyse` is the slow part; `finish` follows the live option."""

    method: ClassVar[str]

    def __init__(self, settings: Settings, device: torch.device) -> None:
        self.device = device
        weights = self._read_weights(settings)
        self.weights_sha256 = weights.sha256
        try:
            # Initial values must not use up a caller's random numbers.
            with _BUILDING, torch.random.fork_rng(devices=[]), plain_float32(device):
                network = self._build(weights)
        except (TypeError, ValueError, KeyError, IndexError) as error:
            raise InputError(f"{weights.path}: its configuration is not one that BrainPrep knows; update it") from error
        weights.load_into(network)
        network.to(device).eval().requires_grad_(False)

    def _read_weights(self, settings: Settings) -> Weights:
        return read_weights(settings.weights_path, self.method)

    @abstractmethod
    def _build(self, weights: Weights) -> torch.nn.Module:
        """Make, keep and return the network that the weights describe."""

    @abstractmethod
    def _analyse(self, scan: Scan, settings: Settings, progress: Progress) -> Finding: ...

    def _adjust(self, finding: Finding, settings: Settings) -> Finding:
        """The finding for the live option's value in `settings`, without running the main network again."""
        return finding

    def _adjusted(self, finding: Finding, settings: Settings) -> Finding:
        finding = _uncorrected(finding) if finding.scan.derived else self._adjust(finding, settings)
        if finding.gain is not None and not np.isfinite(finding.gain.data).all():
            raise FloatingPointError("the field holds NaN or infinity")  # after a GPU, the CPU then has a try
        return finding if finding.visit is None else finding.visit.shared(finding)

    def suggest(self, finding: Finding, settings: Settings) -> float:
        """A good value of the live option for this scan."""
        raise InputError(f"the method {self.method} has nothing to suggest")

    def analyse(
        self,
        scan: Scan,
        settings: Settings,
        progress: Progress = no_progress,
        dependencies: Dependencies | None = None,
        cache: Callable[[Analyse], Analyse] | None = None,
    ) -> Finding:
        """`cache` may stand between a series of a visit and the networks."""
        started = time.perf_counter()
        check_is_image(scan, min_slices=settings.spec.min_slices)
        check_extent(scan.volume.grid)
        extent = float((scan.volume.grid.spacing * scan.volume.grid.shape).max())
        if not settings.spec.rodent and settings.weights is None and extent < _SMALLEST_HUMAN_MM:
            raise InputError(
                f"the scan is only {extent:.3g} mm across, too small for a human head; "
                "for a mouse or rat use the method mouse, or else mend the voxel size"
            )
        with self._computing(scan):
            analyse = partial(self._analyse, settings=settings, progress=progress)
            plain = settings.without_live_value()
            if dependencies is None:
                finding = analyse(scan)
            else:
                finding = analyse_in_visit(
                    analyse if cache is None else cache(analyse),
                    lambda own: self._adjust(own, plain).mask,
                    scan,
                    settings,
                    dependencies,
                )
            if warping.is_due(finding, settings):
                progress(0.87, "Finding the warp")
                finding = warping.with_warp(finding, finding.plain_mask or finding.mask, settings, self.device)
        return replace(finding, seconds=time.perf_counter() - started)

    def preview(self, finding: Finding, settings: Settings, edited_mask: Volume | None = None) -> Result:
        """The images alone, without measures or flags."""
        with self._computing(finding.scan):
            finding = self._adjusted(finding, settings)
            edited = finding if edited_mask is None else replace(finding, mask=_fitted(edited_mask, finding))
            return compose(lesions.kept_inside(edited, edited=edited_mask is not None), settings)

    def finish(self, finding: Finding, settings: Settings, edited_mask: Volume | None = None) -> Result:
        started = time.perf_counter()
        with self._computing(finding.scan):
            finding = self._adjusted(finding, settings)
            # A rodent's functional runs keep their own outline, and take only what a reader changes in this one.
            unedited = {NETWORK_MASK.role: finding.mask} if edited_mask is not None and settings.spec.rodent else {}
            if edited_mask is not None:
                finding = doubts.after_edit(finding, _fitted(edited_mask, finding))
            finding = lesions.kept_inside(finding, edited=edited_mask is not None)
            result = judge(compose(finding, settings), finding)
            for analysis in ANALYSES:
                if settings.options.get(analysis.option.name):
                    result = result.adding(pkgutil.resolve_name(analysis.derive)(result, finding))
        return replace(
            result,
            images=result.images | unedited,
            edited=edited_mask is not None,
            weights_sha256=self.weights_sha256,
            device=self.device.type,
            seconds=finding.seconds + time.perf_counter() - started,
        )

    def run(self, scan: Scan, settings: Settings) -> Result:
        return self.finish(self.analyse(scan, settings), settings)

    @contextmanager
    def _computing(self, scan: Scan) -> Iterator[None]:
        with computing_on(self.device), torch.no_grad(), plain_float32(self.device), one_blas_thread():
            keep_on_device(scan.volume.data)
            yield


def _uncorrected(finding: Finding) -> Finding:
    note = f"This is a derived map ({finding.scan.derived}), so its values are not corrected."
    return replace(finding, gain=None, notes=(*finding.notes, note))


def _fitted(edited_mask: Volume, finding: Finding) -> Patch:
    if not edited_mask.grid.matches(finding.scan.volume.grid):
        raise InputError("the edited mask does not fit this scan, which has changed since; discard the edits")
    return Patch.of(finding.scan.volume.with_data((edited_mask.data > 0).astype(np.uint8)))
