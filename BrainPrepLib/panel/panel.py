"""The whole panel: its pages, its keys, and its life in a host."""

import logging
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import slicer

from BrainPrepLib.errors import BrainPrepError, describe
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.charts import ChartsSection
from BrainPrepLib.panel.compare import CompareSection
from BrainPrepLib.panel.correct import CorrectSection
from BrainPrepLib.panel.host import Host
from BrainPrepLib.panel.lightbox import LightBox
from BrainPrepLib.panel.process import ProcessSection
from BrainPrepLib.panel.result import ResultSection
from BrainPrepLib.panel.section import Action, PanelContext, Section, scrolling
from BrainPrepLib.panel.settings import SettingsSection
from BrainPrepLib.panel.status import StatusStrip
from BrainPrepLib.panel.words import _
from BrainPrepLib.panel.worklist import RATING_KEYS, WorklistSection
from BrainPrepLib.scene.controller import Controller
from BrainPrepLib.scene.nodes import Node
from BrainPrepLib.scene.outputs import scans_in
from BrainPrepLib.scene.rating import Rater
from BrainPrepLib.scene.review import Reviewer
from BrainPrepLib.scene.surface import Surface
from BrainPrepLib.scene.views import Views
from BrainPrepLib.study.reviews import REASONS
from BrainPrepLib.worker.client import Worker

_BUSY_POLL_MS, _IDLE_POLL_MS = 15, 50


class Panel:
    def __init__(self, host: Host) -> None:
        self._host = host
        self.controller = Controller(host.scene, Worker(host.python), Views(host.scene, host.arrange))
        self.reviewer = Reviewer(self.controller, lambda question: host.confirm(_(question)))
        self.rater = Rater(self.reviewer)
        self._surface = Surface(self.controller)
        self._refreshing = self._stale = self._entered = self._nodes_came = False
        self._depth, self._ticked_at = 0, time.monotonic()
        self._known_scans: set[str] = set()
        self._worklist_shown: object = None
        self._build(PanelContext(host, self.controller, self.guard))

        # Plain keys that Slicer's views do not use. Segment Editor's are live only while we are not.
        keys: dict[str, Action] = {
            "N": partial(self.reviewer.step, 1),
            "P": partial(self.reviewer.step, -1),
            **{key: partial(self.rater.rate, rating) for rating, key in RATING_KEYS.items()},
            **{str(index + 1): partial(self._toggle_reason, index) for index in range(len(REASONS))},
            "U": self.status.take_back,
            ".": partial(self.result.nudge, 1),
            ",": partial(self.result.nudge, -1),
            "O": self.result.toggle_overlay,
            "L": self.result.toggle_light_box,
            "C": self.result.cycle_views,
            "D": self.controller.go_to_doubt,
        }
        self.shortcuts = {key: self._shortcut(key, action) for key, action in keys.items()}
        self._timer = qt.QTimer(self.widget)
        self._timer.timeout.connect(lambda: self._tick())
        self._timer.start(_BUSY_POLL_MS)
        self.controller.on_change = self._changed
        events = slicer.vtkMRMLScene
        self._observers = [
            host.scene.AddObserver(events.StartCloseEvent, self.guard(self._let_go)),
            host.scene.AddObserver(events.EndCloseEvent, self.guard(self._changed)),
            host.scene.AddObserver(events.NodeAddedEvent, lambda *_event: setattr(self, "_nodes_came", True)),
            host.scene.AddObserver(events.NodeRemovedEvent, lambda *_event: self._changed()),
            host.scene.AddObserver(events.EndImportEvent, self.guard(self._imported)),
        ]
        self.guard(self._changed)()

    def _build(self, context: PanelContext) -> None:
        self.light_box = LightBox(context)
        self.status = StatusStrip(context, self.reviewer, self.rater)
        self.process = ProcessSection(context)
        self.worklist = WorklistSection(context, self.reviewer, self.rater)
        self.compare = CompareSection(context)
        self.correct = CorrectSection(context)
        self.charts = ChartsSection(context)
        self.settings = SettingsSection(context)
        self.result = ResultSection(context, self.light_box)
        self._pages: dict[Section, str] = {
            self.process: _("Scan"),
            self.worklist: _("Worklist"),
            self.compare: _("Compare"),
            self.correct: _("Correct"),
            self.charts: _("Charts"),
            self.settings: _("Settings"),
        }
        self.tabs = qt.QTabWidget()
        self.tabs.setFocusPolicy(qt.Qt.TabFocus)
        for page, title in self._pages.items():
            # The worklist sets the panel's size, and the others scroll if they must.
            holder = page.widget if page is self.worklist else scrolling(page.widget)
            holder.setSizePolicy(*[qt.QSizePolicy.Preferred if page is self.worklist else qt.QSizePolicy.Ignored] * 2)
            self.tabs.addTab(holder, title)
        self.widget = qt.QWidget()
        layout = qt.QVBoxLayout(self.widget)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        for widget in (self.status.widget, self.tabs, self.result.widget):
            layout.addWidget(widget)

    def show_page(self, page: Section) -> None:
        self.tabs.setCurrentIndex(list(self._pages).index(page))

    def _toggle_reason(self, index: int) -> None:
        self.show_page(self.worklist) if self.reviewer.item is not None else None
        self.rater.toggle_reason(index)

    def _shortcut(self, key: str, action: Action) -> Any:
        shortcut = qt.QShortcut(self.widget)
        shortcut.setKey(qt.QKeySequence(key))
        shortcut.setAutoRepeat(False)
        shortcut.setEnabled(False)
        shortcut.activated.connect(self.guard(action))
        return shortcut

    def guard(self, action: Action) -> Callable[..., None]:
        def slot(*_arguments: object) -> None:
            if self._refreshing:
                return
            self._depth += 1
            try:
                action()
            except Exception as error:  # PythonQt would only print it
                if not isinstance(error, BrainPrepError | OSError):
                    logging.exception("BrainPrep failed")
                self.controller.fail(describe(error))
            finally:
                self._depth -= 1
            if self._stale and self._depth == 0:
                self._refresh()

        return slot

    def _changed(self) -> None:
        """An action may change many things; the widgets follow once, when it is over."""
        self._stale = True

    def _refresh(self) -> None:
        self._refreshing, self._stale = True, False
        try:
            for section in (self.status, *self._pages, self.result):
                section.refresh()
            self.settings.name_automatic_device(self.process.automatic_device)
            if self.reviewer.worklist not in (None, self._worklist_shown):
                self.show_page(self.worklist)
                self._host.make_room(self.widget)
            self._worklist_shown = self.reviewer.worklist
        finally:
            self._refreshing = False

    def _tick(self) -> None:
        # A dialog runs the event loop from inside an action, and Slicer runs it while loading a scene.
        if self._depth == 0 and not self._host.scene.IsBatchProcessing():
            self.guard(self._poll)()

    def _poll(self) -> None:
        elapsed, self._ticked_at = time.monotonic() - self._ticked_at, time.monotonic()
        self.controller.poll()
        self.reviewer.poll()
        self._choose_new_scan()
        self.process.show_progress()
        if not self._stale:
            self.light_box.draw()
            self.charts.draw()
            if self._host.shows_3d():
                self._surface.update()
        self.rater.count_time(elapsed, visible=self._entered and self.widget.isVisible())
        self._timer.setInterval(_BUSY_POLL_MS if self.controller.worker.has() else _IDLE_POLL_MS)

    def _choose_new_scan(self) -> None:
        """A volume that the user loads while the module is open is the one that they mean."""
        if not self._nodes_came:
            return
        scans = scans_in(self._host.scene)
        new = [node for node in scans if node.GetID() not in self._known_scans and node is not self.reviewer.shelf.node]
        self._known_scans = {node.GetID() for node in scans}
        # Slicer adds a volume's node before it has read the voxels.
        self._nodes_came = any(not node.GetImageData() for node in scans_in(self._host.scene, empty_too=True))
        if new and self._entered and self.reviewer.worklist is None and self.controller.parameters.source not in new:
            self._take(new[-1])

    def _take(self, scan: Node) -> None:
        """Choose a scan that the user has put on screen, and leave the views as they are."""
        self.controller.select(scan, show=False)
        self.controller.views.adopt(scan)

    def process_volume(self, scan: Node) -> None:
        self.show_page(self.process)
        self.controller.select(scan)
        self.process.run()

    def _let_go(self) -> None:
        self.reviewer.close()
        self.controller.reset()
        self.controller.views.forget()
        self.controller.unsaved.clear()
        self._known_scans.clear()

    def _imported(self) -> None:
        if not self.reviewer.showing:
            self.controller.reset()
            self.controller.views.forget()
        if self.controller.parameters.source is not None:
            self._known_scans = {node.GetID() for node in scans_in(self._host.scene)}
        self._changed()

    def enter(self) -> None:
        self._entered = True
        for shortcut in self.shortcuts.values():
            shortcut.setEnabled(True)
        scans = scans_in(self._host.scene)
        self._known_scans = {node.GetID() for node in scans}
        if self.controller.parameters.source is None and self.reviewer.worklist is None and scans:
            self.guard(partial(self._take, scans[-1]))()
        self.guard(self.process.warm_up)()
        self.guard(self._changed)()

    def exit(self) -> None:
        """The timer goes on, so that edits made in Segment Editor reach the outputs."""
        self._entered = False
        for shortcut in self.shortcuts.values():
            shortcut.setEnabled(False)

    def finish_saving(self) -> list[str]:
        """Wait for a reader's changes to be written. Returns what could not be."""
        self.guard(self.reviewer.save_pending)()
        self.reviewer.saves.retry(now=True)
        self.guard(partial(self.controller.worker.wait, "save:"))()
        return self.reviewer.saves.failures

    def cleanup(self) -> None:
        """Returns once all that a reviewer decided is on disk, or they have been told that it is not."""
        self.exit()
        self._timer.stop()
        for tag in self._observers:
            self._host.scene.RemoveObserver(tag)
        self._observers = []
        self.guard(self._let_go)()
        while (failures := self.finish_saving()) and self._host.confirm(
            _("{failures} Try again? No gives up these changes.").format(failures=" ".join(failures))
        ):
            pass
        self.controller.worker.close()
