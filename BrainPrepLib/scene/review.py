"""Going through a worklist: which case is on screen, and keeping its files in step with what the reader does."""

import getpass
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from BrainPrepLib.errors import BrainPrepError, InputError, describe
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.scene.controller import Controller
from BrainPrepLib.scene.nodes import Node
from BrainPrepLib.scene.saves import Saves
from BrainPrepLib.scene.shelf import Shelf
from BrainPrepLib.scene.state import Request
from BrainPrepLib.study.ledger import StaleError
from BrainPrepLib.study.worklist import Item, Worklist
from BrainPrepLib.worker import memory
from BrainPrepLib.worker.client import Priority
from BrainPrepLib.worker.stored import Open, Opened, Save, Saved
from BrainPrepLib.worker.tasks import Process

FILTERS: dict[str, Callable[[Item, str], bool]] = {
    "all": lambda item, reader: True,
    "unrated": lambda item, reader: not item.review.rating_by(reader),
    "flagged": lambda item, reader: bool(item.problems),
}
_AHEAD = 2
_WATCH_S = 1.0


@dataclass
class Visit:
    """One stay of a case on screen."""

    identity: str
    """Of the files that were shown, or that were last written from here."""
    stamp: str
    unsaved: Process | None = None
    """What is on screen, if the files do not have it and no save is on its way."""
    token: str = field(default_factory=lambda: uuid.uuid4().hex)


class Reviewer:
    """`confirm` asks the user a yes-or-no question. `Rater` holds the ratings."""

    def __init__(self, controller: Controller, confirm: Callable[[str], bool]) -> None:
        self.controller, self._worker, self.confirm = controller, controller.worker, confirm
        self.name = "reviewer"
        with suppress(Exception):  # a container's user may have no name
            self.name = getpass.getuser()
        self.worklist: Worklist | None = None
        self.order: list[Item] = []
        self.item: Item | None = None
        self.visit: Visit | None = None
        self.shelf = Shelf(controller)
        self.saves = Saves(self._worker, self._saved, self._save_failed)
        self.warning = ""
        """What happened to a change or a rating. It stays on show from case to case, until the next of either."""
        self._settings = Settings()
        self._prepared: dict[str, Opened] = {}
        self._filter, self._worst_first = "all", True
        self._watched_at = 0.0
        controller.on_result, controller.on_live_value = self._save_result, self._save_live_value

    @property
    def loading(self) -> bool:
        return self.item is not None and self.visit is None

    @property
    def showing(self) -> bool:
        """Whether the scan in the panel is the worklist's current case."""
        return self.shelf.node is not None and self.shelf.node is self.controller.parameters.source

    def open(self, source: Path, out: Path | None = None) -> None:
        self._start(Worklist.open(source, out, raw=self.controller.parameters.settings.spec.reads_arrays), {})

    def open_scene(self, out: Path) -> None:
        """Review the scene's own volumes."""
        self.controller.settle()
        found = self.shelf.scene_cases()
        self._start(
            Worklist(out, [case for case, _ in found.values()]), {key: node for key, (_, node) in found.items()}
        )

    def _start(self, worklist: Worklist, users: dict[str, Node]) -> None:
        worklist.out.mkdir(parents=True, exist_ok=True)
        # Fixed now: what is chosen in the panel later is for the case on screen alone.
        settings = self._settings if self.showing else self.controller.parameters.settings.without_live_value()
        self.close()
        self.worklist, self._settings, self.warning = worklist, settings, " ".join(worklist.remarks)
        self.shelf.use(users)
        self.controller.views.light_box = True
        self._sort()
        self.go_to(worklist.resume_at(self.name, self.order))

    def close(self) -> None:
        self._leave()
        self._worker.drop("open:")
        self.worklist, self.item, self.order, self._prepared = None, None, [], {}

    def arrange(self, shown: str, *, worst_first: bool) -> None:
        """The order then stays put, so that Next does not jump about as results come in."""
        self._filter, self._worst_first = shown, worst_first
        if self.worklist is not None:
            self.worklist.reload_reviews()
            self._sort()
            self._prepare()
            self.controller.on_change()

    def _sort(self) -> None:
        assert self.worklist is not None
        self.order = [item for item in self.worklist.items if FILTERS[self._filter](item, self.name)]
        if self._worst_first:
            self.order.sort(key=lambda item: item.badness)

    @property
    def position(self) -> int | None:
        return next((index for index, item in enumerate(self.order) if item is self.item), None)

    def step(self, by: int) -> None:
        index = 0 if self.position is None else self.position + by
        if 0 <= index < len(self.order):
            self.go_to(self.order[index])

    def go_to(self, item: Item | None, *, redo: bool = False) -> None:
        worklist = self.worklist
        if worklist is None or item is None:
            return
        self._leave()
        self.item, item.error = item, ""
        with worklist.ledger.reviews.open() as transaction:
            review = transaction.review(item.case.name)
        opened = self._prepared.pop(item.case.name, None)
        if redo:
            self._worker.drop(f"open:{item.case.name}/")
            self._fetch(item, redo=True)
        elif (
            opened is not None
            and self._is_fresh(item, opened.saved)
            and review.chosen == opened.saved.state.review.chosen
        ):
            item.review = review
            self._show(item, opened)
        self._prepare()
        self.controller.on_change()
        with suppress(BrainPrepError):  # a folder that cannot be written can still be looked through
            worklist.remember_place(self.name, item)

    def redo(self) -> None:
        """Make the current case again with today's weights."""
        item = self.item
        if item is not None and (
            not item.review.ratings or self.confirm("Redoing this case withdraws its ratings. Go on?")
        ):
            self.go_to(item, redo=True)

    def _is_fresh(self, item: Item, saved: Saved) -> bool:
        return self.worklist is not None and saved.stamp == self.worklist.ledger.stamp(item.case, saved.state.record)

    def _prepare(self) -> None:
        """Fetch the current case and the next ones, and let go of all others."""
        if self.worklist is None or self.item is None:
            return
        after = 0 if self.position is None else self.position + 1
        ahead = self.order[after : after + _AHEAD]
        self._prepared = {i.case.name: self._prepared[i.case.name] for i in ahead if i.case.name in self._prepared}
        for item in (self.item, *ahead):
            slot = f"open:{item.case.name}/"
            at_hand = self.visit is not None if item is self.item else item.case.name in self._prepared
            if not (at_hand or item.error or self._worker.has(slot)):
                self._fetch(item)
        self._worker.keep_waiting("open:", {f"open:{item.case.name}/" for item in (self.item, *ahead)})

    def _fetch(self, item: Item, *, redo: bool = False) -> None:
        assert self.worklist is not None
        try:
            subject = self.shelf.subject(item.case)
        except BrainPrepError as error:
            self._failed(item, describe(error))
            return
        settings = item.case.settings(self._settings.on_device(self.controller.parameters.settings.device))
        edited = None if item.record else self.shelf.users_edit(item.case, settings.method)
        task = Open(subject, settings, self.worklist.out, self.name, redo, edited)
        # Behind its own pending save, or it would read the files from before that.
        priority = Priority.NOW if item is self.item and not self.saves.has(item) else Priority.NEXT_CASE
        self._worker.submit(
            f"open:{item.case.name}/", task, partial(self._arrived, item), partial(self._failed, item), priority
        )
        if subject.held is not None:
            self._worker.release(subject.held)

    def _arrived(self, item: Item, opened: Opened) -> None:
        item.take(opened.saved.state)
        self._save_failures()
        if item is self.item and self.visit is None:
            self._show(item, opened)
        elif item is not self.item:
            self._prepared[item.case.name] = opened
        self.controller.on_change()

    def _failed(self, item: Item, message: str) -> None:
        item.error = message
        self._save_failures()
        if self.worklist is not None:
            state = self.worklist.ledger.state(item.case)
            item.take(state)
            if item is self.item:
                self.visit = Visit(state.on_disk.identity, self.worklist.ledger.stamp(item.case, state.record))
                self.controller.fail(message)
        self.controller.on_change()

    def _save_failures(self) -> None:
        if self.worklist is not None:
            with suppress(OSError):  # the list is a convenience; no decision is in it
                self.worklist.save_failures()

    def _show(self, item: Item, opened: Opened) -> None:
        self.shelf.put(item.case, opened)
        self.visit = Visit(opened.saved.state.on_disk.identity, opened.saved.stamp)

    def _leave(self, *, save: bool = True) -> None:
        if save:
            self.save_pending()
        self.shelf.clear()
        self.visit, self.controller.error = None, ""
        memory.give_back()

    def reload(self, warning: str) -> None:
        """Show the current case as it is on disk. An edit of the reader's that is lost by this is first set aside."""
        self.warning = warning
        self.go_to(self.item)

    def poll(self) -> None:
        """Notice when something else changes the case on screen."""
        self.saves.retry()
        item, visit, worklist = self.item, self.visit, self.worklist
        if item is None or visit is None or worklist is None or time.monotonic() - self._watched_at < _WATCH_S:
            return
        self._watched_at = time.monotonic()
        if self.saves.has(item) or (stamp := worklist.ledger.stamp(item.case, item.record)) == visit.stamp:
            return
        state, visit.stamp = worklist.ledger.state(item.case), stamp
        item.take(state)
        if state.on_disk.identity != visit.identity or (state.on_disk.scan and self.showing):
            self.reload(f"{item.case.name} was changed elsewhere, and is shown as it is now.")
        self.controller.on_change()

    def shows_stored_method(self, settings: Settings | None = None) -> bool:
        method = (settings or self.controller.parameters.settings).method
        return self.item is not None and self.item.record is not None and self.item.record["method"] == method

    def adopt_method(self) -> bool:
        """Make the method on show the case's own. Until then, another method's result is only for comparing."""
        item, task = self.item, self.controller.task_as_shown()
        assert item is not None and item.record is not None
        if task is None:
            raise InputError("This method has no result yet; press Apply, or go back to the stored one.")
        at_stake = item.record["edited"] or item.review.ratings
        if at_stake and not self.confirm("Replace the edited or rated result with this method's?"):
            return False
        item.record = {**item.record, "method": task.settings.method}
        self._save(task)
        return True

    def save_pending(self) -> None:
        """Write what the user has asked for, even if its result has not come back yet."""
        if self.showing and self.visit is not None:
            self.controller.settle()
            request = self.controller.state.wanted
            wanted = self.visit.unsaved if request is None else request.task
            if wanted is not None and self.shows_stored_method(wanted.settings):
                self._save(wanted)

    def _save_live_value(self, settings: Settings) -> None:
        option, item, visit, value = settings.spec.live_option, self.item, self.visit, settings.live_value
        if not (self.showing and option and item and visit and self.worklist and value and self.shows_stored_method()):
            return
        if not self.saves.has(item):
            try:
                item.review = self.worklist.ledger.choose(item.case, self.name, option.name, value, visit.identity)
            except StaleError as error:
                self.reload(str(error))

    def _save_result(self, request: Request) -> None:
        item, visit, result = self.item, self.visit, self.controller.state.result
        if not self.showing or item is None or visit is None or result is None:
            return
        mask = result.images["mask"] if result.edited else None
        done = replace(request.task, edited=mask, margin_mm=result.margin_mm, grow_mm=0.0)
        if not self.shows_stored_method(done.settings):
            if request.kind != "live value" and result.edited:
                self.adopt_method()
        elif request.kind == "live value" and not self.saves.has(item):
            visit.unsaved = done  # the value is safe in the reviews; writing now would slow the next drag
        else:
            self._save(done)

    def _save(self, shown: Process) -> None:
        assert self.worklist is not None and self.item is not None and self.visit is not None
        self.visit.unsaved, self.warning = None, ""
        self.saves.submit(self.item, Save(shown, self.worklist.out, self.name, self.visit.identity, self.visit.token))

    def _saved(self, item: Item, task: Save, saved: Saved) -> None:
        item.take(saved.state)
        self._prepared.pop(item.case.name, None)
        visit = self.visit if self.visit is not None and self.visit.token == task.visit else None
        if saved.refusal:
            self.warning = saved.refusal
            if visit is not None:
                self._leave(save=False)
                self.go_to(item)
        elif visit is not None:
            visit.identity, visit.stamp = saved.state.on_disk.identity, saved.stamp
        self.controller.on_change()

    def _save_failed(self, item: Item, had_rating: bool) -> None:
        if had_rating:
            self.warning = f"The rating of {item.case.name} was not recorded, since its files could not be written."
        self.controller.on_change()
