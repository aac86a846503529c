"""The row for a method's live option, such as λ: its slider, its box and its presets. Or its stages."""

import math

from BrainPrepLib.errors import InputError
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.widgets.section import PanelContext, Section
from BrainPrepLib.panel.words import _

TICKS = 200


class LiveSection(Section):
    """A method has a live option, or stages, or neither, and then the row is hidden."""

    def __init__(self, context: PanelContext) -> None:
        super().__init__(context)
        self.widget.setSizePolicy(qt.QSizePolicy.Preferred, qt.QSizePolicy.Fixed)
        self.form.setContentsMargins(3, 0, 3, 0)
        self.caption, self.low_end, self.high_end = (qt.QLabel() for _label in range(3))
        self.high_end.setAlignment(qt.Qt.AlignRight)
        self.slide = self.slider((0, TICKS), "", self._drag, lambda: self.choose(self._slider_value()))
        self.slide.setPageStep(TICKS // 8)
        self.stage = self.slider((0, 1), _("Step through the method's stages"), self._show_stage)
        self.box = self.control(qt.QLineEdit(), _("Type a value, and press Enter"))
        self.box.setFixedWidth(56)
        self.box.setFocusPolicy(qt.Qt.ClickFocus)
        self.box.editingFinished.connect(self.guard(self._typed))
        self.box.returnPressed.connect(lambda *_none: self.box.clearFocus())
        self.presets, menu = self.menu_button(_("Set"), _("Go back to the default, or have a value suggested"))
        self.reset = self.menu_entry(menu, "", self.restore_default)
        tip = _("Choose λ from how much bias this scan has; never one that fades lesions")
        self.suggest = self.menu_entry(menu, _("Suggest a value for this scan"), self._suggest, tip)
        self.caption.setAlignment(qt.Qt.AlignCenter)
        grid = qt.QGridLayout()
        grid.setVerticalSpacing(0)
        grid.setHorizontalSpacing(3)
        places = {
            self.low_end: (0, 0, 1, 1),
            self.caption: (0, 1, 1, 1),
            self.high_end: (0, 2, 1, 1),
            self.slide: (1, 0, 1, 3),
            self.stage: (1, 0, 1, 3),
            self.box: (0, 3, 2, 1),
            self.presets: (0, 4, 2, 1),
        }
        for widget, place in places.items():
            grid.addWidget(widget, *place)
        grid.setColumnStretch(1, 1)
        self.form.addRow(grid)

    def _slider_value(self) -> float:
        option = self.session.settings.spec.live_option
        assert option is not None  # the slider is disabled without one
        low, high = option.limits
        return float(f"{low * (high / low) ** (self.slide.property('value') / TICKS):.3g}")

    def _drag(self) -> None:
        settings, value = self.session.settings, self._slider_value()
        option, before = settings.spec.live_option, settings.live_value
        self.box.setText(f"{value:g}")
        self.screen.show_correction()
        self.session.edit_state.drag(value)
        if option and before and option.caution_at(before) != option.caution_at(value):
            self.messages.note_change()

    def choose(self, value: float) -> None:
        self.screen.show_correction()
        self.session.edit_state.release(value)

    def _typed(self) -> None:
        if not self.box.isModified():
            return
        text = self.box.property("text").strip()
        self.box.setModified(False)
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            raise InputError(_("“{text}” is not a number; give a value like 0.1").format(text=text)) from None
        self.choose(value)

    def restore_default(self) -> None:
        if (
            option := self.session.settings.spec.live_option
        ) is not None and self.session.settings.live_value != option.default:
            self.choose(float(option.default))

    def step(self, direction: int) -> None:
        option, value = self.session.settings.spec.live_option, self.session.settings.live_value
        if option is not None and value is not None and (rung := option.step(value, direction)) != value:
            self.choose(rung)

    def _suggest(self) -> None:
        self.screen.show_correction()
        self.session.edit_state.suggest()

    def _show_stage(self) -> None:
        result, drawing = self.session.edit_state.result, self.screen.drawing
        if result is not None and result.stages and drawing is not None:
            stage = result.stages[self.stage.property("value")]
            self.low_end.setText(stage.title)
            self.screen.views.show_stage(drawing, stage)

    def refresh(self) -> None:
        settings, result = self.session.settings, self.session.edit_state.result
        option, value = settings.spec.live_option, settings.live_value
        stages = () if result is None else result.stages
        self.widget.setVisible(bool(stages) or (option is not None and settings.live_value_matters))
        for widget in (self.slide, self.box, self.presets):
            widget.setVisible(not stages)
        self.stage.setVisible(bool(stages))
        self.stage.setRange(0, max(len(stages) - 1, 0))
        self.caption.setText(f"<b>{_(option.title or option.label)}</b>" if option else "")
        self.low_end.setText(
            _(option.ends[0]) if option else stages[self.stage.property("value")].title if stages else " "
        )
        self.high_end.setText(_(option.ends[1]) if option else "")
        self.slide.setToolTip(
            _("{what} (keys , and .)").format(what=_(option.help)) if option else _("Not for this method")
        )
        if not (self.box.hasFocus() and self.box.isModified()):
            self.box.setText("" if value is None else f"{value:g}")
        if option is not None and value is not None and not self.slide.isSliderDown():
            self.slide.setValue(round(TICKS * math.log(value / option.limits[0], option.limits[1] / option.limits[0])))
        for widget in (self.slide, self.box, self.presets):
            widget.setEnabled(option is not None and not self.session.edit_state.read_only)
        self.reset.setText(_("The default, {value:g}\t0").format(value=option.default) if option else "")
        self.suggest.setVisible(option is not None and option.suggested and result is not None)
