"""One method's result for the open scan, and all that the reader does to it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.registration.dependencies import Dependencies
from BrainPrepLib.study.visits.earlier import Earlier
from BrainPrepLib.worker.client import Priority, Worker
from BrainPrepLib.worker.slots import Kind, Slot
from BrainPrepLib.worker.tasks import Preview, Process, Suggest
from BrainPrepLib.workspace.messages import Messages
from BrainPrepLib.workspace.scan.inputs import ResultInputs, same_mask
from BrainPrepLib.workspace.scan.knots import Knots
from BrainPrepLib.workspace.scan.source import ScanSource

_UNDO_STEPS = 40
_NEXT_STROKE_S = 1.0  # to fit the field takes seconds, so a lesion's strokes are gathered first
AWAITED = (Kind.RESULT, Kind.FIELD, Kind.SUGGESTION, Kind.DOWNLOAD)
"""The tasks that the user waits for, and can cancel."""


@dataclass(frozen=True)
class _Request:
    inputs: ResultInputs
    show: bool = False
    """The user asked to see it."""
    is_stroke: bool = False
    """It adds a stroke to the lesion."""
    steps_left: int | None = None
    """For Undo: how many of the earlier steps remain once it has come."""


class EditState:
    """The screen shows `result`, with `mask` as its outline and any `preview` over its images.

    A request that fails or is cancelled is as if it had never been made. A painted mask is no request: it is on
    screen already, so it stays in `inputs` whatever becomes of the worker.
    """

    def __init__(self, source: ScanSource | None, settings: Settings, worker: Worker, messages: Messages) -> None:
        self._source, self._settings, self._worker, self._messages = source, settings, worker, messages
        self._result: Result | None = None
        self._made: ResultInputs | None = None
        self._painted: tuple[Patch, ResultInputs] | None = None
        """A mask that `_result` does not have yet, and the inputs that include it."""
        self._request: _Request | None = None
        self._preview: Mapping[str, Patch] | None = None
        self._earlier: list[ResultInputs] = []
        self._grown_from: tuple[Patch | None, float] | None = None
        """The mask and its growth before that slider first moved; each of its values is reached from there."""
        self._knots = Knots()
        self._wants_knots = False
        self._read_only = ""
        self._dependencies: Dependencies | None = None
        self._earlier_visit: Earlier | None = None

    @property
    def settings(self) -> Settings:
        """Those that Apply would use, with the slider's value."""
        return self._settings

    @property
    def result(self) -> Result | None:
        return self._result

    @property
    def mask(self) -> Patch | None:
        if self._painted is not None:
            return self._painted[0]
        return None if self._result is None else self._result.images["mask"]

    @property
    def lesion_ahead(self) -> Patch | None:
        """The lesion with the reader's latest strokes, until the result has them."""
        return self._request.inputs.lesion if self._request is not None and self._request.is_stroke else None

    @property
    def preview(self) -> Mapping[str, Patch] | None:
        """The field, and perhaps the registered brain, while the slider is between two exact results."""
        return self._preview

    @property
    def dependencies(self) -> Dependencies | None:
        """Its visit as it was when the case was opened, so that Undo comes back to just that."""
        return self._dependencies

    @property
    def earlier_visit(self) -> Earlier | None:
        return self._earlier_visit

    def join(self, dependencies: Dependencies | None, earlier: Earlier | None, read_only: str = "") -> None:
        self._dependencies, self._earlier_visit, self._read_only = dependencies, earlier, read_only

    @property
    def knots(self) -> Knots:
        return self._knots

    @property
    def _shown(self) -> ResultInputs | None:
        return self._made if self._painted is None else self._painted[1]

    @property
    def inputs(self) -> ResultInputs | None:
        """The inputs of what is on screen, with whatever the reader has asked for since."""
        inputs = self._shown if self._request is None else self._request.inputs
        return inputs if inputs is None or self._preview is None else inputs.at(self._settings.live_value)

    @property
    def changing(self) -> bool:
        return self._request is not None or self._preview is not None

    @property
    def behind(self) -> bool:
        """Whether the mask has been painted, and no request to update the other images is under way."""
        return self._painted is not None and self._request is None

    @property
    def is_settled(self) -> bool:
        """Whether `result` includes every change that the reader has made."""
        return not self.changing and self._painted is None

    @property
    def has_edits(self) -> bool:
        return self._shown is not None and self._shown.mask is not None

    @property
    def held_points(self) -> tuple[Array, ...]:
        return () if self._shown is None else self._shown.held

    @property
    def read_only(self) -> str:
        """Why the result can only be looked at; empty if it can be changed."""
        return self._read_only

    @property
    def can_undo(self) -> bool:
        return self._made is not None and (bool(self._earlier) or not self.is_settled)

    @property
    def history(self) -> list[ResultInputs]:
        """The undo steps, as they will be once any change that is under way has come."""
        request, shown = self._request, self._shown
        if request is not None and request.steps_left is not None:
            return self._earlier[: request.steps_left]
        is_changing = request is not None and shown is not None and not request.inputs.same_as(shown)
        return [*self._earlier, shown] if is_changing and shown is not None else list(self._earlier)

    def inherit(self, history: Sequence[ResultInputs]) -> None:
        self._earlier = list(history)

    def task(self, inputs: ResultInputs) -> Process:
        if self._source is None:
            raise InputError("Choose a volume first.")
        self._check_changeable()
        settings, mask = inputs.settings.on_device(self._settings.device), inputs.mask
        scan_input = replace(self._source.scan_input(settings, self._worker), dependencies=self._dependencies)
        if inputs.lesion is not None or self._made is not None:  # until then, the case's own counts
            scan_input = scan_input.with_lesion(inputs.lesion and inputs.lesion.following(self._source.grid))
        mask = None if mask is None else mask.following(self._source.grid)
        return Process(scan_input, settings, mask, inputs.grown_mm, inputs.grow_mm)

    def load(self, result: Result, *, prepare: bool) -> None:
        """Start from a result that was read. `prepare` gets the slider ready, which runs the network."""
        self._result, self._made, self._wants_knots = (
            result,
            ResultInputs.of(result, as_stored=True),
            prepare and not self._read_only,
        )
        self._settings = self._settings.with_live_value(result.settings.live_value)
        self._fetch_knots()

    def configure(self, settings: Settings) -> None:
        """Takes effect at the next Apply. Once there is a result, only the slider sets the live value."""
        keep = self.inputs is not None
        self._settings = settings.with_live_value(self._settings.live_value) if keep else settings
        self._messages.note_change()

    def apply(self, *, keep_edits: bool = True, settings: Settings | None = None, lesion: Patch | None = None) -> None:
        """`lesion` is on the scan's grid."""
        self._settings = settings or self._settings
        last = self.inputs or ResultInputs(self._settings)
        inputs = replace(last, settings=self._settings, applied=last.applied + 1, as_stored=False, lesion=lesion)
        self._send(_Request(inputs if keep_edits else inputs.with_mask(None), show=True))
        self._grown_from = None

    def drag(self, value: float) -> None:
        """Show the live option at about `value`, at once if the knots allow."""
        self._settings = self._settings.with_live_value(value)
        inputs, made, result = self.inputs, self._made, self._result
        only_live = inputs and made and self._painted is None and inputs.same_but_for_live_value(made)
        if only_live and result is not None and (images := self._knots.at(result, value)) is not None:
            self._worker.drop(Kind.RESULT, Kind.FIELD)
            self._preview, self._request = images, None
        else:
            self._follow()

    def release(self, value: float) -> None:
        """Make the result exact for `value`."""
        self._settings = self._settings.with_live_value(value)
        if self._preview is not None and self._result is not None and "registered" in self._result.images:
            self._hurry_field()
        self._follow()

    def suggest(self) -> None:
        task = self.task(self.inputs or ResultInputs(self._settings))
        suggestion = Suggest(task.scan_input, task.settings)
        self._worker.submit(Slot(Kind.SUGGESTION), suggestion, self.release, self._messages.fail, Priority.NOW)
        self._messages.note_change()

    def paint(self, mask: Patch, *, is_networks: bool = False, held: Array | None = None) -> None:
        """The reader has made the mask into this one. It is on screen at once, and wins over any that is on its way."""
        shown, wanted, request, on_screen = self._shown, self.inputs, self._request, self.mask
        if shown is None or wanted is None or same_mask(mask, on_screen):
            return
        self._check_changeable()
        if request is not None and request.steps_left is not None:
            del self._earlier[request.steps_left + 1 :]
        last = self._earlier[-1] if self._earlier else None
        edit = (None, 0.0) if is_networks else (mask, shown.grown_mm)
        points = shown.held + (() if held is None else (held,))
        if last is not None and last.same_as(replace(shown.with_mask(*edit), as_stored=last.as_stored)):
            points = self._earlier.pop().held  # Segment Editor's own Undo takes a step of this history back
        else:
            self._earlier = [*self._earlier, shown][-_UNDO_STEPS:]
        self._painted, self._grown_from = (mask, replace(shown.with_mask(*edit), held=points)), None
        self._worker.drop(Kind.RESULT, Kind.FIELD)
        self._request = None
        self._drop_knots()
        inputs = replace(wanted.with_mask(*edit), held=points)
        self._send(_Request(inputs) if request is None else _Request(inputs, request.show, request.is_stroke))

    def protect(self, region: Patch) -> None:
        """Add to the lesion, and fit the field again without it."""
        if (inputs := self.inputs) is not None and region.data.any():
            lesion = region if inputs.lesion is None else inputs.lesion.painted(region, True)
            self._send(_Request(replace(inputs, lesion=lesion, as_stored=False), show=True, is_stroke=True))

    def _check_changeable(self) -> None:
        if self._read_only:
            raise InputError(self._read_only)

    def grow(self, mm: float) -> None:
        """Have the mask grown by `mm` in all; a negative distance shrinks it."""
        if (inputs := self.inputs) is not None:
            mask, grown = self._grown_from = self._grown_from or (inputs.mask, inputs.grown_mm)
            self._send(_Request(inputs.with_mask(mask, grown, round(mm - grown, 3))))

    def reset_mask(self) -> None:
        """Go back to the network's mask. Undo brings the edits back."""
        if (inputs := self.inputs) is not None:
            self._grown_from = None
            self._send(_Request(inputs.with_mask(None)))

    def undo(self) -> None:
        """Take back the last change, whether its result has come or not."""
        request, shown = self._request, self._shown
        if shown is None:
            return
        left = len(self._earlier) if request is None or request.steps_left is None else request.steps_left
        if request is not None and request.steps_left is None and not request.inputs.same_as(shown):
            self.cancel_request()
            self.settle()
        elif left:
            self._go_back(self._earlier[left - 1], left - 1)

    def settle(self) -> None:
        """Ask for the exact result of a half-finished drag, or of a mask that the images lack."""
        if self._request is None and not self.is_settled:
            self._follow()

    def cancel_request(self) -> None:
        """Forget what was asked for and has not come. The slider goes back to what is on screen."""
        self._worker.drop(*AWAITED)
        self._request = self._preview = None
        if self._shown is not None:
            self._settings = self._settings.with_live_value(self._shown.settings.live_value)
        self._messages.note_change()

    def pause(self) -> None:
        """Leave the worker to other work. `resume` asks again for what has not come."""
        if self._preview is not None and (inputs := self.inputs) is not None:
            self._request, self._preview = self._request or _Request(inputs), None
        self._worker.drop(*AWAITED)
        self._drop_knots()

    def resume(self) -> None:
        if self._request is not None:
            self._send(self._request)
        self._fetch_knots()

    def preview_registered(self) -> None:
        """The registered brain is two thirds of a knot's cost, so it follows a drag only once it has been on show."""
        if not self._knots.with_registered:
            self._drop_knots()
            self._knots.with_registered = True
            self._fetch_knots()

    def _go_back(self, step: ResultInputs, steps_left: int) -> None:
        self._worker.drop(Kind.RESULT, Kind.FIELD)
        self._settings, self._grown_from = step.settings.on_device(self._settings.device), None
        self._send(_Request(replace(step, as_stored=False), steps_left=steps_left))

    def _follow(self) -> None:
        """Ask for the slider's value. A request that is under way is amended, not forgotten."""
        if (inputs := self.inputs) is not None:
            self._send(replace(self._request or _Request(inputs), inputs=inputs.at(self._settings.live_value)))
        self._messages.note_change()

    def _send(self, request: _Request) -> None:
        try:
            task = self.task(request.inputs)
        except Exception:
            self.cancel_request()
            raise
        self._request = request
        self._messages.clear()
        arrived, failed = partial(self._arrived, request), partial(self._failed, request)
        self._worker.submit(
            Slot(Kind.RESULT), task, arrived, failed, Priority.NOW, _NEXT_STROKE_S if request.is_stroke else 0.0
        )
        self._worker.start_next()

    def _failed(self, request: _Request, message: str) -> None:
        if request is self._request:
            self.cancel_request()
            self._messages.fail(message)

    def _arrived(self, request: _Request, result: Result) -> None:
        made = replace(
            ResultInputs.of(result, applied=request.inputs.applied), held=request.inputs.held if result.edited else ()
        )
        if self._made is None or not made.same_but_for_live_value(self._made):
            self._drop_knots()
        if request.steps_left is not None:
            del self._earlier[request.steps_left :]
        else:
            # What came before a painted mask is in the history already. A lesion may have widened that mask since.
            step, same = self._shown, made if self._painted is None else request.inputs
            if step is not None and not replace(step, applied=same.applied).at(None).same_as(same):
                self._earlier = [*self._earlier, step][-_UNDO_STEPS:]
        if self._request is request:
            self._request = None
        self._result, self._made, self._painted, self._preview, self._wants_knots = result, made, None, None, True
        self._fetch_knots()
        if request.show:
            self._messages.request_show()
        self._messages.note_change()

    def _hurry_field(self) -> None:
        """Replace a blend by the exact field, ahead of the registered brain and flags, which take longer."""
        assert self.inputs is not None
        task = self.task(self.inputs)

        def show(images: dict[str, Patch]) -> None:
            if self._preview is not None and self._preview["field"].box == images["field"].box:
                self._preview = images

        preview = Preview(task.scan_input, task.settings, task.edited, only_field=True)
        self._worker.submit(Slot(Kind.FIELD), preview, show, lambda message: None, Priority.NOW)

    def _fetch_knots(self) -> None:
        if not self._wants_knots or self._result is None or self._made is None or self._painted is not None:
            return
        for value in self._knots.missing(self._result):
            if not self._worker.has(slot := Slot(Kind.KNOT, value)):
                task = self.task(self._made.at(value))
                preview = Preview(task.scan_input, task.settings, task.edited, not self._knots.with_registered)
                receive = self._knots.receiver(value, self._messages.note_change)
                self._worker.submit(slot, preview, receive, lambda message: None, Priority.IDLE)

    def _drop_knots(self) -> None:
        self._worker.drop(Kind.KNOT)
        self._knots = Knots()
