"""The window in which a reader checks and corrects which series belong to which patient and visit."""

from functools import partial

from BrainPrepLib.errors import InputError
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.widgets.section import PanelContext, Section, line_height, plain_label, plain_tip, row
from BrainPrepLib.panel.words import _
from BrainPrepLib.workspace.review.corrections import CHOICES, TYPED, GroupingDraft

_COLUMNS = ("case", "source", "patient", "visit", "order", "days", "kind", "role", "why")
_WIDTHS = (24, 26, 13, 11, 6, 6, 12, 9)  # in characters
_ROWS_FILLED = 80
_GUESS, _BLACK = (247, 233, 142), (0, 0, 0)


class GroupingWindow(Section):
    def __init__(self, context: PanelContext, parent: object) -> None:
        super().__init__(context)
        self._opener, self._problem = self.workspace.opener, ""
        self._shown: GroupingDraft | None = None
        self._chooser_at: tuple[int, int] | None = None
        self.dialog = qt.QDialog(parent)
        self.dialog.setWindowTitle(_("Patients and visits"))
        self.dialog.resize(1100, 480)
        self.dialog.rejected.connect(self.guard(self._opener.close_grouping))
        self.heading, self.detail = plain_label(), plain_label()
        self.detail.setMinimumHeight(3 * line_height())
        self.detail.setAlignment(qt.Qt.AlignTop)
        self._add_table()
        self.confirm = self.button(_("Use this grouping"), self._apply, _("Edits of masks and lesions are kept"))
        self.later = self.button(_("Close without a change"), self._opener.close_grouping, _("Guesses stay marked"))
        self.key = self.button(_("Write a key file…"), self._write_key, _("A table of the patients' names and IDs"))
        for button in (self.confirm, self.later, self.key):
            button.setAutoDefault(False)
        layout = qt.QVBoxLayout(self.dialog)
        for widget in (self.heading, self.table, self.detail, row(self.key, self.later, self.confirm)):
            layout.addWidget(widget)

    def _add_table(self) -> None:
        self.table = table = qt.QTableWidget(0, len(_COLUMNS))
        titles = ("Series", "In the source", "Patient", "Visit", "Order", "Day", "Kind", "Role", "What told us")
        table.setHorizontalHeaderLabels([_(title) for title in titles])
        table.setWordWrap(False)
        table.verticalHeader().setVisible(False)
        table.verticalHeader().setDefaultSectionSize(line_height() + 8)
        table.horizontalHeader().setStretchLastSection(True)
        for column, width in enumerate(_WIDTHS):
            table.setColumnWidth(column, round(0.5 * width * line_height()))
        table.cellChanged.connect(lambda index, column: self.guard(partial(self._typed, index, column))())
        table.currentCellChanged.connect(self.guard(self.messages.note_change))
        table.verticalScrollBar().valueChanged.connect(self.guard(self.messages.note_change))

    def _edit(self, index: int, column: int, text: str) -> None:
        """All selected cells of the column take the text."""
        selected = {cell.row() for cell in self.table.selectedItems() if cell.column() == column}
        self._problem = ""
        try:
            if self._shown is not None:
                self._shown.edit(sorted(selected if index in selected else {index}), _COLUMNS[column], text)
        except InputError as error:
            self._problem = str(error)
        self.messages.note_change()

    def _typed(self, index: int, column: int) -> None:
        if _COLUMNS[column] in TYPED:
            self._edit(index, column, self.table.item(index, column).data(qt.Qt.DisplayRole))

    def _apply(self) -> None:
        self.table.setFocus()  # which takes what is being typed into a cell
        self._opener.apply_grouping()

    def _write_key(self) -> None:
        if self._shown is not None:
            suggestion = self._shown.worklist.out.parent / "key.csv"
            if (path := self.ask_new_file(_("Keep the key apart from the study"), suggestion)) is not None:
                self._opener.write_key(path)

    def refresh(self) -> None:
        draft = self._opener.draft
        if draft is not self._shown:
            self._shown, self._problem, self._chooser_at = draft, "", None
            self.table.setRowCount(0)
            self.table.setRowCount(0 if draft is None else len(draft.rows))
            self.dialog.setVisible(draft is not None)
        if draft is None:
            return
        start = (
            _("The rows in yellow are guesses. Please check them.") if draft.has_guesses else _("Nothing is a guess.")
        )
        how = _("Click a cell to change it. To change several rows at once, select their cells and then type.")
        self.heading.setText(f"{start} {how}")
        first = max(self.table.rowAt(0), 0)
        for index in range(first, min(first + _ROWS_FILLED, len(draft.rows))):
            self._fill(draft, index)
        index = self.table.currentRow()
        said = [*draft.rows[index].guesses, draft.rows[index].evidence] if index >= 0 else draft.rows[0].guesses
        self.detail.setText(self._problem or " ".join(said))
        self._show_chooser(draft, index, self.table.currentColumn())

    def _fill(self, draft: GroupingDraft, index: int) -> None:
        shown = draft.rows[index]
        texts = {
            **vars(shown),
            "case": shown.case.name,
            "source": draft.worklist.identity_of(shown.case),
            "why": " ".join([*shown.guesses, shown.evidence]),
        }
        for column, name in enumerate(_COLUMNS):
            if (cell := self.table.item(index, column)) is None:
                self.table.setItem(index, column, qt.QTableWidgetItem())
                cell = self.table.item(index, column)
                if name not in TYPED:
                    cell.setFlags(qt.Qt.ItemIsEnabled | qt.Qt.ItemIsSelectable)
                if shown.guesses:
                    cell.setBackground(qt.QBrush(qt.QColor(*_GUESS)))
                    cell.setForeground(qt.QBrush(qt.QColor(*_BLACK)))
            text = "" if texts[name] is None else str(texts[name])
            if cell.data(qt.Qt.DisplayRole) != text:  # or what is being typed would be lost
                font = qt.QFont()
                font.setBold(name in (*TYPED, *CHOICES) and draft.is_changed(index, name))
                cell.setText(text)
                cell.setFont(font)
                cell.setToolTip(plain_tip(shown.case.label if name == "case" else text))

    def _show_chooser(self, draft: GroupingDraft, index: int, column: int) -> None:
        """The current cell, if it has a fixed set of values, becomes a list to choose from."""
        wanted = (index, column) if index >= 0 and _COLUMNS[column] in CHOICES else None
        if wanted == self._chooser_at:
            return
        if self._chooser_at is not None:
            self.table.removeCellWidget(*self._chooser_at)
        self._chooser_at = wanted
        if wanted is not None:
            choices = CHOICES[_COLUMNS[column]]
            chooser = self.combo(list(choices), lambda: self._edit(*wanted, chooser.property("currentText")), "")
            chooser.setCurrentIndex(choices.index(getattr(draft.rows[index], _COLUMNS[column])))
            self.table.setCellWidget(index, column, chooser)
