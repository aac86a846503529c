"""What the panel's controls do to one scan: process it, follow the slider and the edits, score it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import slicer

from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.npp import download
from BrainPrepLib.methods.result import Result
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.quality.overlap import Comparison
from BrainPrepLib.scene import nodes
from BrainPrepLib.scene.edits import Edits
from BrainPrepLib.scene.handover import Handover
from BrainPrepLib.scene.knots import Knots
from BrainPrepLib.scene.nodes import Node
from BrainPrepLib.scene.outputs import Outputs
from BrainPrepLib.scene.parameters import Parameters
from BrainPrepLib.scene.views import Views
from BrainPrepLib.study.scoring import ROLES
from BrainPrepLib.worker.client import Priority, Worker
from BrainPrepLib.worker.tasks import Download, Process, Score, Scores, Subject, Suggest

_RESULT = "scan:result"


@dataclass(frozen=True)
class Request:
    task: Process
    kind: Literal["apply", "margin", "edit", "live value"]


@dataclass
class Current:
    """What is known of the chosen scan beyond its nodes. All of it can be made again."""

    handover: Handover = field(default_factory=Handover)
    wanted: Request | None = None
    """What the user has asked for and not yet got."""
    result: Result | None = None
    edits: Edits = field(default_factory=Edits)
    previewing: bool = False
    knots: Knots = field(default_factory=Knots)
    reference_files: dict[str, Path] = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)
    comparison: Comparison | None = None


class Controller:
    def __init__(self, scene: Any, worker: Worker, views: Views) -> None:
        self.scene, self.worker, self.views = scene, worker, views
        self.parameters = Parameters(scene)
        self.current = Current()
        self._chosen: Node | None = None
        self.error = ""
        self.on_change: Callable[[], None] = lambda: None
        self.on_result: Callable[[Request], None] = lambda done: None
        """Called for each exact result that the user's action led to."""
        self.on_live_value: Callable[[Settings], None] = lambda settings: None

    @property
    def outputs(self) -> Outputs | None:
        source = self.parameters.source
        return None if source is None else Outputs(source, self.parameters.settings.method)

    @property
    def busy(self) -> bool:
        return self.worker.has(_RESULT)

    @property
    def shown_settings(self) -> Settings | None:
        """Those that made the result in the scene, on the device that is chosen now."""
        summary = None if self.outputs is None else self.outputs.summary()
        return (
            None
            if summary is None
            else Settings.from_json(summary["settings"]).on_device(self.parameters.settings.device)
        )

    def fail(self, message: str) -> None:
        self.error, self.current.wanted = message, None
        self._undo_preview()
        self.on_change()

    def select(self, source: Node | None, current: Current | None = None, *, show: bool = True) -> None:
        self.reset()
        self.parameters.source = self._chosen = source
        self.current = current or Current()
        if show:
            self.refresh_views()

    def configure(self, settings: Settings) -> None:
        another_method = settings.method != self.parameters.settings.method
        if another_method:
            old = self.current
            self.reset()
            self.current = Current(old.handover, reference_files=old.reference_files)
        self.parameters.set_settings(settings, keep_live_value=another_method)
        if another_method:
            self.views.show(self.parameters.source, self.outputs)
        self.on_change()

    def reset(self) -> None:
        """Let go of the chosen scan."""
        self.worker.drop("scan:")
        self._undo_preview()
        self.current.handover.release(self.worker)
        self.current, self.error = Current(), ""

    def refresh_views(self) -> None:
        self.views.show(self.parameters.source, self.outputs)
        self.on_change()

    def subject(self) -> Subject:
        return self.current.handover.subject(self.parameters, self.worker)

    def has_edits(self) -> bool:
        return self.outputs is not None and self.outputs.edited_mask() is not None

    def apply(self, *, keep_edits: bool = True) -> None:
        subject, outputs, edits = self.subject(), self.outputs, self.current.edits
        assert outputs is not None
        edits.take(outputs)
        edits.grown_from, edits.grown_mm = None, 0.0
        self._send(Request(Process(subject, self.parameters.settings, edits.mask if keep_edits else None), "apply"))

    def cancel(self) -> None:
        self.worker.cancel()
        self.fail("Cancelled.")

    def drag(self, value: float) -> None:
        """Show the live option at about `value`, at once if the knots allow."""
        self.parameters.settings = self.parameters.settings.with_live_value(value)
        current, outputs = self.current, self.outputs
        idle = current.wanted is None or current.wanted.kind == "live value"
        if idle and outputs and current.result is not None and current.knots.preview(outputs, current.result, value):
            current.previewing, current.wanted = True, None
            self.worker.drop(_RESULT)
        else:
            self._follow()

    def release(self, value: float) -> None:
        """Make the result exact for `value`."""
        self.parameters.settings = self.parameters.settings.with_live_value(value)
        self.on_live_value(self.parameters.settings)
        self._follow()

    def _follow(self) -> None:
        """Ask for the slider's value. A request that is under way is amended, not forgotten."""
        self._send_edit()
        if (wanted := self.current.wanted) is not None:
            settings = wanted.task.settings.with_live_value(self.parameters.settings.live_value)
            self._send(replace(wanted, task=replace(wanted.task, settings=settings)))
        elif (task := self._task_as_shown()) is not None:
            self._send(Request(task, "live value"))

    def _task_as_shown(self) -> Process | None:
        if (shown := self.shown_settings) is None:
            return None
        return Process(
            self.subject(), shown.with_live_value(self.parameters.settings.live_value), self.current.edits.mask
        )

    def suggest(self) -> None:
        task = Suggest(self.subject(), self.shown_settings or self.parameters.settings)
        self.worker.submit(f"{_RESULT} suggestion", task, self.release, self.fail, Priority.NOW)
        self.on_change()

    def use_published_weights(self) -> None:
        def use(path: Path) -> None:
            self.configure(replace(self.parameters.settings, weights=path))

        if (path := download.cached_checkpoint()).exists():
            use(path)
        else:
            self.worker.submit(f"{_RESULT} download", Download(download.URL, path), use, self.fail, Priority.NOW)
            self.on_change()

    def grow(self, mm: float) -> None:
        """Grow or shrink the mask, counted from where it was after the last Apply or edit by hand."""
        self._send_edit()
        edits = self.current.edits
        if (task := self._task_as_shown()) is not None:
            edits.grown_from, edits.grown_mm = edits.grown_from or (edits.mask,), mm
            self._send(Request(replace(task, edited=edits.grown_from[0], grow_mm=mm), "margin"))

    def _send_edit(self) -> None:
        if self.outputs is not None and self.current.edits.take(self.outputs):
            self.worker.drop(_RESULT)  # whatever is under way knows nothing of the edit
            self._drop_knots()
            if (task := self._task_as_shown()) is not None:
                self._send(Request(task, "edit"))

    def _send(self, request: Request) -> None:
        self.current.wanted, self.error = request, ""
        self.worker.submit(_RESULT, request.task, partial(self._arrived, request), self.fail, Priority.NOW)
        self.on_change()

    def _arrived(self, request: Request, result: Result) -> None:
        current, outputs = self.current, self.outputs
        if current.wanted is request:
            current.wanted = None
        if outputs is None:
            return
        if current.edits.take(outputs):  # the user painted meanwhile, and that wins
            self._drop_knots()
            self._send(Request(replace(request.task, edited=current.edits.mask, grow_mm=0.0), "edit"))
            return
        same_mask = current.result is not None and current.result.images["mask"].same_as(result.images["mask"])
        if request.kind != "live value" or not same_mask:
            self._drop_knots()
        from_the_segmentation = result.edited and request.kind != "margin"
        keep_mask = from_the_segmentation or (same_mask and request.kind == "live value")
        self.show(result, keep_windows=request.kind != "apply", keep_mask=keep_mask)
        self.score()
        self.on_result(request)

    def _drop_knots(self) -> None:
        self.worker.drop("scan:knot")
        self.current.knots = Knots()

    def show(self, result: Result, *, keep_windows: bool = False, keep_mask: bool = False) -> None:
        """Put an exact result into the scene, and fetch the knots around it."""
        current, outputs = self.current, self.outputs
        assert outputs is not None
        outputs.write(result, keep_windows=keep_windows, keep_mask=keep_mask)
        current.result, current.previewing = result, False
        current.edits.mask = result.images["mask"] if result.edited else None
        current.edits.note_written(outputs)
        for value in current.knots.missing(result):
            if not self.worker.has(f"scan:knot {value} "):
                task = Process(self.subject(), result.settings.with_live_value(value), current.edits.mask, preview=True)
                receive = current.knots.receiver(value, lambda: self.on_change())
                self.worker.submit(f"scan:knot {value} ", task, receive, lambda message: None, Priority.IDLE)
        self.refresh_views()

    def _undo_preview(self) -> None:
        """The nodes must never keep a blend."""
        current, outputs = self.current, self.outputs
        if current.previewing and current.result is not None and outputs is not None:
            outputs.blend(current.result, current.result, 0.0)
            self.parameters.settings = self.parameters.settings.with_live_value(current.result.settings.live_value)
        current.previewing = False

    def references(self) -> dict[str, Path | Patch]:
        source = self.parameters.source
        chosen = {role: node for role in ROLES if (node := self.parameters.companion(role)) is not None}
        found = {role: nodes.read_labels(node, nodes.node_volume(source).grid) for role, node in chosen.items()}
        return {**self.current.reference_files, **found}

    def score(self) -> None:
        outputs, references = self.outputs, self.references()
        if outputs is None or not references or (mask := outputs.mask()) is None:
            self.worker.drop("scan:score")
            self.show_scores(({}, None))
            return
        transform = outputs.get("to template")
        matrix = None if transform is None else slicer.util.arrayFromTransformMatrix(transform)
        self.worker.submit("scan:score", Score(mask, matrix, references), self.show_scores, self.fail, Priority.NOW)

    def show_scores(self, scores: Scores) -> None:
        self.current.metrics, comparison = scores
        self.current.comparison = comparison
        if (outputs := self.outputs) is not None:
            outputs.write_scores(self.current.metrics, None if comparison is None else comparison.overlay)
        self.refresh_views()

    def settle(self) -> None:
        """Turn a half-finished drag or edit into a request for the exact result."""
        self._send_edit()
        if self.current.previewing:
            self._follow()

    def poll(self) -> None:
        if self.parameters.source is not self._chosen:  # deleted, or changed by a script or a loaded scene
            self.current.previewing = False
            self.select(self.parameters.source, show=False)
            self.on_change()
        self.worker.poll()
        if self.outputs is not None and self.current.edits.brush_rests(self.outputs):
            self._send_edit()
