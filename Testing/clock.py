"""A user of the viewer whose pauses take no time: the panel's clock is put forward, and its timer is fired."""

import itertools
import math
import time
from contextlib import ExitStack
from typing import ClassVar
from unittest import mock

from users import ViewerUser

from BrainPrepLib.panel import panel
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.widgets import lightbox
from BrainPrepLib.scene.sync import drawing
from BrainPrepLib.worker.client import Priority
from BrainPrepLib.workspace.changes import comparer
from BrainPrepLib.workspace.review import rating, saves, summary, watcher

_TICK_S = 0.05  # as the idle panel's
_TICKS_OF_A_LOOK = math.ceil(rating.LOOK_S / _TICK_S) + 2
_LONGEST_SLEEP_S = 0.1


class _Clock:
    """Stands in for the module `time`."""

    skipped = 0.0

    def monotonic(self):
        return time.monotonic() + self.skipped


class ClockedUser(ViewerUser):
    _clock = _Clock()
    _users: ClassVar = []
    """Time passes in all their windows alike."""

    def __init__(self):
        self._patches = ExitStack()
        for module in (panel, lightbox, drawing, comparer, saves, summary, watcher):
            self._patches.enter_context(mock.patch.object(module, "time", self._clock))
        super().__init__()
        self._users.append(self)
        self.host.widget.setUpdatesEnabled(False)  # the views are rendered when they are looked at

    def picture(self, widget):
        self.host.widget.setUpdatesEnabled(True)
        try:
            return super().picture(widget)
        finally:
            self.host.widget.setUpdatesEnabled(False)

    def pause(self, seconds):
        ticks = math.ceil(seconds / _TICK_S)
        for _ in range(ticks):
            self._clock.skipped += seconds / ticks
            for user in self._users:
                if user.panel._timer.isActive():
                    user.panel._tick()
                    user.panel._timer.start()  # anew, or it would fire as well
            qt.QApplication.processEvents()

    def until(self, done):
        end = time.monotonic() + 200
        for tick in itertools.count():
            if done():
                return
            assert time.monotonic() < end, self.said
            # What is computed only in idle time is not waited for, unless nothing else has helped.
            if tick > _TICKS_OF_A_LOOK or any(job.priority < Priority.IDLE for job in self.session.worker._jobs()):
                self._sleep_until_a_reply()
            self.pause(_TICK_S)

    def _sleep_until_a_reply(self):
        worker, end = self.session.worker, time.monotonic() + _LONGEST_SLEEP_S
        if worker._running is None:
            time.sleep(0 if worker.has() else _TICK_S)
            return
        while time.monotonic() < end and not (worker._folder / f"reply-{worker._running.name}").exists():
            time.sleep(0.003)

    def close(self):
        self._users.remove(self)
        super().close()
        self._patches.close()
