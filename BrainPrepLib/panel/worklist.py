"""The section that lists a study's cases and rates them."""

from functools import partial
from pathlib import Path

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.section import Section, Shared, plain_label, plain_tip, row
from BrainPrepLib.scene.review import FILTERS, Reviewer
from BrainPrepLib.study.reviews import RATINGS
from BrainPrepLib.study.worklist import Item, export

_HEADINGS = ("Case", "Status", "Flags", "Dice", "λ", "Rating")
_ROWS_FILLED = 40
RATING_KEYS = dict(zip(RATINGS, "AXE", strict=True))


def _cells(item: Item) -> tuple[str, ...]:
    dice, lam = ("" if value is None else f"{value:.3g}" for value in (item.dice, item.lam))
    return item.case.name, item.status, str(len(item.problems) or ""), dice, lam, item.review.rating


class WorklistSection(Section):
    def __init__(self, shared: Shared, reviewer: Reviewer) -> None:
        super().__init__(shared, "Worklist")
        self.reviewer = reviewer
        self.open_folder = self.button("Folder…", self._open_folder, "Scans, a BIDS data set, or the output of a run")
        self.open_table = self.button(
            "CSV…", self._open_table, "A table with the column 'file', and perhaps 'reference'"
        )
        self.open_scene = self.button("Scene…", self._open_scene, "The volumes that are loaded")
        self.export = self.button("Export…", self._export, "Save the table with all ratings as CSV")
        self.form.addRow(row(self.open_folder, self.open_table, self.open_scene, self.export))

        self.filter = self.combo(list(FILTERS), self._arrange)
        self.worst_first = qt.QCheckBox("Worst first")
        self.worst_first.setChecked(True)
        self.worst_first.toggled.connect(self.guard(self._arrange))
        self.count = plain_label()
        self.count.setWordWrap(False)

        self.table = qt.QTableWidget(0, len(_HEADINGS))
        self.table.setHorizontalHeaderLabels(list(_HEADINGS))
        self.table.setEditTriggers(qt.QAbstractItemView.NoEditTriggers)
        self.table.setSelectionBehavior(qt.QAbstractItemView.SelectRows)
        self.table.setSelectionMode(qt.QAbstractItemView.SingleSelection)
        self.table.setWordWrap(False)
        self.table.verticalHeader().setVisible(False)
        self.table.verticalHeader().setDefaultSectionSize(22)
        self.table.horizontalHeader().setResizeContentsPrecision(0)  # of the rows in sight
        self.table.horizontalHeader().setSectionResizeMode(0, qt.QHeaderView.Stretch)
        self.table.setFixedHeight(150)
        self.table.itemSelectionChanged.connect(self.guard(self._choose_row))
        self.table.verticalScrollBar().valueChanged.connect(lambda *_: self._fill())

        self.previous = self.button("◀ (P)", partial(reviewer.step, -1), "The previous case")
        self.next = self.button("(N) ▶", partial(reviewer.step, 1), "The next case")
        self.ratings = {
            rating: self.button(f"{rating.capitalize()} ({key})", partial(reviewer.rate, rating))
            for rating, key in RATING_KEYS.items()
        }
        for button in (self.previous, self.next):
            button.setMaximumWidth(58)
        self.comment = qt.QLineEdit()
        self.comment.setPlaceholderText("Comment")
        self.comment.textEdited.connect(self.guard(lambda: reviewer.comment(self.comment.property("text"))))
        self.comment.returnPressed.connect(self.guard(self.table.setFocus))  # gives the keys back
        self.name = qt.QLineEdit(reviewer.name)
        self.name.setToolTip("The reviewer's name, saved with each decision")
        self.name.setMaximumWidth(110)
        self.name.textEdited.connect(self.guard(self._rename))
        self._when_open = [
            row(self.filter, self.worst_first, self.count),
            self.table,
            row(self.previous, *self.ratings.values(), self.next),
            row(self.comment, self.name),
        ]
        for widget in self._when_open:
            self.form.addRow(widget)
        self._shown: Item | None = None

    def open(self, source: Path | None, out: Path | None = None) -> None:
        if source is not None:
            self.host.install_requirements()
            self.reviewer.open(source, out)

    def _open_folder(self) -> None:
        self.open(self.ask_folder("Choose a folder of scans or of results"))

    def _open_table(self) -> None:
        self.open(self.ask_file("Choose a table of cases", "Tables (*.csv *.tsv *.txt)"))

    def _open_scene(self) -> None:
        if (out := self.ask_folder("Choose where results and ratings are kept")) is not None:
            self.host.install_requirements()
            self.reviewer.open_scene(out)

    def _export(self) -> None:
        worklist = self.reviewer.worklist
        if worklist is not None and (path := self.ask_new_file("Export the ratings", worklist.out / "reviews.csv")):
            worklist.reload_reviews()
            export(path, worklist.items)

    def _rename(self) -> None:
        self.reviewer.name = self.name.property("text").strip() or self.reviewer.name

    def _arrange(self) -> None:
        self.reviewer.arrange(self.filter.property("currentText"), worst_first=self.worst_first.isChecked())

    def _choose_row(self) -> None:
        if 0 <= self.table.currentRow() < len(self.reviewer.order):
            self.reviewer.go_to(self.reviewer.order[self.table.currentRow()])

    def _fill(self) -> None:
        """Only the rows in sight get cells, so that ten thousand cases cost no more than ten."""
        first = max(self.table.rowAt(0), 0)
        for index, item in enumerate(self.reviewer.order[first : first + _ROWS_FILLED], first):
            for column, text in enumerate(_cells(item)):
                if self.table.item(index, column) is None:
                    self.table.setItem(index, column, qt.QTableWidgetItem())
                cell = self.table.item(index, column)
                cell.setText(text)
                cell.setToolTip(plain_tip(" ".join(item.problems) if column else item.case.label))
        for column in range(1, len(_HEADINGS)):
            self.table.resizeColumnToContents(column)

    def refresh(self) -> None:
        reviewer, worklist = self.reviewer, self.reviewer.worklist
        for widget in self._when_open:
            widget.setVisible(worklist is not None)
        self.export.setEnabled(worklist is not None)
        self.table.setRowCount(len(reviewer.order))
        if worklist is None:
            return
        item, position = reviewer.item, reviewer.position
        if position is None or (not reviewer.showing and self.controller.parameters.source is not None):
            self.table.clearSelection()
        elif item is not self._shown or self.table.currentRow() != position:
            self.table.selectRow(position)
        self._shown = item
        self._fill()
        rated = sum(bool(each.review.rating) for each in worklist.items)
        self.count.setText(f"{rated} of {len(worklist.items)} rated" + (" · loading…" if reviewer.loading else ""))
        text = "" if item is None else item.review.comment
        if self.comment.property("text") != text:
            self.comment.setText(text)
        self.previous.setEnabled(bool(position))
        self.next.setEnabled(bool(reviewer.order) and position != len(reviewer.order) - 1)
        for button in self.ratings.values():
            button.setEnabled(item is not None and not reviewer.loading)
