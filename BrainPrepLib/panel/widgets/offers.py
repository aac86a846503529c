"""The row that names a colleague's mask or lesion. It is there only while one is on offer."""

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.widgets.section import PanelContext, Section, plain_label, plain_tip, row
from BrainPrepLib.panel.words import _
from BrainPrepLib.scene.views import slices

_OVERLAY = "agreement"


class OffersSection(Section):
    def __init__(self, context: PanelContext) -> None:
        super().__init__(context)
        self._offers = offers = self.workspace.offered_edits
        self._view_before = ""
        """The view to go back to, while the overlay shows an offer."""
        self.widget.setSizePolicy(qt.QSizePolicy.Preferred, qt.QSizePolicy.Fixed)
        self.form.setContentsMargins(3, 0, 3, 3)
        self.label = plain_label()
        self.label.setWordWrap(False)  # or Slicer would scroll the panel
        self.label.setSizePolicy(qt.QSizePolicy.Ignored, qt.QSizePolicy.Fixed)
        self.label.setStyleSheet("background: #f7e98e; color: black")
        self.form.addRow(self.label)
        self.go = self.button(_("Open that series"), self._open_series, _("The offer is for another series"))
        self.compare = self.button("", self._compare, _("The Dice overlay shows where theirs differs from yours"))
        self.take = self.button(_("Take theirs"), offers.take, _("A copy of yours is kept, and Undo brings it back"))
        self.leave = self.button(_("Keep mine"), offers.leave, _("Study → This case shows the offer again"))
        self.form.addRow(row(self.go, self.compare, self.take, self.leave))

    def _open_series(self) -> None:
        self.workspace.reviewer.open_series(self._offers.waiting[0].case)

    def _compare(self) -> None:
        self._offers.stop_comparing() if self._offers.is_comparing else self._offers.compare()

    def _follow_with_the_view(self) -> None:
        comparison, current = self._offers.comparison, self.screen.views.current
        if comparison is not None and not self._view_before:
            self._view_before, self.screen.views.overlay = current, True
            self.screen.show_view(_OVERLAY)
            if comparison.worst_point is not None:
                slices.bring_into_view(self.screen.scene, self.screen.to_shown(comparison.worst_point))
        elif comparison is None and self._view_before:
            before, self._view_before = self._view_before, ""
            if current == _OVERLAY:
                self.screen.show_view(before)

    def refresh(self) -> None:
        offers = self._offers
        if self.workspace.rater.blind:
            offers.stop_comparing()
        self._follow_with_the_view()
        waiting = () if self.workspace.rater.blind else offers.waiting
        self.widget.setVisible(bool(waiting))
        if not waiting:
            return
        offer, is_here = waiting[0], offers.is_of_open_case(waiting[0])
        said = [_("Offered: the {kind} by {reader}.").format(kind=_(offer.kind), reader=offer.made_by)]
        if not is_here:
            said.append(_("It is for {case}.").format(case=offer.case))
        if len(waiting) > 1:
            said.append(_("Further offers: {count}.").format(count=len(waiting) - 1))
        if offers.comparison is not None:
            legend = _("Yellow is only theirs, and orange only yours. Dice {dice:.3f}")
            said.append(legend.format(dice=offers.comparison.metrics["dice"]))
        self.label.setText("\n".join(said))
        self.label.setToolTip(plain_tip(" ".join(said)))
        self.go.setVisible(not is_here)
        self.compare.setText(_("Stop comparing") if offers.is_comparing else _("Compare"))
        for button in (self.compare, self.leave):
            button.setVisible(is_here)
        self.take.setVisible(is_here and offers.can_take)
        self.take.setEnabled(not self.session.edit_state.changing)
