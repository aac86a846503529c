"""The page that lists a study's cases and rates them."""

from functools import partial
from pathlib import Path

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.widgets.cases import CaseTable
from BrainPrepLib.panel.widgets.section import PanelContext, Section, row
from BrainPrepLib.panel.words import _
from BrainPrepLib.scene.mrml.nodes import Node
from BrainPrepLib.scene.mrml.sources import NodeSource
from BrainPrepLib.scene.views.view_table import SERIES
from BrainPrepLib.study.exchange.export import FACES
from BrainPrepLib.study.review.database import RATINGS, REASONS
from BrainPrepLib.workspace.review.listing import FILTERS

RATING_KEYS = dict(zip(RATINGS, "AXE", strict=True))


class WorklistSection(Section):
    def __init__(self, context: PanelContext) -> None:
        super().__init__(context)
        self.reviewer, self.rater = self.workspace.reviewer, self.workspace.rater
        self._add_opening()
        self.cases = CaseTable(context)
        self.table = self.cases.widget
        self.form.addRow(self.table)
        self.progress = qt.QProgressBar()
        self.cancel = self.button(
            _("Cancel"), self.workspace.background_tasks.cancel, _("Stop at once; nothing is left half done")
        )
        self._background_task = row(self.progress, self.cancel)
        self.form.addRow(self._background_task)
        self._add_rating()
        self.show_progress()

    def _add_opening(self) -> None:
        self._menu = qt.QMenu(self.widget)
        for title, action in (
            (_("A folder of scans or of results…"), self._open_folder),
            (_("A table, zip or DICOMDIR…"), self._open_file),
            (_("The scene's volumes…"), self._open_scene),
            (_("The table of patients and visits…"), self.workspace.opener.show_grouping),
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
        self._export_menu = qt.QMenu(self.widget)
        self.actions = {}
        for name, title, background_task in (
            ("table", _("The table of ratings…"), self._export_table),
            ("study", _("The whole study…"), partial(self._export_study, False)),
            ("accepted", _("The accepted cases…"), partial(self._export_study, True)),
            ("merge", _("Merge a colleague's ratings back…"), self._merge),
        ):
            self.actions[name] = self._export_menu.addAction(title)
            self.actions[name].triggered.connect(self.guard(background_task))
        self.export = self.control(qt.QPushButton(_("Export")), _("Hand the ratings or the study on"))
        self.export.setMenu(self._export_menu)
        self.export.setFocusPolicy(qt.Qt.NoFocus)
        tip = _("Take the series of one study, session or folder together: aligned, with one mask and one rating")
        self.visits = self.check_box(_("Visits"), self._group, tip)
        self.form.addRow(row(self.open_button, self.visits, self.filter, self.worst_first, self.blind, self.export))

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
        tip = _("Reject the open series alone; the rest of the visit can still be accepted")
        self.reject_series = self.button(_("Reject series (Shift+X)"), rater.reject_series, tip)
        tip = _("Align the visit's other series with the open one, and give them its mask")
        self.make_anchor = self.button(_("Make anchor"), self.workspace.opener.make_anchor, tip)
        self._of_a_series = row(self.reject_series, self.make_anchor)
        self.form.addRow(self._of_a_series)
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

    def open(self, source: Path | None, out: Path | None = None, visits: bool | None = None) -> None:
        if source is not None:
            self.host.install_requirements()
            self.workspace.opener.open(source, out, visits, then=self._first_view)

    def _first_view(self) -> None:
        worklist = self.reviewer.worklist
        self.screen.views.light_box = True
        if worklist is not None and worklist.visits:
            self.screen.views.current = SERIES

    def _group(self) -> None:
        self.workspace.opener.group(self.visits.isChecked(), then=self._first_view)

    def open_scene(self, out: Path | None, scans: list[Node] | None = None) -> None:
        if out is not None:
            self.host.install_requirements()
            sources = [NodeSource(node) for node in scans or self.screen.users_scans()]
            self.workspace.opener.open_volumes(sources, out, then=self._first_view)

    def _open_folder(self) -> None:
        self.open(self.ask_folder(_("Choose a folder of scans or of results")))

    def _open_file(self) -> None:
        self.open(self.ask_file(_("Choose a list of cases"), _("Cases (*.csv *.tsv *.txt *.zip DICOMDIR)")))

    def _open_scene(self) -> None:
        self.open_scene(self.ask_output())

    def ask_output(self) -> Path | None:
        return self.ask_folder(_("Choose where results and ratings are kept"))

    def _export_study(self, accepted: bool) -> None:
        if (folder := self.ask_folder(_("Choose an empty folder for the copy"))) is not None:
            with_scans = self.host.confirm(_("Copy the scans too? {warning}").format(warning=_(FACES)))
            self.workspace.background_tasks.export(folder, accepted=accepted, with_scans=with_scans)

    def _merge(self) -> None:
        if (folder := self.ask_folder(_("Choose the copy that your colleague has reviewed"))) is not None:
            self.workspace.background_tasks.merge(folder)

    def show_progress(self) -> None:
        progress = self.workspace.background_tasks.progress
        self._background_task.setVisible(progress is not None)
        if progress is not None:
            self.progress.setValue(round(100 * progress[0]))
            self.progress.setFormat(_(progress[1] or "Working"))

    def _export_table(self) -> None:
        worklist = self.reviewer.worklist
        if worklist is not None and (path := self.ask_new_file(_("Export the ratings"), worklist.out / "reviews.csv")):
            said = _("Exported to {path}.").format(path=path)
            self.workspace.background_tasks.export_table(path, partial(self.messages.notify, said))

    def _set_blind(self) -> None:
        self.rater.read_blind(self.blind.isChecked())

    def _arrange(self) -> None:
        shown = list(FILTERS)[self.filter.property("currentIndex")]
        self.reviewer.arrange(shown, worst_first=self.worst_first.isChecked())

    def refresh(self) -> None:
        reviewer, worklist, item = self.reviewer, self.reviewer.worklist, self.reviewer.item
        for widget in (self.filter, self.worst_first, self.export, self.visits):
            widget.setEnabled(worklist is not None)
        self.visits.setChecked(worklist is not None and bool(worklist.visits))
        self._of_a_series.setVisible(self.visits.isChecked())
        self.reject_series.setEnabled(len(reviewer.series) > 1 and not reviewer.loading)
        self.make_anchor.setEnabled(reviewer.showing and reviewer.series[0] is not item)
        self.cases.refresh()
        position, count = reviewer.position, len(reviewer.listing.groups)
        text = "" if item is None else item.review.comments.get(reviewer.name, "")
        if self.comment.property("text") != text:
            self.comment.setText(text)
        if not self.name.hasFocus():
            self.name.setText(reviewer.name)
        for reason, box in zip(REASONS, self.reasons, strict=True):
            box.setChecked(item is not None and reason in item.review.reasons.get(reviewer.name, ()))
        self.previous.setEnabled(bool(position))
        self.next.setEnabled(bool(count) and position != count - 1)
        self.comment.setEnabled(reviewer.seen is not None)
        for widget in (*self.ratings.values(), *self.reasons):
            widget.setEnabled(item is not None and not reviewer.loading)
        self.clear.setEnabled(item is not None and reviewer.seen is not None and reviewer.name in item.review.ratings)
