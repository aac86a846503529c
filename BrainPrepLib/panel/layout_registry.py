"""The light-box's layout, which Slicer must know from its start. This imports little, so as not to slow that start."""

import functools

import slicer

from BrainPrepLib.panel.binding import qt

LIGHT_BOX = 7341  # any number that Slicer and other extensions do not use; saved scenes hold this one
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
        scene.AddObserver(scene.StartImportEvent, lambda *_: self._note_users())
        scene.AddObserver(scene.EndImportEvent, lambda *_: self._leave())
        if self._node.GetViewArrangement() == LIGHT_BOX or not self._node.GetCurrentLayoutDescription():
            self._leave(always=True)  # an earlier release left this layout in Slicer's settings

    def _note_users(self) -> None:
        if self._node.GetViewArrangement() != LIGHT_BOX and not self.wanted:
            self.users = self._node.GetViewArrangement()

    def _leave(self, *, always: bool = False) -> None:
        if always or (self._node.GetViewArrangement() == LIGHT_BOX and not self.wanted):
            self._node.SetViewArrangement(self.users)


@functools.cache
def register() -> Registered:
    """Slicer takes the view's factory once, for all reloads, and Python must keep it alive."""
    return Registered()
