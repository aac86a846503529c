"""Our layouts, which Slicer must know from its start. This imports little, so as not to slow that start."""

import functools
from collections.abc import Iterable

import slicer

from BrainPrepLib.panel.binding import qt

LIGHT_BOX = 7341  # any number that Slicer and other extensions do not use; saved scenes hold this one
SERIES = {count: LIGHT_BOX + count for count in range(2, 7)}
"""A visit's layouts, by the number of its series."""
OURS = (LIGHT_BOX, *SERIES.values())
_TAG = "brainprep-light-box"
_SLICE = """<item><view class="vtkMRMLSliceNode" singletontag="{}">
<property name="orientation" action="default">{}</property><property name="viewlabel" action="default">{}</property>
<property name="viewcolor" action="default">{}</property></view></item>"""
# As in Slicer's own layouts.
_VIEWS = (
    ("Red", "Axial", "R", "#F34A33"),
    ("Yellow", "Sagittal", "Y", "#EDD54C"),
    ("Green", "Coronal", "G", "#6EB04B"),
)
_DESCRIPTION = f"""<layout type="horizontal" split="true"><item splitSize="680"><{_TAG}></{_TAG}></item>
<item splitSize="320"><layout type="vertical">{"".join(_SLICE.format(*view) for view in _VIEWS)}</layout>
</item></layout>"""


def _series_layout(count: int) -> str:
    def row(views: Iterable[tuple[str, ...]], size: int) -> str:
        items = "".join(_SLICE.format(*view) for view in views)
        return f'<item splitSize="{size}"><layout type="horizontal">{items}</layout></item>'

    series = [(f"Series{n}", "Axial", str(n), "#8C8C8C") for n in range(1, count + 1)]
    rows = [series] if count <= 3 else [series[: -(-count // 2)], series[-(-count // 2) :]]
    above = "".join(row(each, 700 // len(rows)) for each in rows)
    return f'<layout type="vertical" split="true">{above}{row(_VIEWS, 340)}</layout>'


class Registered:
    """The layout is the panel's alone: a scene that was saved in it opens in the user's own."""

    def __init__(self) -> None:
        self.holder, self._factory = qt.QWidget(), slicer.qSlicerSingletonViewFactory()
        self.users = slicer.vtkMRMLLayoutNode.SlicerLayoutFourUpView
        """The layout to go back to."""
        self.wanted = False
        qt.QVBoxLayout(self.holder).setContentsMargins(0, 0, 0, 0)
        self._factory.setTagName(_TAG)
        self._factory.setWidget(self.holder)
        manager, scene = slicer.app.layoutManager(), slicer.mrmlScene
        manager.registerViewFactory(self._factory)
        self._node = manager.layoutLogic().GetLayoutNode()
        self._node.AddLayoutDescription(LIGHT_BOX, _DESCRIPTION)
        for count, number in SERIES.items():
            self._node.AddLayoutDescription(number, _series_layout(count))
        scene.AddObserver(scene.StartImportEvent, lambda *_: self._note_users())
        scene.AddObserver(scene.EndImportEvent, lambda *_: self._leave())
        if self._node.GetViewArrangement() in OURS or not self._node.GetCurrentLayoutDescription():
            self._leave(always=True)  # an earlier release left this layout in Slicer's settings

    def _note_users(self) -> None:
        if self._node.GetViewArrangement() not in OURS and not self.wanted:
            self.users = self._node.GetViewArrangement()

    def _leave(self, *, always: bool = False) -> None:
        if always or (self._node.GetViewArrangement() in OURS and not self.wanted):
            self._node.SetViewArrangement(self.users)


@functools.cache
def register() -> Registered:
    """Slicer takes the view's factory once, for all reloads, and Python must keep it alive."""
    return Registered()
