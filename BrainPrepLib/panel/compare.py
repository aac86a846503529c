"""The page that scores the mask against a reference."""

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.section import PanelContext, Section, plain_label, row
from BrainPrepLib.panel.words import _

_LABELS = ["vtkMRMLLabelMapVolumeNode", "vtkMRMLScalarVolumeNode"]


class CompareSection(Section):
    def __init__(self, context: PanelContext) -> None:
        super().__init__(context)
        tip = _("A segmentation, a label map, or another method's mask, on any grid")
        self.reference = self.companion("reference", ["vtkMRMLSegmentationNode", *_LABELS], tip, self._score)
        self.in_use = plain_label()
        self.file = self.button(_("File…"), self._choose_file, _("Take the reference from a file"))
        self.from_scene = self.button(_("Scene…"), self._drop_file, _("Choose a reference in the scene instead"))
        for button in (self.file, self.from_scene):
            button.setSizePolicy(qt.QSizePolicy.Fixed, qt.QSizePolicy.Fixed)
        self.form.addRow(_("Reference:"), row(self.reference, self.in_use, self.from_scene, self.file))
        tip = _("Give both label maps for Dice by structure, after registration")
        self.form.addRow(_("Scan's labels:"), self.companion("labels", _LABELS, tip, self.controller.score))
        self.form.addRow(
            _("Template's labels:"), self.companion("template_labels", _LABELS, tip, self.controller.score)
        )
        self.worst = self.button(_("Go to worst"), self._go_to_worst, _("Centre the views on the largest disagreement"))
        self.form.addRow(self.worst)
        self.metrics = plain_label()
        self.form.addRow(self.metrics)
        self._titles = {
            "dice": _("Dice"),
            "sensitivity": _("Sensitivity"),
            "specificity": _("Specificity"),
            "mean_surface_distance_mm": _("Mean distance, mm"),
            "rms_surface_distance_mm": _("RMS distance, mm"),
            "hausdorff95_mm": _("95 % within, mm"),
            "hausdorff_mm": _("Largest distance, mm"),
            "structure_dice": _("Mean structure Dice"),
        }

    def _score(self) -> None:
        self.controller.views.current = "agreement"
        self.controller.score(show=True)

    def _choose_file(self) -> None:
        if (path := self.ask_file(_("Choose a reference mask or label map"))) is not None:
            self.controller.parameters.set_companion("reference", None)
            self.controller.state.reference_files["reference"] = path
            self._score()

    def _drop_file(self) -> None:
        self.controller.state.reference_files.pop("reference", None)
        self.controller.score()

    def _go_to_worst(self) -> None:
        comparison = self.controller.state.comparison
        if comparison is not None and comparison.worst_point is not None:
            self.controller.views.current = "agreement"
            self.controller.show_views()
            self.controller.views.jump(comparison.worst_point, self.controller.parameters.source)

    def refresh(self) -> None:
        super().refresh()
        state = self.controller.state
        file = None if self.controller.parameters.companion("reference") else state.reference_files.get("reference")
        self.in_use.setText("" if file is None else file.name)
        self.reference.setVisible(file is None)
        for widget in (self.in_use, self.from_scene):
            widget.setVisible(file is not None)
        self.worst.setEnabled(state.comparison is not None and state.comparison.worst_point is not None)
        shown = {title: state.metrics[name] for name, title in self._titles.items() if name in state.metrics}
        shown |= {name[6:]: value for name, value in state.metrics.items() if name.startswith("dice: ")}
        parts = [f"{title} {value:.3f}".replace(" ", "\N{NO-BREAK SPACE}") for title, value in shown.items()]
        self.metrics.setText(" · ".join(parts))
