"""The page that lists a study's cases, and opens and exports it."""

from functools import partial
from pathlib import Path
from typing import Any

from BrainPrepLib.panel import reader_name
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.widgets.anonymise_window import AnonymiseWindow
from BrainPrepLib.panel.widgets.cases import CaseTable
from BrainPrepLib.panel.widgets.section import PanelContext, Section, plain_label, row
from BrainPrepLib.panel.words import _
from BrainPrepLib.scene.mrml.dicom_files import dicom_files
from BrainPrepLib.scene.mrml.nodes import Node, is_warped
from BrainPrepLib.scene.mrml.sources import NodeSource
from BrainPrepLib.scene.views.view_table import SERIES
from BrainPrepLib.study.exchange.export import FACES, IDENTITY
from BrainPrepLib.study.exchange.merge import needs_key
from BrainPrepLib.workspace.review.listing import FILTERS


class WorklistSection(Section):
    def __init__(self, context: PanelContext) -> None:
        super().__init__(context)
        self.reviewer, self.rater = self.workspace.reviewer, self.workspace.rater
        self.anonymise = AnonymiseWindow(context, self.widget)
        self.study_button, menu = self.menu_button("", _("Open, arrange or export a study"))
        self.study_button.setSizePolicy(qt.QSizePolicy.Maximum, qt.QSizePolicy.Fixed)
        self._add_opening(menu)
        self._case_menu, self._list_menu = menu.addMenu(_("This case")), menu.addMenu(_("The list"))
        self._export_menu = menu.addMenu(_("Export and merge"))
        self._add_case_entries(self._case_menu)
        self._add_list_entries(self._list_menu)
        self._add_exports(self._export_menu)
        self.rename = self.menu_entry(menu, _("Change the reader's name…"), self._ask_name)
        self.reader = plain_label()
        self.reader.setWordWrap(False)
        self.name = self.control(
            qt.QLineEdit(), _("Type your name, and press Enter. Each reader has their own ratings.")
        )
        self.name.setVisible(False)
        self.name.editingFinished.connect(self.guard(self._take_name))
        self.form.addRow(row(self.study_button, self.reader, self.name))
        self.cases = CaseTable(context)
        self.table = self.cases.widget
        self.form.addRow(self.table)
        self.progress = qt.QProgressBar()
        self.cancel = self.button(
            _("Cancel"), self.workspace.background_tasks.cancel, _("Stop at once; nothing is left half done")
        )
        self._background_task = row(self.progress, self.cancel)
        self.form.addRow(self._background_task)
        self.show_progress()

    def _add_opening(self, menu: Any) -> None:
        self.menu_entry(menu, _("Open a folder of scans or of results…"), self._open_folder)
        self.menu_entry(menu, _("Open a table, a zip or a DICOMDIR…"), self._open_file)
        self.menu_entry(menu, _("Open the scene's volumes…"), self._open_scene)
        menu.addSeparator()

    def _add_case_entries(self, menu: Any) -> None:
        self.clear = self.menu_entry(menu, _("Take my rating back"), self.rater.clear)
        self.reject_series = self.menu_entry(menu, _("Reject only this series\tShift+X"), self.rater.reject_series)
        anchor = _("Make this series the anchor, which the others are aligned with")
        self.make_anchor = self.menu_entry(menu, anchor, self.workspace.opener.make_anchor)
        self.reprocess = self.menu_entry(menu, _("Reprocess, keeping my edits"), self.reviewer.redo)
        again = _("Show the colleagues' offers again")
        self.reopen_offers = self.menu_entry(menu, again, self.workspace.offered_edits.reopen)

    def _add_list_entries(self, menu: Any) -> None:
        titles = (_("All cases"), _("Only those that I have not rated"), _("Only flagged cases"))
        self.filters = {
            name: self.menu_choice(menu, title, partial(self._arrange, name, False))
            for name, title in zip(FILTERS, titles, strict=True)
        }
        menu.addSeparator()
        self.worst_first = self.menu_choice(menu, _("Worst cases first"), partial(self._arrange, "", True))
        self.blind = self.menu_choice(
            menu, _("Hide the other readers' ratings"), lambda: self.rater.read_blind(not self.rater.blind)
        )
        self.visits = self.menu_choice(menu, _("Group the series into visits"), self._group)
        self.grouping = self.menu_entry(menu, _("Check patients and visits…"), self.workspace.opener.show_grouping)

    def _add_exports(self, menu: Any) -> None:
        self.actions = {
            "table": self.menu_entry(menu, _("Export the ratings as a table…"), self._export_table),
            "study": self.menu_entry(menu, _("Export the whole study…"), partial(self._export_study, False)),
            "accepted": self.menu_entry(menu, _("Export the accepted cases…"), partial(self._export_study, True)),
            "anonymised": self.menu_entry(menu, _("Export anonymised…"), self.anonymise.open),
            "dicom": self.menu_entry(menu, _("Export as DICOM…"), self._export_dicom),
            "database": self.menu_entry(menu, _("Put this visit's results into the DICOM database"), self._to_database),
            "merge": self.menu_entry(menu, _("Merge a colleague's ratings back…"), self._merge),
        }

    def _ask_name(self) -> None:
        self.name.setText(self.reviewer.name)
        self.name.setVisible(True)
        self.name.setFocus()
        self.name.selectAll()

    def _take_name(self) -> None:
        if self.name.isVisible():
            self.name.setVisible(False)
            self.rater.rename(self.name.property("text").strip())
            reader_name.remember(self.reviewer.name)
            self.table.setFocus()

    def open(self, source: Path | None, out: Path | None = None, visits: bool | None = None) -> None:
        if source is not None:
            self.host.install_requirements()
            self.workspace.opener.open(source, out, visits, then=self._first_view)

    def _first_view(self) -> None:
        """Visits open side by side, and single scans in the light-box."""
        worklist = self.reviewer.worklist
        has_visits = worklist is not None and bool(worklist.visits)
        self.screen.views.light_box = not has_visits
        if has_visits:
            self.screen.views.current = SERIES

    def _group(self) -> None:
        worklist = self.reviewer.worklist
        self.workspace.opener.group(worklist is not None and not worklist.is_grouped, then=self._first_view)

    def resume(self, out: Path, name: str) -> None:
        """Go back to the review that a loaded scene was saved in."""
        self.host.install_requirements()
        self.screen.remove_saved_review()
        sources = [NodeSource(node) for node in self.screen.users_scans()]
        self.workspace.opener.resume(out, name, sources, then=self._first_view)

    def open_scene(self, out: Path | None, scans: list[Node] | None = None) -> None:
        if out is not None:
            self.host.install_requirements()
            scans = scans or self.screen.users_scans()
            question = _("The slices of {names} are unevenly spaced. Resample onto even ones? No leaves it out.")
            if uneven := [scan for scan in scans if is_warped(scan)]:
                if self.host.confirm(question.format(names=", ".join(scan.GetName() for scan in uneven))):
                    self.screen.harden_transforms(uneven)
                else:
                    scans = [scan for scan in scans if scan not in uneven]
            sources = [NodeSource(node) for node in scans]
            self.workspace.opener.open_volumes(sources, out, then=self._first_view)

    def _open_folder(self) -> None:
        self.open(self.ask_folder(_("Choose a folder of scans or of results")))

    def _open_file(self) -> None:
        self.open(self.ask_file(_("Choose a list of cases"), _("Cases (*.csv *.tsv *.txt *.zip DICOMDIR)")))

    def _open_scene(self) -> None:
        self.open_scene(self.ask_output())

    def ask_output(self) -> Path | None:
        worklist = self.reviewer.worklist
        return self.ask_folder(
            _("Choose where results and ratings are kept"), None if worklist is None else worklist.out
        )

    def _export_study(self, accepted: bool) -> None:
        if (folder := self.ask_folder(_("Choose an empty folder for the copy"))) is not None:
            with_scans = self.host.confirm(_("Copy the scans too? {warning}").format(warning=_(FACES)))
            self.workspace.background_tasks.export(folder, accepted=accepted, with_scans=with_scans)

    def _merge(self) -> None:
        worklist, key = self.reviewer.worklist, None
        if worklist is None or not (folder := self.ask_folder(_("Choose the copy that your colleague has reviewed"))):
            return
        title = _("This copy is anonymised. Choose the key that was written with it")
        if not needs_key(worklist.out, folder) or (key := self.ask_file(title, _("Keys (*.csv)"))):
            self.workspace.background_tasks.merge(folder, key, then=self.workspace.offered_edits.reload)

    def _loaded_from(self) -> dict[str, list[Path]]:
        nodes = {key: source.node for key, source in self.reviewer.held.items() if isinstance(source, NodeSource)}
        return {key: files for key, node in nodes.items() if (files := dicom_files(node))}

    def _export_dicom(self) -> None:
        if (folder := self.ask_folder(_("Choose an empty folder for the DICOM files"))) is not None:
            question = _("{warning} Write the cases that nobody has accepted too? Rejected ones are never written.")
            accepted = not self.host.confirm(question.format(warning=_(IDENTITY)))
            self.workspace.background_tasks.export_dicom(folder, self._loaded_from(), accepted=accepted)

    def _to_database(self) -> None:
        self.workspace.background_tasks.send_visit_as_dicom(self._loaded_from(), self.host.add_to_dicom_database)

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

    def _arrange(self, shown: str, toggles_order: bool) -> None:
        was_shown, worst_first = self.reviewer.arrangement
        self.reviewer.arrange(shown or was_shown, worst_first=worst_first != toggles_order)

    def refresh(self) -> None:
        reviewer, worklist, item = self.reviewer, self.reviewer.worklist, self.reviewer.item
        shown, worst_first = reviewer.arrangement
        self.study_button.setText(_("Open a study") if worklist is None else _("Study"))
        listed = "" if shown == "all" or worklist is None else _("only {which} cases are listed").format(which=_(shown))
        parts = (_("Reader: {name}").format(name=reviewer.name), listed, _("blind") if self.rater.blind else "")
        self.reader.setText(" · ".join(filter(None, parts)))
        for menu in (self._case_menu, self._list_menu, self._export_menu):
            menu.menuAction().setVisible(worklist is not None)
        for name, entry in self.filters.items():
            entry.setChecked(name == shown)
        self.worst_first.setChecked(worst_first)
        self.blind.setChecked(self.rater.blind)
        self.visits.setChecked(worklist is not None and worklist.is_grouped)
        self.grouping.setVisible(self.visits.isChecked())
        self.reject_series.setVisible(len(reviewer.series) > 1 and not reviewer.loading)
        self.make_anchor.setVisible(reviewer.showing and reviewer.series[0] is not item)
        self.clear.setVisible(item is not None and reviewer.seen is not None and reviewer.name in item.review.ratings)
        self.reopen_offers.setVisible(bool(self.workspace.offered_edits.decided) and not self.rater.blind)
        self.actions["database"].setVisible(reviewer.showing and self.host.has_dicom_database())
        self.anonymise.refresh()
        self.cases.refresh()
