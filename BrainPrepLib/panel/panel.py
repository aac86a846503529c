"""The whole panel: its sections, its keys, and its life in a host."""

import logging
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
from BrainPrepLib.panel.process import ProcessSection
from BrainPrepLib.panel.result import ResultSection
from BrainPrepLib.panel.section import Action, Shared, plain_label, set_text
from BrainPrepLib.panel.worklist import RATING_KEYS, WorklistSection
from BrainPrepLib.scene.controller import Controller
from BrainPrepLib.scene.outputs import scans_in
from BrainPrepLib.scene.review import Reviewer
from BrainPrepLib.scene.views import Views
from BrainPrepLib.worker.client import Worker

_POLL_MS = 25


class Panel:
    def __init__(self, host: Host) -> None:
        self._host = host
        self.controller = Controller(host.scene, Worker(host.python), Views(host.scene, host.set_layout))
        self.reviewer = Reviewer(self.controller, lambda question: host.confirm(question))
        self._refreshing = False
        self._depth = 0
        self._stale = False

        shared = Shared(host, self.controller, self.guard)
        self.worklist = WorklistSection(shared, self.reviewer)
        self.process = ProcessSection(shared)
        self.result = ResultSection(shared)
        self.compare = CompareSection(shared)
        self.correct = CorrectSection(shared)
        self.charts = ChartsSection(shared)
        self._sections = (self.worklist, self.process, self.result, self.compare, self.correct, self.charts)

        self.widget = qt.QWidget()
        self.error = plain_label()
        self.error.setStyleSheet("background: #b34700; color: white; padding: 4px")
        layout = qt.QVBoxLayout(self.widget)
        layout.setContentsMargins(0, 0, 0, 0)
        for widget in (self.error, *(section.widget for section in self._sections)):
            layout.addWidget(widget)
        layout.addStretch(1)

        # Plain keys that Slicer's views do not use. Segment Editor's are live only while we are not.
        keys: dict[str, Action] = {
            "N": partial(self.reviewer.step, 1),
            "P": partial(self.reviewer.step, -1),
            **{key: partial(self.reviewer.rate, rating) for rating, key in RATING_KEYS.items()},
            ".": partial(self.result.nudge, 1),
            ",": partial(self.result.nudge, -1),
            "O": self.result.toggle_overlay,
            "C": self.result.cycle_views,
        }
        self.shortcuts = {key: self._shortcut(key, action) for key, action in keys.items()}
        self._timer = qt.QTimer(self.widget)
        self._timer.timeout.connect(lambda: self._tick())
        self._timer.start(_POLL_MS)
        self.controller.on_change = self._changed
        self._observers = [
            host.scene.AddObserver(slicer.vtkMRMLScene.StartCloseEvent, self.guard(self._let_go)),
            host.scene.AddObserver(slicer.vtkMRMLScene.EndCloseEvent, self.guard(self._changed)),
            host.scene.AddObserver(slicer.vtkMRMLScene.NodeRemovedEvent, lambda *_: self._changed()),
            host.scene.AddObserver(slicer.vtkMRMLScene.EndImportEvent, self.guard(self._imported)),
        ]
        self.guard(self._changed)()

    def _shortcut(self, key: str, action: Action) -> Any:
        shortcut = qt.QShortcut(self.widget)
        shortcut.setKey(qt.QKeySequence(key))
        shortcut.setAutoRepeat(False)  # a held key must not rate a run of cases unseen
        shortcut.setEnabled(False)
        shortcut.activated.connect(self.guard(action))
        return shortcut

    def guard(self, action: Action) -> Callable[..., None]:
        def slot(*_: object) -> None:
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
            set_text(self.error, self.controller.error)
            for section in self._sections:
                section.refresh()
        finally:
            self._refreshing = False

    def _tick(self) -> None:
        # A dialog runs the event loop from inside an action, and Slicer runs it while loading a scene.
        if self._depth == 0 and not self._host.scene.IsBatchProcessing():
            self.guard(self._poll)()

    def _poll(self) -> None:
        self.controller.poll()
        self.process.show_progress()
        if not self._stale:
            self.charts.draw()

    def _let_go(self) -> None:
        self.reviewer.close()
        self.controller.reset()
        self.controller.views.forget()

    def _imported(self) -> None:
        if not self.reviewer.showing:
            self.controller.reset()
            self.controller.views.forget()
        self._changed()

    def enter(self) -> None:
        for shortcut in self.shortcuts.values():
            shortcut.setEnabled(True)
        if self.controller.parameters.source is None and (scans := scans_in(self._host.scene)):
            self.guard(partial(self.controller.select, scans[-1]))()
        self.guard(self.process.warm_up)()
        self.guard(self._changed)()

    def exit(self) -> None:
        """The timer goes on, so that edits made in Segment Editor reach the outputs."""
        for shortcut in self.shortcuts.values():
            shortcut.setEnabled(False)
        self.controller.views.unlink()

    def cleanup(self) -> None:
        """Returns once all that a reviewer decided is on disk."""
        self.exit()
        self._timer.stop()
        for tag in self._observers:
            self._host.scene.RemoveObserver(tag)
        self._observers = []
        self.guard(self._let_go)()
        self.controller.worker.close()
