"""The window that checks this machine, and shows the report."""

from typing import Any

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.widgets.dialogs import dialog_of
from BrainPrepLib.panel.widgets.section import PanelContext, Section, row
from BrainPrepLib.panel.words import _


class CheckWindow(Section):
    def __init__(self, context: PanelContext, parent: Any) -> None:
        super().__init__(context)
        self._check, self._shown = self.workspace.device_check, ""
        self.progress, self.report = qt.QProgressBar(), qt.QPlainTextEdit()
        font = qt.QFont("Courier New")
        font.setStyleHint(qt.QFont.TypeWriter)
        self.report.setFont(font)
        self.report.setReadOnly(True)
        self.report.setLineWrapMode(qt.QPlainTextEdit.NoWrap)
        self.copy = self.button(_("Copy the report"), self._copy, _("It names no user and no folder"))
        self.close = self.button("", self._close, _("Esc does the same"))
        parts = self.progress, self.report, row(self.copy, self.close)
        self.dialog = dialog_of(parent, _("Checking this machine"), (900, 520), *parts)
        self.dialog.rejected.connect(self.guard(self._check.stop))

    def start(self) -> None:
        self.host.install_requirements()
        self._check.start()
        self.dialog.show()

    def _copy(self) -> None:
        qt.QApplication.clipboard().setText(self._check.text)

    def _close(self) -> None:
        self._check.stop()
        self.dialog.hide()

    def refresh(self) -> None:
        progress, text = self._check.progress, self._check.text
        self.progress.setVisible(progress is not None)
        if progress is not None:
            self.progress.setValue(round(100 * progress[0]))
            self.progress.setFormat(_(progress[1] or "Starting"))
        if text != self._shown:  # or the reader's selection would be lost
            self._shown = text
            self.report.setPlainText(text)
        self.copy.setVisible(bool(text))
        self.close.setText(_("Close") if progress is None else _("Cancel"))
