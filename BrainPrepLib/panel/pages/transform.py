"""The part of the Compare page that carries a node to another space."""

from BrainPrepLib.errors import InputError
from BrainPrepLib.methods.core.outputs import LABEL_MAP, SEGMENTATION, VOLUME
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.widgets.section import PanelContext, Section, row
from BrainPrepLib.panel.words import _
from BrainPrepLib.scene.mrml.transforms import refuse_another_series, transform_node
from BrainPrepLib.study.apply.transform import INTERPOLATIONS
from BrainPrepLib.study.spaces import SPACES


class TransformSection(Section):
    def __init__(self, context: PanelContext) -> None:
        super().__init__(context)
        self.form.setContentsMargins(0, 0, 0, 0)
        self.node = self.host.node_selector([VOLUME, LABEL_MAP, SEGMENTATION], self.guard(self.messages.note_change))
        ways = [_("to template"), _("to rigid"), _("to anchor"), _("from template"), _("from rigid"), _("from anchor")]
        self.way = self.combo(ways, self.messages.note_change, _("From this scan to that space, or back to this scan"))
        self.carry = self.button(_("Carry"), self._carry, _("Make a copy of the node in the other space"))
        self.interpolation = self.combo(
            [_("auto"), _("labels"), _("nearest"), _("linear")],
            self.messages.note_change,
            _("Labels is nearest, but keeps regions that are too thin for the new grid. Auto chooses labels or linear"),
        )
        for widget in (self.way, self.carry):
            widget.setSizePolicy(qt.QSizePolicy.Fixed, qt.QSizePolicy.Fixed)
        self.form.addRow(
            row(self.control(self.node.widget, _("An image, a label map or a segmentation")), self.way, self.carry)
        )
        self.form.addRow(_("Interpolation:"), self.interpolation)

    def _carry(self) -> None:
        node, scan = self.node.current(), self.screen.node
        if node is None or scan is None:
            raise InputError(_("Choose the node to carry."))
        back, space = divmod(self.way.property("currentIndex"), len(SPACES))
        if not back:
            refuse_another_series(node, self.session)
        how = INTERPOLATIONS[self.interpolation.property("currentIndex")]
        made = transform_node(node, scan, self.session.edit_state, SPACES[space], back=bool(back), interpolation=how)
        self.messages.notify(f"{_('Made “{name}”.').format(name=made.GetName())} {made.GetDescription() or ''}".strip())

    def refresh(self) -> None:
        self.carry.setEnabled(self.session.edit_state.result is not None)
