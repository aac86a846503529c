"""The one-click views: what each slice view shows. Views change only when the user asks for one."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import vtk

from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.methods.result import Stage
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.quality import pictures
from BrainPrepLib.scene import display, nodes
from BrainPrepLib.scene.aids import ViewingAids
from BrainPrepLib.scene.nodes import ROLE, Node
from BrainPrepLib.scene.outputs import Outputs, all_outputs

ORIENTATIONS = {"Red": "Axial", "Yellow": "Sagittal", "Green": "Coronal"}
TWIN = "+"
"""What Slicer's three-over-three layout adds to the names of its second row."""

SLICES, PAIRS, LIGHT_BOX = "slices", "pairs", "light-box"
"""How a host can arrange its views: three slices; those over their twins; or the light-box beside them."""

# The output that each view needs.
VIEWS = {
    "mask": "mask",
    "before and after": "brain",
    "field": "field",
    "agreement": "agreement",
    "phase": "phase",
    "registered": "registered",
    "checkerboard": "registered",
    "edges": "registered",
}


@dataclass
class Layers:
    background: Node | None
    foreground: Node | None = None
    label: Node | None = None
    outlines: list[Node] = field(default_factory=list)
    second_row: Node | None = None
    in_template: bool = False


class Views:
    """`arrange` is the host's. It takes an arrangement, and whether to insist on it over one that the user made."""

    def __init__(self, scene: Any, arrange: Callable[[str, bool], None]) -> None:
        self._scene, self._arrange = scene, arrange
        self._aids = ViewingAids(scene)
        self.current = "mask"
        self.light_box = False
        self.overlay = True
        self.opacity = 0.7
        self._links: list[tuple[Node, int]] = []
        self._linking = False
        self._framed: tuple[str, bool] | None = None
        self._adopted = ""
        self.layers = Layers(None)
        """What was last asked for."""

    @staticmethod
    def available(outputs: Outputs | None) -> list[str]:
        return [] if outputs is None else [name for name, role in VIEWS.items() if outputs.get(role) is not None]

    def chosen(self, outputs: Outputs | None) -> str:
        """The current view, or the first that these outputs allow. The choice itself stays for the next case."""
        available = self.available(outputs)
        return self.current if self.current in available else next(iter(available), "")

    def show(self, source: Node | None, outputs: Outputs | None, *, insist: bool = False) -> None:
        view = self.chosen(outputs)
        if outputs is None or not view:
            self._apply(Layers(source), source, source, insist)
            return
        layers = self._layers(view, outputs)
        if view == "field":
            display.style_field(layers.foreground)
            display.set_window(layers.foreground, pictures.field_range(nodes.voxels(layers.foreground)))
        if layers.second_row is not None:
            self._match_brightness(outputs)
        self._apply(layers, source, layers.background if layers.in_template else outputs.get("brain"), insist)

    def update(self, outputs: Outputs | None) -> None:
        """The outputs have changed: make again what is on show and made from them, and leave the views alone."""
        board = self._aids.find("checkerboard")
        if outputs is not None and board is not None and self.layers.background is board and outputs.get("registered"):
            self._layers("checkerboard", outputs)

    def adopt(self, source: Node) -> None:
        """Leave the views where they are for this scan, because the user has placed them."""
        self._adopted = source.GetID()

    @staticmethod
    def _match_brightness(outputs: Outputs) -> None:
        """Window the scan like the brain, so that only the correction differs between the two."""
        source, brain = outputs.source, outputs.get("brain")
        before, after = (nodes.voxels(node)[::3, ::3, ::3] for node in (source, brain))
        if before.shape == after.shape and (mean := float(before[after != 0].sum(dtype=float))) > 0:
            scale, shown = mean / float(after.sum(dtype=float)), brain.GetDisplayNode()  # type: ignore[union-attr]
            source.CreateDefaultDisplayNodes()
            source.GetDisplayNode().SetAutoWindowLevel(False)
            source.GetDisplayNode().SetWindowLevel(scale * shown.GetWindow(), scale * shown.GetLevel())

    def show_stage(self, source: Node, stage: Stage, settings: Settings) -> None:
        node = self._aids.volume("stage", stage.image, (0, 1.2))
        if stage.in_template and settings.template_path is not None:
            layers = Layers(node, outlines=[self._aids.edges(settings.template_path)], in_template=True)
            self._apply(layers, source, self._aids.template(settings.template_path))
        else:
            self._apply(Layers(node), source, node)

    def _layers(self, view: str, outputs: Outputs) -> Layers:
        source, node, summary = outputs.source, outputs.get(VIEWS[view]), outputs.summary()
        template: Path | None = None if summary is None else Settings.from_json(summary["settings"]).template_path
        if VIEWS[view] != "registered":
            return {
                "mask": Layers(source, outlines=[node]),
                "before and after": Layers(source, second_row=node),
                "field": Layers(source, foreground=node),
                "agreement": Layers(source, label=node),
                "phase": Layers(node),
            }[view]
        if template is None or not template.exists():
            return Layers(node, in_template=True)
        if view == "registered":
            return Layers(self._aids.template(template), foreground=node, in_template=True)
        if view == "edges":
            return Layers(node, outlines=[self._aids.edges(template)], in_template=True)
        return Layers(self._aids.checkerboard(node, template) if self.overlay else node, in_template=True)

    def _apply(self, layers: Layers, source: Node | None, subject: Node | None, insist: bool = False) -> None:
        self.unlink()
        self.layers = layers
        self._arrange(PAIRS if layers.second_row is not None else LIGHT_BOX if self.light_box else SLICES, insist)
        for view in slice_nodes(self._scene):
            name = view.GetLayoutName()
            composite = self._scene.GetSingletonNode(name, "vtkMRMLSliceCompositeNode")
            shown = (
                (layers.second_row, None, None)
                if name.endswith(TWIN) and layers.second_row is not None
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
        self._show_only_surface_of(source)
        name = "" if source is None else source.GetID()
        framed, placed = (name + (subject is source) * " alone", layers.in_template), self._adopted == name
        self._adopted = name if placed and not layers.in_template else ""
        if subject is not None and subject.GetImageData() is not None and framed != self._framed and not self._adopted:
            self._frame(subject)
        self._framed = framed
        if layers.second_row is not None:
            self._link()

    def _show_only_surface_of(self, source: Node | None) -> None:
        for node in nodes.of_class(self._scene, "vtkMRMLModelNode"):
            if node.GetAttribute(ROLE) and node.GetDisplayNode() is not None:
                node.SetDisplayVisibility(source is not None and node in all_outputs(self._scene, source))

    def _frame(self, subject: Node) -> None:
        """Centre and zoom on a brain. Done once for each scan and space, so that the user's place is kept."""
        centre, width = nodes.centre_and_width(subject)
        if subject.GetAttribute(ROLE) and subject.GetParentTransformNode() is None:
            volume = nodes.node_volume(subject)
            centre, width = pictures.framing(volume.thinned(3 * float(volume.grid.spacing.min())))
            centre[0] += 0.02 * width  # off the midline, which shows little but the fissure
        for view in slice_nodes(self._scene):
            view.SetOrientation(ORIENTATIONS[view.GetLayoutName().removesuffix(TWIN)])
            view.SetXYZOrigin(0, 0, 0)
            _zoom(view, width)
        self.jump(centre)

    def jump(self, point: Array, within: Node | None = None) -> None:
        """Centre the views on a point: as they draw it, or in the world in which `within` is processed."""
        point = point if within is None else transform_points(nodes.world_to_shown(within), point)
        for view in slice_nodes(self._scene):
            view.JumpSliceByCentering(*point)

    def slide(self, along: Array, point: Array, within: Node) -> None:
        """Move the slices to `point` along the world axes where `along` is true, without panning any view."""
        here = transform_points(np.linalg.inv(nodes.world_to_shown(within)), self.position())
        target = transform_points(nodes.world_to_shown(within), np.where(along, point, here))
        for view in slice_nodes(self._scene):
            view.JumpSliceByOffsetting(*target)

    def position(self) -> Array:
        return meeting_point(self._scene)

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
        """Drop what is remembered of the views, after the scene was closed or replaced."""
        self.unlink()
        self._framed, self._adopted, self.layers = None, "", Layers(None)


def slice_nodes(scene: Any) -> list[Node]:
    names = (name + row for row in ("", TWIN) for name in ORIENTATIONS)
    return [node for name in names if (node := scene.GetSingletonNode(name, "vtkMRMLSliceNode"))]


def meeting_point(scene: Any) -> Array:
    """Where the three slices meet."""
    views = slice_nodes(scene)[:3]
    frames = np.array([[[view.GetSliceToRAS().GetElement(r, c) for c in (2, 3)] for r in range(3)] for view in views])
    if len(frames) == 0:
        return np.zeros(3)
    normals, points = frames[..., 0], frames[..., 1]
    return np.asarray(np.linalg.lstsq(normals, (normals * points).sum(axis=1), rcond=None)[0])


def _zoom(view: Node, width: float) -> None:
    """Fit `width` mm into the view's shorter side."""
    columns, rows, _ = view.GetDimensions()
    step = width / max(min(columns, rows), 1)
    view.SetFieldOfView(step * columns, step * rows, view.GetFieldOfView()[2])
