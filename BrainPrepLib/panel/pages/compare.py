"""The page that scores the mask against a reference."""

from pathlib import Path

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.pages.transform import TransformSection
from BrainPrepLib.panel.widgets.section import PanelContext, Section, plain_label, row
from BrainPrepLib.panel.words import _
from BrainPrepLib.scene.mrml import parameters
from BrainPrepLib.scene.views import slices

_MOST_LISTED = 24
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
        tip = _("Give both label maps for Dice by structure, or the template's alone to carry it onto the scan")
        self.form.addRow(_("Scan's labels:"), self.companion("labels", _LABELS, tip))
        self.form.addRow(_("Template's labels:"), self.companion("template_labels", _LABELS, tip, self._carry))
        self.worst = self.button(_("Go to worst"), self._go_to_worst, _("Centre the views on the largest disagreement"))
        self.form.addRow(self.worst)
        self.metrics = plain_label()
        self.form.addRow(self.metrics)
        self.carry = TransformSection(context)
        self.form.addRow(self.carry.widget)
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
        self.screen.views.current = "agreement"
        self.session.scoring.show_when_known()

    def _carry(self) -> None:
        self.screen.views.current = "atlas"
        self.session.scoring.show_when_known()

    def _choose_file(self) -> None:
        scan = self.screen.node
        if scan is not None and (path := self.ask_file(_("Choose a reference mask or label map"))) is not None:
            parameters.set_companion(scan, "reference", None)
            self.screen.report()
            self.session.scoring.use_file("reference", path)
            self._score()

    def _drop_file(self) -> None:
        self.session.scoring.use_file("reference", None)
        self.messages.note_change()

    def _go_to_worst(self) -> None:
        comparison = self.session.scoring.comparison
        if comparison is not None and comparison.worst_point is not None:
            self.screen.show_view("agreement")
            slices.centre_on(self.screen.scene, self.screen.to_shown(comparison.worst_point))

    def refresh(self) -> None:
        super().refresh()
        self.carry.refresh()
        scoring, metrics = self.session.scoring, self.session.scoring.metrics
        file = None if self.chosen_companion("reference") else scoring.own_references.get("reference")
        self.in_use.setText("" if file is None else file.name if isinstance(file, Path) else _("as the scene kept it"))
        self.reference.setVisible(file is None)
        for widget in (self.in_use, self.from_scene):
            widget.setVisible(file is not None)
        self.file.setEnabled(self.screen.node is not None)
        self.worst.setEnabled(scoring.comparison is not None and scoring.comparison.worst_point is not None)
        shown = {title: metrics[name] for name, title in self._titles.items() if name in metrics}
        shown |= {name[6:]: value for name, value in metrics.items() if name.startswith("dice: ")}
        parts = [f"{title} {value:.3f}".replace(" ", "\N{NO-BREAK SPACE}") for title, value in shown.items()]
        volumes = {} if scoring.scores is None else scoring.scores.volumes
        listed = [f"{label}:\N{NO-BREAK SPACE}{ml:.3g}" for label, ml in list(volumes.items())[:_MOST_LISTED]]
        if volumes:
            parts += [_("Carried labels, ml (all are in the table node)"), *listed]
        self.metrics.setText(" · ".join(parts))
