"""The one-click views: what each slice view shows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import vtk

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.methods.result import Stage
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.quality import pictures
from BrainPrepLib.scene import nodes
from BrainPrepLib.scene.helpers import Helpers
from BrainPrepLib.scene.nodes import Node
from BrainPrepLib.scene.outputs import ROLE, Outputs

ORIENTATIONS = {"Red": "Axial", "Yellow": "Sagittal", "Green": "Coronal"}
TWIN = "+"
"""What Slicer's three-over-three layout adds to the names of its second row."""

# Each view's title, and the output that it needs.
VIEWS = {
    "mask": ("Mask", "mask"),
    "before and after": ("Before / after", "brain"),
    "field": ("Field", "field"),
    "agreement": ("Dice overlay", "agreement"),
    "phase": ("Phase", "phase"),
    "registered": ("On template", "registered"),
    "checkerboard": ("Checkerboard", "registered"),
    "edges": ("Template edges", "registered"),
}


@dataclass
class _Layers:
    background: Node | None
    foreground: Node | None = None
    label: Node | None = None
    outlines: list[Node] = field(default_factory=list)
    second_row: Node | None = None
    in_template: bool = False


class Views:
    """`set_layout` is the host's: it shows three slice views, or six if told True."""

    def __init__(self, scene: Any, set_layout: Callable[[bool], None]) -> None:
        self._scene, self._set_layout = scene, set_layout
        self._helpers = Helpers(scene)
        self.current = "mask"
        self.overlay = True
        self.opacity = 0.7
        self._links: list[tuple[Node, int]] = []
        self._linking = False
        self._framed: tuple[str, bool] | None = None

    @staticmethod
    def available(outputs: Outputs | None) -> list[str]:
        return [] if outputs is None else [name for name, (_, role) in VIEWS.items() if outputs.get(role) is not None]

    def _slice_nodes(self) -> list[Node]:
        names = (name + row for row in ("", TWIN) for name in ORIENTATIONS)
        return [node for name in names if (node := self._scene.GetSingletonNode(name, "vtkMRMLSliceNode"))]

    def show(self, source: Node | None, outputs: Outputs | None) -> None:
        """The current view, or the plain scan if its output is missing. The choice stays for the next case."""
        available = self.available(outputs)
        if outputs is None or not available:
            self._apply(_Layers(source), source, source)
            return
        layers = self._layers(self.current if self.current in available else available[0], outputs)
        self._apply(layers, source, layers.background if layers.in_template else outputs.get("brain"))

    def show_stage(self, source: Node, stage: Stage, settings: Settings) -> None:
        node = self._helpers.volume("stage", stage.image, (0, 1.2))
        if stage.in_template and settings.template_path is not None:
            layers = _Layers(node, outlines=[self._helpers.edges(settings.template_path)], in_template=True)
            self._apply(layers, source, self._helpers.template(settings.template_path))
        else:
            self._apply(_Layers(node), source, node)

    def _layers(self, view: str, outputs: Outputs) -> _Layers:
        source, node, summary = outputs.source, outputs.get(VIEWS[view][1]), outputs.summary()
        template: Path | None = None if summary is None else Settings.from_json(summary["settings"]).template_path
        if VIEWS[view][1] != "registered":
            return {
                "mask": _Layers(source, outlines=[node]),
                "before and after": _Layers(source, second_row=node),
                "field": _Layers(source, foreground=node),
                "agreement": _Layers(source, label=node),
                "phase": _Layers(node),
            }[view]
        if template is None or not template.exists():
            return _Layers(node, in_template=True)
        if view == "registered":
            return _Layers(self._helpers.template(template), foreground=node, in_template=True)
        if view == "edges":
            return _Layers(node, outlines=[self._helpers.edges(template)], in_template=True)
        return _Layers(self._helpers.checkerboard(node, template) if self.overlay else node, in_template=True)

    def _apply(self, layers: _Layers, source: Node | None, subject: Node | None) -> None:
        self._set_layout(layers.second_row is not None)
        for view in self._slice_nodes():
            name = view.GetLayoutName()
            composite = self._scene.GetSingletonNode(name, "vtkMRMLSliceCompositeNode")
            shown = (
                (layers.second_row, None, None)
                if name.endswith(TWIN)
                else (layers.background, layers.foreground, layers.label)
            )
            if composite is not None:
                was_modifying = composite.StartModify()
                background, foreground, label = (None if node is None else node.GetID() for node in shown)
                composite.SetBackgroundVolumeID(background)
                composite.SetForegroundVolumeID(foreground if self.overlay else None)
                composite.SetLabelVolumeID(label if self.overlay else None)
                composite.SetForegroundOpacity(self.opacity)
                composite.EndModify(was_modifying)
        for node in nodes.of_class(self._scene, "vtkMRMLSegmentationNode"):
            if node.GetAttribute(ROLE) and node.GetDisplayNode() is not None:
                node.GetDisplayNode().SetVisibility(self.overlay and node in layers.outlines)
        for legend in nodes.of_class(self._scene, "vtkMRMLColorLegendDisplayNode"):
            legend.Modified()  # in slicer-core it does not notice by itself that its volume is now on show
        self.unlink()
        framed = ("" if source is None else source.GetID() + (subject is source) * " alone", layers.in_template)
        if subject is not None and subject.GetImageData() is not None and framed != self._framed:
            self._frame(subject)
        self._framed = framed
        if layers.second_row is not None:
            self._link()

    def _frame(self, subject: Node) -> None:
        """Centre and zoom on a brain. Done once for each scan and space, so that the user's place is kept."""
        bounds = np.zeros(6)
        subject.GetRASBounds(bounds)
        centre, width = bounds.reshape(3, 2).mean(axis=1), float(np.ptp(bounds.reshape(3, 2), axis=1).max())
        if subject.GetAttribute(ROLE) and subject.GetParentTransformNode() is None:
            volume = nodes.node_volume(subject)
            centre, width = pictures.framing(volume.thinned(3 * float(volume.grid.spacing.min())))
            centre[0] += 0.02 * width  # off the midline, which shows little but the fissure
        for view in self._slice_nodes():
            view.SetOrientation(ORIENTATIONS[view.GetLayoutName().removesuffix(TWIN)])
            view.SetXYZOrigin(0, 0, 0)
            _zoom(view, width)
        self.jump(centre)

    def jump(self, point: Array) -> None:
        for view in self._slice_nodes():
            view.JumpSliceByCentering(*point)

    def position(self) -> Array:
        """Where the three slices meet."""
        views = self._slice_nodes()[:3]
        frames = np.array(
            [[[view.GetSliceToRAS().GetElement(r, c) for c in (2, 3)] for r in range(3)] for view in views]
        )
        if len(frames) == 0:
            return np.zeros(3)
        normals, points = frames[..., 0], frames[..., 1]
        return np.asarray(np.linalg.lstsq(normals, (normals * points).sum(axis=1), rcond=None)[0])

    def _link(self) -> None:
        for name in ORIENTATIONS:
            pair = [self._scene.GetSingletonNode(name + row, "vtkMRMLSliceNode") for row in ("", TWIN)]
            if None not in pair:
                self._follow(*pair)
                for leader, follower in (pair, pair[::-1]):
                    tag = leader.AddObserver(
                        vtk.vtkCommand.ModifiedEvent, lambda *_, a=leader, b=follower: self._follow(a, b)
                    )
                    self._links.append((leader, tag))

    def _follow(self, leader: Node, follower: Node) -> None:
        if self._linking:
            return
        self._linking = True
        try:
            follower.GetSliceToRAS().DeepCopy(leader.GetSliceToRAS())
            follower.SetXYZOrigin(*leader.GetXYZOrigin())
            _zoom(follower, min(leader.GetFieldOfView()[:2]))
            follower.UpdateMatrices()
        finally:
            self._linking = False

    def unlink(self) -> None:
        for node, tag in self._links:
            node.RemoveObserver(tag)
        self._links = []

    def forget(self) -> None:
        """The scene was closed or replaced."""
        self.unlink()
        self._framed = None


def _zoom(view: Node, width: float) -> None:
    """Fit `width` mm into the view's shorter side."""
    columns, rows, _ = view.GetDimensions()
    step = width / max(min(columns, rows), 1)
    view.SetFieldOfView(step * columns, step * rows, view.GetFieldOfView()[2])
