"""The page that corrects a mask."""

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.section import PanelContext, Section, plain_label, row
from BrainPrepLib.panel.words import _

_TICKS = 10


class CorrectSection(Section):
    def __init__(self, context: PanelContext) -> None:
        super().__init__(context)
        in_slicer = self.host.has_segment_editor
        tip = _("Paint the mask; the results follow") if in_slicer else _("Open this study in 3D Slicer to paint")
        self.edit = self.button(_("Edit in Segment Editor"), self._edit, tip)
        self.reset = self.button(_("Reset mask"), self.controller.reset_mask, _("Go back to the network's mask"))
        tip = _("Centre the views where the mask is most likely to be wrong")
        self.doubt = self.button(_("Go to doubt (D)"), self.controller.go_to_doubt, tip)
        self.form.addRow(row(self.doubt, self.edit, self.reset))
        tip = _("Move the mask's whole surface inwards or outwards")
        self.grow = self.slider((-_TICKS, _TICKS), tip, self._show_margin, lambda: self.controller.grow(self._margin()))
        self.grow.setPageStep(1)
        self.margin = qt.QLabel()
        self.margin.setMinimumWidth(70)
        self.form.addRow(_("Shrink / grow:"), row(self.grow, self.margin))
        hint = plain_label()
        hint.setText(_("Any change withdraws the case's ratings. Undo (U) takes a change back."))
        self.form.addRow(hint)

    def _step_mm(self) -> float:
        return 0.1 if self.controller.parameters.settings.spec.rodent else 0.5

    def _margin(self) -> float:
        return float(self.grow.property("value") * self._step_mm())

    def _show_margin(self) -> None:
        self.margin.setText(f"{self._margin():+.1f} mm")

    def _edit(self) -> None:
        if (outputs := self.controller.outputs) is not None:
            views = self.controller.views
            views.current, views.overlay, views.light_box = "mask", True, False
            self.controller.show_views()
            self.host.open_segment_editor(outputs.get("mask"), outputs.source)

    def refresh(self) -> None:
        outputs, state = self.controller.outputs, self.controller.state
        has_mask = outputs is not None and outputs.get("mask") is not None
        self.edit.setEnabled(has_mask and self.host.has_segment_editor)
        self.reset.setEnabled(state.edits.mask is not None)
        self.grow.setEnabled(has_mask)
        self.doubt.setEnabled(has_mask)
        if not self.grow.isSliderDown():
            task = None if state.wanted is None else state.wanted.task
            margin = state.edits.margin_mm if task is None else task.margin_mm + task.grow_mm
            self.grow.setValue(round(margin / self._step_mm()))
        self._show_margin()
