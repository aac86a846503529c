"""What stays in sight at the bottom of the panel: the menus for the view, its display and the tools."""

from functools import partial
from typing import Any

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.pages.edit_mask import tool_words
from BrainPrepLib.panel.widgets.lightbox import LightBox
from BrainPrepLib.panel.widgets.section import Action, PanelContext, Section, row
from BrainPrepLib.panel.words import _
from BrainPrepLib.scene.sync.changes import ChangeViews
from BrainPrepLib.scene.views.light_box import PLANES
from BrainPrepLib.scene.views.view_table import COMPARING, LESIONS, SERIES, VIEWS, WITH_HEAD
from BrainPrepLib.study.visits.earlier import Against


class ResultSection(Section):
    """`more_tools` shows the page that edits the mask."""

    def __init__(self, context: PanelContext, light_box: LightBox, changes: ChangeViews, more_tools: Action) -> None:
        super().__init__(context)
        self._light_box, self._gestures, self._changes = light_box, context.gestures, changes
        self.widget.setSizePolicy(qt.QSizePolicy.Preferred, qt.QSizePolicy.Fixed)
        self.form.setContentsMargins(3, 0, 3, 0)
        self.form.setVerticalSpacing(2)
        self.fade = self.slider((0, 100), _("Fade the upper image in and out"), self._fade)
        self.form.addRow(_("Overlay's opacity:"), self.fade)
        self._add_views()
        self._add_display()
        self._add_tools(more_tools)
        tip = _("Show the scan as it came, at matched brightness")
        self.original = self.check_box(_("Original (T)"), self.screen.flicker, tip)
        self.view_button.setSizePolicy(qt.QSizePolicy.Expanding, qt.QSizePolicy.Fixed)
        self._row = row(self.view_button, self.display_button, self.fix_button, self.original)
        self.form.addRow(self._row)

    def _add_views(self) -> None:
        self.view_button, menu = self.menu_button("", _("Choose what the views show. C goes to the next."))
        self._groups: dict[str, Any] = {}
        self.views: dict[str, Any] = {}
        for name, view in VIEWS.items():
            if view.group and view.group not in self._groups:
                self._groups[view.group] = menu.addMenu(_(view.group))
            title = _(view.title) + {SERIES: "\tV", LESIONS: "\tF"}.get(name, "")
            show = partial(self._changes.step, 0) if name == LESIONS else partial(self.screen.show_view, name)
            self.views[name] = self.menu_choice(self._groups.get(view.group, menu), title, show, _(view.tip))
        menu.addSeparator()
        tip = _("Compare with the patient's first visit, and not with the visit before")
        self.baseline = self.menu_choice(menu, _("Compare with the baseline\tB"), self.toggle_baseline, tip)
        self.next_series = self.menu_entry(menu, _("Open the next series\tS"), self.workspace.reviewer.step_series)

    def _add_display(self) -> None:
        self.display_button, menu = self.menu_button(_("Display"), _("Overlays, the light-box, zoom and grey window"))
        self.overlay = self.menu_choice(menu, _("Outline and overlays\tO"), self.toggle_overlay)
        self.light_box = self.menu_choice(menu, _("Light-box\tL"), self.toggle_light_box)
        self._plane_menu = menu.addMenu(_("The light-box's slices"))
        titles = (_("As scanned"), _("Axial"), _("Coronal"), _("Sagittal"))
        self.planes = {
            plane: self.menu_choice(self._plane_menu, title, partial(self.choose_plane, plane))
            for plane, title in zip(PLANES, titles, strict=True)
        }
        self.fit = self.menu_entry(menu, _("Fit the head into the views\tR"), self.screen.fit_head)
        self.reset_window = self.menu_entry(menu, _("Default grey window\tW"), self.screen.reset_window)

    def _add_tools(self, more_tools: Action) -> None:
        self.fix_button, menu = self.menu_button(_("Fix"), _("Change the mask, or mark a lesion"))
        self.menu_entry(menu, _("Go to the most doubtful place\tD"), self.screen.go_to_doubt)
        self.tools = {
            tool: self.menu_choice(menu, f"{title}\t{key}", partial(self._gestures.choose, tool), tip)
            for tool, (title, key, tip) in tool_words().items()
        }
        self.menu_entry(menu, _("More tools…"), more_tools)

    def cycle_views(self) -> None:
        views, drawing = self.screen.views, self.screen.drawing
        if available := views.available(drawing):
            self.screen.show_view(available[(available.index(views.chosen(drawing)) + 1) % len(available)])

    def toggle_baseline(self) -> None:
        comparer, item = self.workspace.comparer, self.workspace.reviewer.item
        earlier = None if item is None or item.visit is None else item.visit.earlier
        if not comparer.is_wanted or earlier is None:
            self.messages.notify(_("B chooses the visit to compare with. Press F first, at a later visit."))
        elif earlier.earlier is None and comparer.against is Against.PREVIOUS:
            self.messages.notify(_("The visit before is the baseline."))
        else:
            comparer.choose(Against.PREVIOUS if comparer.against is Against.BASELINE else Against.BASELINE)

    def toggle_overlay(self) -> None:
        self.screen.views.overlay = not self.screen.views.overlay
        self.screen.show()

    def toggle_light_box(self) -> None:
        views = self.screen.views
        views.light_box = not views.shows_light_box
        if views.light_box and views.current in ("before and after", "earlier and now", SERIES, LESIONS):
            views.current = "mask"
        self.screen.show(insist=True)

    def choose_plane(self, plane: str | None) -> None:
        self._light_box.sheet.plane = plane
        self.messages.note_change()

    def _fade(self) -> None:
        self.screen.views.opacity = self.fade.property("value") / 100
        self.screen.show()

    def refresh(self) -> None:
        views, drawing, edit_state = self.screen.views, self.screen.drawing, self.session.edit_state
        if self.workspace.reviewer.loading:  # so that nothing jumps between two cases
            return
        available, chosen = views.available(drawing), views.chosen(drawing)
        self._row.setVisible(bool(available))
        for name, entry in self.views.items():
            entry.setVisible(name in available)
            entry.setChecked(name == chosen and self.session.in_views)
        for title, menu in self._groups.items():
            menu.menuAction().setVisible(any(VIEWS[name].group == title for name in available))
        self.view_button.setText(_("View: {name}").format(name=_(VIEWS[chosen].title)) if chosen else _("View"))
        self.next_series.setVisible(bool(self.session.visit))
        self.light_box.setChecked(views.shows_light_box)
        self._plane_menu.menuAction().setVisible(views.shows_light_box)
        for plane, entry in self.planes.items():
            entry.setChecked(plane == self._light_box.sheet.plane)
        for tool, entry in self.tools.items():
            entry.setChecked(tool == self._gestures.tool)
        self.fix_button.setVisible(not edit_state.read_only)
        is_corrected = drawing is not None and drawing.head.is_corrected
        shows_original = chosen in WITH_HEAD and is_corrected and self.session.in_views and not views.follows_field
        self.original.setText(_("Earlier (T)") if chosen == LESIONS else _("Original (T)"))
        self.original.setVisible(is_corrected or chosen == LESIONS)
        self.original.setChecked(views.earlier_in_place if chosen == LESIONS else shows_original)
        self.baseline.setVisible(chosen in COMPARING and LESIONS in available)
        self.baseline.setChecked(self.workspace.comparer.against is Against.BASELINE)
        self.overlay.setChecked(views.overlay)
        self.show_row(self.fade, bool(chosen) and VIEWS[chosen].fades)
        self.fade.setValue(round(100 * views.opacity))
