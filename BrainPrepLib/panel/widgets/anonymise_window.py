"""The window in which a reader chooses what an anonymised copy holds."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.widgets.dialogs import dialog_of
from BrainPrepLib.panel.widgets.section import PanelContext, Section, plain_label, row
from BrainPrepLib.panel.words import _
from BrainPrepLib.study.exchange.anonymise.export import RISK
from BrainPrepLib.study.exchange.anonymise.reviews import FreeText
from BrainPrepLib.workspace.exchange.anonymising import AnonymisingDraft


def _lines(found: FreeText) -> dict[str, str]:
    """By each text, its line in the list. A text that was typed for several cases has one line."""
    places: dict[str, list[str]] = {reader: [_("A reader's name")] for reader in found.readers}
    for case, reader, text in found.comments:
        places.setdefault(text, []).append(_("{reader} on {case}").format(reader=reader, case=case))
    return {text: f"“{text}”   ({'; '.join(where)})" for text, where in places.items()}


class AnonymiseWindow(Section):
    def __init__(self, context: PanelContext, parent: Any) -> None:
        super().__init__(context)
        self._tasks = self.workspace.background_tasks
        self._listed: dict[str, str] = {}
        risk, self.heading, self.key = plain_label(), plain_label(), plain_label()
        risk.setText(f"{_('The copy gets neutral names, and holds no dates, paths or faces.')} {_(RISK)}")
        tip = _("A visit goes whole, with the visits that it depends on")
        self.accepted = self.check_box(_("Only the accepted cases"), self._on_draft(self._choose_cases), tip)
        tip = _("Without them, your colleague can rate the cases but not change them")
        self.with_scans = self.check_box(_("Include the scans, defaced"), self._on_draft(self._choose_scans), tip)
        self.texts = qt.QListWidget()
        self.texts.setWordWrap(True)
        self.texts.setTextElideMode(qt.Qt.ElideNone)
        self.texts.setHorizontalScrollBarPolicy(qt.Qt.ScrollBarAlwaysOff)
        self.texts.itemChanged.connect(self.guard(self._on_draft(self._take_ticks)))
        tip = _("Choose where to write the table of who is who")
        self.new_key = self.button(_("New key…"), self._on_draft(self._choose_new_key), tip)
        tip = _("Every case that is in that key keeps its neutral name, and the others are added")
        self.old_key = self.button(_("Use an earlier key…"), self._on_draft(self._choose_old_key), tip)
        self.export = self.button(_("Export…"), self._on_draft(self._export), _("Choose an empty folder for the copy"))
        close = self.button(_("Close"), self._close, _("Your choices are kept while this study is open"))
        parts = risk, row(self.accepted, self.with_scans), self.heading, self.texts, self.key
        buttons = row(self.new_key, self.old_key, close, self.export)
        self.dialog = dialog_of(parent, _("Export anonymised"), (700, 440), *parts, buttons)

    def _on_draft(self, action: Callable[[AnonymisingDraft], None]) -> Callable[[], None]:
        def act() -> None:
            if (draft := self._tasks.anonymising) is not None:
                action(draft)
            self.messages.note_change()

        return act

    def open(self) -> None:
        self._tasks.prepare_anonymising()
        self.dialog.show()

    def _close(self) -> None:
        self.dialog.hide()

    def _choose_cases(self, draft: AnonymisingDraft) -> None:
        draft.accepted = self.accepted.isChecked()
        draft.read()

    def _choose_scans(self, draft: AnonymisingDraft) -> None:
        draft.with_scans = self.with_scans.isChecked()

    def _take_ticks(self, draft: AnonymisingDraft) -> None:
        draft.confirm(text for n, text in enumerate(self._listed) if self.texts.item(n).checkState() == qt.Qt.Checked)

    def _choose_new_key(self, draft: AnonymisingDraft) -> None:
        suggestion = draft.out.parent / "anonymising_key.csv"
        draft.key = self.ask_new_file(_("Keep the key apart from the copy"), suggestion) or draft.key

    def _choose_old_key(self, draft: AnonymisingDraft) -> None:
        draft.key = self.ask_file(_("Choose the key of an earlier export"), _("Keys (*.csv)")) or draft.key

    def _export(self, draft: AnonymisingDraft) -> None:
        folder: Path | None = self.ask_folder(_("Choose an empty folder for the copy"))
        if folder is not None:
            self.dialog.hide()
            self._tasks.export_anonymised(folder)

    def refresh(self) -> None:
        if (draft := self._tasks.anonymising) is None:
            self.dialog.hide()
            return
        self.accepted.setChecked(draft.accepted)
        self.with_scans.setChecked(draft.with_scans)
        if (lines := _lines(draft.found)) != self._listed:
            self._listed = lines
            self.texts.clear()
            self.texts.addItems(list(lines.values()))
        for n, text in enumerate(self._listed):
            self.texts.item(n).setCheckState(qt.Qt.Checked if text in draft.confirmed else qt.Qt.Unchecked)
        ask = _("Tick each name and comment that identifies no patient, and may go along. The others stay behind.")
        self.heading.setText(draft.problem or (ask if lines else _("There are no names or comments to check.")))
        self.texts.setVisible(bool(lines))
        about_key = _("Choose a key. It says who is who, so keep it safe, and never send it with the copy.")
        self.key.setText(about_key if draft.key is None else _("The key: {path}").format(path=draft.key))
        self.export.setEnabled(draft.key is not None and not draft.problem)
