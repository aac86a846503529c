"""Going through a worklist: cases come into the scene, are rated, and leave it."""

import getpass
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from BrainPrepLib.errors import BrainPrepError, InputError, describe
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.scene import display, nodes
from BrainPrepLib.scene.controller import Controller, Current, Request
from BrainPrepLib.scene.handover import Handover
from BrainPrepLib.scene.nodes import Node
from BrainPrepLib.scene.outputs import ROLE, add_scan_node, all_outputs, scans_in
from BrainPrepLib.study import records
from BrainPrepLib.study.cases import Case
from BrainPrepLib.study.reviews import ACCEPT, ConflictError
from BrainPrepLib.study.scoring import ROLES
from BrainPrepLib.study.worklist import Item, Worklist
from BrainPrepLib.worker.client import Priority
from BrainPrepLib.worker.tasks import Open, Opened, Process, Save, Subject

FILTERS: dict[str, Callable[[Item], bool]] = {
    "All cases": lambda item: True,
    "Unrated": lambda item: not item.review.rating,
    "Flagged": lambda item: bool(item.problems),
}
_AHEAD = 2


class Reviewer:
    """`confirm` asks the user a yes-or-no question."""

    def __init__(self, controller: Controller, confirm: Callable[[str], bool]) -> None:
        self._controller, self._worker, self._confirm = controller, controller.worker, confirm
        self.name = "reviewer"
        with suppress(Exception):  # a container's user may have no name
            self.name = getpass.getuser()
        self.worklist: Worklist | None = None
        self.order: list[Item] = []
        self.item: Item | None = None
        self._node: Node | None = None
        self._unsaved: Process | None = None
        self._scene_nodes: dict[str, Node] = {}
        self._prepared: dict[str, Opened] = {}
        self._windows: dict[str, tuple[float, float]] = {}
        self._filter, self._worst_first = "All cases", True
        controller.on_result, controller.on_live_value = self._save_result, self._save_live_value

    @property
    def loading(self) -> bool:
        return self.item is not None and self._node is None and not self.item.error

    @property
    def showing(self) -> bool:
        """Whether the scan in the panel is the worklist's current case."""
        return self._node is not None and self._node is self._controller.parameters.source

    def open(self, source: Path, out: Path | None = None) -> None:
        raw = self._controller.parameters.settings.spec.reads_arrays
        self._start(Worklist.open(source, out, raw=raw), {})

    def open_scene(self, out: Path) -> None:
        """Review the scene's own volumes; they are known again later by their voxels."""
        scans = (node for node in scans_in(self._controller.scene) if node is not self._node or self._scene_nodes)
        found = {nodes.digest(nodes.voxels(node)): node for node in scans}
        if not found:
            raise InputError("The scene has no volumes; load some first.")
        self._start(Worklist(out, [Case(node.GetName(), None, scene_key=key) for key, node in found.items()]), found)

    def _start(self, worklist: Worklist, scene_nodes: dict[str, Node]) -> None:
        worklist.out.mkdir(parents=True, exist_ok=True)
        self.close()
        self.worklist, self._scene_nodes = worklist, scene_nodes
        self.arrange(self._filter, worst_first=self._worst_first)
        for item in worklist.items:  # a kill may have come between a decision and its files
            if item.review.rating == ACCEPT and item.record and item.case.path is not None:
                stored = records.settings_of(item.record, worklist.out)
                if (chosen := stored.with_chosen(item.review.values)) != stored:
                    self._save(item, Save(Process(Subject(item.case), chosen), worklist.out))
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
            self.order = list(filter(FILTERS[shown], self.worklist.items))
            if worst_first:
                self.order.sort(key=lambda item: item.badness)
            self._prepare()
            self._controller.on_change()

    @property
    def position(self) -> int | None:
        return next((index for index, item in enumerate(self.order) if item is self.item), None)

    def step(self, by: int) -> None:
        index = 0 if self.position is None else self.position + by
        if 0 <= index < len(self.order):
            self.go_to(self.order[index])

    def go_to(self, item: Item | None) -> None:
        if self.worklist is None or item is None:
            return
        self._leave()
        self.item, item.error = item, ""
        seen = dict(item.review.ids)
        item.review = self.worklist.reviews.load(item.case.name).get(item.case.name, item.review)
        if item.review.ids != seen:  # another window has been here
            self._prepared.pop(item.case.name, None)
        if item.case.name in self._prepared:
            self._show(item, self._prepared[item.case.name])
        self._prepare()
        self._controller.on_change()
        self.worklist.reviews.remember_place(self.name, item.case.name)

    def _subject(self, item: Item) -> Subject:
        """The caller releases what this holds."""
        node = self._scene_nodes.get(item.case.scene_key)
        return Subject(item.case, None if node is None else self._worker.hold(nodes.node_scan(node)))

    def _prepare(self) -> None:
        """Fetch the current case and the next ones; keep the last, and let go of all others."""
        if self.worklist is None or self.item is None:
            return
        after = 0 if self.position is None else self.position + 1
        wanted = [self.item, *self.order[after : after + _AHEAD]]
        kept = {item.case.name for item in (*wanted, *self.order[max(after - 2, 0) : after])}
        self._prepared = {name: opened for name, opened in self._prepared.items() if name in kept}
        self._worker.drop_waiting("open:")
        for item in wanted:
            name, slot = item.case.name, f"open:{item.case.name}/"
            on_screen = item is self.item and self._node is not None
            if name in self._prepared or item.error or on_screen or self._worker.has(slot):
                continue
            try:
                subject = self._subject(item)
            except BrainPrepError as error:
                self._failed(item, describe(error))
                continue
            settings = item.case.settings(self._controller.parameters.settings.without_live_value())
            task = Open(subject, settings, self.worklist.out, item.review.values)
            # Behind its own pending save, or it would read the files from before that.
            priority = (
                Priority.NOW if item is self.item and not self._worker.has(f"save:{name}/") else Priority.NEXT_CASE
            )
            self._worker.submit(slot, task, partial(self._arrived, item), partial(self._failed, item), priority)
            if subject.held is not None:
                self._worker.release(subject.held)

    def _arrived(self, item: Item, opened: Opened) -> None:
        item.record = opened.record
        self._prepared[item.case.name] = opened
        self._save_failures()
        if item is self.item and self._node is None:
            self._show(item, opened)
        self._controller.on_change()

    def _failed(self, item: Item, message: str) -> None:
        item.error = message
        self._save_failures()
        if item is self.item:
            self._controller.fail(message)
        self._controller.on_change()

    def _save_failures(self) -> None:
        if self.worklist is not None:
            with suppress(OSError):  # the list is a convenience; no decision is in it
                self.worklist.save_failures()

    def _show(self, item: Item, opened: Opened) -> None:
        controller, result, scan = self._controller, opened.result, opened.scan.volume
        files = {role: path for role, path in item.case.companions.items() if role in ROLES}
        current = Current(Handover(item.case, opened.scan), reference_files=files)
        self._node = self._scene_nodes.get(item.case.scene_key)
        if self._node is None:
            self._node = add_scan_node(controller.scene, item.case.name, Patch.filling(scan))
        controller.select(self._node, current, show=False)
        controller.parameters.settings = result.settings.on_device(controller.parameters.settings.device)
        controller.show(result)
        controller.show_scores((result.metrics, opened.comparison))
        for node in (self._node, *all_outputs(controller.scene, self._node)):
            if (window := self._windows.get(node.GetAttribute(ROLE) or "scan")) is not None:
                display.set_relative_window(node, window)

    def _leave(self, *, save: bool = True) -> None:
        controller, node = self._controller, self._node
        if self.showing:
            if save:
                self._save_pending()
            controller.select(None, show=False)
        self._node, self._unsaved = None, None
        if node is None or node.GetScene() is None:
            return
        for each in (*all_outputs(controller.scene, node), node):
            if (window := display.relative_window(each)) is not None:
                self._windows[each.GetAttribute(ROLE) or "scan"] = window
            if each is not node or node not in self._scene_nodes.values():
                nodes.remove(each)

    def _record(self, values: dict[str, Any]) -> bool:
        """Write a decision. False if the user gave way to another window's."""
        assert self.worklist is not None and self.item is not None
        item, reviews = self.item, self.worklist.reviews
        save = partial(reviews.save, item.case.name, self.worklist.claim(item), item.review, values, self.name)
        try:
            save()
        except ConflictError as conflict:
            if not self._confirm(f"{conflict} Replace that with yours? Both stay in the history."):
                self._prepared.pop(item.case.name, None)
                self._leave(save=False)
                self.go_to(item)
                return False
            save(force=True)
        return True

    def rate(self, rating: str) -> None:
        """Rate the current case, and go on to the next."""
        if self.item is None or self.loading:
            return
        if self._node is not None and not self.showing:
            raise InputError("Another volume is selected; click the case in the worklist before you rate it.")
        if rating == ACCEPT and not self.showing:
            raise InputError("This case has no result, so it cannot be accepted; reject it, or mend its file.")
        if rating == ACCEPT and not self._adopt_method():
            return
        values: dict[str, Any] = {"rating": rating}
        settings = self._controller.parameters.settings
        if self.showing and (option := settings.spec.live_option) is not None:
            values[option.name] = settings.live_value
        if self._record(values):
            self._save_pending()
            self.step(1)
            self._controller.on_change()

    def comment(self, text: str) -> None:
        if self.item is not None and text != self.item.review.comment:
            self._record({"comment": text})

    def _save_live_value(self, settings: Settings) -> None:
        if self.showing and (option := settings.spec.live_option) is not None:
            self._record({option.name: settings.live_value})

    def _is_stored_method(self, settings: Settings) -> bool:
        return self.item is not None and self.item.record is not None and self.item.record["method"] == settings.method

    def _adopt_method(self) -> bool:
        """Make the method on show the case's own. Until then, another method's result is only for comparing."""
        controller, item = self._controller, self.item
        assert item is not None and item.record is not None
        if self._is_stored_method(controller.parameters.settings):
            return True
        shown, outputs = controller.shown_settings, controller.outputs
        if shown is None or outputs is None:
            raise InputError(f"This method has no result yet; press Apply, or go back to {item.record['method']}.")
        at_stake = item.record["edited"] or item.review.rating == ACCEPT
        if at_stake and not self._confirm(
            f"Replace the edited or accepted {item.record['method']} result with this one?"
        ):
            return False
        item.record = {**item.record, "method": shown.method}
        self._save_shown(Process(controller.subject(), shown, outputs.edited_mask()))
        return True

    def _save_pending(self) -> None:
        """Write what the user has asked for, even if its result has not come back yet."""
        if self.showing:
            self._controller.settle()
            request = self._controller.current.wanted
            wanted = self._unsaved if request is None else request.task
            if wanted is not None and self._is_stored_method(wanted.settings):
                self._save_shown(wanted)

    def _save_result(self, request: Request) -> None:
        done, only_live_value = request.task, request.kind == "live value"
        if not self.showing:
            return
        if not self._is_stored_method(done.settings):
            if not only_live_value and (done.edited is not None or done.grow_mm):
                self._adopt_method()
        elif only_live_value:  # the value is safe in the reviews; writing now would slow the next drag
            self._unsaved = done
        else:
            self._save_shown(done)

    def _save_shown(self, shown: Process) -> None:
        assert self.worklist is not None and self.item is not None
        self._unsaved = None
        self._save(
            self.item, Save(shown, self.worklist.out, keep_edits=False, references=self._controller.references())
        )

    def _save(self, item: Item, task: Save) -> None:
        def saved(record: records.Record) -> None:
            item.record = record
            self._controller.on_change()

        def failed(message: str) -> None:
            item.error = message
            self._controller.fail(f"{item.case.name} was not saved: {message}")

        self._prepared.pop(item.case.name, None)
        self._worker.submit(f"save:{item.case.name}/", task, saved, failed, Priority.SAVE)
