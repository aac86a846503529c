"""The one-click views: what each slice view shows. Views change only when the user asks for one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from BrainPrepLib.imaging.volume import Box, bounding_box
from BrainPrepLib.methods.core.result import Result, Stage
from BrainPrepLib.quality import pictures
from BrainPrepLib.scene.mrml import display, nodes, parameters
from BrainPrepLib.scene.mrml.aids import EDGES, ViewingAids
from BrainPrepLib.scene.mrml.nodes import ROLE, Node
from BrainPrepLib.scene.mrml.outputs import CHANGE, CHANGED_LESIONS, CORRECTED, ORIGINAL, scan_of
from BrainPrepLib.scene.sync.drawing import Drawing
from BrainPrepLib.scene.views import slices
from BrainPrepLib.scene.views.view_table import COMPARING, LESIONS, SERIES, VIEWS, WITH_HEAD

SLICES, PAIRS, LIGHT_BOX = "slices", "pairs", "light-box"
"""How a host can arrange its views: three slices; two rows of three; or the light-box beside them."""
OUTLINED = {EDGES: pictures.OUTLINE, "lesion": pictures.LESION}
"""The label maps that are drawn as outlines, by their roles, and their colours."""
_IN_TEMPLATE = ("registered", "template", "checkerboard")
_FOLLOW_THE_FIELD = (CORRECTED, "brain", "field", "registered", "checkerboard", CHANGE)


@dataclass(frozen=True)
class _Layers:
    background: Node | None
    foreground: Node | None = None
    label: Node | None = None
    outline: Node | None = None
    second_row: Node | None = None
    in_template: bool = False
    series: int = 0
    tiles: tuple[tuple[Node, Node | None], ...] = ()
    """The background and foreground of each view above the three, where those do not show the visit's series."""


class Views:
    """`arrange` is the host's: see `Host.arrange`."""

    def __init__(self, scene: Any, arrange: Callable[[str, bool, str], None]) -> None:
        self._scene, self._arrange = scene, arrange
        self._aids, self._linked_views = ViewingAids(scene), slices.LinkedViews(scene)
        self.current = "mask"
        self.light_box = False
        self.overlay = True
        self.original = False
        """Whether the scan as it came stands in for the corrected head."""
        self.earlier_in_place = False
        """Among the changed lesions, whether the earlier visit stands in for this one."""
        self.is_enlarged = False
        """Whether the views have been zoomed to a changed lesion, which is undone when their view is left."""
        self.shows_tiles = False
        self.opacity = 0.7
        self.visit: tuple[str, ...] = ()
        """The names of the open scan's visit. Within it, the views keep their place from one series to the next."""
        self._arrangement, self._first = SLICES, "Red"
        self._given_back = False
        self._framed: tuple[object, ...] = ()
        self._placed = ""
        """The ID of the scan that the user has put into the views by themselves."""
        self._hidden: list[Node] | None = None
        """While the views show another volume, what was hidden so as not to lie on it."""

    def available(self, drawing: Drawing | None) -> list[str]:
        if drawing is None or drawing.edit_state.result is None:
            return []
        has_earlier = drawing.edit_state.earlier_visit is not None
        offered = dict.fromkeys(COMPARING, has_earlier) | {SERIES: bool(self.visit)}
        offered[LESIONS] = has_earlier and not drawing.edit_state.settings.spec.rodent
        return [
            name
            for name, view in VIEWS.items()
            if drawing.outputs.get(view.needs) is not None and offered.get(name, True)
        ]

    def chosen(self, drawing: Drawing | None) -> str:
        """The current view, or the first that these outputs allow. The choice itself stays for the next case."""
        available = self.available(drawing)
        return self.current if self.current in available else next(iter(available), "")

    @property
    def shows_light_box(self) -> bool:
        return self._arrangement == LIGHT_BOX

    def series_in_sight(self) -> list[Node]:
        shown = self._arrangement.startswith(SERIES) and not self._given_back
        return slices.series_nodes(self._scene, int(self._arrangement.split()[1])) if shown else []

    def in_sight(self) -> list[Node]:
        views = slices.slice_nodes(self._scene)
        return views if self._arrangement == PAIRS and not self._given_back else views[:3]

    def _roles_shown(self) -> set[str]:
        layers = (node for view in self.in_sight() for node in slices.layers_of(view))
        return {node.GetAttribute(ROLE) or "" for node in layers if node is not None}

    @property
    def in_template(self) -> bool:
        return not self._roles_shown().isdisjoint((*_IN_TEMPLATE, EDGES))

    @property
    def follows_field(self) -> bool:
        """Whether a change of λ would be seen."""
        return not self._roles_shown().isdisjoint(_FOLLOW_THE_FIELD)

    def show(self, source: Node | None, drawing: Drawing | None, *, insist: bool = False) -> None:
        view = self.chosen(drawing)
        if self.is_enlarged and view != LESIONS:
            self.is_enlarged = self.earlier_in_place = False
            self.frame_again()
        if drawing is None or not view:
            self._apply(_Layers(source, series=len(self.visit) if self.current == SERIES else 0), source, insist)
            self._frame(source, source, None)
            return
        layers, mask = self._layers(view, drawing), drawing.edit_state.mask
        self._apply(layers, source, insist)
        if view not in (*WITH_HEAD, LESIONS) and not self.visit:  # it would cost memory, and time at each change of λ
            drawing.outputs.discard(CORRECTED)
        if layers.in_template:
            self._frame(source, layers.background, None)
        else:
            self._frame(source, source, None if mask is None else mask.box)
        parameters.set_view(self._scene, view)

    def update(self, drawing: Drawing) -> None:
        """The outputs have changed: make again what is on show and made from them, and leave the views alone."""
        if "checkerboard" in self._roles_shown() and drawing.outputs.get("registered"):
            self._layers("checkerboard", drawing)
        if self.chosen(drawing) in COMPARING:
            self._layers(self.chosen(drawing), drawing)

    def show_stage(self, drawing: Drawing, stage: Stage) -> None:
        source, node = drawing.outputs.source, self._aids.volume("stage", stage.image, (0, 1.2))
        template = None if drawing.edit_state.result is None else drawing.edit_state.result.settings.template_path
        if stage.in_template and template is not None:
            self._apply(_Layers(node, label=self._aids.edges(template), in_template=True), source)
            self._frame(source, self._aids.template(template), None)
        else:
            self._apply(_Layers(node), source)
            self._frame(source, source, None if drawing.edit_state.mask is None else drawing.edit_state.mask.box)

    def _layers(self, view: str, drawing: Drawing) -> _Layers:
        node, head, result = drawing.outputs.get(VIEWS[view].needs), drawing.head, drawing.edit_state.result
        assert result is not None and node is not None
        lesion = drawing.outputs.get("lesion")
        if view == "field":
            display.style_field(node)
            display.set_window(node, pictures.field_range(nodes.voxels(node)))
            return _Layers(head.original(), foreground=node, label=lesion)
        if view == "before and after":
            return _Layers(head.original(), second_row=node)
        if view in COMPARING:
            return self._comparing(view, drawing, result)
        if view == "phase":
            return _Layers(node)
        if view == "jacobian":
            return _Layers(drawing.outputs.get("registered"), foreground=node, in_template=True)
        if VIEWS[view].on_head:
            background = head.original() if self.original else head.corrected()
            if VIEWS[view].needs != "mask":
                return _Layers(background, label=node)
            return _Layers(background, label=lesion, outline=node, series=len(self.visit) if view == SERIES else 0)
        template = result.settings.template_path
        if template is None or not template.exists():
            return _Layers(node, in_template=True)
        if view == "registered":
            return _Layers(self._aids.template(template), foreground=node, in_template=True)
        if view == "edges":
            return _Layers(node, label=self._aids.edges(template), in_template=True)
        return _Layers(self._aids.checkerboard(node, template) if self.overlay else node, in_template=True)

    def _comparing(self, view: str, drawing: Drawing, result: Result) -> _Layers:
        assert drawing.edit_state.earlier_visit is not None
        made = drawing.changes.pictures(result, drawing.edit_state.earlier_visit)
        if view == CHANGE:
            return _Layers(made.later, foreground=made.change)
        if view != LESIONS:
            return _Layers(made.earlier, second_row=made.later)
        middle = made.earlier if self.earlier_in_place else made.later
        tiles = (made.earlier, None), (middle, None), (made.later, made.change)
        return _Layers(drawing.head.corrected(), label=drawing.changes.outlines(), series=len(tiles), tiles=tiles)

    def _apply(self, layers: _Layers, source: Node | None, insist: bool = False) -> None:
        self._linked_views.unlink()
        self._arrangement = PAIRS if layers.second_row is not None else LIGHT_BOX if self.light_box else SLICES
        if layers.series:
            self._arrangement = f"{SERIES} {min(layers.series, slices.MOST_SERIES)}"
        if nodes.has_voxels(source) and not self._stays(not layers.in_template):
            self._first = "Red" if layers.in_template else slices.acquired_view(nodes.shown_grid(source))
        self.rearrange(insist=insist)
        for view in slices.slice_nodes(self._scene):
            if view.GetLayoutName().endswith(slices.SECOND_ROW) and layers.second_row is not None:
                self._fill(view, layers.second_row, None, None)
            else:
                self._fill(view, layers.background, layers.foreground if self.overlay else None, layers.label)
        self.shows_tiles = bool(layers.tiles)
        for view, (background, foreground) in zip(self.series_in_sight(), layers.tiles, strict=False):
            self._fill(view, background, foreground, layers.label)
        self._show_only(layers.outline if self.overlay else None, source)
        self._hidden = None

    def _fill(self, view: Node, background: Node | None, foreground: Node | None, label: Node | None) -> None:
        if (composite := slices.composite_of(view)) is not None:
            was_modifying = composite.StartModify()
            composite.SetBackgroundVolumeID(background and background.GetID())
            composite.SetForegroundVolumeID(foreground and foreground.GetID())
            composite.SetLabelVolumeID(label.GetID() if label and self.overlay else None)
            composite.SetForegroundOpacity(self.opacity)
            composite.EndModify(was_modifying)
        view.SetUseLabelOutline(label is not None and label.GetAttribute(ROLE) in (*OUTLINED, "atlas", CHANGED_LESIONS))

    def _ours(self, kind: str) -> list[Node]:
        return [n for n in nodes.of_class(self._scene, kind) if n.GetAttribute(ROLE) and n.GetDisplayNode() is not None]

    def _show_only(self, outline: Node | None, source: Node | None) -> None:
        for node in self._ours("vtkMRMLSegmentationNode"):
            node.GetDisplayNode().SetVisibility(node is outline)
        for node in self._ours("vtkMRMLModelNode"):
            node.SetDisplayVisibility(source is not None and scan_of(node) is source)

    def _stays(self, on_scan: bool) -> bool:
        return bool(self.visit) and self._framed[:2] == (self.visit, on_scan)

    def face(self, source: Node) -> Node:
        """Turn to this scan's own planes, and stay in place. Gives the view that any above the three follow."""
        place = slices.meeting_point(self._scene)
        slices.turn_to(self._scene, nodes.shown_grid(source))
        slices.slide_to(self._scene, place)
        return self._scene.GetSingletonNode(self._first, "vtkMRMLSliceNode")

    def _frame(self, source: Node | None, subject: Node | None, box: Box | None) -> None:
        """Once for each scan and space, so that the user's place is kept. `box` holds the brain, in `subject`."""
        if (
            source is not None
            and subject is not None
            and nodes.has_voxels(subject)
            and not self._stays(subject is source)
        ):
            grid = nodes.shown_grid(subject)
            planes = self.visit or source.GetID(), subject is source, grid.own_directions().round(3).tolist()
            placed = self._placed == source.GetID() and planes == self._framed[:3]
            if not placed and (*planes, box is None) != self._framed:
                fits = box is not None and all(span.stop <= n for span, n in zip(box, grid.shape, strict=True))
                whole = None if subject is source else bounding_box(nodes.voxels(subject))
                slices.frame(self._scene, grid, box if fits else whole)
                self._placed = ""
            self._framed = (*planes, box is None)
        if self._arrangement == PAIRS:
            self._linked_views.link()
        elif series := self.series_in_sight():
            self._linked_views.link([[self._first, *(view.GetLayoutName() for view in series)]])

    def frame_again(self) -> None:
        """Have the next `show` centre and zoom on the brain, as it does for a new scan."""
        self._framed, self._placed = (), ""

    def adopt(self, source: Node) -> None:
        """The user has put this scan into the views. Turn them to its planes, and leave them where they are."""
        grid, place = nodes.shown_grid(source), slices.meeting_point(self._scene)
        self._clear_overlays()
        self._show_only(None, source)
        slices.turn_to(self._scene, grid)
        slices.slide_to(self._scene, place)
        self._keep_place(source)

    def _keep_place(self, source: Node) -> None:
        self._placed, self._hidden = source.GetID(), None
        self._framed = source.GetID(), True, nodes.shown_grid(source).own_directions().round(3).tolist(), True

    def drop_outdated(self) -> None:
        self._aids.drop_outdated()

    def take_as_saved(self, source: Node | None) -> None:
        """A scene has been loaded, with views of its own."""
        self.forget()
        saved = parameters.view(self._scene)
        self.current = saved if saved in VIEWS and saved not in (SERIES, LESIONS) else self._guess()
        self.original = self.current in WITH_HEAD and ORIGINAL in self._roles_shown()
        if self.current in ("before and after", "earlier and now"):
            self._arrangement = PAIRS
            self._linked_views.link()
        self.rearrange()
        if source is not None and nodes.has_voxels(source) and saved and not self.in_template:
            self._keep_place(source)

    def _guess(self) -> str:
        """Scenes of earlier releases do not name their view."""
        roles = self._roles_shown()
        return next(
            (name for name in ("field", "agreement", "phase", "checkerboard", "registered") if name in roles), "mask"
        )

    def watch(self, source: Node | None, drawing: Drawing | None) -> bool:
        """Whether every view draws this scan and no other. Nothing of ours is left lying on another volume."""
        layers = [(view, *slices.layers_of(view)[:2]) for view in self.in_sight()]
        backgrounds = [background for _, background, _ in layers]
        blended = [over for view, _, over in layers if over and slices.composite_of(view).GetForegroundOpacity()]
        foreign = any(node is not None and not belongs(node, source) for node in backgrounds)
        if foreign and self._hidden is None:
            ours = (*self._ours("vtkMRMLSegmentationNode"), *self._ours("vtkMRMLModelNode"))
            self._hidden = [node for node in ours if node.GetDisplayVisibility()]
            self._clear_overlays()
            self._show_only(None, None)
            if self.visit:  # Slicer may have turned the views to that volume
                self.frame_again()
        elif not foreign and self._hidden is not None:
            for node in self._hidden:
                node.SetDisplayVisibility(bool(node.GetScene()) and scan_of(node) is source)
            self._hidden = None
        if source is not None and all(node is source for node in backgrounds) and self._framed[1:2] == (False,):
            # Segment Editor has put the scan into views that lay in the template's planes.
            self._clear_overlays()
            mask = None if drawing is None else drawing.edit_state.mask
            self._show_only(None if drawing is None else drawing.outputs.get("mask"), source)
            self._frame(source, source, None if mask is None else mask.box)
            self.current = "mask"
        if source is None:
            return not any(backgrounds) and not blended
        return all(node is not None and belongs(node, source) for node in (*backgrounds, *blended))

    def _clear_overlays(self) -> None:
        for view in slices.slice_nodes(self._scene):
            _, foreground, label = slices.layers_of(view)
            if foreground is not None and foreground.GetAttribute(ROLE):
                slices.composite_of(view).SetForegroundVolumeID(None)
            if label is not None and label.GetAttribute(ROLE):
                slices.composite_of(view).SetLabelVolumeID(None)
                view.SetUseLabelOutline(False)

    def reset_windows(self) -> None:
        self._aids.reset_windows()

    def give_back(self) -> None:
        """The module is left. Its light-box and its pairs of views go with it."""
        self._given_back = True
        self.rearrange()

    def take_again(self) -> None:
        self._given_back = False
        self.rearrange()

    def rearrange(self, *, insist: bool = False) -> None:
        self._arrange(SLICES if self._given_back else self._arrangement, insist, self._first)

    def forget(self) -> None:
        """Drop what is remembered of the views, after the scene was closed or replaced."""
        self._linked_views.unlink()
        self._framed, self._placed, self._hidden, self._arrangement = (), "", None, SLICES
        self.light_box = self.original = self.is_enlarged = self.shows_tiles = False


def belongs(node: Node, source: Node | None) -> bool:
    """The scan, what was made from it, or a viewing aid."""
    return source is not None and (
        node is source or (bool(node.GetAttribute(ROLE)) and scan_of(node) in (source, None))
    )
