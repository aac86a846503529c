"""The nodes of a visit's other series. They stay in the scene, so that a step to one of them only changes the views."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import slicer

from BrainPrepLib.methods.core.outputs import TRANSFORM
from BrainPrepLib.scene.mrml import nodes
from BrainPrepLib.scene.mrml.input_node import InputNode
from BrainPrepLib.scene.mrml.nodes import ROLE, TO_ANCHOR, Node
from BrainPrepLib.scene.mrml.outputs import Outputs
from BrainPrepLib.scene.sync.drawing import Drawing
from BrainPrepLib.scene.views import slices
from BrainPrepLib.scene.views.slice_views import Views
from BrainPrepLib.scene.views.windows import Windows
from BrainPrepLib.workspace.scan.series import VisitSeries
from BrainPrepLib.workspace.scan.session import Session
from BrainPrepLib.workspace.scan.source import ScanSource


@dataclass
class ScanNodes:
    source: ScanSource | None
    input_node: InputNode
    drawings: dict[str, Drawing]
    """By method."""

    def clear(self, next_source: ScanSource | None = None) -> None:
        self.input_node.clear(self.drawings.values(), next_source)


class VisitNodes:
    def __init__(self, scene: Any, session: Session, windows: Windows) -> None:
        self._scene, self._session, self._windows = scene, session, windows
        self._drawn: dict[int, ScanNodes] = {}
        self._outlined: dict[Node, list[Node]] = {}
        """The masks that are drawn in some views only."""

    def _series_of(self, source: ScanSource | None) -> VisitSeries | None:
        return next((each for each in self._session.visit if source is not None and each.source is source), None)

    @property
    def nodes(self) -> list[Node]:
        return [drawn.input_node.node for drawn in self._drawn.values()]

    def swap(self, left: ScanNodes) -> ScanNodes:
        """Put away what was open, and give the nodes of what is open now."""
        source = self._session.source
        if self._series_of(left.source) is not None:
            self._drawn[id(left.source)] = left
        else:
            left.clear(source)
        kept = self._drawn.pop(id(source), None)
        self._drop_outdated("" if source is None else source.name)
        if kept is not None and kept.input_node.node is not None and kept.input_node.node.GetScene() is not None:
            return kept
        return self._shelve(source, under_review=self._session.under_review)

    def _shelve(self, source: ScanSource | None, *, under_review: bool) -> ScanNodes:
        input_node, series = InputNode(self._scene, source, under_review=under_review), self._series_of(source)
        if (
            input_node.borrowed
            and input_node.node is not None
            and series is not None
            and not series.is_anchor
            and series.to_anchor is not None
        ):
            input_node.place = self._scene.AddNewNodeByClass(TRANSFORM, f"{series.name} to anchor")
            input_node.place.SetAttribute(ROLE, TO_ANCHOR)
            input_node.place.SetMatrixTransformToParent(slicer.util.vtkMatrixFromArray(series.to_anchor))
            nodes.put_beside(input_node.place, input_node.node)
            input_node.node.SetAndObserveTransformNodeID(input_node.place.GetID())
        return ScanNodes(source, input_node, {})

    def _drop_outdated(self, replaced: str = "") -> None:
        """A series' last nodes stay on screen until they are `replaced`, which is that series' name."""
        waiting = {each.name for each in self._session.visit if each.edit_state is not None} - {replaced}
        for key, drawn in list(self._drawn.items()):
            if self._series_of(drawn.source) is None and not (drawn.source and drawn.source.name in waiting):
                self._drawn.pop(key).clear()

    def _last_drawing(self, series: VisitSeries) -> Drawing | None:
        """Of the result that the series had before the one that has just come."""
        last = (drawn for drawn in self._drawn.values() if drawn.source and drawn.source.name == series.name)
        drawings = (
            drawing for drawn in last if drawn.source is not series.source for drawing in drawn.drawings.values()
        )
        return next((drawing for drawing in drawings if nodes.has_voxels(drawing.outputs.source)), None)

    def draw(self) -> None:
        self._drop_outdated()
        for series in self._session.visit:
            if (
                series.edit_state is not None
                and series.source is not self._session.source
                and id(series.source) not in self._drawn
            ):
                self._drop_outdated(series.name)
                drawn = self._drawn[id(series.source)] = self._shelve(series.source, under_review=True)
                outputs = Outputs(drawn.input_node.node, series.edit_state.settings.method)
                drawing = drawn.drawings[outputs.method] = Drawing(
                    series.edit_state, outputs, self._session.messages, read_from_nodes=False
                )
                drawing.draw()
                outputs.make("mask").SetDisplayVisibility(False)
                drawing.head.corrected()
                self._windows.dress(drawing.outputs, series.edit_state.result)

    def drawing(self, series: VisitSeries) -> Drawing | None:
        """Of its stored result."""
        drawn = self._drawn.get(id(series.source))
        drawing = (
            None
            if drawn is None or series.edit_state is None
            else drawn.drawings.get(series.edit_state.settings.method)
        )
        if drawing is not None and series.edit_state is not None and drawing.edit_state is not series.edit_state:
            drawing.take_over(series.edit_state)
            drawing.draw()
        return (
            drawing if drawing is not None and drawing.is_current and nodes.has_voxels(drawing.outputs.source) else None
        )

    def lay_out(
        self,
        places: Sequence[tuple[Node, VisitSeries]],
        views: Views,
        open_scan: Node | None,
        open_drawing: Drawing | None,
    ) -> list[str]:
        """Each series into its view, under its own outline. Gives the names of the others that can be judged there."""
        shown, outlined = [], dict[Node, list[Node]]()
        opened = self._series_of(self._session.source)
        for view, series in places:
            is_open = series is opened
            own = open_drawing if is_open else self.drawing(series)
            drawing = own or (None if is_open else self._last_drawing(series))
            is_behind = not is_open and (own is None or self._session.is_updating(series))
            # Until its own files have an edit, a series is shown under the open one's mask and lesion.
            edited = open_drawing if is_behind and drawing is not None and series.is_aligned else None
            masked = edited if edited and opened and opened.shares_mask and series.shares_mask else drawing
            picture = self._picture(drawing, original=views.original)
            if is_open and drawing is None:
                picture = open_scan
            marked = edited if edited and opened and opened.is_aligned else drawing
            lesion = marked.outputs.get("lesion") if marked is not None and views.overlay else None
            if (
                slices.layers_of(view) != (picture, None, lesion)
                and (composite := slices.composite_of(view)) is not None
            ):
                composite.SetBackgroundVolumeID(picture and picture.GetID())
                composite.SetForegroundVolumeID(None)
                composite.SetLabelVolumeID(lesion and lesion.GetID())
                view.SetUseLabelOutline(True)
            if masked is not None and (mask := masked.outputs.get("mask")) is not None:
                outlined.setdefault(mask, []).extend([view, *views.in_sight()] if is_open else [view])
            if not (is_open or is_behind) and picture is not None and slices.layers_of(view)[0] is picture:
                shown.append(series.name)
        self._outline(outlined, None if open_drawing is None else open_drawing.outputs.get("mask"), views.overlay)
        return shown

    def _outline(self, outlined: dict[Node, list[Node]], open_mask: Node | None, visible: bool) -> None:
        for mask in {**self._outlined, **outlined}:
            if mask.GetScene() is not None and (shown := mask.GetDisplayNode()) is not None:
                if outlined.get(mask) != self._outlined.get(mask):
                    shown.RemoveAllViewNodeIDs()
                    for view in outlined.get(mask, ()):
                        shown.AddViewNodeID(view.GetID())
                if mask is not open_mask:
                    shown.SetVisibility(visible and mask in outlined)
        self._outlined = outlined

    def _picture(self, drawing: Drawing | None, *, original: bool) -> Node | None:
        if drawing is None:
            return None
        node = drawing.head.original() if original else drawing.head.corrected()
        if node.GetDisplayNode() is None:
            self._windows.dress(drawing.outputs, drawing.edit_state.result)
        return node

    def forget(self) -> None:
        self._drawn, self._outlined = {}, {}


def side_by_side(visit: Sequence[VisitSeries], open_name: str) -> Sequence[VisitSeries]:
    """All of them; or, of more than there are views, the page that has the open one."""
    place = next((number for number, series in enumerate(visit) if series.name == open_name), 0)
    start = min(place // slices.MOST_SERIES * slices.MOST_SERIES, max(len(visit) - slices.MOST_SERIES, 0))
    return visit[start : start + slices.MOST_SERIES]
