"""The section that scores the mask against a reference."""

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.section import Section, Shared, plain_label, row, set_text
from BrainPrepLib.quality.overlap import LEGEND

_LABELS = ["vtkMRMLLabelMapVolumeNode", "vtkMRMLScalarVolumeNode"]
_NAMES = {
    "dice": "Dice",
    "sensitivity": "Sensitivity",
    "specificity": "Specificity",
    "mean_surface_distance_mm": "Mean distance, mm",
    "rms_surface_distance_mm": "RMS distance, mm",
    "hausdorff95_mm": "HD95, mm",
    "hausdorff_mm": "Hausdorff, mm",
    "structure_dice": "Mean structure Dice",
}


class CompareSection(Section):
    def __init__(self, shared: Shared) -> None:
        super().__init__(shared, "Compare", collapsed=True)
        reference = self.companion("reference", ["vtkMRMLSegmentationNode", *_LABELS], self._score)
        reference.setToolTip("A segmentation, a label map, or another method's mask, on any grid")
        self.file = self.button("File…", self._choose_file)
        self.form.addRow("Reference:", row(reference, self.file))
        self.form.addRow("Scan's labels:", self.companion("labels", _LABELS, self.controller.score))
        self.form.addRow("Template's labels:", self.companion("template_labels", _LABELS, self.controller.score))
        swatches = (f'<span style="color: rgb{colour}">■</span> {name}' for name, colour in LEGEND.values())
        self.worst = self.button("Go to worst", self._go_to_worst, "Centre the views on the largest disagreement")
        self.form.addRow(row(qt.QLabel(" &nbsp; ".join(swatches)), self.worst))
        self.metrics = plain_label()
        self.form.addRow(self.metrics)

    def _score(self) -> None:
        self.controller.views.current = "agreement"
        self.controller.score()

    def _choose_file(self) -> None:
        if (path := self.ask_file("Choose a reference mask or label map")) is not None:
            self.controller.parameters.set_companion("reference", None)
            self.controller.current.reference_files["reference"] = path
            self._score()

    def _go_to_worst(self) -> None:
        comparison = self.controller.current.comparison
        if comparison is not None and comparison.worst_point is not None:
            self.controller.views.current = "agreement"
            self.controller.refresh_views()
            self.controller.views.jump(comparison.worst_point)

    def refresh(self) -> None:
        super().refresh()
        current = self.controller.current
        file = None if self.controller.parameters.companion("reference") else current.reference_files.get("reference")
        self.file.setText("File…" if file is None else f"File: {file.name[:20].replace('&', '&&')}…")
        self.worst.setEnabled(current.comparison is not None and current.comparison.worst_point is not None)
        shown = {title: current.metrics[name] for name, title in _NAMES.items() if name in current.metrics}
        shown |= {name[6:]: value for name, value in current.metrics.items() if name.startswith("dice: ")}
        parts = [f"{title} {value:.3f}".replace(" ", "\N{NO-BREAK SPACE}") for title, value in shown.items()]
        set_text(self.metrics, " · ".join(parts))
