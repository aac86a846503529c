"""Runs any method: keeps networks loaded, and falls back to the CPU when a GPU fails."""

import pkgutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

import torch

from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Volume
from BrainPrepLib.methods.core.base import Logic, Progress, no_progress
from BrainPrepLib.methods.core.compose import Finding
from BrainPrepLib.methods.core.findings import Analyse
from BrainPrepLib.methods.core.outputs import DRAWN_LESION
from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.nn.devices import fallback_notice, is_device_failure, working_device
from BrainPrepLib.methods.registration.dependencies import Dependencies
from BrainPrepLib.methods.registration.templates import file_stamp

T = TypeVar("T")


@dataclass
class ProcessedScan:
    """One scan that has been through a network, ready to give results at any value of the live option."""

    engine: "Engine"
    settings: Settings
    logic: Logic
    finding: Finding
    dependencies: Dependencies | None = None

    def result(self, live_value: float | None = None, edited_mask: Volume | None = None) -> Result:
        settings = self.settings.with_live_value(live_value)
        return self._with_fallback(lambda: self.logic.finish(self.finding, settings, edited_mask))

    def preview(self, live_value: float | None, edited_mask: Volume | None = None) -> Result:
        settings = self.settings.with_live_value(live_value)
        return self._with_fallback(lambda: self.logic.preview(self.finding, settings, edited_mask))

    def suggest(self) -> float:
        return self._with_fallback(lambda: self.logic.suggest(self.finding, self.settings))

    def _with_fallback(self, work: Callable[[], T]) -> T:
        try:
            return work()
        except Exception as error:
            if not is_device_failure(self.logic.device, error):
                raise
            notice = fallback_notice(self.logic.device.type, error)
        scan, visit = self.finding.scan, self.finding.visit
        scan = scan if visit is None else replace(scan, lesion=visit.images.get(DRAWN_LESION.role))
        fallen = self.engine.analyse_on_cpu(scan, self.settings, no_progress, notice, self.dependencies)
        self.logic, self.finding = fallen.logic, fallen.finding
        return work()


class Engine:
    def __init__(self) -> None:
        self._loaded: dict[tuple[str, str], tuple[object, Logic]] = {}

    def logic(self, settings: Settings, device: torch.device) -> Logic:
        key, stamp = (settings.method, device.type), file_stamp(settings.weights_path)
        if key not in self._loaded or self._loaded[key][0] != stamp:
            self._loaded[key] = stamp, pkgutil.resolve_name(settings.spec.logic)(settings, device)
        return self._loaded[key][1]

    def analyse(
        self,
        scan: Scan,
        settings: Settings,
        progress: Progress = no_progress,
        dependencies: Dependencies | None = None,
        cache: Callable[[Analyse], Analyse] | None = None,
    ) -> ProcessedScan:
        device, notice = working_device(settings.device)
        if not notice:
            try:
                progress(0.1, f"Loading the network on the {device.type.upper()}")
                logic = self.logic(settings, device)
                finding = logic.analyse(scan, settings, progress, dependencies, cache)
                return ProcessedScan(self, settings, logic, finding, dependencies)
            except Exception as error:
                if not is_device_failure(device, error):
                    raise
                notice = fallback_notice(device.type, error)
        return self.analyse_on_cpu(scan, settings, progress, notice, dependencies)

    def analyse_on_cpu(
        self, scan: Scan, settings: Settings, progress: Progress, notice: str, dependencies: Dependencies | None
    ) -> ProcessedScan:
        self._loaded = {key: value for key, value in self._loaded.items() if key[1] == "cpu"}
        with suppress(RuntimeError):  # after some failures, every call to CUDA fails
            torch.cuda.empty_cache()
        logic = self.logic(settings, torch.device("cpu"))
        finding = logic.analyse(scan, settings, progress, dependencies)
        return ProcessedScan(self, settings, logic, replace(finding, notes=(*finding.notes, notice)), dependencies)
