"""The page that edits a mask."""

from functools import partial

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.widgets.section import PanelContext, Section, plain_label, row
from BrainPrepLib.panel.words import _
from BrainPrepLib.scene.sync.gestures import BRUSH, ERASER, PROTECT, PULL

_TICKS = 10


def tool_words() -> dict[str, tuple[str, str, str]]:
    """Each tool's title, key and tooltip."""
    lesion = _("Paint over a lesion. It is kept inside the mask, and the bias correction is fitted without it.")
    return {
        PULL: (_("Pull the outline"), "G", _("Click where the edge should be, or drag the outline there")),
        BRUSH: (_("Brush"), "H", _("Add to the mask with a ball")),
        ERASER: (_("Eraser"), "J", _("Take from the mask with a ball")),
        PROTECT: (_("Mark a lesion"), "K", lesion),
    }


class EditMaskSection(Section):
    def __init__(self, context: PanelContext) -> None:
        super().__init__(context)
        self._gestures = context.gestures
        self.tools = {
            tool: self.button(f"{title} ({key})", partial(self._gestures.choose, tool), tip)
            for tool, (title, key, tip) in tool_words().items()
        }
        for button in self.tools.values():
            button.setCheckable(True)
        self.form.addRow(row(self.tools[PULL], self.tools[PROTECT]))
        self.form.addRow(row(self.tools[BRUSH], self.tools[ERASER]))
        self.edit = self.button(_("Open in Segment Editor"), self._edit, _("Paint the mask there. The results follow."))
        self.edit.setVisible(self.host.has_segment_editor)
        self.reset = self.button(
            _("Discard my edits"), lambda: self.session.edit_state.reset_mask(), _("Go back to the network's mask")
        )
        self.form.addRow(row(self.edit, self.reset))
        tip = _("Move the mask's whole surface inwards or outwards")
        self.grow = self.slider(
            (-_TICKS, _TICKS), tip, self._show_growth, lambda: self.session.edit_state.grow(self._growth())
        )
        self.grow.setPageStep(1)
        self.grown = qt.QLabel()
        self.grown.setMinimumWidth(70)
        self.form.addRow(_("Shrink or grow:"), row(self.grow, self.grown))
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
        self.edit.setEnabled(has_mask)
        can_learn = self.workspace.reviewer.worklist is not None and bool(self.session.settings.spec.tuning)
        self.learn.setVisible(can_learn)
        self.learn.setEnabled(self.workspace.background_tasks.progress is None)
        self.reset.setEnabled(edit_state.has_edits)
        self.grow.setEnabled(has_mask)
        if not self.grow.isSliderDown():
            self.grow.setValue(0 if inputs is None else round((inputs.grown_mm + inputs.grow_mm) / self._step_mm()))
        self._show_growth()
