"""The page with a method's options, which most users never need."""

from dataclasses import replace
from functools import partial
from typing import Any

from BrainPrepLib.methods.options import Option
from BrainPrepLib.methods.registry import DEVICES, METHODS, Published
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.widgets.check_window import CheckWindow
from BrainPrepLib.panel.widgets.section import PanelContext, Section, plain_label, row
from BrainPrepLib.panel.words import _

_LENGTHS = ("0.2", "0.5", "1", "2", "3")


class SettingsSection(Section):
    def __init__(self, context: PanelContext) -> None:
        super().__init__(context)
        names = [_("auto") if name == "auto" else name.upper() for name in DEVICES]
        self.device = self.combo(names, self._choose_device, _("Auto takes a GPU if one works, and else the CPU"))
        self.form.addRow(_("Device:"), self.device)
        self.options: dict[Option, Any] = {}
        switches = qt.QGridLayout()
        for option in dict.fromkeys(o for m in METHODS.values() for o in m.options if not (o.live or o.for_reading)):
            widget = self.options[option] = self._control(option)
            if isinstance(option.default, bool):
                placed = sum(isinstance(other.default, bool) for other in self.options) - 1
                switches.addWidget(widget, placed // 2, placed % 2)
            else:
                self.form.addRow(f"{_(option.label)}:", widget)
        self.form.addRow(switches)
        tips = {"template": _("The brain to align with"), "weights": _("A network of your own training")}
        self.files = {name: self.button("", partial(self._choose_file, name), tip) for name, tip in tips.items()}
        self.published = self.button(_("Authors' weights…"), self._use_published, _("Those of the paper's authors"))
        self.offered = self.button(_("Use N162…"), self._use_offered_template, _("Yale's mouse template"))
        self.form.addRow(row(self.files["template"], self.offered, self.files["weights"], self.published))
        hint = plain_label()
        hint.setText(_("Changes here take effect when you press Apply, under Single scan."))
        self.form.addRow(hint)
        self.check_window = CheckWindow(context, self.widget)
        tip = _("Run every method on the sample, compare any GPU with the CPU, and show a report")
        self.check = self.button(_("Check this machine…"), self.check_window.start, tip)
        self.form.addRow(self.check)

    def _control(self, option: Option) -> Any:
        tip = _(option.help)
        if option.choices:
            choices = [*option.choices, *_LENGTHS] if option.or_length else list(option.choices)
            combo = self.combo(choices, lambda: self._set(option, combo.property("currentText")), tip)
            return combo
        if isinstance(option.default, bool):
            box = self.check_box(_(option.label), lambda: self._set(option, box.isChecked()), tip)
            return box
        spin = self.control(qt.QSpinBox() if isinstance(option.default, int) else qt.QDoubleSpinBox(), tip)
        spin.setRange(*map(int, option.limits))
        spin.setFocusPolicy(qt.Qt.StrongFocus)
        spin.valueChanged.connect(self.guard(lambda: self._set(option, spin.property("value"))))
        return spin

    def _set(self, option: Option, value: Any) -> None:
        self.session.configure(self.session.settings.with_options(**{option.name: value}))

    def _choose_device(self) -> None:
        device = DEVICES[self.device.property("currentIndex")]
        self.session.configure(self.session.settings.on_device(device))

    def _choose_file(self, name: str) -> None:
        change: dict[str, Any] = {name: self.ask_file(_("Choose a file; Cancel goes back to the default"))}
        self.session.configure(replace(self.session.settings, **change))

    def _use_published(self) -> None:
        question = _("Download the authors' weights (about {size} MB) from {url}? No data of yours is sent.")
        self._fetch(self.session.settings.spec.published, question)

    def _use_offered_template(self) -> None:
        question = _("Download Yale's N162 template (about {size} MB) from {url}? No data of yours is sent.")
        self._fetch(self.session.settings.spec.offered_template, question)

    def _fetch(self, published: Published | None, question: str) -> None:
        assert published is not None
        if published.path.exists() or self.host.confirm(question.format(size=published.megabytes, url=published.url)):
            self.host.install_requirements()
            self.session.use_published(published)

    def refresh(self) -> None:
        settings, found = self.session.settings, self.session.automatic_device
        self.device.setItemText(0, _("auto ({device})").format(device=found.upper()) if found else _("auto"))
        self.device.setCurrentIndex(DEVICES.index(settings.device))
        for option, widget in self.options.items():
            self.show_row(widget, option in settings.spec.options)
            value = settings.options.get(option.name, option.default)
            if option.choices:
                if widget.findText(value) < 0:
                    widget.addItem(value)
                widget.setCurrentIndex(widget.findText(value))
            elif isinstance(option.default, bool):
                widget.setChecked(value)
            elif widget.property("value") != value:  # setting it again would overwrite a number that is half typed
                widget.setValue(value)
        titles = {"template": _("Template: {name}…"), "weights": _("Weights: {name}…")}
        defaults = {"template": "MNI152" if settings.spec.template else _("none"), "weights": _("bundled")}
        for name, button in self.files.items():
            path = getattr(settings, name)
            button.setText(titles[name].format(name=path.name[:24].replace("&", "&&") if path else defaults[name]))
        self.files["template"].setVisible(not settings.spec.complex_input)
        self.offered.setVisible(settings.spec.offered_template is not None)
        self.published.setVisible(settings.spec.published is not None)
        self.check_window.refresh()
