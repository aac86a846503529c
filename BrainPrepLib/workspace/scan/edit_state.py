"""One method's result for the open scan, and all that the reader does to it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.registration.dependencies import Ties
from BrainPrepLib.study.visits.earlier import Earlier
from BrainPrepLib.worker.client import Priority, Worker
from BrainPrepLib.worker.slots import Kind, Slot
from BrainPrepLib.worker.tasks import Preview, Process, Suggest
from BrainPrepLib.workspace.messages import Board
from BrainPrepLib.workspace.scan.inputs import Recipe, same_mask
from BrainPrepLib.workspace.scan.knots import Knots
from BrainPrepLib.workspace.scan.source import Source

_UNDO_STEPS = 40
AWAITED = (Kind.RESULT, Kind.FIELD, Kind.SUGGESTION, Kind.DOWNLOAD)
"""The tasks that the user waits for, and can cancel."""


@dataclass(frozen=True)
class _Request:
    recipe: Recipe
    show: bool = False
    """The user asked to see it."""
    steps_left: int | None = None
    """For Undo: how many of the earlier steps remain once it has come."""


class Work:
    """The screen shows `result`, with `mask` as its outline and any `preview` over its images.

    A request that fails or is cancelled is as if it had never been made. A painted mask is no request: it is on
    screen already, so it stays in `recipe` whatever becomes of the worker.
    """

    def __init__(self, source: Source | None, settings: Settings, worker: Worker, board: Board) -> None:
        self._source, self._settings, self._worker, self._board = source, settings, worker, board
        self._result: Result | None = None
        self._made: Recipe | None = None
        self._painted: tuple[Patch, Recipe] | None = None
        """A mask that `_result` does not have yet, and the recipe that has it."""
        self._request: _Request | None = None
        self._preview: Mapping[str, Patch] | None = None
        self._earlier: list[Recipe] = []
        self._grown_from: tuple[Patch | None, float] | None = None
        """The mask and its growth before that slider first moved; each of its values is reached from there."""
        self._knots = Knots()
        self._wants_knots = False
        self._read_only = ""
        self._ties: Ties | None = None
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
    def preview(self) -> Mapping[str, Patch] | None:
        """The field, and perhaps the registered brain, while the slider is between two exact results."""
        return self._preview

    @property
    def ties(self) -> Ties | None:
        """Its visit as it was when the case was opened, so that Undo comes back to just that."""
        return self._ties

    @property
    def earlier_visit(self) -> Earlier | None:
        return self._earlier_visit

    def join(self, ties: Ties | None, earlier: Earlier | None, read_only: str = "") -> None:
        self._ties, self._earlier_visit, self._read_only = ties, earlier, read_only

    @property
    def knots(self) -> Knots:
        return self._knots

    @property
    def _shown(self) -> Recipe | None:
        return self._made if self._painted is None else self._painted[1]

    @property
    def recipe(self) -> Recipe | None:
        """The reader's work: what is on screen, with whatever they have asked for since."""
        recipe = self._shown if self._request is None else self._request.recipe
        return recipe if recipe is None or self._preview is None else recipe.at(self._settings.live_value)

    @property
    def changing(self) -> bool:
        return self._request is not None or self._preview is not None

    @property
    def behind(self) -> bool:
        """Whether the images lack a painted mask, and nothing is under way to mend that."""
        return self._painted is not None and self._request is None

    @property
    def at_rest(self) -> bool:
        """Whether `result` is all of the reader's work."""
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
        return self._made is not None and (bool(self._earlier) or not self.at_rest)

    @property
    def lasting_history(self) -> list[Recipe]:
        """The steps that mean the same under new ties, whose unedited mask is the anchor's with this edit in it."""
        ends = [n + 1 for n, step in enumerate(self._earlier) if step.mask is None and self.has_edits]
        return self._earlier[max(ends, default=0) :]

    def inherit(self, history: Sequence[Recipe]) -> None:
        self._earlier = list(history)

    def task(self, recipe: Recipe) -> Process:
        if self._source is None:
            raise InputError("Choose a volume first.")
        self._check_changeable()
        settings, mask = recipe.settings.on_device(self._settings.device), recipe.mask
        subject = replace(self._source.subject(settings, self._worker), ties=self._ties)
        if recipe.lesion is not None or self._made is not None:  # until then, the case's own counts
            subject = subject.with_lesion(recipe.lesion and recipe.lesion.following(self._source.grid))
        mask = None if mask is None else mask.following(self._source.grid)
        return Process(subject, settings, mask, recipe.grown_mm, recipe.grow_mm)

    def take_up(self, result: Result, *, prepare: bool) -> None:
        """Start from a result that was read. `prepare` gets the slider ready, which runs the network."""
        self._result, self._made, self._wants_knots = (
            result,
            Recipe.of(result, as_stored=True),
            prepare and not self._read_only,
        )
        self._settings = self._settings.with_live_value(result.settings.live_value)
        self._fetch_knots()

    def configure(self, settings: Settings) -> None:
        """Takes effect at the next Apply. Once there is a result, only the slider sets the live value."""
        keep = self.recipe is not None
        self._settings = settings.with_live_value(self._settings.live_value) if keep else settings
        self._board.note_change()

    def apply(self, *, keep_edits: bool = True, settings: Settings | None = None, lesion: Patch | None = None) -> None:
        """`lesion` is on the scan's grid."""
        self._settings = settings or self._settings
        last = self.recipe or Recipe(self._settings)
        recipe = replace(last, settings=self._settings, applied=last.applied + 1, as_stored=False, lesion=lesion)
        self._send(_Request(recipe if keep_edits else recipe.with_mask(None), show=True))
        self._grown_from = None

    def drag(self, value: float) -> None:
        """Show the live option at about `value`, at once if the knots allow."""
        self._settings = self._settings.with_live_value(value)
        recipe, made, result = self.recipe, self._made, self._result
        only_live = recipe and made and self._painted is None and recipe.same_but_for_live_value(made)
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
        task = self.task(self.recipe or Recipe(self._settings))
        suggestion = Suggest(task.subject, task.settings)
        self._worker.submit(Slot(Kind.SUGGESTION), suggestion, self.release, self._board.fail, Priority.NOW)
        self._board.note_change()

    def paint(self, mask: Patch, *, is_networks: bool = False, held: Array | None = None) -> None:
        """The reader has made the mask into this one. It is on screen at once, and wins over any that is on its way."""
        shown, wanted, request, on_screen = self._shown, self.recipe, self._request, self.mask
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
        self._send(_Request(replace(wanted.with_mask(*edit), held=points), show=request is not None and request.show))

    def protect(self, region: Patch) -> None:
        """Add to the lesion, and fit the field again without it."""
        if (recipe := self.recipe) is not None and region.data.any():
            lesion = region if recipe.lesion is None else recipe.lesion.painted(region, True)
            self._send(_Request(replace(recipe, lesion=lesion, as_stored=False), show=True))

    def _check_changeable(self) -> None:
        if self._read_only:
            raise InputError(self._read_only)

    def grow(self, mm: float) -> None:
        """Have the mask grown by `mm` in all; a negative distance shrinks it."""
        if (recipe := self.recipe) is not None:
            mask, grown = self._grown_from = self._grown_from or (recipe.mask, recipe.grown_mm)
            self._send(_Request(recipe.with_mask(mask, grown, round(mm - grown, 3))))

    def reset_mask(self) -> None:
        """Go back to the network's mask. Undo brings the edits back."""
        if (recipe := self.recipe) is not None:
            self._grown_from = None
            self._send(_Request(recipe.with_mask(None)))

    def undo(self) -> None:
        """Take back the last change, whether its result has come or not."""
        request, shown = self._request, self._shown
        if shown is None:
            return
        left = len(self._earlier) if request is None or request.steps_left is None else request.steps_left
        if request is not None and request.steps_left is None and not request.recipe.same_as(shown):
            self.give_up()
            self.settle()
        elif left:
            self._go_back(self._earlier[left - 1], left - 1)

    def settle(self) -> None:
        """Ask for the exact result of a half-finished drag, or of a mask that the images lack."""
        if self._request is None and not self.at_rest:
            self._follow()

    def give_up(self) -> None:
        """Forget what was asked for and has not come. The slider goes back to what is on screen."""
        self._worker.drop(*AWAITED)
        self._request = self._preview = None
        if self._shown is not None:
            self._settings = self._settings.with_live_value(self._shown.settings.live_value)
        self._board.note_change()

    def pause(self) -> None:
        """Leave the worker to other work. `resume` asks again for what has not come."""
        if self._preview is not None and (recipe := self.recipe) is not None:
            self._request, self._preview = self._request or _Request(recipe), None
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

    def _go_back(self, step: Recipe, steps_left: int) -> None:
        self._worker.drop(Kind.RESULT, Kind.FIELD)
        self._settings, self._grown_from = step.settings.on_device(self._settings.device), None
        self._send(_Request(replace(step, as_stored=False), steps_left=steps_left))

    def _follow(self) -> None:
        """Ask for the slider's value. A request that is under way is amended, not forgotten."""
        if (recipe := self.recipe) is not None:
            self._send(replace(self._request or _Request(recipe), recipe=recipe.at(self._settings.live_value)))
        self._board.note_change()

    def _send(self, request: _Request) -> None:
        try:
            task = self.task(request.recipe)
        except Exception:
            self.give_up()
            raise
        self._request = request
        self._board.wipe()
        arrived, failed = partial(self._arrived, request), partial(self._failed, request)
        self._worker.submit(Slot(Kind.RESULT), task, arrived, failed, Priority.NOW)
        self._worker.start_next()

    def _failed(self, request: _Request, message: str) -> None:
        if request is self._request:
            self.give_up()
            self._board.fail(message)

    def _arrived(self, request: _Request, result: Result) -> None:
        made = replace(
            Recipe.of(result, applied=request.recipe.applied), held=request.recipe.held if result.edited else ()
        )
        if self._made is None or not made.same_but_for_live_value(self._made):
            self._drop_knots()
        if request.steps_left is not None:
            del self._earlier[request.steps_left :]
        else:
            # What came before a painted mask is in the history already. A lesion may have widened that mask since.
            step, same = self._shown, made if self._painted is None else request.recipe
            if step is not None and not replace(step, applied=same.applied).at(None).same_as(same):
                self._earlier = [*self._earlier, step][-_UNDO_STEPS:]
        if self._request is request:
            self._request = None
        self._result, self._made, self._painted, self._preview, self._wants_knots = result, made, None, None, True
        self._fetch_knots()
        if request.show:
            self._board.ask_to_show()
        self._board.note_change()

    def _hurry_field(self) -> None:
        """Replace a blend by the exact field, ahead of the registered brain and flags, which take longer."""
        assert self.recipe is not None
        task = self.task(self.recipe)

        def show(images: dict[str, Patch]) -> None:
            if self._preview is not None and self._preview["field"].box == images["field"].box:
                self._preview = images

        preview = Preview(task.subject, task.settings, task.edited, only_field=True)
        self._worker.submit(Slot(Kind.FIELD), preview, show, lambda message: None, Priority.NOW)

    def _fetch_knots(self) -> None:
        if not self._wants_knots or self._result is None or self._made is None or self._painted is not None:
            return
        for value in self._knots.missing(self._result):
            if not self._worker.has(slot := Slot(Kind.KNOT, value)):
                task = self.task(self._made.at(value))
                preview = Preview(task.subject, task.settings, task.edited, not self._knots.with_registered)
                receive = self._knots.receiver(value, self._board.note_change)
                self._worker.submit(slot, preview, receive, lambda message: None, Priority.IDLE)

    def _drop_knots(self) -> None:
        self._worker.drop(Kind.KNOT)
        self._knots = Knots()
