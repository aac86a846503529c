"""What stays in sight below the pages: the choice of view."""

from functools import partial

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.widgets.lightbox import LightBox
from BrainPrepLib.panel.widgets.section import PanelContext, Section, row
from BrainPrepLib.panel.words import _
from BrainPrepLib.scene.views.light_box import PLANES
from BrainPrepLib.scene.views.view_table import SERIES, VIEWS, WITH_HEAD

# A dark theme hardly shows which button is down.
_ACTIVE = "QPushButton:checked { background: #1565c0; color: white; border: 1px solid #90caf9; border-radius: 3px }"


class ResultSection(Section):
    def __init__(self, context: PanelContext, light_box: LightBox) -> None:
        super().__init__(context)
        self._light_box = light_box
        self.widget.setSizePolicy(qt.QSizePolicy.Preferred, qt.QSizePolicy.Fixed)
        self.form.setContentsMargins(3, 0, 3, 0)
        self.form.setVerticalSpacing(2)
        grid = qt.QGridLayout()
        grid.setSpacing(2)
        self.views = {
            name: self.button(_(view.title), partial(self.screen.show_view, name), _(view.tip))
            for name, view in VIEWS.items()
        }
        for index, button in enumerate(self.views.values()):
            button.setCheckable(True)
            grid.addWidget(button, *divmod(index + (index > 10), 4))  # the next series' button comes between
        tip = _("Put the visit's next series in this one's place")
        self.next_series = self.button(_("Next series (S)"), self.workspace.reviewer.step_series, tip)
        grid.addWidget(self.next_series, 2, 3)
        self.form.addRow(grid)
        self.light_box = self.check_box(_("Light-box (L)"), self.toggle_light_box, _("The whole brain, slice by slice"))
        planes = [_("As scanned"), _("Axial"), _("Coronal"), _("Sagittal")]
        self.plane = self.combo(planes, self._choose_plane, _("The light-box's plane"))
        tip = _("Go back to the default grey window, for this scan and for later ones")
        self.reset_window = self.button(_("Reset window (W)"), self.screen.reset_window, tip)
        self.form.addRow(row(self.light_box, self.plane, self.reset_window))
        tip = _("Show the scan as it came in place of the corrected head, at matched brightness")
        self.original = self.check_box(_("Original (T)"), self.screen.flicker, tip)
        self.overlay = self.check_box(
            _("Overlay (O)"), self.toggle_overlay, _("Show or hide what is drawn on the scan")
        )
        self.fade = self.slider((0, 100), _("Fade the correction, or the aligned brain, in and out"), self._fade)
        self.form.addRow(row(self.original, self.overlay, self.fade))

    def cycle_views(self) -> None:
        views, drawing = self.screen.views, self.screen.drawing
        if available := views.available(drawing):
            self.screen.show_view(available[(available.index(views.chosen(drawing)) + 1) % len(available)])

    def toggle_overlay(self) -> None:
        self.screen.views.overlay = not self.screen.views.overlay
        self.screen.show()

    def toggle_light_box(self) -> None:
        views = self.screen.views
        views.light_box = not views.shows_light_box
        if views.light_box and views.current in ("before and after", "earlier and now", SERIES):
            views.current = "mask"
        self.screen.show(insist=True)

    def _choose_plane(self) -> None:
        self._light_box.sheet.plane = PLANES[self.plane.property("currentIndex")]
        if not self.screen.views.shows_light_box:
            self.toggle_light_box()

    def _fade(self) -> None:
        self.screen.views.opacity = self.fade.property("value") / 100
        self.screen.show()

    def refresh(self) -> None:
        views, drawing = self.screen.views, self.screen.drawing
        available, chosen = views.available(drawing), views.chosen(drawing)
        for name, button in self.views.items():
            button.setEnabled(name in available)
            button.setChecked(name == chosen and self.session.in_views)
            if bool(button.property("styleSheet")) != button.isChecked():
                button.setStyleSheet(_ACTIVE if button.isChecked() else "")
        worklist = self.workspace.reviewer.worklist
        has_visits = worklist is not None and bool(worklist.visits)
        for name, view in VIEWS.items():
            if view.button != "always":
                self.views[name].setVisible(has_visits if view.button == "with visits" else name in available)
        self.next_series.setVisible(has_visits)
        self.next_series.setEnabled(bool(self.session.visit))
        self.light_box.setChecked(views.shows_light_box)
        self.original.setEnabled(drawing is not None and drawing.head.is_corrected)
        self.original.setChecked(chosen in WITH_HEAD and self.original.isEnabled() and not views.follows_field)
        self.reset_window.setEnabled(bool(available))
        self.overlay.setChecked(views.overlay)
        self.fade.setValue(round(100 * views.opacity))
