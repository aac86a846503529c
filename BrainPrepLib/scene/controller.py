"""Turning what the user does to one scan into requests for its result, and showing the answers."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.registry import Published
from BrainPrepLib.methods.result import Result
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.scene import display
from BrainPrepLib.scene.edits import Edits
from BrainPrepLib.scene.handover import Handover
from BrainPrepLib.scene.nodes import Node
from BrainPrepLib.scene.outputs import Outputs
from BrainPrepLib.scene.parameters import Parameters
from BrainPrepLib.scene.previews import Previews
from BrainPrepLib.scene.scores import Scorer
from BrainPrepLib.scene.state import RESULT, Request, ScanState, step_of
from BrainPrepLib.scene.views import Views
from BrainPrepLib.worker.client import Priority, Worker
from BrainPrepLib.worker.context import Subject
from BrainPrepLib.worker.stored import SaveAs
from BrainPrepLib.worker.tasks import Download, Process, Scores, Suggest

_UNDO_STEPS = 20


class Controller:
    def __init__(self, scene: Any, worker: Worker, views: Views) -> None:
        self.scene, self.worker, self.views = scene, worker, views
        self.parameters = Parameters(scene)
        self.state = ScanState()
        self._previews, self._scorer = Previews(self), Scorer(self)
        self._chosen: Node | None = None
        self.error, self.notice = "", ""
        self.from_files: dict[str, Handover] = {}
        """By node ID, the scans that the worker reads from their files: a node holds neither phase nor frames."""
        self.unsaved: set[str] = set()
        """The IDs of the scans whose latest result is only in the scene."""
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
        return self.worker.has(RESULT)

    @property
    def shown_settings(self) -> Settings | None:
        """Those that made the result in the scene, on the device that is chosen now."""
        summary = None if self.outputs is None else self.outputs.summary()
        device = self.parameters.settings.device
        return None if summary is None else Settings.from_json(summary["settings"]).on_device(device)

    def fail(self, message: str) -> None:
        self.error, self.state.wanted = message, None
        self._previews.undo()
        self.on_change()

    def tell(self, notice: str) -> None:
        self.notice = notice
        self.on_change()

    def select(self, source: Node | None, state: ScanState | None = None, *, show: bool = True) -> None:
        self.reset()
        self.parameters.source = self._chosen = source
        self.state = state or ScanState(self.from_files.get(source.GetID() if source else "") or Handover())
        if show:
            self.show_views()
        self.on_change()

    def configure(self, settings: Settings) -> None:
        another_method = settings.method != self.parameters.settings.method
        if another_method:
            self.settle()
            old = self.state
            self.reset()
            self.state = ScanState(old.handover, reference_files=old.reference_files)
        self.parameters.set_settings(settings, keep_live_value=another_method)
        if another_method and self.views.available(self.outputs):
            self.show_views()
        self.on_change()

    def reset(self) -> None:
        """Let go of the chosen scan."""
        self.worker.drop("scan:")
        self._previews.undo()
        self.state.handover.release(self.worker)
        self.state, self.error, self.notice = ScanState(), "", ""

    def show_views(self, *, insist: bool = False) -> None:
        """Put the results into the slice views. Call it only when the user has asked to see something."""
        self.views.show(self.parameters.source, self.outputs, insist=insist)
        self._previews.fetch_knots()
        self.on_change()

    def subject(self) -> Subject:
        return self.state.handover.subject(self.parameters, self.worker)

    def has_edits(self) -> bool:
        return self.outputs is not None and self.outputs.edited_mask() is not None

    def apply(self, *, keep_edits: bool = True, show: bool = True) -> None:
        self._follow_scan()
        subject, outputs, edits = self.subject(), self.outputs, self.state.edits
        assert outputs is not None
        edits.take(outputs)
        edits.grown_from = None
        kept = (edits.mask, edits.margin_mm) if keep_edits else (None, 0.0)
        self._send(Request(Process(subject, self.parameters.settings, *kept), "apply", show))

    def cancel(self) -> None:
        self.worker.cancel()
        self.fail("Cancelled.")

    def drag(self, value: float) -> None:
        """Show the live option at about `value`, at once if the knots allow."""
        self.parameters.settings = self.parameters.settings.with_live_value(value)
        if not self._previews.blend(value):
            self._follow()

    def release(self, value: float) -> None:
        """Make the result exact for `value`."""
        self.parameters.settings = self.parameters.settings.with_live_value(value)
        self._previews.hurry_field()
        self._follow()
        self.on_live_value(self.parameters.settings)

    def _follow(self) -> None:
        """Ask for the slider's value. A request that is under way is amended, not forgotten."""
        self._send_edit()
        if (wanted := self.state.wanted) is not None:
            settings = wanted.task.settings.with_live_value(self.parameters.settings.live_value)
            self._send(replace(wanted, task=replace(wanted.task, settings=settings)))
        elif (task := self.task_as_shown()) is not None:
            self._send(Request(task, "live value"))

    def task_as_shown(self) -> Process | None:
        if (shown := self.shown_settings) is None:
            return None
        settings, edits = shown.with_live_value(self.parameters.settings.live_value), self.state.edits
        return Process(self.subject(), settings, edits.mask, edits.margin_mm)

    def suggest(self) -> None:
        task = Suggest(self.subject(), self.shown_settings or self.parameters.settings)
        self.worker.submit(f"{RESULT} suggestion", task, self.release, self.fail, Priority.NOW)
        self.on_change()

    def go_to_doubt(self) -> None:
        """Centre the views on the place where the network's mask is most likely to be wrong."""
        result = self.state.result
        if result is None or result.doubtful_point is None:
            self.tell("No doubtful place is known for this scan. Apply, or Redo in a worklist, looks for one.")
            return
        self.views.current, self.views.overlay = "mask", True
        self.show_views(insist=True)
        self.views.jump(result.doubtful_point, self.parameters.source)

    def use_published_weights(self, published: Published) -> None:
        def use(path: Path) -> None:
            self.configure(replace(self.parameters.settings, weights=path))

        self.worker.submit(f"{RESULT} download", Download(published.fetch), use, self.fail, Priority.NOW)
        self.on_change()

    def save_as(self, out: Path) -> None:
        """Write the result into an output folder, as a run would."""
        self.settle()
        task, source = self.state.wanted.task if self.state.wanted else self.task_as_shown(), self.parameters.source
        if task is None or source is None:
            raise InputError("There is no result to save yet; press Apply.")

        def saved(folder: Path, name: str = source.GetID()) -> None:
            self.unsaved.discard(name)
            self.tell(f"Saved in {folder}.")

        self.worker.submit(f"save:{source.GetID()}", SaveAs(task, out), saved, self.fail, Priority.SAVE)
        self.on_change()

    def grow(self, mm: float) -> None:
        """Make `mm` the margin by which the mask is grown in all; a negative one shrinks it."""
        self._send_edit()
        edits = self.state.edits
        if (task := self.task_as_shown()) is not None:
            mask, margin = edits.grown_from = edits.grown_from or (edits.mask, edits.margin_mm)
            self._send(Request(replace(task, edited=mask, margin_mm=margin, grow_mm=round(mm - margin, 3)), "mask"))

    def reset_mask(self) -> None:
        """Go back to the network's mask. Undo brings the edits back."""
        self._send_edit()
        if (task := self.task_as_shown()) is not None:
            self.state.edits.grown_from = None
            self._send(Request(replace(task, edited=None, margin_mm=0.0), "mask"))

    def undo(self) -> None:
        """Go back to the result before this one; or, if another is on its way, stay with this."""
        state = self.state
        self._send_edit()
        if state.wanted is not None and state.result is not None:
            step = step_of(state.result)
        elif state.earlier:
            step = state.earlier.pop()
        else:
            return
        settings, mask, margin = step
        self.parameters.settings, state.edits.grown_from = settings.on_device(self.parameters.settings.device), None
        self._send(Request(Process(self.subject(), self.parameters.settings, mask, margin), "undo"))

    def _follow_scan(self) -> None:
        if self.outputs is not None and self.outputs.follow_scan():
            self._previews.drop_knots()
            self.state.result, self.state.earlier, self.state.edits = None, [], Edits()

    def _send_edit(self) -> None:
        self._follow_scan()
        if self.outputs is not None and self.state.edits.take(self.outputs):
            self.worker.drop(RESULT)  # whatever is under way knows nothing of the edit
            self._previews.drop_knots()
            if (task := self.task_as_shown()) is not None:
                self._send(Request(task, "edit"))

    def _send(self, request: Request) -> None:
        self.state.wanted, self.error, self.notice = request, "", ""
        self.worker.submit(RESULT, request.task, partial(self._arrived, request), self.fail, Priority.NOW)
        self.worker.start_next()
        self.on_change()

    def _arrived(self, request: Request, result: Result) -> None:
        state, outputs = self.state, self.outputs
        if state.wanted is request:
            state.wanted = None
        if outputs is None:
            return
        if state.edits.take(outputs):  # the user painted meanwhile, and that wins
            self._previews.drop_knots()
            task = replace(request.task, edited=state.edits.mask, margin_mm=state.edits.margin_mm, grow_mm=0.0)
            self._send(Request(task, "edit", request.show))
            return
        before = state.result
        same_mask = before is not None and before.images["mask"].same_as(result.images["mask"])
        if request.kind != "live value" or not same_mask:
            self._previews.drop_knots()
        if before is not None and request.kind != "undo" and not (same_mask and before.settings == result.settings):
            state.earlier = [*state.earlier[1 - _UNDO_STEPS :], step_of(before)]
        from_the_segmentation = result.edited and request.kind not in ("mask", "undo")
        keep_mask = from_the_segmentation or (same_mask and request.kind == "live value")
        self.show(result, keep_windows=request.kind != "apply", keep_mask=keep_mask)
        self.unsaved.add(outputs.source.GetID())
        if request.show:
            self.show_views()
        if not (same_mask and request.kind == "live value" and state.metrics):
            self.score()
        self.on_result(request)

    def show(self, result: Result, *, keep_windows: bool = False, keep_mask: bool = False) -> None:
        """Put an exact result into the scene, and fetch the knots around it."""
        state, outputs = self.state, self.outputs
        assert outputs is not None
        outputs.write(result, over=state.result, keep_windows=keep_windows, keep_mask=keep_mask)
        state.result, state.previewing = result, False
        state.edits.mask, state.edits.margin_mm = step_of(result)[1:]
        state.edits.note_written(outputs)
        self._previews.fetch_knots()
        self.views.update(outputs)
        self.on_change()

    def references(self) -> dict[str, Path | Patch]:
        return self._scorer.references()

    def score(self, *, show: bool = False) -> None:
        self._scorer.score(show=show)

    def show_scores(self, scores: Scores) -> None:
        self._scorer.show(scores)

    def settle(self) -> None:
        """Turn a half-finished drag or edit into a request for the exact result."""
        self._send_edit()
        if self.state.previewing:
            self._follow()

    def poll(self) -> None:
        if self.parameters.source is not self._chosen:  # deleted, or changed by a script or a loaded scene
            self.state.previewing = False
            self.select(self.parameters.source, show=False)
        self._follow_scan()
        self.worker.poll()
        if self.outputs is not None and (multiplier := self.outputs.get("field")) is not None:
            display.hold_window(multiplier)
        if self.outputs is not None and self.state.edits.brush_rests(self.outputs):
            self._send_edit()
