"""The section that chooses a scan and a method, and runs it."""

from dataclasses import replace
from functools import partial
from typing import Any

from BrainPrepLib import resources
from BrainPrepLib.imaging.files import read_volume
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.npp import download
from BrainPrepLib.methods.registry import DEVICES, METHODS, Option
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.section import Section, Shared, row
from BrainPrepLib.scene.outputs import add_scan_node
from BrainPrepLib.worker.client import Priority
from BrainPrepLib.worker.tasks import WarmUp

VOLUMES = ["vtkMRMLScalarVolumeNode"]


class ProcessSection(Section):
    def __init__(self, shared: Shared) -> None:
        super().__init__(shared, "Process")
        self.volume = self.host.node_selector(
            VOLUMES, self.guard(lambda: self.controller.select(self.volume.current()))
        )
        self.sample = self.button("Sample", self._load_sample, "Load the Colin27 head")
        self.form.addRow("Volume:", row(self.volume.widget, self.sample))
        self.method = self.combo([method.title for method in METHODS.values()], self._choose_method)
        self.device = self.combo([name if name == "auto" else name.upper() for name in DEVICES], self._choose_device)
        self.form.addRow("Method:", row(self.method, self.device))
        self.device.setToolTip("The device. Auto takes CUDA, else MPS, else the CPU.")

        self._extras = {role: self.companion(role, VOLUMES) for role in ("phase", "imaginary", "structural")}
        for role, widget in self._extras.items():
            self.form.addRow(f"{role.capitalize()}:", widget)
        self.options: dict[Option, Any] = {}
        switches = qt.QGridLayout()
        for option in dict.fromkeys(o for m in METHODS.values() for o in m.options if not (o.live or o.for_reading)):
            widget = self.options[option] = self._control(option)
            widget.setToolTip(option.help)
            if isinstance(option.default, bool):
                placed = sum(isinstance(other.default, bool) for other in self.options) - 1
                switches.addWidget(widget, placed // 2, placed % 2)
            else:
                self.form.addRow(f"{option.label}:", widget)
        self.form.addRow(switches)
        self.files = {name: self.button("", partial(self._choose_file, name)) for name in ("template", "weights")}
        self.published = self.button("Authors' weights…", self._use_published, "The checkpoint of the paper's authors")
        self.form.addRow(row(*self.files.values(), self.published))

        self.apply = self.button("Apply", self._apply)
        self.cancel = self.button("Cancel", self.controller.cancel)
        self.progress = qt.QProgressBar()
        self.form.addRow(row(self.apply, self.cancel))
        self.form.addRow(self.progress)

    def _control(self, option: Option) -> Any:
        if option.choices:
            combo = self.combo(list(option.choices), lambda: self._set(option, combo.property("currentText")))
            return combo
        if isinstance(option.default, bool):
            box = qt.QCheckBox(option.label)
            box.toggled.connect(self.guard(lambda: self._set(option, box.isChecked())))
            return box
        spin = qt.QSpinBox() if isinstance(option.default, int) else qt.QDoubleSpinBox()
        spin.setRange(*map(int, option.limits))
        spin.valueChanged.connect(self.guard(lambda: self._set(option, spin.property("value"))))
        return spin

    def _set(self, option: Option, value: Any) -> None:
        self.controller.configure(self.controller.parameters.settings.with_options(**{option.name: value}))

    def _choose_method(self) -> None:
        name = list(METHODS)[self.method.property("currentIndex")]
        self.controller.configure(Settings(name, device=self.controller.parameters.settings.device))
        self.warm_up()

    def _choose_device(self) -> None:
        self.controller.configure(
            self.controller.parameters.settings.on_device(DEVICES[self.device.property("currentIndex")])
        )

    def _choose_file(self, name: str) -> None:
        path = self.ask_file(f"Choose the {name}; Cancel goes back to the default")
        change: dict[str, Any] = {name: path}
        self.controller.configure(replace(self.controller.parameters.settings, **change))

    def _use_published(self) -> None:
        question = f"Download the NPP authors' checkpoint (about 120 MB) from {download.URL}? No data of yours is sent."
        if download.cached_checkpoint().exists() or self.host.confirm(question):
            self.host.install_requirements()
            self.controller.use_published_weights()

    def _load_sample(self) -> None:
        self.host.install_requirements()
        self.controller.select(add_scan_node(self.host.scene, "Colin27", Patch.filling(read_volume(resources.SAMPLE))))

    def warm_up(self) -> None:
        """Start the worker while the user is still choosing, and learn which device is the automatic one."""

        def found(device: str) -> None:
            self.device.setItemText(0, f"auto ({device.upper()})")

        if self.host.requirements_met():
            task = WarmUp(self.controller.parameters.settings.on_device("auto"))
            self.controller.worker.submit("warm up", task, found, lambda message: None, Priority.IDLE)

    def _apply(self) -> None:
        self.host.install_requirements()
        discard = self.controller.has_edits() and self.host.confirm(
            "You have edited this mask. Replace your edits with the network's mask? No keeps and uses them."
        )
        self.controller.apply(keep_edits=not discard)
        self.warm_up()

    def refresh(self) -> None:
        super().refresh()
        parameters = self.controller.parameters
        settings = parameters.settings
        self.volume.select(parameters.source)
        self.method.setCurrentIndex(list(METHODS).index(settings.method))
        self.device.setCurrentIndex(DEVICES.index(settings.device))
        for role, widget in self._extras.items():
            self.show_row(widget, role in settings.spec.companions)
        for option, widget in self.options.items():
            self.show_row(widget, option in settings.spec.options)
            value = settings.options.get(option.name, option.default)
            if option.choices:
                widget.setCurrentIndex(option.choices.index(value))
            elif isinstance(option.default, bool):
                widget.setChecked(value)
            else:
                widget.setValue(value)
        defaults = {"template": "MNI152" if settings.spec.template else "none", "weights": "bundled"}
        for name, button in self.files.items():
            path = getattr(settings, name)
            button.setText(f"{name.capitalize()}: {path.name[:24].replace('&', '&&') if path else defaults[name]}…")
        self.files["template"].setVisible(not settings.spec.complex_input)
        self.published.setVisible(settings.spec.published_weights)
        self.apply.setEnabled(parameters.source is not None and not self.controller.busy)
        self.cancel.setEnabled(self.controller.busy)
        self.show_progress()

    def show_progress(self) -> None:
        fraction, message = self.controller.worker.progress
        self.progress.setEnabled(self.controller.busy)
        self.progress.setValue(round(100 * fraction) if self.controller.busy else 0)
        self.progress.setFormat((message or "Starting") if self.controller.busy else "")
