"""The page that chooses a scan and a method, and runs it."""

from BrainPrepLib import resources
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.registry import METHODS
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.widgets.section import PanelContext, Section, row
from BrainPrepLib.panel.words import _
from BrainPrepLib.scene.mrml.nodes import ROLE
from BrainPrepLib.scene.mrml.outputs import CORRECTED, ORIGINAL, scan_of

VOLUMES = ["vtkMRMLScalarVolumeNode"]


class ProcessSection(Section):
    def __init__(self, context: PanelContext) -> None:
        super().__init__(context)
        self.volume = self.host.node_selector(VOLUMES, self.guard(self._choose_volume))
        self.sample = self.button(_("Sample"), self._load_sample, _("Load the Colin27 head"))
        self.sample.setSizePolicy(qt.QSizePolicy.Fixed, qt.QSizePolicy.Fixed)
        self.form.addRow(_("Volume:"), row(self.control(self.volume.widget, _("The scan to process")), self.sample))
        titles = [_(method.title) for method in METHODS.values()]
        self.method = self.combo(titles, self._choose_method, _("What to do with it. The first suits any human head."))
        self.form.addRow(_("Method:"), self.method)

        tip = _("Disease that you have drawn. It is kept inside the mask, and left out of the field and the alignment.")
        self.lesion = self.companion(
            "lesion", ["vtkMRMLSegmentationNode", "vtkMRMLLabelMapVolumeNode"], tip, self._hint
        )
        self.lesion_file = self.button(_("File…"), self._load_lesion, _("Take the lesion from a file"))
        self.lesion_file.setSizePolicy(qt.QSizePolicy.Fixed, qt.QSizePolicy.Fixed)
        self.form.addRow(_("Lesion:"), row(self.lesion, self.lesion_file))

        extras = {
            "phase": (_("Phase:"), _("The scan's phase image, if it has one")),
            "imaginary": (_("Imaginary:"), _("The imaginary part, if the volume is the real part")),
            "structural": (_("Structural:"), _("The anatomical scan through which a functional one is registered")),
        }
        self._extras = {role: self.companion(role, VOLUMES, tip) for role, (_title, tip) in extras.items()}
        for role, widget in self._extras.items():
            self.form.addRow(extras[role][0], widget)

        self.apply = self.button(_("Apply"), self.run, _("Process the volume"))
        self.cancel = self.button(_("Cancel"), self.session.cancel, _("Stop at once"))
        self.save = self.button(_("Save…"), self.ask_and_save, _("Write the result into a folder, as NIfTI files"))
        self.progress = qt.QProgressBar()
        self.form.addRow(row(self.apply, self.cancel, self.save))
        self.form.addRow(self.progress)

    def _choose_volume(self) -> None:
        """A picture of a scan that is there only for the views stands for that scan."""
        node = self.volume.current()
        is_picture = node is not None and node.GetAttribute(ROLE) in (CORRECTED, ORIGINAL)
        self.screen.choose(scan_of(node) if is_picture else node)

    def _choose_method(self) -> None:
        name = list(METHODS)[self.method.property("currentIndex")]
        self.session.configure(Settings(name, METHODS[name].panel_options, device=self.session.settings.device))
        self.warm_up()

    def _load_sample(self) -> None:
        self.screen.choose(self.host.load_volume(resources.SAMPLE, "Colin27"))

    def _load_lesion(self) -> None:
        if (path := self.ask_file(_("Choose the lesion's mask"))) is not None:
            self.host.install_requirements()
            if doubt := self.screen.add_lesion(path):
                self.messages.notify(doubt)
            else:
                self._hint()

    def _hint(self) -> None:
        if self.session.edit_state.result is not None:
            self.messages.notify(_("The choice of lesion takes effect when you press Apply."))

    def warm_up(self) -> None:
        if self.host.requirements_met():
            self.session.warm_up()

    def run(self) -> None:
        self.host.install_requirements()
        discard = self.session.edit_state.has_edits and self.host.confirm(
            _("You have edited this mask. Replace your edits with the network's mask? No keeps and uses them.")
        )
        self.screen.apply(keep_edits=not discard)
        self.warm_up()

    def ask_and_save(self) -> None:
        if (out := self.ask_folder(_("Choose where the result's folder goes"))) is not None:
            self.session.save_as(out)

    def refresh(self) -> None:
        super().refresh()
        settings, busy = self.session.settings, self.session.busy
        self.volume.select(self.screen.node)
        self.method.setCurrentIndex(list(METHODS).index(settings.method))
        for role, widget in self._extras.items():
            self.show_row(widget, role in settings.spec.companions)
        self.apply.setEnabled(self.session.source is not None and not busy)
        self.lesion_file.setEnabled(self.session.source is not None)
        self.cancel.setEnabled(busy)
        self.save.setEnabled(self.session.edit_state.result is not None)
        self.show_progress()

    def show_progress(self) -> None:
        (fraction, message), busy = self.session.worker.progress, self.session.busy
        self.progress.setEnabled(busy)
        self.progress.setValue(round(100 * fraction) if busy else 0)
        self.progress.setFormat(_(message or "Starting") if busy else "")
