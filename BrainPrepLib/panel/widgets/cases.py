"""The worklist's table: a row for each case, and for each visit one with its series under it."""

from collections.abc import Sequence

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.widgets.section import PanelContext, line_height, plain_tip
from BrainPrepLib.panel.words import _
from BrainPrepLib.quality import ranking
from BrainPrepLib.study.review.database import visit_rating
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.visits.earlier import Against

_ROWS_FILLED = 60
_WIDEST_COLUMN = 6  # times the height of a line, so that the cases' names keep their room
_OPTIONAL = (2, 3, 5, 6)
"""The columns for Dice, λ, the other readers and changed lesions, which appear once they have something to show."""


class CaseTable:
    def __init__(self, context: PanelContext) -> None:
        self._reviewer, self._rater = context.workspace.reviewer, context.workspace.rater
        self._progress, self._comparer = context.workspace.lesion_progress, context.workspace.comparer
        self._shown: Item | None = None
        self._used: set[int] = set()
        self._used_for: object = None
        self.headings = [_("Case"), _("Status"), _("Dice"), "λ", _("Rating"), _("Other readers"), _("Lesions")]
        self.widget = table = qt.QTableWidget(0, len(self.headings))
        table.setToolTip(_("Click a case to show it"))
        table.setHorizontalHeaderLabels(self.headings)
        table.setEditTriggers(qt.QAbstractItemView.NoEditTriggers)
        table.setSelectionBehavior(qt.QAbstractItemView.SelectRows)
        table.setSelectionMode(qt.QAbstractItemView.SingleSelection)
        table.setWordWrap(False)
        table.setTextElideMode(qt.Qt.ElideMiddle)
        line = line_height() + 3
        table.verticalHeader().setVisible(False)
        table.verticalHeader().setMinimumSectionSize(line)
        table.verticalHeader().setDefaultSectionSize(line)
        table.horizontalHeader().setFixedHeight(line + 2)
        table.horizontalHeader().setResizeContentsPrecision(0)  # of the rows in sight
        table.horizontalHeader().setSectionResizeMode(0, qt.QHeaderView.Stretch)
        table.setMinimumHeight(4 * line + 6)
        policy = qt.QSizePolicy(qt.QSizePolicy.Ignored, qt.QSizePolicy.Ignored)
        policy.setVerticalStretch(1)
        table.setSizePolicy(policy)
        table.itemSelectionChanged.connect(context.guard(self._choose_row))
        table.verticalScrollBar().valueChanged.connect(lambda *_value: self._fill())
        table.verticalScrollBar().rangeChanged.connect(lambda *_range: self._keep_in_sight())
        self._fonts = {bold: qt.QFont() for bold in (False, True)}
        self._fonts[True].setBold(True)

    def _keep_in_sight(self) -> None:
        """The list has become shorter or longer."""
        if (cell := self.widget.item(self.widget.currentRow(), 0)) is not None:
            self.widget.scrollToItem(cell)

    def _choose_row(self) -> None:
        rows = self._reviewer.listing.rows
        if self.widget.selectedItems() and 0 <= self.widget.currentRow() < len(rows):
            series, item = rows[self.widget.currentRow()]
            self._reviewer.go_to(item or series[0])

    def _cells(self, item: Item, *, under_visit: bool) -> tuple[str, ...]:
        reader, review = self._reviewer.name, item.review
        dice, lam = ("" if value is None else f"{value:.3g}" for value in (item.dice, item.lam))
        own = (
            review.rating_by(reader)
            or ("withdrawn" if reader in review.withdrawn else "")
            or ("suspended" if reader in review.suspended else "")
        )
        own = _("saving…") if item.case.name in self._rater.waiting else _(own)
        others = [] if self._rater.blind else [_(r.value) for r in review.ratings.values() if r.reader != reader]
        name = item.case.name
        if under_visit and item.visit is not None:
            name = "    " + (_("{name} (anchor)").format(name=name) if name == item.visit.anchor else name)
        elif item.left_out and item.visit_entry is not None:
            name = f"{item.visit_entry.patient} · {name}"
        elif item.visit is not None:  # a visit of one series has no row of its own
            name = f"{item.visit.title} · {name}"
        return name, _(item.status), dice, lam, own, ", ".join(others), self._lesions(item)

    def _lesions(self, item: Item) -> str:
        progress = self._progress.of(item)
        if progress.is_set_aside or (reading := progress.reading) is None:
            return _("set aside") if progress.is_set_aside else ""
        if reading.is_complete:
            return _("{count} confirmed").format(count=len(reading.confirmed))
        return _("{count} to go").format(count=len(reading.undecided)) if reading.lesions else _("to read")

    def _visit_cells(self, series: Sequence[Item]) -> tuple[str, ...]:
        visit, reader = series[0].visit, self._reviewer.name
        readers = dict.fromkeys([reader, *(() if self._rater.blind else series[0].review.ratings)])
        own, *others = (_(visit_rating(item.review.rating_by(who) for item in series)) for who in readers)
        statuses = [item.status for item in sorted(series, key=lambda item: item.badness)]
        status = next((status for status in statuses if status != "ok"), "ok")
        return visit.title if visit else "", _(status), "", "", own, ", ".join(filter(None, others)), ""

    def _fill(self) -> None:
        """Only the rows in and near sight get cells, so that ten thousand cases cost no more than ten."""
        table = self.widget
        first = max(table.rowAt(0) - _ROWS_FILLED // 4, 0)
        for index, (series, item) in enumerate(self._reviewer.listing.rows[first : first + _ROWS_FILLED], first):
            for each in series:
                self._reviewer.check_sizes_of(each)
            cells = self._visit_cells(series) if item is None else self._cells(item, under_visit=len(series) > 1)
            tips = ("", "") if item is None else (item.case.label, " ".join(ranking.causes(item.problems)))
            for column, text in enumerate(cells):
                if table.item(index, column) is None:
                    table.setItem(index, column, qt.QTableWidgetItem())
                cell = table.item(index, column)
                cell.setText(text)
                cell.setFont(self._fonts[item is None])
                cell.setToolTip(plain_tip(tips[column] if column < len(tips) else text))
                if text:
                    self._used.add(column)
        for column in _OPTIONAL:
            table.setColumnHidden(column, column not in self._used)
        for column in range(1, len(self.headings)):
            table.resizeColumnToContents(column)
            table.setColumnWidth(column, min(table.columnWidth(column), _WIDEST_COLUMN * line_height()))

    def refresh(self) -> None:
        reviewer, table, item = self._reviewer, self.widget, self._reviewer.item
        if self._used_for != (key := (reviewer.worklist, reviewer.name, self._rater.blind)):
            self._used, self._used_for = set(), key
        table.setRowCount(len(reviewer.listing.rows))
        row = reviewer.listing.row(item)
        if row is None or not (reviewer.seen or reviewer.loading):
            table.clearSelection()
        elif item is not self._shown or table.currentRow() != row or not table.selectedItems():
            table.selectRow(row)
        self._shown = item
        self._fill()
        worklist = reviewer.worklist
        to_rate = [] if worklist is None else [worklist.series_of(each) for each in worklist.items if not each.left_out]
        groups = {id(group[0]): group for group in to_rate}.values()
        rated = sum(all(reviewer.name in each.review.ratings for each in group) for group in groups)
        text = (
            _("Visit ({rated} of {count} rated)")
            if worklist and worklist.visits
            else _("Case ({rated} of {count} rated)")
        )
        is_baseline = self._comparer.against is Against.BASELINE
        table.horizontalHeaderItem(len(self.headings) - 1).setText(_("Since baseline") if is_baseline else _("Lesions"))
        table.horizontalHeaderItem(0).setText(text.format(rated=rated, count=len(groups)) if groups else _("Case"))
