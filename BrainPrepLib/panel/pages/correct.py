"""The page that corrects a mask."""

from functools import partial

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.widgets.section import PanelContext, Section, plain_label, row
from BrainPrepLib.panel.words import _
from BrainPrepLib.scene.sync.gestures import BRUSH, ERASER, PROTECT, PULL, TOOLS

_TICKS = 10
TOOL_KEYS = dict(zip(TOOLS, "GHJK", strict=True))


class CorrectSection(Section):
    def __init__(self, context: PanelContext) -> None:
        super().__init__(context)
        self._gestures = context.gestures
        words = {
            PULL: (_("Pull"), _("Click where the edge should be, or drag the outline there")),
            BRUSH: (_("Brush"), _("Add to the mask with a ball")),
            ERASER: (_("Eraser"), _("Take from the mask with a ball")),
            PROTECT: (
                _("Protect"),
                _("Paint over a lesion. It is kept in the mask, and the correction is fitted without it"),
            ),
        }
        self.tools = {
            t: self.button(f"{name} ({TOOL_KEYS[t]})", partial(self._gestures.choose, t), tip)
            for t, (name, tip) in words.items()
        }
        for button in self.tools.values():
            button.setCheckable(True)
        self.form.addRow(row(*self.tools.values()))
        in_slicer = self.host.has_segment_editor
        tip = _("Paint the mask; the results follow") if in_slicer else _("Segment Editor is part of 3D Slicer")
        self.edit = self.button(_("Edit in Segment Editor"), self._edit, tip)
        self.reset = self.button(
            _("Reset mask"), lambda: self.session.edit_state.reset_mask(), _("Go back to the network's mask")
        )
        tip = _("Centre the views where the mask is most likely to be wrong")
        self.doubt = self.button(_("Go to doubt (D)"), self.screen.go_to_doubt, tip)
        self.form.addRow(row(self.doubt, self.edit, self.reset))
        tip = _("Move the mask's whole surface inwards or outwards")
        self.grow = self.slider(
            (-_TICKS, _TICKS), tip, self._show_growth, lambda: self.session.edit_state.grow(self._growth())
        )
        self.grow.setPageStep(1)
        self.grown = qt.QLabel()
        self.grown.setMinimumWidth(70)
        self.form.addRow(_("Shrink / grow:"), row(self.grow, self.grown))
        tip = _(
            "Tune the weights on this study's accepted and corrected masks. It takes some minutes, beside the review"
        )
        self.learn = self.button(_("Learn from this review"), self.workspace.background_tasks.learn, tip)
        self.form.addRow(self.learn)
        hint = plain_label()
        hint.setText(_("Any change withdraws the case's ratings. Undo (U) takes a change back."))
        self.form.addRow(hint)

    def _step_mm(self) -> float:
        return 0.1 if self.session.settings.spec.rodent else 0.5

    def _growth(self) -> float:
        return float(self.grow.property("value") * self._step_mm())

    def _show_growth(self) -> None:
        self.grown.setText(f"{self._growth():+.1f} mm")

    def _edit(self) -> None:
        if (outputs := self.screen.outputs) is not None:
            self.screen.views.overlay = True
            self.screen.views.current = "mask"
            self.screen.show()
            if self.session.visit:
                self.screen.views.face(outputs.source)
            self.host.open_segment_editor(outputs.get("mask"), outputs.source)

    def refresh(self) -> None:
        edit_state = self.session.edit_state
        inputs, has_mask = edit_state.inputs, edit_state.mask is not None and not edit_state.read_only
        for tool, button in self.tools.items():
            button.setEnabled(has_mask)
            button.setChecked(tool == self._gestures.tool)
        self.edit.setEnabled(has_mask and self.host.has_segment_editor)
        can_learn = self.workspace.reviewer.worklist is not None and bool(self.session.settings.spec.tuning)
        self.learn.setEnabled(can_learn and self.workspace.background_tasks.progress is None)
        self.reset.setEnabled(edit_state.has_edits)
        self.grow.setEnabled(has_mask)
        self.doubt.setEnabled(edit_state.mask is not None)
        if not self.grow.isSliderDown():
            self.grow.setValue(0 if inputs is None else round((inputs.grown_mm + inputs.grow_mm) / self._step_mm()))
        self._show_growth()
