"""The page that lists a study's cases and rates them."""

from functools import partial
from pathlib import Path

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.section import PanelContext, Section, line_height, plain_tip, row
from BrainPrepLib.panel.words import _
from BrainPrepLib.quality import ranking
from BrainPrepLib.scene.sources import NodeSource
from BrainPrepLib.study.items import Item, export
from BrainPrepLib.study.reviews import RATINGS, REASONS
from BrainPrepLib.workspace.review import FILTERS

_ROWS_FILLED = 60
RATING_KEYS = dict(zip(RATINGS, "AXE", strict=True))


class WorklistSection(Section):
    def __init__(self, context: PanelContext) -> None:
        super().__init__(context)
        self.reviewer, self.rater = self.workspace.reviewer, self.workspace.rater
        self._shown: Item | None = None
        self._add_opening()
        self._add_table()
        self._add_rating()

    def _add_opening(self) -> None:
        self._menu = qt.QMenu(self.widget)
        for title, action in (
            (_("A folder of scans or of results…"), self._open_folder),
            (_("A table, zip or DICOMDIR…"), self._open_file),
            (_("The scene's volumes…"), self._open_scene),
        ):
            self._menu.addAction(title).triggered.connect(self.guard(action))
        self.open_button = self.control(qt.QPushButton(_("Open")), _("Choose the cases to review"))
        self.open_button.setMenu(self._menu)
        self.open_button.setFocusPolicy(qt.Qt.NoFocus)
        self.filter = self.combo([_("All"), _("Unrated"), _("Flagged")], self._arrange, _("Which cases to list"))
        self.worst_first = self.check_box(_("Worst first"), self._arrange, _("Failed and flagged cases at the top"))
        self.worst_first.blockSignals(True)
        self.worst_first.setChecked(True)
        self.worst_first.blockSignals(False)
        self.blind = self.check_box(_("Blind"), self._set_blind, _("Hide the other readers' ratings and comments"))
        self.export = self.button(_("Export…"), self._export, _("Save the table with all ratings as CSV"))
        self.form.addRow(row(self.open_button, self.filter, self.worst_first, self.blind, self.export))

    def _add_table(self) -> None:
        self._headings = [_("Case"), _("Status"), _("Dice"), "λ", _("Rating"), _("Others")]
        self.table = qt.QTableWidget(0, len(self._headings))
        self.table.setToolTip(_("Click a case to show it"))
        self.table.setHorizontalHeaderLabels(self._headings)
        self.table.setEditTriggers(qt.QAbstractItemView.NoEditTriggers)
        self.table.setSelectionBehavior(qt.QAbstractItemView.SelectRows)
        self.table.setSelectionMode(qt.QAbstractItemView.SingleSelection)
        self.table.setWordWrap(False)
        line = line_height() + 3
        self.table.verticalHeader().setVisible(False)
        self.table.verticalHeader().setMinimumSectionSize(line)
        self.table.verticalHeader().setDefaultSectionSize(line)
        self.table.horizontalHeader().setFixedHeight(line + 2)
        self.table.horizontalHeader().setResizeContentsPrecision(0)  # of the rows in sight
        self.table.horizontalHeader().setSectionResizeMode(0, qt.QHeaderView.Stretch)
        self.table.setMinimumHeight(4 * line + 6)
        policy = qt.QSizePolicy(qt.QSizePolicy.Ignored, qt.QSizePolicy.Ignored)
        policy.setVerticalStretch(1)
        self.table.setSizePolicy(policy)
        self.table.itemSelectionChanged.connect(self.guard(self._choose_row))
        self.table.verticalScrollBar().valueChanged.connect(lambda *_value: self._fill())
        self.form.addRow(self.table)

    def _add_rating(self) -> None:
        reviewer, rater = self.reviewer, self.rater
        self.previous = self.button("◀ P", partial(reviewer.step, -1), _("The previous case"))
        self.next = self.button("N ▶", partial(reviewer.step, 1), _("The next case"))
        titles = (_("Accept (A)"), _("Reject (X)"), _("Needs edit (E)"))
        tip = _("Rate the result on screen, and go on to the next case")
        self.ratings = {r: self.button(t, partial(rater.rate, r), tip) for r, t in zip(RATINGS, titles, strict=True)}
        self.clear = self.button(_("Clear"), rater.clear, _("Take your rating of this case back"))
        for button in (self.previous, self.next, self.clear):
            button.setMaximumWidth(46)
        self.form.addRow(row(self.previous, *self.ratings.values(), self.clear, self.next))
        grid, tip = qt.QGridLayout(), _("Why the case is rejected or needs editing; its number is its key")
        grid.setSpacing(0)
        self.reasons = [
            self.check_box(f"{n + 1} {_(reason)}", partial(rater.toggle_reason, n), tip)
            for n, reason in enumerate(REASONS)
        ]
        for index, box in enumerate(self.reasons):
            grid.addWidget(box, index // 3, index % 3)
        self.form.addRow(grid)
        self.comment = self.control(qt.QLineEdit(), _("Your comment on this case. Enter gives the keys back."))
        self.comment.setPlaceholderText(_("Comment"))
        self.comment.textEdited.connect(self.guard(lambda: rater.comment(self.comment.property("text"))))
        self.name = self.control(qt.QLineEdit(reviewer.name), _("Your name. Each reader has their own ratings."))
        self.name.setMaximumWidth(110)
        self.name.editingFinished.connect(self.guard(lambda: rater.rename(self.name.property("text").strip())))
        for box in (self.comment, self.name):
            box.setFocusPolicy(qt.Qt.ClickFocus)
            box.returnPressed.connect(lambda *_none: self.table.setFocus())
        self.form.addRow(row(self.comment, self.name))

    def open(self, source: Path | None, out: Path | None = None) -> None:
        if source is not None:
            self.host.install_requirements()
            self.reviewer.open(source, out)
            self.screen.views.light_box = True

    def open_scene(self, out: Path | None) -> None:
        if out is not None:
            self.host.install_requirements()
            self.reviewer.open_volumes([NodeSource(node) for node in self.screen.users_scans()], out)
            self.screen.views.light_box = True

    def _open_folder(self) -> None:
        self.open(self.ask_folder(_("Choose a folder of scans or of results")))

    def _open_file(self) -> None:
        self.open(self.ask_file(_("Choose a list of cases"), _("Cases (*.csv *.tsv *.txt *.zip DICOMDIR)")))

    def _open_scene(self) -> None:
        self.open_scene(self.ask_folder(_("Choose where results and ratings are kept")))

    def _export(self) -> None:
        worklist = self.reviewer.worklist
        if worklist is not None and (path := self.ask_new_file(_("Export the ratings"), worklist.out / "reviews.csv")):
            self.workspace.finish_saving()
            export(path, worklist.as_on_disk())
            self.board.tell(_("Exported to {path}.").format(path=path))

    def _set_blind(self) -> None:
        self.rater.read_blind(self.blind.isChecked())

    def _arrange(self) -> None:
        shown = list(FILTERS)[self.filter.property("currentIndex")]
        self.reviewer.arrange(shown, worst_first=self.worst_first.isChecked())

    def _choose_row(self) -> None:
        if self.table.selectedItems() and 0 <= self.table.currentRow() < len(self.reviewer.order):
            self.reviewer.go_to(self.reviewer.order[self.table.currentRow()])

    def _cells(self, item: Item) -> tuple[str, ...]:
        reader, review = self.reviewer.name, item.review
        dice, lam = ("" if value is None else f"{value:.3g}" for value in (item.dice, item.lam))
        own = review.rating_by(reader) or ("withdrawn" if reader in review.withdrawn else "")
        own = own or "suspended" * (reader in review.suspended)
        own = _("saving…") if item.case.name in self.rater.waiting else _(own)
        others = [] if self.rater.blind else [_(r.value) for r in review.ratings.values() if r.reader != reader]
        return item.case.name, _(item.status), dice, lam, own, ", ".join(others)

    def _fill(self) -> None:
        """Only the rows in sight get cells, so that ten thousand cases cost no more than ten."""
        first = max(self.table.rowAt(0), 0)
        for index, item in enumerate(self.reviewer.order[first : first + _ROWS_FILLED], first):
            self.reviewer.glance_at(item)
            for column, text in enumerate(self._cells(item)):
                if self.table.item(index, column) is None:
                    self.table.setItem(index, column, qt.QTableWidgetItem())
                cell = self.table.item(index, column)
                cell.setText(text)
                cell.setToolTip(plain_tip(" ".join(ranking.causes(item.problems)) if column else item.case.label))
        for column in range(1, len(self._headings)):
            self.table.resizeColumnToContents(column)

    def refresh(self) -> None:
        reviewer, worklist, item = self.reviewer, self.reviewer.worklist, self.reviewer.item
        for widget in (self.filter, self.worst_first, self.export):
            widget.setEnabled(worklist is not None)
        self.table.setRowCount(len(reviewer.order))
        position = reviewer.position
        if position is None or not (reviewer.seen or reviewer.loading):
            self.table.clearSelection()
        elif item is not self._shown or self.table.currentRow() != position or not self.table.selectedItems():
            self.table.selectRow(position)
        self._shown = item
        self._fill()
        items = [] if worklist is None else worklist.items
        rated = sum(reviewer.name in each.review.ratings for each in items)
        counted = _("Case ({rated} of {count} rated)").format(rated=rated, count=len(items))
        self.table.horizontalHeaderItem(0).setText(counted if items else _("Case"))
        text = "" if item is None else item.review.comments.get(reviewer.name, "")
        if self.comment.property("text") != text:
            self.comment.setText(text)
        if not self.name.hasFocus():
            self.name.setText(reviewer.name)
        for reason, box in zip(REASONS, self.reasons, strict=True):
            box.setChecked(item is not None and reason in item.review.reasons.get(reviewer.name, ()))
        self.previous.setEnabled(bool(position))
        self.next.setEnabled(bool(reviewer.order) and position != len(reviewer.order) - 1)
        self.comment.setEnabled(reviewer.seen is not None)
        for widget in (*self.ratings.values(), *self.reasons):
            widget.setEnabled(item is not None and not reviewer.loading)
        self.clear.setEnabled(item is not None and reviewer.seen is not None and reviewer.name in item.review.ratings)
