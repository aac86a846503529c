"""What stays in sight below the pages: the live slider, and the views."""

import math
from functools import partial

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.lightbox import LightBox
from BrainPrepLib.panel.section import PanelContext, Section, line_height, row
from BrainPrepLib.panel.words import _
from BrainPrepLib.quality import overlap, pictures
from BrainPrepLib.scene.sheet import PLANES

TICKS = 200
_KEY_TICKS = 25


def _view_words() -> dict[str, tuple[str, str]]:
    return {
        "mask": (_("Mask"), _("The mask's outline on the scan")),
        "before and after": (_("Before / after"), _("The scan above the result, at matched brightness")),
        "field": (_("Correction"), _("What the correction changed, in percent about the brain's mean")),
        "agreement": (_("Dice overlay"), _("Where the mask and the reference differ")),
        "phase": (_("Phase"), _("The phase of the stripped image")),
        "registered": (_("On template"), _("The aligned brain over the template")),
        "checkerboard": (_("Checkerboard"), _("The aligned brain and the template in turns")),
        "edges": (_("Edges"), _("The template's edges on the aligned brain")),
    }


class ResultSection(Section):
    def __init__(self, context: PanelContext, light_box: LightBox) -> None:
        super().__init__(context)
        self._light_box = light_box
        self.widget.setSizePolicy(qt.QSizePolicy.Preferred, qt.QSizePolicy.Fixed)
        self.form.setContentsMargins(3, 0, 3, 0)
        self.form.setVerticalSpacing(2)
        self._add_slider()
        grid = qt.QGridLayout()
        grid.setSpacing(2)
        self.views = {
            n: self.button(title, partial(self.show_view, n), tip) for n, (title, tip) in _view_words().items()
        }
        for index, button in enumerate(self.views.values()):
            button.setCheckable(True)
            grid.addWidget(button, index // 4, index % 4)
        self.form.addRow(grid)
        self.light_box = self.check_box(_("Light-box (L)"), self.toggle_light_box, _("The whole brain, slice by slice"))
        self.plane = self.combo(
            [_("Axial"), _("Coronal"), _("Sagittal")], self._choose_plane, _("The light-box's plane")
        )
        self.overlay = self.check_box(
            _("Overlay (O)"), self.toggle_overlay, _("Show or hide what is drawn on the scan")
        )
        self.fade = self.slider((0, 100), _("Fade the correction, or the aligned brain, in and out"), self._fade)
        self.form.addRow(row(self.light_box, self.plane, self.overlay, self.fade))
        self._add_legend()

    def _add_slider(self) -> None:
        """A method has a live option, or stages, or neither; the row keeps its height for all."""
        self.live_name, self.live_value, self.low_end, self.high_end = (qt.QLabel() for _label in range(4))
        self.live_value.setMinimumWidth(50)
        self.live = self.slider((0, TICKS), "", self._drag, lambda: self.controller.release(self._slider_value()))
        self.live.setPageStep(_KEY_TICKS)
        self.stage = self.slider((0, 1), _("Step through the method's stages"), self._show_stage)
        tip = _("Choose λ from how much bias this scan has; never one that fades lesions")
        self.suggest = self.button(_("Suggest"), self.controller.suggest, tip)
        self.high_end.setAlignment(qt.Qt.AlignRight)
        grid = qt.QGridLayout()
        grid.setVerticalSpacing(0)
        places = {
            self.live_name: (0, 0, 1, 1),
            self.live: (0, 1, 1, 2),
            self.stage: (0, 1, 1, 2),
            self.live_value: (0, 3, 1, 1),
            self.suggest: (0, 4, 2, 1),
            self.low_end: (1, 1, 1, 1),
            self.high_end: (1, 2, 1, 1),
        }
        for widget, place in places.items():
            grid.addWidget(widget, *place)
        for column in (1, 2):
            grid.setColumnStretch(column, 1)
        self.form.addRow(grid)

    def _add_legend(self) -> None:
        self.legend = qt.QLabel()
        self.legend.setFixedHeight(line_height() + 2)
        self.legend.setSizePolicy(qt.QSizePolicy.Ignored, qt.QSizePolicy.Fixed)
        self.form.addRow(self.legend)
        reach, colours = round(100 * pictures.FIELD_REACH), pictures.FIELD_COLOURS
        steps = [
            f"{round(reach * (2 * n / (len(colours) - 1) - 1)):+d} %".replace("+0", "0") for n in range(len(colours))
        ]
        names = {overlap.AGREED: _("agreement"), overlap.MISSED: _("missed"), overlap.EXTRA: _("extra")}
        self._legends = {
            "field": _swatches(list(zip(steps, colours, strict=True))),
            "agreement": _swatches([(names[code], colour) for code, (_name, colour) in overlap.LEGEND.items()]),
        }

    def _slider_value(self) -> float:
        option = self.controller.parameters.settings.spec.live_option
        assert option is not None  # the slider is disabled without one
        low, high = option.limits
        return float(f"{low * (high / low) ** (self.live.property('value') / TICKS):.3g}")

    def _drag(self) -> None:
        self.live_value.setText(f"{self._slider_value():g}")
        option, before = (
            self.controller.parameters.settings.spec.live_option,
            self.controller.parameters.settings.live_value,
        )
        self.controller.drag(self._slider_value())
        if option and before and option.caution_at(before) != option.caution_at(self._slider_value()):
            self.controller.on_change()

    def nudge(self, direction: int) -> None:
        if self.controller.parameters.settings.spec.live_option is not None:
            self.live.setValue(self.live.property("value") + direction * _KEY_TICKS)

    def show_view(self, name: str) -> None:
        self.controller.views.current = name
        self.controller.show_views(insist=True)

    def cycle_views(self) -> None:
        views = self.controller.views
        if available := views.available(self.controller.outputs):
            self.show_view(available[(available.index(views.chosen(self.controller.outputs)) + 1) % len(available)])

    def toggle_overlay(self) -> None:
        self.controller.views.overlay = not self.controller.views.overlay
        self.controller.show_views()

    def toggle_light_box(self) -> None:
        views = self.controller.views
        views.light_box = not self._shows_light_box()
        if views.light_box and views.current == "before and after":
            views.current = "mask"
        self.controller.show_views(insist=True)

    def _shows_light_box(self) -> bool:
        return self.controller.views.light_box and self.controller.views.layers.second_row is None

    def _choose_plane(self) -> None:
        self._light_box.sheet.plane = PLANES[self.plane.property("currentIndex")]
        if not self._shows_light_box():
            self.toggle_light_box()

    def _fade(self) -> None:
        self.controller.views.opacity = self.fade.property("value") / 100
        self.controller.show_views()

    def _show_stage(self) -> None:
        result = self.controller.state.result
        if result is not None and result.stages:
            stage = result.stages[self.stage.property("value")]
            self.low_end.setText(stage.title)
            self.controller.views.show_stage(self.controller.parameters.source, stage, result.settings)

    def refresh(self) -> None:
        controller = self.controller
        outputs, settings, views = controller.outputs, controller.parameters.settings, controller.views
        option, value = settings.spec.live_option, settings.live_value
        stages = () if controller.state.result is None else controller.state.result.stages
        self.live.setVisible(not stages)
        self.live.setEnabled(option is not None)
        self.stage.setVisible(bool(stages))
        self.stage.setRange(0, max(len(stages) - 1, 0))
        self.live_name.setText(f"{_(option.label)}:" if option else _("Stage:") if stages else "")
        self.low_end.setText(
            _(option.ends[0]) if option else stages[self.stage.property("value")].title if stages else " "
        )
        self.high_end.setText(_(option.ends[1]) if option else "")
        self.live.setToolTip(
            _("{what} (keys , and .)").format(what=_(option.help)) if option else _("Not for this method")
        )
        if not self.live.isSliderDown():
            self.live_value.setText("" if value is None else f"{value:g}")
            if option is not None and value is not None:
                self.live.setValue(
                    round(TICKS * math.log(value / option.limits[0], option.limits[1] / option.limits[0]))
                )
        self.suggest.setEnabled(option is not None and option.suggested and controller.shown_settings is not None)

        available, chosen = views.available(outputs), views.chosen(outputs)
        for name, button in self.views.items():
            button.setEnabled(name in available)
            button.setChecked(name == chosen)
        self.light_box.setChecked(self._shows_light_box())
        self.overlay.setChecked(views.overlay)
        self.fade.setValue(round(100 * views.opacity))
        self.legend.setText(self._legends.get(chosen, ""))


def _swatches(entries: list[tuple[str, tuple[int, ...]]]) -> str:
    cells = (
        f'<td align="center" width="{100 // len(entries)}%" style="background: rgb{colour}; '
        f'color: {"black" if sum(colour) > 400 else "white"}">{text}</td>'
        for text, colour in entries
    )
    return f'<table width="100%" cellspacing="0"><tr>{"".join(cells)}</tr></table>'
