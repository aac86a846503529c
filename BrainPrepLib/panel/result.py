"""The section that shows a result: its flags, the live slider, and the views."""

import math
from functools import partial
from typing import Any

from BrainPrepLib.methods.registry import LAMBDA
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.section import Section, Shared, plain_label, row, set_text
from BrainPrepLib.scene.views import VIEWS

TICKS = 200
_KEY_TICKS = 25


class ResultSection(Section):
    def __init__(self, shared: Shared) -> None:
        super().__init__(shared, "Result")
        self.flags, self.summary = plain_label(), plain_label()
        self.flags.setStyleSheet("background: #f7e98e; color: black; padding: 4px")
        self.form.addRow(self.flags)
        self.form.addRow(self.summary)

        self.live_name, self.live_value = qt.QLabel(), qt.QLabel()
        self.live_value.setMinimumWidth(44)
        self.live = self.slider(0, TICKS, self._drag, lambda: self.controller.release(self._slider_value()))
        self.live.setPageStep(_KEY_TICKS)
        self.suggest = self.button("Suggest", self.controller.suggest, "Choose λ from how much bias this scan has")
        self._live_row = row(self.live_name, self.live, self.live_value, self.suggest)
        self.form.addRow(self._live_row)

        grid = qt.QGridLayout()
        self.views = {name: self.button(title, partial(self.show_view, name)) for name, (title, _) in VIEWS.items()}
        for index, button in enumerate(self.views.values()):
            button.setCheckable(True)
            grid.addWidget(button, index // 4, index % 4)
        self.form.addRow(grid)
        self.overlay = qt.QCheckBox("Overlay (O)")
        self.overlay.toggled.connect(self.guard(self.toggle_overlay))
        self.fade = self.slider(0, 100, self._fade)
        self.fade.setToolTip("Fade the field, or the registered brain, in and out")
        self.form.addRow(row(self.overlay, qt.QLabel("Fade:"), self.fade))

        self.stage, self.stage_name = self.slider(0, 1, self._show_stage), qt.QLabel()
        self.stage_name.setMinimumWidth(100)
        self._stage_row = row(qt.QLabel("Stage:"), self.stage, self.stage_name)
        self.form.addRow(self._stage_row)

    def _slider_value(self) -> float:
        option = self.controller.parameters.settings.spec.live_option or LAMBDA
        low, high = option.limits
        return float(f"{low * (high / low) ** (self.live.property('value') / TICKS):.3g}")

    def _drag(self) -> None:
        self.live_value.setText(f"{self._slider_value():g}")
        self.controller.drag(self._slider_value())

    def nudge(self, direction: int) -> None:
        if self.controller.parameters.settings.spec.live_option is not None:
            self.live.setValue(self.live.property("value") + direction * _KEY_TICKS)

    def show_view(self, name: str) -> None:
        self.controller.views.current = name
        self.controller.refresh_views()

    def cycle_views(self) -> None:
        views = self.controller.views
        if available := views.available(self.controller.outputs):
            index = available.index(views.current) if views.current in available else 0
            self.show_view(available[(index + 1) % len(available)])

    def toggle_overlay(self) -> None:
        self.controller.views.overlay = not self.controller.views.overlay
        self.controller.refresh_views()

    def _fade(self) -> None:
        self.controller.views.opacity = self.fade.property("value") / 100
        self.controller.refresh_views()

    def _show_stage(self) -> None:
        result = self.controller.current.result
        if result is not None and result.stages:
            stage = result.stages[self.stage.property("value")]
            self.stage_name.setText(stage.title)
            self.controller.views.show_stage(self.controller.parameters.source, stage, result.settings)

    def refresh(self) -> None:
        controller = self.controller
        outputs, settings, views = controller.outputs, controller.parameters.settings, controller.views
        summary = None if outputs is None else outputs.summary()
        set_text(self.flags, "\n".join(f"Check: {flag}" for flag in summary["flags"]) if summary else "")
        set_text(self.summary, _describe(summary) if summary else "No result yet.")

        option, value = settings.spec.live_option, settings.live_value
        self._live_row.setVisible(option is not None)
        if option is not None and value is not None and not self.live.isSliderDown():
            self.live_name.setText(f"{option.label}:")
            self.live.setToolTip(f"{option.help} (keys , and .)")
            self.live.setValue(round(TICKS * math.log(value / option.limits[0], option.limits[1] / option.limits[0])))
            self.live_value.setText(f"{value:g}")
        self.suggest.setVisible(option is LAMBDA)
        self.suggest.setEnabled(summary is not None)

        available = views.available(outputs)
        for name, button in self.views.items():
            button.setEnabled(name in available)
            button.setChecked(
                name in available and name == (views.current if views.current in available else available[0])
            )
        self.overlay.setChecked(views.overlay)
        self.fade.setValue(round(100 * views.opacity))
        stages = () if controller.current.result is None else controller.current.result.stages
        self._stage_row.setVisible(bool(stages))
        if stages:
            self.stage.setRange(0, len(stages) - 1)
            self.stage_name.setText(stages[self.stage.property("value")].title)


def _describe(summary: dict[str, Any]) -> str:
    measures = summary["measures"]
    parts = [f"Brain {measures['brain_ml']:.4g} ml"]
    parts += [f"{name.upper()} {measures[name]:.2f}" for name in ("vcf", "scf") if name in measures]
    parts += ["edited mask"] if summary["edited"] else []
    parts += [f"{summary['seconds']:.1f} s on {summary['device'].upper()}"]
    return "\n".join([" · ".join(parts), *summary["notes"]])
