"""The scene as a picture of the workspace. Call `report` before an action, and `draw` after it."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.user_masks import misplacement, with_lesion
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.scene.mrml import display, nodes, parameters
from BrainPrepLib.scene.mrml.input_node import InputNode, remove_borrowed
from BrainPrepLib.scene.mrml.nodes import Node
from BrainPrepLib.scene.mrml.outputs import CHANGE, CORRECTED, ORIGINAL, Outputs, add_scan_node, scans_in
from BrainPrepLib.scene.mrml.sources import NodeSource, chosen_lesion
from BrainPrepLib.scene.sync.drawing import Drawing
from BrainPrepLib.scene.sync.markups import VisitMarkups
from BrainPrepLib.scene.sync.references import References, kept_references
from BrainPrepLib.scene.sync.visit_nodes import ScanNodes, VisitNodes, side_by_side
from BrainPrepLib.scene.views import slices
from BrainPrepLib.scene.views.slice_views import Views, belongs
from BrainPrepLib.scene.views.view_table import LESIONS, WITH_HEAD
from BrainPrepLib.scene.views.windows import Windows
from BrainPrepLib.workspace.scan.series import VisitSeries
from BrainPrepLib.workspace.scan.session import Session
from BrainPrepLib.workspace.scan.source import FileSource


class Screen:
    """`arrange` is the host's, and `visible` gives the names of the views that the host does not hide."""

    def __init__(
        self,
        scene: Any,
        session: Session,
        arrange: Callable[[str, bool, str], None],
        visible: Callable[[], Collection[str]],
    ) -> None:
        self.scene, self._session, self._visible = scene, session, visible
        self._markups = VisitMarkups(scene)
        self._before_flicker = ""
        """The view that gave way to the original, and comes back after it."""
        self.views, self.windows = Views(scene, arrange), Windows()
        self._sources: dict[Node, NodeSource] = {}
        self._opening = session.opening
        self._drawn, self._visit_nodes = self._nothing(), VisitNodes(scene, session, self.windows)
        self._references = References(session)
        self._drawing: Drawing | None = None
        self._written: tuple[Node | None, Settings] | None = None
        self._stamp: object = None
        """Of the parameter node, as it was left."""
        self._marked: Array | None = None
        self._closed = False

    @property
    def node(self) -> Node | None:
        """The open scan's."""
        return self._drawn.input_node.node

    @property
    def drawing(self) -> Drawing | None:
        return self._drawing

    @property
    def outputs(self) -> Outputs | None:
        return None if self._drawing is None else self._drawing.outputs

    def _source_of(self, node: Node) -> NodeSource:
        self._sources = {each: source for each, source in self._sources.items() if each.GetScene() is not None}
        return self._sources.setdefault(node, NodeSource(node))

    def users_scans(self) -> list[Node]:
        """The scene's volumes, without one that a review has brought."""
        brought = [*self._visit_nodes.nodes, self.node] if self._drawn.input_node.borrowed else self._visit_nodes.nodes
        return [node for node in scans_in(self.scene) if node not in brought]

    def add_file(self, file: FileSource) -> Node:
        node = add_scan_node(self.scene, file.name, Patch.filling(file.scan.volume))
        self._sources[node] = NodeSource(node, file)
        return node

    def add_lesion(self, path: Path) -> str:
        """Load a mask as a label map, and make it the open scan's lesion. Gives any doubt about its place."""
        from BrainPrepLib.formats.masks import read_mask  # it needs nibabel, which the panel can open without

        assert self.node is not None
        marked = with_lesion(Scan(nodes.node_volume(self.node)), read_mask(path, of_brain=False)[0])
        if (lesion := marked.lesion) is None:
            raise InputError(f"{path}: this mask is empty; choose one that marks the lesion")
        node = self.scene.AddNewNodeByClass("vtkMRMLLabelMapVolumeNode", self.scene.GenerateUniqueName(path.name))
        nodes.write_volume(node, lesion)
        node.CreateDefaultDisplayNodes()
        parameters.set_companion(self.node, "lesion", node)
        self._session.messages.note_change()
        return " ".join((*marked.flags, *marked.notes))

    def apply(self, *, keep_edits: bool = True) -> None:
        """Process the open scan, with the lesion that is chosen for it."""
        self._session.edit_state.apply(
            keep_edits=keep_edits, lesion=None if self.node is None else chosen_lesion(self.node)
        )
        drawn = None if self.node is None else parameters.companion(self.node, "lesion")
        if drawn is None or not drawn.IsA("vtkMRMLVolumeNode"):
            return
        if flag := misplacement(nodes.node_volume(drawn).grid, nodes.node_volume(self.node).grid):
            self._session.messages.notify(flag)

    def choose(self, node: Node | None, settings: Settings | None = None, *, show: bool = True) -> None:
        """Make a volume of the scene the open scan."""
        if node is not self.node or settings is not None:
            self._open(node, settings)
        if show:
            self._session.messages.request_show()

    def _open(self, node: Node | None, settings: Settings | None) -> None:
        session = self._session
        self._report_strokes(at_once=True)
        if node is None:
            session.open(None, settings)
            return
        settings = settings or (session.settings if session.source is None else session.settings.without_live_value())
        try:
            references = kept_references(Outputs(node, settings.method))
        except InputError:
            references = {}
        session.open(self._source_of(node), parameters.with_own_value(settings, node), references)

    def take(self, node: Node) -> None:
        """Choose a scan that the user has loaded. If they have put it into the views, those stay where they are."""
        in_views = all(slices.layers_of(view)[0] is node for view in self.views.in_sight()[:3])
        self.choose(node, show=not in_views)
        self.draw()
        if in_views and self._session.edit_state.result is None:
            self.views.adopt(node)
        elif in_views:
            self.show()

    def report(self, *, at_once: bool = True) -> None:
        """Tell the workspace what the user, a script or a loaded scene has changed in the nodes."""
        drawing = self._drawing
        replaced = drawing is not None and drawing.replaced
        self._report_strokes(at_once=at_once)
        if replaced or (self._opening == self._session.opening and parameters.stamp(self.scene) != self._stamp):
            self._stamp = parameters.stamp(self.scene)
            self._open(parameters.source(self.scene), parameters.settings(self.scene))
        elif drawing is not None:
            drawing.outputs.follow_scan()
            self._references.report(drawing.outputs)
            self.windows.watch()
        self._watch()

    def _report_strokes(self, *, at_once: bool) -> None:
        drawing = self._drawing
        if drawing is not None and not drawing.replaced and drawing.outputs.source.GetScene() is not None:
            drawing.report(at_once=at_once)

    def draw(self) -> None:
        session = self._session
        showed_head = self._shows_head()
        if self._closed:
            self._closed = False
            self.views.rearrange()
        self.views.visit = tuple(series.name for series in session.visit)
        if self._opening != session.opening:
            self._bind()
        if self._written != (self.node, session.settings):
            self._written = self.node, session.settings
            parameters.write(self.scene, self.node, session.settings)
            self._stamp = parameters.stamp(self.scene)
        if self.node is not None and self.node.GetScene() is not None:
            self._draw_edit_state(self.node)
        if session.messages.take_show_request() or (showed_head and not self._shows_head() and self._is_blank()):
            self.show()
        self._draw_series()
        self._watch()

    def draws(self, volume: Node | None) -> bool:
        """Whether a volume is a picture of the open scan."""
        return volume is not None and belongs(volume, self.node)

    def _shows_head(self) -> bool:
        backgrounds = (slices.layers_of(view)[0] for view in self.views.in_sight()[:1])
        return any(node is not None and node.GetAttribute(nodes.ROLE) in (CORRECTED, ORIGINAL) for node in backgrounds)

    def _is_blank(self) -> bool:
        return any(slices.layers_of(view)[0] is None for view in self.views.in_sight())

    def _bind(self) -> None:
        session, left = self._session, self._drawn
        self._opening, self._drawing, self._marked = session.opening, None, None
        self._drawn, self._references = self._nothing(), References(session)
        self.windows.let_go()
        self._end_flicker()
        self._drawn = self._visit_nodes.swap(left)
        if self.node is not None and session.review_place is not None:
            parameters.set_review(self.node, *session.review_place)

    def _nothing(self) -> ScanNodes:
        return ScanNodes(None, InputNode(self.scene, None, under_review=False), {})

    def series_views(self) -> list[tuple[Node, VisitSeries]]:
        """Those in sight, each with the series that belongs in it."""
        name = "" if self._session.source is None else self._session.source.name
        views = [] if self.views.shows_tiles else self.views.series_in_sight()
        return list(zip(views, side_by_side(self._session.visit, name), strict=False))

    def _draw_series(self) -> None:
        places = self.series_views()
        drawn = self._visit_nodes.lay_out(places, self.views, self.node, self._drawing)
        visible = self._visible() if places else ()
        hidden = {series.name for view, series in places if view.GetLayoutName() not in visible}
        self._session.note_series_in_views([name for name in drawn if name not in hidden])

    @property
    def open_scan_is_covered(self) -> bool:
        """Whether the view of another series has been enlarged over all views of the open one."""
        places = self.series_views()
        own = [*self.views.in_sight(), *(view for view, series in places if series.source is self._session.source)]
        return bool(places) and not {view.GetLayoutName() for view in own} & set(self._visible())

    @property
    def saved_review(self) -> tuple[Path, str] | None:
        """The study and the case that a loaded scene was saved in, while its scan is the open one."""
        return None if self.node is None or self._session.under_review else parameters.review(self.node)

    def follow_patient(self) -> bool:
        """Hide the markups of the visit that was left. True if another is on screen since this was last called."""
        session = self._session
        if session.source is None:  # between two cases
            return False
        visit = "/".join(self.views.visit) or session.source.name
        return self._markups.follow(visit if session.under_review else None)

    def remove_saved_review(self) -> None:
        """The review that is gone back to brings its own nodes. A scan that was changed since the loading stays."""
        changed = self.node if self._session.edit_state.can_undo else None
        self.choose(None)
        self.draw()
        remove_borrowed(self.scene, changed)

    def harden_transforms(self, scans: list[Node] | None = None) -> None:
        """Resample each of these volumes, or of the user's, that lies under a non-linear transform."""
        for node in filter(nodes.is_warped, scans or self.users_scans()):
            node.HardenTransform()
        self._session.messages.clear()
        self._session.messages.notify("The slices are even now, and the scan can be processed.")
        self._session.messages.request_show()

    def draw_other_series(self) -> None:
        """For a timer: bring the visit's other series into the scene, once the open one is on screen."""
        if self._opening == self._session.opening and not self._session.edit_state.changing:
            self._visit_nodes.draw()
            self._draw_series()

    def _draw_edit_state(self, node: Node) -> None:
        session, edit_state, method = self._session, self._session.edit_state, self._session.settings.method
        if method not in (drawings := self._drawn.drawings):
            outputs = Outputs(node, method)
            drawings[method] = Drawing(edit_state, outputs, session.messages, read_from_nodes=not session.under_review)
        drawing, switched = drawings[method], drawings[method] is not self._drawing
        self._drawing = drawing
        drawing.take_over(edit_state)
        if switched:
            self.windows.let_go()
            drawing.report(at_once=True)
        if (drawing.draw() or switched) and edit_state.result is not None:
            self.windows.load(drawing.outputs, edit_state.result)
            self.views.update(drawing)
        if edit_state.preview is None or (head := drawing.outputs.get(CORRECTED)) is None:
            drawing.head.refresh()
        else:
            drawing.head.refresh(slices.cut_box(view, nodes.shown_grid(head)) for view in self.views.in_sight())
        if drawing.draw_lesion():
            session.messages.request_show()
        drawing.draw_scores(session.scoring.scores)
        self._references.draw(node)
        for fixed in filter(None, map(drawing.outputs.get, ("field", CHANGE))):
            display.hold_window(fixed)

    def _watch(self) -> None:
        if self._opening == self._session.opening:
            current = self._drawing is None or self._drawing.is_current
            self._session.note_views(self.views.watch(self.node, self._drawing) and current)

    def show(self, *, insist: bool = False) -> None:
        """Put the open scan into the slice views. Call it only when the user has asked to see something."""
        if self._drawing is not None:
            self._drawing.mend()
        self.views.show(self.node, self._drawing, insist=insist)
        self.windows.apply()
        if self.views.in_template:
            self._session.edit_state.preview_registered()
        self._session.messages.note_change()

    def show_view(self, name: str) -> None:
        self.views.current, self._before_flicker = name, ""
        self.show(insist=True)

    def show_correction(self) -> None:
        """λ is about to change, so see to it that the change will be seen."""
        if self._drawing is not None and self._drawing.head.is_corrected and not self.views.follows_field:
            self._end_flicker()
            self.show()
            if not self.views.follows_field:  # an overlay that is switched off
                self.show_view("mask")

    def flicker(self) -> None:
        """Between the corrected head and the original, or between the two visits of a changed lesion.

        Any other view gives way to the original, and comes back.
        """
        views = self.views
        if self._before_flicker:
            self._end_flicker()
        elif views.chosen(self._drawing) == LESIONS:
            views.earlier_in_place = not views.earlier_in_place
        elif views.chosen(self._drawing) in WITH_HEAD:
            views.original = views.follows_field
        else:
            self._before_flicker, views.current, views.original = views.current, "mask", True
        self.show()

    def _end_flicker(self) -> None:
        self.views.current, self.views.original = self._before_flicker or self.views.current, False
        self._before_flicker = ""

    def fit_head(self) -> None:
        self.views.frame_again()
        self.show()

    def reset_window(self) -> None:
        self.windows.reset()
        self.views.reset_windows()
        self._session.messages.note_change()

    def to_shown(self, point: Array) -> Array:
        """From the world in which the open scan is processed to where the views draw it."""
        source, node = self._session.source, self.node
        assert source is not None and node is not None
        return transform_points(nodes.shown_grid(node).voxel_to_world @ source.grid.world_to_voxel, point)

    def go_to_doubt(self) -> None:
        """Go to the place where the mask is most likely to be wrong, and mark it."""
        result = self._session.edit_state.result
        if result is None or result.doubtful_point is None:
            again = "" if result and result.edited else " To look for one, process the scan again."
            self._session.messages.notify(f"No doubtful place is known for this mask.{again}")
            return
        self.go_to_place(result.doubtful_point)

    def go_to_place(self, point: Array) -> None:
        """Move the slices to a place that the result names, and mark it."""
        self.views.overlay, self._marked = True, point
        self.show_view(self.views.current if self.views.current in WITH_HEAD else "mask")
        if (spot := self.spot) is not None:
            slices.bring_into_view(self.scene, spot)

    @property
    def spot(self) -> Array | None:
        """The marked place as the views draw it, for as long as the result names it."""
        result, node = self._session.edit_state.result, self.node
        if self._marked is None or result is None or not nodes.has_voxels(node):
            return None
        named = (point for point in (result.doubtful_point, *map(result.place_of, result.flags)) if point is not None)
        if all(abs(point - self._marked).max() > 0.01 for point in named):
            return None
        if not self.views.overlay or self.views.in_template:
            return None
        to_shown = nodes.shown_grid(node).voxel_to_world @ result.images["mask"].grid.world_to_voxel
        return transform_points(to_shown, self._marked)

    def take_scene(self) -> bool:
        """A scene has been loaded, or was there before the panel. True if it names a scan of its own."""
        before = self._session.opening
        self.report()
        self.views.drop_outdated()
        if self._session.opening == before:
            return False
        if self._session.source is None:
            self.draw()
            self.views.take_as_saved(None)
            return False
        self.draw()
        self.views.take_as_saved(self.node)
        # A scene of an earlier release shows the uncorrected scan, in planes that may cut through its slices.
        if self._is_blank() or (self._session.edit_state.result is not None and not parameters.view(self.scene)):
            self.show()
        return True

    def forget(self) -> None:
        """The scene is closing, with all its nodes."""
        self._opening, self._drawn = self._session.opening, self._nothing()
        self._sources, self._drawing, self._marked = {}, None, None
        self._visit_nodes.forget()
        self._written = self._stamp = None
        self.views.forget()
        self.windows.forget()
        self._session.messages.take_show_request()
        self._closed = True
