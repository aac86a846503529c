"""The section that corrects a mask."""

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.section import Section, Shared, row

_TICKS = 10


class CorrectSection(Section):
    def __init__(self, shared: Shared) -> None:
        super().__init__(shared, "Correct", collapsed=True)
        self.edit = self.button("Edit the mask in Segment Editor", self._edit)
        if not self.host.has_segment_editor:
            self.edit.setToolTip("Segment Editor is part of 3D Slicer; open this study there to paint")
        self.form.addRow(self.edit)
        self.grow = self.slider(-_TICKS, _TICKS, self._show_margin, lambda: self.controller.grow(self._margin()))
        self.grow.setPageStep(2)
        self.margin = qt.QLabel()
        self.margin.setMinimumWidth(70)
        self.form.addRow("Shrink / grow:", row(self.grow, self.margin))

    def _step_mm(self) -> float:
        return 0.1 if self.controller.parameters.settings.spec.rodent else 0.5

    def _margin(self) -> float:
        return float(self.grow.property("value") * self._step_mm())

    def _show_margin(self) -> None:
        self.margin.setText(f"{self._margin():+.1f} mm")

    def _edit(self) -> None:
        if (outputs := self.controller.outputs) is not None:
            self.controller.views.current, self.controller.views.overlay = "mask", True
            self.controller.refresh_views()
            self.host.open_segment_editor(outputs.get("mask"), outputs.source)

    def refresh(self) -> None:
        outputs = self.controller.outputs
        has_mask = outputs is not None and outputs.get("mask") is not None
        self.edit.setEnabled(has_mask and self.host.has_segment_editor)
        self.grow.setEnabled(has_mask)
        if not self.grow.isSliderDown():
            self.grow.setValue(round(self.controller.current.edits.grown_mm / self._step_mm()))
        self._show_margin()
