"""The window that lists the keys and the mouse gestures, and shows the manual."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

from BrainPrepLib import resources
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.keys import Keys
from BrainPrepLib.panel.widgets.section import PanelContext, Section, row
from BrainPrepLib.panel.words import _


def _table(heading: str, rows: Iterable[tuple[str, str]]) -> str:
    cells = (f'<tr><td width="110"><b>{escape(keys)}</b></td><td>{escape(text)}</td></tr>' for keys, text in rows)
    return f"<h4>{escape(heading)}</h4><table>{''.join(cells)}</table>"


def _names(keys: Sequence[str]) -> str:
    return f"{keys[0]} to {keys[-1]}" if len(keys) > 2 else " / ".join(keys)


class HelpWindow(Section):
    def __init__(self, context: PanelContext, parent: Any) -> None:
        super().__init__(context)
        self._keys_page = ""
        self.dialog = qt.QDialog(parent)
        self.dialog.setWindowTitle(_("BrainPrep's keys and gestures"))
        self.dialog.resize(900, 600)
        self.text = qt.QTextBrowser()
        self.text.setOpenExternalLinks(True)
        self.keys = self.button(_("Keys and gestures"), self._show_keys, _("Show the list of keys"))
        self.manual = self.button(_("The manual"), self._show_manual, _("Read the tutorial, and follow its links"))
        close = self.button(_("Close"), self.dialog.hide, _("Esc closes it too"))
        for button in (self.keys, self.manual, close):
            button.setAutoDefault(False)
        layout = qt.QVBoxLayout(self.dialog)
        layout.addWidget(self.text)
        layout.addWidget(row(self.keys, self.manual, close))
        self._closer = qt.QShortcut(self.dialog)
        self._closer.setKey(qt.QKeySequence("F1"))
        self._closer.activated.connect(self.guard(self.dialog.hide))

    def describe(self, keys: Mapping[str, Sequence[Keys]]) -> None:
        tables = [
            _table(title, ((_names(list(each.actions)), each.text) for each in rows)) for title, rows in keys.items()
        ]
        mouse = _table(
            _("With the mouse, in a view"), ((_(what), _(text)) for what, text in self.host.gestures.items())
        )
        left, right = "".join(tables[:3]), "".join([*tables[3:], mouse])
        self._keys_page = f'<table width="100%"><tr><td width="52%">{left}</td><td>{right}</td></tr></table>'

    def _show_keys(self) -> None:
        self.text.setHtml(self._keys_page)

    def _show_manual(self) -> None:
        self.text.setSource(qt.QUrl.fromLocalFile(str(resources.MANUAL)))
        self.text.reload()  # it does not load the page that it showed before the keys
        self.dialog.showMaximized()  # its pictures are as wide as a window

    def toggle(self) -> None:
        if self.dialog.isVisible():
            self.dialog.hide()
            return
        self._show_keys()
        self.dialog.showNormal()
        self.workspace.rater.note_help_seen()
