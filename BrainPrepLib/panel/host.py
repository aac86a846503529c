"""All that differs between the Slicer application and the viewer."""

from collections.abc import Callable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any, Protocol

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.quality.charts import Curves
from BrainPrepLib.scene.mrml.nodes import Node
from BrainPrepLib.scene.mrml.outputs import Outputs


def ask(question: str, window: Any) -> bool:
    """Enter answers no. Slicer's own box answers yes, which would discard an edit or copy faces on a stray key."""
    text, box = f"<p>{escape(question).replace(chr(10), '<br>')}</p>", qt.QMessageBox
    return bool(box.question(window, "BrainPrep", text, box.Yes | box.No, box.No) == box.Yes)


class NodeSelector(Protocol):
    widget: Any

    def current(self) -> Node | None: ...

    def select(self, node: Node | None) -> None:
        """Choose a node without telling the selector's listener."""


class Plot(Protocol):
    widget: Any

    def draw(self, curves: Curves) -> None: ...


class Host(Protocol):
    scene: Any
    python: str
    """The interpreter that runs the worker."""
    has_segment_editor: bool
    gestures: Mapping[str, str]
    """What the mouse does in its slice views, for the help."""
    light_box: Any
    """An empty widget among the views, for the panel to fill. `arrange` shows it."""

    def node_selector(self, classes: Sequence[str], on_change: Callable[[], None]) -> NodeSelector: ...

    def plot(self, on_click: Callable[[float], None]) -> Plot:
        """A line chart; `on_click` gets the value on its horizontal axis."""

    def arrange(self, arrangement: str, insist: bool, first: str) -> None:
        """One of those in `scene.views`. Unless told to insist, leave a layout that the user has chosen since.

        If one slice view is larger than the others, it should be the one named `first`.
        """

    def view_widgets(self) -> dict[str, Any]:
        """Those in sight: the slice views by their names, and any 3D views by other names."""

    def forget_position(self) -> None:
        """Another patient is on screen, so drop what was shown or measured of the last one."""

    def make_room(self, panel: Any) -> None:
        """Fold away what keeps the panel from being seen whole."""

    def shows_3d(self) -> bool: ...

    def load_volume(self, path: Path, name: str) -> Node: ...

    def has_dicom_database(self) -> bool: ...

    def add_to_dicom_database(self, folder: Path, count: int) -> None:
        """Copy the folder's files into it. Raises `BrainPrepError` unless `count` files have arrived."""

    def requirements_met(self) -> bool: ...

    def install_requirements(self) -> None:
        """Ask, then install what is missing. Raises `BrainPrepError` if refused or failed."""

    def confirm(self, question: str) -> bool: ...

    def offer_to_segment_editor(self, outputs: Callable[[], Outputs | None]) -> None:
        """Whenever the user opens Segment Editor, give it this mask, unless it has a segmentation of their own."""

    def open_segment_editor(self, segmentation: Node, source: Node) -> None: ...
