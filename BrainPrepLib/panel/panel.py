"""The whole panel: its pages, its keys, and its life in a host."""

import logging
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import slicer

from BrainPrepLib.errors import BrainPrepError, describe
from BrainPrepLib.panel import reader_name
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.host import Host
from BrainPrepLib.panel.keys import keys_of
from BrainPrepLib.panel.pages.charts import ChartsSection
from BrainPrepLib.panel.pages.compare import CompareSection
from BrainPrepLib.panel.pages.edit_mask import EditMaskSection
from BrainPrepLib.panel.pages.process import ProcessSection
from BrainPrepLib.panel.pages.settings import SettingsSection
from BrainPrepLib.panel.pages.worklist import WorklistSection
from BrainPrepLib.panel.widgets.captions import Captions
from BrainPrepLib.panel.widgets.changed_lesions import ChangedLesionsSection
from BrainPrepLib.panel.widgets.frozen_views import FrozenViews
from BrainPrepLib.panel.widgets.grouping import GroupingWindow
from BrainPrepLib.panel.widgets.help import HelpWindow
from BrainPrepLib.panel.widgets.lightbox import LightBox
from BrainPrepLib.panel.widgets.live import LiveSection
from BrainPrepLib.panel.widgets.mouse_tools import MouseTools
from BrainPrepLib.panel.widgets.offers import OffersSection
from BrainPrepLib.panel.widgets.rating import RatingSection
from BrainPrepLib.panel.widgets.section import Action, PanelContext, Section, line_height, scrolling
from BrainPrepLib.panel.widgets.sign_off import SignOffSection
from BrainPrepLib.panel.widgets.status import StatusStrip
from BrainPrepLib.panel.widgets.view_buttons import ResultSection
from BrainPrepLib.panel.words import _
from BrainPrepLib.scene.mrml.nodes import Node
from BrainPrepLib.scene.mrml.surface import SurfaceModel
from BrainPrepLib.scene.sync.changes import ChangeViews
from BrainPrepLib.scene.sync.gestures import Gestures
from BrainPrepLib.scene.sync.load_watcher import LoadWatcher
from BrainPrepLib.scene.sync.next_case import NextCase
from BrainPrepLib.scene.sync.screen import Screen
from BrainPrepLib.study.storage.locks import without_waiting
from BrainPrepLib.worker.client import Worker
from BrainPrepLib.workspace.workspace import Workspace

_BUSY_POLL_MS, _IDLE_POLL_MS = 15, 50
_LEAST_PAGE_LINES = 8


class Panel:
    def __init__(self, host: Host) -> None:
        self._host = host
        self.workspace = Workspace(Worker(host.python), lambda question: host.confirm(_(question)))
        self.session, self.reviewer, self.rater = self.workspace.session, self.workspace.reviewer, self.workspace.rater
        self.screen = Screen(host.scene, self.session, host.arrange, lambda: host.view_widgets().keys())
        self._surface, self._arrivals = SurfaceModel(self.screen, self.session), LoadWatcher(self.screen)
        self._next_case = NextCase()
        self._refreshing = self._acting = self._entered = self._had_background_task = False
        self._ticked_at = time.monotonic()
        self._worklist_shown: object = None
        self.gestures = Gestures(self.screen, self.workspace)
        self.change_views = ChangeViews(self.screen, self.workspace, host.forget_position)
        self._build(PanelContext(host, self.workspace, self.screen, self.gestures, self.guard))

        keys = keys_of(self)
        self.help.describe(keys)
        actions = (pair for rows in keys.values() for each in rows for pair in each.actions.items())
        self.shortcuts = {key: self._shortcut(key, action) for key, action in actions}
        self._timer = qt.QTimer(self.widget)
        self._timer.timeout.connect(lambda: self._tick())
        self._timer.start(_BUSY_POLL_MS)
        events = slicer.vtkMRMLScene
        self._observers = [
            host.scene.AddObserver(events.StartCloseEvent, lambda *_event: self._scene_closes()),
            host.scene.AddObserver(events.NodeAddedEvent, lambda *_event: self._arrivals.note_node()),
            host.scene.AddObserver(events.NodeRemovedEvent, lambda *_event: self.session.messages.note_change()),
            host.scene.AddObserver(events.EndImportEvent, lambda *_event: self._arrivals.note_scene()),
        ]
        host.offer_to_segment_editor(lambda: self.screen.outputs if self.session.in_views else None)
        self._act(lambda: self.rater.rename(reader_name.recall()))

    def _build(self, context: PanelContext) -> None:
        self.widget = qt.QWidget()
        self.light_box, self.captions, self.frozen = LightBox(context), Captions(context), FrozenViews(context)
        self.mouse_tools = MouseTools(context, self.light_box)
        self.help, self.grouping = HelpWindow(context, self.widget), GroupingWindow(context, self.widget)
        self.worklist, self.process = WorklistSection(context), ProcessSection(context)
        self.edit_mask, self.compare = EditMaskSection(context), CompareSection(context)
        self.charts, self.settings = ChartsSection(context), SettingsSection(context)
        self.status = StatusStrip(context, self.help.toggle, self.worklist.resume)
        self.rating, self.live = RatingSection(context, self.worklist.table), LiveSection(context)
        self.lesions = ChangedLesionsSection(context, self.change_views)
        self.offers, self.sign_off = OffersSection(context), SignOffSection(context)
        self.result = ResultSection(context, self.light_box, self.change_views, partial(self.show_page, self.edit_mask))
        self._pages: dict[Section, str] = {self.worklist: _("Review"), self.process: _("Single scan")}
        self._more_pages: dict[Section, str] = {
            self.edit_mask: _("Edit mask"),
            self.compare: _("Compare"),
            self.charts: _("Charts"),
            self.settings: _("Settings"),
        }
        self.tabs, self.more_tabs = qt.QTabWidget(), qt.QTabWidget()
        self.more_tabs.setDocumentMode(True)
        for tabs, pages in ((self.tabs, self._pages), (self.more_tabs, self._more_pages)):
            tabs.setFocusPolicy(qt.Qt.TabFocus)
            for page, title in pages.items():
                # The worklist sets the panel's size, and the others scroll if they must.
                holder = page.widget if page is self.worklist else scrolling(page.widget)
                policy = qt.QSizePolicy.Preferred if page is self.worklist else qt.QSizePolicy.Ignored
                holder.setSizePolicy(policy, policy)
                tabs.addTab(holder, title)
        self.tabs.addTab(self.more_tabs, _("More"))
        # The pages get what the rest leaves. With their own preferred height, Slicer would scroll the whole panel.
        self.tabs.setSizePolicy(qt.QSizePolicy.Preferred, qt.QSizePolicy.Ignored)
        self.tabs.setMinimumHeight(_LEAST_PAGE_LINES * line_height())
        self.show_page(self.process)
        layout = qt.QVBoxLayout(self.widget)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        notices = (self.status.strip, self.offers.widget, self.sign_off.widget)
        below = (self.lesions.widget, self.rating.widget, self.live.widget, self.result.widget)
        for widget in (self.status.widget, self.tabs, *notices, *below):
            layout.addWidget(widget)

    def show_page(self, page: Section) -> None:
        if page in self._more_pages:
            self.more_tabs.setCurrentIndex(list(self._more_pages).index(page))
        self.tabs.setCurrentIndex(list(self._pages).index(page) if page in self._pages else len(self._pages))

    def _shortcut(self, key: str, action: Action) -> Any:
        shortcut = qt.QShortcut(self.widget)
        shortcut.setKey(qt.QKeySequence(key))
        shortcut.setAutoRepeat(False)
        shortcut.setEnabled(False)
        shortcut.activated.connect(self.guard(action))
        return shortcut

    def guard(self, action: Action) -> Callable[..., None]:
        return lambda *_arguments: None if self._refreshing else self._act(action)

    def _act(self, action: Action, *, at_once: bool = True) -> None:
        """Every change goes this way: hear what the user did in the scene, act, then draw what came of it."""
        # A dialog runs the event loop from inside an action, and Slicer runs it while loading a scene.
        if self._acting or self._host.scene.IsBatchProcessing():
            self._attempt(action)
            return
        self._acting = True
        try:
            for step in (
                partial(self._report, at_once),
                action,
                self.workspace.follow,
                self.frozen.take,
                self.change_views.leave_with_the_visit,
                self.screen.draw,
                self.change_views.follow,
                self.gestures.follow,
                self._refresh,
            ):
                self._attempt(step)
        finally:
            self._acting = False

    def _attempt(self, step: Action) -> None:
        try:
            with without_waiting():
                step()
        except Exception as error:  # PythonQt would only print it
            if not isinstance(error, BrainPrepError | OSError):
                logging.exception("BrainPrep failed")
            self.session.messages.fail(describe(error))

    def _report(self, at_once: bool) -> None:
        self._arrivals.follow(choosing=self._entered)
        self.screen.report(at_once=at_once)

    def _refresh(self) -> None:
        """An action may change many things; the widgets follow once, when it is over."""
        self.captions.draw(entered=self._entered)
        self.mouse_tools.follow()
        self.frozen.draw()
        self.status.fit_height()
        if self.screen.follow_patient():
            self._host.forget_position()
        if not self.session.messages.take_change():
            return
        self._refreshing = True
        try:
            for section in (
                self.status,
                *self._pages,
                *self._more_pages,
                self.offers,
                self.sign_off,
                self.lesions,
                self.rating,
                self.live,
                self.result,
                self.grouping,
            ):
                section.refresh()
            if self.reviewer.worklist not in (None, self._worklist_shown):
                self.show_page(self.worklist)
                self._host.make_room(self.widget)
            if self.workspace.background_tasks.progress is not None and not self._had_background_task:
                self.show_page(self.worklist)
            self._worklist_shown, self._had_background_task = (
                self.reviewer.worklist,
                self.workspace.background_tasks.progress is not None,
            )
            self.light_box.draw()
        finally:
            self._refreshing = False

    def _tick(self) -> None:
        if self._acting or self._host.scene.IsBatchProcessing():
            return
        elapsed, self._ticked_at = time.monotonic() - self._ticked_at, time.monotonic()
        # A result that comes must not be drawn over a stroke that the workspace has not heard of.
        self._act(self.workspace.poll, at_once=self.session.edit_state.changing)
        for draw in (
            self.process.show_progress,
            self.worklist.show_progress,
            self.screen.draw_other_series,
            self.light_box.draw,
            self.charts.draw,
        ):
            self._attempt(draw)
        if self._host.shows_3d():
            self._attempt(self._surface.update)
        if not self.session.edit_state.changing:
            self._attempt(lambda: self._next_case.prepare(self.reviewer.next_prepared))
        visible = self._entered and self.widget.isVisible() and not self.frozen.is_shown
        self.rater.count_time(elapsed, visible=visible, covered=self.screen.open_scan_is_covered)
        shows_lesions = self.change_views.shows_lesions and self.session.in_views
        self.workspace.lesion_review.count_time(elapsed, visible=visible and shows_lesions)
        self._timer.setInterval(_BUSY_POLL_MS if self.session.worker.has() else _IDLE_POLL_MS)

    def process_volume(self, scan: Node) -> None:
        self.show_page(self.process)
        self.screen.choose(scan)
        self.screen.draw()
        self.process.run()

    def review_volumes(self, scans: list[Node]) -> None:
        self.worklist.open_scene(self.worklist.ask_output(), scans)

    def _scene_closes(self) -> None:
        for step in (self.screen.report, self.reviewer.close, partial(self.session.open, None), self.screen.forget):
            self._attempt(step)
        self.session.forget_unsaved()

    def enter(self) -> None:
        self._act(lambda: self._arrivals.choose_shown(reviewing=self.reviewer.worklist is not None))
        self._entered = True
        for shortcut in self.shortcuts.values():
            shortcut.setEnabled(True)
        self._act(self.screen.views.take_again)
        self._act(self.process.warm_up)
        qt.QTimer.singleShot(0, lambda: self._host.make_room(self.widget) if self._entered else None)

    def exit(self) -> None:
        """The timer goes on, so that edits made in Segment Editor reach the outputs."""
        self._entered = False
        self._act(partial(self.gestures.choose, ""))
        self.frozen.remove()
        for shortcut in self.shortcuts.values():
            shortcut.setEnabled(False)
        self._act(self.screen.views.give_back)

    def finish_saving(self) -> list[str]:
        """Wait for a reader's changes to be written. Returns what could not be."""
        self._act(self.workspace.finish_saving)
        return self.reviewer.unsaved

    def cleanup(self) -> None:
        """Returns once all that a reviewer decided is on disk, or they have been told that it is not."""
        self.exit()
        self._timer.stop()
        self.workspace.background_tasks.cancel()
        self.workspace.device_check.stop()
        self._act(self.reviewer.close)
        while (failures := self.finish_saving()) and self._host.confirm(
            _("{failures} Try again? No gives up these changes.").format(failures=" ".join(failures))
        ):
            pass
        for tag in self._observers:
            self._host.scene.RemoveObserver(tag)
        self._observers = []
        self._act(lambda: self.session.edit_state.cancel_request())
        self.screen.forget()
        self.captions.remove()
        self.frozen.remove()
        self.session.worker.close()
