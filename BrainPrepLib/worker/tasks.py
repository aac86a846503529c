"""What the panel can ask the worker to compute. Those that touch a study's folder are in `stored`."""

import pkgutil
from dataclasses import dataclass, replace
from pathlib import Path

from BrainPrepLib.imaging.morphology import offset
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.outputs import DEFACED
from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.study.inputs.scan_input import ScanInput
from BrainPrepLib.study.run.batch import shared_engine
from BrainPrepLib.study.scoring import References, Registered, Scores, score
from BrainPrepLib.worker.context import Context, Task


def portable(result: Result) -> Result:
    """Without what the panel does not show, and what would be slow to send."""
    images = {role: image for role, image in result.images.items() if role != DEFACED.role}
    return replace(result, images=images, extra_files={}, template=None, frames={}, resamplers={})


@dataclass(frozen=True)
class WarmUp(Task[str]):
    """Import torch and load the weights ahead of need. Gives the device that would be used."""

    settings: Settings

    def run(self, context: Context) -> str:
        from BrainPrepLib.methods.nn.devices import working_device

        device, _ = working_device(self.settings.device)
        shared_engine().logic(self.settings, device)
        return device.type


@dataclass(frozen=True)
class Download(Task[Path]):
    """Fetch published weights, or a template."""

    fetch: str

    def run(self, context: Context) -> Path:
        return pkgutil.resolve_name(self.fetch)(context.progress)


@dataclass(frozen=True)
class Process(Task[Result]):
    scan_input: ScanInput
    settings: Settings
    edited: Patch | None = None
    """The mask to use in place of the network's."""
    grown_mm: float = 0.0
    """By how much that mask has been grown already."""
    grow_mm: float = 0.0
    """By how much more to grow it."""

    def whole_result(self, context: Context) -> Result:
        analysis, value = context.analysed(self.scan_input, self.settings).analysis, self.settings.live_value
        mask = (
            None if self.edited is None else resample(self.edited.whole(), analysis.finding.scan.volume.grid, order=0)
        )
        if self.grow_mm:
            before = analysis.preview(value).images["mask"].whole() if mask is None else mask
            mask = offset(before, self.grow_mm / analysis.finding.millimetres)
        context.progress(0.9, "Making the images")
        return replace(analysis.result(value, mask), grown_mm=round(self.grown_mm + self.grow_mm, 3))

    def run(self, context: Context) -> Result:
        return portable(self.whole_result(context))


@dataclass(frozen=True)
class Prepare(Task[None]):
    """Run the networks on a series of a visit ahead of an edit, which it will then have to follow."""

    scan_input: ScanInput
    settings: Settings

    def run(self, context: Context) -> None:
        with context.in_passing():
            context.analysed(self.scan_input, self.settings)


@dataclass(frozen=True)
class Preview(Task[dict[str, Patch]]):
    """The field and the registered brain alone; the brain is the scan times the field."""

    scan_input: ScanInput
    settings: Settings
    edited: Patch | None
    only_field: bool = False

    def run(self, context: Context) -> dict[str, Patch]:
        analysis = context.analysed(self.scan_input, self.settings).analysis
        if self.only_field:
            analysis = replace(analysis, finding=replace(analysis.finding, registration=None))
        images = analysis.preview(self.settings.live_value, None if self.edited is None else self.edited.whole()).images
        return {
            role: images[role].with_data(images[role].part().data) for role in ("field", "registered") if role in images
        }


@dataclass(frozen=True)
class Suggest(Task[float]):
    scan_input: ScanInput
    settings: Settings

    def run(self, context: Context) -> float:
        return context.analysed(self.scan_input, self.settings).analysis.suggest()


@dataclass(frozen=True)
class Score(Task[Scores]):
    mask: Patch
    registered: Registered | None
    references: References

    def run(self, context: Context) -> Scores:
        return score(self.mask, self.registered, self.references)
