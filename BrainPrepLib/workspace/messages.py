"""The current error and notice, and whether the panel has to be drawn again."""


class Messages:
    def __init__(self) -> None:
        self._error = self._notice = ""
        self._changed, self._show = True, False

    @property
    def error(self) -> str:
        return self._error

    @property
    def notice(self) -> str:
        return self._notice

    def fail(self, message: str) -> None:
        self._error, self._changed = message, True

    def notify(self, notice: str) -> None:
        self._notice, self._changed = notice, True

    def clear(self) -> None:
        self._error, self._notice, self._changed = "", "", True

    def note_change(self) -> None:
        self._changed = True

    def take_change(self) -> bool:
        """Whether anything has changed since this was last asked."""
        changed, self._changed = self._changed, False
        return changed

    def request_show(self) -> None:
        """The user wants to see the open scan. Nothing else may change the views."""
        self._show = self._changed = True

    def take_show_request(self) -> bool:
        show, self._show = self._show, False
        return show
