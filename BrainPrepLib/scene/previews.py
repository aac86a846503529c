"""What the nodes hold between two exact results, while the slider moves."""

from typing import TYPE_CHECKING

from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.scene.knots import Knots
from BrainPrepLib.scene.state import RESULT
from BrainPrepLib.worker.client import Priority
from BrainPrepLib.worker.tasks import Preview

if TYPE_CHECKING:
    from BrainPrepLib.scene.controller import Controller


class Previews:
    def __init__(self, controller: "Controller") -> None:
        self._controller = controller

    def blend(self, value: float) -> bool:
        """Show the live option at about `value`. False if the knots are missing, or another change is under way."""
        state, outputs = self._controller.state, self._controller.outputs
        idle = state.wanted is None or state.wanted.kind == "live value"
        if not (idle and outputs and state.result is not None and state.knots.preview(outputs, state.result, value)):
            return False
        state.previewing, state.wanted = True, None
        self._controller.worker.drop(RESULT)
        return True

    def hurry_field(self) -> None:
        """Replace a blend by the exact field and brain, ahead of the registered brain and flags, which take longer."""
        controller = self._controller
        state, task = controller.state, controller.task_as_shown()
        if not state.previewing or task is None or state.result is None or "registered" not in state.result.images:
            return

        def show(images: dict[str, Patch]) -> None:
            result, outputs = state.result, controller.outputs
            if state.previewing and result and outputs and result.images["field"].box == images["field"].box:
                outputs.show_preview(images)

        preview = Preview(task.subject, task.settings, task.edited, only_field=True)
        controller.worker.submit(f"{RESULT} field", preview, show, lambda message: None, Priority.NOW)

    def undo(self) -> None:
        """Put the last exact result back into the nodes, which must never be left holding a blend."""
        state, outputs, parameters = self._controller.state, self._controller.outputs, self._controller.parameters
        if state.previewing and state.result is not None and outputs is not None:
            outputs.write_images(state.result, over=state.result, keep_windows=True)
            parameters.settings = parameters.settings.with_live_value(state.result.settings.live_value)
        state.previewing = False

    def fetch_knots(self) -> None:
        """The registered brain is two thirds of a knot's cost, so it follows a drag only once it has been on show."""
        controller, state = self._controller, self._controller.state
        if state.result is None:
            return
        if controller.views.layers.in_template and not state.knots.with_registered:
            self.drop_knots()
            state.knots.with_registered = True
        settings = state.result.settings.on_device(controller.parameters.settings.device)
        only_field = not state.knots.with_registered
        for value in state.knots.missing(state.result):
            if not controller.worker.has(f"scan:knot {value} "):
                task = Preview(controller.subject(), settings.with_live_value(value), state.edits.mask, only_field)
                receive = state.knots.receiver(value, lambda: controller.on_change())
                controller.worker.submit(f"scan:knot {value} ", task, receive, lambda message: None, Priority.IDLE)

    def drop_knots(self) -> None:
        self._controller.worker.drop("scan:knot")
        self._controller.state.knots = Knots()
