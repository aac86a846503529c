"""Watching a widget's events. This is the panel's only subclass of a Qt class, since Qt offers no other way."""

from collections.abc import Callable
from typing import Any

from BrainPrepLib.panel.binding import qt


class EventWatcher(qt.QObject):
    """Calls `on_event` for each event of one type; if that returns True, the widget does not get the event."""

    def __init__(self, kind: Any, on_event: Callable[[Any], bool]) -> None:
        super().__init__()
        self.watched_kind, self.on_event = kind, on_event

    def eventFilter(self, watched: Any, event: Any) -> bool:
        return bool(event.type() == self.watched_kind and self.on_event(event))


def pass_on(event: Any) -> bool:
    """Make the widget ignore an event, so that its parent gets it."""
    event.ignore()
    return True
